"""The far tail of a standardized sum of products, when one side is permuted. docs/measures.md has the method.

These run on the driver, so SciPy is imported only when one is called. Probabilities are natural logarithms.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array

_NEWTON_STEPS = 4
_NEGLIGIBLE = 1e-4
"""A jump this small, in standard deviations, is as good as normal noise. The formulas would lose their digits."""
_UNDERFLOW = 1e-290


class Law(NamedTuple):
    """What is known of a statistic with mean 0 and variance 1."""

    skew: Array
    kurtosis: Array
    """The excess over the normal's."""
    rise: Array
    fall: Array
    """The most that one pair of values can add, and take away."""
    step: Array
    """The spacing of its values, if they lie on a lattice."""


def _beyond_linear(x: Array) -> Array:
    """eˣ − 1 − x. Near zero, subtracting would lose the digits that a p-value near 1 needs."""
    series = 1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6 * (1 + x / 7 * (1 + x / 8)))))
    return np.where(np.abs(x) < 0.05, series * x * x / 2, np.expm1(np.minimum(x, 700)) - x)


def _normal_quantile(z: Array, skew: Array, heaviness: Array, reach: Array, step: Array) -> Array:
    """The normal deviate with the tail that the statistic has at z, by a saddlepoint.

    The statistic is taken to be a sum of Poisson counts with two sizes of jump. One size is `reach`; the other, and
    the shares of the variance, match the skewness and kurtosis. No jumps within reach give a heavier tail.
    """
    z, distance = np.maximum(z, 0.01), np.maximum(reach - skew, _NEGLIGIBLE)
    far_share = heaviness / (heaviness + distance**2)
    # A count cannot fall below zero, so a light tail would end. It is left a little heavier.
    near = np.maximum(skew - heaviness / distance, -0.6 * (1 - far_share) / z)
    near, far = np.where(np.abs(near) < _NEGLIGIBLE, _NEGLIGIBLE, near), np.maximum(skew + distance, _NEGLIGIBLE)
    jumps = (near, 1 - far_share), (far, far_share)
    tilt = np.minimum(*(np.log1p(z * size / share) / size for size, share in jumps))
    for taken in range(_NEWTON_STEPS + 1 if far_share.any() else 1):
        grown = [np.expm1(np.minimum(tilt * size, 700)) for size, _ in jumps]
        mean = sum(share * growth / size for (size, share), growth in zip(jumps, grown, strict=True))
        variance = 1 + sum(share * growth for (_, share), growth in zip(jumps, grown, strict=True))
        if taken < _NEWTON_STEPS:
            tilt = tilt - (mean - z) / variance
    cumulant = sum(share * _beyond_linear(tilt * size) / size**2 for size, share in jumps)
    rare_step = skew * np.minimum((skew * z / 2) ** 2, 1.0)  # rare jumps are counted one by one
    root, step = np.sqrt(2 * (tilt * z - cumulant)), np.maximum(np.maximum(step, rare_step), _NEGLIGIBLE)
    return root + np.log(np.sqrt(variance) * -np.expm1(-tilt * step) / step / root) / root


def outside(law: Law, up: Array, down: Array, rows: Array | float = np.inf) -> Array:
    """log P(Z ≥ up or Z ≤ −down). A light-tailed law gets the tails of Student's test, on `rows` rows or more."""
    from scipy import special

    excess = law.kurtosis - law.skew**2
    heaviness = np.maximum(excess, 0.0)
    rows = np.maximum(6 / np.maximum(-excess, 1e-12) - 1, np.minimum(rows, 1e13))
    sides = (up, law.skew, law.rise), (down, -law.skew, law.fall)
    deviates = (bounded(_normal_quantile(z, skew, heaviness, reach, law.step), rows) for z, skew, reach in sides)
    return np.minimum(np.logaddexp(*(special.log_ndtr(-deviate) for deviate in deviates)), 0.0)


def bounded(z: Array, rows: Array) -> Array:
    """The normal deviate for z = r·√(rows − 1), if r is the correlation of normal values (Wallace's formula)."""
    freedom = np.maximum(rows - 2, 1.0)
    explained = np.minimum(z * z / (freedom + 1), 1 - 1 / (freedom + 2) ** 2)
    deviate = np.sqrt(-freedom * np.log1p(-explained)) * (8 * freedom + 1) / (8 * freedom + 3)
    return np.where(z > 0, np.maximum(deviate, np.where(z * z > 3, z, 0.0)), z)


def chi_square(quantile: Array, freedom: Array) -> Array:
    """log P(χ² ≥ quantile)."""
    from scipy import special

    half, shape = np.maximum(quantile, 0.0) / 2, freedom / 2
    tail = 1 - special.gammainc(shape, half)  # several times as fast, where it keeps its digits
    far = tail < 1e-3
    tail[far] = special.gammaincc(shape[far], half[far])
    asymptote = shape * np.log(half) - half - special.gammaln(shape) - np.log(half - shape + 1)
    return np.where(tail < _UNDERFLOW, asymptote, np.log(tail))
