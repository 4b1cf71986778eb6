"""The scoring pass runs a plan's route, merges the partial results, and computes the scores from them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence

import numpy as np

from acs_spark.engines.base import Engine
from acs_spark.errors import UnstableInput
from acs_spark.kernels.arrays import Array
from acs_spark.passes import precision
from acs_spark.passes.outcome import Outcome
from acs_spark.passes.plan import Plan, RunPlan, with_recounts
from acs_spark.passes.planning import constant_given
from acs_spark.passes.table import Table, with_offsets
from acs_spark.passes.tasks.rows import RowReader
from acs_spark.passes.tasks.scorer import Scorer, Target
from acs_spark.sources.base import Column
from acs_spark.statistics.randomness import choose_decoys


def scoring_pass(plans: RunPlan, engine: Engine) -> list[Outcome]:
    """Score every feature, and return one outcome for each label."""
    table = plans.shared.table
    outcomes = _score_labels(plans, engine)
    # The label pass reads no feature, so a given feature can be found to be constant only here.
    for feature in table.roles.given_features:
        if not any(outcome.ranges[1, feature] > outcome.ranges[0, feature] for outcome in outcomes):
            raise constant_given(table.features[feature])
    return _rescore_columns_that_lost_precision(plans, outcomes, engine)


def _rescore_columns_that_lost_precision(plans: RunPlan, outcomes: list[Outcome], engine: Engine) -> list[Outcome]:
    """Return the outcomes, scored again with offsets if some features have lost digits.

    Long integers and decimals that lie close together round to few float64 values, unless they are read less an offset.
    """
    table = plans.shared.table
    roles = table.roles
    low = outcomes[0].ranges[0]  # (features,)
    high = outcomes[0].ranges[1]
    narrow = np.flatnonzero(precision.has_narrow_range(low, high))
    if not len(narrow):
        return outcomes
    columns = {column.name: column for column in table.source.columns}
    resolution = np.zeros(len(low))
    resolution[narrow] = _resolutions_of(narrow, table, columns)
    rounded = np.flatnonzero(precision.are_lost(low, high, resolution))
    if len(rounded) and not (precision.may_subtract_offsets(plans.shared.options) and roles.array is None):
        outcomes[0].notices.append(precision.lost_digits([table.features[index] for index in rounded]))
        return outcomes
    for _ in range(precision.ROUNDS):
        if not len(rounded):
            break
        lows = {table.features[index]: low[index] for index in rounded}
        offsets = {name: precision.next_offset(roles, columns[name], lows[name]) for name in lows}
        roles = with_offsets(roles, offsets)
        plans = plans.with_roles(roles)
        outcomes = _score_labels(plans, engine)
        low = outcomes[0].ranges[0]
        high = outcomes[0].ranges[1]
        # What is left of a feature may still hide digits, unless it is constant and nearer to zero than its resolution.
        hides_more = precision.has_narrow_range(low, high) & ((high > low) | (np.abs(low) >= resolution))
        rounded = rounded[hides_more[rounded]]
    return outcomes


def _resolutions_of(features: Array, table: Table, columns: Mapping[str, Column]) -> list[float]:
    """Return the spacing of the values of the `features` at these places. It is 0 where a double holds them all."""
    array = table.roles.array
    if array is not None:
        return [columns[array.column].resolution] * len(features)
    return [columns[table.features[index]].resolution for index in features]


def _shares_the_pass(plan: Plan, shared: Plan) -> bool:
    """Return whether a label can be scored in the pass that reads all the labels.

    A label with missing values has random segments of its own, which only a task with all the rows can work out.
    """
    if plan.row_counts.label.labelled == shared.row_counts.label.labelled:
        return np.array_equal(plan.partitioning.sizes, shared.partitioning.sizes)
    is_striped = plan.partitioning.sample_edges is not None or shared.partitioning.sample_edges is not None
    return plan.partitioning.keys is not None or (shared.route.set_count == 1 and not is_striped)


def _score_labels(run_plan: RunPlan, engine: Engine) -> list[Outcome]:
    """Return the outcome of each label. As many as can be are scored in one pass, and each other one by itself."""
    shared = run_plan.shared
    given = shared.table.roles.given_features
    if len(run_plan.by_label) == 1:
        return [score(shared, engine, given)]
    together = {place: plan for place, plan in enumerate(run_plan.by_label) if _shares_the_pass(plan, shared)}
    plans = list(together.values())
    label_places = [run_plan.label_place(plan) for plan in plans]
    outcomes: dict[int, Outcome] = {}
    if together:
        found, _ = with_recounts(shared, engine, lambda plan: _run(plan, plans, label_places, given, engine))
        outcomes = dict(zip(together, found, strict=True))
    for place, plan in enumerate(run_plan.by_label):
        if place not in outcomes:
            outcomes[place] = score(plan, engine, given)
    return [outcomes[place] for place in sorted(outcomes)]


def score(plan: Plan, engine: Engine, given: Sequence[int], step: str = "Scoring") -> Outcome:
    """Score every feature against the plan's one label. The features `given` join the given columns.

    `step` is the name on the progress bar.
    """
    outcomes, _ = with_recounts(plan, engine, lambda current: _run(current, [current], [0], given, engine, step))
    return outcomes[0]


def _run(
    shared: Plan,
    by_label: Sequence[Plan],
    label_places: Sequence[int],
    given: Sequence[int],
    engine: Engine,
    step: str = "Scoring",
) -> list[Outcome]:
    """Run the route of the `shared` plan once, and return an outcome for each of the plans `by_label`.

    `label_places` holds the place of each one's label among the label columns that the `shared` plan reads.
    """
    table = shared.table
    options = shared.options
    route = shared.route
    decoy_sources, decoy_keys = choose_decoys(options.auxiliary or 0, len(table.features), options.seed)
    scorer = Scorer(
        targets=[Target(plan.analysis, plan.partitioning, at) for plan, at in zip(by_label, label_places, strict=True)],
        are_categories=table.are_categories(),
        given_are_categories=table.given_are_categories(given),
        missing_codes=table.roles.conversion.missing_codes,
        decoy_sources=decoy_sources,
        decoy_keys=decoy_keys,
        keeps_components=options.keep_components,
        step=step,
    )
    reader = RowReader(table, shared.partitioning, given)
    outcomes = [Outcome(plan, len(by_label)) for plan in by_label]
    # The count of the rows, and the sum of their positions 0 … N−1, show any row that was lost or read twice.
    expected_rows = route.workload.repeats * route.workload.rows
    expected_position_sum = route.workload.repeats * math.comb(route.workload.rows, 2)
    complete_blocks = 0
    checksums = 0
    with contextlib.closing(route.run(reader, scorer, engine)) as partials:  # Ctrl-C here must stop the tasks too.
        for block, partial in partials:
            if partial.rows == expected_rows and partial.position_sum == expected_position_sum:
                complete_blocks += 1
            checksums += partial.checksum
            for outcome, summary in zip(outcomes, partial.summaries, strict=True):
                outcome.add(route.span(block), summary)
    checksums_cancel = checksums % 2**64 == 0  # Each checksum is an unsigned 64-bit number.
    if complete_blocks != route.blocks or not checksums_cancel:
        raise UnstableInput
    return [outcome.completed() for outcome in outcomes]
