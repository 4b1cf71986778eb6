"""This module sums aᵢⱼ = sgn(xᵢ − xⱼ) and bᵢⱼ = sgn(yᵢ − yⱼ), which Kendall's and Spearman's measures share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels import trees
from acs_spark.kernels.arrays import Array
from acs_spark.kernels.measures import ranks
from acs_spark.statistics.inference import null_moments
from acs_spark.statistics.inference.null_moments import NullMoments
from acs_spark.statistics.tiles.sparse_tile import SparseTile
from acs_spark.statistics.tiles.summed_tile import ClassTile
from acs_spark.statistics.tiles.tile import Cells, Tile, shared


class SignSquares(NamedTuple):
    """These sums of squares describe one variable's matrix of signs. Each has the shape (columns, segments)."""

    entries: Array
    """`entries` is Σaᵢⱼ², the number of ordered pairs that do not tie."""
    rows: Array
    """`rows` is Σaᵢ², where the row sum aᵢ is twice the centred midrank."""


@shared
def sign_squares(cells: Cells) -> SignSquares:
    """Return the sums of squares of each cell, which depend only on its size and its ties."""
    tied = null_moments.ties(cells)
    n = cells.count.astype(float)
    untied_pairs = n * (n - 1) - tied.pairs
    untied_triples = (n * (n - 1) * (n - 2) - tied.triples) * (untied_pairs > 0)
    return SignSquares(untied_pairs, untied_pairs + untied_triples / 3)


@shared
def sign_row_sums(cells: Cells) -> Array:
    """Return aᵢ, twice the centred midrank, for each of the ascending values. The shape is (columns, rows)."""
    n = np.repeat(cells.count.astype(float), np.diff(cells.bounds), axis=1)
    return cells.below - (n - cells.through)


@shared
def sign_products(tile: Tile) -> Array:
    """Return Σaᵢⱼbᵢⱼ in each cell: the number of concordant ordered pairs less the number of discordant ones."""
    if isinstance(tile, ClassTile):
        return 2 * tile.class_signs
    if isinstance(tile, SparseTile):
        return _sparse_sign_products(tile)

    x = tile.x
    order = x.order
    discordant = np.zeros(tile.count.shape)
    tied_in_both = np.zeros(tile.count.shape)
    if tile.y.may_tie:
        order = x.per_value(np.uint32)
        taken = np.empty(x.longest, np.uint32)
        ranks.untangle_ties(x.order, x.ascending, tile.y.below, tile.bounds, tile.count, taken, order, tied_in_both)
    # The rows are in order of label, so a pair that the order of x inverts is discordant.
    ranks.inversions(order, tile.bounds, tile.count, *trees.new_counter(x.longest), discordant)
    untied_in_both = sign_squares(tile.x).entries + sign_squares(tile.y).entries - tile.tuples(2) + tied_in_both
    return untied_in_both - 2 * discordant


def _sparse_sign_products(tile: SparseTile) -> Array:
    """Return Σaᵢⱼbᵢⱼ as the sum over pairs of stored values, plus that over pairs of a stored value and a zero."""
    x = tile.x
    label_against_zeros = sign_row_sums(tile.y)[0, x.rows] - sign_row_sums(tile.stored.y)[0]  # (entries,)
    among_stored = x.by_cell(sign_products(tile.stored))
    with_zeros = x.total(np.sign(tile.stored.x.values[0]) * label_against_zeros)
    return among_stored + 2 * with_zeros


def rank_moments(tile: Tile) -> tuple[NullMoments, NullMoments]:
    """Return the moments of the ranks of x and of y, from which a test's null distribution follows."""
    return null_moments.of_ranks(tile.x), null_moments.of_ranks(tile.y)
