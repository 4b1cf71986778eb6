"""The rows of --export: the retained features, the labels and the --keep columns, in one schema for all tasks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, first_line
from acs_spark.passes.table import Table
from acs_spark.sources import arrow
from acs_spark.sources.base import Batch, Column, Roles
from acs_spark.sources.collect import each_task

_SLICE_VALUES = 2**22
_FOR_SPARK = {
    pa.null(): pa.float64(),
    pa.float16(): pa.float32(),
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.string_view(): pa.string(),
    pa.binary_view(): pa.binary(),
}
_SPELLED_TYPES = (pa.int64(), pa.float64(), pa.string())
"""For the numbers of a text file. Each holds what those before it do."""


def _portable(kind: pa.DataType) -> pa.DataType:
    """One that Spark reads too."""
    return pa.timestamp("us", kind.tz) if pa.types.is_timestamp(kind) else _FOR_SPARK.get(kind, kind)


def _spelled_type(texts: pa.Array) -> int:
    """Its place in `_SPELLED_TYPES`. An identifier keeps its leading zeros and all its digits."""
    if pc.all(pc.match_substring_regex(texts, r"^(0|-?[1-9]\d{0,17})$"), min_count=0).as_py():
        return 0
    return 2 if pc.any(pc.match_substring_regex(texts, r"^(0\d+|-?\d{16,})$")).as_py() else 1


class ReducedTable:
    """It is pickled into tasks."""

    def __init__(self, table: Table, retained: Sequence[int], engine: Engine) -> None:
        """`retained` are places among the table's features, best first. A pass finds the columns' types."""
        roles, features = table.roles, [table.features[index] for index in retained]
        others = [*(column.name for column in (*roles.labels, roles.event) if column), *roles.kept]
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
        self.schema = self._common_schema(spelled, engine)
        self._read_as_text(columns, [name for name in spelled if self.schema.field(name).type != pa.float64()])

    def _read_as_text(self, columns: list[Column], names: list[str]) -> None:
        extra = [
            Column(each.name, "text") if each.name in names else each if each.kind == "empty" else each.as_stored
            for each in columns
        ]
        self.roles = replace(self.roles, extra=extra)

    def _common_schema(self, spelled: list[str], engine: Engine) -> pa.Schema:
        """Files may differ in the width of their numbers."""

        def task(batches: Iterator[Batch]) -> tuple[list[pa.Schema], list[int]]:
            schemas, places = [], [0] * len(spelled)
            for rows in self._slices(batches):
                schemas += [rows.schema] * (rows.schema not in schemas)
                places = [max(place, _spelled_type(rows[name])) for place, name in zip(places, spelled, strict=True)]
            return schemas, places

        found = each_task(self.source, self.roles, engine, task)
        try:
            common = pa.unify_schemas(
                [schema for schemas, _ in found for schema in schemas], promote_options="permissive"
            )
        except pa.ArrowException as error:
            raise ScreeningError(
                f"--export needs one type for each column, and the input's files differ: {first_line(error)}. Leave "
                "that column out of --keep."
            ) from None
        places = np.max([places for _, places in found], axis=0)
        types = {name: _SPELLED_TYPES[place] for name, place in zip(spelled, places, strict=True)}
        return pa.schema([(field.name, types.get(field.name) or _portable(field.type)) for field in common])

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
        # Not safe: Spark has no nanoseconds, and a long integer may have to join doubles.
        return (rows.cast(self.schema, safe=False) for rows in self._slices(batches))
