"""Ranges and moments of each cell."""

from __future__ import annotations

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.jit import helper, kernel, summing_kernel
from acs_spark.kernels.sorting import ordered

_INFINITY_BITS = 0x7FF0_0000_0000_0000


@kernel
def ranges(bits: Array, bounds: Array, count: Array, low: Array, high: Array) -> None:
    """The bits of each cell's extremes. Integer comparison vectorizes, and makes any NaN an extreme."""
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            cell = bits[column, bounds[segment] :]
            least, greatest = _INFINITY_BITS, -_INFINITY_BITS - 1
            for k in range(count[column, segment]):
                key = ordered(cell[k])
                least, greatest = min(least, key), max(greatest, key)
            low[column, segment], high[column, segment] = ordered(least), ordered(greatest)


@helper
def _scaled(value: float, low: float, per_unit: float, mean: float) -> float:
    # Kept out of the summing kernel, which would be free to reorder the subtractions.
    return (value - low) * per_unit - mean


@summing_kernel
def centre(values: Array, bounds: Array, count: Array, low: Array, per_unit: Array, centred: Array, out: Array) -> None:
    """Scale and centre each cell. `out` gets its mean above `low`, and its 2nd and 4th central moments."""
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            cell, target = values[column, bounds[segment] :], centred[column, bounds[segment] :]
            n, origin, factor = count[column, segment], low[column, segment], per_unit[column, segment]
            total = squares = fourths = 0.0
            for k in range(n):
                total += _scaled(cell[k], origin, factor, 0.0)
            mean = total / max(n, 1)
            for k in range(n):
                value = _scaled(cell[k], origin, factor, mean)
                target[k] = value
                squares += value * value
                fourths += (value * value) * (value * value)
            out[0, column, segment] = mean
            out[1, column, segment] = squares / max(n, 1)
            out[2, column, segment] = fourths / max(n, 1)


@summing_kernel
def mean_products(features: Array, labels: Array, bounds: Array, count: Array, out: Array) -> None:
    for feature in range(count.shape[0]):
        label = min(feature, len(labels) - 1)
        for segment in range(count.shape[1]):
            x, y = features[feature, bounds[segment] :], labels[label, bounds[segment] :]
            total = 0.0
            for k in range(count[feature, segment]):
                total += x[k] * y[k]
            out[feature, segment] = total / max(count[feature, segment], 1)
