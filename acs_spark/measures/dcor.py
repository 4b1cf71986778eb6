"""This module defines squared distance correlation, the paper's example 4. With a = |Δx| and b = |Δy|,

    θ₁ = E ab     θ₂ = E b     θ₃ = E a     θ₄ = E a₁₃b₂₃
    θ₅ = E b²     θ₆ = E b₁₃b₂₃             θ₇ = E a²     θ₈ = E a₁₃a₂₃

    g = (θ₁ + θ₂θ₃ − 2θ₄) / (√(θ₅ + θ₂² − 2θ₆)·√(θ₇ + θ₃² − 2θ₈))

The method `centered` has the U-centred inner products ⟨a,b⟩, ⟨a,a⟩ and ⟨b,b⟩ as its components, and
g = θ₁ / (√θ₂·√θ₃). For classes, b = 1(Δy ≠ 0).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.measures.distance_sums import DistanceSums, Matrix, distance_sums
from acs_spark.statistics.inference import null_moments
from acs_spark.statistics.inference.independence import IndependenceTest, QuadraticTest
from acs_spark.statistics.inference.null_moments import NullMoments
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.layout import Quantity, of_feature_alone
from acs_spark.statistics.measure import (
    Estimator,
    Measure,
    beyond_rounding,
    correlation,
    positive,
    simple_average,
    u_product,
)
from acs_spark.statistics.state import Components, Degree, Moments
from acs_spark.statistics.tiles.category_tile import CategoryTile
from acs_spark.statistics.tiles.tile import Tile, shared

_FRAGILE = 1e-5
"""A cell is summed again if U-centring leaves under this share of a sum of squares: five digits have cancelled."""


class Distance(NamedTuple):
    """A distance is a choice of b, the matrix that compares the labels of two rows."""

    sums: Callable[[Tile, Array | None], DistanceSums]
    """`sums` sums all cells or, given a mask, those cells with their extremes moved onto their neighbours."""
    degree: int
    """`degree` is the power of y's unit in b."""
    moments: Callable[[Tile], NullMoments]
    """`moments` gives the moments of b that the test's null distribution needs."""


ON_A_LINE = Distance(partial(distance_sums, nominal=False), 1, lambda tile: null_moments.of_distances(tile.y))
"""The distance between numbers is b = |Δy|."""
BETWEEN_CLASSES = Distance(partial(distance_sums, nominal=True), 0, lambda tile: null_moments.of_classes(tile.y, False))
"""The distance between classes is b = 1(Δy ≠ 0)."""


def _in_cell_units(tile: Tile, sums: DistanceSums) -> DistanceSums:
    """Return the sums in each cell's unit. Those of categories take the distance between two levels to be 1."""
    if not isinstance(tile, CategoryTile) or tile.distance is None:
        return sums
    a = tile.distance
    x = Matrix(a * sums.x.total, a * a * sums.x.row_squares, a * a * sums.x.squares)
    uneven = None if sums.uneven is None else a * a * sums.uneven
    return DistanceSums(x, sums.y, a * sums.products, a * sums.row_products, uneven)


@shared
def sums_of(tile: Tile, distance: Distance) -> DistanceSums:
    """Return the sums of the distance matrices in every cell."""
    return _in_cell_units(tile, distance.sums(tile, None))


def components(y_degree: int) -> dict[str, Degree | Quantity]:
    """Declare θ₁ to θ₈, given the power of y's unit in b. A linked component multiplies distances that share a row."""
    return {
        "distance_product": (1, y_degree),
        "mean_distance_y": (0, y_degree),
        "mean_distance_x": of_feature_alone((1, 0)),
        "linked_product": (1, y_degree),
        "square_y": (0, 2 * y_degree),
        "linked_y": (0, 2 * y_degree),
        "square_x": of_feature_alone((2, 0)),
        "linked_x": of_feature_alone((2, 0)),
    }


def local(tile: Tile, distance: Distance) -> Components:
    """Estimate θ₁ to θ₈ in each cell."""
    sums = sums_of(tile, distance)
    x = sums.x
    y = sums.y
    pairs = tile.tuples(2)
    triples = tile.tuples(3)
    return {
        "distance_product": sums.products / pairs,
        "mean_distance_y": y.total / pairs,
        "mean_distance_x": x.total / pairs,
        "linked_product": (sums.row_products - sums.products) / triples,
        "square_y": y.squares / pairs,
        "linked_y": (y.row_squares - y.squares) / triples,
        "square_x": x.squares / pairs,
        "linked_x": (x.row_squares - x.squares) / triples,
    }


def g(theta: Components, moments: Moments) -> Array:
    """Return the squared distance correlation from the means of θ₁ to θ₈."""
    mean_x = theta["mean_distance_x"]
    mean_y = theta["mean_distance_y"]
    covariance = theta["distance_product"] + mean_x * mean_y - 2 * theta["linked_product"]
    variance_x = positive(theta["square_x"] + mean_x**2 - 2 * theta["linked_x"], theta["square_x"])
    variance_y = positive(theta["square_y"] + mean_y**2 - 2 * theta["linked_y"], theta["square_y"])
    return correlation(covariance, variance_x, variance_y)


def _u_variance(matrix: Matrix, n: Array) -> Array:
    """Return ⟨a,a⟩ for a matrix a, or 0 where that is only rounding error."""
    return beyond_rounding(u_product(matrix.squares, matrix.row_squares, matrix.total**2, n), matrix.squares / n**2)


def _u_centred(sums: DistanceSums, n: Array) -> Components:
    """Return ⟨a,b⟩, ⟨a,a⟩ and ⟨b,b⟩. If the sums have `uneven`, it is returned too, on the scale of ⟨a,a⟩."""
    variance_x = _u_variance(sums.x, n)
    variance_y = _u_variance(sums.y, n)
    covariance = u_product(sums.products, sums.row_products, sums.x.total * sums.y.total, n)
    theta = {
        "covariance": np.where((variance_x > 0) & (variance_y > 0), covariance, 0.0),
        "variance_x": variance_x,
        "variance_y": variance_y,
    }
    if sums.uneven is not None:
        theta["uneven"] = sums.uneven / (n * (n - 3))
    return theta


@shared
def u_centred(tile: Tile, distance: Distance) -> Components:
    """Return the U-centred products of each cell, with their digits kept even where the cell has a far outlier."""
    sums = sums_of(tile, distance)
    n = tile.common_n
    theta = _u_centred(sums, n)
    # U-centring removes a cell's extremes altogether, so a far outlier leaves only its rounding error.
    # Moving the extremes onto their neighbours gives the same value without that error.
    fragile = theta["variance_x"] < _FRAGILE * sums.x.squares / n**2
    fragile |= theta["variance_y"] < _FRAGILE * sums.y.squares / n**2
    fragile &= n >= 4
    if fragile.any():
        trimmed = _u_centred(_in_cell_units(tile, distance.sums(tile, fragile)), n)
        theta = {name: np.where(fragile, trimmed[name], values) for name, values in theta.items()}
    return theta


def local_centered(tile: Tile, distance: Distance) -> Components:
    """Estimate the three components of the method `centered` in each cell."""
    theta = u_centred(tile, distance)
    return {name: theta[name] for name in ("covariance", "variance_x", "variance_y")}


def g_centered(theta: Components, moments: Moments) -> Array:
    """Return the squared distance correlation from the means of the U-centred products."""
    return correlation(theta["covariance"], theta["variance_x"], theta["variance_y"])


def local_score(tile: Tile, distance: Distance) -> Array:
    """Return each cell's squared distance correlation as a V-statistic."""
    sums = sums_of(tile, distance)
    x = sums.x
    y = sums.y

    def v_product(entries: Array, rows: Array, totals: Array) -> Array:
        """Return the inner product of two double-centred matrices, from Σaᵢⱼbᵢⱼ, Σaᵢbᵢ and Σaᵢ·Σbᵢ."""
        return entries - 2 * rows / tile.n + totals / tile.n**2

    return correlation(
        v_product(sums.products, sums.row_products, x.total * y.total),
        v_product(x.squares, x.row_squares, x.total**2),
        v_product(y.squares, y.row_squares, y.total**2),
    )


def under_permutation(tile: Tile, distance: Distance) -> tuple[Array, Array]:
    """Return ⟨a,b⟩, and its variance 2⟨a,a⟩⟨b,b⟩ / (n(n − 3)). The U-centred product is Székely and Rizzo's (2014)."""
    theta = local_centered(tile, distance)
    n = tile.common_n
    return theta["covariance"], 2 * theta["variance_x"] * theta["variance_y"] / (n * (n - 3))


def null_moments_of(tile: Tile, distance: Distance) -> tuple[NullMoments, NullMoments]:
    """Return the moments of the matrices a and b, from which the test's null distribution follows."""
    x = null_moments.of_classes(tile.x, False) if isinstance(tile, CategoryTile) else null_moments.of_distances(tile.x)
    return x, distance.moments(tile)


class DistanceCorrelation(Measure):
    """Distance correlation scores any dependence between a feature and the label."""

    name = "dcor"
    needs_order = False
    is_quadratic = True
    rank_scores = 2
    takes_categories = True

    def distance(self, label: LabelKind) -> Distance:
        """Return the choice of b for this kind of label."""
        return BETWEEN_CLASSES if label.nominal else ON_A_LINE

    def estimator(self, method: str, label: LabelKind) -> Estimator:
        distance = self.distance(label)
        if method == "sas":  # Simple average screening takes the mean of the segments' own scores.
            return simple_average(min_rows=3, local_score=partial(local_score, distance=distance))
        if method == "centered":
            degrees: dict[str, Degree | Quantity] = {
                "covariance": (1, distance.degree),
                "variance_x": of_feature_alone((2, 0)),
                "variance_y": (0, 2 * distance.degree),
            }
            return Estimator(
                min_rows=4, components=degrees, local=partial(local_centered, distance=distance), g=g_centered
            )
        return Estimator(
            min_rows=3,
            components=components(distance.degree),
            local=partial(local, distance=distance),
            g=g,
            pools_spreads=True,
        )

    def test(self, label: LabelKind) -> IndependenceTest:
        distance = self.distance(label)
        local_test = partial(under_permutation, distance=distance)
        both_moments = partial(null_moments_of, distance=distance)
        return QuadraticTest(min_rows=4, degree=(1, distance.degree), local=local_test, null_moments=both_moments)
