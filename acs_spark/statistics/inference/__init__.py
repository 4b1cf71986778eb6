"""p-values. They approximate permutation tests, from moments that add up over segments.

Read `independence.py` first. `null_moments.py` gives its inputs, and `tails.py` the probabilities.
"""
