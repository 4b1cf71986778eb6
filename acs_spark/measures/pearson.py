"""Pearson correlation: the paper's example 1.

θ₁ = E xy, θ₂ = E x, θ₃ = E y, θ₄ = E x², θ₅ = E y², and g = |θ₁ − θ₂θ₃| / (√(θ₄ − θ₂²)·√(θ₅ − θ₃²)).
x and y are measured from the mean of the rows pooled so far.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.inference import null_moments, tails
from acs_spark.statistics.inference.independence import IndependenceTest, null_distribution
from acs_spark.statistics.label_kinds import LabelKind, Survival
from acs_spark.statistics.layout import AverageLayout, Component, of_feature_alone
from acs_spark.statistics.measure import Estimator, Measure, correlation, positive, simple_average
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.state import Components, Moments
from acs_spark.statistics.tiles.sparse_tile import SparseCells
from acs_spark.statistics.tiles.tile import Tile

COMPONENTS = {
    "product": Component((1, 1)),
    "mean_x": of_feature_alone((1, 0)),
    "mean_y": Component((0, 1)),
    "square_x": of_feature_alone((2, 0)),
    "square_y": Component((0, 2)),
}


def local(tile: Tile) -> Components:
    zero = np.zeros_like(tile.n)
    return {
        "product": tile.x.moments.covariance,
        "mean_x": zero,
        "mean_y": zero,
        "square_x": tile.x.moments.variance,
        "square_y": tile.y.moments.variance,
    }


def shift(theta: Components, dx: Array, dy: Array, share: Array) -> Components:
    return {
        "product": theta["product"] + dx * theta["mean_y"] + dy * theta["mean_x"] + dx * dy,
        "mean_x": theta["mean_x"] + dx,
        "mean_y": theta["mean_y"] + dy,
        "square_x": theta["square_x"] + dx * (2 * theta["mean_x"] + dx),
        "square_y": theta["square_y"] + dy * (2 * theta["mean_y"] + dy),
    }


def r(theta: Components) -> Array:
    return correlation(
        theta["product"] - theta["mean_x"] * theta["mean_y"],
        positive(theta["square_x"] - theta["mean_x"] ** 2, theta["square_x"]),
        positive(theta["square_y"] - theta["mean_y"] ** 2, theta["square_y"]),
    )


def g(theta: Components, moments: Moments) -> Array:
    return np.abs(r(theta))


def local_score(tile: Tile) -> Array:
    return np.abs(correlation(tile.x.moments.covariance, tile.x.moments.variance, tile.y.moments.variance))


def under_permutation(tile: Tile) -> tuple[Array, Array]:
    """The covariance, and its variance var(x)·var(y) / (n − 1)."""
    return tile.x.moments.covariance, tile.x.moments.variance * tile.y.moments.variance / np.maximum(tile.n - 1, 1)


def _shift_powers(theta: Components, dx: Array, dy: Array, share: Array) -> Components:
    moved = dict(theta)
    for side, d in (("x", dx), ("y", dy)):
        first, second, third, fourth = (theta[f"{side}{power}"] for power in range(1, 5))
        moved[f"{side}1"] = first + d
        moved[f"{side}2"] = second + d * (2 * first + d)
        moved[f"{side}3"] = third + d * (3 * second + d * (3 * first + d))
        moved[f"{side}4"] = fourth + d * (4 * third + d * (6 * second + d * (4 * first + d)))
    return moved


class CorrelationTest(IndependenceTest):
    """The moments give the centralized r whatever the segments, so all rows are permuted as one.

    The statistic is z = r·√(n − 1). On normal data its tail is that of Student's test.
    """

    @property
    def layout(self) -> AverageLayout:
        powers_of_x = {f"x{power}": of_feature_alone((power, 0)) for power in range(1, 5)}
        powers_of_y = {f"y{power}": Component((0, power)) for power in range(1, 5)}
        return AverageLayout(powers_of_x | powers_of_y, shift=_shift_powers)

    def terms(self, tile: Tile) -> tuple[Array, Components]:
        terms: Components = {}
        for side, cell in (("x", tile.x.moments), ("y", tile.y.moments)):
            terms |= {
                f"{side}1": 0 * tile.n,
                f"{side}2": cell.variance,
                f"{side}3": cell.third,
                f"{side}4": cell.fourth,
            }
        return tile.n, terms

    def log_p(self, weight: Array, means: Components, moments: Moments) -> Array:
        x, y = (null_moments.of_pooled(means, moments, side) for side in "xy")
        z = np.abs(correlation(moments.covariance, moments.variance_x, moments.variance_y)) * np.sqrt(moments.n - 1)
        z = z / np.sqrt(self._inflation(means))
        return tails.two_sided(null_distribution(x, y, moments.n), z, moments.n)

    def _inflation(self, means: Components) -> Array | float:
        return 1.0


class RobustCorrelationTest(CorrelationTest):
    """A feature that affects censoring changes the variance of log-rank scores, which permutation does not allow for.

    So the variance is the larger of the permutation's and White's (1980), which is Σ x²y² for centred x and y.
    """

    @property
    def layout(self) -> AverageLayout:
        plain = super().layout
        return replace(plain, components={**plain.components, "x2y2": Component((2, 2))})

    def terms(self, tile: Tile) -> tuple[Array, Components]:
        (weight, terms), x, squares = super().terms(tile), tile.x, tile.y.centred**2
        if isinstance(x, SparseCells):
            stored = x.scaled * (x.scaled - 2 * x.by_entry(x.scaled_mean)) * squares[0, x.rows]
            mean = x.total(stored) / tile.n + x.scaled_mean**2 * tile.y.moments.variance
        else:
            is_present = x.places < np.repeat(tile.count, np.diff(tile.bounds), axis=1)
            mean = np.add.reduceat(np.where(is_present, x.centred**2 * squares, 0.0), tile.bounds[:-1], axis=1) / tile.n
        return weight, terms | {"x2y2": mean}

    def _inflation(self, means: Components) -> Array | float:
        return np.maximum(means["x2y2"] * reciprocal(means["x2"] * means["y2"]), 1.0)


class Pearson(Measure):
    name = "pearson"
    tests_mean = True
    sorts = False
    needs_moments = True

    def estimator(self, method: str, label: LabelKind) -> Estimator:
        if method == "sas":
            return simple_average(2, local_score)
        return Estimator(1, COMPONENTS, local, g, signed=r, shift=shift, is_centralized=not isinstance(label, Survival))

    def test(self, label: LabelKind) -> IndependenceTest:
        return (RobustCorrelationTest if isinstance(label, Survival) else CorrelationTest)(1, (1, 1), under_permutation)
