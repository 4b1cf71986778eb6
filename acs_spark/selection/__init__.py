"""This package decides which features are retained.

Read `rules.py` first, which ranks the scores and cuts the ranking. `joint.py` is the search behind --joint. Its inner
loop is in `pool.py`, and `resemblance.py` finds the features that each member of the set stands for.
"""
