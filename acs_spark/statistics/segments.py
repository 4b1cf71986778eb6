"""This module orders the rows of whole segments, and cuts a block of features on them into tiles to be scored."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.feature_kinds import SPARSE_TILE_ROWS, TILE_ROWS, TILE_VALUES, TileMaker, by_kind
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.state import State, in_order, side_by_side
from acs_spark.statistics.tiles.blocks import Block
from acs_spark.statistics.tiles.groups import SegmentGroups
from acs_spark.statistics.tiles.shared_sorts import SharedOrders
from acs_spark.statistics.tiles.tile import Cells, Tile

_TILE_STATE = 2**21
"""A tile's state has at most this many numbers (16 MB) before it is pooled. Many tiny segments would fill memory."""
_TILE_GROUPS = 2**17
"""A tile's groups, times its features and the label's columns, number at most this. Each has about 30 numbers."""
_SHARED_VALUES = 2**23
"""The sorted order of a block is kept for the next label only up to this many values, which take about 100 MB."""

# Once glibc has freed an allocation this large, it keeps smaller ones for reuse. Otherwise every tile would pay for
# fresh pages. The memory is never touched, so it costs nothing.
np.empty(30 * 2**20, np.uint8)


class Segments:
    """This class lists the rows of whole segments: segment by segment, in order of label, and then of position.

    That order is the same however the rows arrived, so every route sums the same numbers in the same way.
    """

    rows: Array
    """`rows` lists the rows of a block in that order, with the shape (rows,)."""
    label: Array
    """`label` has the label of each of the `rows`, with the shape (rows,)."""
    bounds: Array
    """`bounds` holds each segment's first place in `rows` and then the count of rows, in the shape (segments + 1,)."""

    def __init__(self, label: Array, segment: Array | None, rows: Array, groups: Array | None = None) -> None:
        """`label`, `segment` and `groups` have an entry for each row of a block, and `rows` lists those to use.

        `segment` is None if the statistics do not depend on the segments. The rows then stay in their order.
        """
        self.height = len(label)
        self.groups: SegmentGroups | None = None
        self._is_sorted = segment is not None
        self._kept_label: tuple[slice, Cells] | None = None
        if segment is None:
            self.rows = rows
            self.label = label[rows] + 0.0
            self.bounds = np.append(np.arange(0, len(rows), TILE_ROWS), len(rows))
            return
        segment = segment[rows]
        sizes = np.bincount(segment)
        self.bounds = np.concatenate([[0], np.cumsum(sizes[sizes > 0])])
        if len(sizes) <= 2**16:
            segment = segment.astype(np.uint16)  # NumPy sorts 16-bit integers by radix, which is much quicker.
        self.rows = rows[np.argsort(segment, kind="stable")]
        self.label = np.empty(len(rows))
        for span, bounds in self._runs(TILE_VALUES, len(sizes)):
            cells = Cells(label[self.rows[span]][None] + 0.0, bounds)
            self.label[span] = cells.ascending[0]
            self.rows[span] = self.rows[span][cells.order[0] + np.repeat(bounds[:-1], np.diff(bounds))]
        if groups is not None:
            self.groups = SegmentGroups.of(groups[self.rows], self.bounds)

    def segment_of_rows(self) -> Array:
        """Return the number of the segment for each row of a block, with the shape (rows of a block,)."""
        segment = np.zeros(self.height, np.int32)
        segment[self.rows] = np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))
        return segment

    def summarize(
        self,
        block: Block,
        scoring: Scoring,
        are_categories: Array,
        *,
        first_partition: bool = True,
        orders: SharedOrders | None = None,
    ) -> State:
        """Return the state of the block's features on these segments. `orders` lends the sorts of another label."""
        kinds = by_kind(block, are_categories, scoring)
        return in_order([(places, self._of_kind(features, first_partition, orders)) for places, features in kinds])

    def _of_kind(self, features: TileMaker, first_partition: bool, orders: SharedOrders | None) -> State:
        """Return the state of features of one kind, by merging those of each run of segments."""
        scoring = features.scoring
        label_columns = scoring.contrasts.label_columns
        most_cells = max(1, _TILE_STATE // scoring.layout.width)

        def summarize_run(span: slice, bounds: Array) -> State:
            label = self._label_cells(span, bounds)
            rows = self.rows[span]
            most_features = most_cells // (len(bounds) - 1)
            if label.groups is not None:
                most_features = min(most_features, _TILE_GROUPS // len(label.groups.codes) // label_columns)
            states: list[State] = []
            for tile in features.tiles(rows, label, most_features):
                is_dense_without_gaps = type(tile) is Tile and tile.y is label
                if orders is not None and is_dense_without_gaps:
                    key = (span.start, len(states), tile.count.shape, features.block.width)
                    orders.lend(key, tile.x, rows, scoring.needs_stable_order)
                states.append(scoring.summarize(tile, first_partition=first_partition))
            return side_by_side(states)

        most_rows = features.most_rows
        if self.groups is not None:  # The contrasts then hold a column of rows for each class.
            most_rows = min(most_rows, _TILE_STATE // label_columns)
        return reduce(scoring.layout.merge, (summarize_run(*run) for run in self._runs(most_rows, most_cells)))

    def _label_cells(self, span: slice, bounds: Array) -> Cells:
        """Return the label on these rows. For a short table it is kept, with all that the measures derive from it."""
        if self._kept_label is not None and self._kept_label[0] == span:
            return self._kept_label[1]
        groups = None if self.groups is None else self.groups.part(span)
        label = Cells(self.label[span][None], bounds, is_sorted=self._is_sorted, groups=groups)
        if self.height <= SPARSE_TILE_ROWS:
            self._kept_label = (span, label)
        return label

    def _runs(self, most_rows: int, most_segments: int) -> Iterator[tuple[slice, Array]]:
        """Yield runs of consecutive segments: their places in `rows`, and their bounds from the start of the run."""
        first = 0
        while first < len(self.bounds) - 1:
            start = self.bounds[first]
            fitting = int(np.searchsorted(self.bounds, start + most_rows, side="right")) - 1
            last = max(first + 1, min(fitting, first + most_segments))
            yield slice(start, self.bounds[last]), self.bounds[first : last + 1] - start
            first = last


def summarize_each_label(
    block: Block,
    scorings: Sequence[Scoring],
    segments_of: Callable[[int], Segments],
    are_categories: Array,
    *,
    first_partition: bool,
) -> Iterator[State]:
    """Yield the block's state for each of several labels that have the same rows. They share only the sort."""
    orders = None
    if len(scorings) > 1 and scorings[0].sorts and block.size <= _SHARED_VALUES:
        orders = SharedOrders(segments_of(0).height)
    for place, scoring in enumerate(scorings):
        yield segments_of(place).summarize(
            block, scoring, are_categories, first_partition=first_partition, orders=orders
        )
