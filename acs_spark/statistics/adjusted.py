"""This module scores what a feature adds to given columns: `mdc` between the residuals of the feature and the label.

Each segment has a regression of its own, and is scored in two views. The first view takes the segment whole. The
second cuts it into strata at the medians of the given columns, which shows a feature whose effect changes sign with
them. The stronger evidence counts, at twice its p-value.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.conditional.adjustment import Adjustment
from acs_spark.statistics.conditional.extra_terms import ExtraTerms
from acs_spark.statistics.feature_kinds import TileMaker, by_kind
from acs_spark.statistics.layout import Layout
from acs_spark.statistics.regression import Given, bases_without_each, basis_of
from acs_spark.statistics.scoring import OK, UNDEFINED, ScoresByMeasure, Scoring
from acs_spark.statistics.segments import Segments
from acs_spark.statistics.state import State, in_order, mapped, side_by_side
from acs_spark.statistics.tiles.blocks import Block
from acs_spark.statistics.tiles.groups import SegmentGroups
from acs_spark.statistics.tiles.tile import Tile

_KEPT_VALUES = 2**24
"""A task keeps this many values of regression bases for its next block, which take 128 MB."""
_INTERACTION_LOG_P = math.log(1e-4)
"""The score is that of the strata only if their p-value is under this. Otherwise it would be a maximum of noise."""
_IN_STRATA = "in cells: "
"""The keys of the second view have this prefix. Stored states use it, so it cannot change."""
_MEMBERS_TO_DOWNDATE = 4
"""Members share one basis if there are this many. With fewer, a new basis for each costs about as little."""


class Member(NamedTuple):
    """A member is a given column that is to be scored given all the other ones."""

    place: int
    """`place` is the member's place among the given columns."""
    terms: ExtraTerms
    """`terms` has the extra terms of the member's regression on the other columns."""


def layout_of_views(scoring: Scoring) -> Layout:
    """Return the layout of a state that has the measure's averages once for each view."""
    second_view = {_IN_STRATA + key: average for key, average in scoring.measure_layout.averages.items()}
    return scoring.layout.with_averages(second_view)


def scores_of_views(scoring: Scoring, state: State, repeats: int) -> ScoresByMeasure:
    """Return the scores of a merged state, each from the view that has the stronger evidence."""
    ((key, whole),) = scoring.scores(state, repeats).items()
    second_view = {name: state.averages[_IN_STRATA + name] for name in scoring.measure_layout.averages}
    strata = scoring.scores(State(state.moments, second_view), repeats)[key]
    twice_the_least = np.minimum(np.minimum(whole.log_p, strata.log_p) + math.log(2), 0.0)
    log_p = np.where(np.isnan(strata.log_p), whole.log_p, twice_the_least)
    score = np.where(strata.log_p < np.minimum(whole.log_p, _INTERACTION_LOG_P), strata.score, whole.score)
    # If the regression leaves nothing of the feature, or of the label, the feature adds nothing.
    adds_nothing = (whole.status == UNDEFINED) & np.isfinite(state.moments.high_x - state.moments.low_x)
    scores = whole._replace(
        score=np.where(adds_nothing, 0.0, score),
        log_p=np.where(adds_nothing, 0.0, log_p),
        status=np.where(adds_nothing, OK, whole.status),
    )
    return {key: scores}


class _Segment(NamedTuple):
    """This class holds the rows of one segment, in the order that `Segments` gave them.

    `rows` lists them as rows of a block. It and `label` have the shape (rows,).
    """

    rows: Array
    label: Array
    given: Given
    groups: SegmentGroups | None

    @property
    def group_numbers(self) -> Array | None:
        return None if self.groups is None else self.groups.number


class AdjustedSegments:
    """This class regresses the label and the features on the given columns in each segment, and scores the rest."""

    def __init__(self, segments: Segments, scoring: Scoring, given: Given, terms: ExtraTerms) -> None:
        """Prepare the regressions of these segments. `given` has a value for each row of a block."""
        self._segments = segments
        self._scoring = scoring
        self._given = given
        self._terms = terms
        self._layout = layout_of_views(scoring)
        self._kept_adjustments: dict[int, Adjustment] = {}

    def summarize(self, block: Block, are_categories: Array, *, first_partition: bool = True) -> State:
        """Return the state of what the block's features add to the given columns."""

        def of_kind(features: TileMaker) -> State:
            states = (
                self._of_views(features, self._segments.rows[span], self._adjustment(span), first_partition)
                for span in self._spans()
            )
            return reduce(self._layout.merge, states)

        kinds = by_kind(block, are_categories, self._scoring)
        return in_order([(places, of_kind(features)) for places, features in kinds])

    def summarize_members(self, block: Block, members: Sequence[Member]) -> State:
        """Return the state of a block whose features are these given columns, each scored given all the others."""
        return reduce(self._layout.merge, (self._of_members(block, members, span) for span in self._spans()))

    def _spans(self) -> Iterator[slice]:
        """Return the places of each segment among the ordered rows."""
        return itertools.starmap(slice, itertools.pairwise(self._segments.bounds.tolist()))

    def _segment(self, span: slice) -> _Segment:
        segments = self._segments
        rows = segments.rows[span]
        groups = None if segments.groups is None else segments.groups.part(span)
        return _Segment(rows, segments.label[span], self._given.rows(rows), groups)

    def _adjustment(self, span: slice) -> Adjustment:
        """Return the regression of one segment. It is kept for later blocks while memory allows."""
        if span.start in self._kept_adjustments:
            return self._kept_adjustments[span.start]
        segment = self._segment(span)
        basis = basis_of(segment.given, self._terms.of(segment.given), segment.group_numbers)
        adjustment = Adjustment(segment.label, segment.given, self._scoring.label, basis, segment.groups)
        if (len(self._kept_adjustments) + 1) * basis.span.size <= _KEPT_VALUES:
            self._kept_adjustments[span.start] = adjustment
        return adjustment

    def _of_members(self, block: Block, members: Sequence[Member], span: slice) -> State:
        """Return the state of the members in one segment."""
        segment = self._segment(span)
        basis_without = None
        states = []
        for feature, member in enumerate(members):
            others = segment.given.without(member.place)
            if member.terms.terms or len(members) < _MEMBERS_TO_DOWNDATE:
                basis = basis_of(others, member.terms.of(others), segment.group_numbers)
            else:
                if basis_without is None:
                    basis_without = bases_without_each(segment.given, segment.group_numbers)
                basis = basis_without(member.place)
            adjustment = Adjustment(segment.label, others, self._scoring.label, basis, segment.groups)
            is_category = segment.given.is_category[[member.place]]
            ((_, features),) = by_kind(block.choose(np.array([feature])), is_category, self._scoring)
            states.append(self._of_views(features, segment.rows, adjustment, first_partition=True))
        return side_by_side(states)

    def _of_views(self, features: TileMaker, rows: Array, adjustment: Adjustment, first_partition: bool) -> State:
        """Return the state of the features in the one segment that has these `rows`."""
        tiles = features.adjusted_tiles(rows, adjustment)
        return side_by_side([self._of_tiles(views, first_partition) for views in tiles])

    def _of_tiles(self, views: list[Tile], first_partition: bool) -> State:
        """Return the state of some features, from their tile in each view."""
        scoring = self._scoring
        whole = scoring.summarize(views[0], first_partition=first_partition)
        if len(views) > 1:
            strata = scoring.layout.pool(scoring.by_segment(views[1], first_partition))
        else:  # A segment that is too small to cut takes no part in the second view.
            of_measure = {key: whole.averages[key] for key in scoring.measure_layout.averages}
            strata = mapped(np.zeros_like, State(whole.moments, of_measure))
        second_view = {_IN_STRATA + key: average for key, average in strata.averages.items()}
        return State(whole.moments, whole.averages | second_view)
