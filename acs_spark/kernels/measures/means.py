"""These kernels sum aᵢⱼ = |xᵢ − xⱼ| against a centred label y, for martingale difference correlation.

They need no tree. aᵢ is a row sum of a, A is the U-centred a, and wᵢ is the variance of row i.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.jit import kernel, separate_helper


@separate_helper
def _sums(points: Array, size: int, n: int, out: Array) -> None:
    """Fill `out` (6,) with the sums of `mean_sums` for one cell, whose `n` rows lie at `size` ascending points.

    `points` has the shape (6, at least `size`). A point has its x, its number of rows, and their Σy, Σy², Σw and Σw².
    """
    x = points[0]
    rows = points[1]
    y = points[2]
    square = points[3]
    variance = points[4]
    variance_square = points[5]

    total_square = 0.0  # Σx²
    half_grand = 0.0  # Σaᵢⱼ over i < j
    before = 0.0  # Σx over the earlier rows
    passed = 0.0  # the number of earlier rows
    for k in range(size):
        half_grand += rows[k] * (passed * x[k] - before)
        passed += rows[k]
        before += rows[k] * x[k]
        total_square += rows[k] * x[k] * x[k]
    total = before
    grand = 2.0 * half_grand
    per_row = 1.0 / max(n - 2, 1)
    offset = grand * per_row / (2.0 * max(n - 1, 1))

    before = 0.0
    passed = 0.0
    earlier_y = 0.0  # Σy over the earlier rows
    earlier_xy = 0.0  # Σxy over them
    weight = 0.0  # Σw over them
    weighted = 0.0  # Σw·lower over them
    weighted_square = 0.0  # Σw·lower² over them
    row_squares = 0.0
    products = 0.0
    with_squares = 0.0
    uneven = 0.0
    for k in range(size):
        row_sum = (2.0 * passed - n) * x[k] + (total - 2.0 * before)
        row_squares += rows[k] * row_sum * row_sum
        with_squares += row_sum * square[k]
        products += y[k] * (x[k] * earlier_y - earlier_xy)
        # U-centred, the entry of an earlier point and this one is the earlier's `lower` plus this one's `upper`.
        centre = row_sum * per_row - offset
        lower = -x[k] - centre
        upper = x[k] - centre
        uneven += variance[k] * (weighted_square + upper * (2.0 * weighted + upper * weight))
        # Two rows at this same point have the entry −2·centre.
        uneven += 2.0 * centre * centre * (variance[k] * variance[k] - variance_square[k])
        passed += rows[k]
        before += rows[k] * x[k]
        earlier_y += y[k]
        earlier_xy += y[k] * x[k]
        weight += variance[k]
        weighted += variance[k] * lower
        weighted_square += variance[k] * lower * lower
    out[0] = grand
    out[1] = row_squares
    out[2] = 2.0 * (n * total_square - total * total)
    out[3] = 2.0 * products
    out[4] = with_squares
    out[5] = 2.0 * uneven


@kernel
def mean_sums(
    ascending: Array,
    order: Array,
    entry_rows: Array,
    bounds: Array,
    count: Array,
    cell_facts: Array,
    labels: Array,
    variances: Array,
    zero_sums: Array,
    points: Array,
    out: Array,
) -> None:
    """Fill `out` (columns, segments, 6) with Σaᵢⱼ, Σaᵢ², Σaᵢⱼ², Σaᵢⱼyᵢyⱼ, Σaᵢyᵢ² and ΣAᵢⱼ²wᵢwⱼ. It must start at zero.

    Args:
        entry_rows: the row of the label that each stored value belongs to, with the shape (entries,).
        cell_facts: each cell's number of zeros that are not stored, its unit's reciprocal, and the two ends that values
            beyond them move onto, with the shape (columns, segments, 4).
        labels, variances: y and w, each with the shape (1 or columns, rows).
        zero_sums: Σy, Σy², Σw and Σw² over the zeros that are not stored, with the shape (4, segments). Only sparse
            cells have such zeros, and they all lie in one column.
        points: scratch space of the shape (6, the longest cell + 1).
    """
    for column in range(count.shape[0]):
        y = labels[min(column, len(labels) - 1)]
        w = variances[min(column, len(variances) - 1)]
        for segment in range(count.shape[1]):
            start = bounds[segment]
            stored = count[column, segment]
            facts = cell_facts[column, segment]
            zeros = int(facts[0])
            per_unit = facts[1]
            low = facts[2]
            high = facts[3]
            if stored == 0:
                continue
            cell = ascending[column, start:]
            places = order[column, start:]
            rows = entry_rows[start:]
            origin = min(max(0.0 if zeros else cell[stored // 2], low), high)

            # Each stored value is a point. The positive ones move up by one, which leaves a point free for the zeros.
            first_positive = stored
            for k in range(stored):
                is_past_zeros = zeros > 0 and cell[k] > 0.0
                first_positive -= is_past_zeros
                at = np.uint64(k + is_past_zeros)
                row = np.uint64(rows[places[k]])
                points[0, at] = (min(max(cell[k], low), high) - origin) * per_unit
                points[1, at] = 1.0
                label = y[row]
                points[2, at] = label
                points[3, at] = label * label
                variance = w[row]
                points[4, at] = variance
                points[5, at] = variance * variance
            if zeros:
                points[0, first_positive] = 0.0
                points[1, first_positive] = zeros
                for index in range(4):
                    points[2 + index, first_positive] = zero_sums[index, segment]
            _sums(points, stored + (zeros > 0), stored + zeros, out[column, segment])
