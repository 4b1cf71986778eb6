"""These kernels centre features for a matrix product, and sum their powers on the way, reading each value only once.

To centre a feature here is to subtract its origin, which is some number in its range, and need not be its mean. The
origin also stands in for a missing value, which so adds nothing to a sum of powers.

Each kernel updates seven slots for every feature. The code calls them all its sums, though the first two are not:

    0, 1    its least and its greatest value
    2       the number of its values that are present or, in `sparse_products`, the number that are missing
    3 to 6  the sums of the first four powers of (value − origin)·scale
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import greater, lesser
from acs_spark.kernels.jit import helper, inlined_summing_helper, kernel, summing_kernel

SUMS = 7
"""`SUMS` is the number of slots that are listed above, including those of the least and the greatest value."""
STRIP = 504
"""`centre_rows` takes this many features at once, so that their sums fit the first-level cache.

The number is not a power of two, since rows of that length would all compete for the same cache sets.
"""


@helper
def _or_origin(value: float, origin: float, checks: bool) -> tuple[float, float]:
    """Return the value and 1, or the origin and 0 if the value is missing. Without `checks`, it counts as present."""
    is_present = not checks or abs(np.float64(value)) < np.inf
    return np.float64(value) if is_present else origin, 1.0 if is_present else 0.0


@helper
def _scaled(value: float, origin: float, scale: float) -> float:
    # This is a function of its own because the summing code would be free to multiply first.
    return (value - origin) * scale


@inlined_summing_helper
def _centre(column: Array, blanks: Array, origin: float, scale: float, out: Array, checks: bool) -> tuple[float, ...]:
    """Centre and scale one column into `out`, and return its sums. Only with `checks` does it look for gaps."""
    low = origin
    high = origin
    count = 0.0
    first = 0.0
    second = 0.0
    third = 0.0
    fourth = 0.0
    for row in range(len(out)):
        raw = column[row] + blanks[row] if checks else np.float64(column[row])
        value, present = _or_origin(raw, origin, checks)
        low = lesser(low, value)
        high = greater(high, value)
        centred = _scaled(value, origin, scale)
        square = centred * centred
        out[row] = centred
        count += present if checks else 0.0
        first += centred
        second += square
        third += square * centred
        fourth += square * square
    return low, high, count if checks else float(len(out)), first, second, third, fourth


@summing_kernel
def centre_columns(
    values: Array, first_row: int, blanks: Array, origin: Array, scale: Array, sums: Array, out: Array
) -> None:
    """Centre the rows of `values` (features, all rows) from `first_row` on into `out` (features, rows).

    `blanks` (rows,) also begins at `first_row`. It is NaN for a row to leave out, and 0 for the others. `origin` and
    `scale` have the shape (features,), and `sums` has the shape (SUMS, features).

    A feature is first summed as if it had no gap, which is quicker, and again if a sum is not finite.
    """
    leaves_out = np.isnan(blanks.sum())
    checks = leaves_out
    for feature in range(len(out)):
        column = values[feature, first_row:]
        found = (0.0, 0.0, 0.0, np.nan, 0.0, 0.0, 0.0)  # The NaN leads to the checked pass if the quick one is skipped.
        if not checks:
            found = _centre(column, blanks, origin[feature], scale[feature], out[feature], False)
        if not abs(found[3]) < np.inf:
            found = _centre(column, blanks, origin[feature], scale[feature], out[feature], True)
        checks = leaves_out or found[2] < len(blanks)  # If this feature had gaps, the next is likely to have some.
        low = min(sums[0, feature], found[0])
        high = max(sums[1, feature], found[1])
        sums[0, feature] = low
        sums[1, feature] = high
        for place in range(2, SUMS):
            sums[place, feature] += found[place]


@kernel
def centre_rows(table: Array, first: int, width: int, rows: Array, strip: Array, out: Array) -> None:
    """Centre some `rows` of `width` consecutive columns of `table` (all rows, all columns), from the column `first` on.

    Four rows are taken at a time, so their number must be a multiple of 4. The scale is 1.

    `out` is the flat form of the shape (rows, STRIP). `strip` is the flat form of the shape (SUMS + 1, STRIP), and
    holds the sums and then the origins. Since it knows that their rows lie `STRIP` apart, the compiler can prove that
    they do not overlap, and use vectors.
    """
    for at in range(0, len(rows), 4):
        row_a = table[rows[at], first:]
        row_b = table[rows[at + 1], first:]
        row_c = table[rows[at + 2], first:]
        row_d = table[rows[at + 3], first:]
        target = out[at * STRIP :]
        for k in range(min(width, STRIP)):
            origin = strip[SUMS * STRIP + k]
            a, has_a = _or_origin(row_a[k], origin, True)
            b, has_b = _or_origin(row_b[k], origin, True)
            c, has_c = _or_origin(row_c[k], origin, True)
            d, has_d = _or_origin(row_d[k], origin, True)
            strip[k] = lesser(strip[k], lesser(lesser(a, b), lesser(c, d)))
            strip[STRIP + k] = greater(strip[STRIP + k], greater(greater(a, b), greater(c, d)))
            a -= origin
            b -= origin
            c -= origin
            d -= origin
            target[k] = a
            target[STRIP + k] = b
            target[2 * STRIP + k] = c
            target[3 * STRIP + k] = d
            aa = a * a
            bb = b * b
            cc = c * c
            dd = d * d
            strip[2 * STRIP + k] += (has_a + has_b) + (has_c + has_d)
            strip[3 * STRIP + k] += (a + b) + (c + d)
            strip[4 * STRIP + k] += (aa + bb) + (cc + dd)
            strip[5 * STRIP + k] += (aa * a + bb * b) + (cc * c + dd * d)
            strip[6 * STRIP + k] += (aa * aa + bb * bb) + (cc * cc + dd * dd)


@kernel
def sparse_products(
    features: Array, rows: Array, values: Array, kept: Array, by_row: Array, sums: Array, out: Array, of_squares: Array
) -> None:
    """Add up the sums and the products of a sparse block. With the origin 0 and the scale 1, only stored values matter.

    Args:
        features, rows, values: the stored entries, each with the shape (entries,).
        kept: whether each row counts, with the shape (rows,).
        by_row: the multipliers, with the shape (rows, multipliers).
        sums: the sums, with the shape (SUMS + 1, features). Here slot 2 counts the missing values, and the further
            slot counts all the values that are stored.
        out: the products of the values with the multipliers, with the shape (features, multipliers).
        of_squares: the products of their squares with the first few multipliers, with the shape (features, few).
    """
    for entry in range(len(values)):
        feature = np.uint64(features[entry])
        row = np.uint64(rows[entry])
        value, present = _or_origin(values[entry] if kept[row] else np.nan, 0.0, True)
        if present:
            least = value
            greatest = value
        else:
            least = np.inf
            greatest = -np.inf
        square = value * value
        low = min(sums[0, feature], least)
        high = max(sums[1, feature], greatest)
        sums[0, feature] = low
        sums[1, feature] = high
        for place, term in enumerate((kept[row] - present, value, square, square * value, square * square)):
            sums[2 + place, feature] += term
        sums[SUMS, feature] += kept[row]
        for column in range(out.shape[1]):
            out[feature, column] += value * by_row[row, column]
        for column in range(of_squares.shape[1]):
            of_squares[feature, column] += square * by_row[row, column]
