"""This module steps over values in Thrift's compact encoding, which a Parquet footer uses, without decoding them."""

from __future__ import annotations

from typing import Any

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.jit import helper, kernel

# The encoding gives each kind of value one of these codes.
STOP, TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET, MAP, STRUCT = range(13)
LONG_LIST = 15
"""A list's header has this in place of the list's size when the size follows as a varint."""


@helper
def _byte(data: Array, at: int) -> Any:
    """Return a byte as a signed integer, since numba makes a float of the sum of a signed and an unsigned one."""
    return np.int64(data[at])


@kernel
def skip_values(data: Array, at: int, kind: int, ends: Array, stack: Array) -> bool:
    """Fill `ends` with the offset after each of `len(ends)` values of one `kind`, which begin at data[at].

    Return False if the values are damaged, or hold an unknown kind. `stack` is scratch space of the shape
    (greatest depth, 2), with a row for each open container. The row of a list holds the kind of its elements and how
    many are left. The row of a struct begins with STOP.
    """
    size = len(data)
    depth = 0
    done = 0
    while done < len(ends):
        # The kind of the next value comes from the caller, from the open list, or from the header of a struct's field.
        current = kind
        if depth and stack[depth - 1, 0] != STOP:
            current = stack[depth - 1, 0] if stack[depth - 1, 1] else STOP
            stack[depth - 1, 1] -= 1
            at += current == TRUE or current == FALSE  # In a list a boolean takes a byte, but in a struct none.
        elif depth:
            if at >= size:
                return False
            current = _byte(data, at) & 15
            has_long_id = data[at] < 16  # The field's id then follows as a varint.
            at += 1
            if current != STOP and has_long_id:
                while at < size and data[at] > 127:
                    at += 1
                at += 1

        # `number` gets the size of a list, the length of a binary value, or the varint of an integer.
        number = 0
        element_kind = 0
        has_varint = I16 <= current <= I64 or current == BINARY
        is_list = LIST <= current <= SET
        if is_list:
            if at >= size:
                return False
            number = _byte(data, at) >> 4
            element_kind = _byte(data, at) & 15
            has_varint = number == LONG_LIST
            at += 1
        if has_varint:
            number = 0
            shift = 0
            while at < size and shift < 63 and data[at] > 127:
                number |= (_byte(data, at) & 127) << shift
                at += 1
                shift += 7
            if at >= size or data[at] > 127:
                return False
            number |= _byte(data, at) << shift
            at += 1
        if current >= BINARY and not 0 <= number <= size:
            return False

        # What remains is to close a container, step over the value's bytes, or open a container.
        if current == STOP:
            depth -= 1
        elif current == BYTE:
            at += 1
        elif current == DOUBLE:
            at += 8
        elif current == BINARY:
            at += number
        elif current == STRUCT or (is_list and number):
            if depth == len(stack) or (current != STRUCT and element_kind == STOP):
                return False
            stack[depth, 0] = element_kind
            stack[depth, 1] = number
            depth += 1
        elif current >= MAP:
            return False
        if depth == 0:
            ends[done] = at
            done += 1
    return at <= size
