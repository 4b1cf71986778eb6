"""Bring to the driver what tasks find in a source's rows, or the whole of a small table, such as a label table."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from acs_spark.engines.base import Engine, Items, Result
from acs_spark.errors import SplitInsideQuotes
from acs_spark.kernels.arrays import Array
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


class Whole(NamedTuple):
    roles: Roles
    batches: list[Batch]
    rows: int
    """How many were read, with those that were not needed."""


def read_whole(
    source: Source, roles_of: Callable[[], Roles], engine: Engine, is_needed: Callable[[Batch], Array] | None = None
) -> Whole:
    """`roles_of` is asked again if the rows show that a column is of another kind. `is_needed` marks rows to keep."""

    def read(roles: Roles, features: bool) -> tuple[Whole, ScanReport]:
        def task(items: Iterable[Any]) -> tuple[list[Batch], int, ScanReport]:
            report = source.new_report()
            kept = []
            rows = 0
            for batch in source.batches(items, roles, features=features, report=report):
                rows += batch.height
                if is_needed is not None:
                    needed = np.flatnonzero(is_needed(batch))
                    batch = batch._replace(columns={name: each.take(needed) for name, each in batch.columns.items()})
                kept += [batch] * bool(batch.height)
            return kept, rows, report

        work = source.work(roles, engine, features=features)
        found = [task(range(work.total))] if isinstance(work, Items) else engine.collect(work, task)
        merged = source.new_report()
        for _, _, report in found:
            merged.add(report)
        batches = sorted((batch for kept, _, _ in found for batch in kept), key=lambda batch: batch.split)
        return Whole(roles, batches, sum(rows for _, rows, _ in found)), merged

    while True:
        try:
            whole, report = read(roles := roles_of(), features=False)
        except SplitInsideQuotes:
            source.read_whole_files()
            continue
        if not source.revise(report):
            source.review(report, roles)
            return read(roles, features=True)[0] if roles.width else whole


def as_key(column: Column) -> Column:
    """As text, which keeps an identifier's zeros and digits. Spark would spell a time in its session's zone."""
    return column.as_stored if column.kind == "time" else Column(column.name, "text")


def extra_roles(source: Source, names: Sequence[str], keys: Collection[str]) -> Roles:
    """These roles read the named columns in the types that they are stored in, but for the `keys` among them."""
    wanted = set(names)
    columns = [column for column in source.columns if column.name in wanted]
    return Roles(extra=[as_key(each) if each.name in keys or each.kind == "time" else each for each in columns])


def columns_of(batches: Sequence[Batch], names: Sequence[str]) -> dict[str, pa.ChunkedArray]:
    """The columns of some batches are joined. The result is empty if there are no batches."""
    return {name: _joined([batch.columns[name] for batch in batches]) for name in names if batches}


def read_columns(
    source: Source, names: Sequence[str], engine: Engine, *, keys: Collection[str] = ()
) -> dict[str, pa.ChunkedArray]:
    """All rows of these columns are read, as `extra_roles` has them. The result is empty if there are none."""
    return columns_of(read_whole(source, lambda: extra_roles(source, names, keys), engine).batches, names)


def read_head(
    source: Source, names: Sequence[str], rows: int, engine: Engine, *, keys: Collection[str] = ()
) -> dict[str, pa.ChunkedArray]:
    """The first `rows` of these columns are read, and the source learns nothing from them."""
    roles = extra_roles(source, names, keys)

    def first_batches(items: Iterable[Any]) -> list[Batch]:
        found = []
        missing = rows
        for batch in source.batches(items, roles, features=False, report=source.new_report()):
            found.append(batch)
            if (missing := missing - batch.height) <= 0:
                break
        return found

    work = source.work(roles, engine, features=False)
    try:
        if isinstance(work, Items):
            batches = first_batches(range(work.total))
        else:
            limited = work._replace(frame=work.frame.limit(rows))
            batches = [batch for found in engine.collect(limited, first_batches) for batch in found]
    except SplitInsideQuotes:
        source.read_whole_files()
        return read_head(source, names, rows, engine, keys=keys)
    return {name: values[:rows] for name, values in columns_of(batches, names).items()}


def _joined(parts: list[pa.Array | pa.ChunkedArray]) -> pa.ChunkedArray:
    """Files may differ in the width of their numbers."""
    return pa.concat_tables([pa.table({"": part}) for part in parts], promote_options="permissive").column(0)
