"""Step over values in Thrift's compact encoding, that of a Parquet footer, without decoding them."""

from __future__ import annotations

from typing import Any

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.jit import helper, kernel

STOP, TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET, MAP, STRUCT = range(13)
LONG_LIST = 15
"""In a list's header, in place of its size, which then follows as a varint."""


@helper
def _byte(data: Array, at: int) -> Any:
    """Signed, since numba makes a float of a sum of signed and unsigned."""
    return np.int64(data[at])


@kernel
def skip_values(data: Array, at: int, kind: int, ends: Array, stack: Array) -> bool:
    """Find where each of `len(ends)` values of one kind ends. False if they are damaged, or hold an unknown kind.

    A row of `stack` is an open container: its elements' kind and how many are left, or STOP for a struct.
    """
    size, depth, done = len(data), 0, 0
    while done < len(ends):
        current = kind
        if depth and stack[depth - 1, 0] != STOP:
            current = stack[depth - 1, 0] if stack[depth - 1, 1] else STOP
            stack[depth - 1, 1] -= 1
            at += current == TRUE or current == FALSE  # a byte in a list, but part of a field's header
        elif depth:
            if at >= size:
                return False
            current, has_long_id = _byte(data, at) & 15, data[at] < 16
            at += 1
            if current != STOP and has_long_id:
                while at < size and data[at] > 127:
                    at += 1
                at += 1

        number = element = 0
        has_varint = I16 <= current <= I64 or current == BINARY
        is_list = LIST <= current <= SET
        if is_list:
            if at >= size:
                return False
            number, element = _byte(data, at) >> 4, _byte(data, at) & 15
            has_varint = number == LONG_LIST
            at += 1
        if has_varint:
            number = shift = 0
            while at < size and shift < 63 and data[at] > 127:
                number |= (_byte(data, at) & 127) << shift
                at, shift = at + 1, shift + 7
            if at >= size or data[at] > 127:
                return False
            number |= _byte(data, at) << shift
            at += 1
        if current >= BINARY and not 0 <= number <= size:
            return False

        if current == STOP:
            depth -= 1
        elif current in (BYTE, DOUBLE, BINARY):
            at += 1 if current == BYTE else 8 if current == DOUBLE else number
        elif current == STRUCT or (is_list and number):
            if depth == len(stack) or (current != STRUCT and element == STOP):
                return False
            stack[depth, 0], stack[depth, 1] = element, number
            depth += 1
        elif current >= MAP:
            return False
        if depth == 0:
            ends[done] = at
            done += 1
    return at <= size
