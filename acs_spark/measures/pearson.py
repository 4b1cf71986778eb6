"""Pearson correlation: the paper's example 1.

θ₁ = E xy, θ₂ = E x, θ₃ = E y, θ₄ = E x², θ₅ = E y², and g = |θ₁ − θ₂θ₃| / (√(θ₄ − θ₂²)·√(θ₅ − θ₃²)).
x and y are measured from the mean of the rows pooled so far.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.measure import (
    Estimator,
    IndependenceTest,
    LabelKind,
    Measure,
    correlation,
    positive,
    simple_average,
)
from acs_spark.statistics.state import Components, Moments
from acs_spark.statistics.tails import student_tail
from acs_spark.statistics.tile import Tile

COMPONENTS = {"product": (1, 1), "mean_x": (1, 0), "mean_y": (0, 1), "square_x": (2, 0), "square_y": (0, 2)}


def local(tile: Tile) -> Components:
    zero = np.zeros_like(tile.n)
    return {
        "product": tile.covariance,
        "mean_x": zero,
        "mean_y": zero,
        "square_x": tile.x.variance,
        "square_y": tile.y.variance,
    }


def shift(theta: Components, dx: Array, dy: Array) -> Components:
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
    return np.abs(correlation(tile.covariance, tile.x.variance, tile.y.variance))


def under_permutation(tile: Tile) -> tuple[Array, Array]:
    return tile.covariance, tile.x.variance * tile.y.variance / np.maximum(tile.n - 1, 1)


def t_test(sums: Components, moments: Moments) -> Array:
    """The moments give the centralized r whatever the segments, so the usual test applies."""
    return student_tail(correlation(moments.covariance, moments.variance_x, moments.variance_y), moments.n)


class Pearson(Measure):
    name = "pearson"
    needs_moments = True

    def estimator(self, method: str, label: LabelKind) -> Estimator:
        if method == "sas":
            return simple_average(2, local_score)
        return Estimator(1, COMPONENTS, local, g, signed=r, shift=shift)

    def test(self, label: LabelKind) -> IndependenceTest:
        return IndependenceTest(1, (1, 1), under_permutation, t_test)
