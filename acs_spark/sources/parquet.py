"""Parquet files, read with pyarrow inside the tasks: by column block where that pays, else by row group."""

from __future__ import annotations

import itertools
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from acs_spark.engines.base import Engine, Items
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.sources import arrow
from acs_spark.sources.base import Access, Batch, Column, ColumnSource, Roles
from acs_spark.sources.files import Listing, Partitions, check_same_columns, reading, split_work
from acs_spark.sources.roles import check_unique
from acs_spark.statistics.blocks import Block, Columns

_BATCH_VALUES = 2**22
_PIECE_BYTES = 128 * 2**20
_CHUNK_FOOTER_BYTES = 1900
_MOST_COLUMN_CHUNKS = 320_000
"""A task that reads by column holds every footer, with an entry for each column of each row group."""
_MOST_OPEN_FILES = 250
_NO_THRIFT_LIMIT = 2**31 - 1


class _Piece(NamedTuple):
    file: int
    row_groups: range


def _leaves(kind: pa.DataType) -> int:
    kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    return sum(_leaves(kind.field(index).type) for index in range(kind.num_fields)) or 1


def _reader(filesystem: fs.FileSystem, path: str, **settings: Any) -> tuple[pq.ParquetReader, pa.NativeFile]:
    reader, stream = pq.ParquetReader(), filesystem.open_input_file(path)
    limits = {"thrift_string_size_limit": _NO_THRIFT_LIMIT, "thrift_container_size_limit": _NO_THRIFT_LIMIT}
    reader.open(stream, page_checksum_verification=True, **limits, **settings)
    return reader, stream


class _OpenFile:
    """Reads columns by position, since pyarrow takes a dot in a name for a nested field."""

    def __init__(self, filesystem: fs.FileSystem, path: str, **settings: Any) -> None:
        self.reader, self.stream = _reader(filesystem, path, **settings)
        schema = self.reader.schema_arrow
        self.position = {name: index for index, name in enumerate(schema.names)}
        self.first_leaf: Sequence[int] = range(len(schema) + 1)
        if self.reader.metadata.num_columns != len(schema):
            self.first_leaf = [0, *itertools.accumulate(map(_leaves, schema.types))]

    def leaves(self, names: Iterable[str]) -> list[int]:
        positions = [self.position[name] for name in names if name in self.position]
        return [
            leaf for position in positions for leaf in range(self.first_leaf[position], self.first_leaf[position + 1])
        ]


class ParquetSource(ColumnSource):
    def __init__(self, listing: Listing) -> None:
        super().__init__()
        self.filesystem, self.files = listing.location.filesystem, listing.files
        self.partitions = Partitions(listing.root, self.files)
        self.store_count = len(self.files)
        self.rows: list[int] = []
        self.pieces: list[_Piece] = []
        self.column_chunks = 0
        self.attributes: dict[str, Any] = {}
        self.details.update(format="parquet", files=len(self.files))
        first = None
        for index, (schema, rows, row_groups) in enumerate(self._footers()):
            if first is None:
                first = schema
                self.columns = self._columns(schema, index)
                fields = json.loads((schema.metadata or {}).get(b"org.apache.spark.sql.parquet.row.metadata", "{}"))
                self.attributes = {
                    field["name"]: field["metadata"]["ml_attr"]
                    for field in fields.get("fields", [])
                    if "ml_attr" in field.get("metadata", {})
                }
            elif not schema.equals(first):
                self._reconcile(self._columns(schema, index), index)
            self.rows.append(rows)
            self.column_chunks += row_groups * len(schema)
            step = max(1, row_groups * _PIECE_BYTES // self.files[index].size)
            self.pieces += [
                _Piece(index, range(start, min(start + step, row_groups))) for start in range(0, row_groups, step)
            ]
        stored = {column.name for column in self.columns}
        self.columns += [column for column in self.partitions.columns if column.name not in stored]

    def _footers(self) -> Iterator[tuple[pa.Schema, int, int]]:
        def footer(path: str) -> tuple[pa.Schema, int, int]:
            with reading(path):
                reader, stream = _reader(self.filesystem, path)
                with stream:
                    return reader.schema_arrow, reader.metadata.num_rows, reader.num_row_groups

        with ThreadPoolExecutor(8) as pool:
            for start in range(0, len(self.files), 8):  # a few at a time: wide schemas are large
                yield from pool.map(footer, [file.path for file in self.files[start : start + 8]])

    def _columns(self, schema: pa.Schema, file: int) -> list[Column]:
        check_unique(schema.names, self.files[file].path)
        # pandas stores an unnamed row index as a column.
        return [
            arrow.describe(name, kind)
            for name, kind in zip(schema.names, schema.types, strict=True)
            if not name.startswith("__index_level_")
        ]

    def _reconcile(self, columns: list[Column], file: int) -> None:
        """Files may differ in the order of their columns and the width of their numbers."""
        path, first_path = self.files[file].path, self.files[0].path
        theirs = {column.name: column for column in columns}
        check_same_columns(path, list(theirs), first_path, [column.name for column in self.columns])
        for index, ours in enumerate(self.columns):
            other = theirs[ours.name]
            if ours.kind != other.kind and "empty" not in (ours.kind, other.kind):
                raise ScreeningError(
                    f"The schema of {path} conflicts with that of {first_path}: column {ours.name!r} is of the kind "
                    f"{other.kind} there and {ours.kind} in the other. Rewrite it with one type, or leave the file out."
                )
            self.columns[index] = max(ours, other, key=lambda column: (column.kind != "empty", column.step))

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        lengths = (
            arrow.first_length(columns[array]) for piece in self.pieces for columns in self._read(piece, [array], 1)
        )
        return arrow.numbered_entries(
            array, next((length for length in lengths if length is not None), None), self.attributes.get(array)
        )

    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Items:
        if not features:  # labels are small
            return Items(len(self.pieces), min(len(self.pieces), engine.slots))
        return split_work(len(self.pieces), sum(file.size for file in self.files), engine)

    def items_of(self, stores: range) -> Iterable[int]:
        return [index for index, piece in enumerate(self.pieces) if piece.file in stores]

    def _read(self, piece: _Piece, names: list[str], batch_rows: int) -> Iterator[dict[str, Any]]:
        path = self.files[piece.file].path
        with reading(path):
            # A buffer makes pyarrow stream a column chunk, which for an array column is a whole row group.
            file = _OpenFile(
                self.filesystem, path, buffer_size=2**20 if len(names) < 8 else 2**16 if len(names) < 2000 else 0
            )
            with file.stream:
                for row_group in piece.row_groups:
                    for batch in file.reader.iter_batches(
                        batch_rows, [row_group], file.leaves(names), use_threads=False
                    ):
                        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
                        yield self.partitions.fill(columns, names, piece.file, batch.num_rows)

    def batches(self, items: Iterable[int], roles: Roles, *, features: bool, tally: Counter[Any]) -> Iterator[Batch]:
        names = roles.keys + (roles.feature_columns if features else [])
        batch_rows = max(1, _BATCH_VALUES // (max(roles.length, roles.width) + 8 if features else 8))
        for item in items:
            piece = self.pieces[item]
            for columns in self._read(piece, names, batch_rows):
                try:
                    yield arrow.to_batch(item, piece.file, columns, roles, features=features)
                except ScreeningError as error:
                    raise ScreeningError(f"{self.files[piece.file].path}: {error}") from None

    def access(self, roles: Roles) -> Access:
        fits = self.column_chunks <= _MOST_COLUMN_CHUNKS and len(self.files) <= _MOST_OPEN_FILES
        return Access(by_column=roles.array is None and fits, reader_bytes=self.column_chunks * _CHUNK_FOOTER_BYTES)

    def blocks(self, stores: range, roles: Roles, spans: Iterable[range]) -> Iterator[Block]:
        files = {}
        remote = not isinstance(self.filesystem, fs.LocalFileSystem)
        for index in filter(self.rows.__getitem__, stores):
            with reading(self.files[index].path):
                files[index] = _OpenFile(self.filesystem, self.files[index].path, pre_buffer=remote)
        for span in spans:
            names = roles.features[span.start : span.stop]
            values, filled = np.empty((len(names), sum(self.rows[index] for index in files))), 0
            for index, file in files.items():
                rows = self.rows[index]
                with reading(self.files[index].path):
                    table = file.reader.read_all(file.leaves(names), use_threads=False)
                    if table.num_rows != rows and table.num_columns:
                        raise OSError(f"it has {table.num_rows:,} rows where {rows:,} were expected")
                self._copy(table, names, roles, index, values[:, filled : filled + rows])
                filled += rows
            yield Columns(values)

    def _copy(self, table: pa.Table, names: Sequence[str], roles: Roles, file: int, out: Array) -> None:
        is_wide = len(names) > 32 and table.schema.names == names
        if is_wide and all(map(pa.types.is_float64, table.schema.types)) and roles.anchors.keys().isdisjoint(names):
            # One call for all columns: with short columns, a call for each costs more than the copy.
            (batch,) = table.combine_chunks().to_batches()
            out[:] = batch.to_tensor(null_to_nan=True, row_major=False).to_numpy().T
            return
        columns = self.partitions.fill(
            dict(zip(table.schema.names, table.columns, strict=True)), names, file, out.shape[1]
        )
        for name, target in zip(names, out, strict=True):
            arrow.copy_floats(columns[name], roles.anchors.get(name), target)
