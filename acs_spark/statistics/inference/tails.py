"""The far tail of a standardized sum of products, when one side is permuted.

A sparse feature against a rare class gives a sum of a few large jumps, whose tail is far heavier than the normal's.
So the sum Z is modelled as two centred Poisson counts, with jumps of sizes jₖ that carry shares sₖ of the variance:

    K(t) = log E exp(tZ) = Σ sₖ·(exp(t·jₖ) − 1 − t·jₖ) / jₖ²

Its tail at z comes from Barndorff-Nielsen's form of the saddlepoint approximation, with the lattice correction of
Daniels (1987) for values that are h apart. With K′(t) = z,

    r = √(2(tz − K(t))),   u = √K″(t)·(1 − exp(−th)) / h,   P(Z ≥ z) ≈ Φ(−r − log(u / r) / r)

These run on the driver, so SciPy is imported only when one is called. Probabilities are natural logarithms.
`python jobs/reproduce.py calibration` checks the constants that were set by simulation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array

_NEWTON_STEPS = 4
"""For K′(t) = z. They start from an upper bound that is exact for one size of jump."""
_SMALLEST_Z = 0.01
"""The formula is 0 / 0 at z = 0. Here the tail is already a half."""
_LIGHTEST_TAIL = 0.6
"""Counts cannot fall below zero, so a tail made of negative jumps would end. Their size is held to this share of what
would end it at z. Set by simulation."""
_NEAR_THE_CENTRE = 3
"""Below this z², Student's tail is heavier than the normal's, and `bounded` may lower the deviate."""
_NEGLIGIBLE = 1e-4
"""A jump this small, in standard deviations, is as good as normal noise. The formulas would lose their digits."""
_AS_GOOD_AS_STUDENT = 1e-3
"""A departure from Student's tail of under this share of p is not worth the saddlepoint. It fades in by twice this."""
_UNDERFLOW = 1e-290
"""Below this, a tail comes from an approximation that has a logarithm."""


class NullDistribution(NamedTuple):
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
    """The normal deviate with the tail that the statistic has at z.

    The `far` jump is `reach`, the greatest possible. The `near` one and the shares solve Σsj = skew and Σsj² = excess
    kurtosis; `heaviness` is that kurtosis less skew². No other jumps within reach give a heavier tail.
    """
    z, distance = np.maximum(z, _SMALLEST_Z), np.maximum(reach - skew, _NEGLIGIBLE)
    far_share = heaviness / (heaviness + distance**2)
    near = np.maximum(skew - heaviness / distance, -_LIGHTEST_TAIL * (1 - far_share) / z)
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


def outside(null: NullDistribution, up: Array, down: Array, rows: Array | float = np.inf) -> Array:
    """log P(Z ≥ up or Z ≤ −down).

    A negative excess kurtosis is matched by a correlation on ν rows, which has −6 / (ν + 1). ν is at least `rows`.
    """
    from scipy import special

    excess = null.kurtosis - null.skew**2
    heaviness = np.maximum(excess, 0.0)
    rows = _equivalent_rows(excess, rows)
    sides = (up, null.skew, null.rise), (down, -null.skew, null.fall)
    deviates = (bounded(_normal_quantile(z, skew, heaviness, reach, null.step), rows) for z, skew, reach in sides)
    return np.minimum(np.logaddexp(*(special.log_ndtr(-deviate) for deviate in deviates)), 0.0)


def two_sided(null: NullDistribution, z: Array, rows: Array | float = np.inf) -> Array:
    """log P(|Z| ≥ z). The saddlepoint is costly, so it is used only where it differs from a correlation's own tail."""
    from scipy import special

    z, rows, *fields = np.broadcast_arrays(z, rows, *null)
    null, reach = NullDistribution(*fields), np.maximum(z, 1.0)
    excess, square = null.kurtosis - null.skew**2, reach * reach
    # The terms of Edgeworth's series, and the lattice correction. The first order in the skewness cancels.
    skewed = np.abs(null.skew) * square * reach / 6
    departure = skewed * (skewed + 0.1) + np.maximum(excess, 0.0) * square * square / 24 + null.step * reach / 2
    log_p = np.minimum(np.log(2) + special.log_ndtr(-bounded(z, _equivalent_rows(excess, rows))), 0.0)
    if (far := departure > _AS_GOOD_AS_STUDENT).any():
        weight = np.minimum(departure[far] / _AS_GOOD_AS_STUDENT - 1, 1.0)
        exact = outside(NullDistribution(*(values[far] for values in null)), z[far], z[far], rows[far])
        log_p[far] = exact + (1 - weight) * (log_p[far] - exact)
    return log_p


def _equivalent_rows(excess: Array, rows: Array | float) -> Array:
    return np.maximum(6 / np.maximum(-excess, 1e-12) - 1, np.minimum(rows, 1e13))


def _wallace(log_ratio: Array, freedom: Array) -> Array:
    """Wallace's (1959) normal deviate for Student's t, from log(1 + t² / freedom)."""
    return np.sqrt(freedom * log_ratio) * (8 * freedom + 1) / (8 * freedom + 3)


def student(t: Array, freedom: Array) -> Array:
    """log P(|T| ≥ t)."""
    from scipy import special

    tail, far_tail = special.stdtr(freedom, -t), special.log_ndtr(-_wallace(np.log1p(t * t / freedom), freedom))
    return np.log(2) + np.where(tail > _UNDERFLOW, np.log(tail), far_tail)


def bounded(z: Array, rows: Array) -> Array:
    """The normal deviate for z = r·√(rows − 1), if r is the correlation of normal values.

    With f = rows − 2, it is √(−f·log(1 − r²))·(8f + 1) / (8f + 3) (Wallace, 1959).
    """
    freedom = np.maximum(rows - 2, 1.0)
    explained = np.minimum(z * z / (freedom + 1), 1 - 1 / (freedom + 2) ** 2)
    deviate = _wallace(-np.log1p(-explained), freedom)
    return np.where(z > 0, np.maximum(deviate, np.where(z * z > _NEAR_THE_CENTRE, z, 0.0)), z)


def chi_square(quantile: Array, freedom: Array) -> Array:
    """log P(χ² ≥ quantile)."""
    from scipy import special

    half, shape = np.maximum(quantile, 0.0) / 2, freedom / 2
    tail = 1 - special.gammainc(shape, half)  # several times as fast, where it keeps its digits
    far = tail < 1e-3
    tail[far] = special.gammaincc(shape[far], half[far])
    asymptote = shape * np.log(half) - half - special.gammaln(shape) - np.log(half - shape + 1)
    return np.where(tail < _UNDERFLOW, asymptote, np.log(tail))
