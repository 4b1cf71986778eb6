"""Tail probabilities of the tests. They run on the driver, so SciPy is imported only when one is called."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.state import Components, Moments


def normal_tail(sums: Components, moments: Moments) -> Array:
    """Two-sided, for a statistic that is linear in each variable's scores."""
    from scipy import special

    z = np.abs(sums["statistic"]) / np.sqrt(sums["variance"])
    return np.where(sums["variance"] == 0, 1.0, 2 * special.ndtr(-z))


def chi_square_tail(sums: Components, moments: Moments) -> Array:
    """One-sided, for a quadratic statistic.

    Each segment's statistic is taken to be as skewed as χ²₁, the most that a large segment's can be. The sum
    is matched to a χ²_ν in mean, variance and skewness.
    """
    from scipy import special

    deviation = np.sqrt(sums["variance"])
    freedom = (deviation**3 / sums["skew"]) ** 2
    quantile = freedom + sums["statistic"] / deviation * np.sqrt(2 * freedom)
    return np.where(sums["variance"] == 0, 1.0, special.chdtrc(freedom, np.maximum(quantile, 0.0)))


def student_tail(r: Array, n: Array) -> Array:
    """Two-sided, for a correlation coefficient on n rows."""
    from scipy import special

    t = np.abs(r) * np.sqrt((n - 2) / np.maximum((1 - r) * (1 + r), 0.0))
    return np.where(n == 2, 1.0, 2 * special.stdtr(n - 2, -t))
