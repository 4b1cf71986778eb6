"""What a feature adds to given columns: `mdc` between what regressions on them leave of it and of the label.

There are two views. One takes each segment whole. The other cuts it into cells at the medians of the given columns,
which shows a feature whose effect changes sign with them. The stronger evidence counts, at twice its p-value.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.adjustment import Adjustment, dense_tiles, sparse_tiles
from acs_spark.statistics.blocks import Sparse
from acs_spark.statistics.measure import LabelKind, Measure
from acs_spark.statistics.regression import Given
from acs_spark.statistics.scoring import OK, UNDEFINED, Scores, Scoring
from acs_spark.statistics.segments import TILE_VALUES, Segments, Values
from acs_spark.statistics.state import State, combine, side_by_side
from acs_spark.statistics.tile import Tile

_KEPT_VALUES = 2**24
_SPARSE_CELLS = 2**16
_INTERACTS = math.log(1e-4)
_IN_CELLS = "in cells: "


class ConditionalScoring(Scoring):
    def __init__(
        self, measure: Measure, label: LabelKind, *, weights: str = "size", missing: Sequence[float] = ()
    ) -> None:
        # Each segment has a regression of its own, so its products must be centred inside it.
        super().__init__([(measure, "centered")], replace(label, is_residual=True), weights=weights, missing=missing)
        self.plain = dict(self.transforms)
        self.transforms |= {_IN_CELLS + key: transform for key, transform in self.plain.items()}
        self.width *= 2

    def rehearse(self) -> None:
        """Its kernels are few."""

    def of_views(self, tiles: list[Tile], *, first_partition: bool) -> State:
        whole, *in_cells = (self.summarize(tile, first_partition=first_partition) for tile in tiles)
        # A segment that is too small to cut takes no part in that view.
        cells = (in_cells[0] if in_cells else combine(lambda arrays: np.zeros_like(arrays[0]), [whole])).averages
        return State(whole.moments, whole.averages | {_IN_CELLS + key: own for key, own in cells.items()})

    def finish(self, state: State, repeats: int = 1) -> dict[tuple[str, str], Scores]:
        ((key, whole),) = super().finish(state, repeats).items()
        cells = super().finish(
            state._replace(averages={own: state.averages[_IN_CELLS + own] for own in self.plain}), repeats
        )[key]
        log_p = np.where(
            np.isnan(cells.log_p), whole.log_p, np.minimum(np.minimum(whole.log_p, cells.log_p) + math.log(2), 0.0)
        )
        score = np.where(cells.log_p < np.minimum(whole.log_p, _INTERACTS), cells.score, whole.score)
        # With nothing left of the feature, or of the label, the feature adds nothing.
        adds_nothing = (whole.status == UNDEFINED) & np.isfinite(state.moments.high_x - state.moments.low_x)
        score, log_p = (np.where(adds_nothing, 0.0, values) for values in (score, log_p))
        return {key: whole._replace(score=score, log_p=log_p, status=np.where(adds_nothing, OK, whole.status))}


class ConditionalSegments(Segments):
    """Segments whose label and features are regressed on the given columns before they are scored."""

    def __init__(self, label: Array, segment: Array, rows: Array, given: Given) -> None:
        super().__init__(label, segment, rows)
        self.given = given
        self.adjustments: dict[int, Adjustment] = {}

    def without(self, column: int) -> ConditionalSegments:
        other = copy.copy(self)
        other.given, other.adjustments = self.given.without(column), {}
        return other

    def _each_segment(self, scoring: Scoring, summarize: Callable[[Array, Adjustment], State]) -> State:
        def states() -> Iterator[State]:
            for start, stop in zip(self.bounds, self.bounds[1:], strict=False):
                rows = self.rows[start:stop]
                found = self.adjustments.get(start) or Adjustment(
                    self.label[start:stop], self.given.rows(rows), scoring.label
                )
                if (len(self.adjustments) + 1) * found.basis.size <= _KEPT_VALUES:
                    self.adjustments[start] = found
                yield summarize(rows, found)

        return reduce(scoring.merge, states())

    def _summarize(
        self, values: Values, width: int, scoring: Scoring, first_partition: bool, *, nominal: bool
    ) -> State:
        assert isinstance(scoring, ConditionalScoring)

        def summarize(rows: Array, adjustment: Adjustment) -> State:
            step, bounds = max(1, TILE_VALUES // len(rows) // len(adjustment.residuals)), np.array([0, len(rows)])
            parts = (values(start, min(start + step, width), rows, bounds) for start in range(0, width, step))
            tiles = (dense_tiles(part, adjustment, scoring.missing, nominal) for part in parts)
            return side_by_side([scoring.of_views(views, first_partition=first_partition) for views in tiles])

        return self._each_segment(scoring, summarize)

    def _summarize_sparse(self, block: Sparse, scoring: Scoring, first_partition: bool) -> State:
        assert isinstance(scoring, ConditionalScoring)

        def summarize(rows: Array, adjustment: Adjustment) -> State:
            step = max(1, _SPARSE_CELLS // len(adjustment.views[-1].places.bounds))
            parts = (
                block.choose(np.arange(start, min(start + step, block.width))) for start in range(0, block.width, step)
            )
            tiles = (sparse_tiles(part, rows, adjustment) for part in parts)
            return side_by_side([scoring.of_views(views, first_partition=first_partition) for views in tiles])

        return self._each_segment(scoring, summarize)
