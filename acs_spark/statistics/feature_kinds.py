"""Three kinds of feature need tiles of their own: dense numbers, sparse numbers and categories.

`by_kind` sorts a block's features into them. Whatever scores a block then asks each kind's `TileMaker` for its tiles.

With given columns, each segment is scored in two views, which are two ways to lay out its rows: whole, and cut into
strata at the medians of those columns. The same features then need a tile for each view. See `adjusted.py`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.conditional.adjustment import Adjustment, View, regressed_tiles, unregressed_tiles
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.tiles.blocks import Block, Sparse
from acs_spark.statistics.tiles.category_tile import category_tile
from acs_spark.statistics.tiles.sparse_tile import sparse_tile
from acs_spark.statistics.tiles.tile import Cells, Tile

# The sizes were chosen by `python -m benchmarks.one_core` and `benchmarks.sparse`, on a processor with 32 MB of cache.
TILE_VALUES = 2**19
"""A dense tile has at most this many values, unless one feature in one segment has more."""
TILE_ROWS = 2**15
"""A dense tile takes whole segments up to this many rows, or more if the block has too few features to fill it."""
SPARSE_TILE_ROWS = 2**19
"""A sparse tile takes whole segments up to this many rows."""
_SPARSE_TILE_ENTRIES = 2**17
"""A sparse tile takes as many features as have about this many non-zero values."""
_SPARSE_TILE_SUMS = 2**16
"""A sparse tile with given columns takes as many features as need about this many sums."""
_SPARSE_SHARE = 0.25
"""A feature with a greater share of non-zero values than this is quicker to score as a dense one."""


@dataclass
class TileMaker(ABC):
    """A tile maker cuts a block, whose features are all of one kind, into tiles."""

    block: Block
    scoring: Scoring

    @property
    @abstractmethod
    def most_rows(self) -> int:
        """A tile has at most this many rows, unless one segment has more."""

    @abstractmethod
    def tiles(self, rows: Array, label: Cells, most_features: int) -> Iterator[Tile]:
        """Yield tiles of consecutive features on these `rows`. `label` has the same rows, cut into segments."""

    @abstractmethod
    def adjusted_tiles(self, rows: Array, adjustment: Adjustment) -> Iterator[list[Tile]]:
        """Yield a list for each run of features, with a tile for each view. The `rows` make one segment."""

    def _spans(self, step: int) -> Iterator[tuple[int, int]]:
        """Yield the start and the stop of each run of `step` features. A run has at least one feature."""
        step = max(1, step)
        width = self.block.width
        for start in range(0, width, step):
            yield start, min(start + step, width)


class _DenseTileMaker(TileMaker):
    """This class cuts the tiles of the two kinds that hold a value for every row: dense numbers and categories."""

    @property
    def most_rows(self) -> int:
        return max(TILE_ROWS, TILE_VALUES // self.block.width)

    def tiles(self, rows: Array, label: Cells, most_features: int) -> Iterator[Tile]:
        for start, stop in self._spans(min(TILE_VALUES // len(rows), most_features)):
            yield self._tile(self.block.dense(start, stop, rows), label)

    def adjusted_tiles(self, rows: Array, adjustment: Adjustment) -> Iterator[list[Tile]]:
        for start, stop in self._spans(TILE_VALUES // len(rows) // len(adjustment.residuals)):
            yield self._adjusted(self.block.dense(start, stop, rows), adjustment)

    @abstractmethod
    def _tile(self, values: Array, label: Cells) -> Tile:
        """Return the tile of these `values` (features, rows)."""

    @abstractmethod
    def _adjusted(self, values: Array, adjustment: Adjustment) -> list[Tile]:
        """Return a tile of one segment's `values` (features, rows) for each view."""


class DenseNumbers(_DenseTileMaker):
    """This class makes the tiles of a block of dense numbers, which are regressed on any given columns."""

    def _tile(self, values: Array, label: Cells) -> Tile:
        return Tile.of(values, label, with_moments=self.scoring.needs_moments)

    def _adjusted(self, values: Array, adjustment: Adjustment) -> list[Tile]:
        return regressed_tiles(values, adjustment)


class Categories(_DenseTileMaker):
    """This class makes the tiles of a block of categories, which are never regressed on given columns."""

    def _tile(self, values: Array, label: Cells) -> Tile:
        return category_tile(values, label, as_numbers_too=self.scoring.needs_numbers)

    def _adjusted(self, values: Array, adjustment: Adjustment) -> list[Tile]:
        def tile_of(view: View) -> Tile:
            return self._tile(values.take(view.order, axis=1), view.places)

        return unregressed_tiles(tile_of, adjustment)


class SparseNumbers(TileMaker):
    """This class makes the tiles of a block of numbers that are mostly zero. They are never regressed either."""

    block: Sparse

    @property
    def most_rows(self) -> int:
        return SPARSE_TILE_ROWS

    def tiles(self, rows: Array, label: Cells, most_features: int) -> Iterator[Tile]:
        part = self.block.cut(0, self.block.width, rows)
        fitting_features = part.width * _SPARSE_TILE_ENTRIES // max(1, len(part.values))
        for start, stop in self._spans(min(fitting_features, most_features)):
            yield sparse_tile(part.choose(np.arange(start, stop)), label)

    def adjusted_tiles(self, rows: Array, adjustment: Adjustment) -> Iterator[list[Tile]]:
        def tiles_of(part: Sparse) -> list[Tile]:
            def tile_of(view: View) -> Tile:
                return sparse_tile(part.cut(0, part.width, rows[view.order]), view.places)

            return unregressed_tiles(tile_of, adjustment)

        for start, stop in self._spans(_SPARSE_TILE_SUMS // adjustment.sums_for_each_feature):
            yield tiles_of(self.block.choose(np.arange(start, stop)))


def by_kind(block: Block, are_categories: Array, scoring: Scoring) -> list[tuple[Array, TileMaker]]:
    """Return a pair for each kind that the block has: the places of its features in the block, and their tile maker.

    `are_categories` has the shape (features,).
    """
    are_sparse = np.zeros(block.width, bool)
    if isinstance(block, Sparse) and scoring.takes_sparse:
        are_sparse = np.bincount(block.features, minlength=block.width) <= _SPARSE_SHARE * block.height
        # A feature with missing values has label sums of its own, which cost as much as a dense feature does.
        are_sparse[block.features[~np.isfinite(block.values)]] = False
    masks: dict[type[TileMaker], Array] = {
        SparseNumbers: are_sparse & ~are_categories,
        DenseNumbers: ~are_sparse & ~are_categories,
        Categories: are_categories,
    }
    found = []
    for kind, mask in masks.items():
        places = np.flatnonzero(mask)
        if len(places):
            part = block if len(places) == block.width else block.choose(places)
            found.append((places, kind(part, scoring)))
    return found
