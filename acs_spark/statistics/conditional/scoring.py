"""What a feature adds to given columns: `mdc` between what regressions on them leave of it and of the label.

There are two views. One takes each segment whole. The other cuts it into cells at the medians of the given columns,
which shows a feature whose effect changes sign with them. The stronger evidence counts, at twice its p-value.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.conditional.adjustment import Adjustment
from acs_spark.statistics.conditional.extra_terms import ExtraTerms
from acs_spark.statistics.contrasts.contrast_tests import Design
from acs_spark.statistics.contrasts.grouped import SegmentGroups
from acs_spark.statistics.feature_kinds import DenseNumbers, by_kind
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.measure import Measure
from acs_spark.statistics.regression import Given, bases_without_each, basis_of
from acs_spark.statistics.scoring import OK, UNDEFINED, Scores, Scoring
from acs_spark.statistics.segments import Segments
from acs_spark.statistics.state import Average, State, mapped, pool, side_by_side
from acs_spark.statistics.tiles.blocks import Block
from acs_spark.statistics.tiles.tile import Tile

_KEPT_VALUES = 2**24
"""The regression bases that a task keeps for its next block: 128 MB."""
_INTERACTS = math.log(1e-4)
"""The score is that of the cells only if their p-value is under this. Otherwise it would be a maximum of noise."""
_IN_CELLS = "in cells: "
_MEMBERS_TO_DOWNDATE = 4
"""With fewer, a basis for each member costs about as little as one for all."""


class Member(NamedTuple):
    """A given column that is to be scored given all the others."""

    place: int
    terms: ExtraTerms
    """Of those others."""


class ConditionalScoring(Scoring):
    def __init__(
        self,
        measure: Measure,
        label: LabelKind,
        *,
        weights: str = "size",
        missing: Sequence[float] = (),
        design: Design | None = None,
        scores: bool = True,
    ) -> None:
        # Each segment has a regression of its own, so its products must be centred inside it.
        label = replace(label, is_residual=True)
        super().__init__([(measure, "centered")], label, weights=weights, missing=missing, design=design, scores=scores)
        self.plain = dict(self.transforms)
        self.transforms |= {_IN_CELLS + key: transform for key, transform in self.plain.items()}
        self.width = 2 * self.width - self.contrasts.width

    def warm_up(self) -> None:
        """Its kernels are few."""

    def of_views(self, tiles: list[Tile], *, first_partition: bool) -> State:
        whole = self.summarize(tiles[0], first_partition=first_partition)
        # A segment that is too small to cut takes no part in that view.
        if len(tiles) > 1:
            cells = pool(self._measured(tiles[1], first_partition), self.transforms).averages
        else:
            plain = State(whole.moments, {key: whole.averages[key] for key in self.plain})
            cells = mapped(np.zeros_like, plain).averages
        return State(whole.moments, whole.averages | {_IN_CELLS + key: average for key, average in cells.items()})

    def with_both_classes(self, state: State) -> State:
        """A state of two classes has the residuals of the second alone. Among more classes, each has its own.

        Those of the first are the second's with the other sign, so squared distances between rows double.
        """
        averages = {}
        for key, (weight, means) in state.averages.items():
            if (transform := self.transforms.get(key)) is not None:
                weight = weight * 2 ** (transform.weight_degree[1] / 2)
                means = {name: values * 2 ** (transform.degrees[name][1] / 2) for name, values in means.items()}
            else:  # contrasts, by score of the feature, class and feature
                mirrored = means | {"rise": means["fall"], "fall": means["rise"]}
                mirrored |= {name: -means[name] for name in ("statistic", "third")}
                means = {name: np.concatenate([mirrored[name], means[name]], axis=1) for name in means}
            averages[key] = Average(weight, means)
        return State(state.moments, averages)

    def _scores(self, state: State, repeats: int) -> dict[tuple[str, str], Scores]:
        ((key, whole),) = super()._scores(state, repeats).items()
        cells = super()._scores(
            state._replace(averages={name: state.averages[_IN_CELLS + name] for name in self.plain}), repeats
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

    def __init__(
        self, label: Array, segment: Array, rows: Array, groups: Array | None, given: Given, terms: ExtraTerms
    ) -> None:
        super().__init__(label, segment, rows, groups)
        self.given, self.terms = given, terms
        self.adjustments: dict[int, Adjustment] = {}

    def _part(self, start: int, stop: int) -> tuple[Array, Given, SegmentGroups | None]:
        """The label, the given columns and the groups of the segment between these bounds."""
        rows = slice(start, stop)
        return self.label[rows], self.given.rows(self.rows[rows]), self.groups and self.groups.part(rows)

    def _adjustment(self, start: int, stop: int, kind: LabelKind) -> Adjustment:
        """It serves later blocks too, while memory allows."""
        if start in self.adjustments:
            return self.adjustments[start]
        label, given, groups = self._part(start, stop)
        found = Adjustment(
            label, given, kind, basis_of(given, self.terms.of(given), None if groups is None else groups.number), groups
        )
        if (len(self.adjustments) + 1) * found.basis.span.size <= _KEPT_VALUES:
            self.adjustments[start] = found
        return found

    def _adjusted(
        self, features: DenseNumbers, start: int, stop: int, adjustment: Adjustment, first_partition: bool
    ) -> State:
        scoring, tiles = features.scoring, features.adjusted_tiles(self.rows[start:stop], adjustment)
        assert isinstance(scoring, ConditionalScoring)
        return side_by_side([scoring.of_views(views, first_partition=first_partition) for views in tiles])

    def _summarize(self, features: DenseNumbers, first_partition: bool) -> State:
        states = (
            self._adjusted(features, *bounds, self._adjustment(*bounds, features.scoring.label), first_partition)
            for bounds in itertools.pairwise(self.bounds.tolist())
        )
        return reduce(features.scoring.merge, states)

    def summarize_members(self, block: Block, scoring: Scoring, members: Sequence[Member]) -> State:
        """The block's features are these given columns. Each is scored given all the others."""

        def of_segment(start: int, stop: int) -> State:
            (label, given, groups), downdated, states = self._part(start, stop), None, []
            numbers = None if groups is None else groups.number
            for feature, (place, terms) in enumerate(members):
                others = given.without(place)
                if terms.terms or len(members) < _MEMBERS_TO_DOWNDATE:
                    basis = basis_of(others, terms.of(others), numbers)
                else:
                    downdated = downdated or bases_without_each(given, numbers)
                    basis = downdated(place)
                ((_, member),) = by_kind(block.choose(np.array([feature])), given.is_category[[place]], scoring)
                states.append(
                    self._adjusted(member, start, stop, Adjustment(label, others, scoring.label, basis, groups), True)
                )
            return side_by_side(states)

        return reduce(scoring.merge, map(of_segment, self.bounds[:-1], self.bounds[1:]))
