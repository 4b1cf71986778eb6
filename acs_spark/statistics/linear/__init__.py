"""Linear questions as one matrix product: `pearson` for any number of labels, and least squares on given columns.

Read `feature_sums.py` first: it is the product. `correlations.py` and `regressions.py` make states of its results.
`least_squares.py` turns a merged state into effects and p-values, and `covariates.py` codes the given columns.
"""
