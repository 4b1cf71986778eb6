"""Ties, ranks and concordance. Sums run over ordered pairs and triples of distinct rows."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import new_lanes
from acs_spark.kernels.jit import helper, kernel, separate_helper, summing_kernel
from acs_spark.kernels.trees import clear_counter, count_then_mark


@kernel
def tie_groups(ascending: Array, bounds: Array, count: Array, below: Array, through: Array) -> None:
    """For each sorted value, how many values of its cell are smaller, and how many are not greater."""
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            start, n = bounds[segment], count[column, segment]
            cell, first, last = ascending[column, start:], below[column, start:], through[column, start:]
            edge, previous = 0, np.nan
            for k in range(n):
                edge = edge if cell[k] == previous else k
                first[k], previous = edge, cell[k]
            previous = np.nan
            for k in range(n - 1, -1, -1):
                edge = edge if cell[k] == previous else k + 1
                last[k], previous = edge, cell[k]


@helper
def _add_ties(first: int, size: int, n: int, out: Array) -> None:
    t, centre = float(size), float(2 * first + size - n)
    lost = t * t * t - t
    out[0] += t * (t - 1.0)
    out[1] += t * (t - 1.0) * (t - 2.0)
    out[2] += lost * centre
    out[3] += lost * (2.0 * centre * centre + (3.0 * t * t - 7.0) / 15.0)
    out[4] += (t - 1.0) * (first == 0)
    out[5] += (t - 1.0) * (first + size == n)


@kernel
def tie_sums(ascending: Array, bounds: Array, count: Array, absent: Array, out: Array) -> None:
    """Add up, on the last axis of `out`: tied pairs and triples; what ties take from the sums of the third and
    fourth powers of twice the centred ranks; and the rows that tie with the least and with the greatest.

    `absent` gives the first rank and the length of a run of equal values that `ascending` leaves out.
    """
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            cell, stored, sums = ascending[column, bounds[segment] :], count[column, segment], out[column, segment]
            first, left_out = int(absent[0, column, segment]), int(absent[1, column, segment])
            if left_out > 1:
                _add_ties(first, left_out, stored + left_out, sums)
            start = 0
            while start < stored:
                stop = start + 1
                while stop < stored and cell[np.uint64(stop)] == cell[np.uint64(start)]:
                    stop += 1
                if stop > start + 1:
                    _add_ties(start + left_out * (start >= first), stop - start, stored + left_out, sums)
                start = stop


@kernel
def indicator_tie_sums(ones: Array, n: Array, out: Array) -> None:
    """The same for cells of `n` zeros and ones."""
    for cell in range(len(n)):
        zeros = int(n[cell] - ones[cell])
        for first, size in ((0, zeros), (zeros, int(ones[cell]))):
            if size > 1:
                _add_ties(first, size, int(n[cell]), out[cell])


@kernel
def class_sums(
    ascending: Array, order: Array, classes: Array, bounds: Array, count: Array, absent: Array, out: Array
) -> None:
    """Add to out[column, segment, class], for each stored value x: 1, Σⱼ sgn(x − xⱼ), x, and whether x = 0."""
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            first, stored, sums = bounds[segment], count[column, segment], out[column, segment]
            cell, rows, numbers = (
                ascending[column, first:],
                order[column, first:],
                classes[min(column, len(classes) - 1), first:],
            )
            zeros, start = int(absent[1, column, segment]), 0
            while start < stored:
                value, stop = cell[np.uint64(start)], start + 1
                while stop < stored and cell[np.uint64(stop)] == value:
                    stop += 1
                signs = start + stop - stored + (zeros if value > 0 else -zeros)
                for k in range(np.uint64(start), np.uint64(stop)):
                    number = np.uint64(np.int64(numbers[rows[k]]))
                    sums[number, 0] += 1.0
                    sums[number, 1] += signs
                    sums[number, 2] += value
                    if value == 0:
                        sums[number, 3] += 1.0
                start = stop


@helper
def _walk(rows: Array, bits: Array, tree: Array, depth: int) -> int:
    root, in_order = new_lanes(tree), 0
    for k in range(len(rows)):
        in_order += count_then_mark(bits, tree, root, depth, np.int64(rows[k]))
    return in_order


@separate_helper
def _pairs_in_order(rows: Array, bits: Array, tree: Array) -> int:
    depth = clear_counter(bits, tree, len(rows))
    # The same call in each branch: knowing the depth, the compiler makes a tighter loop.
    if depth == 4:
        return _walk(rows, bits, tree, np.int64(4))
    if depth == 8:
        return _walk(rows, bits, tree, np.int64(8))
    return _walk(rows, bits, tree, depth)


@kernel
def inversions(order: Array, bounds: Array, count: Array, bits: Array, tree: Array, out: Array) -> None:
    """The number of pairs that `order` lists against their positions."""
    for feature in range(count.shape[0]):
        for segment in range(count.shape[1]):
            start, n = bounds[segment], count[feature, segment]
            out[feature, segment] = n * (n - 1) - 2 * _pairs_in_order(order[feature, start : start + n], bits, tree)


@kernel
def untangle_ties(
    order: Array,
    ascending: Array,
    label_below: Array,
    bounds: Array,
    count: Array,
    taken: Array,
    untangled: Array,
    out: Array,
) -> None:
    """Renumber each group of tied labels in x order, so that only discordant pairs stay inverted.

    `out` gets the number of pairs tied in both x and y. They are neighbours, since the sort is stable.
    """
    for feature in range(count.shape[0]):
        label = min(feature, len(label_below) - 1)
        for segment in range(count.shape[1]):
            start, n = bounds[segment], count[feature, segment]
            rows, x, below = order[feature, start:], ascending[feature, start:], label_below[label, start:]
            renumbered = untangled[feature, start:]
            for k in range(n):
                taken[k] = k
            tied = run = 0
            previous_x, previous_group = np.nan, below[0]
            for k in range(n):
                group = below[rows[k]]
                renumbered[k] = taken[group]
                taken[group] += 1
                run = (run + 1) * ((x[k] == previous_x) & (group == previous_group))
                tied += run
                previous_x, previous_group = x[k], group
            out[feature, segment] = 2.0 * tied


@summing_kernel
def products_in_order(order: Array, features: Array, labels: Array, bounds: Array, count: Array, out: Array) -> None:
    """Σ aᵢbᵢ, where `features` is in x order and `labels` in y order."""
    for feature in range(count.shape[0]):
        label = min(feature, len(labels) - 1)
        for segment in range(count.shape[1]):
            start = bounds[segment]
            rows, a, b = order[feature, start:], features[feature, start:], labels[label, start:]
            total = 0.0
            for k in range(count[feature, segment]):
                total += a[k] * b[rows[k]]
            out[feature, segment] = total
