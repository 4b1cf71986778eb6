"""What least squares needs before the scoring pass: the levels of the given categories, and the residuals' shape."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from acs_spark import limits
from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, listing
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.passes.plan import Plan, RunPlan
from acs_spark.passes.tasks.rows import RowReader
from acs_spark.sources.scans import batches_of
from acs_spark.statistics.linear.covariates import coded, covariates_of, residual_shapes
from acs_spark.statistics.linear.least_squares import LeastSquaresScoring
from acs_spark.statistics.regression import Given

_LEAST_CODES, _MOST_CODES, _ROWS_FOR_A_CODE = 4, 30, 10
"""Whole numbers from 0 or 1 up, with no gap, may be codes if they are about so many. Three are a genotype."""


def prepare_least_squares(plans: RunPlan, labels: Sequence[Array], sample: Given, engine: Engine) -> Iterator[Notice]:
    """Gives each plan its scoring, and yields notices. `labels` and `sample` hold the same sample of the rows."""
    shared, is_complete = plans.shared, np.all(np.isfinite(sample.values), axis=0)
    names, options = shared.table.given_names(shared.table.roles.given_features), shared.options
    is_whole = len(is_complete) == shared.row_counts.label.labelled
    levels = _levels(sample) if is_whole or not sample.is_category.any() else _levels_of_table(shared, engine)
    if len(covariates := covariates_of(levels)) > limits.COVARIATES:
        if not sample.is_category.any():
            raise ScreeningError(
                f"--given names {len(covariates):,} columns, past the limit of {limits.COVARIATES:,} covariates. Give "
                "fewer, or their first principal components."
            )
        widest = max(range(len(names)), key=lambda at: np.size(levels[at]))  # type: ignore[arg-type]
        raise ScreeningError(
            f"With a column for each level, as of {names[widest]!r}, --given makes more than the limit of "
            f"{limits.COVARIATES:,} covariates. If these are repeated rows, give that column as --groups. Otherwise "
            "merge levels, or use mdc."
        )
    alike: dict[bytes, list[int]] = {}
    for place, label in enumerate(labels):
        alike.setdefault(np.packbits(np.isnan(label)).tobytes(), []).append(place)
    for places in alike.values():
        rows, first = np.flatnonzero(is_complete & ~np.isnan(labels[places[0]])), plans.labels[places[0]]
        if not len(rows):
            raise ScreeningError(
                f"No row{'' if is_whole else ' of a large sample'} has both {first.table.label.column.name!r} and all "
                "of the --given columns. Leave out the emptiest of those."
            )
        shapes = residual_shapes(
            np.array([labels[place][rows] for place in places]), coded(covariates, sample.values[:, rows])
        )
        for plan, shape in zip((plans.labels[place] for place in places), shapes, strict=True):
            was = plan.scoring
            scoring = LeastSquaresScoring(
                options.measure[0],
                was.label,
                covariates,
                shape,
                missing=was.missing,
                method=options.method,
                design=was.design,
            )
            plan.score_by(scoring, engine)
    shared.score_by(max((plan.scoring for plan in plans.labels), key=lambda scoring: scoring.width), engine)
    yield from _notices(names, sample, is_whole)
    if options.groups is not None:
        yield (
            Notice(
                "standard-errors",
                "Only the p-values allow for --groups. std_error counts the rows as independent, so it can be far too "
                "small.",
            )
        )


def _notices(names: Sequence[str], sample: Given, is_whole: bool) -> Iterator[Notice]:
    if (is_missing := ~np.isfinite(sample.values)).any():
        lacking = is_missing.any(axis=0)
        amount = f"{lacking.sum():,} of the rows" if is_whole else f"about {lacking.mean():.2%} of the rows"
        gappy = [name for name, gaps in zip(names, is_missing, strict=True) if gaps.any()]
        yield Notice("dropped-rows", f"Left out {amount}, where a given column is missing: {listing(gappy)}.", gappy)

    def may_be_codes(values: Array) -> bool:
        if (values[:_MOST_CODES] % 1 > 0).any() or not len(found := np.unique(values[np.isfinite(values)])):
            return False
        is_few = _LEAST_CODES <= len(found) <= min(_MOST_CODES, len(values) / _ROWS_FOR_A_CODE)
        return is_few and found[0] in (0, 1) and bool((np.diff(found) == 1).all())

    columns = zip(names, sample.values, sample.is_category, strict=True)
    if codes := [name for name, values, is_category in columns if not is_category and may_be_codes(values)]:
        yield (
            Notice(
                "codes-as-numbers",
                f"{listing(codes)} is fitted as a line. If its numbers are codes, such as of batches, name it in "
                "--categorical too.",
                codes,
                advice={"categorical": ("any",)},
            )
        )


def _levels(given: Given) -> list[Array | None]:
    """One more than the limit is enough to refuse."""
    return [
        np.unique(values[np.isfinite(values)])[: limits.COVARIATES + 1] if is_category else None
        for values, is_category in zip(given.values, given.is_category, strict=True)
    ]


def _levels_of_table(plan: Plan, engine: Engine) -> list[Array | None]:
    """A sample can miss a rare level, which would then be merged with another."""
    features = plan.table.roles.given_features
    table, are_categories = (
        plan.table.narrowed(np.sort(features)) if features else plan.table,
        plan.table.given_are_categories(features),
    )
    reader, missing = RowReader(table, plan.partitioning, features), plan.scoring.missing

    def merged(left: list[Array | None], right: list[Array | None]) -> list[Array | None]:
        return [
            None if one is None or other is None else np.union1d(one, other)[: limits.COVARIATES + 1]
            for one, other in zip(left, right, strict=True)
        ]

    def task(items: Iterable[Any]) -> list[Array | None]:
        found = none_yet
        for batch in batches_of(table.source, table.roles, items, features=bool(features)):
            if batch.height:
                rows = reader.unnumbered(batch)
                rows = rows if batch.block is None else reader.with_given(rows, batch.block)
                found = merged(found, _levels(Given.of(rows.given[rows.labelled()].T, are_categories, None, missing)))
        return found

    none_yet = [np.empty(0) if is_category else None for is_category in are_categories]
    return reduce(merged, engine.collect(table.source.work(table.roles, engine, features=bool(features)), task))
