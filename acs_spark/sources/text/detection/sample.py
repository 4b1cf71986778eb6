"""Read a CSV file's first records: find its encoding, its quotes and its delimiter."""

from __future__ import annotations

import csv
import itertools
import re
from typing import NamedTuple

import numpy as np
from pyarrow import fs

from acs_spark import limits
from acs_spark.errors import ScreeningError, first_line
from acs_spark.notices import Notice
from acs_spark.options import TextOptions
from acs_spark.sources.files.unsupported_formats import refuse_foreign
from acs_spark.sources.text import comments, lines
from acs_spark.sources.text.detection.encoding import detect_encoding, refuse_binary
from acs_spark.sources.text.records import Record, numeric_share, records, usual_width

SAMPLE_BYTES = 2**18
_SAMPLE_LINES = 20
_DELIMITERS = "\t;|, "


class Sample(NamedTuple):
    path: str
    encoding: str
    delimiter: str
    quote: str
    comment: str
    skipped: int
    """The lines that lie above `text`."""
    text: str
    rows: list[Record]
    is_whole: bool
    """Whether it reaches the end of the file."""


def take_sample(
    filesystem: fs.FileSystem, path: str, options: TextOptions, label: str, notices: list[Notice]
) -> Sample:
    text, encoding, guessed, whole = _first_text(filesystem, path, options, label)
    if guessed:
        notices.append(
            Notice(
                "guessed-format",
                f"{path} is not UTF-8, and was read as {encoding}. If names look wrong, give --encoding.",
            )
        )
    excel_hint = re.match(r'"?sep=(.)"?[\r\n]', text)
    skipped = options.skip_rows if options.skip_rows is not None else int(bool(excel_hint))
    if options.skip_rows is None and not options.no_header:
        skipped += comments.leading_comments(lines.drop_lines(text.encode(), skipped)[0].decode(), label)
    comment = "!" if skipped and re.match('"?!', text) else ""
    text = comments.without_marked(lines.drop_lines(text.encode(), skipped)[0], comment).decode()
    quote = _detect_quote(text) if options.quote is None else options.quote
    delimiter = options.delimiter or ("\t" if options.format == "tsv" else excel_hint and excel_hint[1])
    try:
        delimiter = delimiter or _detect_delimiter(text[: text.find("\n", 2**18) % (len(text) + 1)], quote)
        rows = list(records(text, delimiter, quote))
    except csv.Error as error:
        raise ScreeningError(
            f"Cannot read {path} as CSV: {first_line(error)}. Check --delimiter and --quote."
        ) from error
    return Sample(path, encoding, delimiter, quote, comment, skipped, text, rows if whole else rows[:-1], whole)


def _first_text(filesystem: fs.FileSystem, path: str, options: TextOptions, label: str) -> tuple[str, str, bool, bool]:
    """Returns the text, its encoding, whether that is a guess, and whether the text is the whole file."""
    parts: list[bytes] = []
    size, line_count, hashes, whole = 0, 0, 0, True
    for data in lines.raw_bytes(filesystem, path, lines.Split(0), SAMPLE_BYTES):
        if (
            line_count - hashes >= _SAMPLE_LINES + (options.skip_rows or 0)
            or size > 2 * limits.LINE_BYTES
            or (line_count > 2 and size > 2**23)
        ):
            whole = False
            break
        if size > limits.LINE_BYTES and not line_count:
            raise lines.too_long(path)
        if not parts:
            refuse_foreign(path, "", data[:4096])
        parts.append(data)
        # Comments do not count, since they can fill the first megabytes.
        size, line_count = size + len(data), line_count + lines.count_lines(data) - comments.count_marked(data, "!")
        hashes += comments.count_marked(data, "#")
    raw = b"".join(parts)
    encoding, guessed = (options.encoding, False) if options.encoding else detect_encoding(raw, path, [label])
    text = next(lines.as_utf8([raw], encoding, path))
    if options.encoding and b"\\x" not in raw and b"\\x" in text:
        raise ScreeningError(
            f"{path} is not valid {encoding}. Give another --encoding, or leave it out to have it detected."
        )
    refuse_binary(text[:SAMPLE_BYTES].replace((options.delimiter or ",").encode(), b","), path)
    return text.decode().lstrip("\ufeff"), encoding, guessed, whole


def _detect_quote(text: str) -> str:
    return "'" if '"' not in text and re.search(r"(?m)(^|[,;\t|])'[^'\r\n]*'([,;\t|\r]|$)", text) else '"'


def _detect_delimiter(text: str, quote: str) -> str:
    """The one that cuts the most lines into equally many fields, preferring one that leaves numbers."""

    def merit(delimiter: str) -> tuple[float, float]:
        rows = list(itertools.islice(records(text, delimiter, quote), 60))
        width, count = usual_width(rows)
        fitting = [row for row in rows if len(row.fields) == width > 1]
        cells = [field.strip() for row in fitting[-5:] for field in row.fields[:200]]
        # A wrong cut leaves the real delimiter inside the fields.
        clean = np.mean([not re.search("[\t;|]", cell) for cell in cells]) if cells else 0.0
        share = numeric_share([cell for cell in cells if cell])
        return count * clean * (0.25 if not share else 1.0) * (0.9 if delimiter == " " else 1.0), share

    # On a tie the earlier one wins: in "1,5;2,5" the commas are decimal marks.
    return max(
        (delimiter for delimiter in _DELIMITERS if delimiter in text),
        key=merit,
        default=",",
    )
