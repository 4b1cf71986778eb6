"""Bring a block's values into a tile."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import prefetch
from acs_spark.kernels.jit import kernel

_AHEAD = 8
"""The rows that are worked on while memory answers."""

# Both gathers add 0.0, which turns -0.0 into 0.0: the sort compares bits.


@kernel
def gather(columns: Array, rows: Array, out: Array) -> None:
    for feature in range(len(columns)):
        column, target = columns[feature], out[feature]
        # Memory streams far faster than it answers scattered reads.
        streams = 4 * len(rows) > len(column)
        if streams and feature == 0:
            for k in range(0, len(column), 8):
                prefetch(column, k)
        for start in range(0, len(rows), 64):
            for k in range(start, start + 64 * streams, 8):
                prefetch(column, len(column) + k)  # the next column
            for k in range(np.uint64(start), np.uint64(min(start + 64, len(rows)))):
                target[k] = column[np.uint64(rows[k])] + 0.0


@kernel
def gather_row_major(table: Array, columns: Array, rows: Array, out: Array) -> None:
    """Transpose eight rows at a time, so that each cache line of `out` is written once."""
    for start in range(0, len(rows), 8):
        stop = min(start + 8, len(rows))
        for k in range(stop + 8, min(stop + 16, len(rows))):
            for feature in range(0, len(columns) + 7, 8):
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

    `rows` gets the place in the cell that each came from, and after them the places of the missing values.
    """
    for feature in range(values.shape[0]):
        x, y, origin = values[feature], labels[feature], rows[feature]
        for segment in range(len(bounds) - 1):
            kept, last = bounds[segment], bounds[segment + 1] - 1
            infinities = 0
            for k in range(bounds[segment], bounds[segment + 1]):
                value = x[k]
                x[kept] = value
                y[kept] = label[k]
                origin[kept] = origin[last - (k - kept)] = k - bounds[segment]
                kept += abs(value) < np.inf
                infinities += abs(value) == np.inf
            count[feature, segment] = kept - bounds[segment]
            infinite[feature, segment] = infinities


@kernel
def running_totals(values: Array, bounds: Array, out: Array) -> None:
    """For each value, the total of the earlier ones between the same bounds."""
    for part in range(len(bounds) - 1):
        total = 0.0
        for k in range(bounds[part], bounds[part + 1]):
            out[k] = total
            total += values[k]


@kernel
def majority_shares(values: Array, out: Array) -> None:
    """For each feature, the share of its finite values that equal one of them: the commonest, if that is over half."""
    for feature in range(len(values)):
        x, leader, lead = values[feature], 0.0, 0
        for k in range(len(x)):
            if abs(x[k]) < np.inf:
                leader = x[k] if lead == 0 else leader
                lead += 2 * (x[k] == leader) - 1
        same = present = 0
        for k in range(len(x)):
            same += x[k] == leader
            present += abs(x[k]) < np.inf
        out[feature] = same / max(present, 1)


@kernel
def count_in_columns(row_starts: Array, columns: Array, first: int, spans: Array, counts: Array) -> None:
    """Of a matrix by compressed rows: count the entries in some columns from `first` on, and note each row's span.

    They begin about as far into a row as they did in earlier ones. Unlike a binary search, that can be prefetched.
    """
    passed = seen = 1.0
    for row in range(len(spans)):
        ahead, share = min(row + _AHEAD, len(spans) - 1), passed / seen
        guess = row_starts[ahead] + int(share * (row_starts[ahead + 1] - row_starts[ahead]))
        for line in range(-1, 3):
            prefetch(columns, guess + 16 * line)
        begin, stop = np.int64(row_starts[row]), np.int64(row_starts[row + 1])
        start = begin + int(share * (stop - begin))
        while start > begin and columns[np.uint64(start - 1)] >= first:
            start -= 1
        while start < stop and columns[np.uint64(start)] < first:
            start += 1
        passed, seen = passed + (start - begin), seen + (stop - begin)
        end = start
        while end < stop and columns[np.uint64(end)] - first < len(counts):
            counts[np.uint64(columns[np.uint64(end)] - first)] += 1
            end += 1
        spans[row, 0], spans[row, 1] = start, end


@kernel
def by_columns(
    columns: Array, data: Array, first: int, spans: Array, places: Array, rows: Array, values: Array
) -> None:
    """Move those entries to their columns' `places`."""
    for row in range(len(spans)):
        ahead = spans[min(row + _AHEAD, len(spans) - 1), 0]
        for line in range(3):
            prefetch(columns, ahead + 16 * line)
            prefetch(data, ahead + 16 * line)
        for entry in range(np.uint64(spans[row, 0]), np.uint64(spans[row, 1])):
            column = np.uint64(columns[entry] - first)
            place = np.uint64(places[column])
            rows[place], values[place], places[column] = row, data[entry], places[column] + 1
