"""This module has the tests of independence, which approximate permuting the labels inside each segment.

A segment of n rows gives a statistic Sₛ whose mean is zero under permutation, and the test uses T = Σ nₛSₛ. Segments
are permuted independently, so the cumulants of T are sums of theirs. A test's `terms` are those summands, which merge
like any other quantity, and `log_p` turns their totals into a tail probability.

A tile's arrays end in the axes (features, segments), and those of a merged state have the shape (features,).

The constants below were set by simulation. `python jobs/reproduce.py calibration` checks the level that they give.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.inference import tails
from acs_spark.statistics.inference.null_moments import ROUNDING, NullMoments
from acs_spark.statistics.inference.tails import NullDistribution
from acs_spark.statistics.layout import AverageLayout, Quantity
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.state import Degree, Moments, Quantities, fold
from acs_spark.statistics.tiles.tile import Tile

_UNEQUAL_EIGENVALUES = 0.25
"""A few unequal eigenvalues have a heavier tail than equal ones with the same skewness. This widens the χ² for them."""
_VERY_SKEWED = 1.2
"""The plain χ² is a floor once the widening passes this. A very skewed χ² is seldom above its mean, but T often is."""


def null_distribution(x: NullMoments, y: NullMoments, n: Array) -> NullDistribution:
    """Return the distribution of the standardized Σxᵢyᵢ when n rows are paired at random.

    Both of its moments are exact (Pitman, 1937):

        skewness = γₓγᵧ·√(n − 1) / (n − 2)
        excess kurtosis = (KₓKᵧ·(n − 1) / (n(n − 2)(n − 3)) − 6) / (n + 1),   with K = (n + 1)(κ − 3) + 6

    γ and κ are each side's skewness and kurtosis.
    """
    root = np.sqrt(n)
    excess_x = (n + 1) * (x.kurtosis - 3) + 6
    excess_y = (n + 1) * (y.kurtosis - 3) + 6
    # The label's factors come first in each product, since the features share them.
    above = y.above / root
    below = y.below / root
    return NullDistribution(
        skew=y.skew * np.sqrt(n - 1) * reciprocal(n - 2) * x.skew,
        kurtosis=(excess_y * (n - 1) * reciprocal(n * (n - 2) * (n - 3)) * excess_x - 6) / (n + 1),
        rise=np.maximum(x.above * above, x.below * below),
        fall=np.maximum(x.above * below, x.below * above),
        step=y.step / root * x.step,
    )


class LinearTerms(NamedTuple):
    """One segment adds these terms to a sum of linear statistics: its cumulants, and its greatest jumps."""

    statistic: Array
    variance: Array
    third: Array
    fourth: Array
    rise: Array
    """`rise`, `fall` and `step` mean what they do in a `NullDistribution`, but are in the statistic's own unit."""
    fall: Array
    step: Array

    def total(self, axis: int = -1) -> LinearTerms:
        """Add the terms of the segments, which lie along `axis`."""
        return LinearTerms(*(fold(values, name in PEAKS, axis) for name, values in self._asdict().items()))


PEAKS = ("rise", "fall", "step")
"""The peaks are the terms of a linear statistic that merge to their greatest value. The others add."""
LINEAR_POWERS = {"statistic": 1, "variance": 2, "third": 3, "fourth": 4, "rise": 1, "fall": 1, "step": 1}
"""Each term of a linear statistic carries this power of the statistic's unit."""


def linear_terms(statistic: Array, variance: Array, null: NullDistribution) -> LinearTerms:
    """Return the terms of a statistic that has this variance, and the shape `null` once it is standardized."""
    deviation = np.sqrt(variance)
    return LinearTerms(
        statistic=statistic,
        variance=variance,
        third=null.skew * variance * deviation,
        fourth=null.kurtosis * variance * variance,
        rise=null.rise * deviation,
        fall=null.fall * deviation,
        step=null.step * deviation,
    )


def linear_log_p(totals: LinearTerms, rows: Array, inflation: Array | float = 1.0) -> Array:
    """Return the two-sided log p-value of merged terms. The statistic's true variance is `inflation` times theirs."""
    variance = totals.variance
    deviation = np.sqrt(variance)
    z = np.abs(totals.statistic) / deviation / np.sqrt(inflation)
    null = NullDistribution(
        skew=totals.third / variance / deviation,
        kurtosis=totals.fourth / variance / variance,
        rise=totals.rise / deviation,
        fall=totals.fall / deviation,
        step=totals.step / deviation,
    )
    return np.where(variance == 0, 0.0, tails.two_sided(null, z, rows))


@dataclass(frozen=True)
class IndependenceTest(ABC):
    """A test of independence takes some terms from each segment, and gives a p-value once they have merged."""

    min_rows: int
    """A cell takes part in the test only if it has at least this many rows."""
    degree: Degree
    """`degree` is that of the statistic."""
    local: Callable[[Tile], tuple[Array, Array]]
    """`local` returns each cell's statistic and its exact variance under permutation, where its mean is zero."""

    @property
    @abstractmethod
    def layout(self) -> AverageLayout:
        """The layout declares the `terms`."""

    @abstractmethod
    def terms(self, tile: Tile) -> tuple[Array | float, Quantities]:
        """Return each cell's weight, and its terms by their names."""

    @abstractmethod
    def log_p(self, weight: Array, means: Quantities, moments: Moments) -> Array:
        """Return each feature's log p-value, from the total weight of its cells and the means of their terms."""

    def _declared(self, powers: dict[str, int], peaks: tuple[str, ...] = ()) -> dict[str, Quantity]:
        """Declare terms that carry these powers of the statistic's unit."""
        x_degree, y_degree = self.degree
        return {
            name: Quantity((power * x_degree, power * y_degree), is_peak=name in peaks)
            for name, power in powers.items()
        }


@dataclass(frozen=True)
class LinearTest(IndependenceTest):
    """A linear test is two-sided. Its statistic is linear in each side's values or ranks, as a rank correlation is.

    p = P(|Z| ≥ |T| / sd(T)), where Z has the skewness, kurtosis and greatest jumps of T / sd(T). See `tails.outside`.
    """

    null_moments: Callable[[Tile], tuple[NullMoments, NullMoments]]
    """`null_moments` returns those of x and those of y."""
    lightness: float = 1.0
    """A correlation has the excess kurtosis −6 / n on normal data. The statistic has this share of that."""

    @property
    def layout(self) -> AverageLayout:
        return AverageLayout(self._declared(LINEAR_POWERS, PEAKS))

    def terms(self, tile: Tile) -> tuple[float, Quantities]:
        statistic, variance = self.local(tile)
        n = tile.common_n
        null = null_distribution(*self.null_moments(tile), n)
        return 1.0, linear_terms(n * statistic, n * n * variance, null)._asdict()

    def log_p(self, weight: Array, means: Quantities, moments: Moments) -> Array:
        totals = {name: values if name in PEAKS else weight * values for name, values in means.items()}
        return linear_log_p(LinearTerms(**totals), moments.n / self.lightness)


@dataclass(frozen=True)
class QuadraticTest(IndependenceTest):
    """A quadratic test is one-sided. Its statistic is Σ AᵢⱼBᵢⱼ over distinct rows, for centred matrices A and B.

    A distance covariance is such a statistic.

    With many rows T tends to Σλₖ(Zₖ² − 1) for independent normal Zₖ (Székely, Rizzo and Bakirov, 2007). We replace that
    by ν copies of w·(Z² − γZ − 1), where Z is a linear statistic with skewness γ. Matching Σλ² and Σλ³ gives

        w = Σλ³ / Σλ²,   ν = (Σλ²)³ / (Σλ³)²

    For normal Z that is the three-cumulant χ² approximation. For two-valued variables the form is exact. p is the χ²
    tail for all the copies rising together, plus what the non-normal tail of Z adds when one rises alone.

    The code calls w the size, ν the copies, and T / w the excess.
    """

    null_moments: Callable[[Tile], tuple[NullMoments, NullMoments]]
    """`null_moments` returns those of A and those of B."""

    @property
    def layout(self) -> AverageLayout:
        powers = {"statistic": 1, "variance": 2, "trace": 3, "jumps": 3, "fourth": 3, "reach": 1, "step": 3, "rows": 3}
        return AverageLayout(self._declared(powers, peaks=("reach",)))

    def terms(self, tile: Tile) -> tuple[float, Quantities]:
        statistic, local_variance = self.local(tile)
        x, y = self.null_moments(tile)
        n = tile.common_n
        null = null_distribution(x.of_pairs(n), y.of_pairs(n), n)
        variance = n * n * local_variance  # 2Σλ²
        scale = np.sqrt(variance / 2)  # √Σλ²
        cube = scale * variance / 2
        trace = cube * x.concentration * y.concentration  # Σλ³
        return 1.0, {
            "statistic": n * statistic,
            "variance": variance,
            "trace": trace,
            # The rest are properties of Z. They are weighted by a power of the scale, to be pooled over the segments.
            "jumps": cube * null.skew**2,
            "fourth": cube * null.kurtosis,
            "reach": scale * np.maximum(null.rise, null.fall) ** 2,
            "step": cube * null.step**2,
            "rows": trace * n,
        }

    def log_p(self, weight: Array, means: Quantities, moments: Moments) -> Array:
        from scipy import special

        trace = means["trace"]
        size = 2 * trace / means["variance"]  # This is w, since the variance is 2Σλ².
        copies = np.maximum(weight * means["variance"] / (2 * size * size) - ROUNDING, 1.0)
        excess = weight * means["statistic"] / size
        square_skew = means["jumps"] / trace
        together = _log_p_together(excess, copies, square_skew)

        # One copy may instead rise alone, while the rest are half a standard deviation up. Z² − γZ must then reach
        # `alone`, which it does where Z is at least `root` away from γ / 2.
        alone = np.maximum(1 + excess - np.sqrt((copies - 1) / 2), 0.0)
        root = np.sqrt(alone + square_skew / 4)
        skew = np.sqrt(square_skew)
        reach = np.sqrt(means["reach"] / size)
        null = NullDistribution(skew, means["fourth"] / trace, reach, reach, np.sqrt(means["step"] / trace))
        actual = tails.outside(null, root + skew / 2, root - skew / 2, copies * means["rows"] / trace)
        normal = np.log(2) + special.log_ndtr(-np.sqrt(alone))

        # The χ² has counted a normal Z. A heavier tail adds ν times the difference, and a lighter one shrinks p.
        surplus = np.log(copies) + actual + np.log(-np.expm1(np.minimum(normal - actual, 0.0)))
        shrinkage = np.minimum(actual - normal, 0.0) / copies
        log_p = np.logaddexp(together + shrinkage, surplus)
        return np.where(means["variance"] == 0, 0.0, np.minimum(log_p, 0.0))


def _log_p_together(excess: Array, copies: Array, square_skew: Array) -> Array:
    """Return the log probability that the copies reach the `excess` by all rising together.

    That is the tail of a χ², which is widened for the skewness that the copies' jumps add.
    """
    widening = 1 + (square_skew / 2 + _UNEQUAL_EIGENVALUES / copies) * (1 - 1 / copies)
    freedom = copies / widening**2
    log_p = tails.chi_square(freedom + excess / widening, freedom)
    is_very_skewed = widening > _VERY_SKEWED
    if not is_very_skewed.any():
        return log_p
    plain = tails.chi_square(copies + excess, copies)
    return np.where(is_very_skewed, np.maximum(log_p, plain), log_p)
