"""These kernels work on codes of two bits, such as genotypes, whose products with columns need no multiplication.

Codes are packed four to a byte, from the low end.

A byte stands for four rows, and has only 256 possible values. So a table of its 256 possible sums is made once, and
serves every feature: the method of Four Russians (Arlazarov, Dinic, Kronrod and Faradzev, 1970).
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import LINE, add_lines, prefetch
from acs_spark.kernels.jit import helper, kernel

TABLES = 8
"""`products` looks up this many bytes together. Their tables take 128 kB, and stay in the second-level cache."""
_FEATURES_AHEAD = 12
"""A feature's bytes are prefetched this many features early. The value is set by judgement."""


@kernel
def unpack(packed: Array, values_of_byte: Array, out: Array) -> None:
    """Look up each byte of `packed` (features, bytes) in `values_of_byte` (256,), and fill `out` (features, bytes).

    An entry of `values_of_byte`, and of `out`, is four float32 values in the guise of one complex number.
    """
    for feature in range(len(out)):
        source = packed[feature]
        target = out[feature]
        for at in range(len(target)):
            target[at] = values_of_byte[source[at]]


@helper
def _byte(a: int, b: int, c: int, d: int) -> np.uint8:
    """Pack four codes into a byte, with the first at the low end."""
    return np.uint8(a + 4 * b + 16 * c + 64 * d)


@kernel
def pack_columns(columns: Array, out: Array) -> int:
    """Pack `columns` (features, rows) into `out` (features, bytes). Rows that do not fill a last byte are left out.

    Return the bitwise OR of the packed values, which exceeds 3 if any of them needs more than two bits.
    """
    bits = np.uint8(0)
    for feature in range(len(columns)):
        source = columns[feature]
        target = out[feature]
        for at in range(len(source) // 4):
            a = source[4 * at]
            b = source[4 * at + 1]
            c = source[4 * at + 2]
            d = source[4 * at + 3]
            target[at] = _byte(a, b, c, d)
            bits = np.uint8(bits | a | b | c | d)
    return int(bits)


@kernel
def pack_rows(table: Array, first: int, out: Array) -> int:
    """Pack the columns of `table` (rows, all columns), from the column `first` on, into `out` (bytes, features).

    As in `pack_columns`, only whole bytes are made, and the result is the bitwise OR of the packed values.
    """
    bits = np.uint8(0)
    for at in range(len(table) // 4):
        a = table[4 * at, first:]
        b = table[4 * at + 1, first:]
        c = table[4 * at + 2, first:]
        d = table[4 * at + 3, first:]
        target = out[at]
        for k in range(len(target)):
            byte = _byte(a[k], b[k], c[k], d[k])
            bits = np.uint8(bits | a[k] | b[k] | c[k] | d[k])
            target[k] = byte
    return int(bits)


@helper
def _fill(tables: Array, start: int, by_row: Array, first_row: int, weights: Array, terms: Array) -> None:
    """Write the table of the byte that begins with `first_row` at tables[start:]. It has 256 entries of `LINE` lanes.

    The table grows a row at a time: each row makes four entries of every earlier one, by adding the term of each code.
    Code 0 comes last, because it overwrites the earlier entries.
    """
    for lane in range(LINE):
        tables[start + lane] = 0.0
    size = 1
    for row in range(first_row, first_row + 4):
        for code in range(4):
            for lane in range(LINE):
                terms[code * LINE + lane] = weights[code, lane] * by_row[row, lane]
        for code in range(3, -1, -1):
            for entry in range(size):
                new_entry = start + (code * size + entry) * LINE
                earlier_entry = start + entry * LINE
                add_lines(tables, new_entry, terms, code * LINE, tables, (earlier_entry,))
        size *= 4


@kernel
def products(
    packed: Array, steps: tuple[int, int], by_row: Array, weights: Array, tables: Array, terms: Array, out: Array
) -> None:
    """Add Σ weights[code of the row, lane]·by_row[row, lane], summed over the rows, to out[feature, lane].

    Args:
        packed: the codes, as flat bytes. It must be readable as far as the padding of `by_row` reaches.
        steps: the distances in `packed` to the next feature and to a feature's next byte.
        by_row: the multipliers, with the shape (rows, LINE). Rows of zeros pad it to whole sets of `TABLES` bytes.
        weights: the value of each code in each lane, with the shape (4, LINE).
        tables: scratch space of the shape (TABLES · 256 · LINE,).
        terms: scratch space of the shape (4 · LINE,).
        out: the sums, with the shape (features · LINE,).
    """
    size = 256 * LINE
    to_feature = steps[0]
    to_byte = steps[1]
    for first in range(0, len(by_row) // 4, TABLES):
        for table in range(TABLES):
            _fill(tables, table * size, by_row, 4 * (first + table), weights, terms)
        for feature in range(len(out) // LINE):
            at = feature * to_feature + first * to_byte
            prefetch(packed, at + _FEATURES_AHEAD * to_feature)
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
