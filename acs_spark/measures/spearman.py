"""This module defines Spearman's ρ, from U-statistics of three rows.

θ₁ = E sgn(x₁−x₂)·sgn(y₁−y₃), θ₂ = E sgn(x₁−x₂)·sgn(x₁−x₃), θ₃ is θ₂ for y, and g = |θ₁| / (√θ₂·√θ₃).
The sample coefficient mixes in τ with a weight near 3/n. These components do not, so small segments add no bias.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.measures import ranks
from acs_spark.measures.signs import rank_moments, sign_products, sign_row_sums, sign_squares
from acs_spark.statistics.inference.independence import IndependenceTest, LinearTest
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.layout import Quantity, of_feature_alone
from acs_spark.statistics.measure import Estimator, Measure, correlation, simple_average
from acs_spark.statistics.state import SCALE_FREE, Components, Moments
from acs_spark.statistics.tiles.sparse_tile import SparseTile
from acs_spark.statistics.tiles.summed_tile import ClassTile
from acs_spark.statistics.tiles.tile import Tile, shared

COMPONENTS = {"rank_covariance": Quantity(), "rank_variance_x": of_feature_alone(), "rank_variance_y": Quantity()}


@shared
def rank_products(tile: Tile) -> Array:
    """Return Σaᵢbᵢ in each cell, where aᵢ and bᵢ are twice the centred midranks of x and of y."""
    if isinstance(tile, ClassTile):
        return tile.n * tile.class_signs
    if isinstance(tile, SparseTile):
        return _sparse_rank_products(tile)
    out = tile.x.per_cell()
    ranks.products_in_order(tile.x.order, sign_row_sums(tile.x), sign_row_sums(tile.y), tile.bounds, tile.count, out)
    return out


def _sparse_rank_products(tile: SparseTile) -> Array:
    """Return Σaᵢbᵢ from the stored values alone. The bᵢ add to zero, so aᵢ can be measured from that of the zeros."""
    x = tile.x
    # `absent` describes the zeros, which are not stored, and not gaps. Their first rank counts the negative values.
    negative = x.by_cell(x.absent[0])
    at_stored = sign_row_sums(x.stored)[0] + x.by_entry(x.zeros) * np.sign(x.stored.ascending[0])  # (entries,)
    at_zero = 2 * negative + x.zeros - x.count
    return x.total((at_stored - x.by_entry(at_zero)) * sign_row_sums(tile.y)[0, x.ascending_rows])


def local(tile: Tile) -> Components:
    """Estimate θ₁ to θ₃ in each cell.

    With aᵢⱼ = sgn(xᵢ − xⱼ) and its row sums aᵢ, `x.rows` is the sum of squares Σaᵢ², and `x.entries` is Σaᵢⱼ². The
    first sums aᵢⱼaᵢₖ over all j and k. Subtracting the second removes the terms with j = k, which leaves the triples of
    distinct rows. The same goes for y, and for the products of x with y.
    """
    x = sign_squares(tile.x)
    y = sign_squares(tile.y)
    triples = tile.tuples(3)
    return {
        "rank_covariance": (rank_products(tile) - sign_products(tile)) / triples,
        "rank_variance_x": (x.rows - x.entries) / triples,
        "rank_variance_y": (y.rows - y.entries) / triples,
    }


def rho(theta: Components) -> Array:
    """Return ρ, which has a sign."""
    return correlation(theta["rank_covariance"], theta["rank_variance_x"], theta["rank_variance_y"])


def g(theta: Components, moments: Moments) -> Array:
    """Return the score |ρ|."""
    return np.abs(rho(theta))


def local_score(tile: Tile) -> Array:
    """Return the absolute sample coefficient of each cell, which is the correlation of its midranks."""
    return np.abs(correlation(rank_products(tile), sign_squares(tile.x).rows, sign_squares(tile.y).rows))


def under_permutation(tile: Tile) -> tuple[Array, Array]:
    """Return Σaᵢbᵢ / n³ for the centred ranks, and its variance. That of Σaᵢbᵢ is Σaᵢ²·Σbᵢ² / (n − 1)."""
    variance = sign_squares(tile.x).rows * sign_squares(tile.y).rows / (tile.n - 1)
    return rank_products(tile) / tile.n**3, variance / tile.n**6


class Spearman(Measure):
    """Spearman's ρ scores the correlation of the ranks."""

    name = "spearman"
    takes_class_sums = True
    needs_stable_order = True

    def estimator(self, method: str, label: LabelKind) -> Estimator:
        if method == "sas":  # Simple average screening takes the mean of the segments' own scores.
            return simple_average(min_rows=2, local_score=local_score)
        return Estimator(min_rows=3, components=COMPONENTS, local=local, g=g, signed=rho)

    def test(self, label: LabelKind) -> IndependenceTest:
        return LinearTest(min_rows=2, degree=SCALE_FREE, local=under_permutation, null_moments=rank_moments)
