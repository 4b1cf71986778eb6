"""Find where the table starts in a sample, and what its columns are called."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from acs_spark.errors import counted, listing
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.options import TextOptions
from acs_spark.sources.names import check_width
from acs_spark.sources.text import numbers, units
from acs_spark.sources.text.comments import PLINK_HEADER
from acs_spark.sources.text.detection.kinds import contents_of
from acs_spark.sources.text.detection.sample import Sample
from acs_spark.sources.text.records import Record, numeric_share, usual_width

_EVIDENCE_ROWS = 12
_MOST_HEADER_ROWS = 4


class Header(NamedTuple):
    title_lines: int
    is_present: bool
    fields: list[str]
    """One for each column; empty where it has no name."""
    data_line: int
    """The number of lines before the first row of data."""
    data: list[Record]


class _Evidence:
    """Judges one row by the columns that hold numbers further down."""

    def __init__(self, below: list[Record], width: int, options: TextOptions) -> None:
        self.options, self.below = options, [row.fields for row in below if len(row.fields) == width]
        contents = contents_of(self.below[:_EVIDENCE_ROWS], width, options)
        self.numeric = np.isin(contents.kinds, ["number", "boolean"])
        self.has_unit = np.isin(np.arange(width), list(contents.units))
        self.empty = np.equal(contents.kinds, "empty")

    def words_and_values(self, fields: list[str]) -> tuple[Array, Array]:
        cells = numbers.cleaned(pa.array(fields, pa.string()), self.options, numeric=True)
        values = numbers.look_numeric(cells, self.options.thousands) | numbers.matching(cells, numbers.BOOLEAN)
        if self.has_unit.any():
            values = values | (self.has_unit & numbers.look_numeric(units.separate(cells)[0]))
        return cells.is_valid().to_numpy(zero_copy_only=False) & ~values, values

    def is_only_words(self, fields: list[str]) -> bool:
        if len(fields) != len(self.numeric):
            return False
        words, values = self.words_and_values(fields)
        return bool((words & self.numeric).any() and not (values & self.numeric).any())

    def recurs(self, column: int, cell: str) -> bool:
        return any(row[column].strip() == cell for row in self.below)


def find_header(sample: Sample, options: TextOptions, label: str, notices: list[Notice]) -> Header:
    width = usual_width(sample.rows)[0]
    check_width(width)
    rows = sample.rows[0 if options.skip_rows is not None else _first_table_row(sample.rows, width) :]
    first, title_lines = rows[0], sample.skipped + rows[0].lines_before
    above = "".join(sample.text.splitlines()[: first.lines_before]) if first.lines_before else ""
    if options.skip_rows is None and above.strip(sample.delimiter + " "):
        notices.append(
            Notice(
                "guessed-format",
                f"Took the first {title_lines} line(s) of {sample.path} for a title. If that is wrong, give "
                "--skip-rows.",
            )
        )
    width = usual_width(rows[1:] or rows)[0]
    fields = _fitted(_uncommented([field.strip() for field in first.fields], width, label), width, rows[1:], options)
    evidence = _Evidence(rows[1:], len(fields), options)
    if options.no_header or (options.no_header is None and not _is_header(fields, first, evidence, label)):
        if options.no_header is None:
            notices.append(
                Notice(
                    "guessed-format",
                    f"The first row of {sample.path} looks like the others, so it was read as data and columns are "
                    "named 0, 1, ... If it is a header, give --header.",
                )
            )
        return Header(title_lines, False, [""] * usual_width(rows)[0], title_lines, rows)
    taken = 1
    named = [field for field in fields if field]
    has_variables_in_rows = options.transpose and len(set(named)) == len(named)

    def is_part_of_the_header(row: Record) -> bool:
        is_variable = has_variables_in_rows and row.fields[0].strip() and len(row.filled) > 1
        return not is_variable and evidence.is_only_words(row.fields)

    while taken < min(_MOST_HEADER_ROWS, len(rows) - 1) and is_part_of_the_header(rows[taken]):
        taken += 1
    if levels := [row for row in rows[1:taken] if not _names_the_index(row, fields)]:
        fields = _with_levels(fields, levels, sample.path, notices)
        taken += taken < len(rows) and _names_the_index(rows[taken], fields)
    data = rows[taken:]
    after_first = first.lines_before + 1 + sum(field.count("\n") for field in first.fields)
    return Header(title_lines, True, fields, sample.skipped + (data[0].lines_before if data else after_first), data)


def _first_table_row(rows: list[Record], width: int) -> int:
    """Pass over titles and comments."""
    used = max(len(row.filled) for row in rows)
    for index, row in enumerate(rows):
        filled, following = row.filled, rows[index + 1].filled if index + 1 < len(rows) else []
        if PLINK_HEADER.match(filled[0]):
            return index
        if filled[0].startswith("#") and following and not re.fullmatch(numbers.ERROR_CODE, filled[0]):
            could_be_names = len(row.fields) == width or len(_uncommented(filled, width, "")) == width
            if not could_be_names or numeric_share(following) == 0:
                continue
            return index
        if len(filled) == 1 < used and row.fields[0].strip() and not numeric_share(filled):
            continue
        # A row of another width is still the header if data follows it. The mismatch is then reported.
        fits = len(row.fields) == width and (2 * len(filled) > used or numeric_share(filled) > 0.5)
        has_row_names = len(row.fields) == len(filled) == width - 1 and numeric_share(following) > 0
        if fits or has_row_names or (len(following) > 1 and numeric_share(following) >= 0.5):
            return index
    return 0


def _uncommented(fields: list[str], width: int, label: str) -> list[str]:
    """NumPy writes its header as a comment, and leaves its separators to the user."""
    if fields[0] == label or not (fields[0].startswith("# ") or fields[0] in ("#", f"#{label}")):
        return fields
    if len(fields) == width and fields[0] == "#" and not any("," in field for field in fields):
        return fields
    names = [fields[0][1:].strip(), *fields[1:]][fields[0] == "#" :]
    return names if len(names) == width else re.split(r"[,;\s]+", " ".join(names).strip())


def _fitted(fields: list[str], width: int, data: list[Record], options: TextOptions) -> list[str]:
    """A delimiter at the end of each row, or of the header alone, adds no column. R leaves row names unnamed."""
    if len(fields) < width and all(not "".join(row.fields[len(fields) :]).strip() for row in data):
        return fields + [""] * (width - len(fields))
    if len(fields) == width - 1 and (options.transpose or len({row.fields[0] for row in data}) == len(data)):
        return ["", *fields]
    return fields[:width] if not "".join(fields[width:]) else fields


def _is_header(fields: list[str], first: Record, evidence: _Evidence, label: str) -> bool:
    words, values = evidence.words_and_values(fields)
    if (words & (evidence.numeric | evidence.empty)).any() or (words.any() and not evidence.numeric.any()):
        return True
    if len(fields) != len(first.fields) and len(fields) == len(evidence.numeric) and not fields[0]:
        return True
    if words.any():  # they stand over text, and numbers stand over the numbers
        repeats = any(evidence.recurs(column, fields[column]) for column in np.flatnonzero(words).tolist())
        return label in fields and not repeats
    # pandas names unnamed columns 0, 1, 2, ..., and gives its index no name.
    named = [field for field in fields if field]
    has_index = not fields[0] and len(named) == len(set(named)) == len(fields) - 1 and not evidence.recurs(0, "")
    counts_up = named == [str(number) for number in range(len(named))]
    if counts_up and (len(named) > 2 or has_index or not evidence.recurs(1 % len(fields), "1")):
        return bool(values.any())
    if has_index and all(name.isdigit() for name in named) and label in named:
        return True
    return label in named and not (label.isdigit() and int(label) < len(fields))


def _with_levels(fields: list[str], levels: list[Record], path: str, notices: list[Notice]) -> list[str]:
    """Further rows of words are units. If the first row cannot tell the columns apart, they are part of the names."""
    named = [field for field in fields if field]
    if len(set(named)) == len(named):
        notices.append(
            Notice(
                "guessed-format",
                f"Took {counted(len(levels), 'row')} under the header of {path} for units, not data: "
                f"{listing(levels[0].filled, 4)}.",
            )
        )
        return fields
    notices.append(
        Notice("guessed-format", f"{path} has {len(levels) + 1} rows of names, which were joined with spaces.")
    )
    parts = zip(fields, *(row.fields for row in levels), strict=True)
    return [" ".join(filter(None, map(str.strip, names))) for names in parts]


def _names_the_index(row: Record, fields: list[str]) -> bool:
    """Under several rows of names, pandas gives the name of its index a row of its own."""
    return not fields[0] and len(row.filled) == 1 and bool(row.fields[0].strip())
