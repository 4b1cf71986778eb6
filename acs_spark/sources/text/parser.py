"""This module parses one chunk of a CSV file with Arrow.

Arrow parses plain numbers by itself, which is the fast way. If a chunk holds any other spelling, its numeric columns
are read as text and respelled, which is the slow way. `parse_errors.py` names a field that neither can read.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from acs_spark.options import TextOptions
from acs_spark.sources.base import TEXT_ROWS, Roles
from acs_spark.sources.names import Names
from acs_spark.sources.text import comments, numbers, units
from acs_spark.sources.text.detection.dialect import Dialect
from acs_spark.sources.text.detection.kinds import are_text_rows
from acs_spark.sources.text.lines import Chunk
from acs_spark.sources.text.parse_errors import ParseErrors
from acs_spark.sources.text.records import squeeze_spaces
from acs_spark.sources.text.report import CsvReport
from acs_spark.sources.text.totals import without_totals

_NOT_DATA = ("# ", "```")
"""A line of another width is no bad row if it starts as a comment does, or ends a Markdown code block."""
_END_OF_FILE = "\x1a"
"""Some programs for DOS and Windows end a file with this character."""


class Parsed(NamedTuple):
    """A parsed chunk has its `columns` by name, each with the shape (rows,), and its number of `rows`."""

    columns: dict[str, Any]
    rows: int


class Parser:
    """A parser turns the chunks of one split into columns."""

    def __init__(
        self,
        dialect: Dialect,
        path: str,
        options: TextOptions,
        roles: Roles,
        lines_before_split: Callable[[], int | None],
    ) -> None:
        """`lines_before_split` gives the number of lines before this split, if that can be known."""
        self.dialect = dialect
        self.path = path
        self.options = options
        self.roles = roles
        self.errors = ParseErrors(dialect, path, roles, lines_before_split)
        self.missing = numbers.missing_words(options, numeric=True)
        self.is_transposed = TEXT_ROWS in roles.non_features

    def parse(self, chunk: Chunk, numeric: Sequence[str], texts: Sequence[str], report: CsvReport) -> Parsed:
        """Parse the `numeric` columns of a chunk as doubles, and the `texts` as trimmed text. A gap is null.

        A numeric column that has an offset stays text, so that no digit is lost before the offset is subtracted.
        """
        text = self._tidy(chunk.text)
        if chunk.ends_file:
            text = without_totals(text, self.dialect, self.path, report)
        if not text.strip():
            return Parsed({}, 0)
        self._count_error_codes(text, report)
        parsed = None
        if self._may_parse_directly(numeric):
            # If Arrow refuses a field, the slow way mends that field or names it.
            with contextlib.suppress(pa.ArrowInvalid):
                parsed = self._read(text, numeric, texts, report)
        if parsed is None:
            parsed = self._read_and_respell(chunk, text, numeric, texts, report)
        if self.is_transposed:
            parsed.columns.setdefault(TEXT_ROWS, pa.nulls(parsed.rows))
        for name in texts:
            parsed.columns[name] = self._cleaned_text(name, parsed.columns[name].combine_chunks())
        return parsed

    def _may_parse_directly(self, numeric: Sequence[str]) -> bool:
        """Tell whether the fast way is worth trying, and would lose nothing that the text of the numbers holds."""
        may_hold_codes = self.is_transposed and bool(set(self.roles.rows_of_codes) - {"auto"})
        has_offsets = not self.roles.conversion.offsets.keys().isdisjoint(numeric)
        return not (self.dialect.needs_respelling or may_hold_codes or has_offsets)

    def _cleaned_text(self, name: str, fields: pa.Array) -> pa.Array:
        """Trim a column of text, and make its gaps null. Among the names of rows, NA is a name like any other."""
        if name == self.roles.row_names:
            return pc.utf8_trim_whitespace(fields)
        return numbers.cleaned(fields, self.options, numeric=False)

    def _tidy(self, text: bytes) -> bytes:
        """Remove what Arrow would misread: comments, padding, and rows that hold only delimiters."""
        delimiter = self.dialect.delimiter.encode()
        quote = self.dialect.quote.encode()
        text = comments.without_marked(text, self.dialect.comment)
        if delimiter == b" ":
            return squeeze_spaces(text)
        escaped = re.escape(delimiter)
        if quote and b" " + quote in text:
            # Arrow sees a quote only right after the delimiter.
            padding_before_quote = b"(" + escaped + b") +(?=" + re.escape(quote) + b"[^" + escaped + b"\r\n])"
            text = re.sub(padding_before_quote, rb"\1", text)
        if text.startswith(delimiter) or b"\n" + delimiter in text or b"\r" + delimiter in text:
            empty_row = rb"(?<![^\r\n])[ " + escaped + rb"]+(?![^\r\n])"
            text = re.sub(empty_row, b"", text)
        return text.removesuffix(_END_OF_FILE.encode())

    def _count_error_codes(self, text: bytes, report: CsvReport) -> None:
        if not self.options.no_default_nulls and (b"#" in text or b"Err:" in text):
            edge = re.escape(self.dialect.delimiter + self.dialect.quote) + r"\s"
            codes = re.findall(rf"(?<![^{edge}])(?:{numbers.ERROR_CODE})(?![^{edge}])".encode(), text)
            report.error_codes.update(code.decode() for code in codes)

    def _read(self, text: bytes, numeric: Sequence[str], texts: Sequence[str], report: CsvReport) -> Parsed:
        """Have Arrow read the `numeric` columns as doubles, and the `texts` as they are spelled."""
        dialect = self.dialect
        bad_rows = []

        def on_ragged_row(row: Any) -> str:
            is_blank = not row.text.strip(dialect.delimiter + dialect.quote + " \t" + _END_OF_FILE)
            if is_blank or row.text.startswith(_NOT_DATA):
                return "skip"
            bad_rows.append(row.number)
            return "skip" if self.options.skip_bad_rows else "error"

        types = dict.fromkeys(numeric, pa.float64()) | dict.fromkeys(texts, pa.string())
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
                # Arrow takes an empty list for all columns, and one column is enough to count the rows.
                include_columns=list(types) or dialect.names[:1],
                null_values=self.missing,
                decimal_point=dialect.style.decimal,
            ),
        )
        # The rows are counted only once Arrow has succeeded, since a chunk that fails is read again.
        report.bad_rows += len(bad_rows)
        return Parsed(dict(zip(table.schema.names, table.columns, strict=True)), table.num_rows)

    def _read_and_respell(
        self, chunk: Chunk, text: bytes, numeric: Sequence[str], texts: Sequence[str], report: CsvReport
    ) -> Parsed:
        """Read all the columns as text, and then convert the `numeric` ones. `text` is the tidied `chunk`."""
        try:
            columns, rows = self._read(text, [], [*numeric, *texts], report)
        except pa.ArrowInvalid as error:
            raise self.errors.unparsable(chunk, error) from None
        if self.is_transposed and numeric:
            columns = self._with_text_rows_apart(columns, numeric)
        columns.update(self._respelled(chunk, columns, numeric, rows))
        return Parsed(columns, rows)

    def _with_text_rows_apart(self, columns: dict[str, Any], samples: Sequence[str]) -> dict[str, Any]:
        """Move the rows that hold words or codes out of the `samples`' columns, and into the column `TEXT_ROWS`."""
        row_names = pc.utf8_trim_whitespace(columns[str(self.roles.row_names)]).to_pylist()
        height = len(row_names)
        fields = _end_to_end(columns, samples)  # (samples * rows,)
        is_text = are_text_rows(fields, height, self.options)  # (rows,)
        is_text[Names(row_names).all_of(self.roles.rows_of_codes, None)] = True
        if not is_text.any():
            return columns
        text_rows: list[list[str | None] | None] = [None] * height
        for row in np.flatnonzero(is_text).tolist():
            text_rows[row] = numbers.cleaned(fields[row::height], self.options, numeric=False).to_pylist()
        blanked = pc.if_else(np.tile(is_text, len(samples)), "", fields)  # (samples * rows,)
        apart = {name: pa.chunked_array([blanked.slice(at * height, height)]) for at, name in enumerate(samples)}
        return columns | apart | {TEXT_ROWS: pa.array(text_rows, pa.list_(pa.string()))}

    def _respelled(self, chunk: Chunk, columns: dict[str, Any], names: Sequence[str], rows: int) -> dict[str, pa.Array]:
        """Convert the columns with these `names` from text to doubles. One that has an offset is only respelled.

        All the columns are joined into one array, so that a wide file costs no more calls than a narrow one.
        """
        style = self.dialect.style
        fields = _end_to_end(columns, names)  # (columns * rows,)
        fields = numbers.cleaned(fields, self.options, numeric=True)
        if not self.dialect.units.keys().isdisjoint(names):
            fields = self._without_units(chunk, fields, names, rows)
        plain_number = numbers.PLAIN_DECIMAL if style.decimal == "." else numbers.PLAIN_INTEGER
        is_odd = pc.invert(pc.match_substring_regex(fields, plain_number)).fill_null(False)  # (columns * rows,)
        odd_fields = fields.filter(is_odd)  # (odd fields,)
        is_readable = numbers.matching(odd_fields, f"{style.pattern}|{numbers.BOOLEAN}")  # (odd fields,)
        if not is_readable.all():
            odd_places = np.flatnonzero(is_odd.to_numpy(zero_copy_only=False))  # (odd fields,)
            first = int(odd_places[np.argmin(is_readable)])
            raise self.errors.not_a_number(chunk, names[first // rows], fields[first].as_py())
        fields = pc.replace_with_mask(fields, is_odd, style.canonical(odd_fields))
        doubles = fields.cast(pa.float64())  # (columns * rows,)
        respelled = {}
        for index, name in enumerate(names):
            values = fields if name in self.roles.conversion.offsets else doubles
            respelled[name] = values.slice(index * rows, rows)
        return respelled

    def _without_units(self, chunk: Chunk, fields: pa.Array, names: Sequence[str], rows: int) -> pa.Array:
        """Remove its column's unit from each of the `fields`, and refuse any other unit.

        `fields`, the result and every mask here have the shape (columns * rows,), in the order of the `names`.
        """
        column_units = [self.dialect.units.get(name) for name in names]
        expected = pa.array(column_units, pa.string()).take(np.repeat(np.arange(len(names)), rows))
        found = units.separate(pc.if_else(expected.is_valid(), fields, None))
        # Zero needs no unit, and accounts show their currency only now and then.
        has_no_unit = numbers.matching(found.unit, "^$")
        is_money = np.repeat([unit is not None and units.is_currency(unit) for unit in column_units], rows)
        is_excused = has_no_unit & (is_money | numbers.matching(found.bare, r"^[-+]?[0.,]+$"))
        is_wrong = pc.not_equal(found.unit, expected).fill_null(False).to_numpy(zero_copy_only=False) & ~is_excused
        if is_wrong.any():
            first = int(is_wrong.argmax())
            raise self.errors.mixed_units(chunk, names[first // rows], fields[first].as_py())
        return pc.coalesce(found.bare, fields)


def _end_to_end(columns: dict[str, Any], names: Sequence[str]) -> pa.Array:
    """Join the named columns of text into one array, with the shape (columns * rows,)."""
    parts = [part for name in names for part in columns[name].chunks]
    return pa.chunked_array(parts, pa.string()).combine_chunks()
