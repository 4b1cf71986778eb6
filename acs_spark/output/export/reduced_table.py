"""The rows of --export: the retained features, the labels and the --keep columns, in one schema for all tasks."""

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
from acs_spark.sources.base import Batch, Column, Roles, ScanReport
from acs_spark.sources.scans import Scan
from acs_spark.sources.values import arrow

_SLICE_VALUES = 2**22


class _Survey(NamedTuple):
    """A survey is what one task finds out about the exported columns."""

    schemas: list[pa.Schema]
    spellings: dict[str, Spelling]
    """Of the numeric columns of a text file."""
    with_nanoseconds: set[str]


class ReducedTable:
    """It is pickled into tasks."""

    def __init__(self, table: Table, retained: Sequence[int], engine: Engine) -> None:
        """`retained` are places among the table's features, best first. A pass finds the columns' types."""
        roles, features = table.roles, [table.features[index] for index in retained]
        others = [*roles.outcome_names, *roles.kept]
        self.names, self.source = list(dict.fromkeys([*features, *others])), table.source
        self.days = roles.conversion.days.intersection(features) - roles.conversion.categories
        self.entries = [table.features[index] for index in sorted(retained)] if roles.array else []
        stored = set(self.names).difference(self.entries)
        columns = [column for column in self.source.columns if column.name in stored]
        exact = {*others, *roles.conversion.offsets}.intersection(self.source.untyped)
        spelled = [column.name for column in columns if column.kind == "number" and column.name in exact]
        array = roles.narrowed(np.sort(retained)).array if self.entries else None
        self.roles = Roles(array=array, conversion=replace(roles.conversion, offsets={}, days=frozenset()))
        self._read_as_text(columns, spelled)
        try:
            self.source.adopt(self.roles)
        except ScreeningError as error:
            if (other := self.source.fallback(error)) is None:
                raise
            self.source = other
        self.notices: list[Notice] = []
        """They say where the export differs from what was stored."""
        self.only_kept = set(roles.kept) - {
            *features,
            *roles.outcome_names,
        }
        self.schema = self._common_schema(spelled, engine)
        self._read_as_text(columns, [name for name in spelled if self.schema.field(name).type != pa.float64()])

    @property
    def scan(self) -> Scan:
        """This scan reads the columns of the export, in all rows."""
        return Scan(self.source, self.roles, with_features=bool(self.roles.width))

    def _read_as_text(self, columns: list[Column], names: list[str]) -> None:
        extra = [
            Column(each.name, "text") if each.name in names else each if each.kind == "empty" else each.as_stored
            for each in columns
        ]
        self.roles = replace(self.roles, extra=extra)

    def _common_schema(self, spelled: list[str], engine: Engine) -> pa.Schema:
        """Files may differ in the width of their numbers."""
        decimal = self.source.details.get("decimal", ".")

        def task(batches: Iterator[Batch], report: ScanReport) -> _Survey:
            survey = _Survey([], dict.fromkeys(spelled, Spelling()), set())
            for rows in self._slices(batches):
                if rows.schema not in survey.schemas:
                    survey.schemas.append(rows.schema)
                for name in spelled:
                    survey.spellings[name] = survey.spellings[name].merged(
                        Spelling.of(pc.replace_substring(rows[name], decimal, "."))
                    )
                survey.with_nanoseconds.update(name for name in self.names if loses_nanoseconds(rows[name]))
            return survey

        surveys = self.scan.each_task(engine, task)
        schemas = [schema for survey in surveys for schema in survey.schemas]
        try:
            common = pa.unify_schemas(schemas, promote_options="permissive")
        except pa.ArrowException as error:
            raise ScreeningError(
                f"--export needs one type for each column, and the input's files differ: {first_line(error)}. Leave "
                "that column out of --keep."
            ) from None
        spellings = {name: reduce(Spelling.merged, (each.spellings[name] for each in surveys)) for name in spelled}
        types = {field.name: portable(field.type) for field in common}
        for name, spelling in spellings.items():
            types[name] = spelling.kept_type if name in self.only_kept else spelling.number_type
        booleans = (each.name for each in self.source.columns if each.kind == "boolean" and each.name in self.only_kept)
        types |= dict.fromkeys(booleans, pa.bool_())  # a text file's true and false are read as numbers
        doubles = [name for name in self.names if name in self.only_kept and types[name] == pa.float64()]
        self._add_notice(
            [name for name in doubles if name in spellings and "padded" in spellings[name].some],
            "as numbers, without their trailing zeros. If they are codes, name them in --categorical",
        )
        self._add_notice(
            [name for name in doubles if any(each.field(name).type in (pa.int64(), pa.uint64()) for each in schemas)],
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
        step = max(1, _SLICE_VALUES // len(self.names))
        for batch in batches:
            for start in range(0, batch.height, step):
                columns = {
                    column.name: arrow.plain(batch.columns[column.name][start : start + step])
                    for column in self.roles.extra
                }
                numbers = {
                    name: arrow.to_days(columns[name], name, self.roles.conversion.null_values) for name in self.days
                }
                if batch.block is not None:
                    rows = np.arange(start, min(start + step, batch.height))
                    numbers.update(zip(self.entries, batch.block.dense(0, len(self.entries), rows), strict=True))
                columns |= {name: pa.array(values, from_pandas=True) for name, values in numbers.items()}
                if self.source.nan_is_null:
                    columns = {name: arrow.nan_as_null(values) for name, values in columns.items()}
                yield pa.record_batch([columns[name] for name in self.names], self.names)

    def rows(self, batches: Iterable[Batch]) -> Iterator[pa.RecordBatch]:
        # The cast may round, and the notes say where it does.
        return (rows.cast(self.schema, safe=False) for rows in self._slices(batches))
