"""Ranges and moments of each cell."""

from __future__ import annotations

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import bits_of, float_of
from acs_spark.kernels.jit import helper, kernel, summing_helper
from acs_spark.kernels.sorting import ordered

_INFINITY_BITS = 0x7FF0_0000_0000_0000
_GUESSES = 8


@helper
def _range(cell: Array, n: int) -> tuple[int, int]:
    """The bits of the extremes. Integer comparison vectorizes, and makes any NaN an extreme."""
    least, greatest = _INFINITY_BITS, -_INFINITY_BITS - 1
    for k in range(n):
        key = ordered(bits_of(cell[k]))
        least, greatest = min(least, key), max(greatest, key)
    return ordered(least), ordered(greatest)


@kernel
def ranges(values: Array, bounds: Array, count: Array, out: Array) -> None:
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            low, high = _range(values[column, bounds[segment] :], count[column, segment])
            out[0, column, segment], out[1, column, segment] = float_of(low), float_of(high)


@helper
def _scaled(value: float, origin: float, per_unit: float, mean: float) -> float:
    # Kept out of the summing code, which would be free to reorder the subtractions.
    return (value - origin) * per_unit - mean


@summing_helper
def _mean_powers(
    cell: Array, partner: Array, n: int, origin: float, per_unit: float, mean: float
) -> tuple[float, float, float, float, float]:
    first = second = third = fourth = product = 0.0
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
    """`out` gets each cell's extremes; in its unit, a point near its mean above the least; and, from that point, the
    means of the first four powers and of the product with the centred `partners`. A cell comes from memory once.
    """
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            start, n = bounds[segment], count[column, segment]
            cell, partner = values[column, start:], partners[min(column, len(partners) - 1), start:]
            low_bits, high_bits = _range(cell, n)
            low, high = float_of(low_bits), float_of(high_bits)
            unit = float_of(bits_of(max(high - low, 0.0)) & _INFINITY_BITS)
            per_unit, guess, samples = 1.0 / unit if unit > 0 else 0.0, 0.0, min(n, _GUESSES)
            for k in range(samples):
                guess += _scaled(cell[k * n // samples], low, per_unit, 0.0) / samples
            for attempt in range(2):
                off, second, third, fourth, product = _mean_powers(cell, partner, n, low, per_unit, guess)
                if attempt or not 2.0 * off * off > second:
                    break
                guess += off  # it was far out, and digits would cancel
            for index, value in enumerate((low, high, guess, off, second, third, fourth, product)):
                out[index, column, segment] = value


@kernel
def centre(values: Array, bounds: Array, count: Array, low: Array, per_unit: Array, mean: Array, out: Array) -> None:
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            cell, target = values[column, bounds[segment] :], out[column, bounds[segment] :]
            origin, factor, middle = low[column, segment], per_unit[column, segment], mean[column, segment]
            for k in range(count[column, segment]):
                target[k] = _scaled(cell[k], origin, factor, middle)
            for k in range(count[column, segment], bounds[segment + 1] - bounds[segment]):
                target[k] = 0.0  # the place of a missing value
