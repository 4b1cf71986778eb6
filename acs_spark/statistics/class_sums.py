"""--per-class: each class against the rest. One sort of a feature gives the rank sum of every class.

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
from acs_spark.statistics.layout import AverageLayout, Component
from acs_spark.statistics.scoring import Scoring, Wanted
from acs_spark.statistics.segments import Segments
from acs_spark.statistics.state import Average, Components, State, side_by_side
from acs_spark.statistics.tiles.blocks import Block, Sparse
from acs_spark.statistics.tiles.sparse_tile import SparseCells
from acs_spark.statistics.tiles.summed_tile import ClassTile, SummedCells
from acs_spark.statistics.tiles.tile import Cells, Tile

_SPARSE_ENTRIES = 2**17
"""Sorted at once, so that they stay in the cache."""
_GROUP_VALUES = 2**20
"""The most sums by group and class that are held at once: 8 MB."""


CLASS_SUMS = "class sums"
"""A class's state has the sums behind its AUC, its means and its shares under this key."""
_SUMS = ("signs", "pairs", "rows_in", "rows_out", "sum_in", "sum_out", "non_zero_in", "non_zero_out")
CLASS_SUMS_LAYOUT = AverageLayout(dict.fromkeys(_SUMS, Component()), are_sums=True, presence="usually")
MEAN_COLUMNS = ("mean_in", "mean_out")
"""These columns of the result are in the feature's own scale, so they change if an offset was subtracted from it."""


def class_columns(sums: Components) -> dict[str, Array]:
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


class _ClassSums(NamedTuple):
    """Arrays end in the axes (feature, segment)."""

    by_class: Array
    """Each class's rows, and its sums of aᵢ, of x and of x = 0. Shaped (4, class, ...)."""
    ties: Array
    low: Array
    high: Array
    infinite: Array


def has_rank_sums(wanted: Wanted, design: Design, classes: int) -> bool:
    """Whether they give all that the scoring of one class's indicator needs."""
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
        self.segment, self.number = segments.segment_of_rows(), np.full(segments.height, -1.0)
        self.number[segments.rows] = segments.label
        cells = (self.segment + self.number * self.label.count.size)[segments.rows].astype(np.int64)
        self.sizes = np.bincount(cells, minlength=classes * self.label.count.size).reshape(classes, 1, -1)

    def summarize(
        self, block: Block, are_categories: Array, states: Iterator[State] | None, *, first_partition: bool
    ) -> Iterator[State]:
        """Yield the state of each class, with its class sums added.

        `states` has those of the classes' indicators. If it is None, they are derived from the rank sums.
        """
        sums = _ClassSums(*(np.concatenate(parts, axis=-2) for parts in zip(*self._parts(block), strict=True)))
        if states is None:
            states = self._from_rank_sums(block, sums, first_partition)
        size, signs, total, zeros = sums.by_class * ~are_categories[:, None]  # a code has no order and no mean
        terms = {"signs": signs, "pairs": size * (size.sum(axis=0) - size)}
        for name, values in {"rows": size, "sum": total, "non_zero": size - zeros}.items():
            terms |= {f"{name}_in": values, f"{name}_out": values.sum(axis=0) - values}
        terms = {name: values.sum(axis=-1) for name, values in terms.items()}
        for place, state in enumerate(states):
            of_class = {name: values[place] for name, values in terms.items()}
            yield State(state.moments, state.averages | {CLASS_SUMS: Average(of_class["rows_in"], of_class)})

    def _parts(self, block: Block) -> Iterator[_ClassSums]:
        rows = self.segments.rows
        is_sparse = isinstance(block, Sparse) and np.isfinite(block.values).all()
        step = max(1, block.width * 2 * _SPARSE_ENTRIES // block.size if is_sparse else TILE_VALUES // len(rows))
        for start in range(0, block.width, step):
            stop = min(start + step, block.width)
            if is_sparse and isinstance(block, Sparse):
                yield self._of_sparse(block.choose(np.arange(start, stop)))
            else:
                tile = Tile.of(block.dense(start, stop, rows), self.label, with_moments=False)
                yield self._sums(tile.x, tile.y.values, tile.infinite)

    def _of_sparse(self, block: Sparse) -> _ClassSums:
        cell, rows, values = block.features, block.rows, block.values
        if len(self.segments.rows) < block.height or not values.all():
            cell, rows, values = (each[(self.number[rows] >= 0) & (values != 0)] for each in (cell, rows, values))
        if (segments := self.label.count.size) > 1:
            cell = cell * np.int64(segments) + self.segment[rows]
            cell, rows, values = (each[order] for order in [np.argsort(cell)] for each in (cell, rows, values))
        x = SparseCells(values.astype(float, copy=False), rows, cell, block.width, self.label)
        sums = self._sums(x, self.number.take(rows)[None], 0.0)
        zeros, at_zero = self.sizes - sums.by_class[0], 2 * x.by_cell(x.absent[0]) + x.zeros - x.count
        sums.by_class[[0, 3]] += zeros
        sums.by_class[1] += zeros * at_zero
        return sums

    def _sums(self, x: Cells, numbers: Array, infinite: Array | float) -> _ClassSums:
        stored, classes = x.stored, self.classes
        out = np.zeros((*stored.count.shape, classes, 4))
        ranks.class_sums(stored.ascending, stored.order, numbers, stored.bounds, stored.count, x.absent, out)
        by_class = out.reshape(*x.count.shape, classes, 4).transpose(3, 2, 0, 1)
        return _ClassSums(by_class, np.array(ties(x)), x.low, x.high, np.broadcast_to(infinite, x.count.shape))

    def _contrasts(self, block: Block, has_gaps: Array) -> dict[str, Average]:
        """With all the rows, the sums of each group are condensed for all classes at once, a few features at a time."""
        scoring = self.of_contrasts
        group_width = scoring.layout.shed_width
        if not (self.is_whole and group_width):
            return scoring.contrasts.summarize_where_needed(
                block, has_gaps, lambda part, are_categories: self.segments.summarize(part, scoring, are_categories)
            )
        step = max(1, _GROUP_VALUES // group_width)
        parts = (
            block.choose(np.arange(start, min(start + step, block.width))) for start in range(0, block.width, step)
        )
        states = (self.segments.summarize(part, scoring, np.zeros(part.width, bool)) for part in parts)
        return side_by_side(list(map(scoring.contrasts.condensed, states))).averages

    def _from_rank_sums(self, block: Block, sums: _ClassSums, first_partition: bool) -> Iterator[State]:
        size, n = sums.by_class[0], sums.by_class[0].sum(axis=0)
        has_gaps = (n < self.label.count).any(axis=1)
        size = np.ascontiguousarray(size if has_gaps.any() else size[:, :1])
        label_n, label_ties = size.sum(axis=0), np.zeros((*size.shape, len(Ties._fields)))
        ranks.indicator_tie_sums(size.ravel(), np.resize(label_n, size.size), label_ties.reshape(size.size, -1))
        y = SummedCells(label_n, 1.0 - (size < label_n), 0.0 + (size > 0), ties=Ties(*np.moveaxis(label_ties, -1, 0)))
        tile = ClassTile(SummedCells(n, sums.low, sums.high, ties=Ties(*sums.ties)), y, sums.infinite, sums.by_class[1])
        contrasts = self._contrasts(block, has_gaps) if first_partition else {}
        states = self.scoring.summarize_labels(tile, self.classes, first_partition=first_partition)
        for place, state in enumerate(states):
            # Of two classes, the contrasts may have one column that stands for both. It then has no axis of classes.
            of_class = self.of_contrasts.layout.along(
                "class", State(state.moments, contrasts), partial(_one_class, place)
            )
            yield State(state.moments, state.averages | of_class.averages)


def _one_class(place: int, values: Array, axis: int) -> Array:
    return values.take([place], axis=axis)
