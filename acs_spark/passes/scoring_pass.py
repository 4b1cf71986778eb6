"""The scoring pass: run a plan's route, merge the partial results, and compute the scores from them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from acs_spark.engines.base import Engine
from acs_spark.errors import UnstableInput
from acs_spark.labels.one_class import OneClass
from acs_spark.passes import precision
from acs_spark.passes.outcome import Outcome
from acs_spark.passes.plan import Plan, RunPlan, constant_given
from acs_spark.passes.table import Table, with_offsets
from acs_spark.passes.tasks.rows import RowReader
from acs_spark.passes.tasks.scorer import Scorer
from acs_spark.passes.tasks.targets import Target
from acs_spark.statistics.conditional.scoring import Member
from acs_spark.statistics.randomness import choose_decoys

_RECOUNTS = 3
"""How often a DataFrame may be found cut into other partitions, as when executors join, before the run fails."""
Result = TypeVar("Result")


def scoring_pass(plans: RunPlan, engine: Engine) -> list[Outcome]:
    """One outcome for each label."""
    table, outcomes = plans.shared.table, _score_labels(plans, engine)
    for feature in table.roles.given_features:
        if not any(outcome.ranges[1, feature] > outcome.ranges[0, feature] for outcome in outcomes):
            raise constant_given(table.features[feature])
    return _rescore_columns_that_lost_precision(plans, outcomes, engine)


def _rescore_columns_that_lost_precision(plans: RunPlan, outcomes: list[Outcome], engine: Engine) -> list[Outcome]:
    """Long integers and decimals that lie close together round to few float64 values. Read them less an offset."""
    table, options, roles = plans.shared.table, plans.shared.options, plans.shared.table.roles
    low, high = outcomes[0].ranges[:2]
    rounded = np.flatnonzero(precision.is_offset(low, high))
    columns = {column.name: column for column in table.source.columns} if len(rounded) else {}
    step = np.zeros(len(low))
    step[rounded] = [columns[roles.array.column if roles.array else table.features[index]].step for index in rounded]
    rounded = np.flatnonzero(precision.are_lost(low, high, step))
    if len(rounded) and not (precision.may_subtract_offsets(options) and roles.array is None):
        outcomes[0].notices.append(precision.lost_digits([table.features[index] for index in rounded]))
        return outcomes
    for _ in range(precision.ROUNDS):
        if len(rounded):
            lows = {table.features[index]: low[index] for index in rounded}
            roles = with_offsets(
                roles, {name: precision.next_offset(roles, columns[name], lows[name]) for name in lows}
            )
            plans = plans.with_roles(roles)
            outcomes = _score_labels(plans, engine)
            low, high = outcomes[0].ranges[:2]
            hides_more = precision.is_offset(low, high) & ((high > low) | (np.abs(low) >= step))
            rounded = rounded[hides_more[rounded]]
    return outcomes


def _shares_the_pass(plan: Plan, shared: Plan) -> bool:
    """A label with missing values has random segments of its own, which only a task that holds all the rows can work
    out.
    """
    if plan.row_counts.label.labelled == shared.row_counts.label.labelled:
        return np.array_equal(plan.partitioning.sizes, shared.partitioning.sizes)
    is_striped = plan.partitioning.sample_edges is not None or shared.partitioning.sample_edges is not None
    return plan.partitioning.keys is not None or (shared.route.set_count == 1 and not is_striped)


def _score_labels(plans: RunPlan, engine: Engine) -> list[Outcome]:
    shared, given = plans.shared, plans.shared.table.roles.given_features
    together = [plan for plan in plans.labels if plan is not shared and _shares_the_pass(plan, shared)]
    found = dict(zip(map(id, together), score(shared, engine, given, together) if together else [], strict=True))
    return [found.get(id(plan)) or score(plan, engine, given)[0] for plan in plans.labels]


def with_recounts(plan: Plan, engine: Engine, attempt: Callable[[], Result]) -> Result:
    for _ in range(_RECOUNTS):
        try:
            return attempt()
        except UnstableInput:
            if not (plan.route.workload.access.by_partition and plan.recount(engine)):
                raise
    return attempt()


def target_of(plan: Plan, read: Table) -> Target:
    label = plan.table.label
    if isinstance(label, OneClass) and label not in read.labels:
        return Target(plan.scoring, plan.partitioning, 0, plan.terms, label.class_code)
    return Target(plan.scoring, plan.partitioning, read.labels.index(label), plan.terms)


def score(
    plan: Plan,
    engine: Engine,
    given: Sequence[int],
    labels: Sequence[Plan] = (),
    *,
    step: str = "Scoring",
    members: Sequence[Member] = (),
) -> list[Outcome]:
    """One pass by the plan's route, for its own label or for some of those that it reads. `given` lists features.

    With `members`, each feature is that given column, and is scored given the others.
    """
    table, options = plan.table, plan.options
    kinds, given_kinds = table.are_categories(), table.given_are_categories(given)
    decoys = choose_decoys(options.auxiliary or 0, len(table.features), options.seed)

    def attempt() -> list[Outcome]:
        route, load, owners = plan.route, plan.route.workload, labels or [plan]
        targets = [target_of(owner, table) for owner in owners]
        reader = RowReader(table, plan.partitioning, given)
        outcomes = [Outcome(owner, len(owners)) for owner in owners]
        complete = checksums = 0
        # The count of the rows, and the sum of their positions 0 … N−1, show any row that was lost or read twice.
        every_row_once = load.repeats * load.rows, load.repeats * math.comb(load.rows, 2)
        scorer = Scorer(targets, kinds, given_kinds, *decoys, step, members, options.keep_components)
        with contextlib.closing(route.run(reader, scorer, engine)) as partials:  # Ctrl-C here must stop the tasks too
            for index, partial in partials:
                complete += (partial.rows, partial.position_sum) == every_row_once
                checksums += partial.checksum
                for outcome, summary in zip(outcomes, partial.summaries, strict=True):
                    outcome.add(route.span(index), summary)
        if complete != route.blocks or checksums % 2**64:
            raise UnstableInput
        return [outcome.completed() for outcome in outcomes]

    return with_recounts(plan, engine, attempt)
