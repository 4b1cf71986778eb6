"""This module makes the plan of a run from what the label pass has found, and refuses a plan that could not work."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from acs_spark.analyses.base import Analysis
from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError
from acs_spark.labels.one_class import OneClass
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.passes.counting.groups import check_groups
from acs_spark.passes.counting.label_pass import label_pass
from acs_spark.passes.counting.row_counts import RowCounts
from acs_spark.passes.partitioning import row_group_samples
from acs_spark.passes.partitioning.segments import Partitioning, random_segment_count, segment_notices
from acs_spark.passes.plan import Plan, RunPlan, widest
from acs_spark.passes.table import Table
from acs_spark.sources.base import Source
from acs_spark.statistics.contrasts.contrast_tests import Design
from acs_spark.statistics.regression import ROWS_FOR_EACH_GIVEN

_SLOW_VALUES = 10**9
"""Decoys bring a notice only if the run scores this many values, which takes one core about a minute."""
_SLOW_FACTOR = 10
"""Decoys must also make the run this many times as long as the features alone would. It is set by judgement."""


def make_plan(
    source: Source, label: str | None, options: Options, engine: Engine, analysis: Analysis | None = None
) -> tuple[RunPlan, list[Notice]]:
    """Run the label pass, and return the plan of the run with the notices so far.

    The studies give an `analysis` of their own, in which each measure can have another method.
    """
    if analysis is None:
        analysis = options.analysis
    counted = label_pass(source, label, options, engine)
    table = counted.table
    notices = counted.notices
    of_any_label = counted.summaries[-1]
    has_several = len(table.labels) > 1
    by_label = []
    for column, row_counts in zip(table.labels, counted.summaries, strict=False):
        own_table = replace(table, labels=[column])
        plan, own_notices = _plan_of_label(own_table, options, row_counts, of_any_label, analysis, engine)
        by_label.append(plan)
        if has_several:
            own_notices = [notice.about_label(column.column.name) for notice in own_notices]
        notices += own_notices
    if has_several:
        shared = Plan.of(table, options, of_any_label, widest([plan.analysis for plan in by_label]), engine)
        return RunPlan(by_label, shared), notices
    whole = by_label[0]
    by_class = _plans_of_classes(whole)
    return RunPlan(by_class if by_class else by_label, whole), notices


def _plan_of_label(
    table: Table, options: Options, row_counts: RowCounts, of_any_label: RowCounts, analysis: Analysis, engine: Engine
) -> tuple[Plan, list[Notice]]:
    """Return the plan of a table with one label. `of_any_label` counts the rows that have any of the run's labels."""
    kind = table.label.check(row_counts.label, options.measure)
    analysis = analysis.for_label(kind, _design(table, options, row_counts, analysis))
    group_notices = []
    if row_counts.groups is not None:
        group_notices = list(check_groups(row_counts.groups, table, analysis.label, options))
    plan = Plan.of(table, options, row_counts, analysis, engine)
    notices = [
        *_check_given(plan, of_any_label),
        *table.label.notices(row_counts.label),
        *group_notices,
        *segment_notices(row_counts, plan.partitioning.sizes, options, analysis),
        *_route_notices(plan),
    ]
    return plan, notices


def _design(table: Table, options: Options, row_counts: RowCounts, analysis: Analysis) -> Design:
    """Return what the tests of an analysis must know about the table, besides the kind of its label."""
    counts = row_counts.label
    groups = row_counts.groups
    has_several_segments = not options.is_random or random_segment_count(counts.labelled, options, analysis) > 1
    # The range of a survival time says nothing of its log-rank scores, which are of order 1.
    has_range = counts.high > counts.low and not table.label.has_hazard
    return Design(
        pools=has_several_segments or options.keep_components,
        missingness=options.missingness,
        label_range=counts.high - counts.low if has_range else 1.0,
        has_groups=groups is not None,
        group_codes=groups.few_codes if groups else None,
        has_genotypes=table.source.details.get("format") == "bed",
        given_columns=len(table.roles.given) + len(table.roles.given_features),
    )


def _plans_of_classes(whole: Plan) -> list[Plan]:
    """Return a plan for each class that the analysis scores apart, with the segments and the route of the label."""
    plans = []
    for code, analysis in whole.analysis.for_each_class().items():
        label = OneClass(whole.table.label, code, whole.table.roles, whole.options)
        row_counts = replace(whole.row_counts, label=label.counts(whole.row_counts.label))
        table = replace(whole.table, labels=[label])
        plans.append(replace(whole, table=table, row_counts=row_counts, analysis=analysis))
    return plans


def constant_given(name: str) -> ScreeningError:
    """Return the error that refuses a given column which never varies."""
    return ScreeningError(
        f"--given column {name!r} is constant or empty, so it explains nothing. Leave it out of --given."
    )


def most_given(partitioning: Partitioning) -> int:
    """Return how many given columns the segment of the median row can support in a regression of its own."""
    sizes = np.sort(partitioning.sizes)
    median_place = np.searchsorted(np.cumsum(sizes), sizes.sum() / 2)
    return int(sizes[median_place]) // ROWS_FOR_EACH_GIVEN


def _check_given(plan: Plan, of_any_label: RowCounts) -> Iterator[Notice]:
    """Refuse the given columns that cannot serve, and yield a notice for one that serves only other labels."""
    ranges = plan.row_counts.given
    # A site's own name is constant in its rows, and yet it matters to the one regression of combined results.
    may_be_constant = plan.options.keep_components and plan.analysis.has_covariates
    for column in plan.table.roles.given:
        name = column.name
        if name not in ranges:
            raise constant_given(name)
        if _varies(ranges[name]):
            continue
        if _varies(of_any_label.given[name]):
            message = f"--given column {name!r} is constant where this label is present, so it is dropped for it."
            yield Notice("given-constant", message, [name])
        elif not may_be_constant:
            raise constant_given(name)
    count = plan.analysis.design.given_columns
    most = most_given(plan.partitioning)
    if count > most and (plan.options.joint or plan.analysis.regresses_each_segment):
        raise ScreeningError(
            f"{count:,} given columns are more than the rows can support: a segment needs {ROWS_FOR_EACH_GIVEN} rows "
            f"for each, which allows {most:,}. Give fewer columns, or use fewer segments."
        )


def _varies(ends: tuple[float, float]) -> bool:
    return ends[0] != ends[1]


def _route_notices(plan: Plan) -> Iterator[Notice]:
    """Yield a notice if the samples of row groups are too small to trust, and one if decoys make the run slow."""
    route = plan.route
    if not plan.partitioning.has_enough_row_groups and route.set_count > 1:
        yield Notice(
            "unlike-segments",
            f"Each task has only about {len(plan.partitioning.positions) // route.set_count} row groups. With fewer "
            f"than {row_group_samples.ROW_GROUPS}, scores can mislead if the rows are sorted. Use --partitioning "
            "random.",
        )
    workload = route.workload
    if workload.scored_values > max(_SLOW_VALUES, _SLOW_FACTOR * workload.values):
        factor = workload.scored_values // max(workload.values, 1)
        yield Notice(
            "slow",
            f"{workload.decoys:,} decoys make scoring take about {factor:,} times as long. A few for each feature are "
            "usually enough, and --fdr needs none.",
        )
