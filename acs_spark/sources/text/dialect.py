"""Work out how a CSV file is written, from a sample of its first lines."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import fs

from acs_spark import limits
from acs_spark.errors import ScreeningError, first_line, listing
from acs_spark.options import Options
from acs_spark.sources.base import Kind
from acs_spark.sources.roles import check_width
from acs_spark.sources.text import lines, numbers
from acs_spark.sources.text.encoding import detect_encoding

SAMPLE_BYTES = 2**18
_SAMPLE_LINES = 20
_DELIMITERS = "\t;|, "


class Record(NamedTuple):
    lines_before: int
    fields: list[str]

    @property
    def filled(self) -> list[str]:
        return [field.strip() for field in self.fields if field.strip()]


@dataclass
class Dialect:
    encoding: str
    delimiter: str
    quote: str
    title_lines: int
    has_header: bool
    data_line: int
    """The number of lines before the first row of data."""
    names: list[str]
    blank: list[str]
    """Columns with no name and, in the sample, no value."""
    style: numbers.Style
    multiline: bool
    needs_respelling: bool
    """Whether the sample has numbers that Arrow cannot parse as they are."""

    def as_json(self) -> dict[str, Any]:
        return {
            "encoding": self.encoding,
            "delimiter": self.delimiter,
            "quote": self.quote,
            "skip_rows": self.title_lines,
            "header": self.has_header,
            "decimal": self.style.decimal,
            "thousands": self.style.thousands,
        }


def records(text: str, delimiter: str, quote: str) -> Any:
    """Yields each record that is not blank."""
    if delimiter == " ":
        text = squeeze_spaces(text.encode()).decode()
    if csv.field_size_limit() < limits.LINE_BYTES:
        csv.field_size_limit(limits.LINE_BYTES)
    quoting: dict[str, Any] = {"quotechar": quote} if quote else {"quoting": csv.QUOTE_NONE}
    reader = csv.reader(
        io.StringIO(text.replace("\0", "␀"), newline=""),
        delimiter=delimiter,
        skipinitialspace=delimiter != " ",
        **quoting,
    )
    before = 0
    for fields in reader:
        if any(field.strip() for field in fields):
            yield Record(before, fields)
        before = reader.line_num


def squeeze_spaces(text: bytes) -> bytes:
    return re.sub(rb"(?m)^ | (?=[\r\n]|\Z)", b"", re.sub(rb"[ \t]+", b" ", text))


def _sample(filesystem: fs.FileSystem, path: str, options: Options, label: str) -> tuple[str, str, bool, bool]:
    """Returns the text, its encoding, whether that is a guess, and whether the text is the whole file."""
    parts, size, line_count, whole = [], 0, 0, True
    for data in lines.raw_bytes(filesystem, path, lines.Piece(0), SAMPLE_BYTES):
        if (
            line_count >= _SAMPLE_LINES + (options.skip_rows or 0)
            or size > 2 * limits.LINE_BYTES
            or (line_count > 2 and size > 2**23)
        ):
            whole = False
            break
        if size > limits.LINE_BYTES and not line_count:
            raise lines.too_long(path)
        parts.append(data)
        size, line_count = size + len(data), line_count + lines.count_lines(data)
    raw = b"".join(parts)
    encoding, guessed = (options.encoding, False) if options.encoding else detect_encoding(raw, path, [label])
    if options.encoding and b"\\x" not in raw and b"\\x" in next(lines.as_utf8([raw], encoding, path)):
        raise ScreeningError(
            f"{path} is not valid {encoding}. Give another --encoding, or leave it out to have it detected."
        )
    return next(lines.as_utf8([raw], encoding, path)).decode().lstrip("\ufeff"), encoding, guessed, whole


def _numeric_share(cells: list[str]) -> float:
    return float(numbers.look_numeric(pa.array(cells, pa.string())).mean()) if cells else 0.0


def _usual_width(rows: list[Record]) -> tuple[int, int]:
    """The commonest number of fields, and how many rows have it. Lines of one field may be a title."""
    widths = Counter(len(row.fields) for row in rows if len(row.fields) > 1)
    return max(widths.items(), key=lambda item: (item[1], item[0]), default=(1, 0))


def _detect_delimiter(text: str, quote: str) -> str:
    """The one that cuts the most lines into equally many fields, preferring one that leaves numbers."""

    def merit(delimiter: str) -> tuple[float, float]:
        rows = list(itertools.islice(records(text, delimiter, quote), 60))
        width, count = _usual_width(rows)
        fitting = [row for row in rows if len(row.fields) == width > 1]
        cells = [field.strip() for row in fitting[-5:] for field in row.fields[:200]]
        # A wrong cut leaves the real delimiter inside the fields.
        clean = np.mean([not re.search("[\t;|]", cell) for cell in cells]) if cells else 0.0
        share = _numeric_share([cell for cell in cells if cell])
        return count * clean * (0.25 if not share else 1.0) * (0.9 if delimiter == " " else 1.0), share

    # On a tie the earlier one wins: in "1,5;2,5" the commas are decimal marks.
    return max(
        (delimiter for delimiter in _DELIMITERS if delimiter in text),
        key=lambda delimiter: merit(delimiter),
        default=",",
    )


def _first_table_row(rows: list[Record], width: int) -> int:
    """Pass over titles and comments."""
    used = max(len(row.filled) for row in rows)
    for index, row in enumerate(rows):
        filled = row.filled
        is_comment = filled[0].startswith("#") and index + 1 < len(rows) and _numeric_share(rows[index + 1].filled) == 0
        is_title = len(filled) == 1 < used and bool(row.fields[0].strip()) and not _numeric_share(filled)
        if is_comment or is_title:
            continue
        # A row of another width is still the header if data follows it. The mismatch is then reported.
        following = rows[index + 1].filled if index + 1 < len(rows) else []
        fits = len(row.fields) == width and (2 * len(filled) > used or _numeric_share(filled) > 0.5)
        if fits or (len(following) > 1 and _numeric_share(following) >= 0.5):
            return index
    return 0


def _is_header(row: Record, options: Options) -> bool:
    if options.no_header is not None:
        return not options.no_header
    missing = set(numbers.missing_words(options, numeric=True))
    cells = [cell for cell in row.filled if cell not in missing]
    # pandas names unnamed columns 0, 1, 2, ...
    counts_up = len(cells) > 2 and cells == [str(number) for number in range(len(cells))]
    return counts_up or _numeric_share(cells) < 1


def _kinds(cells: pa.Array, width: int, thousands: str | None) -> list[Kind]:
    present = cells.is_valid().to_numpy(zero_copy_only=False)
    present, numeric, boolean = (
        mask.reshape(-1, width).sum(axis=0)
        for mask in (present, numbers.look_numeric(cells, thousands), numbers.matching(cells, numbers.BOOLEAN))
    )
    choices = [present == 0, 2 * numeric >= present, 2 * boolean > present]
    return np.select(choices, ["empty", "number", "boolean"], "text").tolist()


def sniff(
    filesystem: fs.FileSystem, path: str, options: Options, label: str
) -> tuple[Dialect, dict[str, Kind], list[str]] | None:
    """Returns the dialect, each column's kind, and notes on what was guessed. None for a blank file."""
    text, encoding, guessed, whole = _sample(filesystem, path, options, label)
    notes = (
        [f"{path} is not UTF-8, and was read as {encoding}. If names look wrong, give --encoding."] if guessed else []
    )
    excel_hint = re.match(r'"?sep=(.)"?[\r\n]', text)
    skipped = options.skip_rows if options.skip_rows is not None else int(bool(excel_hint))
    text = lines.drop_lines(text.encode(), skipped)[0].decode()
    quote = options.quote
    if quote is None:
        quote = "'" if '"' not in text and re.search(r"(?m)(^|[,;\t|])'[^'\r\n]*'([,;\t|\r]|$)", text) else '"'
    try:
        delimiter = options.delimiter or (
            "\t"
            if options.format == "tsv"
            else excel_hint[1]
            if excel_hint
            else _detect_delimiter(text[: text.find("\n", 2**18) % (len(text) + 1)], quote)
        )
        rows = list(records(text, delimiter, quote))
    except csv.Error as error:
        raise ScreeningError(
            f"Cannot read {path} as CSV: {first_line(error)}. Check --delimiter and --quote."
        ) from error
    rows = rows if whole else rows[:-1]
    if not rows:
        return None
    width = _usual_width(rows)[0]
    check_width(width)
    rows = rows[0 if options.skip_rows is not None else _first_table_row(rows, width) :]
    title_lines = skipped + rows[0].lines_before
    if (
        options.skip_rows is None
        and text.splitlines()[: rows[0].lines_before]
        and "".join(text.splitlines()[: rows[0].lines_before]).strip(delimiter + " ")
    ):
        notes.append(f"Took the first {title_lines} line(s) of {path} for a title. If that is wrong, give --skip-rows.")
    has_header = _is_header(rows[0], options)
    if not has_header and options.no_header is None:
        notes.append(
            f"The first row of {path} is all numbers, so it was read as data and columns are named 0, 1, ... If it "
            "is a header, give --header."
        )
    header = [field.strip() for field in rows[0].fields] if has_header else [""] * width
    data = rows[has_header:]
    # A delimiter at the end of each row of data, or of the header alone, adds no column.
    if len(header) < width and all(not "".join(row.fields[len(header) :]).strip() for row in data):
        header += [""] * (width - len(header))
    elif len(header) > width and not "".join(header[width:]):
        header = header[:width]
    width = len(header)
    names = [name or str(index) for index, name in enumerate(header)]
    table = [row.fields for row in data if len(row.fields) == width]
    cells = numbers.cleaned(
        pa.array([cell for row in table for cell in row], pa.string()), numbers.missing_words(options, numeric=True)
    )
    kinds = _kinds(cells, width, options.thousands)
    blank = []
    if has_header:
        blank = [names[index] for index in range(width) if not header[index] and kinds[index] == "empty"]
        unnamed = [names[index] for index in range(width) if not header[index] and kinds[index] == "number"]
        if unnamed:
            notes.append(
                f"Columns with no name in {path} are named by position: {listing(unnamed)}. If one is a row "
                "number, --exclude it."
            )
    numeric = np.array([kind in ("number", "boolean") for kind in kinds])
    cells = cells.filter(pa.array(np.tile(numeric, len(table))))
    style, doubt = numbers.detect_style(cells, list(itertools.compress(names, numeric)), delimiter, options, path)
    first_data = (
        data[0].lines_before if data else rows[0].lines_before + 1 + sum(field.count("\n") for field in rows[0].fields)
    )
    dialect = Dialect(
        encoding,
        delimiter,
        quote,
        title_lines,
        has_header,
        skipped + first_data,
        names,
        blank,
        style,
        multiline=any("\n" in field or "\r" in field for row in data for field in row.fields)
        if quote in text
        else False,
        needs_respelling=int(numbers.matching(cells, numbers.Style(style.decimal).pattern).sum()) + cells.null_count
        < len(cells),
    )
    return dialect, dict(zip(names, kinds, strict=True)), notes + ([doubt] if doubt else [])
