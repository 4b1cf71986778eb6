"""Which rows form a segment, and how segments and features are cut into tiles."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.contrasts.grouped import SegmentGroups
from acs_spark.statistics.feature_kinds import SPARSE_TILE_ROWS, TILE_ROWS, TILE_VALUES, DenseNumbers, by_kind
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.state import State, in_order, side_by_side
from acs_spark.statistics.tiles.blocks import Block
from acs_spark.statistics.tiles.shared_sorts import SharedOrders
from acs_spark.statistics.tiles.tile import Cells, Tile

_TILE_STATE = 2**21
"""The most numbers in a tile's state before its segments are pooled. Many tiny segments would fill memory."""
_TILE_GROUPS = 2**17
"""The most groups in a tile, times its features and the label's scores. Each has about 30 numbers."""

# Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise every tile would pay for
# fresh pages. The block is never touched, so it costs nothing.
np.empty(30 * 2**20, np.uint8)


class Segments:
    """Whole segments, with each one's rows in order of label and then of position.

    That order is the same however the rows arrived, so every route sums the same numbers in the same way.
    """

    _kept: tuple[Any, Any] = None, None
    groups: SegmentGroups | None = None
    orders: SharedOrders | None = None
    """Set while a block is scored for several labels that have these same segments."""

    def __init__(self, label: Array, segment: Array | None, rows: Array, groups: Array | None = None) -> None:
        """`rows` lists, in order of position, which entries of the other arguments, and of later blocks, to use.

        With no `segment`, the statistics do not depend on one. Rows then stay in their order.
        """
        self.is_sorted, self.height = segment is not None, len(label)
        if segment is None:
            self.rows, self.label = rows, label[rows] + 0.0
            self.bounds = np.append(np.arange(0, len(rows), TILE_ROWS), len(rows))
            return
        segment = segment[rows]
        sizes = np.bincount(segment)
        self.bounds = np.concatenate([[0], np.cumsum(sizes[sizes > 0])])
        # NumPy sorts 16-bit integers by radix.
        self.rows = rows[np.argsort(segment.astype(np.uint16) if len(sizes) <= 2**16 else segment, kind="stable")]
        self.label = np.empty(len(rows))
        for span, bounds in self._runs(TILE_VALUES, len(sizes)):
            cells = Cells(label[self.rows[span]][None] + 0.0, bounds)
            self.label[span] = cells.ascending[0]
            self.rows[span] = self.rows[span][cells.order[0] + np.repeat(bounds[:-1], np.diff(bounds))]
        if groups is not None:
            self.groups = SegmentGroups.of(groups[self.rows], self.bounds)

    def _labels(self, span: slice, bounds: Array) -> Cells:
        """What the measures work out for the label of a short table serves all its blocks."""
        if self._kept[0] == span:
            return self._kept[1]
        label = Cells(self.label[span][None], bounds, is_sorted=self.is_sorted)
        label.groups = self.groups and self.groups.part(span)
        if self.height <= SPARSE_TILE_ROWS:
            self._kept = span, label
        return label

    def _runs(self, most_rows: int, most_segments: int) -> Iterator[tuple[slice, Array]]:
        """Runs of consecutive segments: their rows, and their bounds from the start of the run."""
        first = 0
        while first < len(self.bounds) - 1:
            start = self.bounds[first]
            fitting = int(np.searchsorted(self.bounds, start + most_rows, side="right")) - 1
            last = max(first + 1, min(fitting, first + most_segments))
            yield slice(start, self.bounds[last]), self.bounds[first : last + 1] - start
            first = last

    def segment_of_rows(self) -> Array:
        segment = np.zeros(self.height, np.int32)
        segment[self.rows] = np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))
        return segment

    def summarize(
        self, block: Block, scoring: Scoring, are_categories: Array, *, first_partition: bool = True
    ) -> State:
        """The state of the block's features on these segments."""
        kinds = by_kind(block, are_categories, scoring)
        return in_order([(places, self._summarize(features, first_partition)) for places, features in kinds])

    def _summarize(self, features: DenseNumbers, first_partition: bool) -> State:
        block, scoring = features.block, features.scoring
        most_cells = max(1, _TILE_STATE // scoring.width)

        def summarize_run(span: slice, bounds: Array) -> State:
            label, rows = self._labels(span, bounds), self.rows[span]
            states: list[State] = []
            most_features = most_cells // (len(bounds) - 1)
            if label.groups is not None:
                most_features = min(
                    most_features, _TILE_GROUPS // len(label.groups.codes) // scoring.contrasts.contrast_columns
                )
            for tile in features.tiles(rows, label, most_features):
                if self.orders is not None and type(tile) is Tile and tile.y is label:
                    key = span.start, len(states), tile.count.shape, block.width
                    self.orders.lend(key, tile.x, rows, scoring.needs_stable_order)
                states.append(scoring.summarize(tile, first_partition=first_partition))
            return side_by_side(states)

        most_rows = features.most_rows
        if self.groups is not None:  # each class then has a column of its own
            most_rows = min(most_rows, _TILE_STATE // scoring.contrasts.contrast_columns)
        return reduce(scoring.merge, (summarize_run(*run) for run in self._runs(most_rows, most_cells)))
