"""Sure independent ranking and screening (SIRS; Zhu, Li, Li and Zhu, 2011): the paper's example 3.

It is the mean, over a pivot y₃, of cov(x, 1(y < y₃))².

θ₁ = E x₁x₂·1(y₁<y₃)·1(y₂<y₃) for a standardized x. The mean μ and variance σ² are those of all the feature's
rows. The kernel is quadratic in μ, so two more components let `shift` follow the mean as segments are pooled,
and g = θ₁ / σ² needs no second pass.

`centered` removes the mean inside each segment instead, with the degree-5 kernel in
`kernels/measures/pivots.py`. Its sum is
Σ xᵢxⱼWᵢⱼ, where W depends on the label's ranks alone and is U-centred: its rows sum to zero, with a zero diagonal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels import gathering
from acs_spark.kernels.arrays import Array
from acs_spark.kernels.measures import pivots
from acs_spark.statistics.inference import null_moments
from acs_spark.statistics.inference.independence import IndependenceTest, QuadraticTest
from acs_spark.statistics.inference.null_moments import NullMoments
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.measure import (
    Estimator,
    Measure,
    beyond_rounding,
    positive,
    simple_average,
    u_product,
    unless_degenerate,
)
from acs_spark.statistics.state import Components, Moments
from acs_spark.statistics.tiles.sparse_tile import SparseTile
from acs_spark.statistics.tiles.tile import Cells, Tile, shared

COMPONENTS = {"product_below": (2, 0), "value_below": (1, 0), "both_below": (0, 0)}


class PivotSums(NamedTuple):
    products: Array
    values: Array
    pairs: Array
    squared_totals: Array
    centred_products: Array


@shared
def pivot_sums(tile: Tile) -> PivotSums:
    if isinstance(tile, SparseTile):
        return _sparse_pivot_sums(tile)
    out, prefixes = tile.x.per_cell(5), np.empty((2, tile.x.longest))
    pivots.pivot_sums(tile.x.centred, tile.y.below, tile.bounds, tile.count, *prefixes, out)
    return PivotSums(*out)


@shared
def _pivots_above(label: Cells) -> tuple[Array, Array]:
    """For each row: the pivots above it; and the sum, over the other rows, of the pivots above both."""
    sizes, starts = np.diff(label.bounds), label.bounds[:-1]
    above, before = np.repeat(sizes, sizes) - label.through[0].astype(float), np.empty(label.values.shape[1])
    gathering.running_totals(above, label.bounds, before)
    later = np.repeat(np.add.reduceat(above, starts), sizes) - before - above
    return above, (np.arange(len(above)) - np.repeat(starts, sizes)) * above + later


def _sparse_pivot_sums(tile: SparseTile) -> PivotSums:
    """Sums over the non-zero values u, which are then moved to x = u − mean. A shift of x leaves ΣxᵢxⱼWᵢⱼ alone."""
    x, u, mean, starts = tile.x, tile.x.scaled, tile.x.scaled_mean, tile.bounds[:-1]
    (above, shared_pivots), earlier = _pivots_above(tile.y), x.before(u)
    pairs, linear = np.add.reduceat(shared_pivots, starts), x.total(u * shared_pivots[x.rows])
    products = 2 * x.total(u * earlier * above[x.rows]) - mean * (2 * linear - mean * pairs)
    squares = x.total(u * (u - 2 * x.by_entry(mean)) * above[x.rows]) + mean**2 * np.add.reduceat(above, starts)
    group = np.repeat(starts, np.diff(tile.bounds)) + tile.y.below[0]
    lower, upper, tied = pair_weights(tile.y)[0][:, 0, group[x.rows]]
    first_tie = x.first_entry + tile.stored.y.below[0]
    below, weighted = earlier[first_tie], x.before(u * lower)[first_tie]
    centred = 2 * x.total(u * (weighted + upper * below + tied * (earlier - below)))
    return PivotSums(products, linear - mean * pairs, pairs + 0 * mean, products + squares, centred)


def local(tile: Tile) -> Components:
    sums, triples = pivot_sums(tile), tile.tuples(3)
    return {
        "product_below": sums.products / triples,
        "value_below": sums.values / triples,
        "both_below": sums.pairs / triples,
    }


def shift(theta: Components, dx: Array, dy: Array, share: Array) -> Components:
    return {
        "product_below": theta["product_below"] + dx * (2 * theta["value_below"] + dx * theta["both_below"]),
        "value_below": theta["value_below"] + dx * theta["both_below"],
        "both_below": theta["both_below"],
    }


def g(theta: Components, moments: Moments) -> Array:
    return theta["product_below"] / positive(moments.variance_x)


def local_centered(tile: Tile) -> Components:
    return {"product_below": pivot_sums(tile).centred_products / tile.tuples(5)}


def local_score(tile: Tile) -> Array:
    """Σ_k (Σᵢ zᵢ·1(yᵢ<y_k))² / (n(n−1)(n−2)), for z standardized inside the segment with divisor n−1."""
    return pivot_sums(tile).squared_totals / (tile.x.moments.variance * tile.n / (tile.n - 1)) / tile.tuples(3)


@shared
def pair_weights(label: Cells) -> tuple[Array, Array]:
    """W in parts, and ΣWᵢⱼ²."""
    parts, squares = np.empty((3, *label.values.shape)), label.per_cell()
    pivots.pair_weights(label.below, label.bounds, label.count, label.count, parts, squares)
    return parts, squares


def under_permutation(tile: Tile) -> tuple[Array, Array]:
    """The centred component is Σaᵢⱼwᵢⱼ with aᵢⱼ = xᵢxⱼ and a U-centred w, so its variance is 2⟨a,a⟩·Σwᵢⱼ²."""
    n, quintuples = tile.common_n, tile.tuples(5)
    squares, fourths = n * tile.x.moments.variance, n * tile.x.moments.fourth
    # Over i ≠ j, Σaᵢⱼ² = (Σx²)² − Σx⁴. Since Σx = 0, row i of a sums to −xᵢ², and all of it to −Σx².
    self_product = beyond_rounding(u_product(squares**2 - fourths, fourths, squares**2, n), tile.x.moments.variance**2)
    variance = 2 * self_product * pair_weights(tile.y)[1] / quintuples**2
    return unless_degenerate(pivot_sums(tile).centred_products / quintuples, variance)


@shared
def pivot_moments(label: Cells) -> NullMoments:
    """Up to a factor, W is the U-centred matrix of how many pivots lie between two rows."""
    return null_moments.of_line(label, label.through.astype(float), 1 / label.count, label.absent)


class Sirs(Measure):
    name = "sirs"
    is_quadratic = True
    sorts = False
    needs_moments = True

    def estimator(self, method: str, label: LabelKind) -> Estimator:
        if method == "sas":
            return simple_average(3, local_score)
        if method == "centered":
            return Estimator(5, {"product_below": (2, 0)}, local_centered, g)
        return Estimator(3, COMPONENTS, local, g, shift=shift)

    def test(self, label: LabelKind) -> IndependenceTest:
        return QuadraticTest(
            5, (2, 0), under_permutation, lambda tile: (null_moments.of_values(tile.x), pivot_moments(tile.y))
        )
