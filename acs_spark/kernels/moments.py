"""These kernels find the range and the moments of each cell.

A cell's unit is the greatest power of two within its range, and `per_unit` is the reciprocal of that.
"""

from __future__ import annotations

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import bits_of, float_of
from acs_spark.kernels.jit import helper, kernel, summing_helper
from acs_spark.kernels.sorting import ordered

_INFINITY_BITS = 0x7FF0_0000_0000_0000
"""The bits of infinity are also the mask of a double's exponent."""
_SAMPLES_FOR_GUESS = 8
"""A cell's mean is guessed from this many values. The number is set by judgement: a bad guess costs one more pass."""


@helper
def _range(cell: Array, n: int) -> tuple[int, int]:
    """Return the bits of the least and of the greatest of the first `n` values.

    The values are compared as integers, which lets the loop use vectors and makes any NaN an extreme.
    """
    least = _INFINITY_BITS
    greatest = -_INFINITY_BITS - 1  # `ordered` maps −∞ to this.
    for k in range(n):
        key = ordered(bits_of(cell[k]))
        least = min(least, key)
        greatest = max(greatest, key)
    return ordered(least), ordered(greatest)


@kernel
def ranges(values: Array, bounds: Array, count: Array, out: Array) -> None:
    """Fill `out` (2, columns, segments) with the least and the greatest value of each cell."""
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            low_bits, high_bits = _range(values[column, bounds[segment] :], count[column, segment])
            out[0, column, segment] = float_of(low_bits)
            out[1, column, segment] = float_of(high_bits)


@helper
def _scaled(value: float, origin: float, per_unit: float, mean: float) -> float:
    # This is a function of its own because the summing code would be free to reorder the subtractions.
    return (value - origin) * per_unit - mean


@summing_helper
def _mean_powers(
    cell: Array, partner: Array, n: int, origin: float, per_unit: float, mean: float
) -> tuple[float, float, float, float, float]:
    """Return the means of the first four powers of the scaled values, and of their products with `partner`."""
    first = 0.0
    second = 0.0
    third = 0.0
    fourth = 0.0
    product = 0.0
    for k in range(n):
        value = _scaled(cell[k], origin, per_unit, mean)
        square = value * value
        first += value
        second += square
        third += square * value
        fourth += square * square
        product += value * partner[k]
    share = 1.0 / max(n, 1)
    return first * share, second * share, third * share, fourth * share, product * share


@kernel
def power_sums(values: Array, partners: Array, bounds: Array, count: Array, out: Array) -> None:
    """Find the range and the moments of each cell, while reading the cell from memory only once.

    `partners` holds centred values, with the shape (1 or columns, rows). `out` has the shape (8, columns, segments),
    and gets these along its first axis. All but the extremes are in the cell's unit.

        0, 1    the least and the greatest value
        2       a point near the mean, as its distance above the least value
        3 to 6  the means of the first four powers of the values, measured from that point
        7       the mean of the product of those values with the `partners`
    """
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            start = bounds[segment]
            n = count[column, segment]
            cell = values[column, start:]
            partner = partners[min(column, len(partners) - 1), start:]
            low_bits, high_bits = _range(cell, n)
            low = float_of(low_bits)
            high = float_of(high_bits)
            unit = float_of(bits_of(max(high - low, 0.0)) & _INFINITY_BITS)
            per_unit = 1.0 / unit if unit > 0 else 0.0
            guess = 0.0
            samples = min(n, _SAMPLES_FOR_GUESS)
            for k in range(samples):
                guess += _scaled(cell[k * n // samples], low, per_unit, 0.0) / samples
            for attempt in range(2):
                first, second, third, fourth, product = _mean_powers(cell, partner, n, low, per_unit, guess)
                if attempt or not 2.0 * first * first > second:
                    break
                guess += first  # The guess was more than a standard deviation out, so digits would cancel.
            for index, value in enumerate((low, high, guess, first, second, third, fourth, product)):
                out[index, column, segment] = value


@kernel
def centre(values: Array, bounds: Array, count: Array, low: Array, per_unit: Array, mean: Array, out: Array) -> None:
    """Fill `out` (columns, rows) with (value − low)·per_unit − mean, and with 0 in the places of missing values.

    `low`, `per_unit` and `mean` have the shape (columns, segments).
    """
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            cell = values[column, bounds[segment] :]
            target = out[column, bounds[segment] :]
            origin = low[column, segment]
            factor = per_unit[column, segment]
            middle = mean[column, segment]
            for k in range(count[column, segment]):
                target[k] = _scaled(cell[k], origin, factor, middle)
            for k in range(count[column, segment], bounds[segment + 1] - bounds[segment]):
                target[k] = 0.0
