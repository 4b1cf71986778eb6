"""Read some row groups of Parquet files by column. A scan visits each file once, for some of the features.

With a few files, the task keeps them open and scans for one block at a time, which stays near the cache. With
many, it scans for as many blocks as memory allows, and takes the labels along the first time.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from pyarrow import fs

from acs_spark.errors import UnstableInput
from acs_spark.kernels.arrays import Array
from acs_spark.sources.base import Batch, Column, Roles
from acs_spark.sources.files.listing import File
from acs_spark.sources.parquet.footers import Opener, ParquetFile
from acs_spark.sources.parquet.reader import Reader, Split
from acs_spark.sources.values import arrow
from acs_spark.statistics.tiles.blocks import Block, Columns, stack

_VALUES_PER_READ = 2**22
_MOST_ROWS_BESIDE_FEATURES = 2**21
"""Dealing more rows than this to segments takes so much memory that no features are held meanwhile."""


class ParquetFiles(Protocol):
    """What a column scan needs of its source."""

    filesystem: fs.FileSystem
    files: list[File]
    stored: dict[str, Column]
    reader: Reader
    heights: dict[Split, int]
    density: float

    def holds_footers(self, files: int) -> bool: ...

    def opener(self, names: Sequence[str], **settings: Any) -> Opener: ...

    def reads_whole_rows(self, roles: Roles) -> bool: ...

    def batches_of(
        self, file: ParquetFile, split: Split, kept: Array | None, roles: Roles, *, features: bool
    ) -> Iterator[Batch]: ...


class ColumnScans:
    def __init__(
        self, source: ParquetFiles, splits: Sequence[Split], roles: Roles, choices: Sequence[Array], most_values: int
    ) -> None:
        self.source, self.roles = source, roles
        self.splits = {file: list(of_file) for file, of_file in itertools.groupby(splits, key=lambda split: split[0])}
        self.rows = sum(source.heights[split] for split in splits)
        self.whole_rows = source.reads_whole_rows(roles)
        self.holds = source.holds_footers(len(self.splits)) and not self.whole_rows
        self.kept: dict[Split, Array | None] = {}
        """As bits. Each scan would otherwise apply the condition again."""
        self.held: dict[int, ParquetFile] = {}
        most_width = 0 if self.holds else most_values / (self.rows * source.density)
        self.scans: list[list[Array]] = []
        for choice in choices:
            if not self.scans or sum(map(len, self.scans[-1])) + len(choice) > most_width:
                self.scans.append([])
            self.scans[-1].append(choice)
        self.ready: list[Block] = []

    def labels(self) -> Iterator[Batch]:
        is_apart = self.holds or (self.rows > _MOST_ROWS_BESIDE_FEATURES and not self.whole_rows)
        return self._scan([] if is_apart else self.scans.pop(0), with_labels=True)

    def blocks(self) -> Iterator[Block]:
        while self.ready or self.scans:
            if not self.ready:
                list(self._scan(self.scans.pop(0), with_labels=False))
            yield self.ready.pop(0)

    def _files(self, names: list[str]) -> Iterator[tuple[ParquetFile, list[Split]]]:
        source, whole_rows = self.source, self.whole_rows
        is_remote = not isinstance(source.filesystem, fs.LocalFileSystem)
        wanted = list(source.stored) if self.holds or whole_rows else [*self.roles.non_features, *names]
        opener = source.opener(wanted, pre_buffer=is_remote and not whole_rows, buffer_size=2**20 * whole_rows)
        for index, splits in self.splits.items():
            file = self.held.get(index) or opener.open(source.files[index].path)
            if self.holds:
                self.held[index] = file
            yield file, splits

    def _kept(self, file: ParquetFile, split: Split) -> Array | None:
        if split not in self.kept:
            kept = self.source.reader.kept(file, split)
            if (file.heights[split[1]] if kept is None else kept.sum()) != self.source.heights[split]:
                raise UnstableInput
            self.kept[split] = kept if kept is None else np.packbits(kept)
        bits = self.kept[split]
        return bits if bits is None else np.unpackbits(bits, count=file.heights[split[1]]).view(bool)

    def _kept_in(self, file: ParquetFile, splits: list[Split]) -> Array | None:
        masks = [self._kept(file, split) for split in splits]
        if all(mask is None for mask in masks):
            return None
        pairs = zip(masks, splits, strict=True)
        return np.concatenate(
            [np.ones(file.heights[split[1]], bool) if mask is None else mask for mask, split in pairs]
        )

    def _scan(self, choices: list[Array], *, with_labels: bool) -> Iterator[Batch]:
        """Fills `ready`."""
        source, roles, whole_rows = self.source, self.roles, self.whole_rows
        names = [] if whole_rows else [roles.features[index] for choice in choices for index in choice]
        if whole_rows and roles.array is None:
            scanned = np.unique(np.concatenate(choices))
            roles, choices = roles.narrowed(scanned), [np.searchsorted(scanned, choice) for choice in choices]
        values, filled = np.empty((len(names), self.rows), np.int8), 0
        parts: list[list[Block]] = []
        heights = []
        for file, splits in self._files(names):
            if splits[-1][1] >= file.metadata.num_row_groups:
                raise UnstableInput
            for split in splits if with_labels or whole_rows else ():
                for batch in source.batches_of(file, split, self._kept(file, split), roles, features=whole_rows):
                    if batch.block is not None:
                        parts.append([batch.block.choose(choice).copy(batch.height) for choice in choices])
                        heights.append(batch.height)
                    yield batch._replace(block=None)
            rows, kept = sum(source.heights[split] for split in splits), self._kept_in(file, splits)
            step = max(1, _VALUES_PER_READ // (rows if kept is None else len(kept)))
            for start in range(0, len(names), step):
                part = slice(start, start + step)
                table = source.reader.whole(file, splits, names[part], kept)
                dtype = (
                    values.dtype
                    if values.dtype == float
                    else np.result_type(values, self._type_for(table, names[part]))
                )
                if dtype != values.dtype:
                    values, narrower = np.empty(values.shape, dtype), values
                    values[:, :filled] = narrower[:, :filled]
                    values[:start, filled : filled + rows] = narrower[:start, filled : filled + rows]
                self._copy(table, names[part], values[part, filled : filled + rows])
                del table  # the next read then reuses its memory
            filled += rows
        if whole_rows:
            self.ready = [stack([part.pop(0) for part in parts], heights) for _ in choices]
        else:
            edges = np.cumsum([0, *map(len, choices)])
            self.ready = [Columns(values[start:stop]) for start, stop in itertools.pairwise(edges)]

    def _type_for(self, table: pa.Table, names: list[str]) -> np.dtype[Any]:
        """Small integers stay small, until a file has wider ones or a null."""
        if not self.roles.conversion.categories.isdisjoint(names):
            return np.dtype(float)
        dtype = np.result_type(*(arrow.compact_type(kind, has_nulls=False) for kind in set(table.schema.types)))
        is_float = dtype.kind != "f" and (dtype.itemsize > 2 or any(column.null_count for column in table.columns))
        return np.dtype(np.float32) if is_float else dtype

    def _copy(self, table: pa.Table, names: list[str], out: Array) -> None:
        conversion = self.roles.conversion
        if not (len(names) > 8 and conversion.is_plain(names) and arrow.copy_table(table, out)):
            for name, column, target in zip(names, table.columns, out, strict=True):
                arrow.copy_floats(column, name, conversion, target)
