"""Sums of aᵢⱼ = sgn(xᵢ − xⱼ) and bᵢⱼ = sgn(yᵢ − yⱼ), which Kendall's and Spearman's measures share."""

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
    entries: Array
    """Σaᵢⱼ²: the ordered pairs that do not tie."""
    rows: Array
    """Σaᵢ², where the row sum aᵢ is twice the centred midrank."""


@shared
def sign_squares(cells: Cells) -> SignSquares:
    tied = null_moments.ties(cells)
    n = cells.count.astype(float)
    untied_pairs = n * (n - 1) - tied.pairs
    untied_triples = (n * (n - 1) * (n - 2) - tied.triples) * (untied_pairs > 0)
    return SignSquares(untied_pairs, untied_pairs + untied_triples / 3)


@shared
def sign_row_sums(cells: Cells) -> Array:
    n = np.repeat(cells.count.astype(float), np.diff(cells.bounds), axis=1)
    return cells.below - (n - cells.through)


@shared
def sign_products(tile: Tile) -> Array:
    """Σaᵢⱼbᵢⱼ: concordant less discordant ordered pairs."""
    if isinstance(tile, ClassTile):
        return 2 * tile.class_signs
    if isinstance(tile, SparseTile):
        to_zeros = sign_row_sums(tile.y)[0, tile.x.rows] - sign_row_sums(tile.stored.y)[0]
        return tile.x.by_cell(sign_products(tile.stored)) + 2 * tile.x.total(
            np.sign(tile.stored.x.values[0]) * to_zeros
        )
    x, cells = tile.x, (tile.bounds, tile.count)
    order, (discordant, tied_in_both) = x.order, np.zeros((2, *tile.count.shape))
    if tile.y.may_tie:
        order, taken = x.per_value(np.uint32), np.empty(x.longest, np.uint32)
        ranks.untangle_ties(x.order, x.ascending, tile.y.below, *cells, taken, order, tied_in_both)
    ranks.inversions(order, *cells, *trees.new_counter(x.longest), discordant)
    untied_in_both = sign_squares(tile.x).entries + sign_squares(tile.y).entries - tile.tuples(2) + tied_in_both
    return untied_in_both - 2 * discordant


def rank_moments(tile: Tile) -> tuple[NullMoments, NullMoments]:
    return null_moments.of_ranks(tile.x), null_moments.of_ranks(tile.y)
