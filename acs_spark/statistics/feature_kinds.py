"""The kinds of feature that need tiles of their own: dense numbers, sparse numbers and categories.

`by_kind` sorts a block's features into them. Whatever scores a block then asks each kind for its tiles.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.conditional.adjustment import Adjustment, regressed_tiles, unregressed_tiles
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.tiles.blocks import Block, Sparse
from acs_spark.statistics.tiles.category_tile import category_tile
from acs_spark.statistics.tiles.sparse_tile import sparse_tile
from acs_spark.statistics.tiles.tile import Cells, Tile

# Sizes are chosen by `python -m benchmarks.one_core` and `benchmarks.sparse`, on a processor with 32 MB of cache.
TILE_VALUES = 2**19
TILE_ROWS = 2**15
SPARSE_TILE_ROWS = 2**19
_SPARSE_TILE_ENTRIES = 2**17
_SPARSE_TILE_CELLS = 2**16
_SPARSE_SHARE = 0.25
"""A feature with more non-zero values than this is quicker to score as a dense one."""


@dataclass
class DenseNumbers:
    """Some features of one kind. The other kinds override what differs."""

    block: Block
    scoring: Scoring

    @property
    def most_rows(self) -> int:
        """Of a tile, unless one segment has more."""
        return max(TILE_ROWS, TILE_VALUES // self.block.width)

    def _spans(self, step: int) -> Iterator[tuple[int, int]]:
        step, width = max(1, step), self.block.width
        return ((start, min(start + step, width)) for start in range(0, width, step))

    def _tile(self, values: Array, label: Cells) -> Tile:
        return Tile.of(values, label, with_moments=self.scoring.needs_moments)

    def tiles(self, rows: Array, label: Cells, most_features: int) -> Iterator[Tile]:
        """Of consecutive features. `label` belongs to the `rows`, and cuts them into segments."""
        for start, stop in self._spans(min(TILE_VALUES // len(rows), most_features)):
            yield self._tile(self.block.dense(start, stop, rows), label)

    def _adjusted(self, values: Array, adjustment: Adjustment) -> list[Tile]:
        return regressed_tiles(values, adjustment)

    def adjusted_tiles(self, rows: Array, adjustment: Adjustment) -> Iterator[list[Tile]]:
        """The same for one segment with given columns: a tile for each of the adjustment's views."""
        for start, stop in self._spans(TILE_VALUES // len(rows) // len(adjustment.residuals)):
            yield self._adjusted(self.block.dense(start, stop, rows), adjustment)


class Categories(DenseNumbers):
    def _tile(self, values: Array, label: Cells) -> Tile:
        return category_tile(values, label, as_numbers_too=self.scoring.needs_numbers)

    def _adjusted(self, values: Array, adjustment: Adjustment) -> list[Tile]:
        return unregressed_tiles(lambda view: self._tile(values.take(view.order, axis=1), view.places), adjustment)


class SparseNumbers(DenseNumbers):
    block: Sparse

    @property
    def most_rows(self) -> int:
        return SPARSE_TILE_ROWS

    def tiles(self, rows: Array, label: Cells, most_features: int) -> Iterator[Tile]:
        part = self.block.cut(0, self.block.width, rows)
        for start, stop in self._spans(
            min(part.width * _SPARSE_TILE_ENTRIES // max(1, len(part.values)), most_features)
        ):
            yield sparse_tile(part.choose(np.arange(start, stop)), label)

    def adjusted_tiles(self, rows: Array, adjustment: Adjustment) -> Iterator[list[Tile]]:
        def tiles_of(part: Sparse) -> list[Tile]:
            return unregressed_tiles(
                lambda view: sparse_tile(part.cut(0, part.width, rows[view.order]), view.places), adjustment
            )

        for start, stop in self._spans(_SPARSE_TILE_CELLS // adjustment.sums_for_each_feature):
            yield tiles_of(self.block.choose(np.arange(start, stop)))


def by_kind(block: Block, are_categories: Array, scoring: Scoring) -> list[tuple[Array, DenseNumbers]]:
    """The block's features of each kind that it has, with their places in it."""
    are_sparse = np.zeros(block.width, bool)
    if isinstance(block, Sparse) and scoring.takes_sparse:
        are_sparse = np.bincount(block.features, minlength=block.width) <= _SPARSE_SHARE * block.height
        # A feature with missing values has label sums of its own, which cost as much as a dense feature does.
        are_sparse[block.features[~np.isfinite(block.values)]] = False
    masks = {
        SparseNumbers: are_sparse & ~are_categories,
        DenseNumbers: ~are_sparse & ~are_categories,
        Categories: are_categories,
    }
    found = ((np.flatnonzero(mask), kind) for kind, mask in masks.items() if mask.any())
    return [
        (places, kind(block if len(places) == block.width else block.choose(places), scoring)) for places, kind in found
    ]
