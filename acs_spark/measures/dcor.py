"""Squared distance correlation: the paper's example 4. With a = |Δx| and b = |Δy|,

    θ₁ = E ab     θ₂ = E b     θ₃ = E a     θ₄ = E a₁₃b₂₃
    θ₅ = E b²     θ₆ = E b₁₃b₂₃             θ₇ = E a²     θ₈ = E a₁₃a₂₃

    g = (θ₁ + θ₂θ₃ − 2θ₄) / (√(θ₅ + θ₂² − 2θ₆)·√(θ₇ + θ₃² − 2θ₈))

`centered` has the components ⟨a,b⟩, ⟨a,a⟩ and ⟨b,b⟩, and g = θ₁ / (√θ₂·√θ₃). For classes, b = 1(Δy ≠ 0).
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
from acs_spark.statistics.layout import Component, of_feature_alone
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
"""If U-centring leaves less than this share of a sum of squares, five digits have cancelled."""


class Distance(NamedTuple):
    """A choice of b."""

    sums: Callable[[Tile, Array | None], DistanceSums]
    """Of all cells or, given a mask, of those cells with their extremes moved onto their neighbours."""
    degree: int
    """The power of y's unit in b."""
    moments: Callable[[Tile], NullMoments]


ON_A_LINE = Distance(partial(distance_sums, nominal=False), 1, lambda tile: null_moments.of_distances(tile.y))
BETWEEN_CLASSES = Distance(partial(distance_sums, nominal=True), 0, lambda tile: null_moments.of_classes(tile.y, False))


def _in_cell_units(tile: Tile, sums: DistanceSums) -> DistanceSums:
    """The sums for categories take the distance between two levels to be 1."""
    if not isinstance(tile, CategoryTile) or (a := tile.distance) is None:
        return sums
    x = Matrix(a * sums.x.total, a * a * sums.x.row_squares, a * a * sums.x.squares)
    uneven = None if sums.uneven is None else a * a * sums.uneven
    return DistanceSums(x, sums.y, a * sums.products, a * sums.row_products, uneven)


@shared
def sums_of(tile: Tile, distance: Distance) -> DistanceSums:
    return _in_cell_units(tile, distance.sums(tile, None))


def components(y: int) -> dict[str, Degree | Component]:
    """θ₁ to θ₈, given the power of y's unit in b."""
    return {
        "distance_product": (1, y),
        "mean_distance_y": (0, y),
        "mean_distance_x": of_feature_alone((1, 0)),
        "linked_product": (1, y),
        "square_y": (0, 2 * y),
        "linked_y": (0, 2 * y),
        "square_x": of_feature_alone((2, 0)),
        "linked_x": of_feature_alone((2, 0)),
    }


def local(tile: Tile, distance: Distance) -> Components:
    x, y, products, row_products, _ = sums_of(tile, distance)
    pairs, triples = tile.tuples(2), tile.tuples(3)
    return {
        "distance_product": products / pairs,
        "mean_distance_y": y.total / pairs,
        "mean_distance_x": x.total / pairs,
        "linked_product": (row_products - products) / triples,
        "square_y": y.squares / pairs,
        "linked_y": (y.row_squares - y.squares) / triples,
        "square_x": x.squares / pairs,
        "linked_x": (x.row_squares - x.squares) / triples,
    }


def g(theta: Components, moments: Moments) -> Array:
    mean_x, mean_y = theta["mean_distance_x"], theta["mean_distance_y"]
    return correlation(
        theta["distance_product"] + mean_x * mean_y - 2 * theta["linked_product"],
        positive(theta["square_x"] + mean_x**2 - 2 * theta["linked_x"], theta["square_x"]),
        positive(theta["square_y"] + mean_y**2 - 2 * theta["linked_y"], theta["square_y"]),
    )


def _u_centred(sums: DistanceSums, n: Array) -> Components:
    x, y, products, row_products, _ = sums
    variance_x, variance_y = (
        beyond_rounding(u_product(side.squares, side.row_squares, side.total**2, n), side.squares / n**2)
        for side in (x, y)
    )
    covariance = u_product(products, row_products, x.total * y.total, n)
    return {
        "covariance": np.where((variance_x > 0) & (variance_y > 0), covariance, 0.0),
        "variance_x": variance_x,
        "variance_y": variance_y,
    } | ({} if sums.uneven is None else {"uneven": sums.uneven / (n * (n - 3))})


@shared
def u_centred(tile: Tile, distance: Distance) -> Components:
    sums, n = sums_of(tile, distance), tile.common_n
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
    theta = u_centred(tile, distance)
    return {name: theta[name] for name in ("covariance", "variance_x", "variance_y")}


def g_centered(theta: Components, moments: Moments) -> Array:
    return correlation(theta["covariance"], theta["variance_x"], theta["variance_y"])


def local_score(tile: Tile, distance: Distance) -> Array:
    """The squared V-statistic."""
    x, y, products, row_products, _ = sums_of(tile, distance)

    def v_product(entries: Array, rows: Array, totals: Array) -> Array:
        return entries - 2 * rows / tile.n + totals / tile.n**2

    return correlation(
        v_product(products, row_products, x.total * y.total),
        v_product(x.squares, x.row_squares, x.total**2),
        v_product(y.squares, y.row_squares, y.total**2),
    )


def under_permutation(tile: Tile, distance: Distance) -> tuple[Array, Array]:
    """⟨a,b⟩, and its variance 2⟨a,a⟩⟨b,b⟩ / (n(n − 3)). The U-centred product is Székely and Rizzo's (2014)."""
    theta = local_centered(tile, distance)
    return theta["covariance"], 2 * theta["variance_x"] * theta["variance_y"] / (tile.common_n * (tile.common_n - 3))


def null_moments_of(tile: Tile, distance: Distance) -> tuple[NullMoments, NullMoments]:
    x = null_moments.of_classes(tile.x, False) if isinstance(tile, CategoryTile) else null_moments.of_distances(tile.x)
    return x, distance.moments(tile)


class DistanceCorrelation(Measure):
    name = "dcor"
    needs_order = False
    is_quadratic = True
    rank_scores = 2
    takes_categories = True

    def distance(self, label: LabelKind) -> Distance:
        return BETWEEN_CLASSES if label.nominal else ON_A_LINE

    def estimator(self, method: str, label: LabelKind) -> Estimator:
        distance = self.distance(label)
        y = distance.degree
        if method == "sas":
            return simple_average(3, partial(local_score, distance=distance))
        if method == "centered":
            degrees: dict[str, Degree | Component] = {
                "covariance": (1, y),
                "variance_x": of_feature_alone((2, 0)),
                "variance_y": (0, 2 * y),
            }
            return Estimator(4, degrees, partial(local_centered, distance=distance), g_centered)
        return Estimator(3, components(y), partial(local, distance=distance), g, pools_spreads=True)

    def test(self, label: LabelKind) -> IndependenceTest:
        distance = self.distance(label)
        local_test, both_moments = (
            partial(under_permutation, distance=distance),
            partial(null_moments_of, distance=distance),
        )
        return QuadraticTest(4, (1, distance.degree), local_test, both_moments)
