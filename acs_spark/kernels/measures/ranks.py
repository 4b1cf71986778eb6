"""These kernels find ties, ranks and concordance. Their sums run over ordered pairs and triples of distinct rows."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import new_lanes
from acs_spark.kernels.jit import helper, kernel, separate_helper, summing_kernel
from acs_spark.kernels.trees import clear_counter, count_then_mark


@kernel
def tie_runs(ascending: Array, bounds: Array, count: Array, below: Array, through: Array) -> None:
    """Count, for each sorted value, the values of its cell that are smaller and those that are not greater.

    `below` and `through` get these counts, with the shape (columns, rows). They are where its run of ties starts and
    stops.
    """
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            start = bounds[segment]
            n = count[column, segment]
            cell = ascending[column, start:]
            run_starts = below[column, start:]
            run_stops = through[column, start:]
            edge = 0
            previous = np.nan
            for k in range(n):
                value = cell[k]
                edge = edge if value == previous else k
                run_starts[k] = edge
                previous = value
            previous = np.nan
            for k in range(n - 1, -1, -1):
                value = cell[k]
                edge = edge if value == previous else k + 1
                run_stops[k] = edge
                previous = value


@helper
def _add_ties(first: int, size: int, n: int, out: Array) -> None:
    """Add the terms of one run of ties to the sums of `tie_sums` in `out` (6,). The run begins at the rank `first`."""
    t = float(size)
    centre = float(2 * first + size - n)  # twice the run's centred midrank
    lost = t * t * t - t
    out[0] += t * (t - 1.0)
    out[1] += t * (t - 1.0) * (t - 2.0)
    out[2] += lost * centre
    out[3] += lost * (2.0 * centre * centre + (3.0 * t * t - 7.0) / 15.0)
    out[4] += (t - 1.0) * (first == 0)
    out[5] += (t - 1.0) * (first + size == n)


@kernel
def tie_sums(ascending: Array, bounds: Array, count: Array, absent: Array, out: Array) -> None:
    """Add up the ties of each cell. `out` has the shape (columns, segments, 6), and gets these along its last axis:

        0, 1  the tied pairs and the tied triples
        2, 3  what ties take from the sums of the third and of the fourth powers of twice the centred ranks
        4, 5  the other rows that tie with the least, and with the greatest

    `absent` (3, columns, segments) begins with the first rank and the length of a run of ties that `ascending` leaves
    out, such as the zeros of a sparse cell.
    """
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            cell = ascending[column, bounds[segment] :]
            stored = count[column, segment]
            sums = out[column, segment]
            first = int(absent[0, column, segment])
            left_out = int(absent[1, column, segment])
            if left_out > 1:
                _add_ties(first, left_out, stored + left_out, sums)
            start = 0
            while start < stored:
                stop = start + 1
                while stop < stored and cell[np.uint64(stop)] == cell[np.uint64(start)]:
                    stop += 1
                if stop > start + 1:
                    rank = start + left_out if start >= first else start
                    _add_ties(rank, stop - start, stored + left_out, sums)
                start = stop


@kernel
def indicator_tie_sums(ones: Array, n: Array, out: Array) -> None:
    """Add the sums of `tie_sums` to `out` (cells, 6), for cells of `n` values of which `ones` are 1 and the rest 0."""
    for cell in range(len(n)):
        zeros = int(n[cell] - ones[cell])
        for first, size in ((0, zeros), (zeros, int(ones[cell]))):
            if size > 1:
                _add_ties(first, size, int(n[cell]), out[cell])


@kernel
def class_sums(
    ascending: Array, order: Array, classes: Array, bounds: Array, count: Array, absent: Array, out: Array
) -> None:
    """Add four terms for each stored value x to the sums of its class: 1, Σⱼ sgn(x − xⱼ), x, and whether x = 0.

    `out` has the shape (columns, segments, classes, 4). `classes` (1 or columns, rows) numbers the class of each row.
    absent[1] (columns, segments) counts the zeros that are not stored, which the sum over j includes.
    """
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            first = bounds[segment]
            stored = count[column, segment]
            sums = out[column, segment]
            cell = ascending[column, first:]
            rows = order[column, first:]
            numbers = classes[min(column, len(classes) - 1), first:]
            zeros = int(absent[1, column, segment])
            start = 0
            while start < stored:
                value = cell[np.uint64(start)]
                stop = start + 1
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
    """Run the loop of `_pairs_in_order`, on an empty counter of this depth."""
    root = new_lanes(tree)
    in_order = 0
    for k in range(len(rows)):
        in_order += count_then_mark(bits, tree, root, depth, np.int64(rows[k]))
    return in_order


@separate_helper
def _pairs_in_order(rows: Array, bits: Array, tree: Array) -> int:
    """Return the number of pairs i < j with rows[i] < rows[j]. `rows` is a permutation."""
    depth = clear_counter(bits, tree, len(rows))
    # Each branch makes the same call: when it knows the depth, the compiler makes a tighter loop.
    if depth == 4:
        return _walk(rows, bits, tree, np.int64(4))
    if depth == 8:
        return _walk(rows, bits, tree, np.int64(8))
    return _walk(rows, bits, tree, depth)


@kernel
def inversions(order: Array, bounds: Array, count: Array, bits: Array, tree: Array, out: Array) -> None:
    """Fill `out` (features, segments) with the number of ordered pairs that `order` lists against their places.

    `bits` and `tree` are scratch space from `trees.new_counter`.
    """
    for feature in range(count.shape[0]):
        for segment in range(count.shape[1]):
            start = bounds[segment]
            n = count[feature, segment]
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
    """Renumber each run of tied labels in the order of x, so that only discordant pairs stay inverted.

    `untangled` (features, rows) gets `order` with the new numbers. `out` (features, segments) gets the number of pairs
    that tie in both x and y. Such rows are neighbours, since the sort is stable.

    `label_below` (1 or features, rows) counts the smaller labels in each row's cell, which is where its run of tied
    labels starts. `taken` is scratch space as long as the longest cell, for the next free number of each run.
    """
    for feature in range(count.shape[0]):
        label = min(feature, len(label_below) - 1)
        for segment in range(count.shape[1]):
            start = bounds[segment]
            n = count[feature, segment]
            rows = order[feature, start:]
            x = ascending[feature, start:]
            below = label_below[label, start:]
            renumbered = untangled[feature, start:]
            for k in range(n):
                taken[k] = k
            tied = 0
            earlier_ties = 0  # the earlier rows that tie with this one in both x and y
            previous_x = np.nan
            previous_run = below[0]
            for k in range(n):
                run = below[rows[k]]
                renumbered[k] = taken[run]
                taken[run] += 1
                # The product resets the count without a branch.
                earlier_ties = (earlier_ties + 1) * ((x[k] == previous_x) & (run == previous_run))
                tied += earlier_ties
                previous_x = x[k]
                previous_run = run
            out[feature, segment] = 2.0 * tied


@summing_kernel
def products_in_order(order: Array, features: Array, labels: Array, bounds: Array, count: Array, out: Array) -> None:
    """Fill `out` (features, segments) with Σaᵢbᵢ over the rows of each cell.

    `features` (features, rows) holds a in the order of x, and `labels` (1 or features, rows) holds b in the order of y.
    """
    for feature in range(count.shape[0]):
        label = min(feature, len(labels) - 1)
        for segment in range(count.shape[1]):
            start = bounds[segment]
            rows = order[feature, start:]
            a = features[feature, start:]
            b = labels[label, start:]
            total = 0.0
            for k in range(count[feature, segment]):
                total += a[k] * b[rows[k]]
            out[feature, segment] = total
