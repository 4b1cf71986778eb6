"""Cut a little text into records of fields, for sniffing and for error messages. Arrow parses the bulk."""

from __future__ import annotations

import csv
import io
import re
import threading
from collections import Counter
from typing import Any, NamedTuple

import pyarrow as pa

from acs_spark import limits
from acs_spark.sources.text import units

_limit_lock = threading.Lock()


class Record(NamedTuple):
    lines_before: int
    fields: list[str]

    @property
    def filled(self) -> list[str]:
        return [field.strip() for field in self.fields if field.strip()]


def records(text: str, delimiter: str, quote: str) -> Any:
    """Yields each record that is not blank."""
    if delimiter == " ":
        text = squeeze_spaces(text.encode()).decode()
    quoting: dict[str, Any] = {"quotechar": quote} if quote else {"quoting": csv.QUOTE_NONE}
    reader = csv.reader(
        io.StringIO(text.replace("\0", "␀"), newline=""),
        delimiter=delimiter,
        skipinitialspace=delimiter != " ",
        **quoting,
    )
    before = 0
    while (fields := _next_record(reader)) is not None:
        if any(field.strip() for field in fields):
            yield Record(before, fields)
        before = reader.line_num


def _next_record(reader: Any) -> list[str] | None:
    """The limit on a field's size belongs to the whole process, so it is raised only for a moment."""
    with _limit_lock:
        before = csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
        try:
            return next(reader, None)
        finally:
            csv.field_size_limit(before)


def squeeze_spaces(text: bytes) -> bytes:
    return re.sub(rb"(?m)^ | (?=[\r\n]|\Z)", b"", re.sub(rb"[ \t]+", b" ", text))


def numeric_share(cells: list[str]) -> float:
    return float(units.look_like_quantities(pa.array(cells, pa.string())).mean()) if cells else 0.0


def usual_width(rows: list[Record]) -> tuple[int, int]:
    """The commonest number of fields, and how many rows have it. Lines of one field may be a title."""
    widths = Counter(len(row.fields) for row in rows if len(row.fields) > 1)
    return max(widths.items(), key=lambda item: (item[1], item[0]), default=(1, 0))
