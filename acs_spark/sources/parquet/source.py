"""This module makes a source of Parquet files, which pyarrow reads inside the tasks.

The driver parses only the first footer. The label pass opens every file anyway, and reports what the others hold.

A split is one row group of a file. An item of work is a file, or a share of a large file's row groups. A leaf is a
column as Parquet stores it, and a footer has an entry for each column chunk, which is one leaf of one row group.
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
from acs_spark.sources.files.hive_partitions import PartitionColumns
from acs_spark.sources.files.listing import Listing, check_same_columns, reading, split_work
from acs_spark.sources.parquet.column_scans import ColumnScans
from acs_spark.sources.parquet.footers import Opener, ParquetFile, common_column
from acs_spark.sources.parquet.reader import Reader, Split
from acs_spark.sources.values import arrow
from acs_spark.statistics.tiles.blocks import Block

SCAN_VALUES = 56_000_000
"""A task reads this many values in one visit to each file. They take 450 MB, which keeps the task under 1 GB."""
_MAP_VALUES_PER_BYTE = 2
"""A scan of maps holds this many values for each byte of the files. `benchmarks.growth` checks the cost."""
_MOST_CHUNKS_BY_COLUMN = 2_000_000
"""Beyond this many column chunks, a task that reads every file spends more on footers than a shuffle would cost."""
_MOST_FILES_BY_COLUMN = 5000
"""Beyond this many files, a task that reads them all spends more on opening them than a shuffle would cost."""
_CHUNK_FOOTER_BYTES = 1900
"""A parsed footer is estimated to take this much memory for each column chunk."""
_MOST_HELD_CHUNKS = 320_000
"""A task can hold the footers of this many column chunks, which take about 600 MB by that estimate."""

# The remaining constants are set by judgement.
_MOST_HELD_FILES = 32
"""A task keeps at most this many files open."""
_LEAST_LEAVES_TO_CUT = 200
"""A footer with fewer leaves than this is parsed whole."""
_LEAST_RATIO_TO_CUT = 1.2
"""A footer is cut down only if it has at least this many leaves for each column that is read."""
_BATCH_VALUES = 2**22
"""A batch holds about this many values, which are 32 MiB as doubles."""
_LEAST_ROW_VALUES = 8
"""A row counts as at least this many values, so that a batch of a few columns does not grow too long."""
_ITEM_BYTES = 128 * 2**20
"""A file makes one item of work for each multiple of this size, so that several tasks can share a large one."""
_LABEL_TASK_BYTES = 2**31
"""The label pass has at least one task for each multiple of this many bytes in the files."""
_LABEL_TASK_ITEMS = 128
"""The label pass has at least one task for each multiple of this many items."""
_BUFFER_BYTES_BELOW_WIDTH = {8: 2**20, 2000: 2**16}
"""Each column gets a read buffer of this size if fewer columns than the key are read. More columns get none."""
_PROBE_BUFFER_BYTES = 2**20
"""The search for an array's length reads through a buffer of this size, since it needs only the first rows."""


def _nested_types(schema: pa.Schema, columns: list[Column]) -> dict[str, pa.DataType]:
    """Return the type of each of the schema's `columns` that may be nested, by name."""
    places = (at for at, column in enumerate(columns) if column.kind in ("array", "other"))
    return {columns[at].name: arrow.plain_type(schema.field(at).type) for at in places}


def _without_unnamed_index(names: Iterable[str]) -> list[str]:
    """Leave out an unnamed index. pandas saves one only where it is not a plain range, so some files may lack it."""
    return [name for name in names if not name.startswith("__index_level_")]


def _buffer_bytes(width: int) -> int:
    """Return the size of the buffer for each of `width` columns, or 0 for none.

    A buffer makes pyarrow stream a column chunk, which for an array column is a whole row group.
    """
    return next((size for limit, size in _BUFFER_BYTES_BELOW_WIDTH.items() if width < limit), 0)


@dataclass
class ParquetReport(ScanReport):
    """A Parquet report tells the driver what the footers hold that it did not parse itself."""

    heights: dict[Split, int] = field(default_factory=dict)
    """`heights` counts the rows of each split that are not deleted, and meet the condition."""
    wider_columns: set[tuple[Column, str]] = field(default_factory=set)
    """`wider_columns` holds each column that is wider in a later file than in the first, with that file's path."""


class ParquetSource(ColumnSource[ParquetReport]):
    """A Parquet source reads a listing of files, either row by row or some columns at a time."""

    new_report = ParquetReport
    _DRIVER_ONLY: tuple[str, ...] = ("file_uris", "schema")

    def __init__(self, listing: Listing, reader: Reader | None = None) -> None:
        """Parse the first footer. Without a `reader`, the partition columns are taken from the folders' names."""
        super().__init__()
        self.filesystem = listing.location.filesystem
        self.files = listing.files
        self.reader = reader or Reader(PartitionColumns.of(listing))
        self.dates = {} if reader else self.reader.partitions.dates
        self.parts = [max(1, file.size // _ITEM_BYTES) for file in self.files]
        """`parts` holds the number of items into which each file is cut."""
        self.items = [(file, part) for file, parts in enumerate(self.parts) for part in range(parts)]
        self.heights: dict[Split, int] = {}
        """`heights` counts the kept rows of each split, once the label pass has reported them."""
        self.density = 1.0
        self.in_containers: frozenset[str] = frozenset()
        """`in_containers` names the expanded columns that lie in a map or an array."""
        self.details.update(format="parquet", files=len(self.files))
        first = self.open(0)
        with first.stream, reading(first.path):
            self.schema, self.columns = self._declared(first)
            self.attributes = arrow.ml_attributes(self.schema)
            self.leaves = first.metadata.num_columns
            self.fingerprint = first.whole.fingerprint
        self.special_texts = arrow.special_texts((self.schema.metadata or {}).get(arrow.SPARK_SCHEMA))
        self.stored = {column.name: column for column in self.columns}
        """`stored` has the columns that the files themselves hold, by name."""
        self.nested_types = _nested_types(self.schema, self.columns)
        self.columns += [column for column in self.reader.partitions.columns if column.name not in self.stored]

    def _declared(self, first: ParquetFile) -> tuple[pa.Schema, list[Column]]:
        """Return the source's schema and columns, as the first file declares them."""
        columns = first.columns()
        # Where only pandas' record says that a column is ordered, its values come as plain text.
        plain = [
            at for at, each in enumerate(columns) if each.ordered and not pa.types.is_dictionary(first.schema[at].type)
        ]
        for place, column in zip(plain, self.with_levels([columns[at] for at in plain]), strict=True):
            columns[place] = column
        return first.schema, columns

    def with_levels(self, ordered: Sequence[Column]) -> list[Column]:
        """Return these ordered columns with their levels, in the order of the dictionary in the first file."""
        if not ordered:
            return []
        names = [column.name for column in ordered]
        file = self.open(0, read_dictionary=names)
        with file.stream, reading(file.path):
            leaves = file.positions.leaves(names)
            row = next(file.reader.iter_batches(1, range(len(file.heights)), leaves, use_threads=False), None)
        if row is None:
            return list(ordered)
        return [each._replace(levels=tuple(arrow.to_texts(row[each.name].dictionary).to_pylist())) for each in ordered]

    def stored_types(self) -> dict[str, pa.DataType]:
        """Return the types of the first file's columns and of the partition columns, by name."""
        partitions = {name: values.type for name, values in self.reader.partitions.values.items()}
        return partitions | dict(zip(self.schema.names, self.schema.types, strict=True))

    def open(self, file: int, **settings: Any) -> ParquetFile:
        """Open the file that has this number, with its whole footer and pyarrow's `settings`."""
        return Opener(self.filesystem, None, self.reader.table, **settings).open(self.files[file].path)

    def opener(self, names: Sequence[str], **settings: Any) -> Opener:
        """Return an opener for a task that reads these columns from one file after another."""
        is_wide = self.leaves >= max(_LEAST_LEAVES_TO_CUT, _LEAST_RATIO_TO_CUT * len(names))
        is_worth_cutting = len(self.files) > _MOST_HELD_FILES and is_wide
        only = self.reader.stored_names(names) if is_worth_cutting else None
        return Opener(self.filesystem, only, self.reader.table, **settings)

    def type_of(self, nested: str) -> pa.DataType | None:
        return self.nested_types.get(nested)

    def expand(self, columns: list[Column], expanded: Mapping[str, Part]) -> None:
        self.columns = columns
        self.reader.expanded = expanded
        self.in_containers = frozenset(
            name
            for name, part in expanded.items()
            if nested.is_in_container(self.nested_types[part.column], part.steps)
        )

    def check_schema(self, file: ParquetFile, report: ParquetReport) -> set[str]:
        """Report the columns that this file shows to be wider than was thought, and return their names."""
        if file.whole.fingerprint == self.fingerprint:
            return set()
        theirs = {column.name: column for column in file.columns()}
        first_path = self.files[0].path
        check_same_columns(file.path, _without_unnamed_index(theirs), first_path, _without_unnamed_index(self.stored))
        self._check_nested(_nested_types(file.schema, list(theirs.values())), file.path)
        shared = (column for column in self.stored.values() if column.name in theirs)
        common = {common_column(column, theirs[column.name], first_path, file.path) for column in shared}
        changed = [column for column in common if column != self.stored[column.name]]
        report.wider_columns.update((column, file.path) for column in changed)
        return {column.name for column in changed}

    def _check_nested(self, theirs: dict[str, pa.DataType], path: str) -> None:
        """Refuse a file whose expanded columns have other fields, since only the first file's fields were listed."""
        first_path = self.files[0].path
        for name in {part.column for part in self.reader.expanded.values()} & theirs.keys():
            our_fields = nested.fields_in(name, self.nested_types[name])
            their_fields = nested.fields_in(name, theirs[name])
            check_same_columns(path, list(their_fields), first_path, list(our_fields))
            for field_name, kind in our_fields.items():
                our_column = arrow.describe(field_name, kind)
                their_column = arrow.describe(field_name, their_fields[field_name])
                common_column(our_column, their_column, first_path, path)  # It raises an error if they conflict.

    def revise(self, report: ParquetReport) -> bool:
        self.heights = report.heights
        wider = sorted(report.wider_columns)
        for column, path in wider:
            first_wider_path = wider[0][1]
            self.stored[column.name] = common_column(self.stored[column.name], column, first_wider_path, path)
        self.columns = [self._as_known(column) for column in self.columns]
        return bool(wider)

    def _as_known(self, column: Column) -> Column:
        """Return the column with the type that all the files share, and with what has been decided about its use."""
        return self.stored.get(column.name, column)._replace(excluded_as=column.excluded_as, in_days=column.in_days)

    def review(self, report: ParquetReport, roles: Roles) -> None:
        self.density = report.density(roles)

    def nominal_entries(self, array: str) -> dict[int, bool]:
        return arrow.nominal_entries(self.attributes.get(array))

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        length = next((length for length in self._array_lengths(array) if length is not None), None)
        return arrow.numbered_entries(array, length, self.attributes.get(array))

    def _array_lengths(self, array: str) -> Iterator[int | None]:
        """Yield the length of the first array in each batch of kept rows, or None where all of them are null."""
        for index in range(len(self.files)):
            file = self.open(index, buffer_size=_PROBE_BUFFER_BYTES)
            with file.stream:
                for row_group in range(file.metadata.num_row_groups):
                    split = (index, row_group)
                    kept = self.reader.kept(file, split)
                    batch_rows = 1 if kept is None else self._batch_rows(file, row_group, [array], 1)
                    for columns in self.reader.batches(file, split, [array], batch_rows, kept):
                        yield arrow.first_length(columns[array])

    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Items:
        size = sum(file.size for file in self.files)
        count = len(self.items)
        if features:
            return split_work(count, size, engine)
        # Labels are small. Yet executors may still be starting, so their number alone is no guide.
        tasks = max(engine.slots, size // _LABEL_TASK_BYTES, count // _LABEL_TASK_ITEMS)
        return Items(count, min(count, tasks))

    def _batch_rows(self, file: ParquetFile, row_group: int, names: Sequence[str], plain_values: int) -> int:
        """Return how many rows make a batch.

        A row has `plain_values`, and whatever the footer counts in the nested columns among `names`.
        """
        whole = [name for name in names if name in self.nested_types]
        containers = {self.reader.expanded[name].column for name in self.in_containers.intersection(names)}
        nested_values = sum(
            file.stored_values(name, row_group) * len(file.positions.leaves([name])) for name in {*whole, *containers}
        )
        row_values = plain_values + nested_values // max(1, file.heights[row_group])
        return max(1, _BATCH_VALUES // row_values)

    def batches_of(
        self, file: ParquetFile, split: Split, kept: Array | None, roles: Roles, *, features: bool
    ) -> Iterator[Batch]:
        """Yield the batches of one split. `kept` masks its rows, with the shape (stored rows,), unless it is None."""
        index, row_group = split
        names = list(roles.non_features)
        plain_values = max(_LEAST_ROW_VALUES, len(names))
        if features:
            names += roles.features
            plain_values += int(roles.values_in_a_row * self.density)
        rows = self._batch_rows(file, row_group, names, plain_values)
        for columns in self.reader.batches(file, split, roles.columns_to_read(features=features), rows, kept):
            try:
                yield arrow.to_batch(split, index, columns, roles, features=features)
            except ScreeningError as error:
                raise ScreeningError(f"{file.path}: {error}") from None

    def batches(self, items: Iterable[int], roles: Roles, *, features: bool, report: ParquetReport) -> Iterator[Batch]:
        width = len(roles.extra) + (len(roles.feature_columns) if features else 0)
        opener = self.opener(roles.columns_to_read(features=features), buffer_size=_buffer_bytes(width))
        file = None
        for item in items:
            index, part = self.items[item]
            if file is None or file.path != self.files[index].path:
                file = opener.open(self.files[index].path)
                wider = set() if features else self.check_schema(file, report)
                # A column that has a role but was misjudged is not read: `revise` has the roles given anew.
                is_misjudged = not wider.isdisjoint(roles.non_features)
            for row_group in Items(file.metadata.num_row_groups, self.parts[index]).of_task(part):
                split = (index, row_group)
                kept = self.reader.kept(file, split)
                report.heights[split] = file.heights[row_group] if kept is None else int(kept.sum())
                report.rows += file.heights[row_group]
                if roles.array is not None and not features:
                    report.stored_values += file.stored_values(roles.array.column, row_group)
                if not is_misjudged:
                    yield from self.batches_of(file, split, kept, roles, features=features)

    def holds_footers(self, files: int) -> bool:
        """Return whether a task that reads this many of the files can keep them all open."""
        return files <= _MOST_HELD_FILES and self._chunks(files) <= _MOST_HELD_CHUNKS

    def _chunks(self, files: int) -> int:
        """Return the number of column chunks that this many of the files have, on average."""
        return len(self.heights) * self.leaves * files // len(self.files)

    def reads_whole_rows(self, roles: Roles) -> bool:
        """Return whether features lie in an array or a map, which is decoded whole for any of them."""
        if roles.array is not None:
            return True
        return bool(self.in_containers) and not self.in_containers.isdisjoint(roles.features)

    def access(self, roles: Roles) -> Access:
        files = len(self.files)
        whole_rows = self.reads_whole_rows(roles)
        keeps_files_open = self.holds_footers(files) and not whole_rows
        container_values = 0
        if whole_rows:
            container_values = len(self.in_containers.intersection(roles.features)) * sum(self.heights.values())
        # Each scan decodes the maps and arrays again, and opens every file.
        needs_few_scans = roles.array is None and container_values <= MOST_DECODINGS * SCAN_VALUES
        has_few_footers = self._chunks(files) <= _MOST_CHUNKS_BY_COLUMN and files <= _MOST_FILES_BY_COLUMN
        return Access(
            by_column=needs_few_scans and has_few_footers,
            reader_bytes=self._chunks(files if keeps_files_open else 1) * _CHUNK_FOOTER_BYTES,
            scan_values=0 if keeps_files_open else SCAN_VALUES,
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
