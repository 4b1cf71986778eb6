"""What a feature adds to given columns, for --given and --joint.

Read `scoring.py` first. `regression.py` fits the given columns, and `adjustment.py` makes tiles of the residuals.
"""
