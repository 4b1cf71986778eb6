"""This module reads CSV and TSV files. Each file of a folder may be written in its own way, and columns match by name.

The driver detects each file's dialect, and the kind of each column, from a sample. The label pass then checks those
guesses against every row, and two methods act on what it found. `revise` corrects the kinds of columns, after which
the pass runs again. `review` comes once they are settled, and only gives notices or raises an error.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.notices import Notice
from acs_spark.options import TextOptions
from acs_spark.sources.base import INDEX, Batch, Column, Kind, Roles
from acs_spark.sources.files.hive_partitions import PartitionColumns
from acs_spark.sources.files.listing import File, Listing, check_same_columns
from acs_spark.sources.names import check_unique
from acs_spark.sources.text import lines, numbers
from acs_spark.sources.text.base import Stream, TextSource
from acs_spark.sources.text.detection.dialect import Dialect, sniff
from acs_spark.sources.text.detection.kinds import Contents, contents_of
from acs_spark.sources.text.parser import Parser
from acs_spark.sources.text.report import CsvReport
from acs_spark.sources.values import arrow

_PRECEDENCE = ("number", "boolean", "text", "empty")
"""The earliest of these kinds wins where files disagree. A column is then read as numbers, and its words reported."""
_MOST_NOTICES = 10
"""Detection gives at most this many notices, since each file of a folder may repeat them. It is set by judgement."""


def _column(name: str, kind: Kind, excluded_as: str) -> Column:
    """Describe a column of a text file.

    Text can spell an integer that is too long for a double, such as an identifier of 18 digits. So a column of numbers
    gets the resolution of whole numbers, which has the passes check it for lost digits.
    """
    resolution = 1.0 if kind == "number" else 0.0
    return Column(name, kind, resolution, excluded_as)


class _SniffedFiles(NamedTuple):
    """The sniffed `files` are those that are not blank. Each has one of the `dialects`, and all share the `kinds`."""

    files: list[File]
    dialects: list[Dialect]
    kinds: dict[str, Kind]
    notices: list[Notice]


def _sniff_files(listing: Listing, options: TextOptions, label: str, names: list[str] | None) -> _SniffedFiles:
    """Detect how each file is written, and check that all have the same columns."""
    files: list[File] = []
    dialects: list[Dialect] = []
    kinds: dict[str, Kind] = {}
    notices: list[Notice] = []
    for file in listing.files:
        sniffed = sniff(listing.location.filesystem, file.path, options, label, notices, names)
        if sniffed is None:
            continue
        dialect = sniffed.dialect
        check_unique(dialect.names, file.path)
        own_kinds = {name: kind for name, kind in sniffed.kinds.items() if name not in dialect.blank}
        if files:
            check_same_columns(file.path, list(own_kinds), files[0].path, list(kinds))
            if dialect.names == dialects[0].names:
                dialect.names = dialects[0].names  # A list that is shared is pickled only once.
        for name, kind in own_kinds.items():
            kinds[name] = min(kind, kinds.get(name, kind), key=_PRECEDENCE.index)
        files.append(file)
        dialects.append(dialect)
    if not files:
        raise ScreeningError(f"The input {listing.location.shown} is empty. Check --input.")
    return _SniffedFiles(files, dialects, kinds, notices)


class _Wanted(NamedTuple):
    """The wanted columns are those that one pass takes from every file."""

    names: list[str]
    as_text: set[str]
    """`as_text` holds the columns that are not parsed as numbers."""
    late: list[str]
    """The late columns are features that were empty in the sample. The label pass looks for their first values."""


class CsvSource(TextSource[CsvReport]):
    """A CSV source reads delimited files. `dialects` says how each of its `files` is written."""

    new_report = CsvReport

    def __init__(self, listing: Listing, options: TextOptions, label: str, names: list[str] | None = None) -> None:
        """Detect how the files are written. The name of the `label` helps to find their header.

        `names` are those of the columns, where the files have no header and their format gives names.
        """
        sniffed = _sniff_files(listing, options, label, names)
        self.options = options
        self.dialects = sniffed.dialects
        splittable = [lines.can_split(dialect.encoding) and not dialect.multiline for dialect in self.dialects]
        super().__init__(listing, sniffed.files, splittable)
        self.notices = sniffed.notices[:_MOST_NOTICES]
        self._share_units()
        self.partitions = PartitionColumns.of(listing, self.files)
        index = set(self.dialects[0].index)
        self.columns = [_column(name, kind, INDEX if name in index else "") for name, kind in sniffed.kinds.items()]
        self.columns += [column for column in self.partitions.columns if column.name not in sniffed.kinds]
        self.untyped = set(sniffed.kinds)
        self.dates = self.partitions.dates
        self._record_dialects()

    def _record_dialects(self) -> None:
        """Put the first file's dialect in the `details`, and also that of each file which differs from it."""
        first = self.dialects[0].as_json()
        null_values = numbers.missing_words(self.options, numeric=True)
        self.details.update(first, format="csv", files=len(self.files), null_values=null_values)
        others = {}
        for file, dialect in zip(self.files, self.dialects, strict=True):
            described = dialect.as_json()
            if described != first:
                others[file.path] = described
        if others:
            self.details["other_files"] = others

    def _share_units(self) -> None:
        """Give each column one unit in all the files, the earliest file's. Another unit is refused when it is read."""
        units: dict[str, str] = {}
        for dialect in reversed(self.dialects):
            units.update(dialect.units)
        if not units:
            return
        for dialect in self.dialects:
            dialect.units = units
            dialect.needs_respelling = True

    def revise(self, report: CsvReport) -> bool:
        """Give each column that was empty in the sample the kind of its first values, wherever those are."""
        late_rows: dict[str, list[list[str]]] = {}  # Each column's values make a table of one column.
        for (name, value), count in sorted(report.late_values.items()):
            late_rows.setdefault(name, []).extend([value] for _ in range(count))
        revised = False
        for place, column in enumerate(self.columns):
            if column.name not in late_rows:
                continue
            contents = contents_of(late_rows[column.name], 1, self.options)
            kind = contents.kinds[0]
            if kind != "empty":
                self.columns[place] = _column(column.name, kind, column.excluded_as)
                self._learn_spelling(column.name, contents)
                revised = True
        self._share_units()
        return revised

    def _learn_spelling(self, name: str, contents: Contents) -> None:
        """Take a late column's unit from its `contents`, and its decimal mark for the files that showed none."""
        mark = numbers.decimal_mark(contents.of_numbers())
        for dialect in self.dialects:
            for unit in contents.units.values():
                dialect.units[name] = unit
            if mark and not dialect.shows_decimals:
                dialect.style = numbers.Style.with_separators(mark)
                dialect.shows_decimals = True

    def batches(self, items: Iterable[Any], roles: Roles, *, features: bool, report: CsvReport) -> Iterator[Batch]:
        wanted = self._wanted(roles, features=features)
        for stream in self.streams(items):
            yield from self._batches_of(stream, wanted, roles, features=features, report=report)

    def _wanted(self, roles: Roles, *, features: bool) -> _Wanted:
        names = roles.columns_to_read(features=features)
        as_text = {column.name for column in (*roles.non_features.values(), *self.columns) if column.kind == "text"}
        late = []
        if not features:
            used = set(roles.columns_to_read(features=True))
            late = [column.name for column in self.columns if column.kind == "empty" and column.name in used]
        as_text.update(late)
        names += [name for name in late if name not in names]
        return _Wanted(names, as_text, late)

    def _batches_of(
        self, stream: Stream, wanted: _Wanted, roles: Roles, *, features: bool, report: CsvReport
    ) -> Iterator[Batch]:
        """Yield a batch for each chunk of a stream that has any rows."""
        file = stream.split.file
        dialect = self.dialects[file]
        stored = set(dialect.names)
        watched = []
        if not features:
            # The label pass also looks through the columns that were set aside on the sample's evidence.
            watched = [name for name in [*roles.skipped, *dialect.blank] if name in stored]
        numeric = [name for name in wanted.names if name in stored and name not in wanted.as_text]
        texts = [name for name in wanted.names if name in stored and name in wanted.as_text]
        texts = list(dict.fromkeys([*texts, *watched]))
        empty = [column.name for column in roles.non_features.values() if column.kind == "empty"]
        parser = Parser(dialect, self.files[file].path, self.options, roles, partial(self.lines_before, stream.split))
        for chunk in self._chunks_of(stream):
            columns, rows = parser.parse(chunk, numeric, texts, report)
            if not rows:
                continue
            for name in watched:
                report.count_numbers(name, columns[name])
            for name in wanted.late:
                report.keep_first_values(name, columns[name])
            for name in empty:
                columns[name] = pa.nulls(rows)
            yield arrow.to_batch(
                stream.key, file, self.partitions.fill(columns, wanted.names, file, rows), roles, features=features
            )

    def _chunks_of(self, stream: Stream) -> Iterator[lines.Chunk]:
        """Cut a stream into chunks, without the lines above the first row of data."""
        split = stream.split
        dialect = self.dialects[split.file]
        path = self.files[split.file].path
        chunks = lines.chunks(
            lines.as_utf8(stream.data, dialect.encoding, path),
            path,
            lines.Quoting(dialect.quote, dialect.delimiter),
            skip_lines=0 if split.start else dialect.data_line,
            is_last=split.stop is None and not self.through_spark,
        )
        return lines.marking_the_end(chunks) if split.stop is None else chunks

    def review(self, report: CsvReport, roles: Roles) -> None:
        """Tell the user what the label pass dropped or reinterpreted, and refuse a skipped column that holds numbers.

        Unlike `revise`, this changes no column.
        """
        _refuse_skipped_numbers(report, roles)
        if report.files_with_totals:
            files = listing(sorted(report.files_with_totals))
            self.notices.append(Notice("dropped-rows", f"The last row of {files} looks like a total, and was dropped."))
        if report.error_codes:
            count = counted(sum(report.error_codes.values()), "spreadsheet error")
            codes = listing(sorted(report.error_codes))
            self.notices.append(Notice("counted-as-missing", f"Counted {count} as missing: {codes}."))
        self.notices.extend(self._notices_of_units(roles))
        if report.bad_rows:
            self.notices.append(
                Notice("dropped-rows", f"Dropped {counted(report.bad_rows, 'row')} with the wrong number of fields.")
            )

    def _notices_of_units(self, roles: Roles) -> Iterator[Notice]:
        """Yield a notice for each unit that is removed from some column that the run reads."""
        units = self.dialects[0].units
        for unit in dict.fromkeys(units.values()):
            names = [name for name in roles.columns_to_read(features=True) if units.get(name) == unit]
            if names:
                yield Notice("guessed-format", f"Read {listing(names)} as numbers, without the sign {unit!r}.", names)


def _refuse_skipped_numbers(report: CsvReport, roles: Roles) -> None:
    """Raise an error if a column was set aside on the sample's evidence, but half or more of its values are numbers."""
    for name, numbers_seen in report.numbers_seen.items():
        if 2 * numbers_seen < report.values_seen[name]:
            continue
        example = report.first_number[name]
        if name not in roles.skipped:
            raise ScreeningError(
                f"Column {name} has no name and is empty at first, but later holds numbers such as "
                f"{example!r}. Name it in the header."
            )
        word = f" such as {report.first_word[name]!r}" if name in report.first_word else ""
        raise ScreeningError(
            f"Column {name!r} starts with text{word}, but most of it is numbers such as {example!r}. If the text "
            f"means missing, list it in --null-values. To leave the column out, give --exclude {name!r}."
        )
