"""This module cuts a little text into records of fields, for detection and for errors. Arrow parses the bulk."""

from __future__ import annotations

import csv
import io
import re
import threading
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyarrow as pa

from acs_spark import limits
from acs_spark.sources.text import units

_limit_lock = threading.Lock()


class Record(NamedTuple):
    """A record is one row of a text file. It takes several lines if a quoted field holds a line break."""

    lines_before: int
    """`lines_before` counts the lines above the record, in the text that it was cut from."""
    fields: list[str]

    @property
    def filled(self) -> list[str]:
        """Return the fields that are not blank, without the spaces around them."""
        return [field.strip() for field in self.fields if field.strip()]


def records(text: str, delimiter: str, quote: str) -> Iterator[Record]:
    """Yield each record that is not blank. An empty `quote` means that fields are never quoted."""
    if delimiter == " ":
        text = squeeze_spaces(text.encode()).decode()
    quoting: dict[str, Any] = {"quotechar": quote} if quote else {"quoting": csv.QUOTE_NONE}
    reader = csv.reader(
        io.StringIO(text.replace("\0", "␀"), newline=""),
        delimiter=delimiter,
        skipinitialspace=delimiter != " ",
        **quoting,
    )
    lines_before = 0
    while (fields := _next_record(reader)) is not None:
        if any(field.strip() for field in fields):
            yield Record(lines_before, fields)
        lines_before = reader.line_num


def _next_record(reader: Any) -> list[str] | None:
    """Read the fields of the next record, or return None at the end of the text.

    The limit on a field's size belongs to the whole process, so it is raised only for a moment.
    """
    with _limit_lock:
        usual_limit = csv.field_size_limit()
        csv.field_size_limit(max(usual_limit, limits.LINE_BYTES))
        try:
            return next(reader, None)
        finally:
            csv.field_size_limit(usual_limit)


def squeeze_spaces(text: bytes) -> bytes:
    """Turn each run of spaces and tabs into one space, and remove those at either end of a line."""
    single_spaced = re.sub(rb"[ \t]+", b" ", text)
    return re.sub(rb"(?m)^ | (?=[\r\n]|\Z)", b"", single_spaced)


def numeric_share(fields: list[str]) -> float:
    """Return the share of the fields that are numbers, bare or with a known unit. It is 0 if there are no fields."""
    if not fields:
        return 0.0
    return float(units.look_like_amounts(pa.array(fields, pa.string())).mean())


class UsualWidth(NamedTuple):
    """The usual width of some records is their commonest number of `fields`. `rows` counts those that have it."""

    fields: int
    rows: int


def usual_width(rows: list[Record]) -> UsualWidth:
    """Find the commonest number of fields, or the greater on a tie. Lines of one field are ignored as likely titles."""
    counts = Counter(len(row.fields) for row in rows if len(row.fields) > 1)
    if not counts:
        return UsualWidth(fields=1, rows=0)
    commonest = max(counts, key=lambda width: (counts[width], width))
    return UsualWidth(commonest, counts[commonest])
