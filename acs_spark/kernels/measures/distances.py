"""Sums over the distance matrices aᵢⱼ = |xᵢ − xⱼ| and bᵢⱼ, without forming them. aᵢ and bᵢ are row sums.

With `trim` = 1, each cell's two extremes first move onto their neighbours.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import new_lanes
from acs_spark.kernels.jit import helper, kernel, separate_helper, summing_helper
from acs_spark.kernels.trees import clear_counter, clear_tree, count_then_mark, sum_then_add


@helper
def _from_median(value: float, low: float, high: float, median: float, per_unit: float) -> float:
    return (min(max(value, low), high) - median) * per_unit


@summing_helper
def _line_sums(x: Array, n: int, per_unit: float, trim: int, a: Array) -> tuple[float, float, float]:
    """Scale the ascending `x` in place, and fill `a` with aᵢ. Returns Σaᵢⱼ, Σaᵢ² and Σaᵢⱼ²."""
    if n <= 2 * trim:
        return 0.0, 0.0, 0.0
    # The median is a data value, so the zeros of a sparse column stay exact.
    median, low, high = x[n // 2], x[trim], x[n - 1 - trim]
    total = squares = before = grand = row_squares = 0.0
    for k in range(n):
        x[k] = point = _from_median(x[k], low, high, median, per_unit)
        total += point
        squares += point * point
    for k in range(n):
        a[k] = before
        before += x[k]
    for k in range(n):
        a[k] = row = (2 * k - n) * x[k] + (total - 2.0 * a[k])
        grand += row
        row_squares += row * row
    return grand, row_squares, 2.0 * (n * squares - total * total)


@kernel
def label_sums(
    points: Array, bounds: Array, count: Array, per_unit: Array, trim: int, row_sums: Array, out: Array
) -> None:
    """Scale the ascending labels `points` in place, and fill `row_sums`. `out` gets Σbᵢⱼ, Σbᵢ² and Σbᵢⱼ²."""
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            start, n = bounds[segment], count[column, segment]
            sums = _line_sums(points[column, start:], n, per_unit[column, segment], trim, row_sums[column, start:])
            for index in range(3):
                out[index, column, segment] = sums[index]


@helper
def _walk(
    x: Array, rows: Array, y: Array, bits: Array, counts: Array, count_depth: int, totals: Array, total_depth: int
) -> float:
    count_root, total_root = new_lanes(counts), new_lanes(totals)
    seen = total = 0.0
    for k in range(len(x)):
        row, value = np.int64(rows[k]), y[rows[k]]
        lower = count_then_mark(bits, counts, count_root, count_depth, row)
        lower_sum = sum_then_add(totals, total_root, total_depth, row, value)
        total += x[k] * (value * (2 * lower - k) + (seen - 2.0 * lower_sum))
        seen += value
    return total


@separate_helper
def _to_earlier_labels(x: Array, rows: Array, y: Array, bits: Array, counts: Array, totals: Array) -> float:
    """Σⱼ xⱼLⱼ for bᵢⱼ = |yᵢ − yⱼ|. Trees give the number and the sum of the earlier labels below yⱼ."""
    count_depth, total_depth = clear_counter(bits, counts, len(x)), clear_tree(totals, len(x))
    # The same call in each branch: knowing the usual depths, the compiler makes a tighter loop.
    if total_depth == 12 and count_depth == 4:
        return _walk(x, rows, y, bits, counts, np.int64(4), totals, np.int64(12))
    if total_depth == 12 and count_depth == 8:
        return _walk(x, rows, y, bits, counts, np.int64(8), totals, np.int64(12))
    return _walk(x, rows, y, bits, counts, count_depth, totals, total_depth)


@helper
def _to_earlier_classes(x: Array, rows: Array, classes: Array, n: int, seen: Array) -> float:
    """Σⱼ xⱼLⱼ for bᵢⱼ = 1(yᵢ ≠ yⱼ), which needs no tree."""
    for k in range(n):
        seen[k] = 0.0
    total = 0.0
    for k in range(n):
        row_class = np.uint64(classes[rows[k]])
        total += x[k] * (k - seen[row_class])
        seen[row_class] += 1.0
    return total


@summing_helper
def _against_label_sums(x: Array, a: Array, rows: Array, b: Array, n: int) -> tuple[float, float]:
    with_points = with_sums = 0.0
    for k in range(n):
        with_points += x[k] * b[rows[k]]
        with_sums += a[k] * b[rows[k]]
    return with_points, with_sums


@kernel
def feature_sums(
    ascending: Array,
    order: Array,
    per_unit: Array,
    trim: int,
    labels: Array,
    label_row_sums: Array,
    nominal: bool,
    bounds: Array,
    count: Array,
    x: Array,
    a: Array,
    bits: Array,
    counts: Array,
    totals: Array,
    out: Array,
) -> None:
    """`out` gets Σaᵢⱼ, Σaᵢ², Σaᵢⱼ², Σaᵢⱼbᵢⱼ and Σaᵢbᵢ, and must start at zero.

    In x order, Σaᵢⱼbᵢⱼ = 2·Σⱼ xⱼ(2Lⱼ − bⱼ), where Lⱼ sums bᵢⱼ over the rows before j. With `nominal`, `labels`
    numbers each row's class.
    """
    for feature in range(count.shape[0]):
        label = min(feature, len(labels) - 1)
        for segment in range(count.shape[1]):
            start, n = bounds[segment], count[feature, segment]
            cell, rows, y = ascending[feature, start:], order[feature, start:], labels[label, start:]
            for k in range(n):
                x[k] = cell[k]
            sums = _line_sums(x, n, per_unit[feature, segment], trim, a)
            for index in range(3):
                out[index, feature, segment] = sums[index]
            if sums[0] != 0:
                if nominal:
                    to_earlier = _to_earlier_classes(x, rows, y, n, totals)
                else:
                    to_earlier = _to_earlier_labels(x[:n], rows, y, bits, counts, totals)
                with_points, with_sums = _against_label_sums(x, a, rows, label_row_sums[label, start:], n)
                out[3, feature, segment] = 2.0 * (2.0 * to_earlier - with_points)
                out[4, feature, segment] = with_sums


@helper
def _stored_labels(labels: Array, rows: Array, k: int, nominal: bool, y: Array, b: Array) -> None:
    """Fill `y` and `b` as if the k stored rows were the whole cell."""
    first = 0
    for j in range(k):
        y[j] = labels[rows[j]]
        if nominal:
            first = first if labels[rows[j]] == labels[rows[first]] else j
            y[j], b[first] = first, k - (j + 1 - first)
    if nominal:
        for j in range(k):
            b[j] = b[np.uint64(y[j])]
    else:
        _line_sums(y, k, 1.0, 0, b)


@kernel
def sparse_feature_sums(
    ascending: Array,
    order: Array,
    entry_rows: Array,
    bounds: Array,
    zeros: Array,
    ends: Array,
    per_unit: Array,
    labels: Array,
    label_row_sums: Array,
    label_totals: Array,
    nominal: bool,
    wanted: Array,
    scratch: Array,
    bits: Array,
    counts: Array,
    totals: Array,
    out: Array,
) -> None:
    """As `feature_sums`, for cells that also have `zeros`. Values beyond a cell's `ends` first move onto them."""
    x, a, y, b, to_zero = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for cell in range(len(wanted)):
        start, k, z = bounds[cell], bounds[cell + 1] - bounds[cell], zeros[cell]
        if not wanted[cell] or k == 0:
            continue
        places, rows, low, high = order[start:], entry_rows[start:], ends[0, cell], ends[1, cell]
        zero = min(max(0.0, low), high)
        for j in range(k):
            x[j] = min(max(ascending[start + j], low), high)
            to_zero[j] = abs(x[j] - zero) * per_unit[cell] if z > 0 else 0.0
        total, _, squares = _line_sums(x, k, per_unit[cell], 0, a)
        _stored_labels(labels, rows, k, nominal, y, b)
        if nominal:
            to_earlier = _to_earlier_classes(x, places, y, k, totals)
        else:
            to_earlier = _to_earlier_labels(x[:k], places, y, bits, counts, totals)
        products, from_zero, row_squares, row_products, zeros_sums = 4.0 * to_earlier, 0.0, 0.0, 0.0, label_totals[cell]
        for j in range(k):
            among_stored, among_all = b[places[j]], label_row_sums[rows[places[j]]]
            row = a[j] + z * to_zero[j]
            products += 2.0 * (to_zero[j] * (among_all - among_stored) - x[j] * among_stored)
            squares += 2.0 * z * to_zero[j] * to_zero[j]
            row_squares += row * row
            row_products += row * among_all
            from_zero += to_zero[j]
            zeros_sums -= among_all
        out[0, cell] = total + 2.0 * z * from_zero
        out[1, cell] = row_squares + z * from_zero * from_zero
        out[2, cell] = squares
        out[3, cell] = products
        out[4, cell] = row_products + from_zero * zeros_sums
