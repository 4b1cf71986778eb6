"""This module gives the units that keep sums within floating-point range, at any scale of the data."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array

_EXPONENT_BITS = 0x7FF0_0000_0000_0000
"""A double that keeps only these bits is rounded down to a power of two."""


def unit_of(low: Array, high: Array) -> Array:
    """Return the greatest power of two that is at most `high` − `low`, or zero where there is no range.

    Scaling by a power of two is exact.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        spread = np.maximum(high - low, 0.0)
    return (spread.view(np.int64) & _EXPONENT_BITS).view(np.float64)


def reciprocal(values: Array) -> Array:
    """Return 1 / values where they are positive, and zero elsewhere."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)
