"""This module gives the far tail of a standardized sum of products, when one side is permuted.

A sparse feature against a rare class gives a sum of a few large jumps, whose tail is far heavier than the normal's.
So the sum Z is modelled as two centred Poisson counts, with jumps of sizes jₖ that carry shares sₖ of the variance:

    K(t) = log E exp(tZ) = Σ sₖ·(exp(t·jₖ) − 1 − t·jₖ) / jₖ²

Its tail at z comes from Barndorff-Nielsen's form of the saddlepoint approximation, with the lattice correction of
Daniels (1987) for values that are h apart. With K′(t) = z,

    r = √(2(tz − K(t))),   u = √K″(t)·(1 − exp(−th)) / h,   P(Z ≥ z) ≈ Φ(−r − log(u / r) / r)

The code calls t the tilt, h the step, and r the root. A deviate is the point at which the normal has some given tail.

Every function works element by element, on arrays of one shape such as (features,). Probabilities are natural
logarithms. The functions run on the driver, so SciPy is imported only when one is called.
`python jobs/reproduce.py calibration` checks the constants that were set by simulation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array

_NEWTON_STEPS = 4
"""Newton's method takes this many steps to solve K′(t) = z, from an upper bound that is exact for one size of jump."""
_SMALLEST_Z = 0.01
"""A smaller z is raised to this, since the formula is 0 / 0 at z = 0. The tail here is already a half."""
_LIGHTEST_TAIL = 0.6
"""A negative jump is held to this share of the size that would end the tail at z. It was set by simulation.

Counts cannot fall below zero, so a tail that is made of negative jumps has an end.
"""
_NEAR_THE_CENTRE = 3
"""Student's tail is heavier than the normal's where z² is below this, so only there may `bounded` lower the deviate."""
_NEGLIGIBLE = 1e-4
"""A jump this small, in standard deviations, is as good as normal noise. The formulas would lose their digits."""
_AS_GOOD_AS_STUDENT = 1e-3
"""A departure from Student's tail of under this share of p is not worth the saddlepoint. It fades in by twice this."""
_UNDERFLOW = 1e-290
"""A tail below this is near the end of a double's range, and so comes from an approximation that has a logarithm."""
_LARGEST_EXPONENT = 700
"""An exponent is held below this, since exp overflows a little above it."""
_SERIES_BELOW = 0.05
"""eˣ − 1 − x comes from its series where |x| is below this. The terms up to x⁸ then give nearly all the digits."""
_SUBTRACTED_TAIL = 1e-3
"""A χ² tail above this is taken as 1 less the distribution function, which loses at most three digits."""


class NullDistribution(NamedTuple):
    """A null distribution holds what is known of a statistic that has the mean 0 and the variance 1."""

    skew: Array
    kurtosis: Array
    """`kurtosis` is the excess over the normal's."""
    rise: Array
    """`rise` is the most that one pair of values can add to the statistic."""
    fall: Array
    """`fall` is the most that one pair of values can take away from it."""
    step: Array
    """`step` is the spacing of the statistic's values, if they lie on a lattice."""


class _Jump(NamedTuple):
    """A jump describes one of the two Poisson counts, by its size j and its share s of the variance."""

    size: Array
    share: Array


def two_sided(null: NullDistribution, z: Array, rows: Array | float = np.inf) -> Array:
    """Return log P(|Z| ≥ z). `rows` is as in `outside`.

    The saddlepoint is costly, so it is used only where it differs from the tail of a correlation of normal values.
    """
    from scipy import special

    z, rows, *fields = np.broadcast_arrays(z, rows, *null)
    null = NullDistribution(*fields)
    excess = null.kurtosis - null.skew**2
    log_p = np.minimum(np.log(2) + special.log_ndtr(-bounded(z, _equivalent_rows(excess, rows))), 0.0)
    departure = _departure_from_student(null, excess, z)
    departs = departure > _AS_GOOD_AS_STUDENT
    if departs.any():
        departing = NullDistribution(*(values[departs] for values in null))
        by_saddlepoint = outside(departing, z[departs], z[departs], rows[departs])
        weight = np.minimum(departure[departs] / _AS_GOOD_AS_STUDENT - 1, 1.0)
        log_p[departs] = by_saddlepoint + (1 - weight) * (log_p[departs] - by_saddlepoint)
    return log_p


def _departure_from_student(null: NullDistribution, excess: Array, z: Array) -> Array:
    """Estimate the share by which the two-sided tail at z differs from Student's. `excess` is kurtosis less skew².

    The estimate adds the terms of Edgeworth's series and the lattice correction. The first order in the skewness
    cancels between the two sides.
    """
    z = np.maximum(z, 1.0)
    square = z * z
    skewed = np.abs(null.skew) * square * z / 6
    from_skew = skewed * (skewed + 0.1)
    from_kurtosis = np.maximum(excess, 0.0) * square * square / 24
    from_lattice = null.step * z / 2
    return from_skew + from_kurtosis + from_lattice


def outside(null: NullDistribution, up: Array, down: Array, rows: Array | float = np.inf) -> Array:
    """Return log P(Z ≥ up or Z ≤ −down).

    A negative excess kurtosis is matched by a correlation on ν rows, which has −6 / (ν + 1). ν is at least `rows`.
    """
    from scipy import special

    excess = null.kurtosis - null.skew**2
    heaviness = np.maximum(excess, 0.0)
    equivalent_rows = _equivalent_rows(excess, rows)

    def log_upper_tail(z: Array, skew: Array, reach: Array) -> Array:
        deviate = _normal_quantile(z, skew, heaviness, reach, null.step)
        return special.log_ndtr(-bounded(deviate, equivalent_rows))

    above = log_upper_tail(up, null.skew, null.rise)
    below = log_upper_tail(down, -null.skew, null.fall)  # The lower tail of Z is the upper tail of −Z.
    return np.minimum(np.logaddexp(above, below), 0.0)


def _equivalent_rows(excess: Array, rows: Array | float) -> Array:
    """Return the ν that solves −6 / (ν + 1) = `excess`, or `rows` if that is more. The two bounds keep it finite."""
    return np.maximum(6 / np.maximum(-excess, 1e-12) - 1, np.minimum(rows, 1e13))


def _normal_quantile(z: Array, skew: Array, heaviness: Array, reach: Array, step: Array) -> Array:
    """Return the normal deviate with the tail that the statistic has at z, which is r + log(u / r) / r.

    `heaviness` is the excess kurtosis less skew², and `reach` is the greatest jump that is possible.
    """
    z = np.maximum(z, _SMALLEST_Z)
    jumps = _jumps(z, skew, heaviness, reach)
    tilt, variance = _saddlepoint(z, jumps)
    cumulant = sum(jump.share * _beyond_linear(tilt * jump.size) / jump.size**2 for jump in jumps)  # K(t)
    root = np.sqrt(2 * (tilt * z - cumulant))
    # Rare jumps are counted one by one, so they make a lattice of their own.
    rare_step = skew * np.minimum((skew * z / 2) ** 2, 1.0)
    spacing = np.maximum(np.maximum(step, rare_step), _NEGLIGIBLE)
    u = np.sqrt(variance) * -np.expm1(-tilt * spacing) / spacing
    return root + np.log(u / root) / root


def _jumps(z: Array, skew: Array, heaviness: Array, reach: Array) -> list[_Jump]:
    """Return the near jump, and then the far one.

    The far jump is `reach`. The near one and the shares solve Σsj = skew and Σsj² = excess kurtosis. No other jumps
    within reach give a heavier tail.
    """
    distance = np.maximum(reach - skew, _NEGLIGIBLE)
    far = np.maximum(skew + distance, _NEGLIGIBLE)
    far_share = heaviness / (heaviness + distance**2)
    near_share = 1 - far_share
    near = np.maximum(skew - heaviness / distance, -_LIGHTEST_TAIL * near_share / z)
    near = np.where(np.abs(near) < _NEGLIGIBLE, _NEGLIGIBLE, near)
    return [_Jump(near, near_share), _Jump(far, far_share)]


def _saddlepoint(z: Array, jumps: list[_Jump]) -> tuple[Array, Array]:
    """Return the tilt t that solves K′(t) = z, and the variance K″(t) there."""
    # The tilt that each jump would need alone is an upper bound. It is exact if the far jump has no share.
    tilt = np.minimum(*(np.log1p(z * jump.size / jump.share) / jump.size for jump in jumps))
    evaluations = _NEWTON_STEPS + 1 if jumps[-1].share.any() else 1
    for taken in range(evaluations):
        growths = [np.expm1(np.minimum(tilt * jump.size, _LARGEST_EXPONENT)) for jump in jumps]
        mean = sum(jump.share * growth / jump.size for jump, growth in zip(jumps, growths, strict=True))  # K′(t)
        variance = 1 + sum(jump.share * growth for jump, growth in zip(jumps, growths, strict=True))  # K″(t)
        if taken < _NEWTON_STEPS:
            tilt = tilt - (mean - z) / variance
    return tilt, np.asarray(variance)


def _beyond_linear(x: Array) -> Array:
    """Return eˣ − 1 − x. Near zero, subtracting would lose the digits that a p-value near 1 needs."""
    series = 1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6 * (1 + x / 7 * (1 + x / 8)))))
    by_subtraction = np.expm1(np.minimum(x, _LARGEST_EXPONENT)) - x
    return np.where(np.abs(x) < _SERIES_BELOW, series * x * x / 2, by_subtraction)


def _wallace(log_ratio: Array, freedom: Array) -> Array:
    """Return Wallace's (1959) normal deviate for Student's t, from `log_ratio` = log(1 + t² / freedom)."""
    return np.sqrt(freedom * log_ratio) * (8 * freedom + 1) / (8 * freedom + 3)


def student(t: Array, freedom: Array) -> Array:
    """Return log P(|T| ≥ t), where T has Student's distribution with so many degrees of freedom."""
    from scipy import special

    tail = special.stdtr(freedom, -t)
    log_far_tail = special.log_ndtr(-_wallace(np.log1p(t * t / freedom), freedom))
    return np.log(2) + np.where(tail > _UNDERFLOW, np.log(tail), log_far_tail)


def bounded(z: Array, rows: Array) -> Array:
    """Return the normal deviate for z = r·√(rows − 1), if r is the correlation of normal values.

    With f = rows − 2, it is √(−f·log(1 − r²))·(8f + 1) / (8f + 3) (Wallace, 1959).
    """
    freedom = np.maximum(rows - 2, 1.0)
    r_squared = np.minimum(z * z / (freedom + 1), 1 - 1 / (freedom + 2) ** 2)  # The bound keeps the logarithm finite.
    deviate = _wallace(-np.log1p(-r_squared), freedom)
    least = np.where(z * z > _NEAR_THE_CENTRE, z, 0.0)
    return np.where(z > 0, np.maximum(deviate, least), z)


def chi_square(quantile: Array, freedom: Array) -> Array:
    """Return log P(χ² ≥ quantile), for a χ² with so many degrees of freedom."""
    from scipy import special

    # Half of a χ² has the gamma distribution whose shape is half its degrees of freedom.
    half = np.maximum(quantile, 0.0) / 2
    shape = freedom / 2
    tail = 1 - special.gammainc(shape, half)  # This is several times as fast as `gammaincc`, where it keeps its digits.
    is_far = tail < _SUBTRACTED_TAIL
    tail[is_far] = special.gammaincc(shape[is_far], half[is_far])
    asymptote = shape * np.log(half) - half - special.gammaln(shape) - np.log(half - shape + 1)
    return np.where(tail < _UNDERFLOW, asymptote, np.log(tail))
