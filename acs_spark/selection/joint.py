"""Choose a set of features in which every one adds something to the others. docs/measures.md has the method.

A pass over the whole table finds a pool of what seems to add most, and the set is revised inside that pool. Rounds
end when a pass finds nothing significant.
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
from acs_spark.passes.planning import most_given
from acs_spark.passes.scans import RowScan
from acs_spark.passes.scoring_pass import score
from acs_spark.selection.pool import Pool, adjusted_analysis
from acs_spark.selection.resemblance import NOBODY, owners
from acs_spark.statistics.adjusted import Member
from acs_spark.statistics.conditional.extra_terms import ExtraTerms

LEVEL = 0.05
"""The chance of admitting any feature that adds nothing, shared among all the features."""
POOL = 50
"""Candidates that a pass brings to the driver. `python jobs/reproduce.py joint` checks this and the limits below."""
MOST_ROUNDS = 10
MOST_MEMBERS = 50
_UNRELATED = 0.2
"""Features with a smaller correlation than this may enter in one round."""
_OPENERS = 5
"""How many features are tried as the first half of a product."""
_COMPARED_VALUES = 2**23
"""The most that are brought to the driver to find what each member stands for: 64 MB."""
_MOST_REDUNDANT = 5000


class Step(NamedTuple):
    feature: int
    p_value: float
    """Given the other members."""
    stands_for: list[int]


class JointSet(NamedTuple):
    steps: list[Step]
    rounds: int
    notices: list[Notice]


def joint_search(marginal: Outcome, screened: Array, engine: Engine) -> JointSet:
    """`screened` lists the features that may enter."""
    return _Search(marginal, screened, engine).run()


def _least_log_p(outcome: Outcome) -> Array:
    return np.fmin.reduce([scores.log_p for scores in outcome.scores.values()])


def _stood_for(stand_ins: dict[int, int], place: int) -> list[int]:
    return [feature for feature, owner in stand_ins.items() if owner == place]


class _Search:
    def __init__(self, marginal: Outcome, screened: Array, engine: Engine) -> None:
        plan, self.engine, self.alone = marginal.plan, engine, _least_log_p(marginal)
        self.eligible = screened[~np.isnan(self.alone[screened])]
        self.bar = math.log(LEVEL / max(len(self.eligible), 1))
        analysis = adjusted_analysis(plan.analysis)
        # Tests use the first partition alone, so further ones would add nothing.
        load = replace(plan.route.workload, repeats=1, state_width=analysis.layout.width, repeated_width=0, sorts=True)
        self.plan = replace(
            plan, options=replace(plan.options, repeats=1), analysis=analysis, route=type(plan.route)(load)
        )
        self.pool, self.wanted = Pool(self.plan, engine), plan.options.top_k
        room = most_given(plan.partitioning) - len(plan.table.roles.given) - len(self.pool.fixed)
        self.room = max(1, min(room, MOST_MEMBERS))
        self.most = self.room if self.wanted is None else min(self.room, self.wanted + min(self.wanted, 5))
        self.opened: set[int] = set()
        self.rounds = 0
        self.notices: list[Notice] = []

    def run(self) -> JointSet:
        if not len(self.eligible):
            return JointSet([], 0, [])
        members, latest = self._grow([], self.alone)
        compared, stand_ins = list(members), self._stand_ins(members, latest)
        while pair := self._pair(members, _stood_for(stand_ins, NOBODY)):
            members, latest = self._grow([*members, *pair], latest)
            compared, stand_ins = list(members), self._stand_ins(members, latest)
        if self.wanted is not None:
            members = self._resized(members, latest, self.wanted)
            if len(members) > self.room:
                self.notices.append(
                    Notice(
                        "joint-limit",
                        f"Only the first {self.room} of the {len(members):,} features were chosen jointly, which is "
                        "the most that the search adjusts for. The others are the best alone, and may repeat each "
                        "other.",
                    )
                )
        log_p = self._members_log_p(members)
        while self.wanted is None and len(members) and log_p.max() >= self.bar:
            del members[int(log_p.argmax())]
            log_p = self._members_log_p(members)
        stand_ins = stand_ins if members == compared else self._stand_ins(members, latest)
        if self.wanted is None and (strays := _stood_for(stand_ins, NOBODY)):
            names = [self.plan.table.features[feature] for feature in strays]
            self.notices.append(
                Notice(
                    "joint-unexplained",
                    f"Significant alone, but neither in the joint set nor like any member: {listing(names)}. The set "
                    "explains the label's mean. Such a feature may change its spread, have a very weak effect, or be "
                    "noise.",
                    names,
                )
            )
        groups = [_stood_for(stand_ins, place) for place in range(len(members))]
        return JointSet(list(map(Step, members, np.exp(log_p).tolist(), groups)), self.rounds, self.notices)

    def _pair(self, members: list[int], strays: list[int]) -> list[int]:
        """Two that matter only together, as in a product. Alone, one of them at least changes the label's spread."""
        openers = [feature for feature in strays if feature not in self.opened][:_OPENERS]
        if not openers or len(members) + 2 > self.most or self.rounds >= MOST_ROUNDS:
            return []
        partners = list(dict.fromkeys([*strays[:POOL], *self._best(self.alone, members)]))
        self.pool.fetch([*openers, *partners], "Looking for pairs")
        for opener in openers:
            self.opened.add(opener)
            others = [feature for feature in partners if feature != opener]
            if others and (log_p := self.pool.log_p(others, [*members, opener])).min() < self.bar:
                pair = [opener, others[int(log_p.argmin())]]
                if self.pool.members_log_p([*members, *pair])[-2] < self.bar:
                    return pair
        return []

    def _best(self, log_p: Array, members: list[int], count: int = POOL) -> list[int]:
        others = np.setdiff1d(self.eligible, members)
        return others[np.argsort(log_p[others], kind="stable")[:count]].tolist()

    def _grow(self, members: list[int], latest: Array) -> tuple[list[int], Array]:
        """Returns the members, and each feature's log p given them."""
        confirmed: set[int] = set()
        most, is_given_members = self.most, False
        while True:
            step = f"Round {self.rounds + 1}, {len(members)} chosen"
            candidates = self._best(latest, members)
            self.pool.fetch(candidates, step)
            revised = self.pool.search(members, [*members, *candidates], self.bar, most, confirmed)
            revised = self.pool.best_of_their_kind(revised)
            if is_given_members and not self.pool.is_whole and set(revised) == set(members):
                revised += self._too_weak_for_the_sample(members, candidates, latest)[: most - len(members)]
                confirmed.update(revised)
            if is_given_members and set(revised) == set(members):
                return members, latest
            members, latest, is_given_members = revised, self._given(revised), True
            if not (latest[self._best(latest, members, 1)] < self.bar).any():
                return members, latest
            is_full = len(members) >= most and (self.wanted is None or self.rounds > 1)
            if is_full or self.rounds == MOST_ROUNDS:
                if self.wanted is None:
                    self.notices.append(
                        Notice(
                            "joint-limit",
                            f"The joint search stopped at {len(members)} features after {self.rounds} rounds, though "
                            "others still add something. With many rows, even tiny effects do: give --top-k for a "
                            "set of your own size.",
                        )
                    )
                return members, latest
            if len(members) >= most:  # make room, so that the next pool can compete
                members = self._resized(members, latest, max(1, most // 2))

    def _given(self, members: list[int]) -> Array:
        self.rounds += 1
        if self.pool.is_whole and all(feature in self.pool.values for feature in self.eligible.tolist()):
            log_p = np.zeros(len(self.alone))
            log_p[self.eligible] = self.pool.log_p(self.eligible.tolist(), members)
            return log_p
        step = f"Round {self.rounds}, {len(members)} chosen"
        plan = replace(self.plan, analysis=self.plan.analysis.with_fit(Fit(self.pool.terms(members))))
        return np.nan_to_num(_least_log_p(score(plan, self.engine, [*self.pool.fixed, *members], step)), nan=0.0)

    def _too_weak_for_the_sample(self, members: list[int], candidates: list[int], latest: Array) -> list[int]:
        """Those that the whole table shows to matter, and that do not resemble each other."""
        significant = [feature for feature in candidates if latest[feature] < self.bar]
        alike = self.pool.correlations(significant, members) if significant else np.empty(0)
        taken: list[int] = []
        for place in range(len(significant)):
            taken += [place] if (alike[place, taken] < _UNRELATED).all() else []
        return [significant[place] for place in taken]

    def _members_log_p(self, members: list[int]) -> Array:
        """Members beyond what the rows can support have no test."""
        tested, untested = members[: self.room], np.full(max(0, len(members) - self.room), np.nan)
        if not tested:
            return np.empty(0)
        if self.pool.is_whole:
            return np.concatenate([self.pool.members_log_p(tested), untested])
        given = [*self.pool.fixed, *tested]
        read = np.sort(given)
        places = np.searchsorted(read, given).tolist()
        fixed = [Member(len(self.plan.table.roles.given) + at, ExtraTerms()) for at in range(len(self.pool.fixed))]
        each = [*fixed, *self.pool.each_given_the_others(tested)]
        analysis = adjusted_analysis(self.plan.analysis, [each[at] for at in np.argsort(given)])
        outcome = score(self.plan.narrowed(read, analysis), self.engine, places, "Testing the set")
        return np.concatenate([np.nan_to_num(_least_log_p(outcome)[places[len(self.pool.fixed) :]], nan=0.0), untested])

    def _resized(self, members: list[int], latest: Array, size: int) -> list[int]:
        """Drop what adds least, or fill up.

        Once the evidence is spent, what matters alone serves a model better than lucky noise, so both count.
        """
        members = list(members)
        while len(members) > size:
            del members[int(self.pool.members_log_p(members).argmax())]
        if len(members) < size:
            candidates = list(dict.fromkeys([*self._best(latest, members), *self._best(self.alone, members)]))
            self.pool.fetch(candidates, "Filling the set")
            while candidates and len(members) < min(size, self.room):
                added = self.pool.log_p(candidates, members)
                is_spent = added.min() > -math.log(len(self.eligible))  # noise would do as well
                merit = added + is_spent * np.maximum(self.alone[candidates], 2 * self.bar) / 2
                members.append(candidates.pop(int(merit.argmin())))
        return members + self._best(self.alone, members, size - len(members))

    def _stand_ins(self, members: list[int], latest: Array) -> dict[int, int]:
        """The features that are significant alone but not given the set, best first, each with its member's place."""
        others = self._best(self.alone, members, _MOST_REDUNDANT)
        redundant = [feature for feature in others if self.alone[feature] < self.bar <= latest[feature]]
        tested = members[: self.room]
        if not (redundant and members):
            return dict.fromkeys(redundant, NOBODY)
        if all(feature in self.pool.values for feature in redundant):
            values = np.array([self.pool.values[feature] for feature in tested + redundant])
        else:
            most_rows = _COMPARED_VALUES // len(tested + redundant)
            values = RowScan(self.plan, tested + redundant).sample(self.engine, most_rows, "Comparing")[0].values
        places = owners(values, self.pool.are_categories[tested + redundant], len(tested))
        return dict(zip(redundant, places.tolist(), strict=True))
