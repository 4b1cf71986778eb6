"""The scoring pass: run a plan's route, merge the partial results, and apply g."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from acs_spark.engines.base import Engine
from acs_spark.errors import UnstableInput, counted, listing
from acs_spark.kernels.arrays import Array
from acs_spark.passes import digits
from acs_spark.passes.plan import Plan
from acs_spark.passes.rows import RowReader
from acs_spark.passes.scorer import Scorer
from acs_spark.sources import missing_codes
from acs_spark.statistics.scoring import Scores
from acs_spark.statistics.segments import choose_decoys

Key = tuple[str, str]
"""A measure's name and a method."""
_RECOUNTS = 3


class Outcome(NamedTuple):
    scores: dict[Key, Scores]
    decoys: dict[Key, Array]
    notes: list[str]
    counts_rows: Array
    """Which features just number the rows."""


def scoring_pass(plan: Plan, engine: Engine) -> Outcome:
    table, roles = plan.table, plan.table.roles
    outcome, (low, high, infinite) = _score(plan, engine)
    rounded = np.flatnonzero(digits.is_offset(low, high))
    columns = {column.name: column for column in table.source.columns} if len(rounded) else {}
    step = np.array([columns[roles.array or table.features[index]].step for index in rounded])
    rounded = rounded[digits.are_lost(low[rounded], high[rounded], step)]
    if len(rounded) and not (digits.may_anchor(plan.options) and roles.array is None):
        outcome.notes.append(digits.warning([table.features[index] for index in rounded]))
    else:
        for _ in range(digits.ROUNDS):
            for index in rounded:
                digits.anchor(roles, columns[table.features[index]], low[index])
            if len(rounded):
                outcome, (low, high, _) = _score(plan, engine)
                rounded = rounded[(digits.is_offset(low, high) & (high > low))[rounded]]
    if infinite.any():
        names = listing([table.features[index] for index in np.flatnonzero(infinite)])
        count = round(infinite.sum() / plan.options.repeats)
        outcome.notes.append(f"Counted {counted(count, 'infinite value')} as missing, in {names}.")
    return outcome


def _score(plan: Plan, engine: Engine) -> tuple[Outcome, Array]:
    """Also returns each feature's least value, greatest value and number of infinities."""
    for _ in range(_RECOUNTS):
        try:
            return _attempt(plan, engine)
        except UnstableInput:
            if not (plan.route.workload.access.by_partition and plan.recount(engine)):
                raise
    return _attempt(plan, engine)


def _attempt(plan: Plan, engine: Engine) -> tuple[Outcome, Array]:
    route, scoring, load = plan.route, plan.scoring, plan.route.workload
    scorer = Scorer(scoring, *choose_decoys(plan.options.auxiliary or 0, load.features, plan.options.seed))
    scores = {key: Scores.blank(load.features) for key in scoring.estimators}
    decoy_scores: dict[Key, list[Array]] = {key: [np.empty(0)] for key in scores}
    ranges = np.empty((5, load.features))
    counts_rows = np.empty(load.features, bool)
    complete = receipts = 0
    every_row_once = load.repeats * load.rows, load.repeats * math.comb(load.rows, 2)
    for index, partial in route.run(RowReader(plan.table, plan.partitioning), scorer, engine):
        span = slice(route.span(index).start, route.span(index).stop)
        complete += (partial.rows, partial.position_sum) == every_row_once
        receipts += partial.receipt
        moments = partial.state.moments
        ranges[:, span] = moments.low_x, moments.high_x, *partial.oddities[:2], moments.infinite
        counts_rows[span] = partial.oddities.count_rows(moments, load.rows, plan.census.label.rows)
        for key, part in scoring.finish(partial.state, load.repeats).items():
            for whole, values in zip(scores[key], part, strict=True):
                whole[span] = values
        for key, part in (scoring.finish(partial.decoys) if partial.decoys else {}).items():
            decoy_scores[key].append(part.score)
    if complete != route.blocks or receipts % 2**64:
        raise UnstableInput
    decoys = {key: np.concatenate(parts) for key, parts in decoy_scores.items()}
    notes = list(missing_codes.notes(plan.table.features, ranges[:4]))
    return Outcome(scores, decoys, notes, counts_rows), ranges[[0, 1, 4]]
