"""This module reads a CSV file's first records, and finds its encoding, its quotes and its delimiter."""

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
from acs_spark.sources.text.detection.encoding import Encoding, detect_encoding, refuse_binary
from acs_spark.sources.text.records import Record, numeric_share, records, usual_width

# All the sizes and weights below are set by judgement.
SAMPLE_BYTES = 2**18
"""The sample is read in pieces of this size, until it has enough lines."""
_SAMPLE_LINES = 20
"""The sample is complete once it has this many lines, apart from comments and --skip-rows."""
_WIDE_SAMPLE_BYTES = 2**23
"""A sample of very long lines is complete past this size, if it has more than two of them."""
_SIGNATURE_BYTES = 4096
"""This many bytes are searched for the signs of a format that is not supported."""
_DELIMITERS = "\t;|, "
"""These delimiters are tried. On a tie the earlier one wins, since in "1,5;2,5" the commas are decimal marks."""
_DELIMITER_CHARACTERS = 2**18
"""A delimiter is tried on the text up to the first line feed after this many characters."""
_DELIMITER_ROWS = 60
"""A delimiter is tried on at most this many rows."""
_INSPECTED_ROWS = 5
"""The fields of this many rows are inspected. They are the last that were tried, which lie below any header."""
_INSPECTED_FIELDS = 200
"""This many fields are inspected in each of those rows, which keeps a wide file quick."""
_WEIGHT_WITHOUT_NUMBERS = 0.25
"""A delimiter that leaves no number has its fit multiplied by this weight."""
_WEIGHT_OF_SPACE = 0.9
"""The space has its fit multiplied by this weight, since it also pads other delimiters and separates words."""


class Sample(NamedTuple):
    """A sample is the start of a file, decoded and cut into records."""

    path: str
    encoding: str
    delimiter: str
    quote: str
    comment: str
    """`comment` is the mark that starts a comment anywhere in the file, or is empty."""
    skipped: int
    """`skipped` counts the file's lines that lie above `text`."""
    text: str
    rows: list[Record]
    """`rows` holds the records of `text`, without a last one that may have been cut short."""
    is_whole: bool
    """`is_whole` tells whether the sample reaches the end of the file."""


class _FirstBytes(NamedTuple):
    """The first bytes of a file are its undecoded `data`. `is_whole` tells whether they are all of it."""

    data: bytes
    is_whole: bool


class _FirstText(NamedTuple):
    """The first `text` of a file is decoded from its `encoding`. `is_whole` tells whether it is all of the file."""

    text: str
    encoding: Encoding
    is_whole: bool


def take_sample(
    filesystem: fs.FileSystem, path: str, options: TextOptions, label: str, notices: list[Notice]
) -> Sample:
    """Read the start of a file, and detect what the options leave open. A guess is added to `notices`."""
    text, encoding, is_whole = _first_text(filesystem, path, options, label)
    if encoding.is_guess:
        notices.append(
            Notice(
                "guessed-format",
                f"{path} is not UTF-8, and was read as {encoding.name}. If names look wrong, give --encoding.",
            )
        )
    hinted_delimiter = _excel_hint(text)
    skipped = _lines_to_skip(text, options, label, has_hint=hinted_delimiter is not None)
    # A file that opens with GEO's comments has more of them below the table.
    comment = "!" if skipped and re.match('"?!', text) else ""
    text = comments.without_marked(lines.drop_lines(text.encode(), skipped).text, comment).decode()
    quote = _detect_quote(text) if options.quote is None else options.quote
    implied_delimiter = "\t" if options.format == "tsv" else hinted_delimiter
    try:
        delimiter = options.delimiter or implied_delimiter or _detect_delimiter(text, quote)
        rows = list(records(text, delimiter, quote))
    except csv.Error as error:
        raise ScreeningError(
            f"Cannot read {path} as CSV: {first_line(error)}. Check --delimiter and --quote."
        ) from error
    if not is_whole:
        rows = rows[:-1]
    return Sample(path, encoding.name, delimiter, quote, comment, skipped, text, rows, is_whole)


def _excel_hint(text: str) -> str | None:
    """Return the delimiter that a first line such as `sep=;` declares to Excel, or None if there is no such line."""
    hint = re.match(r'"?sep=(.)"?[\r\n]', text)
    return hint[1] if hint else None


def _lines_to_skip(text: str, options: TextOptions, label: str, *, has_hint: bool) -> int:
    """Return --skip-rows, or else count Excel's hint and the comments above the header."""
    if options.skip_rows is not None:
        return options.skip_rows
    skipped = 1 if has_hint else 0
    if not options.no_header:
        below_hint = lines.drop_lines(text.encode(), skipped).text.decode()
        skipped += comments.leading_comments(below_hint, label)
    return skipped


def _first_bytes(filesystem: fs.FileSystem, path: str, options: TextOptions) -> _FirstBytes:
    """Read a file until the sample is complete. Comments do not count, since they can fill the first megabytes."""
    wanted_lines = _SAMPLE_LINES + (options.skip_rows or 0)
    parts: list[bytes] = []
    size = 0
    line_count = 0  # This leaves out the lines that start with !, and includes those that start with #.
    hash_lines = 0
    for data in lines.raw_bytes(filesystem, path, lines.Split(0), SAMPLE_BYTES):
        has_enough_lines = line_count - hash_lines >= wanted_lines
        is_large = size > 2 * limits.LINE_BYTES or (line_count > 2 and size > _WIDE_SAMPLE_BYTES)
        if has_enough_lines or is_large:
            return _FirstBytes(b"".join(parts), is_whole=False)
        if size > limits.LINE_BYTES and not line_count:
            raise lines.too_long(path)
        if not parts:
            refuse_foreign(path, "", data[:_SIGNATURE_BYTES])
        parts.append(data)
        size += len(data)
        line_count += lines.count_lines(data) - comments.count_marked(data, "!")
        hash_lines += comments.count_marked(data, "#")
    return _FirstBytes(b"".join(parts), is_whole=True)


def _first_text(filesystem: fs.FileSystem, path: str, options: TextOptions, label: str) -> _FirstText:
    """Decode the start of a file, and refuse one that is not text."""
    raw, is_whole = _first_bytes(filesystem, path, options)
    encoding = Encoding(options.encoding) if options.encoding else detect_encoding(raw, path, [label])
    utf8 = next(lines.as_utf8([raw], encoding.name, path))
    # `as_utf8` writes an escape for each byte that it cannot decode.
    if options.encoding and b"\\x" not in raw and b"\\x" in utf8:
        raise ScreeningError(
            f"{path} is not valid {encoding.name}. Give another --encoding, or leave it out to have it detected."
        )
    # A --delimiter may be a control character, which must not count as a sign of a binary file.
    delimiter = (options.delimiter or ",").encode()
    refuse_binary(utf8[:SAMPLE_BYTES].replace(delimiter, b","), path)
    return _FirstText(utf8.decode().lstrip("\ufeff"), encoding, is_whole)


def _detect_quote(text: str) -> str:
    """Return the double quote, unless the text has none and some whole field stands in single quotes."""
    if '"' not in text and re.search(r"(?m)(^|[,;\t|])'[^'\r\n]*'([,;\t|\r]|$)", text):
        return "'"
    return '"'


def _detect_delimiter(text: str, quote: str) -> str:
    """Return the delimiter that cuts the most lines into equally many fields, preferring one that leaves numbers."""
    end = text.find("\n", _DELIMITER_CHARACTERS)
    if end >= 0:
        text = text[:end]
    candidates = [delimiter for delimiter in _DELIMITERS if delimiter in text]
    return max(candidates, key=lambda delimiter: _merit(text, delimiter, quote), default=",")


def _merit(text: str, delimiter: str, quote: str) -> tuple[float, float]:
    """Return how well a delimiter fits the text, and then the share of numbers that it leaves, to settle a tie."""
    rows = list(itertools.islice(records(text, delimiter, quote), _DELIMITER_ROWS))
    usual = usual_width(rows)
    fitting = [row for row in rows if usual.fields > 1 and len(row.fields) == usual.fields]
    fields = []
    for row in fitting[-_INSPECTED_ROWS:]:
        fields += [field.strip() for field in row.fields[:_INSPECTED_FIELDS]]
    # A wrong cut leaves the real delimiter inside the fields.
    clean_share = np.mean([not re.search("[\t;|]", field) for field in fields]) if fields else 0.0
    number_share = numeric_share([field for field in fields if field])
    fit = usual.rows * clean_share
    if not number_share:
        fit *= _WEIGHT_WITHOUT_NUMBERS
    if delimiter == " ":
        fit *= _WEIGHT_OF_SPACE
    return fit, number_share
