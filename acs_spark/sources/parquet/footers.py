"""Open Parquet files, and say what their footers hold."""

from __future__ import annotations

import contextlib
import functools
import itertools
import zlib
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from acs_spark.errors import ScreeningError
from acs_spark.sources import nested
from acs_spark.sources.base import Column, Part, Steps
from acs_spark.sources.files.listing import reading
from acs_spark.sources.names import check_unique
from acs_spark.sources.parquet.raw_footer import RawFooter, UnusualFooter
from acs_spark.sources.parquet.table_schema import TableField
from acs_spark.sources.values import arrow

_NO_THRIFT_LIMITS = {"thrift_string_size_limit": 2**31 - 1, "thrift_container_size_limit": 2**31 - 1}
_READ_SETTINGS = {
    **_NO_THRIFT_LIMITS,
    "page_checksum_verification": True,
    "coerce_int96_timestamp_unit": "us",  # nanoseconds wrap around in the year 2262
}
_MOST_SCHEMA_DEPTH = 1000
if "schema_depth_limit" in (pq.ParquetReader.open.__doc__ or ""):  # by default, later releases stop at 100 levels
    _READ_SETTINGS["schema_depth_limit"] = _MOST_SCHEMA_DEPTH


def _count_leaves(kind: pa.DataType) -> int:
    return sum(1 for _ in nested.leaf_types(kind))


class ColumnPositions:
    """Where a schema's columns lie. They are read by position, since pyarrow takes a dot for a nested field."""

    def __init__(self, schema: pa.Schema, leaves: int, table: TableField | None = None) -> None:
        """With a `table`, columns go by their names there."""
        self.schema, self.table = schema, table
        names = schema.names if table is None else [found and found.name for found in map(table.find, schema)]
        self.position = {name: index for index, name in enumerate(names)}
        self.first_leaf: Sequence[int] = range(len(schema) + 1)
        if leaves != len(schema):
            self.first_leaf = [0, *itertools.accumulate(map(_count_leaves, schema.types))]
        self._structs: dict[int, ColumnPositions] = {}

    @functools.cached_property
    def fingerprint(self) -> int:
        try:
            return zlib.crc32(self.schema.remove_metadata().serialize())
        except pa.ArrowException:  # it is nested too deeply for that
            return zlib.crc32(self.schema.to_string(show_schema_metadata=False).encode())

    def fits(self, schema: pa.Schema) -> bool:
        """The fields' metadata holds their ids."""
        if self.table is None:
            return self.schema.equals(schema)
        return self.schema.remove_metadata().equals(schema.remove_metadata(), check_metadata=True)

    def leaves(self, wanted: Sequence[str | Part]) -> list[int]:
        if isinstance(self.first_leaf, range) and not any(isinstance(each, Part) for each in wanted):
            return [self.position[name] for name in wanted if name in self.position]
        ways = ((each.column, *each.steps) if isinstance(each, Part) else (each,) for each in wanted)
        return list(dict.fromkeys(leaf for steps in ways for leaf in self._leaves_at(steps)))

    def _leaves_at(self, steps: Steps) -> range:
        """Of a struct, only the field that is asked for is read."""
        if (at := self.position.get(steps[0])) is None:
            return range(0)
        first, stop = self.first_leaf[at], self.first_leaf[at + 1]
        if len(steps) > 1 and at not in self._structs and nested.has_fields((field := self.schema.field(at)).type):
            self._structs[at] = ColumnPositions(
                pa.schema(list(field.type)), stop - first, self.table and self.table.find(field)
            )
        if len(steps) == 1 or at not in self._structs:
            return range(first, stop)
        inside = self._structs[at]._leaves_at(steps[1:])
        return range(first + inside.start, first + inside.stop)


class ParquetFile:
    def __init__(
        self,
        stream: pa.NativeFile,
        path: str,
        like: ColumnPositions | None,
        table: TableField | None = None,
        **settings: Any,
    ) -> None:
        """`like` is another file's layout, which is used again if it fits."""
        self.path, self.reader, self.stream = path, pq.ParquetReader(), stream
        self.reader.open(stream, **_READ_SETTINGS, **settings)
        self.metadata, self.schema = self.reader.metadata, self.reader.schema_arrow
        self.heights = [self.metadata.row_group(index).num_rows for index in range(self.metadata.num_row_groups)]
        if sum(self.heights) != self.metadata.num_rows or min(self.heights, default=0) < 0:
            with reading(path, is_open=True):
                raise OSError(
                    f"its row groups have {sum(self.heights):,} rows, but it claims {self.metadata.num_rows:,}"
                )
        fits = like is not None and like.fits(self.schema)
        self.layout = (
            like if like is not None and fits else ColumnPositions(self.schema, self.metadata.num_columns, table)
        )
        self.whole = self.layout
        """Of all the columns, where `layout` is that of an excerpt."""

    def columns(self) -> list[Column]:
        check_unique(self.schema.names, self.path)
        return arrow.describe_all(self.schema, (self.metadata.metadata or {}).get(b"ARROW:schema"))

    def holds_instants(self, wanted: str | Part) -> bool:
        """Spark writes its timestamps as INT96, which pyarrow takes for times with no zone."""
        leaves = self.layout.leaves([wanted])
        return bool(leaves) and self.metadata.schema.column(leaves[-1]).physical_type == "INT96"

    def stored_values(self, array: str | Part, row_group: int) -> int:
        if not (leaves := self.layout.leaves([array])):
            return 0
        # Asked about a damaged column chunk, pyarrow aborts the process. Asked to read it, it raises an error.
        with reading(self.path, is_open=True):
            first_row = next(self.reader.iter_batches(1, [row_group], leaves, use_threads=False), None)
        return 0 if first_row is None else self.metadata.row_group(row_group).column(leaves[-1]).num_values


class _Excerpts:
    """Opens files that have the schema of `model`, with footers of only some columns."""

    def __init__(self, model: ParquetFile, footer: RawFooter, names: Sequence[str]) -> None:
        self.schema, self.whole, self.footer = model.schema, model.layout, footer
        self.columns = sorted(set(self.whole.leaves(names))) or [0]
        self.layout = ColumnPositions(
            pa.schema(map(self.schema.field, self.columns)), len(self.columns), self.whole.table
        )
        # Arrow's own schema is costly to apply, and only types such as dictionaries and durations need it.
        self.arrow_schemas = [None, self.layout.schema]

    def open(self, stream: pa.NativeFile, path: str, footer: RawFooter, **settings: Any) -> ParquetFile | None:
        while self.arrow_schemas and footer.has_schema_of(self.footer):
            reader = pq.ParquetReader()
            reader.open(pa.BufferReader(footer.excerpt(self.columns, self.arrow_schemas[0])), **_NO_THRIFT_LIMITS)
            file = ParquetFile(stream, path, self.layout, metadata=reader.metadata, **settings)
            if file.layout is self.layout:
                file.schema, file.whole = self.schema, self.whole
                return file
            del self.arrow_schemas[0]
        return None


class Opener:
    """Opens files in turn. They usually have one schema, and then share the work on it."""

    def __init__(
        self,
        filesystem: fs.FileSystem,
        only: Sequence[str] | None = None,
        table: TableField | None = None,
        **settings: Any,
    ) -> None:
        """With `only`, other columns may not be read."""
        self.filesystem, self.only, self.table, self.settings = filesystem, only, table, settings
        self.layout: ColumnPositions | None = None
        self.excerpts: _Excerpts | None = None

    def open(self, path: str) -> ParquetFile:
        with reading(path):
            stream, footer = self.filesystem.open_input_file(path), None
            with contextlib.suppress(UnusualFooter, OSError, pa.ArrowException):  # the whole footer then decides
                footer = None if self.only is None else RawFooter(stream)
                if footer and self.excerpts and (file := self.excerpts.open(stream, path, footer, **self.settings)):
                    return file
            file = ParquetFile(stream, path, self.layout, self.table, **self.settings)
        if footer is None:
            self.only = None  # the other files are likely to be as unusual
        else:
            self.excerpts = _Excerpts(file, footer, self.only or ())
        self.layout = file.layout
        return file


def common_column(ours: Column, other: Column, first_path: str, path: str) -> Column:
    """Files may differ in the width of their numbers, and a column may be empty in some."""
    if ours.kind != other.kind and "empty" not in (ours.kind, other.kind):
        raise ScreeningError(
            f"The schema of {path} conflicts with that of {first_path}: column {ours.name!r} is of the kind "
            f"{other.kind} there and {ours.kind} in the other. Rewrite it with one type, or leave the file out."
        )
    wider = max(ours, other, key=lambda column: (column.kind != "empty", column.step))
    return wider._replace(excluded_as=ours.excluded_as, is_nominal=ours.is_nominal or other.is_nominal)
