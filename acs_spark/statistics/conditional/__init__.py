"""This package has the parts that --given and --joint need to find what a feature adds to the given columns.

Read `adjustment.py` first: it regresses one segment on the given columns, and makes tiles of the residuals.
`extra_terms.py` chooses the terms that the regression needs besides its splines. `stepwise.py` is the forward selection
of the joint search. The regression itself is in `statistics/regression/`. `statistics/adjusted.py` scores the tiles.
"""
