"""Read columns of a Parquet file by the names that the source gives them, and only in the rows that count."""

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
from acs_spark.sources.files.hive_partitions import Partitions
from acs_spark.sources.files.listing import reading
from acs_spark.sources.parquet.footers import ParquetFile
from acs_spark.sources.parquet.table_schema import TableField
from acs_spark.sources.values import times

_CONDITION_BATCH_ROWS = 2**16
Split = tuple[int, int]
"""A file's number, and one of its row groups."""


def packed_deletes(is_deleted: Array) -> bytes:
    """Every task carries those of all the files."""
    return zlib.compress(np.packbits(is_deleted).tobytes(), 1)


@dataclass
class Reader:
    partitions: Partitions
    table: TableField | None = None
    deletes: Mapping[int, bytes] = field(default_factory=dict)
    """By file."""
    condition: Condition | None = None
    expanded: Mapping[str, Part] = field(default_factory=dict)

    def wanted(self, names: Sequence[str]) -> Sequence[str | Part]:
        return [self.expanded.get(name, name) for name in names] if self.expanded else names

    def stored_names(self, names: Sequence[str]) -> list[str]:
        """The columns that reading these takes, with the condition's."""
        wanted = [*self.wanted(names), *(self.condition.parts.values() if self.condition else ())]
        return [each.column if isinstance(each, Part) else each for each in wanted]

    def named(
        self, file: ParquetFile, number: int, wanted: Sequence[str | Part], read: Any, rows: int
    ) -> dict[Any, Any]:
        """`read` is a table or a batch of the leaves that `wanted` takes. The keys are the `wanted`."""
        parts = [each for each in wanted if isinstance(each, Part)]
        names = {each.column if isinstance(each, Part) else each for each in wanted}
        if self.table is None:
            columns = self.partitions.fill(dict(zip(read.schema.names, read.columns, strict=True)), names, number, rows)
        else:
            whole = {each for each in wanted if isinstance(each, str)}
            columns = self.partitions.fill(self.table.renamed(read.schema, read.columns, whole), names, number, rows)
            if absent := names - columns.keys():
                columns |= {each.name: pa.nulls(rows, each.type) for each in self.table.inner if each.name in absent}
        columns |= {part.column: pa.nulls(rows) for part in parts if part.column not in columns}
        found: dict[Any, Any] = {**columns, **nested.values_of(parts, columns)}
        for each, values in found.items() if self.table is None else ():
            if values.type == times.NAIVE and file.holds_instants(each):
                found[each] = values.cast(times.INSTANT)
        return found

    def _batches(
        self, file: ParquetFile, split: Split, wanted: Sequence[str | Part], rows: int, kept: Array | None
    ) -> Iterator[tuple[dict[Any, Any], int]]:
        with reading(file.path, is_open=True):
            count = 0
            for batch in file.reader.iter_batches(rows, [split[1]], file.layout.leaves(wanted), use_threads=False):
                height, count = batch.num_rows, count + batch.num_rows
                if kept is not None:
                    mask = kept[count - height : count]
                    batch, height = batch.filter(mask) if batch.num_columns else batch, int(mask.sum())
                if height:
                    yield self.named(file, split[0], wanted, batch, height), height
            if count != file.heights[split[1]]:
                raise OSError(f"a row group has {count:,} rows, but claims {file.heights[split[1]]:,}")

    def kept(self, file: ParquetFile, split: Split) -> Array | None:
        """Which rows are not deleted, and meet the condition. None if all do."""
        first, height, kept = sum(file.heights[: split[1]]) if self.deletes else 0, file.heights[split[1]], None
        if split[0] in self.deletes:
            bits = np.frombuffer(zlib.decompress(self.deletes[split[0]]), np.uint8)[first // 8 :]
            kept = np.unpackbits(np.append(bits, np.uint8(0)), count=first % 8 + height)[first % 8 :] == 0
        if self.condition is not None:  # it must not fail on a value that has been deleted
            batches = self._batches(file, split, list(self.condition.parts.values()), _CONDITION_BATCH_ROWS, kept)
            holds = np.concatenate([np.zeros(0, bool), *(self.condition.holds(*batch) for batch in batches)])
            if kept is None:
                kept = holds
            else:
                kept[kept.copy()] = holds
        return None if kept is None or kept.all() else kept

    def batches(
        self, file: ParquetFile, split: Split, names: Sequence[str], rows: int, kept: Array | None
    ) -> Iterator[dict[str, Any]]:
        """Of up to `rows` rows each, of those that are `kept`."""
        wanted = self.wanted(names)
        for columns, _ in self._batches(file, split, wanted, rows, kept) if kept is None or kept.any() else ():
            yield dict(zip(names, map(columns.__getitem__, wanted), strict=True)) if self.expanded else columns

    def whole(self, file: ParquetFile, splits: Sequence[Split], names: Sequence[str], kept: Array | None) -> pa.Table:
        """A column for each of the `names`, in that order, though perhaps by another name."""
        wanted, rows = self.wanted(names), sum(file.heights[row_group] for _, row_group in splits)
        with reading(file.path, is_open=True):
            read = file.reader.read_row_groups(
                [split[1] for split in splits], file.layout.leaves(wanted), use_threads=False
            )
            if read.num_rows != rows and read.num_columns:
                raise OSError(f"it has {read.num_rows:,} rows where {rows:,} were expected")
            if kept is not None:
                read, rows = read.filter(kept) if read.num_columns else read, int(kept.sum())
            if read.num_columns == len(names) and self.expanded.keys().isdisjoint(names):
                return read  # with thousands of columns, naming each would cost more than reading it
            columns = self.named(file, splits[0][0], wanted, read, rows)
        return pa.table([columns[each] if each in columns else pa.nulls(rows) for each in wanted], names)
