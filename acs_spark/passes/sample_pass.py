"""Bring a few features to the driver, on a bounded random sample of the rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from acs_spark.engines.base import Engine, Items, Job, Keyed, Tasks
from acs_spark.errors import UnstableInput
from acs_spark.kernels.arrays import Array
from acs_spark.passes.plan import Plan
from acs_spark.passes.scoring_pass import with_recounts
from acs_spark.passes.tasks.rows import RowReader, Rows, joined
from acs_spark.sources.scans import batches_of
from acs_spark.sources.values import arrow
from acs_spark.statistics.randomness import random_segments


class Sample(NamedTuple):
    """In order of position. The same `most_rows` gives the same rows."""

    rows: Rows
    values: Array
    """By feature, in the order asked for; NaN where missing."""
    levels: dict[float, str]
    """The text that each code of a category stands for."""


def sample_pass(plan: Plan, features: Sequence[int], most_rows: int, engine: Engine, step: str = "Sampling") -> Sample:
    ascending, total = np.unique(features), plan.row_counts.label.labelled
    table, shares = plan.table.narrowed(ascending), math.ceil(total / most_rows)
    names = set(table.features) & table.roles.conversion.categories
    texts = (
        [column for column in table.source.columns if column.name in names and column.kind == "text"] if names else []
    )
    roles = replace(table.roles, extra=texts)
    table = replace(table, roles=roles)
    source, seed, missing = table.source, plan.options.seed, plan.scoring.missing

    def attempt() -> list[Sample]:
        reader = RowReader(table, plan.partitioning)

        def task(items: Iterable[Any]) -> Keyed:
            parts = []
            for rows, batch in reader.numbered(batches_of(source, roles, items, features=True)):
                assert batch.block is not None
                chosen = rows.labelled()
                chosen = chosen[
                    random_segments(rows.position[chosen], rows=total, segments=shares, seed=seed, repeat=0) == 0
                ]
                words = [
                    arrow.to_texts(batch.columns[column.name].take(chosen)).drop_null().unique() for column in texts
                ]
                levels = {
                    code: word
                    for distinct in words
                    for code, word in zip(arrow.category_codes(distinct), distinct.to_pylist(), strict=True)
                }
                parts.append(Sample(rows.take(chosen), batch.block.dense(0, batch.block.width, chosen), levels))
            yield 0, parts

        work = source.work(roles, engine, features=True)
        size, tasks = 8 * len(ascending) * most_rows, work.tasks if isinstance(work, Items) else 2
        parts = dict(engine.aggregate(Job(Tasks(work, task), list.__add__, size // tasks, tasks, step))).get(0, [])
        if sum(len(part.rows.label) for part in parts) != math.ceil(total / shares):
            raise UnstableInput
        return parts

    parts = with_recounts(plan, engine, attempt)
    rows = joined([part.rows for part in parts])
    order = np.argsort(rows.position)
    values = np.hstack([part.values for part in parts])[np.searchsorted(ascending, features)].take(order, axis=1)
    values[~np.isfinite(values) | np.isin(values, missing)] = np.nan
    return Sample(rows.take(order), values, {code: word for part in parts for code, word in part.levels.items()})
