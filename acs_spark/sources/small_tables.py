"""This module brings to the driver the whole of a small table, such as a label table, or the head of any table."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from acs_spark.engines.base import Engine
from acs_spark.kernels.arrays import Array
from acs_spark.sources.base import Batch, Column, Roles, ScanReport, Source
from acs_spark.sources.scans import Scan


class Whole(NamedTuple):
    """This class holds what a reading of a whole table has kept, with the roles by which it was read."""

    roles: Roles
    batches: list[Batch]
    """The batches are in the order of their splits. They have only the needed rows, if `read_whole` had a filter."""
    rows: int
    """`rows` counts all the rows that were read, including those that were not needed."""


class _TaskRows(NamedTuple):
    """A task returns the batches that it kept, the number of rows that it read, and its report."""

    batches: list[Batch]
    rows: int
    report: ScanReport


def read_whole(
    source: Source, roles_of: Callable[[], Roles], engine: Engine, is_needed: Callable[[Batch], Array] | None = None
) -> Whole:
    """Read every row of a source, and bring those that are needed to the driver. By default all are.

    `roles_of` is asked again if the rows show that a column is of another kind. `is_needed` marks the rows of a batch
    to keep, with the shape (rows,).
    """

    def kept_rows(batches: Iterator[Batch], report: ScanReport) -> _TaskRows:
        kept = []
        rows = 0
        for batch in batches:
            rows += batch.height
            if is_needed is not None:
                needed = np.flatnonzero(is_needed(batch))
                batch = batch._replace(columns={name: each.take(needed) for name, each in batch.columns.items()})
            if batch.height:
                kept.append(batch)
        return _TaskRows(kept, rows, report)

    def read(roles: Roles, with_features: bool) -> tuple[Whole, ScanReport]:
        by_task = Scan(source, roles, with_features, on_driver=True).each_task(engine, kept_rows)
        report = source.new_report()
        for task in by_task:
            report.add(task.report)
        batches = [batch for task in by_task for batch in task.batches]
        batches.sort(key=lambda batch: batch.split)
        return Whole(roles, batches, sum(task.rows for task in by_task)), report

    while True:
        roles = roles_of()
        whole, report = read(roles, with_features=False)
        if not source.revise(report):
            source.review(report, roles)
            return read(roles, with_features=True)[0] if roles.width else whole


def as_key(column: Column) -> Column:
    """Return the column as a key is read: as text, which keeps an identifier's zeros and digits.

    A time is read as it is stored, since Spark would spell it in its session's zone.
    """
    return column.as_stored if column.kind == "time" else Column(column.name, "text")


def extra_roles(source: Source, names: Sequence[str], keys: Collection[str]) -> Roles:
    """Return roles that read the named columns as their own kinds, except that `keys` and times go by `as_key`."""
    wanted = set(names)
    columns = [column for column in source.columns if column.name in wanted]
    return Roles(extra=[as_key(each) if each.name in keys or each.kind == "time" else each for each in columns])


def columns_of(batches: Sequence[Batch], names: Sequence[str]) -> dict[str, pa.ChunkedArray]:
    """Join each named column across the batches. The result is empty if there are no batches."""
    return {name: _joined([batch.columns[name] for batch in batches]) for name in names if batches}


def read_columns(
    source: Source, names: Sequence[str], engine: Engine, *, keys: Collection[str] = ()
) -> dict[str, pa.ChunkedArray]:
    """Read all rows of the named columns, as `extra_roles` has them. The result is empty if there are no rows."""
    return columns_of(read_whole(source, lambda: extra_roles(source, names, keys), engine).batches, names)


def read_head(
    source: Source, names: Sequence[str], rows: int, engine: Engine, *, keys: Collection[str] = ()
) -> dict[str, pa.ChunkedArray]:
    """Read the first `rows` of the named columns. Unlike `read_whole`, this does not revise the source's types."""
    scan = Scan(source, extra_roles(source, names, keys), head=rows)
    by_task = scan.each_task(engine, lambda batches, report: list(batches))
    batches = [batch for found in by_task for batch in found]
    return {name: values[:rows] for name, values in columns_of(batches, names).items()}


def _joined(parts: list[pa.Array | pa.ChunkedArray]) -> pa.ChunkedArray:
    """Join the parts of a column in a type that holds them all, since files may differ in their numbers' width."""
    return pa.concat_tables([pa.table({"": part}) for part in parts], promote_options="permissive").column(0)
