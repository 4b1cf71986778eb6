"""This module prepares a run to adjust for the covariates that --given names, which are called the given columns.

Its pass reads a large sample of those columns and of the labels, and fits each label's analysis to it. If a given
column is a category and the sample is not the whole table, the analysis may also ask for all its levels. That takes a
scan of every row.

Where the features are the entries of one array column, --given can name some of those entries. They are the given
features: they are read as features, and then serve as further given columns.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from acs_spark import limits
from acs_spark.analyses.base import GivenSample
from acs_spark.engines.base import Engine
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.passes.plan import Plan, RunPlan
from acs_spark.passes.scans import RowScan, Sample
from acs_spark.statistics.regression import Given

_SAMPLE_VALUES = 2**21
"""The sample has at most this many values of the given columns.

With a dozen spline terms for each value, one copy of the regression's basis is then about 200 MB at most.
"""
_SAMPLE_ROWS = 2**18
"""The sample has at most this many rows, however few the given columns are."""

Levels = list[Array | None]
"""The levels hold each given column's distinct codes in ascending order, or None if it is no category."""


def given_pass(run_plan: RunPlan, engine: Engine) -> tuple[RunPlan, list[Notice]]:
    """Return the plan with its analyses fitted, and the notices about the given columns."""
    table = run_plan.shared.table
    features = table.roles.given_features
    names = table.given_names(features)
    are_categories = table.given_are_categories(features)
    most_rows = min(_SAMPLE_ROWS, _SAMPLE_VALUES // len(names))
    sample, shared = RowScan(run_plan.shared, features).sample(engine, most_rows)
    given = Given(_given_values(sample), are_categories, sample.rows.hazard)
    is_whole = len(sample.rows.label) == shared.row_counts.label.labelled
    label_places = [run_plan.label_place(plan) for plan in run_plan.by_label]

    def levels() -> Levels:
        if is_whole or not are_categories.any():
            return _levels_of(given.values, are_categories)
        # A sample can miss a rare level, which would then be merged with another.
        return _levels_of_table(shared, are_categories, engine)

    given_sample = GivenSample(
        given=given,
        given_names=names,
        label_of=lambda place: sample.rows.label_at(label_places[place]),
        label_names=[plan.table.label.column.name for plan in run_plan.by_label],
        group=sample.rows.group,
        is_whole=is_whole,
        segment_rows=[plan.route.workload.largest_segment for plan in run_plan.by_label],
        levels=levels,
    )
    analyses, notices = shared.analysis.fit([plan.analysis for plan in run_plan.by_label], given_sample)
    return replace(run_plan, shared=shared).with_analyses(analyses, engine), notices


def _given_values(sample: Sample) -> Array:
    """Return the given columns and then the given features, with the shape (given columns, rows)."""
    return np.vstack([sample.rows.given.T, sample.values])


def _levels_of(values: Array, are_categories: Array) -> Levels:
    """Return the levels in `values` (given columns, rows), up to one past the limit, which is enough to refuse."""
    return [
        np.unique(column[np.isfinite(column)])[: limits.COVARIATES + 1] if is_category else None
        for column, is_category in zip(values, are_categories, strict=True)
    ]


def _merged_levels(left: Levels, right: Levels) -> Levels:
    return [
        None if one is None or other is None else np.union1d(one, other)[: limits.COVARIATES + 1]
        for one, other in zip(left, right, strict=True)
    ]


def _levels_of_table(plan: Plan, are_categories: Array, engine: Engine) -> Levels:
    """Return the levels of the given columns in all the labelled rows, which takes a scan of the table."""
    no_levels = _levels_of(np.empty((len(are_categories), 0)), are_categories)

    def of_task(parts: Iterator[Sample]) -> Levels:
        return reduce(_merged_levels, (_levels_of(_given_values(part), are_categories) for part in parts), no_levels)

    by_task = RowScan(plan, plan.table.roles.given_features).all_rows(engine, of_task)
    return reduce(_merged_levels, by_task, no_levels)
