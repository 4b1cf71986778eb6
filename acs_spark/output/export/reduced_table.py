"""This module reads the rows of --export: the retained features, the labels and the --keep columns.

The columns are read twice. The first reading finds one type for each, so that all tasks write files that agree.

A text file declares no types, and parsing its numbers as doubles could change them: 007 would become 7, and an
identifier of 18 digits would be rounded. So the first reading takes such columns as text, and looks at their spelling,
which is how their values are written. A column with 007 then stays text, one of 7 and 12 becomes integers, and one
with 7.5 becomes doubles. `column_types.py` has the rules.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, first_line, listing
from acs_spark.notices import Notice
from acs_spark.output.export.column_types import Spelling, becomes_text, loses_nanoseconds, portable
from acs_spark.passes.table import Table
from acs_spark.sources.base import Batch, Column, Roles, ScanReport, Source
from acs_spark.sources.scans import Scan
from acs_spark.sources.values import arrow

_SLICE_VALUES = 2**22
"""A batch is converted in slices of at most this many values, which take 32 MB as doubles."""


class _Survey(NamedTuple):
    """A survey is what one task finds out about the exported columns."""

    schemas: list[pa.Schema]
    """`schemas` lists each distinct schema that the task's rows have."""
    spellings: dict[str, Spelling]
    """`spellings` has an entry for each numeric column of a text file whose spelling decides its type."""
    with_nanoseconds: set[str]
    """`with_nanoseconds` names the columns that hold a timestamp finer than a microsecond."""


class ReducedTable:
    """A reduced table is the input with only the columns to export. It is pickled into tasks."""

    def __init__(self, table: Table, retained: Sequence[int], engine: Engine) -> None:
        """Choose the columns, and scan all the rows to find their types.

        `retained` holds places among the table's features, best first.
        """
        roles = table.roles
        features = [table.features[index] for index in retained]
        self.names = list(dict.fromkeys([*features, *roles.outcome_names, *roles.kept]))
        """`names` lists the columns of the export, in order."""
        self.days = roles.conversion.days.intersection(features) - roles.conversion.categories
        """`days` names the features that are dates or times, and are written as days since 1970."""
        self.entries = [table.features[index] for index in sorted(retained)] if roles.array else []
        """`entries` names the features that come from an array column, in the order in which the source gives them."""
        self.only_kept = set(roles.kept) - {*features, *roles.outcome_names}
        """`only_kept` names the columns of --keep that are neither a retained feature nor part of a label."""
        self.notices: list[Notice] = []
        """The notices say where the export differs from what was stored."""

        stored = set(self.names).difference(self.entries)
        columns = [column for column in table.source.columns if column.name in stored]
        typed_by_spelling = _typed_by_spelling(columns, table)
        array = roles.narrowed(np.sort(retained)).array if self.entries else None
        # The export holds the values themselves, so no offset is subtracted. `_slice` turns dates into days.
        unconverted = Roles(array=array, conversion=replace(roles.conversion, offsets={}, days=frozenset()))

        # The first reading, which is done here, takes as text every number whose spelling matters.
        self.roles = replace(unconverted, extra=_requests(columns, as_text=typed_by_spelling))
        """`roles` says how the `scan` reads the columns."""
        self.source = _source_that_reads(self.roles, table.source)
        self.schema = self._common_schema(typed_by_spelling, engine)

        # The second reading is the writer's. The source parses the columns that turned out to be doubles, since it
        # knows the file's decimal mark. The others still come as text, which `rows` casts with no loss of digits.
        not_doubles = [name for name in typed_by_spelling if self.schema.field(name).type != pa.float64()]
        self.roles = replace(unconverted, extra=_requests(columns, as_text=not_doubles))

    @property
    def scan(self) -> Scan:
        """This scan reads the columns of the export, in all rows."""
        return Scan(self.source, self.roles, with_features=bool(self.roles.width))

    def _surveys(self, typed_by_spelling: list[str], engine: Engine) -> list[_Survey]:
        """Read all the rows, and return each task's survey. The columns `typed_by_spelling` come as text."""
        decimal_mark = self.source.details.get("decimal", ".")

        def task(batches: Iterator[Batch], report: ScanReport) -> _Survey:
            survey = _Survey([], dict.fromkeys(typed_by_spelling, Spelling()), set())
            for rows in self._slices(batches):
                if rows.schema not in survey.schemas:
                    survey.schemas.append(rows.schema)
                for name in typed_by_spelling:
                    spelling = Spelling.of(pc.replace_substring(rows[name], decimal_mark, "."))
                    survey.spellings[name] = survey.spellings[name].merged(spelling)
                survey.with_nanoseconds.update(name for name in self.names if loses_nanoseconds(rows[name]))
            return survey

        return self.scan.each_task(engine, task)

    def _common_schema(self, typed_by_spelling: list[str], engine: Engine) -> pa.Schema:
        """Return the one schema that suits all the rows, and add notices on what it changes.

        Files may differ in the width of their numbers, for example.
        """
        surveys = self._surveys(typed_by_spelling, engine)
        schemas = [schema for survey in surveys for schema in survey.schemas]
        common = _unified(schemas)
        spellings = {
            name: reduce(Spelling.merged, (survey.spellings[name] for survey in surveys)) for name in typed_by_spelling
        }
        types = {field.name: portable(field.type) for field in common}
        for name, spelling in spellings.items():
            types[name] = spelling.kept_type if name in self.only_kept else spelling.number_type
        # A text file's true and false are read as numbers, so a kept column of them is turned back.
        for column in self.source.columns:
            if column.kind == "boolean" and column.name in self.only_kept:
                types[column.name] = pa.bool_()
        kept_doubles = [name for name in self.names if name in self.only_kept and types[name] == pa.float64()]
        self._add_notice(
            [name for name in kept_doubles if name in spellings and "padded" in spellings[name].some],
            "as numbers, without their trailing zeros. If they are codes, name them in --categorical",
        )
        self._add_notice(
            [name for name in kept_doubles if _has_long_integers(name, schemas)],
            "as doubles, since only some files have whole numbers there. Numbers of 16 digits or more are rounded",
        )
        self._add_notice(
            [field.name for field in common if becomes_text(field.type)],
            "with times of day and decimals of more than 38 digits as text, since Spark has no such types",
        )
        self._add_notice(
            sorted({name for survey in surveys for name in survey.with_nanoseconds}),
            "with timestamps cut to microseconds, since Spark cannot read nanoseconds",
        )
        return pa.schema(types.items())

    def _add_notice(self, names: list[str], change: str) -> None:
        if names:
            self.notices.append(Notice("export-types", f"The export has {listing(names)} {change}.", names))

    def _slices(self, batches: Iterable[Batch]) -> Iterator[pa.RecordBatch]:
        """Yield the exported columns in the types in which they were read, a bounded number of rows at a time."""
        step = max(1, _SLICE_VALUES // len(self.names))
        for batch in batches:
            for start in range(0, batch.height, step):
                yield self._slice(batch, start, start + step)

    def _slice(self, batch: Batch, start: int, stop: int) -> pa.RecordBatch:
        """Return the exported columns of a batch's rows from `start` up to `stop`, which may lie past its end."""
        columns = {column.name: arrow.plain(batch.columns[column.name][start:stop]) for column in self.roles.extra}
        numbers = {name: arrow.to_days(columns[name], name, self.roles.conversion.null_values) for name in self.days}
        if batch.block is not None:
            rows = np.arange(start, min(stop, batch.height))
            entries = batch.block.dense(0, len(self.entries), rows)  # (entries, rows)
            numbers.update(zip(self.entries, entries, strict=True))
        columns |= {name: pa.array(values, from_pandas=True) for name, values in numbers.items()}
        if self.source.nan_is_null:
            columns = {name: arrow.nan_as_null(values) for name, values in columns.items()}
        return pa.record_batch([columns[name] for name in self.names], self.names)

    def rows(self, batches: Iterable[Batch]) -> Iterator[pa.RecordBatch]:
        """Yield the rows of the `scan`'s batches in the export's schema."""
        # The cast may round, and the notices say where it does.
        return (rows.cast(self.schema, safe=False) for rows in self._slices(batches))


def _typed_by_spelling(columns: list[Column], table: Table) -> list[str]:
    """Return the names of the numeric columns whose type in the export depends on how their values are written.

    They come from a text file, and must keep every digit. That holds for a label, for a column of --keep, and for a
    feature that was scored less an offset, since it has more digits than a double. Other features are simply doubles.
    """
    roles = table.roles
    needs_every_digit = {*roles.outcome_names, *roles.kept, *roles.conversion.offsets}
    from_text = needs_every_digit.intersection(table.source.untyped)
    return [column.name for column in columns if column.kind == "number" and column.name in from_text]


def _requests(columns: list[Column], *, as_text: list[str]) -> list[Column]:
    """Return the columns as a source is asked for them: as they are stored, except for those wanted `as_text`."""
    requests = []
    for column in columns:
        if column.name in as_text:
            requests.append(Column(column.name, "text"))
        elif column.kind == "empty":
            requests.append(column)
        else:
            requests.append(column.as_stored)
    return requests


def _source_that_reads(roles: Roles, source: Source) -> Source:
    """Return the source if it accepts the roles, and otherwise its slower way to the same rows.

    For example, a DataFrame whose Parquet files we read directly must leave a column of times to Spark.
    """
    try:
        source.adopt(roles)
    except ScreeningError as error:
        slower = source.fallback(error)
        if slower is None:
            raise
        return slower
    return source


def _unified(schemas: list[pa.Schema]) -> pa.Schema:
    """Return the schema whose types can hold those of all the `schemas`, or refuse a column that has no such type."""
    try:
        return pa.unify_schemas(schemas, promote_options="permissive")
    except pa.ArrowException as error:
        raise ScreeningError(
            f"--export needs one type for each column, and the input's files differ: {first_line(error)}. Leave "
            "that column out of --keep."
        ) from None


def _has_long_integers(name: str, schemas: list[pa.Schema]) -> bool:
    """Tell whether this column has 64-bit integers in any of the schemas."""
    return any(schema.field(name).type in (pa.int64(), pa.uint64()) for schema in schemas)
