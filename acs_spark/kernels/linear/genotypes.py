"""Values of two bits, four to a byte, from the low end. Their products with columns need no multiplication.

A byte stands for four rows, and can be only one of 256. So a table of its 256 possible sums is made once, and serves
every feature: the method of Four Russians (Arlazarov, Dinic, Kronrod and Faradzev, 1970).
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import LINE, add_lines, prefetch
from acs_spark.kernels.jit import helper, kernel

TABLES = 8
"""The bytes that are looked up together. Their tables take 128 kB, and stay in the second-level cache."""
_AHEAD = 12


@kernel
def unpack(packed: Array, values_of_byte: Array, out: Array) -> None:
    """An entry of `values_of_byte`, and of `out`, is four float32 values in the guise of one complex number."""
    for feature in range(len(out)):
        source, target = packed[feature], out[feature]
        for at in range(len(target)):
            target[at] = values_of_byte[source[at]]


@helper
def _byte(a: int, b: int, c: int, d: int) -> np.uint8:
    return np.uint8(a + 4 * b + 16 * c + 64 * d)


@kernel
def pack_columns(columns: Array, out: Array) -> int:
    """Both are by feature. Only whole bytes are made. Returns the bits that any of their values has."""
    bits = np.uint8(0)
    for feature in range(len(columns)):
        source, target = columns[feature], out[feature]
        for at in range(len(source) // 4):
            a, b, c, d = source[4 * at], source[4 * at + 1], source[4 * at + 2], source[4 * at + 3]
            target[at], bits = _byte(a, b, c, d), np.uint8(bits | a | b | c | d)
    return int(bits)


@kernel
def pack_rows(table: Array, first: int, out: Array) -> int:
    """The same for the columns of `table` from `first` on. Both are by row."""
    bits = np.uint8(0)
    for at in range(len(table) // 4):
        a, b, target = table[4 * at, first:], table[4 * at + 1, first:], out[at]
        c, d = table[4 * at + 2, first:], table[4 * at + 3, first:]
        for k in range(len(target)):
            target[k], bits = _byte(a[k], b[k], c[k], d[k]), np.uint8(bits | a[k] | b[k] | c[k] | d[k])
    return int(bits)


@helper
def _fill(tables: Array, start: int, by_row: Array, first_row: int, weights: Array, terms: Array) -> None:
    """The table of the byte that holds `first_row`. Each of its rows makes four entries of every earlier one."""
    for lane in range(LINE):
        tables[start + lane] = 0.0
    size = 1
    for row in range(first_row, first_row + 4):
        for code in range(4):
            for lane in range(LINE):
                terms[code * LINE + lane] = weights[code, lane] * by_row[row, lane]
        for code in range(3, -1, -1):
            for entry in range(size):
                add_lines(
                    tables, start + (code * size + entry) * LINE, terms, code * LINE, tables, (start + entry * LINE,)
                )
        size *= 4


@kernel
def products(
    packed: Array, steps: tuple[int, int], by_row: Array, weights: Array, tables: Array, terms: Array, out: Array
) -> None:
    """out[feature, lane] += Σ weights[code of the row, lane]·by_row[row, lane], for `LINE` lanes. `out` is flat.

    So is `packed`, and `steps` lead to its next feature and its next byte. `by_row` is padded with zeros to whole sets
    of `TABLES` bytes, and `packed` must be readable that far.
    """
    size, (to_feature, to_byte) = 256 * LINE, steps
    for first in range(0, len(by_row) // 4, TABLES):
        for table in range(TABLES):
            _fill(tables, table * size, by_row, 4 * (first + table), weights, terms)
        for feature in range(len(out) // LINE):
            at = feature * to_feature + first * to_byte
            prefetch(packed, at + _AHEAD * to_feature)
            entries = (
                packed[np.uint64(at)] * LINE,
                packed[np.uint64(at + to_byte)] * LINE + size,
                packed[np.uint64(at + 2 * to_byte)] * LINE + 2 * size,
                packed[np.uint64(at + 3 * to_byte)] * LINE + 3 * size,
                packed[np.uint64(at + 4 * to_byte)] * LINE + 4 * size,
                packed[np.uint64(at + 5 * to_byte)] * LINE + 5 * size,
                packed[np.uint64(at + 6 * to_byte)] * LINE + 6 * size,
                packed[np.uint64(at + 7 * to_byte)] * LINE + 7 * size,
            )
            add_lines(out, feature * LINE, out, feature * LINE, tables, entries)
