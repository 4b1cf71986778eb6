"""--per-class: each class against the rest. One sort of a feature gives the rank sum of every class.

With aᵢ = Σⱼ sgn(xᵢ − xⱼ), which is twice the centred rank, let S be the sum of aᵢ over a class of k rows among n.
Then AUC = ½ + S / (2k(n − k)), and `spearman` and `kendall` against the class's indicator need only S and the ties.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from acs_spark import limits
from acs_spark.kernels.arrays import Array
from acs_spark.kernels.measures import ranks
from acs_spark.statistics.conditional.scoring import ConditionalScoring
from acs_spark.statistics.contrasts import grouped
from acs_spark.statistics.feature_kinds import TILE_VALUES
from acs_spark.statistics.inference.null_moments import Ties, ties
from acs_spark.statistics.label_kinds import Classes
from acs_spark.statistics.label_sets import LabelSet, contrast_sums
from acs_spark.statistics.randomness import Decoys
from acs_spark.statistics.scoring import CLASS_SUMS, Scoring
from acs_spark.statistics.segments import Segments
from acs_spark.statistics.state import Average, State, side_by_side
from acs_spark.statistics.tiles.blocks import Block, Sparse
from acs_spark.statistics.tiles.sparse_tile import SparseCells
from acs_spark.statistics.tiles.summed_tile import ClassTile, SummedCells
from acs_spark.statistics.tiles.tile import Cells, Tile

_SPARSE_ENTRIES = 2**17
"""Sorted at once, so that they stay in the cache."""
_OF_X_ALONE = re.compile(r".*_x|x[1-4]|mean|gram|with_square")
"""The names of the components that the label plays no part in."""
_GROUP_VALUES = 2**20
"""The most sums by group and class that are held at once: 8 MB."""


class _ClassSums(NamedTuple):
    """Arrays end in the axes (feature, segment)."""

    by_class: Array
    """Each class's rows, and its sums of aᵢ, of x and of x = 0. Shaped (4, class, ...)."""
    ties: Array
    low: Array
    high: Array
    infinite: Array


def has_rank_sums(scoring: Scoring, classes: int) -> bool:
    """Whether they give all that the scoring of one class's indicator needs."""
    needs_contrasts = scoring.design.has_groups or scoring.design.missingness
    can_contrast = classes <= limits.CONTRASTED_CLASSES
    return all(measure.takes_class_sums for measure, _ in scoring.wanted) and (can_contrast or not needs_contrasts)


class PerClass(LabelSet):
    def __init__(self, each: LabelSet, segments: Segments, *, by_rank_sums: bool, is_whole: bool) -> None:
        """`each` scores the indicators, unless rank sums can. The label of `segments` numbers the classes from 0.

        `is_whole` says whether the segments hold all the rows of the table.
        """
        super().__init__(each.scorings, each.segments_of)
        self.each, self.segments, self.by_rank_sums = each, segments, by_rank_sums
        self.is_whole = is_whole
        first, classes = self.scorings[0], len(self.scorings)
        kind = Classes(np.arange(float(classes)))
        self.of_contrasts = Scoring(first.wanted, kind, missing=first.missing, design=first.design, scores=False)
        self.label = Cells(segments.label[None], segments.bounds, is_sorted=True)
        self.segment, self.number = segments.segment_of_rows(), np.full(segments.height, -1.0)
        self.number[segments.rows] = segments.label
        cells = (self.segment + self.number * self.label.count.size)[segments.rows].astype(np.int64)
        self.sizes = np.bincount(cells, minlength=classes * self.label.count.size).reshape(classes, 1, -1)

    def summarize(self, block: Block, are_categories: Array, *, first_partition: bool = True) -> Iterator[State]:
        if isinstance(block, Decoys):
            yield from self.each.summarize(block, are_categories, first_partition=first_partition)
            return
        sums = _ClassSums(*(np.concatenate(parts, axis=-2) for parts in zip(*self._parts(block), strict=True)))
        if self.by_rank_sums and not are_categories.any():
            states = self._from_rank_sums(block, sums, first_partition)
        else:
            states = self.each.summarize(block, are_categories, first_partition=first_partition)
        size, signs, total, zeros = sums.by_class * ~are_categories[:, None]  # a code has no order and no mean
        terms = {"signs": signs, "pairs": size * (size.sum(axis=0) - size)}
        for name, values in {"rows": size, "sum": total, "non_zero": size - zeros}.items():
            terms |= {f"{name}_in": values, f"{name}_out": values.sum(axis=0) - values}
        terms = {name: values.sum(axis=-1) for name, values in terms.items()}
        for place, state in enumerate(states):
            of_class = {name: values[place] for name, values in terms.items()}
            yield State(state.moments, state.averages | {CLASS_SUMS: Average(of_class["rows_in"], of_class)})

    def _parts(self, block: Block) -> Iterator[_ClassSums]:
        rows, missing = self.segments.rows, self.scorings[0].missing
        is_sparse = isinstance(block, Sparse) and not len(missing) and np.isfinite(block.values).all()
        step = max(1, block.width * 2 * _SPARSE_ENTRIES // block.size if is_sparse else TILE_VALUES // len(rows))
        for start in range(0, block.width, step):
            stop = min(start + step, block.width)
            if is_sparse and isinstance(block, Sparse):
                yield self._of_sparse(block.choose(np.arange(start, stop)))
            else:
                tile = Tile.of(block.dense(start, stop, rows), self.label, missing, with_moments=False)
                yield self._sums(tile.x, tile.y.values, tile.infinite)

    def _of_sparse(self, block: Sparse) -> _ClassSums:
        cell, rows, values = block.features, block.rows, block.values
        if len(self.segments.rows) < block.height or not values.all():
            cell, rows, values = (each[(self.number[rows] >= 0) & (values != 0)] for each in (cell, rows, values))
        if (segments := self.label.count.size) > 1:
            cell = cell * np.int64(segments) + self.segment[rows]
            cell, rows, values = (each[order] for order in [np.argsort(cell)] for each in (cell, rows, values))
        x = SparseCells(values.astype(float, copy=False), rows, cell, block.width, self.label)
        sums = self._sums(x, self.number.take(rows)[None], np.zeros(x.count.shape))
        zeros, at_zero = self.sizes - sums.by_class[0], 2 * x.by_cell(x.absent[0]) + x.zeros - x.count
        sums.by_class[[0, 3]] += zeros
        sums.by_class[1] += zeros * at_zero
        return sums

    def _sums(self, x: Cells, numbers: Array, infinite: Array) -> _ClassSums:
        stored, classes = x.stored, len(self.scorings)
        out = np.zeros((*stored.count.shape, classes, 4))
        ranks.class_sums(stored.ascending, stored.order, numbers, stored.bounds, stored.count, x.absent, out)
        by_class = out.reshape(*x.count.shape, classes, 4).transpose(3, 2, 0, 1)
        return _ClassSums(by_class, np.array(ties(x)), x.low, x.high, infinite)

    def _contrasts(self, block: Block, has_gaps: Array) -> dict[str, Average]:
        """With all the rows, the sums of each group are condensed for all classes at once, a few features at a time."""
        scoring = self.of_contrasts
        if not (self.is_whole and scoring.contrasts.group_width):
            return contrast_sums(lambda: self.segments, block, scoring, has_gaps)
        step = max(1, _GROUP_VALUES // scoring.contrasts.group_width)
        parts = (
            block.choose(np.arange(start, min(start + step, block.width))) for start in range(0, block.width, step)
        )
        states = (self.segments.summarize(part, scoring, np.zeros(part.width, bool)) for part in parts)
        return side_by_side(list(map(scoring.condensed, states))).averages

    def _from_rank_sums(self, block: Block, sums: _ClassSums, first_partition: bool) -> Iterator[State]:
        size, n = sums.by_class[0], sums.by_class[0].sum(axis=0)
        has_gaps = (n < self.label.count).any(axis=1)
        size = np.ascontiguousarray(size if has_gaps.any() else size[:, :1])
        label_n, label_ties = size.sum(axis=0), np.zeros((*size.shape, len(Ties._fields)))
        ranks.indicator_tie_sums(size.ravel(), np.resize(label_n, size.size), label_ties.reshape(size.size, -1))
        y = SummedCells(label_n, 1.0 - (size < label_n), 0.0 + (size > 0), ties=Ties(*np.moveaxis(label_ties, -1, 0)))
        tile = ClassTile(SummedCells(n, sums.low, sums.high, ties=Ties(*sums.ties)), y, sums.infinite, sums.by_class[1])
        contrasts = self._contrasts(block, has_gaps) if first_partition else {}
        states = self.scorings[0].summarize_labels(tile, len(self.scorings), first_partition=first_partition)
        for place, state in enumerate(states):
            yield State(
                state.moments, state.averages | {key: _of_class(each, place) for key, each in contrasts.items()}
            )


def _of_class(contrasts: Average, place: int) -> Average:
    """One class's part of the contrasts of all. Of two classes, one may stand for both."""

    def chosen(name: str, values: Array) -> Array:
        axis = grouped.LABEL_AXES.get(name) if "products" in contrasts.means else 1
        return values if axis is None else values.take([place], axis=axis, mode="clip")

    return Average(contrasts.weight, {name: chosen(name, values) for name, values in contrasts.means.items()})


def of_absent_class(other: State, scoring: Scoring) -> State:
    """The state of a class that has no row here is made from that of any `other` class on the same rows.

    Its indicator is zero throughout, so every sum that involves the label is zero, and those of x alone stay.
    """
    zero = np.zeros_like(other.moments.n)  # (features,)
    moments = other.moments._replace(mean_y=zero, variance_y=zero, covariance=zero)
    if not isinstance(scoring, ConditionalScoring):  # its sums have the same unit, whatever the label
        moments = moments._replace(
            low_y=np.where(moments.n > 0, 0.0, np.inf), high_y=np.where(moments.n > 0, 0.0, -np.inf)
        )
    averages = {}
    for key, (weight, means) in other.averages.items():
        found = {
            name: values if _OF_X_ALONE.fullmatch(name) else np.zeros_like(values) for name, values in means.items()
        }
        if key == CLASS_SUMS:
            weight = zero
            for name in ("rows", "sum", "non_zero"):
                found[f"{name}_out"] = means[f"{name}_out"] + means[f"{name}_in"]
        elif key.endswith(" sas") or (scoring.weights == "inverse-variance" and key.endswith((" acs", " centered"))):
            weight = zero  # such a segment counts only where the label varies
        elif "share" in found:
            found["share"][0] = weight > 0
        averages[key] = Average(weight, found)
    return State(moments, averages)
