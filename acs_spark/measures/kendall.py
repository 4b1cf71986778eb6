"""This module defines Kendall's τ, the paper's example 2, in a form that allows ties.

θ₁ = E sgn(Δx)·sgn(Δy), θ₂ = P(Δx ≠ 0), θ₃ = P(Δy ≠ 0), and g = |θ₁| / (4·√θ₂·√θ₃) = |τ_b| / 4.
Without ties this is the paper's |θ − 1/4|. With ties that form would give a constant column the top score.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.measures.signs import rank_moments, sign_products, sign_squares
from acs_spark.statistics.inference.independence import IndependenceTest, LinearTest
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.layout import Quantity, of_feature_alone
from acs_spark.statistics.measure import Estimator, Measure, correlation, simple_average
from acs_spark.statistics.state import SCALE_FREE, Components, Moments
from acs_spark.statistics.tiles.tile import Tile

COMPONENTS = {"concordance": Quantity(), "untied_x": of_feature_alone(), "untied_y": Quantity()}
_LIGHTNESS = 0.36
"""The excess kurtosis of τ under permutation is −2.16 / n, which is this share of a correlation's −6 / n."""


def local(tile: Tile) -> Components:
    """Estimate θ₁ to θ₃ in each cell."""
    pairs = tile.tuples(2)
    return {
        "concordance": sign_products(tile) / pairs,
        "untied_x": sign_squares(tile.x).entries / pairs,
        "untied_y": sign_squares(tile.y).entries / pairs,
    }


def tau_b(theta: Components) -> Array:
    """Return τ_b, which has a sign."""
    return correlation(theta["concordance"], theta["untied_x"], theta["untied_y"])


def g(theta: Components, moments: Moments | None = None) -> Array:
    """Return the score |τ_b| / 4."""
    return np.abs(tau_b(theta)) / 4


def under_permutation(tile: Tile) -> tuple[Array, Array]:
    """Return θ₁, and its variance with ties in both variables (Kendall, 1970, chapter 4)."""
    x = sign_squares(tile.x)
    y = sign_squares(tile.y)
    pairs = tile.tuples(2)
    # `rows` and `entries` are sums of squares of the matrix of signs. Their difference is Σaᵢⱼaᵢₖ over triples.
    from_triples = 4 * (x.rows - x.entries) * (y.rows - y.entries) / np.maximum(tile.tuples(3), 1)
    from_pairs = 2 * x.entries * y.entries / pairs
    return sign_products(tile) / pairs, (from_triples + from_pairs) / pairs**2


class Kendall(Measure):
    """Kendall's τ scores how much more often two rows are concordant than discordant, or the reverse."""

    name = "kendall"
    takes_class_sums = True
    needs_stable_order = True

    def estimator(self, method: str, label: LabelKind) -> Estimator:
        if method == "sas":  # Simple average screening takes the mean of the segments' own scores.
            return simple_average(min_rows=2, local_score=lambda tile: g(local(tile)))
        return Estimator(min_rows=2, components=COMPONENTS, local=local, g=g, signed=tau_b)

    def test(self, label: LabelKind) -> IndependenceTest:
        return LinearTest(
            min_rows=2, degree=SCALE_FREE, local=under_permutation, null_moments=rank_moments, lightness=_LIGHTNESS
        )
