"""Sums of aᵢⱼ = |xᵢ − xⱼ| against a centred label, for martingale difference correlation. No tree is needed."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.jit import kernel, separate_helper


@separate_helper
def _sums(points: Array, size: int, n: int, out: Array) -> None:
    """Each of the ascending points has its x, its number of rows, and their Σy, Σy², Σw and Σw²."""
    x, rows, y, square, variance, variance_square = points[0], points[1], points[2], points[3], points[4], points[5]
    total = total_square = grand = before = passed = 0.0
    for k in range(size):
        grand += rows[k] * (passed * x[k] - before)
        passed += rows[k]
        before += rows[k] * x[k]
        total_square += rows[k] * x[k] * x[k]
    total, grand, per_row = before, 2.0 * grand, 1.0 / max(n - 2, 1)
    offset = grand * per_row / (2.0 * max(n - 1, 1))
    before = passed = earlier = earlier_moment = row_squares = products = with_squares = 0.0
    weight = weighted = weighted_square = uneven = 0.0
    for k in range(size):
        row = (2.0 * passed - n) * x[k] + (total - 2.0 * before)
        row_squares += rows[k] * row * row
        with_squares += row * square[k]
        products += y[k] * (x[k] * earlier - earlier_moment)
        # U-centred, the entry of an earlier point and this one is the earlier's `lower` plus this one's `upper`.
        centre = row * per_row - offset
        lower, upper = -x[k] - centre, x[k] - centre
        uneven += variance[k] * (weighted_square + upper * (2.0 * weighted + upper * weight))
        uneven += 2.0 * centre * centre * (variance[k] * variance[k] - variance_square[k])
        passed += rows[k]
        before += rows[k] * x[k]
        earlier += y[k]
        earlier_moment += y[k] * x[k]
        weight += variance[k]
        weighted += variance[k] * lower
        weighted_square += variance[k] * lower * lower
    out[0], out[1], out[2] = grand, row_squares, 2.0 * (n * total_square - total * total)
    out[3], out[4], out[5] = 2.0 * products, with_squares, 2.0 * uneven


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
    """The last axis of `out` gets Σaᵢⱼ, Σaᵢ², Σaᵢⱼ², Σaᵢⱼyᵢyⱼ, Σaᵢyᵢ² and, with A the U-centred a, ΣAᵢⱼ²wᵢwⱼ.

    `cell_facts` has each cell's zeros that are not stored, its unit's reciprocal, and the two ends that values
    beyond them move onto. `zero_sums` has the four sums of the label over those zeros.
    """
    for column in range(count.shape[0]):
        y, w = labels[min(column, len(labels) - 1)], variances[min(column, len(variances) - 1)]
        for segment in range(count.shape[1]):
            start, stored, facts = bounds[segment], count[column, segment], cell_facts[column, segment]
            zeros, per_unit, low, high = int(facts[0]), facts[1], facts[2], facts[3]
            if stored == 0:
                continue
            cell, places, rows = ascending[column, start:], order[column, start:], entry_rows[start:]
            origin, first_positive = min(max(0.0 if zeros else cell[stored // 2], low), high), stored
            for k in range(stored):
                is_past_zeros = zeros > 0 and cell[k] > 0.0
                first_positive -= is_past_zeros
                at, row = np.uint64(k + is_past_zeros), np.uint64(rows[places[k]])
                points[0, at], points[1, at] = (min(max(cell[k], low), high) - origin) * per_unit, 1.0
                points[2, at], points[3, at] = y[row], y[row] * y[row]
                points[4, at], points[5, at] = w[row], w[row] * w[row]
            if zeros:
                points[0, first_positive], points[1, first_positive] = 0.0, zeros
                for index in range(4):
                    points[2 + index, first_positive] = zero_sums[index, segment]
            _sums(points, stored + (zeros > 0), stored + zeros, out[column, segment])
