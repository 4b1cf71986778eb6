"""Centre features for a matrix product, and sum their powers on the way. A value comes from memory once.

Each kernel adds to the `SUMS` of every feature: its least and greatest value, the number of its values that are
present, and the first four powers of (value − origin)·scale. A value that is missing, or in a row that is not `kept`,
is centred to 0.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import greater, lesser
from acs_spark.kernels.jit import helper, kernel, summing_kernel

SUMS = 7
STRIP = 504
"""The features that `centre_rows` takes at once. Their sums fit the first-level cache, and do not share its sets."""


@helper
def _centred(value: float, is_kept: bool, origin: float, scale: float) -> tuple[float, float, float, float]:
    """The centred value, 1 if it counts, and what it offers as the least and as the greatest."""
    value = np.float64(value)
    counts = is_kept & (abs(value) < np.inf)
    centred = (value - origin) * scale
    return centred if counts else 0.0, 1.0 if counts else 0.0, value if counts else np.inf, value if counts else -np.inf


@summing_kernel
def centre_columns(
    values: Array, first_row: int, kept: Array, origin: Array, scale: Array, sums: Array, out: Array
) -> None:
    """`values` and `out` are by feature and row, and `sums` by sum and feature. `out` begins at `first_row`."""
    for feature in range(len(out)):
        column, target, start, factor = values[feature, first_row:], out[feature], origin[feature], scale[feature]
        low, high, count, first, second, third, fourth = np.inf, -np.inf, 0.0, 0.0, 0.0, 0.0, 0.0
        for row in range(len(target)):
            value, counts, least, greatest = _centred(column[row], kept[row], start, factor)
            target[row], square = value, value * value
            low, high, count = lesser(low, least), greater(high, greatest), count + counts
            first += value
            second += square
            third += square * value
            fourth += square * square
        sums[0, feature], sums[1, feature] = min(sums[0, feature], low), max(sums[1, feature], high)
        for place, total in enumerate((count, first, second, third, fourth)):
            sums[2 + place, feature] += total


@kernel
def centre_rows(table: Array, first: int, width: int, rows: Array, strip: Array, out: Array) -> None:
    """For these `rows` of `width` consecutive columns. `out` is by row and feature, and its length is a multiple of 4.

    `strip` is flat, with the `SUMS` and then the origins, each `STRIP` apart. Knowing that, the compiler can prove that
    they do not overlap, and use vectors. The scale is 1.
    """
    last = len(rows) - 1
    for at in range(0, len(rows), 4):
        a, b = table[rows[at], first:], table[rows[min(at + 1, last)], first:]
        c, d = table[rows[min(at + 2, last)], first:], table[rows[min(at + 3, last)], first:]
        target = out[at * STRIP :]
        for k in range(min(width, STRIP)):
            origin = strip[SUMS * STRIP + k]
            p, q = _centred(a[k], True, origin, 1.0), _centred(b[k], at + 1 <= last, origin, 1.0)
            r, s = _centred(c[k], at + 2 <= last, origin, 1.0), _centred(d[k], at + 3 <= last, origin, 1.0)
            target[k], target[STRIP + k], target[2 * STRIP + k], target[3 * STRIP + k] = p[0], q[0], r[0], s[0]
            pp, qq, rr, ss = p[0] * p[0], q[0] * q[0], r[0] * r[0], s[0] * s[0]
            strip[k] = lesser(strip[k], lesser(lesser(p[2], q[2]), lesser(r[2], s[2])))
            strip[STRIP + k] = greater(strip[STRIP + k], greater(greater(p[3], q[3]), greater(r[3], s[3])))
            strip[2 * STRIP + k] += (p[1] + q[1]) + (r[1] + s[1])
            strip[3 * STRIP + k] += (p[0] + q[0]) + (r[0] + s[0])
            strip[4 * STRIP + k] += (pp + qq) + (rr + ss)
            strip[5 * STRIP + k] += (pp * p[0] + qq * q[0]) + (rr * r[0] + ss * s[0])
            strip[6 * STRIP + k] += (pp * pp + qq * qq) + (rr * rr + ss * ss)


@kernel
def sparse_products(
    features: Array, rows: Array, values: Array, kept: Array, by_row: Array, sums: Array, out: Array, of_squares: Array
) -> None:
    """The origin is 0 and the scale 1, so only the stored values matter. The count in `sums` is of the missing ones,
    and a further row counts all that are stored.

    `out[feature]` gets their products with `by_row[row]`, and `of_squares[feature]` those of their squares with its
    first few entries.
    """
    for entry in range(len(values)):
        feature, row = np.uint64(features[entry]), np.uint64(rows[entry])
        value, counts, least, greatest = _centred(values[entry], kept[row], 0.0, 1.0)
        square = value * value
        sums[0, feature], sums[1, feature] = min(sums[0, feature], least), max(sums[1, feature], greatest)
        for place, term in enumerate((kept[row] - counts, value, square, square * value, square * square)):
            sums[2 + place, feature] += term
        sums[SUMS, feature] += kept[row]
        for column in range(out.shape[1]):
            out[feature, column] += value * by_row[row, column]
        for column in range(of_squares.shape[1]):
            of_squares[feature, column] += square * by_row[row, column]
