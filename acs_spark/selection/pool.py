"""The inner loop of the joint search: a pool of promising features, on the driver, on a bounded sample of the rows."""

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
_ALIKE = 0.7
"""The correlation from which one feature may take another's place."""
_BETTER_FIT = 2.0
"""By this many residual variances, for it to do so."""
_FEW_MEMBERS = 10
"""The members of a larger set are tested with splines alone, since choosing terms for each is slow. Candidates never
are.
"""
_SURELY = 2
"""To enter with no full test of its own, a feature needs this many times the usual log p. Borderline ones wait."""
_RIVALS = 8
"""How many of the features most like a member are tried in its place."""


def adjusted_analysis(of_run: Analysis, members: Sequence[Member] = ()) -> Analysis:
    """Return the analysis by which the search judges features, whatever measure the run itself has."""
    analysis = choose_analysis([(BUILT_IN["mdc"], "centered")], has_given=True, members=members)
    return analysis.for_label(of_run.label, of_run.design)


class Pool:
    def __init__(self, plan: Plan, engine: Engine) -> None:
        """The plan's scoring is conditional."""
        self.plan, self.engine, self.analysis = plan, engine, plan.analysis
        self.fixed = list(plan.table.roles.given_features)
        self.are_categories = plan.table.are_categories()
        self.values: dict[int, Array] = {}
        self._terms: dict[tuple[int, ...], ExtraTerms] = {}
        self._members_log_p: dict[tuple[int, ...], Array] = {}
        self.is_whole = plan.row_counts.label.labelled <= SAMPLE_ROWS

    def fetch(self, features: Sequence[int], step: str) -> None:
        if new := [feature for feature in [*self.fixed, *features] if feature not in self.values]:
            sample, self.plan = RowScan(self.plan, new).sample(self.engine, SAMPLE_ROWS, step)
            self.rows = sample.rows
            self.values.update(zip(new, sample.values, strict=True))

    def _matrix(self, features: Sequence[int]) -> Array:
        return np.array([self.values[feature] for feature in features]).reshape(len(features), len(self.rows.label))

    def given(self, members: Sequence[int]) -> Given:
        features = [*self.fixed, *members]
        values = np.vstack([self.rows.given.T, self._matrix(features)])
        return Given(values, self.plan.table.given_are_categories(features), self.rows.hazard)

    def terms(self, members: Sequence[int]) -> ExtraTerms:
        """What the regression on the members needs besides their splines."""
        if (key := tuple(members)) not in self._terms:
            self._terms[key] = choose_terms(self.rows.label, self.given(members), self.analysis.label, self.rows.group)
        return self._terms[key]

    def each_given_the_others(self, members: Sequence[int]) -> list[Member]:
        first = self.rows.given.shape[1] + len(self.fixed)
        return [
            Member(
                first + at,
                self.terms([*members[:at], *members[at + 1 :]]) if len(members) <= _FEW_MEMBERS else ExtraTerms(),
            )
            for at in range(len(members))
        ]

    def _task_rows(self, members: Sequence[int]) -> TaskRows:
        rows, partitioning = self.rows, self.plan.partitioning
        every = np.arange(len(rows.label))
        if partitioning.keys is not None or (self.is_whole and partitioning.sample_edges is None):
            segment = partitioning.segments(rows.position, rows.segment, rows.group, 0)
        else:  # groups must stay whole
            segment = every % (math.ceil(len(every) / DEFAULT_SEGMENT_ROWS) if rows.group is None else 1)
        return TaskRows(lambda place: rows.label, every, segment, rows.group, self.given(members))

    def _log_p(self, analysis: Analysis, scored: Sequence[int], members: Sequence[int]) -> Array:
        block = Columns(self._matrix(scored))
        features = Features(block, np.arange(len(scored)), self.are_categories[list(scored)])
        (state,) = analysis.bind([analysis], self._task_rows(members))(features)
        (scores,) = analysis.finish(state).values()
        return np.nan_to_num(scores.log_p, nan=0.0)

    def log_p(self, candidates: Sequence[int], members: Sequence[int]) -> Array:
        """Of what each candidate adds to the members."""
        return self._log_p(self.analysis.with_fit(Fit(self.terms(members))), candidates, members)

    def members_log_p(self, members: Sequence[int]) -> Array:
        """Of what each member adds to the others."""
        if (key := tuple(members)) not in self._members_log_p:
            analysis = adjusted_analysis(self.analysis, self.each_given_the_others(members))
            self._members_log_p[key] = self._log_p(analysis, members, members)
        return self._members_log_p[key]

    def search(
        self, members: list[int], candidates: Sequence[int], bar: float, most: int, kept: Collection[int]
    ) -> list[int]:
        """Add the best while its log p is under `bar`. Then drop any member whose own no longer is, unless `kept`."""
        members, seen = list(members), set()
        while frozenset(members) not in seen:
            seen.add(frozenset(members))
            before = len(members)
            while len(members) < most and (new := self._entering(members, candidates, bar, most - len(members))):
                members += new
            if len(members) == before:
                break
            grown = len(members)
            while len(members) > 1:
                log_p = np.where([member in kept for member in members], -np.inf, self.members_log_p(members))
                if log_p.max() < bar:
                    break
                del members[int(log_p.argmax())]
            if len(members) == grown:
                break
        return members

    def _entering(self, members: list[int], candidates: Sequence[int], bar: float, most: int) -> list[int]:
        """The best by the full test, and then other significant ones that still add to it by least squares."""
        if not (others := [feature for feature in candidates if feature not in members]):
            return []
        log_p = self.log_p(others, members)
        significant = [others[at] for at in np.argsort(log_p, kind="stable")[: (log_p < bar).sum()]]
        if len(significant) < 2 or most == 1:
            return significant[:1]
        given = self.given(members)
        basis, found = basis_of(given), Given(self._matrix(significant), self.are_categories[significant])
        label = self.analysis.label.to_regress(self.rows.label, given, basis)
        return [significant[at] for at in itertools.islice(entering(found, label, basis, _SURELY * bar), most)]

    def correlations(self, features: Sequence[int], members: Sequence[int] = ()) -> Array:
        """Between what the members leave of these features. It is 0 for a category."""
        values = self._matrix(features)
        with np.errstate(all="ignore"):
            values = values / np.abs(np.nan_to_num(values)).max(axis=1, keepdims=True)
            left = np.nan_to_num(basis_of(self.given(members)).residuals(values))
            left[self.are_categories[list(features)]] = 0.0
            left = np.nan_to_num(left / np.linalg.norm(left, axis=1, keepdims=True))
        return np.abs(left @ left.T)

    def best_of_their_kind(self, members: list[int]) -> list[int]:
        """A close copy can enter first, and then hide the feature that it copies. That one fits the label better."""
        known = [feature for feature in self.values if feature not in self.fixed]
        columns, members, alike = (
            self.analysis.label.as_columns(self.rows.label),
            list(members),
            self.correlations(known),
        )

        def unexplained(features: list[int]) -> float:
            return float((basis_of(self.given(features)).residuals(columns) ** 2).sum())

        for place, member in enumerate(members):
            closeness = alike[known.index(member)]
            rivals = [known[at] for at in np.argsort(-closeness) if closeness[at] > _ALIKE and known[at] not in members]
            if rivals:
                least = unexplained(members) * (1 - _BETTER_FIT / len(self.rows.label))
                for rival in rivals[:_RIVALS]:
                    if (left := unexplained([*members[:place], rival, *members[place + 1 :]])) < least:
                        members[place], least = rival, left
        return members
