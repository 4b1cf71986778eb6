"""This module opens Parquet files, and says what their footers hold.

A leaf is a column as Parquet stores it, so a nested column has one for each plain value in its type. An excerpt is a
footer that `raw_footer.py` has cut down to some of the columns.
"""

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
    "coerce_int96_timestamp_unit": "us",  # Nanoseconds wrap around in the year 2262.
}
_MOST_SCHEMA_DEPTH = 1000
"""A schema may nest this deeply. Later releases of pyarrow stop at 100 levels by default; ours is set by judgement."""
if "schema_depth_limit" in (pq.ParquetReader.open.__doc__ or ""):
    _READ_SETTINGS["schema_depth_limit"] = _MOST_SCHEMA_DEPTH


def _count_leaves(kind: pa.DataType) -> int:
    return sum(1 for _ in nested.leaf_types(kind))


class ColumnPositions:
    """A schema's column positions say which leaves each column has.

    Columns are read by position, since pyarrow takes a dot in a name for a nested field.
    """

    def __init__(self, schema: pa.Schema, leaves: int, table: TableField | None = None) -> None:
        """Index a schema that has this many `leaves`. With a `table`, columns go by their names in that table."""
        self.schema = schema
        self.table = table
        if table is None:
            names = schema.names
        else:
            names = [None if found is None else found.name for found in map(table.find, schema)]
        self.position = {name: index for index, name in enumerate(names)}
        """`position` maps a name to its place in the schema. A column that the table lacks has the name None."""
        self.first_leaf: Sequence[int] = range(len(schema) + 1)
        """`first_leaf` holds the first leaf of each column, and then the number of leaves."""
        if leaves != len(schema):
            self.first_leaf = [0, *itertools.accumulate(map(_count_leaves, schema.types))]
        self._structs: dict[int, ColumnPositions] = {}
        """`_structs` holds the positions inside each struct column whose fields have been asked for."""

    @functools.cached_property
    def fingerprint(self) -> int:
        """The fingerprint is a checksum of the schema, by which tasks tell that a file is like the first."""
        try:
            return zlib.crc32(self.schema.remove_metadata().serialize())
        except pa.ArrowException:  # The schema is nested too deeply to be serialized.
            return zlib.crc32(self.schema.to_string(show_schema_metadata=False).encode())

    def fits(self, schema: pa.Schema) -> bool:
        """Return whether these positions also serve a file that has this schema."""
        if self.table is None:
            return self.schema.equals(schema)
        # The fields' metadata must agree too, since it holds their ids.
        return self.schema.remove_metadata().equals(schema.remove_metadata(), check_metadata=True)

    def leaves(self, wanted: Sequence[str | Part]) -> list[int]:
        """Return the leaves to read for the `wanted` columns or parts of columns. An absent column has none."""
        has_one_leaf_each = isinstance(self.first_leaf, range)
        if has_one_leaf_each and not any(isinstance(each, Part) for each in wanted):
            return [self.position[name] for name in wanted if name in self.position]
        paths = ((each.column, *each.steps) if isinstance(each, Part) else (each,) for each in wanted)
        return list(dict.fromkeys(leaf for steps in paths for leaf in self._leaves_at(steps)))

    def _leaves_at(self, steps: Steps) -> range:
        """Return the leaves under a column's name and the steps into it. Only a struct can be read in part."""
        position = self.position.get(steps[0])
        if position is None:
            return range(0)
        of_column = range(self.first_leaf[position], self.first_leaf[position + 1])
        struct = self._struct_at(position, len(of_column)) if len(steps) > 1 else None
        if struct is None:
            return of_column
        inside = struct._leaves_at(steps[1:])
        return range(of_column.start + inside.start, of_column.start + inside.stop)

    def _struct_at(self, position: int, leaves: int) -> ColumnPositions | None:
        """Return the positions of the fields inside a column, or None if it is not a struct."""
        if position not in self._structs:
            field = self.schema.field(position)
            if not nested.has_fields(field.type):
                return None
            in_table = None if self.table is None else self.table.find(field)
            self._structs[position] = ColumnPositions(pa.schema(list(field.type)), leaves, in_table)
        return self._structs[position]


class ParquetFile:
    """A `ParquetFile` is an open file whose footer, or an excerpt of it, has been parsed."""

    def __init__(
        self,
        stream: pa.NativeFile,
        path: str,
        like: ColumnPositions | None,
        table: TableField | None = None,
        **settings: Any,
    ) -> None:
        """Parse the footer. `like` holds another file's positions, which are used again if they fit."""
        self.path = path
        self.stream = stream
        self.reader = pq.ParquetReader()
        self.reader.open(stream, **_READ_SETTINGS, **settings)
        self.metadata = self.reader.metadata
        self.schema = self.reader.schema_arrow
        self.heights = [self.metadata.row_group(index).num_rows for index in range(self.metadata.num_row_groups)]
        """`heights` holds the number of rows in each row group."""
        if sum(self.heights) != self.metadata.num_rows or min(self.heights, default=0) < 0:
            with reading(path, is_open=True):
                raise OSError(
                    f"its row groups have {sum(self.heights):,} rows, but it claims {self.metadata.num_rows:,}"
                )
        if like is not None and like.fits(self.schema):
            self.positions = like
        else:
            self.positions = ColumnPositions(self.schema, self.metadata.num_columns, table)
        self.whole = self.positions
        """`whole` has the positions of all the file's columns, even where `positions` has only those of an excerpt."""

    def columns(self) -> list[Column]:
        """Describe the file's columns, and refuse a name that repeats."""
        check_unique(self.schema.names, self.path)
        return arrow.describe_all(self.schema, (self.metadata.metadata or {}).get(b"ARROW:schema"))

    def holds_instants(self, wanted: str | Part) -> bool:
        """Return whether a column is stored as INT96, as Spark writes timestamps. pyarrow gives those no zone."""
        leaves = self.positions.leaves([wanted])
        return bool(leaves) and self.metadata.schema.column(leaves[-1]).physical_type == "INT96"

    def stored_values(self, array: str | Part, row_group: int) -> int:
        """Return the number of values that the footer counts for a nested column's last leaf in one row group."""
        leaves = self.positions.leaves([array])
        if not leaves:
            return 0
        # Asked about a damaged column chunk, pyarrow aborts the process. Asked to read it, it raises an error.
        with reading(self.path, is_open=True):
            first_row = next(self.reader.iter_batches(1, [row_group], leaves, use_threads=False), None)
        return 0 if first_row is None else self.metadata.row_group(row_group).column(leaves[-1]).num_values


class _Excerpts:
    """`_Excerpts` opens files that have the schema of `model`, with footers that list only the columns `names`."""

    def __init__(self, model: ParquetFile, footer: RawFooter, names: Sequence[str]) -> None:
        self.schema = model.schema
        self.whole = model.positions
        self.footer = footer
        self.columns = sorted(set(self.whole.leaves(names))) or [0]
        excerpt_schema = pa.schema(map(self.schema.field, self.columns))
        self.positions = ColumnPositions(excerpt_schema, len(self.columns), self.whole.table)
        self.arrow_schemas = [None, self.positions.schema]
        """`arrow_schemas` lists what is left to try as an excerpt's Arrow schema, starting with none at all.

        Arrow's own schema is costly to apply, and only types such as dictionaries and durations need it.
        """

    def open(self, stream: pa.NativeFile, path: str, footer: RawFooter, **settings: Any) -> ParquetFile | None:
        """Open a file by an excerpt of its footer. Return None if its columns would not come out as the model's."""
        while self.arrow_schemas and footer.has_schema_of(self.footer):
            reader = pq.ParquetReader()
            reader.open(pa.BufferReader(footer.excerpt(self.columns, self.arrow_schemas[0])), **_NO_THRIFT_LIMITS)
            file = ParquetFile(stream, path, self.positions, metadata=reader.metadata, **settings)
            if file.positions is self.positions:
                file.schema = self.schema
                file.whole = self.whole
                return file
            del self.arrow_schemas[0]
        return None


class Opener:
    """An opener opens files in turn. They usually have one schema, and then share the work on it."""

    def __init__(
        self,
        filesystem: fs.FileSystem,
        only: Sequence[str] | None = None,
        table: TableField | None = None,
        **settings: Any,
    ) -> None:
        """Prepare to open files with pyarrow's `settings`. With `only`, other columns may not be read from them."""
        self.filesystem = filesystem
        self.only = only
        self.table = table
        self.settings = settings
        self.positions: ColumnPositions | None = None
        """`positions` holds the positions in the last file whose whole footer was parsed."""
        self.excerpts: _Excerpts | None = None

    def open(self, path: str) -> ParquetFile:
        """Open a file by an excerpt of its footer where that is possible, and otherwise by the whole footer."""
        with reading(path):
            stream = self.filesystem.open_input_file(path)
            footer = None
            if self.only is not None:
                with contextlib.suppress(UnusualFooter, OSError, pa.ArrowException):  # The whole footer then decides.
                    footer = RawFooter(stream)
                    if self.excerpts is not None:
                        by_excerpt = self.excerpts.open(stream, path, footer, **self.settings)
                        if by_excerpt is not None:
                            return by_excerpt
            file = ParquetFile(stream, path, self.positions, self.table, **self.settings)
        if footer is None:
            self.only = None  # The other files are likely to be as unusual.
        else:
            self.excerpts = _Excerpts(file, footer, self.only or ())
        self.positions = file.positions
        return file


def common_column(ours: Column, other: Column, first_path: str, path: str) -> Column:
    """Return the column that holds the values of both `ours`, from `first_path`, and `other`, from `path`.

    Files may differ in the width of their numbers, and a column may be empty in some. Other kinds must agree.
    """
    if ours.kind != other.kind and "empty" not in (ours.kind, other.kind):
        raise ScreeningError(
            f"The schema of {path} conflicts with that of {first_path}: column {ours.name!r} is of the kind "
            f"{other.kind} there and {ours.kind} in the other. Rewrite it with one type, or leave the file out."
        )
    wider = max(ours, other, key=lambda column: (column.kind != "empty", column.resolution))
    return wider._replace(excluded_as=ours.excluded_as, is_nominal=ours.is_nominal or other.is_nominal)
