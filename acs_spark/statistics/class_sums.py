"""This module scores each class against the rest, for --per-class. One sort gives a feature's rank sum in every class.

With aᵢ = Σⱼ sgn(xᵢ − xⱼ), which is twice the centred rank, let S be the sum of aᵢ over a class of k rows among n.
Then AUC = ½ + S / (2k(n − k)), and `spearman` and `kendall` against the class's indicator need only S and the ties.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from acs_spark import limits
from acs_spark.kernels.arrays import Array
from acs_spark.kernels.measures import ranks
from acs_spark.statistics.contrasts.contrast_tests import Design
from acs_spark.statistics.feature_kinds import TILE_VALUES
from acs_spark.statistics.inference.null_moments import Ties, ties
from acs_spark.statistics.label_kinds import Classes
from acs_spark.statistics.layout import AverageLayout, Quantity
from acs_spark.statistics.scoring import Scoring, Wanted
from acs_spark.statistics.segments import Segments
from acs_spark.statistics.state import Average, Quantities, State, side_by_side
from acs_spark.statistics.tiles.blocks import Block, Sparse
from acs_spark.statistics.tiles.sparse_tile import SparseCells
from acs_spark.statistics.tiles.summed_tile import ClassTile, SummedCells
from acs_spark.statistics.tiles.tile import Cells, Tile

_SPARSE_ENTRIES = 2**17
"""One sort takes about this many entries of a sparse block, so that they stay in the cache."""
_GROUP_VALUES = 2**20
"""A task holds at most this many sums by group and class at once, which take 8 MB."""

CLASS_SUMS = "class sums"
"""A class's state has the sums behind its AUC, its means and its shares under this key."""
_SUMS = ("signs", "pairs", "rows_in", "rows_out", "sum_in", "sum_out", "non_zero_in", "non_zero_out")
"""The sums are S, k(n − k), and then the rows, Σx and the count of x ≠ 0, both in the class and out of it."""
CLASS_SUMS_LAYOUT = AverageLayout(dict.fromkeys(_SUMS, Quantity()), are_sums=True, presence="usually")
MEAN_COLUMNS = ("mean_in", "mean_out")
"""The result's means are in the feature's own scale, so they change if an offset was subtracted from it."""


def class_columns(sums: Quantities) -> dict[str, Array]:
    """Return the further columns of the result: the AUC, and the feature's mean and share of non-zero values."""
    return {
        "auc": 0.5 + sums["signs"] / (2 * sums["pairs"]),
        "mean_in": sums["sum_in"] / sums["rows_in"],
        "mean_out": sums["sum_out"] / sums["rows_out"],
        "share_in": sums["non_zero_in"] / sums["rows_in"],
        "share_out": sums["non_zero_out"] / sums["rows_out"],
    }


def of_absent_class(other: Average) -> Average:
    """Return the sums of a class that has none of these rows, from those of any `other` class."""
    sums = {name: np.zeros_like(values) for name, values in other.means.items()}
    for name in ("rows", "sum", "non_zero"):
        sums[f"{name}_out"] = other.means[f"{name}_out"] + other.means[f"{name}_in"]
    return Average(np.zeros_like(other.weight), sums)


def shifted(average: Average, shift: Array) -> Average:
    """Return the sums that the features would have with `shift` (features,) added to each of their values."""
    sums = dict(average.means)
    for side in ("in", "out"):
        sums[f"sum_{side}"] = sums[f"sum_{side}"] + shift * sums[f"rows_{side}"]
    return Average(average.weight, sums)


# These name the places of the four sums that the kernel takes in each class.
_ROWS = 0
_SIGNS = 1
_TOTAL = 2
_ZEROS = 3


class _ClassSums(NamedTuple):
    """This class holds all that one sort of each cell gives. Its arrays end in the axes (features, segments)."""

    by_class: Array
    """`by_class` has each class's rows, and its sums of aᵢ, of x and of 1(x = 0). It leads with (4, classes)."""
    ties: Array
    """`ties` has the fields of `Ties` on its first axis."""
    low: Array
    high: Array
    infinite: Array


def has_rank_sums(wanted: Wanted, design: Design, classes: int) -> bool:
    """Return whether the rank sums give all that is needed to score the indicator of each of so many classes."""
    needs_contrasts = design.has_groups or design.missingness
    can_contrast = classes <= limits.CONTRASTED_CLASSES
    return all(measure.takes_class_sums for measure, _ in wanted) and (can_contrast or not needs_contrasts)


class ClassSums:
    """This class sums each feature's ranks and values within every class, after one sort."""

    def __init__(self, wanted: Wanted, scoring: Scoring, classes: int, segments: Segments, *, is_whole: bool) -> None:
        """`scoring` is that of one class's indicator, and the label of `segments` numbers the classes from 0.

        `is_whole` says whether the segments hold all the rows of the table.
        """
        self.scoring = scoring
        self.classes = classes
        self.segments = segments
        self.is_whole = is_whole
        kind = Classes(np.arange(float(classes)))
        self.of_contrasts = Scoring(wanted, kind, design=scoring.design, contrasts_only=True)
        self.label = Cells(segments.label[None], segments.bounds, is_sorted=True)
        # These two give each row of a block its segment and its class. A row that is not used has the class −1.
        self.segment = segments.segment_of_rows()
        self.number = np.full(segments.height, -1.0)
        self.number[segments.rows] = segments.label
        self.segment_count = len(segments.bounds) - 1
        keys = (self.segment + self.number * self.segment_count)[segments.rows].astype(np.int64)
        sizes = np.bincount(keys, minlength=classes * self.segment_count)
        self.sizes = sizes.reshape(classes, 1, -1)  # (classes, 1, segments)

    def summarize(
        self, block: Block, are_categories: Array, states: Iterator[State] | None, *, first_partition: bool
    ) -> Iterator[State]:
        """Yield the state of each class, with its class sums added.

        `states` has those of the classes' indicators. If it is None, they are derived from the rank sums.
        """
        sums = _ClassSums(*(np.concatenate(parts, axis=-2) for parts in zip(*self._parts(block), strict=True)))
        if states is None:
            states = self._from_rank_sums(block, sums, first_partition)
        # A category's codes have no order and no mean, so its sums are zeros.
        quantities = _in_and_out(sums.by_class * ~are_categories[:, None])
        for place, state in enumerate(states):
            of_class = {name: values[place] for name, values in quantities.items()}
            yield State(state.moments, state.averages | {CLASS_SUMS: Average(of_class["rows_in"], of_class)})

    def _parts(self, block: Block) -> Iterator[_ClassSums]:
        """Yield the sums of the block's features, a few features at a time."""
        rows = self.segments.rows
        if isinstance(block, Sparse) and np.isfinite(block.values).all():
            step = max(1, block.width * 2 * _SPARSE_ENTRIES // block.size)  # The size counts each entry twice.
            for start, stop in _spans(block.width, step):
                yield self._of_sparse(block.choose(np.arange(start, stop)))
        else:
            for start, stop in _spans(block.width, max(1, TILE_VALUES // len(rows))):
                tile = Tile.of(block.dense(start, stop, rows), self.label, with_moments=False)
                yield self._sums(tile.x, tile.y.values, tile.infinite)

    def _of_sparse(self, block: Sparse) -> _ClassSums:
        """Return the sums of a sparse block that has no gaps, from a sort of its non-zero values alone."""
        cell = block.features  # With one segment, an entry's cell is its feature.
        rows = block.rows
        values = block.values
        if len(self.segments.rows) < block.height or not values.all():
            is_kept = (self.number[rows] >= 0) & (values != 0)
            cell = cell[is_kept]
            rows = rows[is_kept]
            values = values[is_kept]
        if self.segment_count > 1:
            cell = cell * np.int64(self.segment_count) + self.segment[rows]
            order = np.argsort(cell)
            cell = cell[order]
            rows = rows[order]
            values = values[order]
        x = SparseCells(values.astype(float, copy=False), rows, cell, block.width, self.label)
        sums = self._sums(x, self.number.take(rows)[None], 0.0)
        # The kernel saw no zeros. A zero's aᵢ is the count of negative values less that of positive ones.
        zeros = self.sizes - sums.by_class[_ROWS]  # (classes, features, segments)
        negative = x.by_cell(x.absent[0])
        signs_of_zero = 2 * negative + x.zeros - x.count
        sums.by_class[_ROWS] += zeros
        sums.by_class[_ZEROS] += zeros
        sums.by_class[_SIGNS] += zeros * signs_of_zero
        return sums

    def _sums(self, x: Cells, numbers: Array, infinite: Array | float) -> _ClassSums:
        """Sum the stored values of `x` in each class. `numbers` (1 or features, rows) has the class of each."""
        stored = x.stored
        out = np.zeros((*stored.count.shape, self.classes, 4))
        ranks.class_sums(stored.ascending, stored.order, numbers, stored.bounds, stored.count, x.absent, out)
        by_class = out.reshape(*x.count.shape, self.classes, 4).transpose(3, 2, 0, 1)
        return _ClassSums(by_class, np.array(ties(x)), x.low, x.high, np.broadcast_to(infinite, x.count.shape))

    def _contrasts(self, block: Block, has_gaps: Array) -> dict[str, Average]:
        """Return the contrasts of all the classes at once. `has_gaps` has the shape (features,).

        If the task has all the rows, the sums of each group are condensed here, a few features at a time.
        """
        scoring = self.of_contrasts
        group_width = scoring.layout.shed_width
        if not (self.is_whole and group_width):
            return scoring.contrasts.summarize_where_needed(
                block, has_gaps, lambda part, are_categories: self.segments.summarize(part, scoring, are_categories)
            )
        step = max(1, _GROUP_VALUES // group_width)
        parts = (block.choose(np.arange(start, stop)) for start, stop in _spans(block.width, step))
        states = (self.segments.summarize(part, scoring, np.zeros(part.width, bool)) for part in parts)
        return side_by_side(list(map(scoring.contrasts.condensed, states))).averages

    def _from_rank_sums(self, block: Block, sums: _ClassSums, first_partition: bool) -> Iterator[State]:
        """Yield the state of each class's indicator, from the rank sums alone."""
        class_rows = sums.by_class[_ROWS]  # (classes, features, segments)
        n = class_rows.sum(axis=0)
        has_gaps = (n < self.label.count).any(axis=1)  # (features,)
        x = SummedCells(n, sums.low, sums.high, ties=Ties(*sums.ties))
        # Without gaps, the indicators of the first feature serve them all.
        y = _indicators(np.ascontiguousarray(class_rows if has_gaps.any() else class_rows[:, :1]))
        tile = ClassTile(x, y, sums.infinite, sums.by_class[_SIGNS])
        contrasts = self._contrasts(block, has_gaps) if first_partition else {}
        states = self.scoring.summarize_labels(tile, self.classes, first_partition=first_partition)
        for place, state in enumerate(states):
            # With two classes, the contrasts may have one column that stands for both. It then has no axis of classes.
            of_class = self.of_contrasts.layout.along(
                "class", State(state.moments, contrasts), partial(_one_class, place)
            )
            yield State(state.moments, state.averages | of_class.averages)


def _spans(width: int, step: int) -> Iterator[tuple[int, int]]:
    """Yield the start and the stop of each run of `step` features, in a block of this width."""
    for start in range(0, width, step):
        yield start, min(start + step, width)


def _in_and_out(by_class: Array) -> Quantities:
    """Return each of the `_SUMS` with the shape (classes, features), from the `by_class` of some `_ClassSums`."""
    rows = by_class[_ROWS]
    by_segment = {"signs": by_class[_SIGNS], "pairs": rows * (rows.sum(axis=0) - rows)}
    inside = {"rows": rows, "sum": by_class[_TOTAL], "non_zero": rows - by_class[_ZEROS]}
    for name, values in inside.items():
        by_segment[f"{name}_in"] = values
        by_segment[f"{name}_out"] = values.sum(axis=0) - values
    return {name: values.sum(axis=-1) for name, values in by_segment.items()}


def _indicators(class_rows: Array) -> SummedCells:
    """Return the cells of the classes' indicators, from the rows of each class (classes, features, segments)."""
    n = class_rows.sum(axis=0)
    tie_sums = np.zeros((*class_rows.shape, len(Ties._fields)))
    ranks.indicator_tie_sums(class_rows.ravel(), np.resize(n, class_rows.size), tie_sums.reshape(class_rows.size, -1))
    low = np.where(class_rows < n, 0.0, 1.0)
    high = np.where(class_rows > 0, 1.0, 0.0)
    return SummedCells(n, low, high, ties=Ties(*np.moveaxis(tie_sums, -1, 0)))


def _one_class(place: int, values: Array, axis: int) -> Array:
    """Return the entry of one class on an axis of classes, and keep that axis."""
    return values.take([place], axis=axis)
