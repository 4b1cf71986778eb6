"""A stable sort of every cell of a tile. It needs no vector instructions, whose speed differs between processors.

Values are mapped in order to short keys, which two passes of counting sort. The keys outnumber the values some
hundred times, so few values share one. A run that does is mended by insertion or, if long, sorted again by itself.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import bits_of, leading_zeros
from acs_spark.kernels.jit import helper, kernel, separate_helper

_MAGNITUDE = 0x7FFF_FFFF_FFFF_FFFF
_DIGIT_BITS = 13
_SHORT_RUN = 20


def sort_cells(values: Array, bounds: Array, count: Array, low: Array, high: Array) -> tuple[Array, Array, bool]:
    """Return each cell's positions by ascending value, the values in that order, and whether any are tied."""
    longest = int(count.max())
    order, ascending = np.empty(values.shape, np.uint32), np.empty(values.shape)
    scratch = (
        *(np.empty(size, np.uint32) for size in (longest, longest, longest, 2 << _DIGIT_BITS)),
        np.empty(longest),
        np.empty(2 * (longest // _SHORT_RUN) + 2, np.int64),
    )
    return order, ascending, _sort_cells(values, bounds, count, low, high, order, ascending, *scratch)


@helper
def ordered(bits: int) -> int:
    """Map a float's bits to an integer with the same order. The map is its own inverse."""
    return bits ^ ((bits >> 63) & _MAGNITUDE)


@helper
def _insertion_sort(values: Array, order: Array, start: int, stop: int) -> None:
    for k in range(start + 1, stop):
        value, row, place = values[np.uint64(k)], order[np.uint64(k)], k
        while place > start and values[np.uint64(place - 1)] > value:
            values[np.uint64(place)], order[np.uint64(place)] = (
                values[np.uint64(place - 1)],
                order[np.uint64(place - 1)],
            )
            place -= 1
        values[np.uint64(place)], order[np.uint64(place)] = value, row


@helper
def _make_keys(values: Array, low: float, high: float, by_bits: bool, key_bits: int, keys: Array) -> None:
    """Evenly spaced keys suit values around zero. Keys from a float's bits suit any, and always make progress."""
    scale = ((1 << key_bits) - 1) / (high - low)
    if by_bits or not (low <= 0.0 <= high and 0.0 < scale < np.inf):
        base = ordered(bits_of(low))
        dropped = np.uint64(max(0, 64 - leading_zeros(ordered(bits_of(high)) - base) - key_bits))
        for k in range(len(values)):
            keys[k] = np.uint64(ordered(bits_of(values[k])) - base) >> dropped
    else:
        for k in range(len(values)):
            keys[k] = np.int32((values[k] - low) * scale)


@separate_helper
def _count_sort(keys: Array, n: int, bits: int, buckets: Array, middle: Array, order: Array) -> None:
    size = 1 << bits
    mask, shift, lower, upper = np.uint32(size - 1), np.uint32(bits), buckets[:size], buckets[size:]
    for digit in range(2 * size):
        buckets[digit] = 0
    for k in range(n):
        key = keys[k]
        lower[key & mask] += np.uint32(1)
        upper[key >> shift] += np.uint32(1)
    before_lower = before_upper = np.uint64(0)
    for digit in range(size):
        lower[digit], before_lower = before_lower, before_lower + lower[digit]
        upper[digit], before_upper = before_upper, before_upper + upper[digit]
    for k in range(n):
        low_digit = keys[k] & mask
        place = lower[low_digit]
        lower[low_digit], middle[place] = place + np.uint32(1), k
    for k in range(n):
        row = middle[k]
        high_digit = keys[row] >> shift
        place = upper[high_digit]
        upper[high_digit], order[place] = place + np.uint32(1), row


@separate_helper
def _take(values: Array, keys: Array, order: Array, out: Array, offset: int, runs: Array, waiting: int) -> int:
    """Put the values in `out`, and mend short runs of one key. Long ones are added to `runs`."""
    n = len(values)
    for k in range(n):
        out[k] = values[order[k]]
    k = 1
    while k < n:
        if out[np.uint64(k)] < out[np.uint64(k - 1)]:
            key, start = keys[order[k]], k - 1
            while start > 0 and keys[order[np.uint64(start - 1)]] == key:
                start -= 1
            while k + 1 < n and keys[order[np.uint64(k + 1)]] == key:
                k += 1
            if k - start < _SHORT_RUN:
                _insertion_sort(out, order, start, k + 1)
            else:
                runs[waiting], runs[waiting + 1] = offset + start, offset + k + 1
                waiting += 2
        k += 1
    return waiting


@kernel
def _sort_cells(
    values: Array,
    bounds: Array,
    count: Array,
    low: Array,
    high: Array,
    orders: Array,
    ascendings: Array,
    keys: Array,
    middle: Array,
    rows: Array,
    buckets: Array,
    spare: Array,
    runs: Array,
) -> bool:
    ties = 0
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            first, n = bounds[segment], count[column, segment]
            part, order = values[column, first : first + n], orders[column, first : first + n]
            ascending, least, greatest = (
                ascendings[column, first : first + n],
                low[column, segment],
                high[column, segment],
            )
            start, waiting, is_run = 0, 0, False
            while n > _SHORT_RUN and least < greatest:
                size = len(part)
                length_bits = 64 - leading_zeros(size)
                bits = min(length_bits, length_bits // 2 + 4, _DIGIT_BITS)
                _make_keys(part, least, greatest, is_run, 2 * bits, keys)
                _count_sort(keys, size, bits, buckets, middle, order[start:])
                waiting = _take(part, keys, order[start:], ascending[start:], start, runs, waiting)
                for k in range(size * is_run):
                    order[np.uint64(start + k)] = rows[order[np.uint64(start + k)]]
                if waiting == 0:
                    break
                waiting, is_run = waiting - 2, True
                start, part = runs[waiting], spare[: runs[waiting + 1] - runs[waiting]]
                least = greatest = ascending[start]
                for k in range(len(part)):
                    part[k], rows[k] = ascending[np.uint64(start + k)], order[np.uint64(start + k)]
                    least, greatest = min(least, part[k]), max(greatest, part[k])
            else:
                for k in range(n):
                    ascending[k], order[k] = part[k], k
                _insertion_sort(ascending, order, 0, n)
            for k in range(n - 1):
                ties += ascending[k] == ascending[k + 1]
    return ties > 0
