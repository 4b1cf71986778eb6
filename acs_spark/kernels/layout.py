"""Bring a block's values into a tile."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import prefetch
from acs_spark.kernels.jit import kernel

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
def unpack_calls(packed: Array, first_byte: int, table: Array, out: Array) -> None:
    """Look up each byte of `packed[feature]` in `table`. An entry is the byte's four values, as one complex number."""
    for feature in range(len(out)):
        source, target = packed[feature, first_byte:], out[feature]
        for at in range(len(target)):
            target[at] = table[source[at]]
