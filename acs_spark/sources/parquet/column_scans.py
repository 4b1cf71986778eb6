"""This module reads some row groups of Parquet files by column. A scan visits each file once, for some features.

With a few files, the task keeps them open and scans for one block at a time, which stays near the cache. With
many, it scans for as many blocks as memory allows, and takes the labels along the first time.

A choice is an ascending array of positions among the features. Each choice becomes one block.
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
"""One call to pyarrow decodes about this many values, which are 32 MiB as doubles. It is set by judgement."""
_MOST_ROWS_BESIDE_FEATURES = 2**21
"""Dealing more rows than this to segments takes so much memory that no features are held meanwhile."""
_STREAM_BUFFER_BYTES = 2**20
"""A buffer of this size makes pyarrow stream the column chunk of an array or a map. The size is set by judgement."""
_MOST_COLUMNS_COPIED_SINGLY = 8
"""More columns than this are copied in one call, since a call for each adds up. The limit is set by judgement."""


class ParquetFiles(Protocol):
    """A column scan needs these members of its source. `ParquetSource` defines and describes them."""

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


def _choices_by_scan(choices: Sequence[Array], most_width: float) -> list[list[Array]]:
    """Deal the choices, in order, to scans of at most `most_width` features. Each scan gets at least one choice."""
    scans: list[list[Array]] = []
    for choice in choices:
        if not scans or sum(map(len, scans[-1])) + len(choice) > most_width:
            scans.append([])
        scans[-1].append(choice)
    return scans


def _widened(values: Array, dtype: np.dtype[Any], earlier_rows: int, file_rows: slice, done_features: int) -> Array:
    """Return `values`, which has the shape (features, rows), in a wider type.

    Only what has been filled is copied: the `earlier_rows` of all features, and the current file's rows of the first
    `done_features`.
    """
    wider = np.empty(values.shape, dtype)
    wider[:, :earlier_rows] = values[:, :earlier_rows]
    wider[:done_features, file_rows] = values[:done_features, file_rows]
    return wider


class ColumnScans:
    """A task's column scans yield the labels of its splits, and then a block for each choice of features."""

    def __init__(
        self, source: ParquetFiles, splits: Sequence[Split], roles: Roles, choices: Sequence[Array], most_values: int
    ) -> None:
        """Plan the scans so that each reads at most `most_values` values, unless a single choice has more."""
        self.source = source
        self.roles = roles
        self.splits = {file: list(of_file) for file, of_file in itertools.groupby(splits, key=lambda split: split[0])}
        """`splits` lists the task's splits under the number of their file."""
        self.rows = sum(source.heights[split] for split in splits)
        self.whole_rows = source.reads_whole_rows(roles)
        self.keeps_files_open = source.holds_footers(len(self.splits)) and not self.whole_rows
        self.open_files: dict[int, ParquetFile] = {}
        self.kept_bits: dict[Split, Array | None] = {}
        """`kept_bits` marks each split's kept rows. Each scan would otherwise apply the condition again."""
        most_width = 0 if self.keeps_files_open else most_values / (self.rows * source.density)
        self.scans = _choices_by_scan(choices, most_width)
        """`scans` holds the choices of each scan that is still to be made."""
        self.ready: list[Block] = []
        """`ready` holds the blocks that the last scan read, until they are yielded."""

    def labels(self) -> Iterator[Batch]:
        """Return the batches of the columns that are not features. They must be read before `blocks`."""
        is_long = self.rows > _MOST_ROWS_BESIDE_FEATURES and not self.whole_rows
        choices = [] if self.keeps_files_open or is_long else self.scans.pop(0)
        return self._scan(choices, with_labels=True)

    def blocks(self) -> Iterator[Block]:
        """Yield a block with all the task's rows for each choice, and scan the files again whenever none is ready."""
        while self.ready or self.scans:
            if not self.ready:
                list(self._scan(self.scans.pop(0), with_labels=False))
            yield self.ready.pop(0)

    def _files(self, names: list[str]) -> Iterator[tuple[ParquetFile, list[Split]]]:
        """Yield each file with its splits, opened so that at least the labels and the features `names` can be read."""
        source = self.source
        is_remote = not isinstance(source.filesystem, fs.LocalFileSystem)
        needs_all_columns = self.keeps_files_open or self.whole_rows
        opener = source.opener(
            list(source.stored) if needs_all_columns else [*self.roles.non_features, *names],
            pre_buffer=is_remote and not self.whole_rows,
            buffer_size=_STREAM_BUFFER_BYTES if self.whole_rows else 0,
        )
        for index, splits in self.splits.items():
            file = self.open_files.get(index) or opener.open(source.files[index].path)
            if self.keeps_files_open:
                self.open_files[index] = file
            last_row_group = splits[-1][1]
            if last_row_group >= file.metadata.num_row_groups:  # The file has changed since the label pass.
                raise UnstableInput
            yield file, splits

    def _kept(self, file: ParquetFile, split: Split) -> Array | None:
        """Return the mask of a split's kept rows, with the shape (stored rows,), or None if all are kept."""
        stored_rows = file.heights[split[1]]
        if split not in self.kept_bits:
            kept = self.source.reader.kept(file, split)
            kept_rows = stored_rows if kept is None else kept.sum()
            if kept_rows != self.source.heights[split]:
                raise UnstableInput
            self.kept_bits[split] = None if kept is None else np.packbits(kept)
        bits = self.kept_bits[split]
        return None if bits is None else np.unpackbits(bits, count=stored_rows).view(bool)

    def _kept_in(self, file: ParquetFile, splits: list[Split]) -> Array | None:
        """Return the masks of `_kept` for several splits of a file, end to end, or None if all rows are kept."""
        masks = [self._kept(file, split) for split in splits]
        if all(mask is None for mask in masks):
            return None
        pairs = zip(masks, splits, strict=True)
        return np.concatenate(
            [np.ones(file.heights[split[1]], bool) if mask is None else mask for mask, split in pairs]
        )

    def _scan(self, choices: list[Array], *, with_labels: bool) -> Iterator[Batch]:
        """Return one scan, as an iterator that leaves a block for each choice in `ready` once it is exhausted.

        It yields the batches of labels if they are asked for, or if whole rows are decoded anyway.
        """
        if self.whole_rows:
            return self._scan_whole_rows(choices)
        return self._scan_columns(choices, with_labels=with_labels)

    def _scan_whole_rows(self, choices: list[Array]) -> Iterator[Batch]:
        """Decode the arrays or maps batch by batch, and keep only the chosen features of each batch."""
        roles = self.roles
        if roles.array is None:
            scanned = np.unique(np.concatenate(choices))
            roles = roles.narrowed(scanned)
            choices = [np.searchsorted(scanned, choice) for choice in choices]
        blocks_by_batch: list[list[Block]] = []  # (batches, choices)
        heights = []
        for file, splits in self._files([]):
            for split in splits:
                for batch in self.source.batches_of(file, split, self._kept(file, split), roles, features=True):
                    if batch.block is not None:
                        blocks_by_batch.append([batch.block.choose(choice).copy(batch.height) for choice in choices])
                        heights.append(batch.height)
                    yield batch._replace(block=None)
        # Popping frees the parts of each choice as soon as they are stacked.
        self.ready = [stack([blocks.pop(0) for blocks in blocks_by_batch], heights) for _ in choices]

    def _scan_columns(self, choices: list[Array], *, with_labels: bool) -> Iterator[Batch]:
        """Read only the chosen columns, into one array whose type widens as the files demand."""
        source = self.source
        names = [self.roles.features[index] for choice in choices for index in choice]
        values = np.empty((len(names), self.rows), np.int8)  # (features, rows)
        filled_rows = 0
        for file, splits in self._files(names):
            if with_labels:
                for split in splits:
                    yield from source.batches_of(file, split, self._kept(file, split), self.roles, features=False)
            kept_rows = sum(source.heights[split] for split in splits)
            file_rows = slice(filled_rows, filled_rows + kept_rows)
            kept = self._kept_in(file, splits)
            decoded_rows = kept_rows if kept is None else len(kept)
            step = max(1, _VALUES_PER_READ // decoded_rows)
            for start in range(0, len(names), step):
                features = slice(start, start + step)
                table = source.reader.whole(file, splits, names[features], kept)
                if values.dtype != float:
                    dtype = np.result_type(values, self._type_for(table, names[features]))
                    if dtype != values.dtype:
                        values = _widened(values, dtype, filled_rows, file_rows, start)
                self._copy(table, names[features], values[features, file_rows])
                del table  # The next read then reuses its memory.
            filled_rows += kept_rows
        edges = np.cumsum([0, *map(len, choices)])  # (choices + 1,)
        self.ready = [Columns(values[start:stop]) for start, stop in itertools.pairwise(edges)]

    def _type_for(self, table: pa.Table, names: list[str]) -> np.dtype[Any]:
        """Return the type in which a block holds these columns. Small integers stay small, unless there is a null."""
        if not self.roles.conversion.categories.isdisjoint(names):
            return np.dtype(float)
        dtype = np.result_type(*(arrow.compact_type(kind, has_nulls=False) for kind in set(table.schema.types)))
        if dtype.kind == "f":
            return dtype
        # A block holds integers of at most two bytes, and a gap needs NaN.
        needs_floats = dtype.itemsize > 2 or any(column.null_count for column in table.columns)
        return np.dtype(np.float32) if needs_floats else dtype

    def _copy(self, table: pa.Table, names: list[str], out: Array) -> None:
        """Convert the columns of `table` into `out`, which has the shape (features, rows)."""
        conversion = self.roles.conversion
        may_copy_at_once = len(names) > _MOST_COLUMNS_COPIED_SINGLY and conversion.is_plain(names)
        if may_copy_at_once and arrow.copy_table(table, out):
            return
        for name, column, target in zip(names, table.columns, out, strict=True):
            arrow.copy_floats(column, name, conversion, target)
