"""This module reads the columns of a Parquet file by the names that the source gives them.

Only the kept rows are returned, which are those that a table has not deleted and that meet the condition. A mask of
kept rows has the shape (stored rows,), and None stands for a mask that keeps them all.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from acs_spark.kernels.arrays import Array
from acs_spark.sources import nested
from acs_spark.sources.base import Part
from acs_spark.sources.conditions.condition import Condition
from acs_spark.sources.files.hive_partitions import PartitionColumns
from acs_spark.sources.files.listing import reading
from acs_spark.sources.parquet.footers import ParquetFile
from acs_spark.sources.parquet.table_schema import TableField
from acs_spark.sources.values import times

_CONDITION_BATCH_ROWS = 2**16
"""The condition is applied to this many rows at a time, which bounds its memory. The number is set by judgement."""
Split = tuple[int, int]
"""A split is a file's number, followed by the number of one of its row groups."""


def packed_deletes(is_deleted: Array) -> bytes:
    """Compress the mask of a file's deleted rows, with the shape (rows,), since every task carries all the masks."""
    return zlib.compress(np.packbits(is_deleted).tobytes(), 1)


def _undeleted(packed: bytes, first_row: int, rows: int) -> Array:
    """Return which `rows` from `first_row` on are not deleted in a file's `packed_deletes`, with the shape (rows,)."""
    bits = np.frombuffer(zlib.decompress(packed), np.uint8)[first_row // 8 :]
    skipped_bits = first_row % 8
    # A mask may end before the file does. NumPy pads it with zeros, and the extra byte keeps it from being empty.
    is_deleted = np.unpackbits(np.append(bits, np.uint8(0)), count=skipped_bits + rows)[skipped_bits:]
    return is_deleted == 0


def _column_of(wanted: str | Part) -> str:
    return wanted.column if isinstance(wanted, Part) else wanted


@dataclass
class Reader:
    """A reader holds what is needed, besides a file itself, to turn the file's rows into those of the source."""

    partitions: PartitionColumns
    """`partitions` holds the columns that have one value for each file, such as the partition columns."""
    table: TableField | None = None
    """`table` is the schema of the Delta or Iceberg table that the files belong to, if there is one."""
    deletes: Mapping[int, bytes] = field(default_factory=dict)
    """`deletes` maps a file's number to its `packed_deletes`."""
    condition: Condition | None = None
    expanded: Mapping[str, Part] = field(default_factory=dict)
    """`expanded` says where each column that --expand made lies inside a nested one."""

    def wanted(self, names: Sequence[str]) -> Sequence[str | Part]:
        """Return the names, with each expanded column replaced by the part of a nested column that it stands for."""
        return [self.expanded.get(name, name) for name in names] if self.expanded else names

    def stored_names(self, names: Sequence[str]) -> list[str]:
        """Return the stored columns that must be read for these names and for the condition."""
        of_condition = self.condition.parts.values() if self.condition else ()
        return [_column_of(each) for each in (*self.wanted(names), *of_condition)]

    def named(
        self, file: ParquetFile, number: int, wanted: Sequence[str | Part], read: Any, rows: int
    ) -> dict[Any, Any]:
        """Return the values of the `wanted` columns and parts, under those keys.

        `read` is a table or a batch of the leaves that they take, and `number` is the number of the file.
        """
        columns = self._columns(number, wanted, read, rows)
        parts = [each for each in wanted if isinstance(each, Part)]
        columns |= {part.column: pa.nulls(rows) for part in parts if part.column not in columns}
        found: dict[Any, Any] = {**columns, **nested.values_of(parts, columns)}
        if self.table is None:  # A table's schema has already given each column its type.
            for key, values in found.items():
                if values.type == times.NAIVE and file.holds_instants(key):
                    found[key] = values.cast(times.INSTANT)
        return found

    def _columns(self, number: int, wanted: Sequence[str | Part], read: Any, rows: int) -> dict[str, Any]:
        """Return the columns of `read` by name, with the wanted ones that the file itself does not store."""
        names = set(map(_column_of, wanted))
        if self.table is None:
            stored = dict(zip(read.schema.names, read.columns, strict=True))
            return self.partitions.fill(stored, names, number, rows)
        wanted_whole = {each for each in wanted if isinstance(each, str)}
        stored = self.table.renamed(read.schema, read.columns, wanted_whole)
        columns = self.partitions.fill(stored, names, number, rows)
        if absent := names - columns.keys():
            columns |= {each.name: pa.nulls(rows, each.type) for each in self.table.inner if each.name in absent}
        return columns

    def _batches(
        self, file: ParquetFile, split: Split, wanted: Sequence[str | Part], rows: int, kept: Array | None
    ) -> Iterator[tuple[dict[Any, Any], int]]:
        """Decode a split `rows` rows at a time. Yield the values of each batch's kept rows, and their number."""
        number, row_group = split
        with reading(file.path, is_open=True):
            rows_read = 0
            for batch in file.reader.iter_batches(rows, [row_group], file.positions.leaves(wanted), use_threads=False):
                height = batch.num_rows
                rows_read += height
                if kept is not None:
                    mask = kept[rows_read - height : rows_read]
                    height = int(mask.sum())
                    if batch.num_columns:
                        batch = batch.filter(mask)
                if height:
                    yield self.named(file, number, wanted, batch, height), height
            if rows_read != file.heights[row_group]:
                raise OSError(f"a row group has {rows_read:,} rows, but claims {file.heights[row_group]:,}")

    def kept(self, file: ParquetFile, split: Split) -> Array | None:
        """Return the mask of the split's rows that are not deleted and meet the condition, or None if all do."""
        number, row_group = split
        height = file.heights[row_group]
        kept = None
        if number in self.deletes:
            kept = _undeleted(self.deletes[number], sum(file.heights[:row_group]), height)
        if self.condition is not None:
            # The condition sees only the live rows, since it must not fail on a value that has been deleted.
            batches = self._batches(file, split, list(self.condition.parts.values()), _CONDITION_BATCH_ROWS, kept)
            holds_by_batch = (self.condition.holds(values, rows) for values, rows in batches)
            holds = np.concatenate([np.zeros(0, bool), *holds_by_batch])  # (live rows,)
            if kept is None:
                kept = holds
            else:
                kept[kept.copy()] = holds
        return None if kept is None or kept.all() else kept

    def batches(
        self, file: ParquetFile, split: Split, names: Sequence[str], rows: int, kept: Array | None
    ) -> Iterator[dict[str, Any]]:
        """Yield the columns `names` of a split's `kept` rows, in batches of at most `rows` rows."""
        if kept is not None and not kept.any():
            return
        wanted = self.wanted(names)
        for columns, _ in self._batches(file, split, wanted, rows, kept):
            if self.expanded:
                yield {name: columns[key] for name, key in zip(names, wanted, strict=True)}
            else:
                yield columns

    def whole(self, file: ParquetFile, splits: Sequence[Split], names: Sequence[str], kept: Array | None) -> pa.Table:
        """Read the `kept` rows of several splits of one file at once.

        The table has a column for each of the `names`, in that order, though perhaps under another name.
        """
        wanted = self.wanted(names)
        number = splits[0][0]
        row_groups = [row_group for _, row_group in splits]
        rows = sum(file.heights[row_group] for row_group in row_groups)
        with reading(file.path, is_open=True):
            read = file.reader.read_row_groups(row_groups, file.positions.leaves(wanted), use_threads=False)
            if read.num_rows != rows and read.num_columns:
                raise OSError(f"it has {read.num_rows:,} rows where {rows:,} were expected")
            if kept is not None:
                rows = int(kept.sum())
                if read.num_columns:
                    read = read.filter(kept)
            if read.num_columns == len(names) and self.expanded.keys().isdisjoint(names):
                return read  # With thousands of columns, naming each would cost more than reading it.
            columns = self.named(file, number, wanted, read, rows)
        return pa.table([columns[each] if each in columns else pa.nulls(rows) for each in wanted], names)
