"""Kendall's τ: the paper's example 2, in a form that allows ties.

θ₁ = E sgn(Δx)·sgn(Δy), θ₂ = P(Δx ≠ 0), θ₃ = P(Δy ≠ 0), and g = |θ₁| / (4·√θ₂·√θ₃) = |τ_b| / 4.
Without ties this is the paper's |θ − 1/4|. With ties that form would give a constant column the top score.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.measures.signs import rank_moments, sign_products, sign_squares
from acs_spark.statistics.inference.independence import IndependenceTest, LinearTest
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.layout import Component, of_feature_alone
from acs_spark.statistics.measure import Estimator, Measure, correlation, simple_average
from acs_spark.statistics.state import SCALE_FREE, Components, Moments
from acs_spark.statistics.tiles.tile import Tile

COMPONENTS = {"concordance": Component(), "untied_x": of_feature_alone(), "untied_y": Component()}
_LIGHTNESS = 0.36
"""Under permutation τ has the excess kurtosis −2.16 / n, against a correlation's −6 / n."""


def local(tile: Tile) -> Components:
    pairs = tile.tuples(2)
    return {
        "concordance": sign_products(tile) / pairs,
        "untied_x": sign_squares(tile.x).entries / pairs,
        "untied_y": sign_squares(tile.y).entries / pairs,
    }


def tau_b(theta: Components) -> Array:
    return correlation(theta["concordance"], theta["untied_x"], theta["untied_y"])


def g(theta: Components, moments: Moments | None = None) -> Array:
    return np.abs(tau_b(theta)) / 4


def under_permutation(tile: Tile) -> tuple[Array, Array]:
    """θ₁, and its variance with ties in both variables (Kendall, 1970, chapter 4)."""
    x, y, pairs = sign_squares(tile.x), sign_squares(tile.y), tile.tuples(2)
    from_triples = 4 * (x.rows - x.entries) * (y.rows - y.entries) / np.maximum(tile.tuples(3), 1)
    return sign_products(tile) / pairs, (from_triples + 2 * x.entries * y.entries / pairs) / pairs**2


class Kendall(Measure):
    name = "kendall"
    takes_class_sums = True
    needs_stable_order = True

    def estimator(self, method: str, label: LabelKind) -> Estimator:
        if method == "sas":
            return simple_average(2, lambda tile: g(local(tile)))
        return Estimator(2, COMPONENTS, local, g, signed=tau_b)

    def test(self, label: LabelKind) -> IndependenceTest:
        return LinearTest(2, SCALE_FREE, under_permutation, rank_moments, lightness=_LIGHTNESS)
