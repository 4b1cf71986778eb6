"""Bring to the driver what tasks find in a source's rows, or the whole of a small table, such as a label table."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from acs_spark.engines.base import Engine, Items, Result
from acs_spark.errors import SplitInsideQuotes
from acs_spark.sources.base import Batch, Column, ColumnSource, Roles, ScanReport, Source


def batches_of(source: Source, roles: Roles, items: Iterable[Any], *, features: bool) -> Iterator[Batch]:
    """A table in memory comes as one batch, which needs no copy."""
    if isinstance(source, ColumnSource) and source.access(roles).in_memory:
        labels, blocks = source.by_column([0], roles, [np.arange(roles.width)] if features else [])
        return (batch._replace(block=next(blocks, None)) for batch in labels)
    return source.batches(items, roles, features=features, report=source.new_report())


def each_task(
    source: Source, roles: Roles, engine: Engine, function: Callable[[Iterator[Batch]], Result]
) -> list[Result]:
    """What `function` makes of each task's batches."""
    features = bool(roles.width)

    def task(items: Iterable[Any]) -> Result:
        return function(batches_of(source, roles, items, features=features))

    try:
        return engine.collect(source.work(roles, engine, features=features), task)
    except SplitInsideQuotes:
        source.read_whole_files()
        return engine.collect(source.work(roles, engine, features=features), task)


def read_whole(source: Source, roles_of: Callable[[], Roles], engine: Engine) -> tuple[Roles, list[Batch]]:
    """`roles_of` is asked again if the rows show that a column is of another kind."""

    def read(roles: Roles, features: bool) -> tuple[list[Batch], ScanReport]:
        def task(items: Iterable[Any]) -> tuple[list[Batch], ScanReport]:
            report = source.new_report()
            return list(source.batches(items, roles, features=features, report=report)), report

        work = source.work(roles, engine, features=features)
        batches, merged = [], source.new_report()
        for found, report in [task(range(work.total))] if isinstance(work, Items) else engine.collect(work, task):
            batches += [batch for batch in found if batch.height]
            merged.add(report)
        return sorted(batches, key=lambda batch: batch.split), merged

    while True:
        try:
            batches, report = read(roles := roles_of(), features=False)
        except SplitInsideQuotes:
            source.read_whole_files()
            continue
        if not source.revise(report):
            source.review(report, roles)
            return roles, read(roles, features=True)[0] if roles.width else batches


def as_key(column: Column) -> Column:
    """As text, which keeps an identifier's zeros and digits. Spark would spell a time in its session's zone."""
    return column.as_stored if column.kind == "time" else Column(column.name, "text")


def read_columns(
    source: Source, names: Sequence[str], engine: Engine, *, keys: Collection[str] = ()
) -> dict[str, pa.ChunkedArray]:
    """In the types that they are stored in, but for the `keys` among them. It is empty if there are no rows."""

    def roles_of() -> Roles:
        columns = [column for column in source.columns if column.name in wanted]
        columns = [
            as_key(column) if column.name in keys else column.as_stored if column.kind == "time" else column
            for column in columns
        ]
        return Roles(extra=columns)

    wanted = set(names)
    batches = read_whole(source, roles_of, engine)[1]
    parts = {name: [batch.columns[name] for batch in batches] for name in names if batches}
    return {name: _joined(chunks) for name, chunks in parts.items()}


def _joined(parts: list[pa.Array | pa.ChunkedArray]) -> pa.ChunkedArray:
    """Files may differ in the width of their numbers."""
    return pa.concat_tables([pa.table({"": part}) for part in parts], promote_options="permissive").column(0)
