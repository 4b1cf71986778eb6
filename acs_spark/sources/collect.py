"""Read a small table into the driver's memory: a table of sample metadata, or a matrix that is to be transposed."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pyarrow as pa

from acs_spark.engines.base import Engine, Items
from acs_spark.errors import SplitInsideQuotes
from acs_spark.sources.base import Batch, Column, Roles, ScanReport, Source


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


def read_columns(
    source: Source, names: Sequence[str], engine: Engine, *, as_text: bool = False
) -> dict[str, pa.ChunkedArray]:
    """In the types that they are stored in. It is empty if there are no rows."""

    def roles_of() -> Roles:
        columns = [
            Column(column.name, "text") if as_text else column for column in source.columns if column.name in wanted
        ]
        return Roles(extra=columns)

    wanted = set(names)
    batches = read_whole(source, roles_of, engine)[1]
    parts = {name: [batch.columns[name] for batch in batches] for name in names if batches}
    return {name: _joined(chunks) for name, chunks in parts.items()}


def _joined(parts: list[pa.Array | pa.ChunkedArray]) -> pa.ChunkedArray:
    """Files may differ in the width of their numbers."""
    return pa.concat_tables([pa.table({"": part}) for part in parts], promote_options="permissive").column(0)
