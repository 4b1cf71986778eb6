"""Tests of independence. Each segment gives a statistic and its law under permutation, and the terms add up."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.inference import tails
from acs_spark.statistics.inference.null_moments import ROUNDING, Shape
from acs_spark.statistics.inference.tails import Law
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.state import Components, Degree, Moments, Transform
from acs_spark.statistics.tiles.tile import Tile


def law_of(x: Shape, y: Shape, n: Array) -> Law:
    """Of Σxᵢyᵢ when n rows are paired at random. The skewness and kurtosis are exact (Pitman, 1937)."""
    root, excess_x, excess_y = np.sqrt(n), (n + 1) * (x.kurtosis - 3) + 6, (n + 1) * (y.kurtosis - 3) + 6
    above, below = y.above / root, y.below / root  # the label's factors come first, since features share them
    return Law(
        skew=y.skew * np.sqrt(n - 1) * reciprocal(n - 2) * x.skew,
        kurtosis=(excess_y * (n - 1) * reciprocal(n * (n - 2) * (n - 3)) * excess_x - 6) / (n + 1),
        rise=np.maximum(x.above * above, x.below * below),
        fall=np.maximum(x.above * below, x.below * above),
        step=y.step / root * x.step,
    )


@dataclass(frozen=True)
class IndependenceTest(ABC):
    min_rows: int
    degree: Degree
    local: Callable[[Tile], tuple[Array, Array]]
    """A statistic with mean zero when a segment's labels are permuted, and its exact variance then."""

    @property
    @abstractmethod
    def transform(self) -> Transform: ...

    @abstractmethod
    def terms(self, tile: Tile) -> tuple[Array | float, Components]:
        """Each cell's weight and terms."""

    @abstractmethod
    def log_p(self, weight: Array, means: Components, moments: Moments) -> Array: ...

    def _powers(self, **powers: int) -> dict[str, Degree]:
        """The degrees of terms that carry these powers of the statistic's unit."""
        return {name: (power * self.degree[0], power * self.degree[1]) for name, power in powers.items()}


@dataclass(frozen=True)
class LinearTest(IndependenceTest):
    """Two-sided, for a statistic that is linear in each variable's scores. Cumulants add over segments."""

    shapes: Callable[[Tile], tuple[Shape, Shape]]
    lightness: float = 1.0
    """The share of a correlation's negative kurtosis that the statistic has."""

    @property
    def transform(self) -> Transform:
        degrees = self._powers(statistic=1, variance=2, third=3, fourth=4, rise=1, fall=1, step=1)
        return Transform(degrees, peaks=("rise", "fall", "step"))

    def terms(self, tile: Tile) -> tuple[float, Components]:
        (statistic, variance), n = self.local(tile), tile.common_n
        law, variance = law_of(*self.shapes(tile), n), n * n * variance
        deviation = np.sqrt(variance)
        return 1.0, {
            "statistic": n * statistic,
            "variance": variance,
            "third": law.skew * variance * deviation,
            "fourth": law.kurtosis * variance * variance,
            "rise": law.rise * deviation,
            "fall": law.fall * deviation,
            "step": law.step * deviation,
        }

    def log_p(self, weight: Array, means: Components, moments: Moments) -> Array:
        variance = weight * means["variance"]
        deviation = np.sqrt(variance)
        z = np.abs(weight * means["statistic"]) / deviation
        law = Law(
            weight * means["third"] / variance / deviation,
            weight * means["fourth"] / variance / variance,
            *(means[name] / deviation for name in ("rise", "fall", "step")),
        )
        return np.where(variance == 0, 0.0, tails.outside(law, z, z, moments.n / self.lightness))


@dataclass(frozen=True)
class QuadraticTest(IndependenceTest):
    """One-sided, for Σ AᵢⱼBᵢⱼ over distinct rows, with centred matrices.

    The sum over segments is taken as some copies of w·(Z² − γZ − 1), where Z is a linear statistic with skewness γ.
    That is exact for two-valued variables. Were Z normal, it would be a χ² with the right skewness.
    """

    shapes: Callable[[Tile], tuple[Shape, Shape]]

    @property
    def transform(self) -> Transform:
        degrees = self._powers(statistic=1, variance=2, trace=3, jumps=3, fourth=3, reach=1, step=3, rows=3)
        return Transform(degrees, peaks=("reach",))

    def terms(self, tile: Tile) -> tuple[float, Components]:
        (statistic, variance), (x, y), n = self.local(tile), self.shapes(tile), tile.common_n
        law, variance = law_of(x.of_pairs(n), y.of_pairs(n), n), n * n * variance
        scale = np.sqrt(variance / 2)
        cube = scale * variance / 2
        return 1.0, {
            "statistic": n * statistic,
            "variance": variance,
            "trace": cube * x.concentration * y.concentration,
            "jumps": cube * law.skew**2,
            "fourth": cube * law.kurtosis,
            "reach": scale * np.maximum(law.rise, law.fall) ** 2,
            "step": cube * law.step**2,
            "rows": cube * x.concentration * y.concentration * n,
        }

    def log_p(self, weight: Array, means: Components, moments: Moments) -> Array:
        from scipy import special

        trace = means["trace"]
        size = 2 * trace / means["variance"]
        copies = np.maximum(weight * means["variance"] / (2 * size * size) - ROUNDING, 1.0)
        excess, square_skew = weight * means["statistic"] / size, means["jumps"] / trace
        # All the copies rise together: a χ² with the skewness that their jumps add.
        # A few unequal eigenvalues have a heavier tail than equal ones with the same skewness, hence the 0.25.
        stretch = 1 + (square_skew / 2 + 0.25 / copies) * (1 - 1 / copies)
        freedom = copies / stretch**2
        together = tails.chi_square(freedom + excess / stretch, freedom)
        if (stretch > 1.2).any():  # a very skewed χ² is seldom above its mean, but a sum with no jump often is
            plain = tails.chi_square(copies + excess, copies)
            together = np.where(stretch > 1.2, np.maximum(together, plain), together)
        # Or one copy rises alone, while the rest are half a standard deviation up.
        alone = np.maximum(1 + excess - np.sqrt((copies - 1) / 2), 0.0)
        skew, reach = np.sqrt(square_skew), np.sqrt(means["reach"] / size)
        law = Law(skew, means["fourth"] / trace, reach, reach, np.sqrt(means["step"] / trace))
        root = np.sqrt(alone + square_skew / 4)
        actual = tails.outside(law, root + skew / 2, root - skew / 2, copies * means["rows"] / trace)
        normal = np.log(2) + special.log_ndtr(-np.sqrt(alone))
        surplus = np.log(copies) + actual + np.log(-np.expm1(np.minimum(normal - actual, 0.0)))
        log_p = np.logaddexp(together + np.minimum(actual - normal, 0.0) / copies, surplus)
        return np.where(means["variance"] == 0, 0.0, np.minimum(log_p, 0.0))
