"""Parse one chunk of a CSV file with Arrow, and say exactly what is wrong where it cannot."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from acs_spark.errors import ScreeningError, first_line
from acs_spark.options import TextOptions
from acs_spark.sources.base import TEXT_ROWS, Roles, ScanReport
from acs_spark.sources.names import Names
from acs_spark.sources.text import comments, numbers, units
from acs_spark.sources.text.detection.dialect import Dialect
from acs_spark.sources.text.detection.kinds import are_text_rows
from acs_spark.sources.text.lines import Chunk
from acs_spark.sources.text.records import Record, records, squeeze_spaces

_TOTAL = r"(?i:(?:grand |sub)?total[se]?(?: \w+| ?\(.*\))?|summe|gesamt\w*|somme|suma|合計|合计|总计|итого)"
_FIRST_FIELD_TOTAL = r"(?i:sum|average|mean|median)|All"
_NOT_DATA = ("# ", "```")  # a comment, or the end of a Markdown code block


@dataclass
class CsvReport(ScanReport):
    bad_rows: int = 0
    files_with_totals: set[str] = field(default_factory=set)
    error_codes: Counter[str] = field(default_factory=Counter)
    late_values: Counter[tuple[str, str]] = field(default_factory=Counter)
    """The first cells of each column that was empty in the sample, with its name."""
    values_seen: Counter[str] = field(default_factory=Counter)
    """How many were looked at, in those columns and in the ones that the sample showed to be text."""
    numbers_seen: Counter[str] = field(default_factory=Counter)
    first_number: dict[str, str] = field(default_factory=dict)
    first_word: dict[str, str] = field(default_factory=dict)


class Parser:
    def __init__(
        self,
        dialect: Dialect,
        path: str,
        options: TextOptions,
        roles: Roles,
        lines_before_split: Callable[[], int | None],
    ) -> None:
        """`lines_before_split` gives the number of lines before this split, if that can be known."""
        self.dialect, self.path, self.options, self.roles, self.lines_before_split = (
            dialect,
            path,
            options,
            roles,
            lines_before_split,
        )
        self.missing = numbers.missing_words(options, numeric=True)

    def parse(
        self, chunk: Chunk, numeric: Sequence[str], texts: Sequence[str], report: CsvReport
    ) -> tuple[dict[str, Any], int]:
        """Returns the columns, and the number of rows."""
        text = self._without_totals(self._tidy(chunk.text), report) if chunk.ends_file else self._tidy(chunk.text)
        if not text.strip():
            return {}, 0
        self._count_errors(text, report)
        table = None
        is_transposed = TEXT_ROWS in self.roles.non_features
        may_hold_codes = is_transposed and bool(set(self.roles.rows_of_codes) - {"auto"})
        has_offsets = not self.roles.conversion.offsets.keys().isdisjoint(numeric)
        if not (self.dialect.needs_respelling or may_hold_codes or has_offsets):
            with contextlib.suppress(pa.ArrowInvalid):  # the slow way below mends the cell, or names it
                table, bad_rows = self._read(text, numeric, texts)
                columns = dict(zip(table.schema.names, table.columns, strict=True))
        if table is None:
            try:
                table, bad_rows = self._read(text, [], [*numeric, *texts])
            except pa.ArrowInvalid as error:
                raise self._ragged(chunk, error) from None
            columns = dict(zip(table.schema.names, table.columns, strict=True))
            if is_transposed and numeric:
                columns = self._with_text_rows_apart(columns, numeric)
            columns.update(self._respelled(chunk, columns, numeric, table.num_rows))
        if is_transposed:
            columns.setdefault(TEXT_ROWS, pa.nulls(table.num_rows))
        report.bad_rows += bad_rows
        for name in texts:
            cells = columns[name].combine_chunks()
            is_verbatim = name == self.roles.row_names
            columns[name] = (
                pc.utf8_trim_whitespace(cells) if is_verbatim else numbers.cleaned(cells, self.options, numeric=False)
            )
        return columns, table.num_rows

    def _with_text_rows_apart(self, columns: dict[str, Any], samples: Sequence[str]) -> dict[str, Any]:
        """The rows that hold words or codes move from the `samples`' columns into the column of text rows."""
        names = pc.utf8_trim_whitespace(columns[str(self.roles.row_names)]).to_pylist()
        height = len(names)
        cells = pa.chunked_array([part for name in samples for part in columns[name].chunks], pa.string())
        cells = cells.combine_chunks()  # (samples * rows,)
        is_text = are_text_rows(cells, height, self.options)  # (rows,)
        is_text[Names(names).all_of(self.roles.rows_of_codes, None)] = True
        if not is_text.any():
            return columns
        texts = [
            numbers.cleaned(cells[row::height], self.options, numeric=False).to_pylist() if is_text[row] else None
            for row in range(height)
        ]
        blanked = pc.if_else(np.tile(is_text, len(samples)), "", cells)
        apart = {name: pa.chunked_array([blanked.slice(at * height, height)]) for at, name in enumerate(samples)}
        return columns | apart | {TEXT_ROWS: pa.array(texts, pa.list_(pa.string()))}

    def _tidy(self, text: bytes) -> bytes:
        delimiter, quote = self.dialect.delimiter.encode(), self.dialect.quote.encode()
        text = comments.without_marked(text, self.dialect.comment)
        if delimiter == b" ":
            return squeeze_spaces(text)
        if quote and b" " + quote in text:  # Arrow sees a quote only right after the delimiter
            text = re.sub(
                b"(" + re.escape(delimiter) + b") +(?=" + re.escape(quote) + b"[^" + re.escape(delimiter) + b"\r\n])",
                rb"\1",
                text,
            )
        if text.startswith(delimiter) or b"\n" + delimiter in text or b"\r" + delimiter in text:  # empty rows
            text = re.sub(rb"(?<![^\r\n])[ " + re.escape(delimiter) + rb"]+(?![^\r\n])", b"", text)
        return text.removesuffix(b"\x1a")

    def _without_totals(self, text: bytes, report: CsvReport) -> bytes:
        """A spreadsheet's row of totals is a far outlier in every column."""
        is_sums = self.dialect.ends_with_sums
        while True:
            body = text.rstrip()
            start = max(body.rfind(b"\n"), body.rfind(b"\r")) + 1
            if not (is_sums or self._names_a_total(body[start:].decode(errors="replace"), body[:start])):
                return text
            report.files_with_totals.add(self.path)
            text, is_sums = body[:start], False

    def _names_a_total(self, line: str, earlier: bytes) -> bool:
        cells = [cell for part in line.split(self.dialect.delimiter) if (cell := part.strip(" \t:\"'"))]
        for place, cell in enumerate(cells):
            if cell[0].isalpha() and re.fullmatch(_TOTAL if place else f"{_TOTAL}|{_FIRST_FIELD_TOTAL}", cell):
                return not re.search(
                    rb"(?<!\w)" + re.escape(cell.encode()) + rb"(?!\w| \w)", earlier
                )  # else a category
        return False

    def _count_errors(self, text: bytes, report: CsvReport) -> None:
        if not self.options.no_default_nulls and (b"#" in text or b"Err:" in text):
            edge = re.escape(self.dialect.delimiter + self.dialect.quote) + r"\s"
            codes = re.findall(rf"(?<![^{edge}])(?:{numbers.ERROR_CODE})(?![^{edge}])".encode(), text)
            report.error_codes.update(code.decode() for code in codes)

    def _read(self, text: bytes, numeric: Sequence[str], texts: Sequence[str]) -> tuple[pa.Table, int]:
        dialect, bad_rows = self.dialect, []

        def on_ragged_row(row: Any) -> str:
            if row.text.strip(dialect.delimiter + dialect.quote + " \t\x1a") and not row.text.startswith(_NOT_DATA):
                bad_rows.append(row.number)
                return "skip" if self.options.skip_bad_rows else "error"
            return "skip"

        types = {**dict.fromkeys(numeric, pa.float64()), **dict.fromkeys(texts, pa.string())}
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(column_names=dialect.names, use_threads=False, block_size=len(text) + 1),
            csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char=dialect.quote or False,
                newlines_in_values=True,
                invalid_row_handler=on_ragged_row,
            ),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types) or dialect.names[:1],
                null_values=self.missing,
                decimal_point=dialect.style.decimal,
            ),
        )
        return table, len(bad_rows)

    def _respelled(self, chunk: Chunk, columns: dict[str, Any], names: Sequence[str], rows: int) -> dict[str, pa.Array]:
        """All the columns are joined into one array, so that a wide file costs no more calls than a narrow one."""
        style = self.dialect.style
        cells = pa.chunked_array(
            [part for name in names for part in columns[name].chunks], pa.string()
        ).combine_chunks()
        cells = numbers.cleaned(cells, self.options, numeric=True)
        if not self.dialect.units.keys().isdisjoint(names):
            cells = self._without_units(chunk, cells, names, rows)
        odd = pc.invert(
            pc.match_substring_regex(cells, r"^-?\d+(?:\.\d+)?$" if style.decimal == "." else r"^-?\d+$")
        ).fill_null(False)
        odd_cells = cells.filter(odd)
        readable = numbers.matching(odd_cells, f"{style.pattern}|{numbers.BOOLEAN}")
        if not readable.all():
            first = int(np.flatnonzero(odd.to_numpy(zero_copy_only=False))[np.argmin(readable)])
            raise self._stray(chunk, names[first // rows], cells[first].as_py())
        cells = pc.replace_with_mask(cells, odd, style.canonical(odd_cells))
        values = cells.cast(pa.float64())
        return {
            name: (cells if name in self.roles.conversion.offsets else values).slice(index * rows, rows)
            for index, name in enumerate(names)
        }

    def _without_units(self, chunk: Chunk, cells: pa.Array, names: Sequence[str], rows: int) -> pa.Array:
        """Zero needs no unit, and accounts show their currency only now and then."""
        column_units = [self.dialect.units.get(name) for name in names]
        expected = pa.array(column_units, pa.string()).take(np.repeat(np.arange(len(names)), rows))
        bare, found = units.separate(pc.if_else(expected.is_valid(), cells, None))
        is_money = np.repeat([unit is not None and units.is_currency(unit) for unit in column_units], rows)
        excused = numbers.matching(found, "^$") & (is_money | numbers.matching(bare, r"^[-+]?[0.,]+$"))
        wrong = pc.not_equal(found, expected).fill_null(False).to_numpy(zero_copy_only=False) & ~excused
        if wrong.any():
            name, value = names[wrong.argmax() // rows], cells[int(wrong.argmax())].as_py()
            raise ScreeningError(
                f"Column {name!r} mixes units: most values are in {self.dialect.units[name]!r}, but it holds {value!r} "
                f"({self._place(chunk, name, value)}). Convert them to one unit, or give --exclude {name!r}."
            )
        return pc.coalesce(bare, cells)

    def _place(self, chunk: Chunk, name: str, value: str) -> str:
        index = self.dialect.names.index(name)
        return self._find(chunk, lambda row: index < len(row.fields) and row.fields[index].strip() == value)[0]

    def _find(self, chunk: Chunk, is_wanted: Callable[[Record], bool]) -> tuple[str, Record | None]:
        found = next(filter(is_wanted, records(chunk.text.decode(), self.dialect.delimiter, self.dialect.quote)), None)
        before = self.lines_before_split()
        if found is None or before is None:
            return self.path, found
        return f"{self.path}, line {before + chunk.lines_before + found.lines_before + 1:,}", found

    def _stray(self, chunk: Chunk, name: str, value: str) -> ScreeningError:
        place = self._place(chunk, name, value)
        if units.separate(pa.array([value]))[1][0].as_py():
            remedy = "Other values have no unit, and units cannot be mixed: convert it, or list it in --null-values."
        elif numbers.look_numeric(pa.array([value]))[0]:
            remedy = f"The decimal mark was taken to be {self.dialect.style.decimal!r}: give --decimal or --thousands."
        else:
            remedy = f"If it means missing, give --null-values {value[:60]!r}."
        other = (
            "If the labels are classes, give --label-type classes."
            if name in (label.name for label in self.roles.labels)
            else f"If it holds categories, give --categorical {name!r}. To leave it out, give --exclude {name!r}."
        )
        if self.roles.row_names is not None:  # the column is a sample, which no option names
            other = ""
        return ScreeningError(
            f"Column {name!r} was read as numbers, but holds {value[:60]!r} ({place}). {remedy} {other}".strip()
        )

    def _ragged(self, chunk: Chunk, error: pa.ArrowInvalid) -> ScreeningError:
        width = len(self.dialect.names)
        place, row = self._find(chunk, lambda row: len(row.fields) != width)
        if row is None:
            return ScreeningError(f"Cannot parse {place}: {first_line(error)}. Check --delimiter and --quote.")
        return ScreeningError(
            f"A row has {len(row.fields):,} fields where {width:,} are expected ({place}): "
            f"{self.dialect.delimiter.join(row.fields)[:60]!r}. "
            "Correct it, or drop such rows with --skip-bad-rows. If many rows differ, check --delimiter, --quote "
            "and --skip-rows."
        )
