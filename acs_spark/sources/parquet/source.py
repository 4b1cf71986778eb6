"""Parquet files, read with pyarrow inside the tasks. A split is a file's number and one of its row groups.

The driver parses only the first footer. The label pass opens every file anyway, and reports what the others hold.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from acs_spark.engines.base import Engine, Items
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.sources import nested
from acs_spark.sources.base import MOST_DECODINGS, Access, Batch, Column, ColumnSource, Part, Roles, ScanReport
from acs_spark.sources.files.hive_partitions import Partitions
from acs_spark.sources.files.listing import Listing, check_same_columns, reading, split_work
from acs_spark.sources.parquet.column_scans import ColumnScans
from acs_spark.sources.parquet.footers import Opener, ParquetFile, common_column
from acs_spark.sources.parquet.reader import Reader, Split
from acs_spark.sources.values import arrow
from acs_spark.statistics.tiles.blocks import Block

SCAN_VALUES = 56_000_000
"""What a task reads in one visit to each file: 450 MB, which keeps it under 1 GB."""
_BATCH_VALUES = 2**22
_MAP_VALUES_PER_BYTE = 2
"""A scan of maps holds this many values for each byte of the files. `benchmarks.growth` checks the cost."""
_ITEM_BYTES = 128 * 2**20
_LABEL_TASK_BYTES = 2**31
_LABEL_TASK_ITEMS = 128
_CHUNK_FOOTER_BYTES = 1900
_MOST_HELD_CHUNKS = 320_000
"""A task can hold footers with this many entries, one for each column of each row group."""
_MOST_HELD_FILES = 32
_LEAST_LEAVES_TO_CUT = 200
_MOST_CHUNKS_BY_COLUMN = 2_000_000
_MOST_FILES_BY_COLUMN = 5000
"""Beyond these, a task that reads every file spends more on opening them than a shuffle would cost."""


def _nested_types(schema: pa.Schema, columns: list[Column]) -> dict[str, pa.DataType]:
    places = (at for at, column in enumerate(columns) if column.kind in ("array", "other"))
    return {columns[at].name: arrow.plain_type(schema.field(at).type) for at in places}


@dataclass
class ParquetReport(ScanReport):
    heights: dict[Split, int] = field(default_factory=dict)
    """The rows of each split that are not deleted, and meet the condition."""
    wider_columns: set[tuple[Column, str]] = field(default_factory=set)
    """Those whose type in a later file is wider than in the first, with that file's path."""


class ParquetSource(ColumnSource[ParquetReport]):
    new_report = ParquetReport
    _DRIVER_ONLY: tuple[str, ...] = ("file_uris", "schema")

    def __init__(self, listing: Listing, reader: Reader | None = None) -> None:
        super().__init__()
        self.filesystem, self.files = listing.location.filesystem, listing.files
        self.reader = reader or Reader(Partitions.of(listing))
        self.dates = {} if reader else self.reader.partitions.dates
        self.parts = [max(1, file.size // _ITEM_BYTES) for file in self.files]
        self.items = [(file, part) for file, parts in enumerate(self.parts) for part in range(parts)]
        self.heights: dict[Split, int] = {}
        self.density = 1.0
        self.in_containers: frozenset[str] = frozenset()
        """The expanded columns that lie in a map or an array."""
        self.details.update(format="parquet", files=len(self.files))
        first = self.open(0)
        with first.stream, reading(first.path):
            schema, self.columns = self._declared(first)
            self.attributes, self.leaves = arrow.ml_attributes(schema), first.metadata.num_columns
            self.fingerprint = first.whole.fingerprint
        self.schema = schema
        self.special_texts = arrow.special_texts((schema.metadata or {}).get(arrow.SPARK_SCHEMA))
        self.stored = {column.name: column for column in self.columns}
        """The columns that the files themselves hold."""
        self.nested_types = _nested_types(schema, self.columns)
        self.columns += [column for column in self.reader.partitions.columns if column.name not in self.stored]

    def _declared(self, first: ParquetFile) -> tuple[pa.Schema, list[Column]]:
        columns = first.columns()
        # Where only pandas' record says that a column is ordered, its values come as plain text.
        plain = [
            at for at, each in enumerate(columns) if each.ordered and not pa.types.is_dictionary(first.schema[at].type)
        ]
        for place, column in zip(plain, self.with_levels([columns[at] for at in plain]), strict=True):
            columns[place] = column
        return first.schema, columns

    def with_levels(self, ordered: Sequence[Column]) -> list[Column]:
        """These ordered columns get their levels, in the order of the dictionary that the first file stores."""
        if not ordered:
            return []
        file = self.open(0, read_dictionary=[column.name for column in ordered])
        with file.stream, reading(file.path):
            leaves = file.layout.leaves([column.name for column in ordered])
            row = next(file.reader.iter_batches(1, range(len(file.heights)), leaves, use_threads=False), None)
        if row is None:
            return list(ordered)
        return [each._replace(levels=tuple(arrow.to_texts(row[each.name].dictionary).to_pylist())) for each in ordered]

    def stored_types(self) -> dict[str, pa.DataType]:
        """The stored types are those of the first file's columns, and of the partition columns."""
        partitions = {name: values.type for name, values in self.reader.partitions.values.items()}
        return partitions | dict(zip(self.schema.names, self.schema.types, strict=True))

    def open(self, file: int, **settings: Any) -> ParquetFile:
        return Opener(self.filesystem, None, self.reader.table, **settings).open(self.files[file].path)

    def opener(self, names: Sequence[str], **settings: Any) -> Opener:
        """For a task that reads these columns, of one file after another."""
        is_worth_cutting = len(self.files) > _MOST_HELD_FILES and self.leaves >= max(
            _LEAST_LEAVES_TO_CUT, 1.2 * len(names)
        )
        only = self.reader.stored_names(names) if is_worth_cutting else None
        return Opener(self.filesystem, only, self.reader.table, **settings)

    def type_of(self, nested: str) -> pa.DataType | None:
        return self.nested_types.get(nested)

    def expand(self, columns: list[Column], expanded: Mapping[str, Part]) -> None:
        self.columns, self.reader.expanded = columns, expanded
        self.in_containers = frozenset(
            name
            for name, (column, steps) in expanded.items()
            if nested.is_in_container(self.nested_types[column], steps)
        )

    def check_schema(self, file: ParquetFile, report: ParquetReport) -> set[str]:
        """Report the columns that this file shows to be wider than was thought, and return their names."""
        if file.whole.fingerprint == self.fingerprint:
            return set()
        theirs, first_path = {column.name: column for column in file.columns()}, self.files[0].path
        # pandas saves an unnamed index only where it is not a plain range, so some files may lack it.
        names = ([name for name in side if not name.startswith("__index_level_")] for side in (theirs, self.stored))
        check_same_columns(file.path, next(names), first_path, next(names))
        self._check_nested(_nested_types(file.schema, list(theirs.values())), file.path)
        shared = (column for column in self.stored.values() if column.name in theirs)
        common = {common_column(column, theirs[column.name], first_path, file.path) for column in shared}
        changed = [column for column in common if column != self.stored[column.name]]
        report.wider_columns.update((column, file.path) for column in changed)
        return {column.name for column in changed}

    def _check_nested(self, theirs: dict[str, pa.DataType], path: str) -> None:
        """Only the first file's fields were listed."""
        for name in {part.column for part in self.reader.expanded.values()} & theirs.keys():
            ours, other = (nested.fields_in(name, types[name]) for types in (self.nested_types, theirs))
            check_same_columns(path, list(other), self.files[0].path, list(ours))
            for field_name, kind in ours.items():
                columns = arrow.describe(field_name, kind), arrow.describe(field_name, other[field_name])
                common_column(*columns, self.files[0].path, path)

    def revise(self, report: ParquetReport) -> bool:
        self.heights, found = report.heights, sorted(report.wider_columns)
        for column, path in found:
            self.stored[column.name] = common_column(self.stored[column.name], column, found[0][1], path)
        self.columns = [self._as_known(column) for column in self.columns]
        return bool(found)

    def _as_known(self, column: Column) -> Column:
        return self.stored.get(column.name, column)._replace(excluded_as=column.excluded_as, in_days=column.in_days)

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
                        kept = self.reader.kept(file, (index, row_group))
                        step = 1 if kept is None else self._batch_rows(file, row_group, [array], 1)
                        rows = self.reader.batches(file, (index, row_group), [array], step, kept)
                        yield from (arrow.first_length(columns[array]) for columns in rows)

        length = next((length for length in lengths() if length is not None), None)
        return arrow.numbered_entries(array, length, self.attributes.get(array))

    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Items:
        size, count = sum(file.size for file in self.files), len(self.items)
        if features:
            return split_work(count, size, engine)
        # Labels are small. Yet executors may still be starting, so their number alone is no guide.
        return Items(count, min(count, max(engine.slots, size // _LABEL_TASK_BYTES, count // _LABEL_TASK_ITEMS)))

    def _batch_rows(self, file: ParquetFile, row_group: int, names: Sequence[str], plain_values: int) -> int:
        """A row has `plain_values`, and whatever the footer counts in the nested columns among `names`."""
        whole = [name for name in names if name in self.nested_types]
        containers = {self.reader.expanded[name].column for name in self.in_containers.intersection(names)}
        values = sum(
            file.stored_values(name, row_group) * len(file.layout.leaves([name])) for name in {*whole, *containers}
        )
        return max(1, _BATCH_VALUES // (plain_values + values // max(1, file.heights[row_group])))

    def batches_of(
        self, file: ParquetFile, split: Split, kept: Array | None, roles: Roles, *, features: bool
    ) -> Iterator[Batch]:
        plain_values = max(8, len(roles.non_features)) + int(features * roles.values_in_a_row * self.density)
        rows = self._batch_rows(
            file, split[1], [*roles.non_features, *(roles.features if features else ())], plain_values
        )
        for columns in self.reader.batches(file, split, roles.columns_to_read(features=features), rows, kept):
            try:
                yield arrow.to_batch(split, split[0], columns, roles, features=features)
            except ScreeningError as error:
                raise ScreeningError(f"{file.path}: {error}") from None

    def batches(self, items: Iterable[int], roles: Roles, *, features: bool, report: ParquetReport) -> Iterator[Batch]:
        # A buffer makes pyarrow stream a column chunk, which for an array column is a whole row group.
        width = len(roles.feature_columns) * features + len(roles.extra)
        buffer_size, file = 2**20 if width < 8 else 2**16 if width < 2000 else 0, None
        opener = self.opener(roles.columns_to_read(features=features), buffer_size=buffer_size)
        for index, part in map(self.items.__getitem__, items):
            if file is None or file.path != self.files[index].path:
                file = opener.open(self.files[index].path)
                is_misjudged = not features and not self.check_schema(file, report).isdisjoint(roles.non_features)
            for row_group in Items(file.metadata.num_row_groups, self.parts[index]).of_task(part):
                split, kept = (index, row_group), self.reader.kept(file, (index, row_group))
                report.heights[split] = file.heights[row_group] if kept is None else int(kept.sum())
                report.rows += file.heights[row_group]
                if roles.array is not None and not features:
                    report.stored_values += file.stored_values(roles.array.column, row_group)
                if not is_misjudged:
                    yield from self.batches_of(file, split, kept, roles, features=features)

    def holds_footers(self, files: int) -> bool:
        """Whether a task that reads this many of the files can keep them all open."""
        return files <= _MOST_HELD_FILES and self._chunks(files) <= _MOST_HELD_CHUNKS

    def _chunks(self, files: int) -> int:
        return len(self.heights) * self.leaves * files // len(self.files)

    def reads_whole_rows(self, roles: Roles) -> bool:
        """Whether features lie in an array or a map, which is decoded whole for any of them."""
        return roles.array is not None or (
            bool(self.in_containers) and not self.in_containers.isdisjoint(roles.features)
        )

    def access(self, roles: Roles) -> Access:
        files, whole_rows = len(self.files), self.reads_whole_rows(roles)
        is_held = self.holds_footers(files) and not whole_rows
        decoded = len(self.in_containers.intersection(roles.features)) * sum(self.heights.values()) if whole_rows else 0
        return Access(
            by_column=roles.array is None
            and decoded <= MOST_DECODINGS * SCAN_VALUES
            and self._chunks(files) <= _MOST_CHUNKS_BY_COLUMN
            and files <= _MOST_FILES_BY_COLUMN,
            reader_bytes=self._chunks(files if is_held else 1) * _CHUNK_FOOTER_BYTES,
            scan_values=0 if is_held else SCAN_VALUES,
            by_row_group=True,
            whole_rows=whole_rows,
            density=self.density,
        )

    def by_column(
        self, splits: Sequence[Any], roles: Roles, choices: Sequence[Array]
    ) -> tuple[Iterator[Batch], Iterator[Block]]:
        most_values = SCAN_VALUES
        if roles.array is None and self.reads_whole_rows(roles) and self.holds_footers(len(self.files)):
            # Sparse maps are quick to decode again, and only their columns are large.
            size = sum(file.size for file in self.files)
            most_values = min(SCAN_VALUES, max(_BATCH_VALUES, _MAP_VALUES_PER_BYTE * size))
        scans = ColumnScans(self, splits, roles, choices, most_values)
        return scans.labels(), scans.blocks()
