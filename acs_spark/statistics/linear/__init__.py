"""This package computes `pearson`, and least squares on given columns, for any number of labels by one matrix product.

Read `feature_sums.py` first: it has the product. `multipliers.py` holds what goes into the product and what comes out,
and `two_bits.py` is a quicker form of it for genotypes. `correlations.py` makes the states of `pearson` from the
product, and `regressions.py` makes those of least squares. `covariates.py` codes the given columns for that, and
`least_squares.py` turns the merged state into effects and p-values.
"""
