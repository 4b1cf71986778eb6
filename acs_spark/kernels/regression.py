"""The two steps of least squares that differ from feature to feature, once features have missing values."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.jit import helper, kernel

COLLINEAR = 1e-11
"""A column with less than this share of its variance left is in the span of the earlier ones. Cross-products carry
16 digits, so at this share about five remain."""


@helper
def _add_row(row: Array, gram: Array, powers: Array) -> None:
    for i in range(len(gram)):
        factor = row[i]
        for j in range(len(row)):
            gram[i, j] += factor * row[j]
    for j in range(len(row)):
        powers[0, j] += row[j]
        powers[1, j] += row[j] * row[j]


@kernel
def sums_of_rows(
    values: Array, kept: Array, of_present: Array, by_row: Array, gram: Array, powers: Array, infinite: Array
) -> None:
    """Sum over each feature's missing rows or, where `of_present` says so, over its present ones.

    `gram[feature]` gets the products of the first few columns of `by_row` with all. `powers[feature]` gets each
    column's sum, and its sum of squares.
    """
    for feature in range(len(values)):
        column, wanted = values[feature], of_present[feature]
        for row in range(len(kept)):
            if (abs(column[row]) < np.inf) == wanted and kept[row]:
                _add_row(by_row[row], gram[feature], powers[feature])
        count = 0
        for row in range(len(kept)):
            count += (abs(column[row]) == np.inf) & kept[row]
        infinite[feature] = count


@helper
def _factor(gram: Array, lower: Array) -> int:
    """Cholesky's, with the reciprocals on the diagonal. A collinear column is passed over. Returns the rank."""
    rank = 0
    for i in range(len(gram)):
        for j in range(i + 1):
            left = gram[i, j]
            for earlier in range(j):
                left -= lower[i, earlier] * lower[j, earlier]
            if j < i:
                lower[i, j] = left * lower[j, j]
            else:
                is_new = left > COLLINEAR * gram[i, i]
                lower[i, i] = 1.0 / np.sqrt(left) if is_new else 0.0
                rank += is_new
    return rank


@kernel
def whiten(grams: Array, vectors: Array, lower: Array, ranks: Array) -> None:
    """Solve Lu = v in place for each of `vectors[feature]`, where LLᵀ is the feature's Gram matrix, or the only one.

    The product of two results is then vᵀG⁻¹w: the part of a covariance that the regression explains.
    """
    rank = 0
    for feature in range(len(vectors)):
        if feature < len(grams):
            rank = _factor(grams[feature], lower)
        ranks[feature] = rank
        for which in range(vectors.shape[1]):
            vector = vectors[feature, which]
            for i in range(len(vector)):
                left = vector[i]
                for earlier in range(i):
                    left -= lower[i, earlier] * vector[earlier]
                vector[i] = left * lower[i, i]
