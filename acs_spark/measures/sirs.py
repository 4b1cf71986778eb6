"""This module defines sure independent ranking and screening (SIRS; Zhu, Li, Li and Zhu, 2011), the paper's example 3.

SIRS is the mean, over a pivot y₃, of cov(x, 1(y < y₃))².

θ₁ = E x₁x₂·1(y₁<y₃)·1(y₂<y₃) for a standardized x. The mean μ and variance σ² are those of all the feature's
rows. θ₁ is quadratic in μ, so two more components let `shift` follow the mean as segments are pooled,
and g = θ₁ / σ² needs no second pass.

The method `centered` removes the mean inside each segment instead, with the U-statistic of five rows in
`kernels/measures/pivots.py`. Its sum is Σ xᵢxⱼWᵢⱼ, where W depends on the label's ranks alone and is U-centred: its
rows sum to zero, with a zero diagonal.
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
    """These sums run over pivots k and the distinct rows i and j whose labels are below the pivot's.

    x is centred inside its cell. Each sum has the shape (features, segments).
    """

    products: Array
    """`products` is Σxᵢxⱼ."""
    values: Array
    """`values` is Σxᵢ."""
    pairs: Array
    """`pairs` is Σ1."""
    squared_totals: Array
    """`squared_totals` is Σ_k (Σᵢxᵢ)², which unlike `products` includes i = j."""
    centred_products: Array
    """`centred_products` is ΣxᵢxⱼWᵢⱼ, over all distinct rows."""


class PairWeights(NamedTuple):
    """This class describes the matrix W of each cell of the label."""

    parts: Array
    """`parts` holds W in the form that `pivots.pair_weights` gives, with the shape (3, columns, rows)."""
    squares: Array
    """`squares` is ΣWᵢⱼ², with the shape (columns, segments)."""


@shared
def pivot_sums(tile: Tile) -> PivotSums:
    """Return the sums of each cell, from which every form of the measure and its test follow."""
    if isinstance(tile, SparseTile):
        return _sparse_pivot_sums(tile)
    out = tile.x.per_cell(5)
    prefixes = np.empty((2, tile.x.longest))
    pivots.pivot_sums(tile.x.centred, tile.y.below, tile.bounds, tile.count, *prefixes, out)
    return PivotSums(*out)


@shared
def _pivots_above(label: Cells) -> tuple[Array, Array]:
    """Return the number of pivots above each row, and the sum over the other rows of the pivots above both.

    Both arrays have the shape (rows,).
    """
    sizes = np.diff(label.bounds)
    starts = label.bounds[:-1]
    above = np.repeat(sizes, sizes) - label.through[0].astype(float)
    before = np.empty(label.values.shape[1])
    gathering.running_totals(above, label.bounds, before)
    # The labels ascend, so the pivots above two rows are those above the later one.
    with_later_rows = np.repeat(np.add.reduceat(above, starts), sizes) - before - above
    with_earlier_rows = (np.arange(len(above)) - np.repeat(starts, sizes)) * above
    return above, with_earlier_rows + with_later_rows


def _sparse_pivot_sums(tile: SparseTile) -> PivotSums:
    """Take the sums over the non-zero values u, and then move them to x = u − mean."""
    x = tile.x
    u = x.scaled  # (entries,)
    mean = x.scaled_mean
    starts = tile.bounds[:-1]
    above, shared_pivots = _pivots_above(tile.y)
    earlier = x.before(u)  # (entries,)
    pairs = np.add.reduceat(shared_pivots, starts)  # (segments,)
    linear = x.total(u * shared_pivots[x.rows])
    products = 2 * x.total(u * earlier * above[x.rows]) - mean * (2 * linear - mean * pairs)
    squares = x.total(u * (u - 2 * x.by_entry(mean)) * above[x.rows]) + mean**2 * np.add.reduceat(above, starts)
    return PivotSums(
        products=products,
        values=linear - mean * pairs,
        pairs=pairs + 0 * mean,  # The addition gives it the shape (features, segments).
        squared_totals=products + squares,
        centred_products=_sparse_centred_products(tile, earlier),
    )


def _sparse_centred_products(tile: SparseTile, earlier: Array) -> Array:
    """Return ΣxᵢxⱼWᵢⱼ. A shift of x leaves it alone, so the non-zero values u can stand in for x.

    `earlier` (entries,) holds Σu over the earlier entries of each entry's cell.
    """
    x = tile.x
    u = x.scaled
    # The parts of W stand at the first row of each run of tied labels.
    run_start = np.repeat(tile.bounds[:-1], np.diff(tile.bounds)) + tile.y.below[0]  # (rows,)
    lower, upper, tied = pair_weights(tile.y).parts[:, 0, run_start[x.rows]]
    first_tie = x.first_entry + tile.stored.y.below[0]  # the first entry of the cell that has the same label
    below = earlier[first_tie]  # Σu over the entries with smaller labels
    weighted = x.before(u * lower)[first_tie]  # Σu·lower over them
    return 2 * x.total(u * (weighted + upper * below + tied * (earlier - below)))


def local(tile: Tile) -> Components:
    """Estimate θ₁ and the two components that `shift` needs in each cell, with x measured from the cell's mean."""
    sums = pivot_sums(tile)
    triples = tile.tuples(3)
    return {
        "product_below": sums.products / triples,
        "value_below": sums.values / triples,
        "both_below": sums.pairs / triples,
    }


def shift(theta: Components, dx: Array, dy: Array, share: Array) -> Components:
    """Return the components of x + dx. A shift of y changes none of them."""
    return {
        "product_below": theta["product_below"] + dx * (2 * theta["value_below"] + dx * theta["both_below"]),
        "value_below": theta["value_below"] + dx * theta["both_below"],
        "both_below": theta["both_below"],
    }


def g(theta: Components, moments: Moments) -> Array:
    """Return the score θ₁ / σ²."""
    return theta["product_below"] / positive(moments.variance_x)


def local_centered(tile: Tile) -> Components:
    """Estimate the one component of the method `centered` in each cell."""
    return {"product_below": pivot_sums(tile).centred_products / tile.tuples(5)}


def local_score(tile: Tile) -> Array:
    """Return Σ_k (Σᵢ zᵢ·1(yᵢ<y_k))² / (n(n−1)(n−2)), for z standardized inside the segment with divisor n−1."""
    variance = tile.x.moments.variance * tile.n / (tile.n - 1)
    return pivot_sums(tile).squared_totals / variance / tile.tuples(3)


@shared
def pair_weights(label: Cells) -> PairWeights:
    """Describe W, which all the features that share this label have in common."""
    parts = np.empty((3, *label.values.shape))
    squares = label.per_cell()
    pivots.pair_weights(label.below, label.bounds, label.count, label.count, parts, squares)
    return PairWeights(parts, squares)


def under_permutation(tile: Tile) -> tuple[Array, Array]:
    """Return the centred component and its variance.

    The component is Σaᵢⱼwᵢⱼ with aᵢⱼ = xᵢxⱼ and a U-centred w, so its variance is 2⟨a,a⟩·Σwᵢⱼ².
    """
    n = tile.common_n
    quintuples = tile.tuples(5)
    squares = n * tile.x.moments.variance  # Σx²
    fourths = n * tile.x.moments.fourth  # Σx⁴
    # Over i ≠ j, Σaᵢⱼ² = (Σx²)² − Σx⁴. Since Σx = 0, row i of a sums to −xᵢ², and all of it to −Σx².
    self_product = beyond_rounding(u_product(squares**2 - fourths, fourths, squares**2, n), tile.x.moments.variance**2)
    variance = 2 * self_product * pair_weights(tile.y).squares / quintuples**2
    return unless_degenerate(pivot_sums(tile).centred_products / quintuples, variance)


@shared
def pivot_moments(label: Cells) -> NullMoments:
    """Return the moments of W. Up to a factor, it is the U-centred matrix of how many pivots lie between two rows."""
    return null_moments.of_line(label, label.through.astype(float), 1 / label.count, label.absent)


def null_moments_of(tile: Tile) -> tuple[NullMoments, NullMoments]:
    """Return the moments of x and of W, from which the test's null distribution follows."""
    return null_moments.of_values(tile.x), pivot_moments(tile.y)


class Sirs(Measure):
    """SIRS scores how the mean of a feature varies with the rank of the label."""

    name = "sirs"
    is_quadratic = True
    sorts = False
    needs_moments = True

    def estimator(self, method: str, label: LabelKind) -> Estimator:
        if method == "sas":  # Simple average screening takes the mean of the segments' own scores.
            return simple_average(min_rows=3, local_score=local_score)
        if method == "centered":
            return Estimator(min_rows=5, components={"product_below": (2, 0)}, local=local_centered, g=g)
        return Estimator(min_rows=3, components=COMPONENTS, local=local, g=g, shift=shift)

    def test(self, label: LabelKind) -> IndependenceTest:
        return QuadraticTest(min_rows=5, degree=(2, 0), local=under_permutation, null_moments=null_moments_of)
