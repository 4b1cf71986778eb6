"""Centre features for a matrix product, and sum their powers on the way. A value comes from memory once.

Each kernel adds to the `SUMS` of every feature: its least and greatest value, the number of its values that are
present, and the first four powers of (value − origin)·scale. The origin, which lies in the feature's range, stands in
for a missing value.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import greater, lesser
from acs_spark.kernels.jit import helper, inlined_summing_helper, kernel, summing_kernel

SUMS = 7
STRIP = 504
"""The features that `centre_rows` takes at once. Their sums fit the first-level cache, and do not share its sets."""


@helper
def _or_origin(value: float, origin: float, checks: bool) -> tuple[float, float]:
    """The value or its stand-in, and 1 if it is present."""
    is_present = not checks or abs(np.float64(value)) < np.inf
    return np.float64(value) if is_present else origin, 1.0 if is_present else 0.0


@helper
def _scaled(value: float, origin: float, scale: float) -> float:
    return (value - origin) * scale  # kept out of the summing code, which would be free to multiply first


@inlined_summing_helper
def _centre(column: Array, blanks: Array, origin: float, scale: float, out: Array, checks: bool) -> tuple[float, ...]:
    low, high, count, first, second, third, fourth = origin, origin, 0.0, 0.0, 0.0, 0.0, 0.0
    for row in range(len(out)):
        value, counts = _or_origin(column[row] + blanks[row] if checks else np.float64(column[row]), origin, checks)
        low, high, value = lesser(low, value), greater(high, value), _scaled(value, origin, scale)
        out[row], square = value, value * value
        count += counts if checks else 0.0
        first += value
        second += square
        third += square * value
        fourth += square * square
    return low, high, count if checks else float(len(out)), first, second, third, fourth


@summing_kernel
def centre_columns(
    values: Array, first_row: int, blanks: Array, origin: Array, scale: Array, sums: Array, out: Array
) -> None:
    """`values` and `out` are by feature and row, and `sums` by sum and feature. `out` begins at `first_row`.

    So does `blanks`, which is NaN for a row to leave out and 0 for the others. A feature is first summed as if it had
    no gap, which is quicker, and again if a sum is not finite.
    """
    checks = leaves_out = np.isnan(blanks.sum())
    for feature in range(len(out)):
        column, found = values[feature, first_row:], (0.0, 0.0, 0.0, np.nan, 0.0, 0.0, 0.0)
        if not checks:
            found = _centre(column, blanks, origin[feature], scale[feature], out[feature], False)
        if not abs(found[3]) < np.inf:
            found = _centre(column, blanks, origin[feature], scale[feature], out[feature], True)
        checks = leaves_out or found[2] < len(blanks)  # the next feature is likely to be as this one was
        sums[0, feature], sums[1, feature] = min(sums[0, feature], found[0]), max(sums[1, feature], found[1])
        for place in range(2, SUMS):
            sums[place, feature] += found[place]


@kernel
def centre_rows(table: Array, first: int, width: int, rows: Array, strip: Array, out: Array) -> None:
    """For these `rows`, a multiple of 4, of `width` consecutive columns. `out` is flat, by row and feature.

    `strip` is flat too, with the `SUMS` and then the origins. Rows of both lie `STRIP` apart. Knowing that, the
    compiler can prove that they do not overlap, and use vectors. The scale is 1.
    """
    for at in range(0, len(rows), 4):
        a, b = table[rows[at], first:], table[rows[at + 1], first:]
        c, d, target = table[rows[at + 2], first:], table[rows[at + 3], first:], out[at * STRIP :]
        for k in range(min(width, STRIP)):
            origin = strip[SUMS * STRIP + k]
            (p, has_p), (q, has_q) = _or_origin(a[k], origin, True), _or_origin(b[k], origin, True)
            (r, has_r), (s, has_s) = _or_origin(c[k], origin, True), _or_origin(d[k], origin, True)
            strip[k] = lesser(strip[k], lesser(lesser(p, q), lesser(r, s)))
            strip[STRIP + k] = greater(strip[STRIP + k], greater(greater(p, q), greater(r, s)))
            p, q, r, s = p - origin, q - origin, r - origin, s - origin
            target[k], target[STRIP + k], target[2 * STRIP + k], target[3 * STRIP + k] = p, q, r, s
            pp, qq, rr, ss = p * p, q * q, r * r, s * s
            strip[2 * STRIP + k] += (has_p + has_q) + (has_r + has_s)
            strip[3 * STRIP + k] += (p + q) + (r + s)
            strip[4 * STRIP + k] += (pp + qq) + (rr + ss)
            strip[5 * STRIP + k] += (pp * p + qq * q) + (rr * r + ss * s)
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
        value, counts = _or_origin(values[entry] if kept[row] else np.nan, 0.0, True)
        least, greatest = (value, value) if counts else (np.inf, -np.inf)
        square = value * value
        sums[0, feature], sums[1, feature] = min(sums[0, feature], least), max(sums[1, feature], greatest)
        for place, term in enumerate((kept[row] - counts, value, square, square * value, square * square)):
            sums[2 + place, feature] += term
        sums[SUMS, feature] += kept[row]
        for column in range(out.shape[1]):
            out[feature, column] += value * by_row[row, column]
        for column in range(of_squares.shape[1]):
            of_squares[feature, column] += square * by_row[row, column]
