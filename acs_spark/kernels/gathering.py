"""These kernels bring the values of a block into a tile, and rearrange them there."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import LINE, prefetch
from acs_spark.kernels.jit import kernel

_ROWS_AHEAD = 8
"""A sparse row is prefetched this many rows early, to hide the wait for memory. The value is set by judgement."""
_STREAMING_RATIO = 4
"""A whole column is prefetched if more than one in this many of its rows is wanted. The value is set by judgement."""
_ROWS_BETWEEN_PREFETCHES = 64
"""`gather` copies this many rows, and prefetches as many of the next column, in turn. The value is set by judgement."""
_INDICES_IN_LINE = 16
"""A cache line holds this many 32-bit column numbers."""

# Both gathers add 0.0, which turns -0.0 into 0.0. The sort compares bits, and would tell the two apart.


@kernel
def gather(columns: Array, rows: Array, out: Array) -> None:
    """Copy some `rows` of `columns` (features, all rows) to `out` (features, chosen rows)."""
    for feature in range(len(columns)):
        column = columns[feature]
        target = out[feature]
        # Memory streams far faster than it answers scattered reads.
        streams = _STREAMING_RATIO * len(rows) > len(column)
        if streams and feature == 0:
            for k in range(0, len(column), LINE):
                prefetch(column, k)
        for start in range(0, len(rows), _ROWS_BETWEEN_PREFETCHES):
            for k in range(start, start + _ROWS_BETWEEN_PREFETCHES * streams, LINE):  # It is empty unless `streams`.
                prefetch(column, len(column) + k)  # The next column lies just past this one.
            for k in range(np.uint64(start), np.uint64(min(start + _ROWS_BETWEEN_PREFETCHES, len(rows)))):
                target[k] = column[np.uint64(rows[k])] + 0.0


@kernel
def gather_row_major(table: Array, columns: Array, rows: Array, out: Array) -> None:
    """Copy some `rows` and `columns` of `table` (all rows, all columns) to `out` (chosen columns, chosen rows).

    Eight rows are transposed at a time, so that each cache line of `out` is written once.
    """
    for start in range(0, len(rows), LINE):
        stop = min(start + LINE, len(rows))
        for k in range(stop + LINE, min(stop + 2 * LINE, len(rows))):
            for feature in range(0, len(columns) + (LINE - 1), LINE):
                prefetch(table, rows[k] * table.shape[1] + columns[min(feature, len(columns) - 1)])
        for feature in range(len(columns)):
            column = np.uint64(columns[feature])
            for k in range(np.uint64(start), np.uint64(stop)):
                out[feature, k] = table[np.uint64(rows[k]), column] + 0.0


@kernel
def pack_present(
    values: Array, label: Array, bounds: Array, count: Array, labels: Array, rows: Array, infinite: Array
) -> None:
    """Move each cell's finite values to its front, and their labels to the same places in `labels`.

    `rows` gets the place in the cell that each came from, and after them the places of the missing values. `values`,
    `labels` and `rows` have the shape (features, rows), and `label` has the shape (rows,). `count` and `infinite` get
    each cell's number of finite and of infinite values, with the shape (features, segments).
    """
    for feature in range(values.shape[0]):
        x = values[feature]
        y = labels[feature]
        origin = rows[feature]
        for segment in range(len(bounds) - 1):
            kept = bounds[segment]
            last = bounds[segment + 1] - 1
            infinities = 0
            for k in range(bounds[segment], bounds[segment + 1]):
                value = x[k]
                x[kept] = value
                y[kept] = label[k]
                # To avoid a branch, the place is written at both ends. A later row overwrites the wrong one.
                place = k - bounds[segment]
                origin[kept] = place
                origin[last - (k - kept)] = place
                kept += abs(value) < np.inf
                infinities += abs(value) == np.inf
            count[feature, segment] = kept - bounds[segment]
            infinite[feature, segment] = infinities


@kernel
def running_totals(values: Array, bounds: Array, out: Array) -> None:
    """Fill `out` with the total of the values before each one between the same `bounds`. All three arrays are flat."""
    for part in range(len(bounds) - 1):
        total = 0.0
        for k in range(bounds[part], bounds[part + 1]):
            out[k] = total
            total += values[k]


@kernel
def majority_shares(values: Array, out: Array) -> None:
    """Find the share of each feature's finite values that equal one of them: the commonest, if that is over half.

    The candidate comes from Boyer and Moore's majority vote. `values` has the shape (features, rows), and `out` has
    the shape (features,).
    """
    for feature in range(len(values)):
        x = values[feature]
        leader = 0.0
        lead = 0
        for k in range(len(x)):
            if abs(x[k]) < np.inf:
                leader = x[k] if lead == 0 else leader
                lead += 2 * (x[k] == leader) - 1
        same = 0
        present = 0
        for k in range(len(x)):
            same += x[k] == leader
            present += abs(x[k]) < np.inf
        out[feature] = same / max(present, 1)


@kernel
def count_in_columns(row_starts: Array, columns: Array, first: int, spans: Array, counts: Array) -> None:
    """Count the entries of a CSR matrix in `len(counts)` consecutive columns, from the column `first` on.

    `row_starts` and `columns` are the matrix's `indptr` and `indices`. `counts` must start at zero. `spans` (rows, 2)
    gets the start and the stop of each row's entries in those columns.

    Those entries begin about as far into a row as they did in earlier rows, so the search starts there. Unlike a binary
    search, that can be prefetched.
    """
    passed = 1.0  # the entries of earlier rows that lie before the column `first`
    seen = 1.0  # all the entries of earlier rows
    for row in range(len(spans)):
        ahead = min(row + _ROWS_AHEAD, len(spans) - 1)
        share = passed / seen
        guess = row_starts[ahead] + int(share * (row_starts[ahead + 1] - row_starts[ahead]))
        for line in range(-1, 3):
            prefetch(columns, guess + _INDICES_IN_LINE * line)
        begin = np.int64(row_starts[row])
        stop = np.int64(row_starts[row + 1])
        start = begin + int(share * (stop - begin))
        while start > begin and columns[np.uint64(start - 1)] >= first:
            start -= 1
        while start < stop and columns[np.uint64(start)] < first:
            start += 1
        passed += start - begin
        seen += stop - begin
        end = start
        while end < stop and columns[np.uint64(end)] - first < len(counts):
            counts[np.uint64(columns[np.uint64(end)] - first)] += 1
            end += 1
        spans[row, 0] = start
        spans[row, 1] = end


@kernel
def by_columns(
    columns: Array, data: Array, first: int, spans: Array, places: Array, rows: Array, values: Array
) -> None:
    """Copy the entries that `count_in_columns` found to `rows` and `values` (entries,), in order of column.

    `data` holds the matrix's values. `places` (chosen columns,) says where the next entry of each column goes, and is
    advanced as they are copied.
    """
    for row in range(len(spans)):
        ahead = spans[min(row + _ROWS_AHEAD, len(spans) - 1), 0]
        for line in range(3):
            prefetch(columns, ahead + _INDICES_IN_LINE * line)
            prefetch(data, ahead + _INDICES_IN_LINE * line)
        for entry in range(np.uint64(spans[row, 0]), np.uint64(spans[row, 1])):
            column = np.uint64(columns[entry] - first)
            place = np.uint64(places[column])
            value = data[entry]
            next_place = places[column] + 1
            rows[place] = row
            values[place] = value
            places[column] = next_place
