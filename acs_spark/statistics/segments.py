"""Which rows form a segment, and how segments and features are cut into tiles."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from acs_spark.kernels import shuffling
from acs_spark.kernels.arrays import Array
from acs_spark.statistics.blocks import Block, Sparse
from acs_spark.statistics.category_tile import category_tile
from acs_spark.statistics.in_place import tile_in_place
from acs_spark.statistics.orders import SharedOrders
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.sparse_tile import sparse_tile
from acs_spark.statistics.state import State, combine, side_by_side
from acs_spark.statistics.tile import Cells, Tile

TILE_VALUES = 2**19
_TILE_ROWS = 2**15
_TILE_STATE = 2**21
_KEPT_ROWS = 2**19
_SPARSE_ENTRIES = 2**17
_SPARSE_SHARE = 0.25
"""A feature with more non-zero values than this is quicker to score as a dense one."""
_FEISTEL_ROUNDS = 8
_PARTITION_STREAM, _DECOY_STREAM, _BAND_STREAM = range(3)
Values = Callable[[int, int, Array, Array], Array]
"""Gives the features from one number to another on some rows, which the last argument cuts into segments."""


# Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise every tile would pay for
# fresh pages. The block is never touched, so it costs nothing.
np.empty(30 * 2**20, np.uint8)


def _keys(seed: int, stream: int, index: int, count: int) -> Array:
    # SeedSequence's output is fixed across NumPy releases, which Generator's is not.
    return np.random.SeedSequence([stream, index, seed % 2**64]).generate_state(count, np.uint64).view(np.int64)


def random_segments(positions: Array, *, rows: int, segments: int, seed: int, repeat: int) -> Array:
    """The segment of each row, from its position among all `rows`. Sizes differ by at most one."""
    out = np.zeros(len(positions), np.int32)
    if segments > 1:
        shuffling.deal(positions, rows, segments, _keys(seed, _PARTITION_STREAM, repeat, _FEISTEL_ROUNDS), out)
    return out


def band_lots(seed: int, count: int) -> Array:
    return _keys(seed, _BAND_STREAM, 0, count)


def choose_decoys(count: int, features: int, seed: int) -> tuple[Array, Array]:
    """The feature that each decoy copies, in ascending order, and the key of its permutation."""
    shuffled = np.argsort(_keys(seed, _DECOY_STREAM, 0, features if count else 1), kind="stable")
    return np.sort(np.resize(shuffled, count)), _keys(seed, _DECOY_STREAM, 1, count)


def in_order(parts: Sequence[tuple[Array, State]]) -> State:
    """Join the states of interleaved features. Each comes with its features' places."""
    if len(parts) == 1:
        return parts[0][1]
    back = np.argsort(np.concatenate([places for places, _ in parts]), kind="stable")
    return combine(lambda arrays: np.concatenate(arrays, axis=-1)[..., back], [state for _, state in parts])


class Segments:
    """Whole segments, with each one's rows in order of label and then of position.

    That order is the same however the rows arrived, so every route sums the same numbers in the same way.
    """

    _kept: tuple[Any, Any] = None, None
    orders: SharedOrders | None = None
    """Set while a block is scored for several labels that have these same segments."""

    def __init__(self, label: Array, segment: Array | None, rows: Array) -> None:
        """`rows` lists, in order of position, which entries of `label`, `segment` and of later blocks to use.

        With no `segment`, the statistics do not depend on one. Rows then stay where they are, and need no gathering.
        """
        self.is_sorted, self.height = segment is not None, len(label)
        self.is_in_place = segment is None and np.array_equal(rows, np.arange(len(label)))
        if segment is None:
            self.rows, self.label = rows, label[rows] + 0.0
            self.bounds = np.append(np.arange(0, len(rows), _TILE_ROWS), len(rows))
            return
        segment = segment[rows]
        sizes = np.bincount(segment)
        self.bounds = np.concatenate([[0], np.cumsum(sizes[sizes > 0])])
        # NumPy sorts 16-bit integers by radix.
        self.rows = rows[np.argsort(segment.astype(np.uint16) if len(sizes) <= 2**16 else segment, kind="stable")]
        self.label = np.empty(len(rows))
        for span, bounds in self._groups(TILE_VALUES, len(sizes)):
            cells = Cells(label[self.rows[span]][None] + 0.0, bounds)
            self.label[span] = cells.ascending[0]
            self.rows[span] = self.rows[span][cells.order[0] + np.repeat(bounds[:-1], np.diff(bounds))]

    def _labels(self, span: slice, bounds: Array) -> Cells:
        """What the measures work out for the label of a short table serves all its blocks."""
        if self.height > _KEPT_ROWS:
            return Cells(self.label[span][None], bounds, is_sorted=self.is_sorted)
        if self._kept[0] != span:
            self._kept = span, Cells(self.label[span][None], bounds, is_sorted=self.is_sorted)
        return self._kept[1]

    def _groups(self, most_rows: int, most_segments: int) -> Iterator[tuple[slice, Array]]:
        """Runs of consecutive segments: their rows, and their bounds from the start of the run."""
        first = 0
        while first < len(self.bounds) - 1:
            start = self.bounds[first]
            fitting = int(np.searchsorted(self.bounds, start + most_rows, side="right")) - 1
            last = max(first + 1, min(fitting, first + most_segments))
            yield slice(start, self.bounds[last]), self.bounds[first : last + 1] - start
            first = last

    def summarize(
        self, block: Block, scoring: Scoring, *, first_partition: bool = True, nominal: bool = False
    ) -> State:
        """With `nominal`, the features are categories."""
        if isinstance(block, Sparse) and scoring.takes_sparse and not nominal:
            return self._summarize_mixed(block, scoring, first_partition)
        if self.is_in_place and (tile := tile_in_place(block, self._labels(slice(None), self.bounds), scoring.missing)):
            return scoring.summarize(tile, first_partition=first_partition)
        return self._summarize_dense(block, scoring, first_partition, nominal)

    def _summarize_dense(self, block: Block, scoring: Scoring, first_partition: bool, nominal: bool = False) -> State:
        def values(start: int, stop: int, rows: Array, bounds: Array) -> Array:
            return block.dense(start, stop, rows)

        return self._summarize(values, block.width, scoring, first_partition, nominal=nominal)

    def _summarize_mixed(self, block: Sparse, scoring: Scoring, first_partition: bool) -> State:
        """A feature with gaps has labels of its own, whose sums cost as much as a dense feature's."""
        is_dense = np.bincount(block.features, minlength=block.width) > _SPARSE_SHARE * block.height
        is_dense[block.features[~np.isfinite(block.values) | np.isin(block.values, scoring.missing)]] = True
        ways = (np.flatnonzero(~is_dense), self._summarize_sparse), (np.flatnonzero(is_dense), self._summarize_dense)
        return in_order([(own, way(block.choose(own), scoring, first_partition)) for own, way in ways if len(own)])

    def _summarize_sparse(self, block: Sparse, scoring: Scoring, first_partition: bool) -> State:
        most_cells = max(1, _TILE_STATE // scoring.width)

        def summarize_group(span: slice, bounds: Array) -> State:
            label, part = self._labels(span, bounds), block.cut(0, block.width, self.rows[span])
            by_entries = block.width * _SPARSE_ENTRIES // max(1, len(part.values))
            step = max(1, min(by_entries, most_cells // (len(bounds) - 1)))
            tiles = (
                sparse_tile(part.choose(np.arange(start, min(start + step, block.width))), label)
                for start in range(0, block.width, step)
            )
            return side_by_side([scoring.summarize(tile, first_partition=first_partition) for tile in tiles])

        return reduce(scoring.merge, (summarize_group(*group) for group in self._groups(_KEPT_ROWS, most_cells)))

    def summarize_decoys(
        self, block: Block, scoring: Scoring, sources: Array, keys: Array, positions: Array, *, nominal: bool = False
    ) -> State:
        """The state of the block's features `sources`, each permuted within segments by its own key."""

        def values(start: int, stop: int, rows: Array, bounds: Array) -> Array:
            lots = np.empty((stop - start, len(rows)))
            shuffling.lots(positions[rows], keys[start:stop], lots)
            moves = Cells(lots, bounds).order + np.repeat(bounds[:-1], np.diff(bounds))
            pairs = zip(sources[start:stop], moves, strict=True)
            return np.concatenate([block.dense(source, source + 1, rows[move]) for source, move in pairs])

        return self._summarize(values, len(sources), scoring, first_partition=True, nominal=nominal)

    def _summarize(
        self, values: Values, width: int, scoring: Scoring, first_partition: bool, *, nominal: bool
    ) -> State:
        most_cells = max(1, _TILE_STATE // scoring.width)

        def summarize_group(span: slice, bounds: Array) -> State:
            label, rows = self._labels(span, bounds), self.rows[span]
            step = max(1, min(TILE_VALUES // len(rows), most_cells // (len(bounds) - 1)))
            states = []
            for start in range(0, width, step):
                part = values(start, min(start + step, width), rows, bounds)
                if nominal:
                    tile: Tile = category_tile(part, label, scoring.missing, as_numbers_too=scoring.needs_numbers)
                else:
                    tile = Tile.of(part, label, scoring.missing, with_moments=scoring.needs_moments)
                    if self.orders is not None and tile.y is label:
                        self.orders.lend((span.start, start, step), tile.x, rows, scoring.needs_stable_order)
                states.append(scoring.summarize(tile, first_partition=first_partition))
            return side_by_side(states)

        groups = self._groups(max(_TILE_ROWS, TILE_VALUES // width), most_cells)
        return reduce(scoring.merge, (summarize_group(*group) for group in groups))
