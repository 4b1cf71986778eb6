"""This module is the inner loop of the joint search. It revises the set among a pool of promising features.

The pool is held on the driver, on a bounded sample of the rows. A feature is named by its place among the features of
the table. The members are the features in the set so far, and the candidates are those that might join them.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence

import numpy as np

from acs_spark.analyses import choose_analysis
from acs_spark.analyses.base import DEFAULT_SEGMENT_ROWS, Analysis, Features, Fit, TaskRows
from acs_spark.engines.base import Engine
from acs_spark.kernels.arrays import Array
from acs_spark.measures import BUILT_IN
from acs_spark.passes.plan import Plan
from acs_spark.passes.scans import RowScan
from acs_spark.statistics.adjusted import Member
from acs_spark.statistics.conditional.extra_terms import ExtraTerms, choose_terms
from acs_spark.statistics.conditional.stepwise import entering
from acs_spark.statistics.regression import Given, basis_of
from acs_spark.statistics.tiles.blocks import Columns

SAMPLE_ROWS = 2 * DEFAULT_SEGMENT_ROWS
"""The pool holds at most this many rows, or two full segments, which bounds the driver's time and memory."""
_RIVAL_CORRELATION = 0.7
"""A feature may take a member's place only if their correlation is above this. The value is set by judgement."""
_RIVAL_GAIN = 2.0
"""A rival takes a member's place only if it lowers the residual sum of squares by this many residual variances.

The margin is set by judgement, so that a copy which fits better only by luck seldom displaces a member.
"""
_MOST_RIVALS = 8
"""The search tries this many of a member's closest copies in its place. Each one costs a regression."""
_MOST_MEMBERS_WITH_TERMS = 10
"""The members of a larger set are tested with splines alone, since choosing extra terms for each is slow.

Candidates are always tested with the extra terms.
"""
_SHORTCUT_FACTOR = 2
"""A feature needs this many times the usual log p to enter with no full test of its own. Borderline ones wait."""


def adjusted_analysis(of_run: Analysis, members: Sequence[Member] = ()) -> Analysis:
    """Return the analysis by which the search judges features, whatever measure the run itself has."""
    analysis = choose_analysis([(BUILT_IN["mdc"], "centered")], has_given=True, members=members)
    return analysis.for_label(of_run.label, of_run.design)


class Pool:
    """A pool holds some features on a sample of the rows, and tests what each adds to a set of members."""

    def __init__(self, plan: Plan, engine: Engine) -> None:
        """Start with no features. The `plan` must have an `adjusted_analysis`."""
        self.plan = plan
        self.engine = engine
        self.analysis = plan.analysis
        self.fixed = list(plan.table.roles.given_features)
        """`fixed` lists the entries of an array column that --given names. Every test is given them."""
        self.are_categories = plan.table.are_categories()  # (features of the table,)
        self.values: dict[int, Array] = {}
        """`values` holds each feature that has been fetched, with the shape (sample rows,)."""
        self.is_whole = plan.row_counts.label.labelled <= SAMPLE_ROWS
        """`is_whole` is true if the sample has every labelled row of the table."""
        self._terms: dict[tuple[int, ...], ExtraTerms] = {}
        self._members_log_p: dict[tuple[int, ...], Array] = {}

    def fetch(self, features: Sequence[int], step: str) -> None:
        """Read those of the features that the pool lacks. `step` is the name on the progress bar."""
        new = [feature for feature in [*self.fixed, *features] if feature not in self.values]
        if not new:
            return
        sample, self.plan = RowScan(self.plan, new).sample(self.engine, SAMPLE_ROWS, step)
        # Every fetch samples the same rows, so the features of different fetches line up.
        self.rows = sample.rows
        self.values.update(zip(new, sample.values, strict=True))

    def _matrix(self, features: Sequence[int]) -> Array:
        """Return the values of some fetched features, with the shape (features, sample rows)."""
        return np.array([self.values[feature] for feature in features]).reshape(len(features), len(self.rows.label))

    def given(self, members: Sequence[int]) -> Given:
        """Return what a test is given: the run's given columns, then the `fixed` features, then the members."""
        features = [*self.fixed, *members]
        values = np.vstack([self.rows.given.T, self._matrix(features)])
        return Given(values, self.plan.table.given_are_categories(features), self.rows.hazard)

    def terms(self, members: Sequence[int]) -> ExtraTerms:
        """Return the terms that the regression on the members needs besides their splines."""
        key = tuple(members)
        if key not in self._terms:
            self._terms[key] = choose_terms(self.rows.label, self.given(members), self.analysis.label, self.rows.group)
        return self._terms[key]

    def each_given_the_others(self, members: Sequence[int]) -> list[Member]:
        """Return each member's place among the given columns, with the extra terms for a regression on the others."""
        first_place = self.rows.given.shape[1] + len(self.fixed)
        described = []
        for place in range(len(members)):
            others = [*members[:place], *members[place + 1 :]]
            terms = self.terms(others) if len(members) <= _MOST_MEMBERS_WITH_TERMS else ExtraTerms()
            described.append(Member(first_place + place, terms))
        return described

    def _segments(self) -> Array:
        """Return the segment of each row of the sample, with the shape (sample rows,)."""
        rows = self.rows
        partitioning = self.plan.partitioning
        are_fixed = partitioning.keys is not None
        is_striped = partitioning.sample_edges is not None
        if are_fixed or (self.is_whole and not is_striped):
            return partitioning.segments(rows.position, rows.segment, rows.group, 0)
        # The rows are dealt in turn. A group must stay whole, so with --groups they all form one segment.
        count = math.ceil(len(rows.label) / DEFAULT_SEGMENT_ROWS) if rows.group is None else 1
        return np.arange(len(rows.label)) % count

    def _task_rows(self, members: Sequence[int]) -> TaskRows:
        """Return the sample in the form in which a task hands its rows to an analysis."""
        rows = self.rows
        every_row = np.arange(len(rows.label))
        return TaskRows(lambda place: rows.label, every_row, self._segments(), rows.group, self.given(members))

    def _log_p(self, analysis: Analysis, scored: Sequence[int], members: Sequence[int]) -> Array:
        """Return the log p of each `scored` feature, with the shape (scored,). One that has no test gets 0."""
        block = Columns(self._matrix(scored))
        features = Features(block, np.arange(len(scored)), self.are_categories[list(scored)])
        (state,) = analysis.bind([analysis], self._task_rows(members))(features)
        (scores,) = analysis.finish(state).values()
        return np.nan_to_num(scores.log_p, nan=0.0)

    def log_p(self, candidates: Sequence[int], members: Sequence[int]) -> Array:
        """Return the log p of what each candidate adds to the members, with the shape (candidates,)."""
        return self._log_p(self.analysis.with_fit(Fit(self.terms(members))), candidates, members)

    def members_log_p(self, members: Sequence[int]) -> Array:
        """Return the log p of what each member adds to the others, with the shape (members,)."""
        key = tuple(members)
        if key not in self._members_log_p:
            analysis = adjusted_analysis(self.analysis, self.each_given_the_others(members))
            self._members_log_p[key] = self._log_p(analysis, members, members)
        return self._members_log_p[key]

    def search(
        self, members: list[int], candidates: Sequence[int], bar: float, most: int, kept: Collection[int]
    ) -> list[int]:
        """Return the set after stepwise selection, which adds and drops members in turn until the set settles.

        The best candidates enter while their log p is under `bar`, up to `most` members. A member then leaves if its
        own log p is no longer under `bar`, unless it is among the `kept`.
        """
        seen = set()
        while frozenset(members) not in seen:
            seen.add(frozenset(members))
            grown = self._with_entering(members, candidates, bar, most)
            if len(grown) == len(members):
                return grown
            members = self._without_leaving(grown, bar, kept)
            if len(members) == len(grown):
                break
        return members

    def _with_entering(self, members: list[int], candidates: Sequence[int], bar: float, most: int) -> list[int]:
        """Return the members, followed by the candidates that enter, up to `most` in all."""
        members = list(members)
        while len(members) < most:
            new = self._entering(members, candidates, bar, most - len(members))
            if not new:
                break
            members += new
        return members

    def _without_leaving(self, members: list[int], bar: float, kept: Collection[int]) -> list[int]:
        """Drop the weakest member until all are significant or `kept`, or one is left. Return those that remain."""
        members = list(members)
        while len(members) > 1:
            is_kept = [member in kept for member in members]
            log_p = np.where(is_kept, -np.inf, self.members_log_p(members))
            if log_p.max() < bar:
                break
            del members[int(log_p.argmax())]
        return members

    def _entering(self, members: list[int], candidates: Sequence[int], bar: float, most: int) -> list[int]:
        """Return up to `most` candidates that enter together.

        The first is the best by the full test. The others are significant by that test too, and still add to those
        before them by least squares.
        """
        others = [feature for feature in candidates if feature not in members]
        if not others:
            return []
        log_p = self.log_p(others, members)
        best_first = np.argsort(log_p, kind="stable")
        significant = [others[place] for place in best_first[: (log_p < bar).sum()]]
        if len(significant) < 2 or most == 1:
            return significant[:1]
        given = self.given(members)
        basis = basis_of(given)
        columns = Given(self._matrix(significant), self.are_categories[significant])
        label = self.analysis.label.to_regress(self.rows.label, given, basis)
        places = entering(columns, label, basis, _SHORTCUT_FACTOR * bar)
        return [significant[place] for place in itertools.islice(places, most)]

    def correlations(self, features: Sequence[int], members: Sequence[int] = ()) -> Array:
        """Return the absolute correlations between the features' residuals, from their regression on the members.

        The shape is (features, features). Every correlation of a category is 0.
        """
        values = self._matrix(features)
        with np.errstate(all="ignore"):
            # Dividing by the largest value keeps the squares from overflowing.
            values = values / np.abs(np.nan_to_num(values)).max(axis=1, keepdims=True)
            residuals = np.nan_to_num(basis_of(self.given(members)).residuals(values))
            residuals[self.are_categories[list(features)]] = 0.0
            residuals = np.nan_to_num(residuals / np.linalg.norm(residuals, axis=1, keepdims=True))
        return np.abs(residuals @ residuals.T)

    def best_of_their_kind(self, members: list[int]) -> list[int]:
        """Return the members, with each replaced by a close copy of it if that fits the label better.

        A close copy can enter first, and then hide the feature that it copies. That one fits the label better.
        """
        members = list(members)
        known = [feature for feature in self.values if feature not in self.fixed]
        label_columns = self.analysis.label.as_columns(self.rows.label)  # (columns of the label, sample rows)
        correlations = self.correlations(known)

        def residual_squares(features: list[int]) -> float:
            return float((basis_of(self.given(features)).residuals(label_columns) ** 2).sum())

        for place, member in enumerate(members):
            closeness = correlations[known.index(member)]
            alike = [known[index] for index in np.argsort(-closeness) if closeness[index] > _RIVAL_CORRELATION]
            rivals = [feature for feature in alike if feature not in members]
            if not rivals:
                continue
            to_beat = residual_squares(members) * (1 - _RIVAL_GAIN / len(self.rows.label))
            for rival in rivals[:_MOST_RIVALS]:
                with_rival = residual_squares([*members[:place], rival, *members[place + 1 :]])
                if with_rival < to_beat:
                    members[place] = rival
                    to_beat = with_rival
        return members
