"""Parquet files, read with pyarrow inside the tasks. A split is a file's number and one of its row groups.

The driver parses only the first footer. The label pass opens every file anyway, and reports what the others hold.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from acs_spark.engines.base import Engine, Items
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.sources import arrow
from acs_spark.sources.base import Access, Batch, Column, ColumnSource, Roles, ScanReport
from acs_spark.sources.files.hive_partitions import Partitions
from acs_spark.sources.files.listing import Listing, check_same_columns, reading, split_work
from acs_spark.sources.parquet.column_scans import ColumnScans
from acs_spark.sources.parquet.footers import Opener, ParquetFile, common_column
from acs_spark.statistics.tiles.blocks import Block

SCAN_VALUES = 56_000_000
"""What a task reads in one visit to each file: 450 MB, which keeps it under 1 GB."""
_BATCH_VALUES = 2**22
_PART_BYTES = 128 * 2**20
_LABEL_TASK_BYTES = 2**31
_LABEL_TASK_FILES = 128
_CHUNK_FOOTER_BYTES = 1900
_HELD_CHUNKS = 320_000
"""A task can hold footers with this many entries, one for each column of each row group."""
_HELD_FILES = 32
_WIDE_FOOTER = 200
_MOST_CHUNKS = 2_000_000
_MOST_FILES = 5000
"""Beyond these, a task that reads every file spends more on opening them than a shuffle would cost."""


@dataclass
class ParquetReport(ScanReport):
    heights: dict[tuple[int, int], int] = field(default_factory=dict)
    """The rows of each split."""
    wider_columns: set[tuple[Column, str]] = field(default_factory=set)
    """Those whose type in a later file is wider than in the first, with that file's path."""


class ParquetSource(ColumnSource[ParquetReport]):
    new_report = ParquetReport

    def __init__(self, listing: Listing, partitions: Partitions | None = None) -> None:
        super().__init__()
        self.filesystem, self.files = listing.location.filesystem, listing.files
        self.partitions = partitions or Partitions.of_folders(listing.root, self.files)
        self.parts = [max(1, file.size // _PART_BYTES) for file in self.files]
        self.items = [(file, part) for file, parts in enumerate(self.parts) for part in range(parts)]
        self.heights: dict[tuple[int, int], int] = {}
        self.density = 1.0
        self.details.update(format="parquet", files=len(self.files))
        first = self.open(0)
        with first.stream, reading(first.path):
            self.columns, self.fingerprint = first.columns(), first.whole.fingerprint
            self.attributes, self.leaves = arrow.ml_attributes(first.schema), first.metadata.num_columns
        self.stored = {column.name: column for column in self.columns}
        """The columns that the files themselves hold."""
        self.columns += [column for column in self.partitions.columns if column.name not in self.stored]

    def open(self, file: int, **settings: Any) -> ParquetFile:
        return Opener(self.filesystem, **settings).open(self.files[file].path)

    def opener(self, names: Sequence[str], **settings: Any) -> Opener:
        """For a task that reads these columns, of one file after another."""
        is_worth_cutting = len(self.files) > _HELD_FILES and self.leaves >= max(_WIDE_FOOTER, 1.2 * len(names))
        return Opener(self.filesystem, names if is_worth_cutting else None, **settings)

    def check_schema(self, file: ParquetFile, report: ParquetReport) -> set[str]:
        """Report the columns that this file shows to be wider than was thought, and return their names."""
        if file.whole.fingerprint == self.fingerprint:
            return set()
        theirs, first_path = {column.name: column for column in file.columns()}, self.files[0].path
        # pandas saves an unnamed index only where it is not a plain range, so some files may lack it.
        names = ([name for name in side if not name.startswith("__index_level_")] for side in (theirs, self.stored))
        check_same_columns(file.path, next(names), first_path, next(names))
        shared = (column for column in self.stored.values() if column.name in theirs)
        common = {common_column(column, theirs[column.name], first_path, file.path) for column in shared}
        changed = [column for column in common if column != self.stored[column.name]]
        report.wider_columns.update((column, file.path) for column in changed)
        return {column.name for column in changed}

    def revise(self, report: ParquetReport) -> bool:
        self.heights, found = report.heights, sorted(report.wider_columns)
        for column, path in found:
            self.stored[column.name] = common_column(self.stored[column.name], column, found[0][1], path)
        self.columns = [self._as_known(column) for column in self.columns]
        return bool(found)

    def _as_known(self, column: Column) -> Column:
        return self.stored.get(column.name, column)._replace(excluded_as=column.excluded_as)

    def review(self, report: ParquetReport, roles: Roles) -> None:
        self.density = report.density(roles)

    def nominal_entries(self, array: str) -> dict[int, bool]:
        return arrow.nominal_entries(self.attributes.get(array))

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        def lengths() -> Iterator[int | None]:
            for index in range(len(self.files)):
                file = self.open(index, buffer_size=2**20)
                with file.stream:
                    for row_group in range(file.metadata.num_row_groups):
                        rows = self.read(file, (index, row_group), [array], 1)
                        yield from (arrow.first_length(columns[array]) for columns in rows)

        length = next((length for length in lengths() if length is not None), None)
        return arrow.numbered_entries(array, length, self.attributes.get(array))

    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Items:
        size, count = sum(file.size for file in self.files), len(self.items)
        if features:
            return split_work(count, size, engine)
        # Labels are small. Yet executors may still be starting, so their number alone is no guide.
        return Items(count, min(count, max(engine.slots, size // _LABEL_TASK_BYTES, count // _LABEL_TASK_FILES)))

    def read(self, file: ParquetFile, split: tuple[int, int], names: list[str], rows: int) -> Iterator[dict[str, Any]]:
        with reading(file.path, is_open=True):
            count = 0
            for batch in file.reader.iter_batches(rows, [split[1]], file.layout.leaves(names), use_threads=False):
                columns, count = dict(zip(batch.schema.names, batch.columns, strict=True)), count + batch.num_rows
                yield self.partitions.fill(columns, names, split[0], batch.num_rows)
            if count != file.heights[split[1]]:
                raise OSError(f"a row group has {count:,} rows, but claims {file.heights[split[1]]:,}")

    def batches_of(self, file: ParquetFile, split: tuple[int, int], roles: Roles, *, features: bool) -> Iterator[Batch]:
        row_values = 8 + int(features * roles.values_in_a_row * self.density)
        names = roles.columns_to_read(features=features)
        for columns in self.read(file, split, names, max(1, _BATCH_VALUES // row_values)):
            try:
                yield arrow.to_batch(split, split[0], columns, roles, features=features)
            except ScreeningError as error:
                raise ScreeningError(f"{file.path}: {error}") from None

    def batches(self, items: Iterable[int], roles: Roles, *, features: bool, report: ParquetReport) -> Iterator[Batch]:
        # A buffer makes pyarrow stream a column chunk, which for an array column is a whole row group.
        width = len(roles.feature_columns) * features
        buffer_size, file = 2**20 if width < 8 else 2**16 if width < 2000 else 0, None
        opener = self.opener(roles.columns_to_read(features=features), buffer_size=buffer_size)
        for index, part in map(self.items.__getitem__, items):
            if file is None or file.path != self.files[index].path:
                file = opener.open(self.files[index].path)
                is_misjudged = not features and not self.check_schema(file, report).isdisjoint(roles.non_features)
            for row_group in Items(file.metadata.num_row_groups, self.parts[index]).of_task(part):
                report.heights[index, row_group] = file.heights[row_group]
                report.rows += file.heights[row_group]
                if roles.array is not None and not features:
                    report.stored_values += file.stored_values(roles.array.column, row_group)
                if not is_misjudged:
                    yield from self.batches_of(file, (index, row_group), roles, features=features)

    def holds_footers(self, files: int) -> bool:
        """Whether a task that reads this many of the files can keep them all open."""
        return files <= _HELD_FILES and self._chunks(files) <= _HELD_CHUNKS

    def _chunks(self, files: int) -> int:
        return len(self.heights) * self.leaves * files // len(self.files)

    def access(self, roles: Roles) -> Access:
        files = len(self.files)
        is_held = self.holds_footers(files) and roles.array is None
        return Access(
            by_column=roles.array is None and self._chunks(files) <= _MOST_CHUNKS and files <= _MOST_FILES,
            reader_bytes=self._chunks(files if is_held else 1) * _CHUNK_FOOTER_BYTES,
            scan_values=0 if is_held else SCAN_VALUES,
            by_row_group=True,
            whole_rows=roles.array is not None,
            density=self.density,
        )

    def by_column(
        self, splits: Sequence[Any], roles: Roles, choices: Sequence[Array]
    ) -> tuple[Iterator[Batch], Iterator[Block]]:
        scans = ColumnScans(self, splits, roles, choices, SCAN_VALUES)
        return scans.labels(), scans.blocks()
