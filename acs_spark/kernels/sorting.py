"""This module sorts every cell of a tile, stably and with no vector instructions, whose speed differs by processor.

Values are mapped in order to short keys of two digits, which two passes of counting sort. The keys outnumber the values
some hundred times, so few values share one. A run of values that do share a key is mended by insertion or, if it is
long, sorted again by itself.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import bits_of, leading_zeros
from acs_spark.kernels.jit import helper, kernel, separate_helper

_MAGNITUDE = 0x7FFF_FFFF_FFFF_FFFF
"""This mask has every bit of a double but its sign."""
_MOST_DIGIT_BITS = 13
"""A digit of a key has at most this many bits, which keeps its buckets at 32 kB. The value is set by judgement."""
_SPARE_DIGIT_BITS = 4
"""A digit has this many bits beyond half those of the number of values, so that keys far outnumber the values."""
_SHORT_RUN = 20
"""Insertion sorts up to this many values, too few to repay clearing the buckets. The value is set by judgement."""


def sort_cells(values: Array, bounds: Array, count: Array, low: Array, high: Array) -> tuple[Array, Array, bool]:
    """Return each cell's places by ascending value, the values in that order, and whether any cell has a tie.

    `low` and `high` hold the extremes of each cell, with the shape (columns, segments). Both arrays of the result have
    the shape of `values`, which is (columns, rows).
    """
    longest = int(count.max())
    order = np.empty(values.shape, np.uint32)
    ascending = np.empty(values.shape)
    keys = np.empty(longest, np.uint32)
    by_low_digit = np.empty(longest, np.uint32)
    run_places = np.empty(longest, np.uint32)
    buckets = np.empty(2 << _MOST_DIGIT_BITS, np.uint32)
    run_values = np.empty(longest)
    runs = np.empty(2 * (longest // _SHORT_RUN) + 2, np.int64)
    has_ties = _sort_cells(
        values, bounds, count, low, high, order, ascending, keys, by_low_digit, run_places, buckets, run_values, runs
    )
    return order, ascending, has_ties


@helper
def ordered(bits: int) -> int:
    """Map a float's bits to an integer with the same order. The map is its own inverse."""
    return bits ^ ((bits >> 63) & _MAGNITUDE)


@helper
def _insertion_sort(values: Array, order: Array, start: int, stop: int) -> None:
    """Sort values[start:stop] in place, and move the entries of `order` with them."""
    for k in range(start + 1, stop):
        value = values[np.uint64(k)]
        row = order[np.uint64(k)]
        place = k
        while place > start and values[np.uint64(place - 1)] > value:
            greater_value = values[np.uint64(place - 1)]
            greater_row = order[np.uint64(place - 1)]
            values[np.uint64(place)] = greater_value
            order[np.uint64(place)] = greater_row
            place -= 1
        values[np.uint64(place)] = value
        order[np.uint64(place)] = row


@helper
def _make_keys(values: Array, low: float, high: float, by_bits: bool, key_bits: int, keys: Array) -> None:
    """Give each of the `values`, which lie from `low` to `high`, a key of `key_bits` bits that keeps their order.

    Evenly spaced keys suit values around zero. Keys from a float's bits, which `by_bits` forces, suit any values. They
    always tell `low` from `high`, so sorting a run again always makes progress.
    """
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
def _count_sort(keys: Array, n: int, digit_bits: int, buckets: Array, by_low_digit: Array, order: Array) -> None:
    """Fill `order` with the places of the first `n` keys, by ascending key. Equal keys keep their order.

    `buckets` is scratch space for the counts of both digits, and `by_low_digit` for the order after the first pass.
    """
    size = 1 << digit_bits
    mask = np.uint32(size - 1)
    shift = np.uint32(digit_bits)
    lower = buckets[:size]
    upper = buckets[size:]
    for digit in range(2 * size):
        buckets[digit] = 0
    for k in range(n):
        key = keys[k]
        lower[key & mask] += np.uint32(1)
        upper[key >> shift] += np.uint32(1)

    # Each count becomes the place where the keys with that digit begin.
    before_lower = np.uint64(0)
    before_upper = np.uint64(0)
    for digit in range(size):
        through_lower = before_lower + lower[digit]
        lower[digit] = before_lower
        before_lower = through_lower
        through_upper = before_upper + upper[digit]
        upper[digit] = before_upper
        before_upper = through_upper

    for k in range(n):
        low_digit = keys[k] & mask
        place = lower[low_digit]
        lower[low_digit] = place + np.uint32(1)
        by_low_digit[place] = k
    for k in range(n):
        row = by_low_digit[k]
        high_digit = keys[row] >> shift
        place = upper[high_digit]
        upper[high_digit] = place + np.uint32(1)
        order[place] = row


@separate_helper
def _take(values: Array, keys: Array, order: Array, out: Array, offset: int, runs: Array, waiting: int) -> int:
    """Put the values in `out` in the order of their keys, and mend each short run of one key that is out of order.

    A long run is left for later: its start and its stop, both plus `offset`, are pushed on the stack `runs`. `waiting`
    is the number of entries on that stack, and the result is the new number.
    """
    n = len(values)
    for k in range(n):
        out[k] = values[order[k]]
    k = 1
    while k < n:
        if out[np.uint64(k)] < out[np.uint64(k - 1)]:
            key = keys[order[k]]
            start = k - 1
            while start > 0 and keys[order[np.uint64(start - 1)]] == key:
                start -= 1
            while k + 1 < n and keys[order[np.uint64(k + 1)]] == key:
                k += 1
            if k - start < _SHORT_RUN:
                _insertion_sort(out, order, start, k + 1)
            else:
                runs[waiting] = offset + start
                runs[waiting + 1] = offset + k + 1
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
    by_low_digit: Array,
    run_places: Array,
    buckets: Array,
    run_values: Array,
    runs: Array,
) -> bool:
    """Fill `orders` and `ascendings`, and return whether any cell has a tie. The later arrays are scratch space."""
    ties = 0
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            first = bounds[segment]
            n = count[column, segment]
            part = values[column, first : first + n]
            order = orders[column, first : first + n]
            ascending = ascendings[column, first : first + n]
            least = low[column, segment]
            greatest = high[column, segment]
            start = 0
            waiting = 0
            is_run = False
            # The part to sort is at first the whole cell, and then each long run that waits on the stack.
            while n > _SHORT_RUN and least < greatest:
                size = len(part)
                length_bits = 64 - leading_zeros(size)
                digit_bits = min(length_bits, length_bits // 2 + _SPARE_DIGIT_BITS, _MOST_DIGIT_BITS)
                _make_keys(part, least, greatest, is_run, 2 * digit_bits, keys)
                _count_sort(keys, size, digit_bits, buckets, by_low_digit, order[start:])
                waiting = _take(part, keys, order[start:], ascending[start:], start, runs, waiting)
                for k in range(size if is_run else 0):  # Places in a run must become places in the cell.
                    order[np.uint64(start + k)] = run_places[order[np.uint64(start + k)]]
                if waiting == 0:
                    break

                waiting -= 2
                is_run = True
                start = runs[waiting]
                part = run_values[: runs[waiting + 1] - runs[waiting]]
                least = ascending[start]
                greatest = least
                for k in range(len(part)):
                    value = ascending[np.uint64(start + k)]
                    place = order[np.uint64(start + k)]
                    part[k] = value
                    run_places[k] = place
                    least = min(least, part[k])
                    greatest = max(greatest, part[k])
            else:  # The loop never began, because the cell is short or constant.
                for k in range(n):
                    ascending[k] = part[k]
                    order[k] = k
                _insertion_sort(ascending, order, 0, n)
            for k in range(n - 1):
                ties += ascending[k] == ascending[k + 1]
    return ties > 0
