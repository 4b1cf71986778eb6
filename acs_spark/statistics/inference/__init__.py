"""This package computes p-values. They approximate permutation tests, from moments that add up over segments.

Read `independence.py` first: it has the tests. `null_moments.py` finds the moments of the feature and of the label that
a test starts from, and `tails.py` turns a standardized statistic into a probability. docs/p-values.md gives the theory.
"""
