"""The two steps of least squares that differ from feature to feature, once features have missing values."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.jit import helper, kernel, summing_kernel

COLLINEAR = 1e-11
"""A column with less than this share of its variance left is in the span of the earlier ones. Cross-products carry
16 digits, so at this share about five remain."""


@summing_kernel
def sums_of_rows(entries: Array, features: Array, by_row: Array, scratch: Array, gram: Array, powers: Array) -> None:
    """Sum over some rows of each of the `features`. An entry is feature's place · all rows + row, and they ascend.

    `gram[feature]` gets the products of the first few columns of `by_row` with all. `powers[feature]` gets each
    column's sum, and its sum of squares. `scratch` has room for some rows of each column.
    """
    (height, columns), start = by_row.shape, 0
    while start < len(entries):
        place, size = entries[start] // height, 0
        while start + size < len(entries) and size < scratch.shape[1] and entries[start + size] < (place + 1) * height:
            row = by_row[entries[start + size] - place * height]
            for column in range(columns):
                scratch[column, size] = row[column]
            size += 1
        start, products, sums = start + size, gram[features[place]], powers[features[place]]
        for j in range(columns):
            right, first, second = scratch[j], 0.0, 0.0
            for k in range(size):
                first += right[k]
                second += right[k] * right[k]
            sums[0, j] += first
            sums[1, j] += second
            for i in range(min(j + 1, len(products))):
                left, total = scratch[i], 0.0
                for k in range(size):
                    total += left[k] * right[k]
                products[i, j] += total
                if j < len(products):
                    products[j, i] = products[i, j]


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
