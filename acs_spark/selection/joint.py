"""This module chooses a set of features in which every one adds something to the others, for --joint.

In each round, a pass over the whole table finds a pool of the features that seem to add most, and the set is revised
inside that pool. Rounds end when a pass finds nothing significant. docs/measures.md has the method.

A feature is named by its place among the features that were read. The members are the features in the set so far.
`latest` is always each feature's log p given the members of the last pass, with the shape (features,). A stray is a
feature that is significant alone but not given the set, and that resembles no member.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from acs_spark.analyses.base import Fit
from acs_spark.engines.base import Engine
from acs_spark.errors import listing
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.passes.outcome import Outcome
from acs_spark.passes.plan import Plan
from acs_spark.passes.planning import most_given
from acs_spark.passes.scans import RowScan
from acs_spark.passes.scoring_pass import score
from acs_spark.selection.pool import Pool, adjusted_analysis
from acs_spark.selection.resemblance import NOBODY, owners
from acs_spark.statistics.adjusted import Member
from acs_spark.statistics.conditional.extra_terms import ExtraTerms

LEVEL = 0.05
"""The search admits some feature that adds nothing with this probability, which is shared among all the features."""
POOL = 50
"""A pass brings this many candidates to the driver. `python jobs/reproduce.py joint` checks the number."""
MOST_ROUNDS = 10
"""The search stops after this many rounds, since each may read the whole table. The study of `POOL` checks it."""
MOST_MEMBERS = 50
"""The search adjusts for at most this many members. The study of `POOL` checks the limit."""
_MOST_SPARE_MEMBERS = 5
"""The set may outgrow --top-k by this many members before the weakest are dropped.

The number is set by judgement.
"""
_UNRELATED_CORRELATION = 0.2
"""Features with a smaller correlation than this may enter in one round. The value is set by judgement."""
_MOST_OPENERS = 5
"""The search tries this many strays at a time as half of a product. Each costs a test of all its partners."""
_MOST_COMPARED_VALUES = 2**23
"""The driver gets at most this many values, or 64 MB, to find what each member stands for."""
_MOST_COMPARED_FEATURES = 5000
"""The members are compared with at most this many features, so that each has over 1,000 of the values above."""


class Step(NamedTuple):
    """A step is one member of a joint set."""

    feature: int
    p_value: float
    """The p-value tests what the member adds to the other members."""
    stands_for: list[int]
    """`stands_for` lists the features that are significant alone but not given the set, and resemble this member."""


class JointSet(NamedTuple):
    """A joint set is the result of the search for one label. Its `steps` are the members, in order of entry."""

    steps: list[Step]
    rounds: int
    notices: list[Notice]


def joint_search(marginal: Outcome, screened: Array, engine: Engine) -> JointSet:
    """Search for one label's joint set, starting from the `marginal` outcome of scoring each feature alone.

    `screened` lists the places of the features that may enter, with the shape (screened features,).
    """
    return _Search(marginal, screened, engine).run()


def _least_log_p(outcome: Outcome) -> Array:
    """Return each feature's least log p among the measures, with the shape (features,)."""
    return np.fmin.reduce([scores.log_p for scores in outcome.scores.values()])


def _stood_for(owner_of: dict[int, int], place: int) -> list[int]:
    """Return the features that the member at this place stands for. The place `NOBODY` gives the strays."""
    return [feature for feature, owner in owner_of.items() if owner == place]


def _search_plan(plan: Plan) -> Plan:
    """Return the plan of the search's passes, which keeps the run's segments and its kind of route."""
    analysis = adjusted_analysis(plan.analysis)
    # Tests use the first partition alone, so further ones would add nothing.
    options = replace(plan.options, repeats=1)
    workload = replace(plan.route.workload, repeats=1, state_width=analysis.layout.width, repeated_width=0, sorts=True)
    return replace(plan, options=options, analysis=analysis, route=type(plan.route)(workload))


class _Search:
    """A search holds what lasts from one round to the next, for one label."""

    def __init__(self, marginal: Outcome, screened: Array, engine: Engine) -> None:
        self.engine = engine
        self.alone = _least_log_p(marginal)
        """`alone` holds each feature's log p given no member, with the shape (features,)."""
        self.eligible = screened[~np.isnan(self.alone[screened])]
        """`eligible` lists the features that may enter, which are the screened ones that have a p-value."""
        self.bar = math.log(LEVEL / max(len(self.eligible), 1))
        """A feature is significant if its log p is under `bar`, which is Bonferroni's bound."""
        self.plan = _search_plan(marginal.plan)
        self.pool = Pool(self.plan, engine)
        self.top_k = self.plan.options.top_k
        already_given = len(self.plan.table.roles.given) + len(self.pool.fixed)
        self.room = max(1, min(most_given(self.plan.partitioning) - already_given, MOST_MEMBERS))
        """`room` is the number of members that a segment's regression can adjust for."""
        self.most = self.room
        """`most` is the size to which the rounds may grow the set."""
        if self.top_k is not None:
            self.most = min(self.room, self.top_k + min(self.top_k, _MOST_SPARE_MEMBERS))
        self.tried_openers: set[int] = set()
        self.rounds = 0
        self.notices: list[Notice] = []

    def run(self) -> JointSet:
        """Grow the set, add any pairs that matter only together, and bring the set to its final size."""
        if not len(self.eligible):
            return JointSet([], 0, [])
        grown, latest = self._grow([], self.alone)
        owner_of = self._owners(grown, latest)
        while pair := self._pair(grown, _stood_for(owner_of, NOBODY)):
            grown, latest = self._grow([*grown, *pair], latest)
            owner_of = self._owners(grown, latest)
        members = list(grown) if self.top_k is None else self._resized(grown, latest, self.top_k)
        log_p = self._members_log_p(members)
        if self.top_k is None:
            while len(members) and log_p.max() >= self.bar:
                del members[int(log_p.argmax())]
                log_p = self._members_log_p(members)
        if members != grown:
            owner_of = self._owners(members, latest)
        self._add_final_notices(len(members), _stood_for(owner_of, NOBODY))
        stands_for = [_stood_for(owner_of, place) for place in range(len(members))]
        steps = list(map(Step, members, np.exp(log_p).tolist(), stands_for))
        return JointSet(steps, self.rounds, self.notices)

    def _add_final_notices(self, size: int, strays: list[int]) -> None:
        """Say if the set of this `size` was only partly chosen jointly, or if it leaves strays unexplained."""
        if self.top_k is not None and size > self.room:
            message = (
                f"Only the first {self.room} of the {size:,} features were chosen jointly, which is the most that the "
                "search adjusts for. The others are the best alone, and may repeat each other."
            )
            self.notices.append(Notice("joint-limit", message))
        if self.top_k is None and strays:
            names = [self.plan.table.features[feature] for feature in strays]
            message = (
                f"Significant alone, but neither in the joint set nor like any member: {listing(names)}. The set "
                "explains the label's mean. Such a feature may change its spread, have a very weak effect, or be noise."
            )
            self.notices.append(Notice("joint-unexplained", message, names))

    def _pair(self, members: list[int], strays: list[int]) -> list[int]:
        """Return two features that matter only together, as in a product, or an empty list if none are found.

        Alone, at least one of the two changes the label's spread, and so is a stray. An opener is a stray that is tried
        as a member, to see whether it reveals a partner.
        """
        openers = [feature for feature in strays if feature not in self.tried_openers][:_MOST_OPENERS]
        if not openers or len(members) + 2 > self.most or self.rounds >= MOST_ROUNDS:
            return []
        partners = list(dict.fromkeys([*strays[:POOL], *self._best(self.alone, members)]))
        self.pool.fetch([*openers, *partners], "Looking for pairs")
        for opener in openers:
            self.tried_openers.add(opener)
            others = [feature for feature in partners if feature != opener]
            if not others:
                continue
            log_p = self.pool.log_p(others, [*members, opener])
            if log_p.min() < self.bar:
                partner = others[int(log_p.argmin())]
                opener_log_p = self.pool.members_log_p([*members, opener, partner])[-2]
                if opener_log_p < self.bar:
                    return [opener, partner]
        return []

    def _best(self, log_p: Array, members: list[int], count: int = POOL) -> list[int]:
        """Return the `count` eligible features outside the set that have the least `log_p` (features,), best first."""
        others = np.setdiff1d(self.eligible, members)
        return others[np.argsort(log_p[others], kind="stable")[:count]].tolist()

    def _grow(self, members: list[int], latest: Array) -> tuple[list[int], Array]:
        """Run rounds until nothing adds to the set, or a limit is met. Return the members, and the new `latest`."""
        # The whole table has shown that these members matter, so the sample may not drop them.
        confirmed: set[int] = set()
        # The set cannot count as settled until a round has scored the features given its members.
        has_passed = False
        while True:
            candidates = self._best(latest, members)
            self.pool.fetch(candidates, f"Round {self.rounds + 1}, {len(members)} chosen")
            revised = self.pool.search(members, [*members, *candidates], self.bar, self.most, confirmed)
            revised = self.pool.best_of_their_kind(revised)
            if has_passed and not self.pool.is_whole and set(revised) == set(members):
                revised += self._too_weak_for_the_sample(members, candidates, latest)[: self.most - len(members)]
                confirmed.update(revised)
            if has_passed and set(revised) == set(members):
                return members, latest
            members = revised
            latest = self._run_round(members)
            has_passed = True
            best_outsider = self._best(latest, members, 1)
            if not (latest[best_outsider] < self.bar).any():
                return members, latest
            is_full = len(members) >= self.most
            # With --top-k, a set that filled up in the first round gets another, in which a new pool can compete.
            stops_when_full = self.top_k is None or self.rounds > 1
            if (is_full and stops_when_full) or self.rounds == MOST_ROUNDS:
                if self.top_k is None:
                    self.notices.append(self._stopped_early(len(members)))
                return members, latest
            if is_full:
                members = self._resized(members, latest, max(1, self.most // 2))

    def _stopped_early(self, size: int) -> Notice:
        return Notice(
            "joint-limit",
            f"The joint search stopped at {size} features after {self.rounds} rounds, though others still add "
            "something. With many rows, even tiny effects do: give --top-k for a set of your own size.",
        )

    def _run_round(self, members: list[int]) -> Array:
        """Count a round, and return each feature's log p given the members, with the shape (features,).

        That takes a pass over the table, unless the pool has all of it. A feature with no test gets 0.
        """
        self.rounds += 1
        if self.pool.is_whole and all(feature in self.pool.values for feature in self.eligible.tolist()):
            log_p = np.zeros(len(self.alone))
            log_p[self.eligible] = self.pool.log_p(self.eligible.tolist(), members)
            return log_p
        step = f"Round {self.rounds}, {len(members)} chosen"
        plan = replace(self.plan, analysis=self.plan.analysis.with_fit(Fit(self.pool.terms(members))))
        outcome = score(plan, self.engine, [*self.pool.fixed, *members], step)
        return np.nan_to_num(_least_log_p(outcome), nan=0.0)

    def _too_weak_for_the_sample(self, members: list[int], candidates: list[int], latest: Array) -> list[int]:
        """Return the candidates that the whole table shows to matter, less any that resemble a better one."""
        significant = [feature for feature in candidates if latest[feature] < self.bar]
        if not significant:
            return []
        correlations = self.pool.correlations(significant, members)
        taken: list[int] = []
        for place in range(len(significant)):
            if (correlations[place, taken] < _UNRELATED_CORRELATION).all():
                taken.append(place)
        return [significant[place] for place in taken]

    def _members_log_p(self, members: list[int]) -> Array:
        """Return each member's log p given the others, on all the rows, with the shape (members,).

        Members beyond what the rows can support have no test, and get NaN.
        """
        tested = members[: self.room]
        if not tested:
            return np.empty(0)
        log_p = self.pool.members_log_p(tested) if self.pool.is_whole else self._test_in_a_pass(tested)
        return np.concatenate([log_p, np.full(len(members) - len(tested), np.nan)])

    def _test_in_a_pass(self, members: list[int]) -> Array:
        """Return each member's log p given the others, with the shape (members,), from a pass that reads only them."""
        fixed = self.pool.fixed
        given = [*fixed, *members]
        # A source gives its features in ascending order.
        read = np.sort(given)
        places = np.searchsorted(read, given).tolist()
        first_fixed = len(self.plan.table.roles.given)
        described = [Member(first_fixed + index, ExtraTerms()) for index in range(len(fixed))]
        described += self.pool.each_given_the_others(members)
        analysis = adjusted_analysis(self.plan.analysis, [described[index] for index in np.argsort(given)])
        outcome = score(self.plan.narrowed(read, analysis), self.engine, places, "Testing the set")
        member_places = places[len(fixed) :]
        return np.nan_to_num(_least_log_p(outcome)[member_places], nan=0.0)

    def _resized(self, members: list[int], latest: Array, size: int) -> list[int]:
        """Return a set of this size, by dropping the members that add least or by adding the features that add most.

        Past the `room` of the regression, the set is filled with the features that are best alone.
        """
        members = list(members)
        while len(members) > size:
            del members[int(self.pool.members_log_p(members).argmax())]
        if len(members) < size:
            candidates = list(dict.fromkeys([*self._best(latest, members), *self._best(self.alone, members)]))
            self.pool.fetch(candidates, "Filling the set")
            while candidates and len(members) < min(size, self.room):
                members.append(candidates.pop(self._best_filler(candidates, members)))
        return members + self._best(self.alone, members, size - len(members))

    def _best_filler(self, candidates: list[int], members: list[int]) -> int:
        """Return the place, among the candidates, of the one that should enter next.

        Once the evidence is spent, what matters alone serves a model better than lucky noise, so both count.
        """
        added = self.pool.log_p(candidates, members)
        # The best of n features that are all noise has a p-value of about 1 / n.
        is_spent = added.min() > -math.log(len(self.eligible))
        if not is_spent:
            return int(added.argmin())
        # The evidence alone has half the weight, and counts for no more than one significant test.
        merit = added + np.maximum(self.alone[candidates], 2 * self.bar) / 2
        return int(merit.argmin())

    def _owners(self, members: list[int], latest: Array) -> dict[int, int]:
        """Find the features that are significant alone but not given the set, and the member that each resembles.

        The result maps each such feature, best first, to its member's place in the set, or to `NOBODY`.
        """
        others = self._best(self.alone, members, _MOST_COMPARED_FEATURES)
        redundant = [feature for feature in others if self.alone[feature] < self.bar <= latest[feature]]
        if not (redundant and members):
            return dict.fromkeys(redundant, NOBODY)
        tested = members[: self.room]
        compared = tested + redundant
        if all(feature in self.pool.values for feature in redundant):
            values = np.array([self.pool.values[feature] for feature in compared])  # (compared, rows)
        else:
            most_rows = _MOST_COMPARED_VALUES // len(compared)
            values = RowScan(self.plan, compared).sample(self.engine, most_rows, "Comparing")[0].values
        places = owners(values, self.pool.are_categories[compared], len(tested))
        return dict(zip(redundant, places.tolist(), strict=True))
