"""A stable sort of every cell of a tile.

A value becomes one word: its segment, its leading bits, and its position. NumPy sorts such words with vector
instructions, several times faster than it finds an argsort, and one call sorts all the segments of a
column. Values that agree in their leading bits are put right afterwards, in linear time.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import leading_zeros
from acs_spark.kernels.jit import helper, kernel

_MAGNITUDE = 0x7FFF_FFFF_FFFF_FFFF
_KEY_BITS = 61
"""With the next bit set, a key is also a normal double of the same order, and doubles sort faster."""
_SHORT_RUN = 24


def sort_cells(values: Array, bounds: Array, count: Array, low: Array, high: Array) -> tuple[Array, bool]:
    """Return each cell's positions in ascending order of value, and whether any values may be tied."""
    position_bits = int(np.diff(bounds).max()).bit_length()
    value_bits = _KEY_BITS - position_bits - (len(bounds) - 2).bit_length()
    keys, spare = np.empty((2, values.shape[1]), np.int64)
    order = np.empty(values.shape, np.uint32)
    bits, low_bits, high_bits = values.view(np.int64), low.view(np.int64), high.view(np.int64)
    may_tie, as_doubles = False, keys.view(np.float64)
    for column, counts in enumerate(count):
        _pack(bits[column], bounds, counts, low_bits[column], high_bits[column], value_bits, position_bits, keys)
        as_doubles.sort()
        if _unpack(keys, position_bits, order[column]):
            may_tie = True
            if not _in_order(values[column], order[column], bounds, counts):
                _repair(keys, bits[column], bounds, counts, position_bits, spare, np.empty(257, np.int64))
                _unpack(keys, position_bits, order[column])
    return order, may_tie


@helper
def ordered(bits: int) -> int:
    """Map a float's bits to an integer with the same order. The map is its own inverse."""
    return bits ^ ((bits >> 63) & _MAGNITUDE)


@kernel
def _pack(
    bits: Array, bounds: Array, count: Array, low: Array, high: Array, value_bits: int, position_bits: int, keys: Array
) -> None:
    for segment in range(len(count)):
        cell, out = bits[bounds[segment] :], keys[bounds[segment] : bounds[segment + 1]]
        # Bits are counted from the cell's own range, so a large offset costs none of them.
        base = ordered(low[segment])
        dropped = np.uint64(max(0, 64 - leading_zeros(ordered(high[segment]) - base) - value_bits))
        prefix = (1 << _KEY_BITS) | (segment << (value_bits + position_bits))
        for k in range(count[segment]):
            leading = np.int64(np.uint64(ordered(cell[k]) - base) >> dropped)
            out[k] = prefix | (leading << position_bits) | k
        for k in range(count[segment], len(out)):
            out[k] = prefix | ((1 << (value_bits + position_bits)) - 1)


@kernel
def _unpack(keys: Array, position_bits: int, order: Array) -> bool:
    """Fill `order`, and tell whether any neighbours share their leading bits."""
    mask, following = (1 << position_bits) - 1, keys[1:]
    shared = 0
    for k in range(len(following)):
        order[k] = keys[k] & mask
        shared += (keys[k] ^ following[k]) <= mask
    order[len(following)] = keys[len(following)] & mask
    return shared > 0


@kernel
def _in_order(values: Array, order: Array, bounds: Array, count: Array) -> bool:
    for segment in range(len(count)):
        cell, rows, previous = values[bounds[segment] :], order[bounds[segment] :], -np.inf
        for k in range(count[segment]):
            if cell[rows[k]] < previous:
                return False
            previous = cell[rows[k]]
    return True


@kernel
def take_in_order(values: Array, order: Array, bounds: Array, count: Array, ascending: Array) -> None:
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            start = bounds[segment]
            cell, rows, out = values[column, start:], order[column, start:], ascending[column, start:]
            for k in range(count[column, segment]):
                out[k] = cell[rows[k]]


@kernel
def _repair(
    keys: Array, bits: Array, bounds: Array, count: Array, position_bits: int, spare: Array, buckets: Array
) -> None:
    """Sort each run of keys that share their leading bits by the bits that were dropped."""
    mask = (1 << position_bits) - 1
    for segment in range(len(count)):
        cell, cell_keys, n = bits[bounds[segment] :], keys[bounds[segment] :], count[segment]
        start = 0
        while start < n:
            stop = start + 1
            while stop < n and (cell_keys[stop] ^ cell_keys[start]) <= mask:
                stop += 1
            if stop > start + 1:
                _sort_run(cell_keys[start:stop], cell, position_bits, spare, buckets)
            start = stop


@helper
def _sort_run(run: Array, cell: Array, position_bits: int, spare: Array, buckets: Array) -> None:
    mask = (1 << position_bits) - 1
    low = high = ordered(cell[run[0] & mask])
    for k in range(len(run)):
        spare[k] = value = ordered(cell[np.uint64(run[k] & mask)])
        low, high = min(low, value), max(high, value)
    for k in range(len(run)):
        run[k] = ((spare[k] - low) << position_bits) | (run[k] & mask)
    if len(run) <= _SHORT_RUN:
        _insertion_sort(run)
    else:
        _radix_sort(run, position_bits, position_bits + 64 - leading_zeros(high - low), spare, buckets)


@helper
def _insertion_sort(run: Array) -> None:
    for k in range(1, len(run)):
        key, place = run[k], k
        while place > 0 and run[place - 1] > key:
            run[place] = run[place - 1]
            place -= 1
        run[place] = key


@helper
def _radix_sort(run: Array, first_bit: int, last_bit: int, spare: Array, buckets: Array) -> None:
    for shift in range(first_bit, last_bit, 8):
        for digit in range(257):
            buckets[digit] = 0
        for k in range(len(run)):
            spare[k] = run[k]
            buckets[((run[k] >> shift) & 255) + 1] += 1
        for digit in range(256):
            buckets[digit + 1] += buckets[digit]
        for k in range(len(run)):
            digit = (spare[k] >> shift) & 255
            run[np.uint64(buckets[digit])] = spare[k]
            buckets[digit] += 1
