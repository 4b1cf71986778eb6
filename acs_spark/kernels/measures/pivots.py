"""Sums over a pivot row k and the rows strictly below it, for SIRS and the mean-variance index.

Both measure how a variable u covaries with 1(v < v_k), squared and averaged over k. The unbiased estimate is
the mean over k of ⟨a, bᵏ⟩ on the other rows, with aᵢⱼ = uᵢuⱼ and bᵏᵢⱼ = 1(vᵢ < v_k)·1(vⱼ < v_k). It equals
Σ uᵢuⱼWᵢⱼ / (n(n−1)(n−2)(n−3)(n−4)) over distinct rows, where W depends on the order of v alone.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.jit import helper, kernel, summing_kernel


@helper
def _centred_entries(below: float, n: int) -> tuple[float, float, float]:
    """(n−2)(n−3) times the U-centred bᵏᵢⱼ, when both, one or neither of i and j is below the pivot."""
    rest = n - 1.0 - below
    return rest * (rest - 1.0), -(below - 1.0) * (rest - 1.0), below * (below - 1.0)


@summing_kernel
def pivot_sums(
    centred: Array, label_below: Array, bounds: Array, count: Array, prefix: Array, prefix_squares: Array, out: Array
) -> None:
    """Over pivots k and distinct i, j below them: Σxᵢxⱼ, Σxᵢ and Σ1. Then Σ_k(Σᵢxᵢ)², and ΣxᵢxⱼWᵢⱼ."""
    for feature in range(count.shape[0]):
        label = min(feature, len(label_below) - 1)
        for segment in range(count.shape[1]):
            start, n = bounds[segment], count[feature, segment]
            x, below = centred[feature, start:], label_below[label, start:]
            total = squares = 0.0
            for k in range(n):
                prefix[k], prefix_squares[k] = total, squares
                total += x[k]
                squares += x[k] * x[k]
            products = singles = pairs = plain = weighted = 0.0
            for k in range(n):
                size, low, low_squares = float(below[k]), prefix[below[k]], prefix_squares[below[k]]
                high, high_squares = total - low - x[k], squares - low_squares - x[k] * x[k]
                both, one, neither = _centred_entries(size, n)
                products += low * low - low_squares
                singles += low * (size - 1.0)
                pairs += size * (size - 1.0)
                plain += low * low
                weighted += (
                    both * (low * low - low_squares) + 2.0 * one * low * high + neither * (high * high - high_squares)
                )
            out[0, feature, segment] = products
            out[1, feature, segment] = singles
            out[2, feature, segment] = pairs
            out[3, feature, segment] = plain
            out[4, feature, segment] = weighted


@helper
def _group_end(below: Array, start: int, entries: int, n: int) -> tuple[int, float]:
    """The entry after a group of ties, and the group's number of rows."""
    stop = start + 1
    passed = below[np.uint64(start)]
    while stop < entries and below[np.uint64(stop)] == passed:
        stop += 1
    return stop, float((np.int64(below[np.uint64(stop)]) if stop < entries else n) - np.int64(passed))


@kernel
def pair_weights(rows_below: Array, bounds: Array, count: Array, rows: Array, parts: Array, out: Array) -> None:
    """Describe W, and put ΣWᵢⱼ² in `out`. A cell has `count` entries, which stand for `rows` rows.

    Wᵢⱼ is parts[0, i] + parts[1, j] where vᵢ < vⱼ, and parts[2, i] where they tie. Each tie group's parts
    stand at its first entry.
    """
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            first, entries, n = bounds[segment], count[column, segment], rows[column, segment]
            below = rows_below[column, first:]
            # Contributions of the pivots above this group, and of those up to it.
            both_after = one_so_far = neither_so_far = 0.0
            start = 0
            while start < entries:
                stop, size = _group_end(below, start, entries, n)
                both_after += size * _centred_entries(float(below[start]), n)[0]
                start = stop
            lower_sum = lower_squares = squares = 0.0
            start = 0
            while start < entries:
                stop, size = _group_end(below, start, entries, n)
                passed = float(below[start])
                both, one, neither = _centred_entries(passed, n)
                both_after -= size * both
                one_so_far += size * one
                neither_so_far += size * neither
                parts[0, column, first + start] = lower = neither_so_far - one_so_far - neither
                parts[1, column, first + start] = upper = one_so_far + both_after - one
                parts[2, column, first + start] = tied = neither_so_far + both_after - 2.0 * neither
                squares += 2.0 * size * (lower_squares + 2.0 * upper * lower_sum + passed * upper * upper)
                squares += size * (size - 1.0) * tied * tied
                lower_sum += size * lower
                lower_squares += size * lower * lower
                start = stop
            out[column, segment] = squares


@kernel
def descend(
    order: Array, through: Array, label_classes: Array, bounds: Array, count: Array, above: Array, classes: Array
) -> None:
    """List each cell from its greatest x down: the number of rows above each row, and its class.

    `through` and `above` have one column if it serves all features.
    """
    for feature in range(count.shape[0]):
        label = min(feature, len(label_classes) - 1)
        for segment in range(count.shape[1]):
            start, n = bounds[segment], count[feature, segment]
            places, known, listed = order[feature, start:], label_classes[label, start:], classes[feature, start:]
            for k in range(n):
                listed[k] = known[places[np.uint64(n - 1 - k)]]
            for k in range(n if feature < len(above) else 0):
                above[feature, start + k] = n - through[feature, start + n - 1 - k]


@kernel
def class_sums(
    rows_below: Array,
    row_classes: Array,
    amounts: Array,
    parts: Array,
    bounds: Array,
    count: Array,
    rows: Array,
    scratch: Array,
    sizes: Array,
    weighted: Array,
    plain: Array,
) -> None:
    """Each class's size, and ΣWᵢⱼ over its pairs. `plain` gets Σ_k Σ_r (rows of r below k)² / size of r, less
    the same for all rows as one class. `sizes` and `weighted` must start at zero.

    An entry stands for `amounts` rows, which all features share. They may share `rows_below` and `parts` too.
    """
    passed, lower_sum, in_group = scratch[0], scratch[1], scratch[2]
    for feature in range(count.shape[0]):
        column = min(feature, len(rows_below) - 1)
        for segment in range(count.shape[1]):
            first, entries, n = bounds[segment], count[feature, segment], rows[feature, segment]
            below, classes, amount = rows_below[column, first:], row_classes[feature, first:], amounts[first:]
            lowers, uppers, tieds = parts[0, column, first:], parts[1, column, first:], parts[2, column, first:]
            size, total = sizes[feature, segment], weighted[feature, segment]
            for k in range(entries):
                size[classes[k]] += amount[k]
                passed[classes[k]] = lower_sum[classes[k]] = in_group[classes[k]] = 0.0
            squares = spread = 0.0
            start = 0
            while start < entries:
                head, (stop, group_size) = np.uint64(start), _group_end(below, start, entries, n)
                lower, upper, tied = lowers[head], uppers[head], tieds[head]
                spread += group_size * (squares - float(below[head]) ** 2 / n)
                if group_size == 1 and stop == start + 1:  # no ties: the commonest case, in one step
                    row_class = classes[head]
                    total[row_class] += 2.0 * (lower_sum[row_class] + passed[row_class] * upper)
                    squares += (2.0 * passed[row_class] + 1.0) / size[row_class]
                    passed[row_class] += 1.0
                    lower_sum[row_class] += lower
                    start = stop
                    continue
                for k in range(head, np.uint64(stop)):
                    row_class, t = classes[k], amount[k]
                    total[row_class] += t * (
                        2.0 * (lower_sum[row_class] + passed[row_class] * upper)
                        + (2.0 * in_group[row_class] + t - 1.0) * tied
                    )
                    in_group[row_class] += t
                for k in range(head, np.uint64(stop)):
                    row_class, t = classes[k], amount[k]
                    squares += t * (2.0 * passed[row_class] + t) / max(size[row_class], 1.0)
                    passed[row_class] += t
                    lower_sum[row_class] += t * lower
                    in_group[row_class] = 0.0
                start = stop
            plain[feature, segment] = spread
