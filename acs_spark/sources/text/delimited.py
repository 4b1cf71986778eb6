"""CSV and TSV files. Each file of a folder may be written in its own way; columns match by name."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.notices import Notice
from acs_spark.options import TextOptions
from acs_spark.sources.base import INDEX, Batch, Column, Kind, Roles
from acs_spark.sources.files.hive_partitions import Partitions
from acs_spark.sources.files.listing import File, Listing, check_same_columns
from acs_spark.sources.names import check_unique
from acs_spark.sources.text import lines, numbers
from acs_spark.sources.text.base import TextSource
from acs_spark.sources.text.detection.dialect import Dialect, sniff
from acs_spark.sources.text.detection.kinds import contents_of
from acs_spark.sources.text.parser import CsvReport, Parser
from acs_spark.sources.values import arrow

_PRECEDENCE = ("number", "boolean", "text", "empty")
"""When files disagree, the column is read as numbers, so that the words in it are reported."""
_MOST_NOTICES = 10
_LATE_VALUES = 50


def _column(name: str, kind: Kind, excluded_as: str) -> Column:
    return Column(name, kind, float(kind == "number"), excluded_as)


class CsvSource(TextSource[CsvReport]):
    new_report = CsvReport

    def __init__(self, listing: Listing, options: TextOptions, label: str, names: list[str] | None = None) -> None:
        """`names` are those of the columns, where the files have no header and their format gives names."""
        self.options = options
        self.dialects: list[Dialect] = []
        files: list[File] = []
        notices: list[Notice] = []
        kinds: dict[str, Kind] = {}
        for file in listing.files:
            sniffed = sniff(listing.location.filesystem, file.path, options, label, notices, names)
            if sniffed is None:
                continue
            dialect, own_kinds = sniffed
            check_unique(dialect.names, file.path)
            own_kinds = {name: kind for name, kind in own_kinds.items() if name not in dialect.blank}
            if files:
                check_same_columns(file.path, list(own_kinds), files[0].path, list(kinds))
                if dialect.names == self.dialects[0].names:
                    dialect.names = self.dialects[0].names  # one copy to pickle
            for name, kind in own_kinds.items():
                kinds[name] = min(kind, kinds.get(name, kind), key=_PRECEDENCE.index)
            files.append(file)
            self.dialects.append(dialect)
        if not files:
            raise ScreeningError(f"The input {listing.location.shown} is empty. Check --input.")
        super().__init__(
            listing, files, [lines.can_split(dialect.encoding) and not dialect.multiline for dialect in self.dialects]
        )
        self.notices = notices[:_MOST_NOTICES]
        self._share_units()
        self.partitions = Partitions.of(listing, files)
        index = set(self.dialects[0].index)
        self.columns = [_column(name, kind, INDEX * (name in index)) for name, kind in kinds.items()]
        self.columns += [column for column in self.partitions.columns if column.name not in kinds]
        self.untyped, self.dates = set(kinds), self.partitions.dates
        first = self.dialects[0].as_json()
        self.details.update(
            first, format="csv", files=len(files), null_values=numbers.missing_words(options, numeric=True)
        )
        others = {
            file.path: found
            for file, dialect in zip(files, self.dialects, strict=True)
            if (found := dialect.as_json()) != first
        }
        if others:
            self.details["other_files"] = others

    def _share_units(self) -> None:
        """A column has one unit in all the files. One that has another is refused when it is read."""
        units = {name: unit for dialect in reversed(self.dialects) for name, unit in dialect.units.items()}
        for dialect in self.dialects if units else ():
            dialect.units, dialect.needs_respelling = units, True

    def revise(self, report: CsvReport) -> bool:
        """A column that is empty in the sample takes its kind from its first values, wherever they are."""
        late: dict[str, list[list[str]]] = {}
        for (name, cell), count in sorted(report.late_values.items()):
            late.setdefault(name, []).extend([[cell]] * count)
        revised = False
        for place, column in enumerate(self.columns):
            contents = contents_of(late[column.name], 1, self.options) if column.name in late else None
            if contents is not None and contents.kinds != ["empty"]:
                self.columns[place], revised = _column(column.name, contents.kinds[0], column.excluded_as), True
                mark = numbers.decimal_mark(contents.of_numbers())
                for dialect in self.dialects:
                    dialect.units.update((column.name, unit) for unit in contents.units.values())
                    if mark and not dialect.shows_decimals:
                        dialect.style, dialect.shows_decimals = numbers.Style.with_separators(mark), True
        self._share_units()
        return revised

    def batches(self, items: Iterable[Any], roles: Roles, *, features: bool, report: CsvReport) -> Iterator[Batch]:
        wanted, keys = roles.columns_to_read(features=features), roles.non_features.values()
        texts = {column.name for column in (*keys, *self.columns) if column.kind == "text"}
        # The label pass looks for the first values of the columns that were empty in the sample.
        used = set() if features else set(roles.columns_to_read(features=True))
        late = [column.name for column in self.columns if column.kind == "empty" and column.name in used]
        texts.update(late)
        wanted += [name for name in late if name not in wanted]
        for key, split, data in self.streams(items):
            dialect, path = self.dialects[split.file], self.files[split.file].path
            stored = set(dialect.names)
            # The label pass also looks through the columns that were set aside on the sample's evidence.
            watched = [] if features else [name for name in [*roles.skipped, *dialect.blank] if name in stored]
            numeric = [name for name in wanted if name in stored and name not in texts]
            text = list(dict.fromkeys([*(name for name in wanted if name in stored and name in texts), *watched]))
            parser = Parser(dialect, path, self.options, roles, partial(self.lines_before, split))
            chunks = lines.chunks(
                lines.as_utf8(data, dialect.encoding, path),
                path,
                lines.Quoting(dialect.quote, dialect.delimiter),
                skip_lines=0 if split.start else dialect.data_line,
                is_last=split.stop is None and not self.through_spark,
            )
            for chunk in lines.marking_the_end(chunks) if split.stop is None else chunks:
                columns, rows = parser.parse(chunk, numeric, text, report)
                if rows:
                    for name in watched:
                        _count_numbers(name, columns[name], report)
                    for name in late:
                        _keep_first_values(name, columns[name], report)
                    columns.update((column.name, pa.nulls(rows)) for column in keys if column.kind == "empty")
                    yield arrow.to_batch(
                        key,
                        split.file,
                        self.partitions.fill(columns, wanted, split.file, rows),
                        roles,
                        features=features,
                    )

    def review(self, report: CsvReport, roles: Roles) -> None:
        for name, numeric_cells in report.numbers_seen.items():
            if 2 * numeric_cells >= report.values_seen[name]:
                example = report.first_number[name]
                if name not in roles.skipped:
                    raise ScreeningError(
                        f"Column {name} has no name and is empty at first, but later holds numbers such as "
                        f"{example!r}. Name it in the header."
                    )
                word = f" such as {report.first_word[name]!r}" if name in report.first_word else ""
                raise ScreeningError(
                    f"Column {name!r} starts with text{word}, but most of it is numbers such as {example!r}. If "
                    "the text means "
                    f"missing, list it in --null-values. To leave the column out, give --exclude {name!r}."
                )
        if totals := sorted(report.files_with_totals):
            self.notices.append(
                Notice("dropped-rows", f"The last row of {listing(totals)} looks like a total, and was dropped.")
            )
        if errors := report.error_codes:
            count = counted(sum(errors.values()), "spreadsheet error")
            self.notices.append(Notice("counted-as-missing", f"Counted {count} as missing: {listing(sorted(errors))}."))
        units = self.dialects[0].units
        for unit in dict.fromkeys(units.values()):
            if names := [name for name in roles.columns_to_read(features=True) if units.get(name) == unit]:
                self.notices.append(
                    Notice("guessed-format", f"Read {listing(names)} as numbers, without the sign {unit!r}.", names)
                )
        if report.bad_rows:
            self.notices.append(
                Notice("dropped-rows", f"Dropped {counted(report.bad_rows, 'row')} with the wrong number of fields.")
            )


def _keep_first_values(name: str, cells: pa.Array, report: CsvReport) -> None:
    first = cells.drop_null()[: max(0, _LATE_VALUES - report.values_seen[name])].to_pylist()
    report.values_seen[name] += len(first)
    report.late_values.update((name, cell[:60]) for cell in first)


def _count_numbers(name: str, cells: pa.Array, report: CsvReport) -> None:
    cells = cells.drop_null()
    numeric = numbers.look_numeric(cells)
    report.values_seen[name] += len(cells)
    if numeric.any():
        report.numbers_seen[name] += int(numeric.sum())
        report.first_number.setdefault(name, cells[int(numeric.argmax())].as_py())
    if not numeric.all():
        report.first_word.setdefault(name, cells[int(numeric.argmin())].as_py()[:60])
