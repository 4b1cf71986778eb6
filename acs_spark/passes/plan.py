"""Everything that is settled before a feature is read: the label, the statistics, the segments and the route."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.labels.one_class import OneClass
from acs_spark.notices import Notice
from acs_spark.options import Options, missing_numbers
from acs_spark.passes.counting.groups import check_groups
from acs_spark.passes.counting.label_pass import label_pass, read_labels
from acs_spark.passes.counting.row_counts import RowCounts
from acs_spark.passes.partitioning import row_group_samples
from acs_spark.passes.partitioning.segments import Partitioning, random_segment_count, segment_notices
from acs_spark.passes.routes import choose_route
from acs_spark.passes.routes.base import Route, Workload
from acs_spark.passes.routes.striped import StripedRoute
from acs_spark.passes.table import Table
from acs_spark.sources.base import Roles, Source
from acs_spark.statistics.class_sums import has_rank_sums
from acs_spark.statistics.conditional.extra_terms import ExtraTerms
from acs_spark.statistics.conditional.scoring import ConditionalScoring
from acs_spark.statistics.contrasts.contrast_tests import Design
from acs_spark.statistics.label_kinds import Classes
from acs_spark.statistics.linear.covariates import covariates_of
from acs_spark.statistics.linear.least_squares import LeastSquaresScoring
from acs_spark.statistics.measure import Measure
from acs_spark.statistics.regression import ROWS_FOR_EACH_GIVEN
from acs_spark.statistics.scoring import Scoring

_JOINT_GIVEN = 12
"""About how many members the passes of a joint search carry."""
_SLOW_VALUES, _SLOW_FACTOR = 10**9, 10
"""Decoys bring a warning once they take about a minute of one core, and ten times what the features do."""


@dataclass
class Plan:
    """For one label or, if its table has several, for reading their rows together."""

    table: Table
    options: Options
    row_counts: RowCounts
    scoring: Scoring
    partitioning: Partitioning
    route: Route
    notices: list[Notice]
    terms: ExtraTerms = field(default_factory=ExtraTerms)
    """What the regression on the given columns needs besides their splines. `given_pass.py` chooses them."""

    def recount(self, engine: Engine) -> bool:
        """Spark cuts a frame by the number of cores. If the same rows now come in other splits, plan for those."""
        row_counts = read_labels(self.table, self.options, engine).summaries[-1]
        if row_counts.splits == self.row_counts.splits or row_counts.label.labelled != self.row_counts.label.labelled:
            return False
        self.row_counts = replace(row_counts, label=self.row_counts.label)
        self.score_by(self.scoring, engine)
        return True

    def score_by(self, scoring: Scoring, engine: Engine) -> None:
        """Take another scoring, whose states may be wider."""
        self.scoring = scoring
        self.partitioning, self.route = _segments_and_route(self.table, self.row_counts, self.options, scoring, engine)

    def narrowed(self, features: Array, scoring: Scoring) -> Plan:
        """For some of the features, with the same segments."""
        load = replace(self.route.workload, features=len(features), state_width=scoring.width, repeated_width=0)
        return replace(self, table=self.table.narrowed(features), scoring=scoring, route=choose_route(load))


class RunPlan(NamedTuple):
    labels: list[Plan]
    """Each label's own."""
    shared: Plan
    """That of the pass which the labels share."""
    notices: list[Notice]

    def with_roles(self, roles: Roles) -> RunPlan:
        labels = [replace(plan, table=replace(plan.table, roles=roles)) for plan in self.labels]
        shared = replace(self.shared, table=replace(self.shared.table, roles=roles)) if len(labels) > 1 else labels[0]
        return RunPlan(labels, shared, self.notices)


def make_plan(
    source: Source, label: str | None, options: Options, engine: Engine, wanted: Sequence[tuple[Measure, str]] = ()
) -> RunPlan:
    """Runs the label pass. `wanted` pairs measures with methods of their own, in place of those in `options`."""
    table, all_row_counts, notices = label_pass(source, label, options, engine)
    plans = [
        _plan_for(replace(table, labels=[one_label]), row_counts, options, engine, wanted, all_row_counts[-1])
        for one_label, row_counts in zip(table.labels, all_row_counts, strict=False)
    ]
    if options.per_class:
        return RunPlan(list(_class_plans(plans[0])), plans[0], notices + plans[0].notices)
    if len(plans) == 1:
        return RunPlan(plans, plans[0], notices + plans[0].notices)
    scoring = max((plan.scoring for plan in plans), key=lambda scoring: scoring.width)
    partitioning, route = _segments_and_route(table, all_row_counts[-1], options, scoring, engine)
    shared = Plan(table, options, all_row_counts[-1], scoring, partitioning, route, [])
    return RunPlan(
        plans,
        shared,
        notices + [notice.about_label(plan.table.label.column.name) for plan in plans for notice in plan.notices],
    )


def _class_plans(whole: Plan) -> Iterator[Plan]:
    """They have its segments and its scoring, which is that of an indicator."""
    codes = whole.table.label.check(whole.row_counts.label, whole.options.measure).classes
    for code in [] if codes is None else codes.tolist():
        label = OneClass(whole.table.label, code)
        row_counts = replace(whole.row_counts, label=label.counts(whole.row_counts.label))
        yield replace(whole, table=replace(whole.table, labels=[label]), row_counts=row_counts, notices=[])


def _plan_for(
    table: Table,
    row_counts: RowCounts,
    options: Options,
    engine: Engine,
    wanted: Sequence[tuple[Measure, str]],
    of_any_label: RowCounts,
) -> Plan:
    """`of_any_label` summarizes the rows that have at least one of the run's labels."""
    kind, missing = table.label.check(row_counts.label, options.measure), missing_numbers(options.null_values)
    kind = Classes(np.arange(2.0)) if options.per_class else kind
    counts, groups = row_counts.label, row_counts.groups
    group_notices = list(check_groups(groups, table, kind, options)) if groups else []
    has_several_segments = not options.is_random or random_segment_count(counts.labelled, options) > 1
    design = Design(
        pools=has_several_segments or options.keep_components,
        missingness=options.missingness,
        label_range=1.0 if table.label.has_hazard or not counts.high > counts.low else counts.high - counts.low,
        has_groups=groups is not None,
        group_codes=groups.few_codes if groups else None,
        has_genotypes=table.source.details.get("format") == "bed" and not options.per_class,
    )
    scoring: Scoring
    if options.is_least_squares:  # `given_pass.py` adds the levels of categories
        covariates = covariates_of([None] * len(table.given_names(table.roles.given_features)))
        scoring = LeastSquaresScoring(
            options.measure[0], kind, covariates, missing=missing, method=options.method, design=design
        )
    elif options.given:
        scoring = ConditionalScoring(options.measure[0], kind, weights=options.weights, missing=missing, design=design)
    else:
        pairs = wanted or [(measure, options.method) for measure in options.measure]
        scoring = Scoring(pairs, kind, weights=options.weights, missing=missing, design=design)
    partitioning, route = _segments_and_route(table, row_counts, options, scoring, engine)
    notices = [
        *_check_given(table, row_counts, partitioning, options, of_any_label),
        *table.label.notices(counts),
        *group_notices,
        *segment_notices(row_counts, partitioning.sizes, options, scoring),
    ]
    if not _has_enough_row_groups(partitioning) and route.set_count > 1:
        notices.append(
            Notice(
                "unlike-segments",
                f"Each task has only about {len(partitioning.positions) // route.set_count} row groups. With "
                f"fewer than {row_group_samples.ROW_GROUPS}, scores can mislead if the rows are sorted. Use "
                "--partitioning random.",
            )
        )
    load = route.workload
    if load.scored_values > max(_SLOW_VALUES, _SLOW_FACTOR * load.values):
        notices.append(
            Notice(
                "slow",
                f"{load.decoys:,} decoys make scoring take about {load.scored_values // max(load.values, 1):,} times "
                "as long. A few for each feature are usually enough, and --fdr needs none.",
            )
        )
    return Plan(table, options, row_counts, scoring, partitioning, route, notices)


def constant_given(name: str) -> ScreeningError:
    return ScreeningError(
        f"--given column {name!r} is constant or empty, so it explains nothing. Leave it out of --given."
    )


def most_given(partitioning: Partitioning) -> int:
    """Each segment has a regression of its own. This many columns suit the segment that the middle row lies in."""
    sizes = np.sort(partitioning.sizes)
    return int(sizes[np.searchsorted(np.cumsum(sizes), sizes.sum() / 2)]) // ROWS_FOR_EACH_GIVEN


def _check_given(
    table: Table, row_counts: RowCounts, partitioning: Partitioning, options: Options, of_any_label: RowCounts
) -> Iterator[Notice]:
    """This check refuses given columns that cannot serve, and yields a notice for one that serves only other labels."""
    for column in table.roles.given:
        low, high = row_counts.given.get(column.name, (0, 0))
        if low != high:
            continue
        if column.name not in row_counts.given:
            raise constant_given(column.name)
        if len(set(of_any_label.given[column.name])) > 1:
            yield Notice(
                "given-constant",
                f"--given column {column.name!r} is constant where this label is present, so it is dropped for it.",
                [column.name],
            )
        # A site's own name is constant there, and yet it matters once results are combined.
        elif not (options.is_least_squares and options.keep_components):
            raise constant_given(column.name)
    count = len(table.roles.given) + len(table.roles.given_features)
    if count > most_given(partitioning) and (options.joint or not options.is_least_squares):
        raise ScreeningError(
            f"{count:,} given columns are more than the rows can support: a segment needs {ROWS_FOR_EACH_GIVEN} rows "
            f"for each, which allows {most_given(partitioning):,}. Give fewer columns, or use fewer segments."
        )


def _has_enough_row_groups(partitioning: Partitioning) -> bool:
    return partitioning.sample_edges is None or len(partitioning.positions) >= row_group_samples.ROW_GROUPS * (
        len(partitioning.sample_edges) - 1
    )


def _workload(
    table: Table,
    row_counts: RowCounts,
    partitioning: Partitioning,
    options: Options,
    scoring: Scoring,
    engine: Engine,
) -> Workload:
    labels = held = len(table.labels)
    if options.per_class and not isinstance(table.label, OneClass):
        labels = len(row_counts.label.values or ())
        held = 1 if has_rank_sums(scoring, labels) else labels
    given = len(table.given_names(table.roles.given_features)) + _JOINT_GIVEN * options.joint
    given += len(scoring.covariates) if isinstance(scoring, LeastSquaresScoring) else 0
    shed = scoring.common_width + scoring.contrasts.group_width
    return Workload(
        partitioning.sizes,
        table.roles.width,
        labels * scoring.width,
        engine.slots,
        table.source.access(table.roles),
        options.repeats,
        stored=options.partitioning == "stored",
        labels=held,
        given=given,
        decoys=options.auxiliary or 0,
        repeated_width=0 if options.keep_components or options.repeats > 1 else (labels - 1) * shed,
        sorts=scoring.sorts,
    )


def _segments_and_route(
    table: Table, row_counts: RowCounts, options: Options, scoring: Scoring, engine: Engine
) -> tuple[Partitioning, Route]:
    partitioning = Partitioning.of(row_counts, options, scoring)
    wants_striped, load = (
        options.partitioning == "striped",
        _workload(table, row_counts, partitioning, options, scoring, engine),
    )
    route, access = choose_route(load), load.access
    if wants_striped and not access.by_row_group:
        frame = f" This DataFrame is {access.reason}." if access.reason else ""
        raise ScreeningError(
            "--partitioning striped deals out the row groups of Parquet files that pyarrow reads, and this input is "
            f"not such files.{frame} Leave it out, or write the table to Parquet."
        )
    if partitioning.deals_groups:
        return partitioning, route
    if wants_striped or (
        options.partitioning is None and options.is_random and access.by_row_group and route.shuffled_bytes
    ):
        striped = partitioning.striped(StripedRoute.most_rows(load))
        striped_route = StripedRoute(replace(load, sizes=striped.sizes, sample_edges=striped.sample_edges))
        fits = striped_route.set_rows <= 1.1 * StripedRoute.most_rows(load)
        if wants_striped and not fits:
            raise ScreeningError(
                f"A sample of the row groups would have {striped_route.set_rows:,} rows, more than a task can hold. "
                "Write smaller row groups, give more --segments, or use --partitioning random."
            )
        if wants_striped or (fits and _has_enough_row_groups(striped) and striped_route.beats_a_shuffle()):
            return striped, striped_route
    return partitioning, route
