"""This module defines Pearson correlation, the paper's example 1.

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
from acs_spark.statistics.layout import AverageLayout, Quantity, of_feature_alone
from acs_spark.statistics.measure import Estimator, Measure, correlation, positive, simple_average
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.state import Components, Moments, Quantities
from acs_spark.statistics.tiles.sparse_tile import SparseCells
from acs_spark.statistics.tiles.tile import Tile

COMPONENTS = {
    "product": Quantity((1, 1)),
    "mean_x": of_feature_alone((1, 0)),
    "mean_y": Quantity((0, 1)),
    "square_x": of_feature_alone((2, 0)),
    "square_y": Quantity((0, 2)),
}


def local(tile: Tile) -> Components:
    """Estimate θ₁ to θ₅ in each cell, with x and y measured from the cell's own means."""
    zero = np.zeros_like(tile.n)
    return {
        "product": tile.x.moments.covariance,
        "mean_x": zero,
        "mean_y": zero,
        "square_x": tile.x.moments.variance,
        "square_y": tile.y.moments.variance,
    }


def shift(theta: Components, dx: Array, dy: Array, share: Array) -> Components:
    """Return the components of x + dx and y + dy."""
    return {
        "product": theta["product"] + dx * theta["mean_y"] + dy * theta["mean_x"] + dx * dy,
        "mean_x": theta["mean_x"] + dx,
        "mean_y": theta["mean_y"] + dy,
        "square_x": theta["square_x"] + dx * (2 * theta["mean_x"] + dx),
        "square_y": theta["square_y"] + dy * (2 * theta["mean_y"] + dy),
    }


def r(theta: Components) -> Array:
    """Return the correlation, which has a sign."""
    return correlation(
        theta["product"] - theta["mean_x"] * theta["mean_y"],
        positive(theta["square_x"] - theta["mean_x"] ** 2, theta["square_x"]),
        positive(theta["square_y"] - theta["mean_y"] ** 2, theta["square_y"]),
    )


def g(theta: Components, moments: Moments) -> Array:
    """Return the score |r|."""
    return np.abs(r(theta))


def local_score(tile: Tile) -> Array:
    """Return the absolute correlation of each cell."""
    return np.abs(correlation(tile.x.moments.covariance, tile.x.moments.variance, tile.y.moments.variance))


def under_permutation(tile: Tile) -> tuple[Array, Array]:
    """Return the covariance, and its variance var(x)·var(y) / (n − 1)."""
    return tile.x.moments.covariance, tile.x.moments.variance * tile.y.moments.variance / np.maximum(tile.n - 1, 1)


def _shift_powers(theta: Quantities, dx: Array, dy: Array, share: Array) -> Quantities:
    """Return the means of the first four powers of x + dx and of y + dy. Any other term stays as it is."""
    moved = dict(theta)
    for side, d in (("x", dx), ("y", dy)):
        first = theta[f"{side}1"]
        second = theta[f"{side}2"]
        third = theta[f"{side}3"]
        fourth = theta[f"{side}4"]
        moved[f"{side}1"] = first + d
        moved[f"{side}2"] = second + d * (2 * first + d)
        moved[f"{side}3"] = third + d * (3 * second + d * (3 * first + d))
        moved[f"{side}4"] = fourth + d * (4 * third + d * (6 * second + d * (4 * first + d)))
    return moved


class CorrelationTest(IndependenceTest):
    """This test permutes all rows as one, since the moments give the centralized r whatever the segments.

    The statistic is z = r·√(n − 1). On normal data its tail is that of Student's test.
    """

    @property
    def layout(self) -> AverageLayout:
        powers_of_x = {f"x{power}": of_feature_alone((power, 0)) for power in range(1, 5)}
        powers_of_y = {f"y{power}": Quantity((0, power)) for power in range(1, 5)}
        return AverageLayout(powers_of_x | powers_of_y, shift=_shift_powers)

    def terms(self, tile: Tile) -> tuple[Array, Quantities]:
        """Return each cell's number of rows, and the first four central moments of x and of y."""
        terms: Quantities = {}
        for side, cell in (("x", tile.x.moments), ("y", tile.y.moments)):
            terms |= {
                f"{side}1": 0 * tile.n,
                f"{side}2": cell.variance,
                f"{side}3": cell.third,
                f"{side}4": cell.fourth,
            }
        return tile.n, terms

    def log_p(self, weight: Array, means: Quantities, moments: Moments) -> Array:
        x = null_moments.of_pooled(means, moments, "x")
        y = null_moments.of_pooled(means, moments, "y")
        z = np.abs(correlation(moments.covariance, moments.variance_x, moments.variance_y)) * np.sqrt(moments.n - 1)
        z = z / np.sqrt(self._inflation(means))
        return tails.two_sided(null_distribution(x, y, moments.n), z, moments.n)

    def _inflation(self, means: Quantities) -> Array | float:
        """Return the statistic's variance as a multiple of its variance under permutation."""
        return 1.0


def _mean_product_of_squares(tile: Tile) -> Array:
    """Return the mean of x²y² in each cell, for centred x and y."""
    x = tile.x
    y_squares = tile.y.centred**2  # (1 or features, rows)
    if isinstance(x, SparseCells):
        # For a value u and the mean μ, x² = u(u − 2μ) + μ². Only the stored values have the first term.
        stored = x.scaled * (x.scaled - 2 * x.by_entry(x.scaled_mean)) * y_squares[0, x.rows]  # (entries,)
        return x.total(stored) / tile.n + x.scaled_mean**2 * tile.y.moments.variance
    is_present = x.places < np.repeat(tile.count, np.diff(tile.bounds), axis=1)  # (features, rows)
    products = np.where(is_present, x.centred**2 * y_squares, 0.0)
    return np.add.reduceat(products, tile.bounds[:-1], axis=1) / tile.n


class RobustCorrelationTest(CorrelationTest):
    """This test is for survival times, and allows for a label whose variance depends on the feature.

    A feature that affects censoring changes the variance of log-rank scores, which permutation does not allow for.
    So the variance is the larger of the permutation's and White's (1980), which is Σ x²y² for centred x and y.
    """

    @property
    def layout(self) -> AverageLayout:
        plain = super().layout
        return replace(plain, quantities={**plain.quantities, "x2y2": Quantity((2, 2))})

    def terms(self, tile: Tile) -> tuple[Array, Quantities]:
        weight, terms = super().terms(tile)
        return weight, terms | {"x2y2": _mean_product_of_squares(tile)}

    def _inflation(self, means: Quantities) -> Array | float:
        return np.maximum(means["x2y2"] * reciprocal(means["x2"] * means["y2"]), 1.0)


class Pearson(Measure):
    """Pearson correlation scores a linear relation."""

    name = "pearson"
    tests_mean = True
    sorts = False
    needs_moments = True

    def estimator(self, method: str, label: LabelKind) -> Estimator:
        if method == "sas":  # Simple average screening takes the mean of the segments' own scores.
            return simple_average(min_rows=2, local_score=local_score)
        return Estimator(
            min_rows=1,
            components=COMPONENTS,
            local=local,
            g=g,
            signed=r,
            shift=shift,
            is_centralized=not isinstance(label, Survival),
        )

    def test(self, label: LabelKind) -> IndependenceTest:
        test_class = RobustCorrelationTest if isinstance(label, Survival) else CorrelationTest
        return test_class(min_rows=1, degree=(1, 1), local=under_permutation)
