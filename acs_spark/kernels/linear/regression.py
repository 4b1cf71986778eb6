"""These kernels do the two steps of least squares that differ by feature, once features have missing values."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.jit import helper, kernel, summing_kernel

COLLINEAR = 1e-11
"""A column with less than this share of its variance left is in the span of the earlier ones. Cross-products carry
16 digits, so at this share about five remain."""


@summing_kernel
def sums_of_rows(entries: Array, features: Array, by_row: Array, scratch: Array, gram: Array, powers: Array) -> None:
    """Add up the columns of `by_row`, their squares and their products, over some rows of each of the `features`.

    Args:
        entries: the rows to sum, in ascending order. Each is (its feature's place in `features`) · (all rows) + row.
        features: the index of each of these features in `gram` and in `powers`.
        by_row: the columns, with the shape (rows, columns).
        scratch: room for some rows of each column, with the shape (columns, some rows).
        gram: the products of the first few columns with all of them, with the shape (all features, few, columns).
        powers: each column's sum and its sum of squares, with the shape (all features, 2, columns).
    """
    height, columns = by_row.shape
    start = 0
    while start < len(entries):
        # The next rows of one feature are transposed into `scratch`, so that each sum runs along memory.
        place = entries[start] // height
        size = 0
        while start + size < len(entries) and size < scratch.shape[1] and entries[start + size] < (place + 1) * height:
            row = by_row[entries[start + size] - place * height]
            for column in range(columns):
                scratch[column, size] = row[column]
            size += 1
        start += size

        products = gram[features[place]]
        sums = powers[features[place]]
        for j in range(columns):
            right = scratch[j]
            first = 0.0
            second = 0.0
            for k in range(size):
                first += right[k]
                second += right[k] * right[k]
            sums[0, j] += first
            sums[1, j] += second
            for i in range(min(j + 1, len(products))):
                left = scratch[i]
                total = 0.0
                for k in range(size):
                    total += left[k] * right[k]
                products[i, j] += total
                if j < len(products):
                    products[j, i] = products[i, j]


@helper
def _factor(gram: Array, lower: Array) -> int:
    """Put the Cholesky factor of `gram` in `lower`, and return the rank. Both have the shape (columns, columns).

    The diagonal holds reciprocals. A collinear column gets 0 there, and so is passed over.
    """
    rank = 0
    for i in range(len(gram)):
        for j in range(i + 1):
            remainder = gram[i, j]
            for earlier in range(j):
                remainder -= lower[i, earlier] * lower[j, earlier]
            if j < i:
                lower[i, j] = remainder * lower[j, j]
            else:
                is_new = remainder > COLLINEAR * gram[i, i]
                lower[i, i] = 1.0 / np.sqrt(remainder) if is_new else 0.0
                rank += is_new
    return rank


@kernel
def whiten(grams: Array, vectors: Array, lower: Array, ranks: Array) -> None:
    """Solve Lu = v in place for each of `vectors[feature]`, where LLᵀ is the feature's Gram matrix G.

    The product of two results is then vᵀG⁻¹w: the part of a covariance that the regression explains.

    `grams` has the shape (1 or features, columns, columns), and `vectors` has the shape (features, vectors, columns).
    `lower` (columns, columns) is scratch space. `ranks` (features,) gets the rank of each feature's Gram matrix.
    """
    rank = 0
    for feature in range(len(vectors)):
        if feature < len(grams):
            rank = _factor(grams[feature], lower)
        ranks[feature] = rank
        for which in range(vectors.shape[1]):
            vector = vectors[feature, which]
            for i in range(len(vector)):
                remainder = vector[i]
                for earlier in range(i):
                    remainder -= lower[i, earlier] * vector[earlier]
                vector[i] = remainder * lower[i, i]
