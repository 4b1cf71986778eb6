"""Find where the table starts in a sample, and what its columns are called."""

from __future__ import annotations

from typing import NamedTuple

from acs_spark.options import Options
from acs_spark.sources.roles import check_width
from acs_spark.sources.text import numbers
from acs_spark.sources.text.records import Record, numeric_share, usual_width
from acs_spark.sources.text.sample import Sample


class Header(NamedTuple):
    title_lines: int
    is_present: bool
    fields: list[str]
    """One for each column; empty where it has no name."""
    data_line: int
    """The number of lines before the first row of data."""
    data: list[Record]


def find_header(sample: Sample, options: Options, notes: list[str]) -> Header:
    width = usual_width(sample.rows)[0]
    check_width(width)
    rows = sample.rows[0 if options.skip_rows is not None else _first_table_row(sample.rows, width) :]
    first, title_lines = rows[0], sample.skipped + rows[0].lines_before
    if options.skip_rows is None and "".join(sample.text.splitlines()[: first.lines_before]).strip(
        sample.delimiter + " "
    ):
        notes.append(
            f"Took the first {title_lines} line(s) of {sample.path} for a title. If that is wrong, give --skip-rows."
        )
    is_present = _is_header(first, options)
    if not is_present and options.no_header is None:
        notes.append(
            f"The first row of {sample.path} is all numbers, so it was read as data and columns are named 0, 1, ... "
            "If it is a header, give --header."
        )
    data = rows[is_present:]
    fields = _fitted([field.strip() for field in first.fields], width, data) if is_present else [""] * width
    after_first = first.lines_before + 1 + sum(field.count("\n") for field in first.fields)
    return Header(
        title_lines, is_present, fields, sample.skipped + (data[0].lines_before if data else after_first), data
    )


def _fitted(fields: list[str], width: int, data: list[Record]) -> list[str]:
    """A delimiter at the end of each row of data, or of the header alone, adds no column."""
    if len(fields) < width and all(not "".join(row.fields[len(fields) :]).strip() for row in data):
        return fields + [""] * (width - len(fields))
    return fields[:width] if not "".join(fields[width:]) else fields


def _first_table_row(rows: list[Record], width: int) -> int:
    """Pass over titles and comments."""
    used = max(len(row.filled) for row in rows)
    for index, row in enumerate(rows):
        filled = row.filled
        is_comment = filled[0].startswith("#") and index + 1 < len(rows) and numeric_share(rows[index + 1].filled) == 0
        is_title = len(filled) == 1 < used and bool(row.fields[0].strip()) and not numeric_share(filled)
        if is_comment or is_title:
            continue
        # A row of another width is still the header if data follows it. The mismatch is then reported.
        following = rows[index + 1].filled if index + 1 < len(rows) else []
        fits = len(row.fields) == width and (2 * len(filled) > used or numeric_share(filled) > 0.5)
        if fits or (len(following) > 1 and numeric_share(following) >= 0.5):
            return index
    return 0


def _is_header(row: Record, options: Options) -> bool:
    if options.no_header is not None:
        return not options.no_header
    missing = set(numbers.missing_words(options, numeric=True))
    cells = [cell for cell in row.filled if cell not in missing]
    # pandas names unnamed columns 0, 1, 2, ...
    counts_up = len(cells) > 2 and cells == [str(number) for number in range(len(cells))]
    return counts_up or numeric_share(cells) < 1
