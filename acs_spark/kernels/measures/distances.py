"""These kernels sum over the distance matrices aᵢⱼ = |xᵢ − xⱼ| and bᵢⱼ, without forming them.

b is the label's matrix: |yᵢ − yⱼ| or, for a `nominal` label, 1(yᵢ ≠ yⱼ). aᵢ and bᵢ are row sums. With the rows in
ascending order of x, Σaᵢⱼbᵢⱼ = 2·Σⱼ xⱼ(2Lⱼ − bⱼ), where Lⱼ sums bᵢⱼ over the rows before j.

With `trim` = 1, each cell's two extremes first move onto their neighbours. `per_unit` is the reciprocal of a cell's
unit. The scratch arrays `bits` and `counts` come from `trees.new_counter`, and `totals` comes from `trees.new_tree`.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import new_lanes
from acs_spark.kernels.jit import helper, kernel, separate_helper, summing_helper
from acs_spark.kernels.trees import clear_counter, clear_tree, count_then_mark, sum_then_add


@helper
def _from_median(value: float, low: float, high: float, median: float, per_unit: float) -> float:
    """Clip a value to the range from `low` to `high`, and measure it from the median in the cell's unit."""
    return (min(max(value, low), high) - median) * per_unit


@summing_helper
def _line_sums(x: Array, n: int, per_unit: float, trim: int, a: Array) -> tuple[float, float, float]:
    """Scale the first `n` of the ascending `x` in place, and fill `a` with aᵢ. Return Σaᵢⱼ, Σaᵢ² and Σaᵢⱼ²."""
    if n <= 2 * trim:
        return 0.0, 0.0, 0.0
    # The median is a data value, so the zeros of a sparse column stay exact.
    median = x[n // 2]
    low = x[trim]
    high = x[n - 1 - trim]
    total = 0.0
    squares = 0.0
    before = 0.0
    grand = 0.0
    row_squares = 0.0
    for k in range(n):
        point = _from_median(x[k], low, high, median, per_unit)
        x[k] = point
        total += point
        squares += point * point
    # Prefix sums get a loop of their own, so that the other two loops can use vectors.
    for k in range(n):
        a[k] = before
        before += x[k]
    for k in range(n):
        row_sum = (2 * k - n) * x[k] + (total - 2.0 * a[k])
        a[k] = row_sum
        grand += row_sum
        row_squares += row_sum * row_sum
    return grand, row_squares, 2.0 * (n * squares - total * total)


@kernel
def label_sums(
    points: Array, bounds: Array, count: Array, per_unit: Array, trim: int, row_sums: Array, out: Array
) -> None:
    """Scale the ascending labels `points` in place, and fill `row_sums` with bᵢ. Both have the shape (columns, rows).

    `out` (3, columns, segments) gets Σbᵢⱼ, Σbᵢ² and Σbᵢⱼ².
    """
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            start = bounds[segment]
            n = count[column, segment]
            sums = _line_sums(points[column, start:], n, per_unit[column, segment], trim, row_sums[column, start:])
            for index in range(3):
                out[index, column, segment] = sums[index]


@helper
def _walk(
    x: Array, rows: Array, y: Array, bits: Array, counts: Array, count_depth: int, totals: Array, total_depth: int
) -> float:
    """Run the loop of `_to_earlier_labels`, on empty trees of these depths."""
    count_root = new_lanes(counts)
    total_root = new_lanes(totals)
    seen = 0.0  # Σy over the earlier rows
    total = 0.0
    for k in range(len(x)):
        row = np.int64(rows[k])
        value = y[rows[k]]
        lower = count_then_mark(bits, counts, count_root, count_depth, row)
        lower_sum = sum_then_add(totals, total_root, total_depth, row, value)
        total += x[k] * (value * (2 * lower - k) + (seen - 2.0 * lower_sum))
        seen += value
    return total


@separate_helper
def _to_earlier_labels(x: Array, rows: Array, y: Array, bits: Array, counts: Array, totals: Array) -> float:
    """Return Σⱼ xⱼLⱼ for bᵢⱼ = |yᵢ − yⱼ|. Trees give the number and the sum of the earlier labels below yⱼ.

    Both `x` and `y` ascend, and `rows` holds the place in `y` of each x.
    """
    count_depth = clear_counter(bits, counts, len(x))
    total_depth = clear_tree(totals, len(x))
    # Each branch makes the same call: when it knows the usual depths, the compiler makes a tighter loop.
    if total_depth == 12 and count_depth == 4:
        return _walk(x, rows, y, bits, counts, np.int64(4), totals, np.int64(12))
    if total_depth == 12 and count_depth == 8:
        return _walk(x, rows, y, bits, counts, np.int64(8), totals, np.int64(12))
    return _walk(x, rows, y, bits, counts, count_depth, totals, total_depth)


@helper
def _to_earlier_classes(x: Array, rows: Array, classes: Array, n: int, seen: Array) -> float:
    """Return Σⱼ xⱼLⱼ for bᵢⱼ = 1(yᵢ ≠ yⱼ). That needs no tree, only a count in `seen` of each class's earlier rows."""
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
    """Return Σxᵢbᵢ and Σaᵢbᵢ. `rows` holds the place in `b` of each entry of `x` and `a`."""
    with_points = 0.0
    with_sums = 0.0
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
    """Fill `out` (5, features, segments) with Σaᵢⱼ, Σaᵢ², Σaᵢⱼ², Σaᵢⱼbᵢⱼ and Σaᵢbᵢ. It must start at zero.

    `labels` and `label_row_sums` hold y and bᵢ in ascending order of y, with the shape (1 or features, rows). With
    `nominal`, `labels` numbers each row's class. `per_unit` has the shape (features, segments). `x` and `a` are scratch
    space as long as the longest cell.
    """
    for feature in range(count.shape[0]):
        label = min(feature, len(labels) - 1)
        for segment in range(count.shape[1]):
            start = bounds[segment]
            n = count[feature, segment]
            cell = ascending[feature, start:]
            rows = order[feature, start:]
            y = labels[label, start:]
            for k in range(n):
                x[k] = cell[k]
            sums = _line_sums(x, n, per_unit[feature, segment], trim, a)
            for index in range(3):
                out[index, feature, segment] = sums[index]
            if sums[0] != 0:  # Otherwise x is constant, and every sum is zero.
                if nominal:
                    to_earlier = _to_earlier_classes(x, rows, y, n, totals)
                else:
                    to_earlier = _to_earlier_labels(x[:n], rows, y, bits, counts, totals)
                with_points, with_sums = _against_label_sums(x, a, rows, label_row_sums[label, start:], n)
                out[3, feature, segment] = 2.0 * (2.0 * to_earlier - with_points)
                out[4, feature, segment] = with_sums


@helper
def _stored_labels(labels: Array, rows: Array, stored: int, nominal: bool, y: Array, b: Array) -> None:
    """Fill `y` with the labels of the `stored` rows, and `b` with their bᵢ as if those rows were the whole cell.

    With `nominal`, a class is numbered by the place of its first stored row.
    """
    first = 0
    for j in range(stored):
        y[j] = labels[rows[j]]
        if nominal:
            first = first if labels[rows[j]] == labels[rows[first]] else j
            y[j] = first
            b[first] = stored - (j + 1 - first)
    if nominal:
        for j in range(stored):
            b[j] = b[np.uint64(y[j])]
    else:
        _line_sums(y, stored, 1.0, 0, b)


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
    """Fill `out` (5, cells) with the sums of `feature_sums`, for cells that also have zeros which are not stored.

    The sums are taken among the stored values first, and the pairs that involve a zero are then added. `out` must start
    at zero.

    Args:
        ascending, order: the sorted stored values and their places, with the shape (entries,).
        entry_rows: the row of the label that each stored value belongs to, with the shape (entries,).
        bounds: the first entry of each cell, with the shape (cells + 1,).
        zeros, per_unit: each cell's number of zeros and its unit's reciprocal, with the shape (cells,).
        ends: the two values that any beyond them first move onto, with the shape (2, cells).
        labels, label_row_sums: y and bᵢ, with the shape (rows,).
        label_totals: Σbᵢⱼ in each cell's segment, with the shape (cells,).
        wanted: whether to sum each cell, with the shape (cells,).
        scratch: space of the shape (5, the most entries of a cell).
    """
    x = scratch[0]
    a = scratch[1]
    y = scratch[2]
    b = scratch[3]
    to_zero = scratch[4]  # each stored value's distance from the zeros
    for cell in range(len(wanted)):
        start = bounds[cell]
        stored = bounds[cell + 1] - bounds[cell]
        zero_count = zeros[cell]
        if not wanted[cell] or stored == 0:
            continue
        places = order[start:]
        rows = entry_rows[start:]
        low = ends[0, cell]
        high = ends[1, cell]
        zero = min(max(0.0, low), high)
        for j in range(stored):
            x[j] = min(max(ascending[start + j], low), high)
            to_zero[j] = abs(x[j] - zero) * per_unit[cell] if zero_count > 0 else 0.0

        total, _, squares = _line_sums(x, stored, per_unit[cell], 0, a)
        _stored_labels(labels, rows, stored, nominal, y, b)
        if nominal:
            to_earlier = _to_earlier_classes(x, places, y, stored, totals)
        else:
            to_earlier = _to_earlier_labels(x[:stored], places, y, bits, counts, totals)

        products = 4.0 * to_earlier
        from_zero = 0.0  # aᵢ of a row that is zero
        row_squares = 0.0
        row_products = 0.0
        zeros_sums = label_totals[cell]  # This ends as Σbᵢ over the zeros.
        for j in range(stored):
            among_stored = b[places[j]]
            among_all = label_row_sums[rows[places[j]]]
            row_sum = a[j] + zero_count * to_zero[j]
            products += 2.0 * (to_zero[j] * (among_all - among_stored) - x[j] * among_stored)
            squares += 2.0 * zero_count * to_zero[j] * to_zero[j]
            row_squares += row_sum * row_sum
            row_products += row_sum * among_all
            from_zero += to_zero[j]
            zeros_sums -= among_all
        out[0, cell] = total + 2.0 * zero_count * from_zero
        out[1, cell] = row_squares + zero_count * from_zero * from_zero
        out[2, cell] = squares
        out[3, cell] = products
        out[4, cell] = row_products + from_zero * zeros_sums
