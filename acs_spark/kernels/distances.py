"""Sums over the distance matrices aᵢⱼ = |xᵢ − xⱼ| and bᵢⱼ, without forming them. aᵢ and bᵢ are row sums."""

from __future__ import annotations

import numpy as np

from acs_spark.arrays import Array
from acs_spark.kernels.jit import helper, kernel, summing_kernel
from acs_spark.kernels.trees import clear_counter, clear_tree, count_then_mark, sum_then_add


@helper
def _from_median(value: float, low: float, high: float, median: float, per_unit: float) -> float:
    return (min(max(value, low), high) - median) * per_unit


@summing_kernel
def row_sums(
    ascending: Array, bounds: Array, count: Array, per_unit: Array, trim: int, points: Array, sums: Array, out: Array
) -> None:
    """Fill `points` with the scaled values and `sums` with aᵢ; `out` gets Σaᵢⱼ, Σaᵢ² and Σaᵢⱼ².

    With `trim` = 1, each cell's two extremes first move onto their neighbours.
    """
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            start, n = bounds[segment], count[column, segment]
            cell, x, a = ascending[column, start:], points[column, start:], sums[column, start:]
            total = squares = before = grand = row_squares = 0.0
            if n > 2 * trim:
                # The median is a data value, so the zeros of a sparse column stay exact.
                median, factor = cell[n // 2], per_unit[column, segment]
                low, high = cell[trim], cell[n - 1 - trim]
                for k in range(n):
                    x[k] = point = _from_median(cell[k], low, high, median, factor)
                    total += point
                    squares += point * point
                for k in range(n):
                    point = x[k]
                    a[k] = row = (2 * k - n) * point + (total - 2.0 * before)
                    before += point
                    grand += row
                    row_squares += row * row
            out[0, column, segment] = grand
            out[1, column, segment] = row_squares
            out[2, column, segment] = 2.0 * (n * squares - total * total)


@kernel
def distance_products(
    order: Array,
    feature_points: Array,
    label_points: Array,
    label_sums: Array,
    bounds: Array,
    count: Array,
    bits: Array,
    counts: Array,
    totals: Array,
    out: Array,
) -> None:
    """Σaᵢⱼbᵢⱼ for bᵢⱼ = |yᵢ − yⱼ|.

    In x order it is 2·Σⱼ xⱼ(2Lⱼ − bⱼ), where Lⱼ sums |yᵢ − yⱼ| over the rows before j.
    """
    for feature in range(count.shape[0]):
        label = min(feature, len(label_points) - 1)
        for segment in range(count.shape[1]):
            start, n = bounds[segment], count[feature, segment]
            rows, x = order[feature, start:], feature_points[feature, start:]
            y, b = label_points[label, start:], label_sums[label, start:]
            words, leaves = clear_counter(bits, counts, n), clear_tree(totals, n)
            seen = total = 0.0
            for k in range(n):
                row, value = np.int64(rows[k]), y[rows[k]]
                lower = count_then_mark(bits, counts, words, row, row)
                lower_sum = sum_then_add(totals, leaves, row, row, value)
                to_earlier = value * (2 * lower - k) + (seen - 2.0 * lower_sum)
                total += x[k] * (2.0 * to_earlier - b[rows[k]])
                seen += value
            out[feature, segment] = 2.0 * total


@kernel
def class_distance_products(
    order: Array,
    feature_points: Array,
    label_below: Array,
    label_sums: Array,
    bounds: Array,
    count: Array,
    seen: Array,
    out: Array,
) -> None:
    """Σaᵢⱼbᵢⱼ for bᵢⱼ = 1(yᵢ ≠ yⱼ). Here Lⱼ counts the earlier rows of other classes, so no tree is needed."""
    for feature in range(count.shape[0]):
        label = min(feature, len(label_below) - 1)
        for segment in range(count.shape[1]):
            start, n = bounds[segment], count[feature, segment]
            rows, x = order[feature, start:], feature_points[feature, start:]
            classes, b = label_below[label, start:], label_sums[label, start:]
            for k in range(n):
                seen[k] = 0
            total = 0.0
            for k in range(n):
                own = classes[rows[k]]
                total += x[k] * (2.0 * (k - seen[own]) - b[rows[k]])
                seen[own] += 1
            out[feature, segment] = 2.0 * total
