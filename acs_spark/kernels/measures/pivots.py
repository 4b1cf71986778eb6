"""These kernels sum over a pivot row k and the rows strictly below it, for SIRS and the mean-variance index.

Both measures ask how a variable u covaries with 1(v < v_k), squared and averaged over k. The unbiased estimate is
the mean over k of ⟨a, bᵏ⟩ on the other rows, with aᵢⱼ = uᵢuⱼ and bᵏᵢⱼ = 1(vᵢ < v_k)·1(vⱼ < v_k). It equals
Σ uᵢuⱼWᵢⱼ / (n(n−1)(n−2)(n−3)(n−4)) over distinct rows, where W depends on the order of v alone.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.jit import helper, kernel, summing_kernel


@helper
def _centred_entries(below: float, n: int) -> tuple[float, float, float]:
    """Return (n−2)(n−3) times the U-centred bᵏᵢⱼ, when both, one or neither of i and j is below the pivot.

    `below` is the number of rows below the pivot.
    """
    rest = n - 1.0 - below
    return rest * (rest - 1.0), -(below - 1.0) * (rest - 1.0), below * (below - 1.0)


@summing_kernel
def pivot_sums(
    centred: Array, label_below: Array, bounds: Array, count: Array, prefix: Array, prefix_squares: Array, out: Array
) -> None:
    """Sum over pivots k and the rows below them, where u is the feature x and v is the label.

    `out` has the shape (5, features, segments), and gets these along its first axis:

        0 to 2  Σxᵢxⱼ, Σxᵢ and Σ1, each over the pivots and the distinct i, j below them
        3       Σ_k (Σᵢxᵢ)², over the i below k
        4       ΣxᵢxⱼWᵢⱼ

    `centred` (features, rows) holds x in ascending order of the label. `label_below` (1 or features, rows) counts the
    smaller labels in each row's cell. `prefix` and `prefix_squares` are scratch space as long as the longest cell.
    """
    for feature in range(count.shape[0]):
        label = min(feature, len(label_below) - 1)
        for segment in range(count.shape[1]):
            start = bounds[segment]
            n = count[feature, segment]
            x = centred[feature, start:]
            below = label_below[label, start:]
            total = 0.0
            squares = 0.0
            for k in range(n):
                prefix[k] = total
                prefix_squares[k] = squares
                total += x[k]
                squares += x[k] * x[k]

            products = 0.0
            singles = 0.0
            pairs = 0.0
            plain = 0.0
            weighted = 0.0
            for k in range(n):
                # `low` is Σx over the `size` rows below the pivot, and `high` is Σx over the rest but the pivot.
                size = float(below[k])
                low = prefix[below[k]]
                low_squares = prefix_squares[below[k]]
                high = total - low - x[k]
                high_squares = squares - low_squares - x[k] * x[k]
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
def _run_end(below: Array, start: int, entries: int, n: int) -> tuple[int, float]:
    """Return the entry after the run of ties that begins at `start`, and the number of rows in that run."""
    stop = start + 1
    passed = below[np.uint64(start)]
    while stop < entries and below[np.uint64(stop)] == passed:
        stop += 1
    through = np.int64(below[np.uint64(stop)]) if stop < entries else n
    return stop, float(through - np.int64(passed))


@kernel
def pair_weights(rows_below: Array, bounds: Array, count: Array, rows: Array, parts: Array, out: Array) -> None:
    """Describe W in `parts` (3, columns, entries), and put ΣWᵢⱼ² in `out` (columns, segments).

    Wᵢⱼ is parts[0, i] + parts[1, j] where vᵢ < vⱼ, and parts[2, i] where they tie. The parts of a run of ties stand at
    its first entry.

    A cell has `count` entries in ascending order of v, which stand for `rows` rows. Both have the shape of `out`.
    `rows_below` (columns, entries) counts the rows below each entry.
    """
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            first = bounds[segment]
            entries = count[column, segment]
            n = rows[column, segment]
            below = rows_below[column, first:]
            # The pivots above the current run of ties add `both_after` to W, and those up to it add the other two.
            both_after = 0.0
            one_so_far = 0.0
            neither_so_far = 0.0
            start = 0
            while start < entries:
                stop, size = _run_end(below, start, entries, n)
                both_after += size * _centred_entries(float(below[start]), n)[0]
                start = stop

            lower_sum = 0.0  # Σlower over the earlier rows
            lower_squares = 0.0  # Σlower² over them
            squares = 0.0
            start = 0
            while start < entries:
                stop, size = _run_end(below, start, entries, n)
                passed = float(below[start])
                both, one, neither = _centred_entries(passed, n)
                both_after -= size * both
                one_so_far += size * one
                neither_so_far += size * neither
                lower = neither_so_far - one_so_far - neither
                upper = one_so_far + both_after - one
                tied = neither_so_far + both_after - 2.0 * neither
                parts[0, column, first + start] = lower
                parts[1, column, first + start] = upper
                parts[2, column, first + start] = tied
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
    """List each cell from its greatest x down. `above` gets the number of rows above each row, and `classes` its class.

    `through` counts the values that are not greater than each ascending value. `through`, `above` and `label_classes`
    have the shape (1 or features, rows), with one column if that serves all features. `classes` has the shape
    (features, rows).
    """
    for feature in range(count.shape[0]):
        label = min(feature, len(label_classes) - 1)
        for segment in range(count.shape[1]):
            start = bounds[segment]
            n = count[feature, segment]
            places = order[feature, start:]
            known = label_classes[label, start:]
            listed = classes[feature, start:]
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
    """Find each class's size and ΣWᵢⱼ over its pairs, from entries in the order that `pair_weights` had them.

    Args:
        rows_below: the number of rows below each entry, with the shape (1 or features, entries).
        row_classes: the class of each entry, with the shape (features, entries).
        amounts: the number of rows that each entry stands for, with the shape (entries,). All features share it.
        parts: W as `pair_weights` describes it, with the shape (3, 1 or features, entries).
        count, rows: each cell's number of entries and of rows, with the shape (features, segments).
        scratch: space of the shape (3, classes).
        sizes, weighted: these get the sizes and ΣWᵢⱼ, with the shape (features, segments, classes). They must start at
            zero.
        plain: this gets Σ_k Σ_r (rows of class r below k)² / (size of r), less the same for all rows as one class. It
            has the shape (features, segments).
    """
    passed = scratch[0]  # each class's rows below the current run of ties
    lower_sum = scratch[1]  # Σlower over those rows
    in_run = scratch[2]  # each class's rows so far in the current run
    for feature in range(count.shape[0]):
        column = min(feature, len(rows_below) - 1)
        for segment in range(count.shape[1]):
            first = bounds[segment]
            entries = count[feature, segment]
            n = rows[feature, segment]
            below = rows_below[column, first:]
            classes = row_classes[feature, first:]
            amount = amounts[first:]
            lower_parts = parts[0, column, first:]
            upper_parts = parts[1, column, first:]
            tied_parts = parts[2, column, first:]
            size = sizes[feature, segment]
            total = weighted[feature, segment]
            for k in range(entries):
                size[classes[k]] += amount[k]
                passed[classes[k]] = 0.0
                lower_sum[classes[k]] = 0.0
                in_run[classes[k]] = 0.0

            squares = 0.0  # Σ_r passed² / size
            spread = 0.0
            start = 0
            while start < entries:
                head = np.uint64(start)
                stop, run_rows = _run_end(below, start, entries, n)
                lower = lower_parts[head]
                upper = upper_parts[head]
                tied = tied_parts[head]
                spread += run_rows * (squares - float(below[head]) ** 2 / n)
                if run_rows == 1 and stop == start + 1:  # A row with no tie is the commonest case, and takes one step.
                    row_class = classes[head]
                    total[row_class] += 2.0 * (lower_sum[row_class] + passed[row_class] * upper)
                    squares += (2.0 * passed[row_class] + 1.0) / size[row_class]
                    passed[row_class] += 1.0
                    lower_sum[row_class] += lower
                    start = stop
                    continue
                for k in range(head, np.uint64(stop)):
                    row_class = classes[k]
                    added = amount[k]
                    total[row_class] += added * (
                        2.0 * (lower_sum[row_class] + passed[row_class] * upper)
                        + (2.0 * in_run[row_class] + added - 1.0) * tied
                    )
                    in_run[row_class] += added
                for k in range(head, np.uint64(stop)):
                    row_class = classes[k]
                    added = amount[k]
                    squares += added * (2.0 * passed[row_class] + added) / max(size[row_class], 1.0)
                    passed[row_class] += added
                    lower_sum[row_class] += added * lower
                    in_run[row_class] = 0.0
                start = stop
            plain[feature, segment] = spread
