"""This module finds where the table starts in a sample, and what its columns are called."""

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
"""This many rows below the first decide which columns hold numbers. The number is set by judgement."""
_MOST_HEADER_ROWS = 4
"""A header may have this many rows of names and units. The number is set by judgement."""


class Header(NamedTuple):
    """A header says where a file's table starts, and what its columns are called."""

    title_lines: int
    """`title_lines` counts the file's lines above the table."""
    is_present: bool
    """`is_present` is False if the table's first row is data."""
    fields: list[str]
    """`fields` has the name of each column, which is empty where the file gives none."""
    data_line: int
    """`data_line` counts the file's lines before the first row of data."""
    data: list[Record]
    """`data` holds the sample's rows of data."""


class _FieldKinds(NamedTuple):
    """A field is a value if it is a number or a boolean, and a word if it is anything else but a gap."""

    is_word: Array  # (columns,)
    is_value: Array  # (columns,)


class _Evidence:
    """The evidence is what the rows `below` the first hold in each column. A possible header is judged against it."""

    def __init__(self, below: list[Record], width: int, options: TextOptions) -> None:
        self.options = options
        self.below = [row.fields for row in below if len(row.fields) == width]
        contents = contents_of(self.below[:_EVIDENCE_ROWS], width, options)
        self.is_numeric = np.isin(contents.kinds, ["number", "boolean"])  # (columns,)
        self.has_unit = np.isin(np.arange(width), list(contents.units))  # (columns,)
        self.is_empty = np.equal(contents.kinds, "empty")  # (columns,)

    def kinds_of(self, fields: list[str]) -> _FieldKinds:
        """Tell the words of a row from its values. A number with a unit is a value in a column that has units."""
        cleaned = numbers.cleaned(pa.array(fields, pa.string()), self.options, numeric=True)
        is_value = numbers.look_numeric(cleaned, self.options.thousands) | numbers.matching(cleaned, numbers.BOOLEAN)
        if self.has_unit.any():
            is_amount = self.has_unit & numbers.look_numeric(units.separate(cleaned).bare)
            is_value = is_value | is_amount
        is_present = cleaned.is_valid().to_numpy(zero_copy_only=False)
        return _FieldKinds(is_word=is_present & ~is_value, is_value=is_value)

    def is_only_words(self, fields: list[str]) -> bool:
        """Tell whether a row has some word, and no value, in the numeric columns."""
        if len(fields) != len(self.is_numeric):
            return False
        kinds = self.kinds_of(fields)
        has_word = (kinds.is_word & self.is_numeric).any()
        has_value = (kinds.is_value & self.is_numeric).any()
        return bool(has_word and not has_value)

    def recurs(self, column: int, field: str) -> bool:
        """Tell whether some row below has this `field` in this `column`."""
        return any(row[column].strip() == field for row in self.below)


def find_header(sample: Sample, options: TextOptions, label: str, notices: list[Notice]) -> Header:
    """Find the header of a sample, which may name the `label`. Guesses are added to `notices`."""
    rows = _rows_of_table(sample, options, notices)
    first = rows[0]
    below = rows[1:]
    title_lines = sample.skipped + first.lines_before
    width = usual_width(below or rows).fields
    fields = _uncommented([field.strip() for field in first.fields], width, label)
    fields = _fitted(fields, width, below, options)
    evidence = _Evidence(below, len(fields), options)
    seems_to_be_data = options.no_header is None and not _is_header(fields, first, evidence, label)
    if seems_to_be_data:
        notices.append(
            Notice(
                "guessed-format",
                f"The first row of {sample.path} looks like the others, so it was read as data and columns are "
                "named 0, 1, ... If it is a header, give --header.",
            )
        )
    if options.no_header or seems_to_be_data:
        no_names = [""] * usual_width(rows).fields
        return Header(title_lines, is_present=False, fields=no_names, data_line=title_lines, data=rows)
    header_rows = _count_header_rows(rows, fields, evidence, options)
    levels = [row for row in rows[1:header_rows] if not _names_the_index(row, fields)]
    if levels:
        fields = _with_levels(fields, levels, sample.path, notices)
        if header_rows < len(rows) and _names_the_index(rows[header_rows], fields):
            header_rows += 1
    data = rows[header_rows:]
    data_line = sample.skipped + (data[0].lines_before if data else _lines_through(first))
    return Header(title_lines, is_present=True, fields=fields, data_line=data_line, data=data)


def _lines_through(row: Record) -> int:
    """Count the lines up to the end of a row, whose fields may hold line breaks."""
    return row.lines_before + 1 + sum(field.count("\n") for field in row.fields)


def _rows_of_table(sample: Sample, options: TextOptions, notices: list[Notice]) -> list[Record]:
    """Return the sample's rows from the table's first one on. Passing over a title adds to the `notices`."""
    width = usual_width(sample.rows).fields
    check_width(width)
    if options.skip_rows is not None:
        return sample.rows
    rows = sample.rows[_first_table_row(sample.rows, width) :]
    lines_above = rows[0].lines_before
    above = "".join(sample.text.splitlines()[:lines_above]) if lines_above else ""
    if above.strip(sample.delimiter + " "):
        notices.append(
            Notice(
                "guessed-format",
                f"Took the first {sample.skipped + lines_above} line(s) of {sample.path} for a title. If that is "
                "wrong, give --skip-rows.",
            )
        )
    return rows


def _first_table_row(rows: list[Record], width: int) -> int:
    """Return the index of the first row that is no title and no comment. `width` is the usual number of fields."""
    most_filled = max(len(row.filled) for row in rows)
    for index, row in enumerate(rows):
        following = rows[index + 1].filled if index + 1 < len(rows) else []
        if _starts_the_table(row, following, width, most_filled):
            return index
    return 0


def _starts_the_table(row: Record, following: list[str], width: int, most_filled: int) -> bool:
    """Tell whether a row belongs to the table.

    `following` holds the next row's filled fields, and `most_filled` is the most filled fields that any row has.
    """
    filled = row.filled
    if PLINK_HEADER.match(filled[0]):
        return True
    is_comment = filled[0].startswith("#") and not re.fullmatch(numbers.ERROR_CODE, filled[0])
    if is_comment and following:
        # NumPy writes its header as a comment, right above the numbers.
        could_be_names = len(row.fields) == width or len(_uncommented(filled, width, "")) == width
        return could_be_names and numeric_share(following) > 0
    has_only_first_field = len(filled) == 1 and bool(row.fields[0].strip())
    if has_only_first_field and most_filled > 1 and not numeric_share(filled):
        return False  # The row is a title.
    if len(row.fields) == width and (2 * len(filled) > most_filled or numeric_share(filled) > 0.5):
        return True
    # R writes no field in the header for its column of row names.
    lacks_one_name = len(row.fields) == len(filled) == width - 1
    if lacks_one_name and numeric_share(following) > 0:
        return True
    # A row of another width is still the header if data follows it. The mismatch is then reported.
    return len(following) > 1 and numeric_share(following) >= 0.5


def _uncommented(fields: list[str], width: int, label: str) -> list[str]:
    """Return the names in a header that is written as a comment. Any other header is returned unchanged.

    NumPy writes its header in that way, and leaves its separators to the user.
    """
    first = fields[0]
    is_comment = first.startswith("# ") or first in ("#", f"#{label}")
    if first == label or not is_comment:
        return fields
    if first == "#":
        is_a_name = len(fields) == width and not any("," in field for field in fields)
        if is_a_name:
            return fields
        names = fields[1:]
    else:
        names = [first[1:].strip(), *fields[1:]]
    if len(names) == width:
        return names
    return re.split(r"[,;\s]+", " ".join(names).strip())


def _fitted(fields: list[str], width: int, data: list[Record], options: TextOptions) -> list[str]:
    """Fit the header's `fields` to the `width` of the data, where the difference has a usual cause."""
    # A delimiter at the end of each row adds no column that needs a name.
    if len(fields) < width and all(_are_blank(row.fields[len(fields) :]) for row in data):
        return fields + [""] * (width - len(fields))
    # R leaves its column of row names unnamed, and those names are distinct.
    if len(fields) == width - 1 and (options.transpose or _are_distinct([row.fields[0] for row in data])):
        return ["", *fields]
    # A delimiter at the end of the header alone adds no column.
    if not any(fields[width:]):
        return fields[:width]
    return fields


def _are_blank(fields: list[str]) -> bool:
    return not "".join(fields).strip()


def _are_distinct(fields: list[str]) -> bool:
    return len(set(fields)) == len(fields)


def _named(fields: list[str]) -> list[str]:
    """Return the fields of a header that are not empty."""
    return [field for field in fields if field]


def _is_header(fields: list[str], first: Record, evidence: _Evidence, label: str) -> bool:
    """Tell whether the `first` row holds names rather than data. `fields` is that row, fitted to the data's width."""
    kinds = evidence.kinds_of(fields)
    has_words = kinds.is_word.any()
    has_word_over_no_text = (kinds.is_word & (evidence.is_numeric | evidence.is_empty)).any()
    if has_word_over_no_text or (has_words and not evidence.is_numeric.any()):
        return True
    was_fitted = len(fields) != len(first.fields) and len(fields) == len(evidence.is_numeric)
    if was_fitted and not fields[0]:  # The row lacked a field for the row names, as R's header does.
        return True
    if has_words:
        # The words stand over text, and numbers stand over the numbers, just as in a row of data.
        word_columns = np.flatnonzero(kinds.is_word).tolist()
        repeats = any(evidence.recurs(column, fields[column]) for column in word_columns)
        return label in fields and not repeats
    return _are_numbers_as_names(fields, kinds, evidence, label)


def _are_numbers_as_names(fields: list[str], kinds: _FieldKinds, evidence: _Evidence, label: str) -> bool:
    """Tell whether a first row that has no word is a header all the same."""
    # pandas names unnamed columns 0, 1, 2, ..., and gives its index no name.
    named = _named(fields)
    only_first_is_unnamed = not fields[0] and len(named) == len(fields) - 1
    has_index = only_first_is_unnamed and _are_distinct(named) and not evidence.recurs(0, "")
    counts_up = named == [str(number) for number in range(len(named))]
    # A row of only 0 and 1 could be data, if a 1 recurs below it.
    second_column = 1 % len(fields)
    if counts_up and (len(named) > 2 or has_index or not evidence.recurs(second_column, "1")):
        return bool(kinds.is_value.any())
    if label not in named:
        return False
    if has_index and all(name.isdigit() for name in named):
        return True
    could_be_a_position = label.isdigit() and int(label) < len(fields)
    return not could_be_a_position


def _count_header_rows(rows: list[Record], fields: list[str], evidence: _Evidence, options: TextOptions) -> int:
    """Count the first row, whose names are the `fields`, and the rows of words that follow it."""
    # A table that is to be transposed may begin with a variable whose values are words.
    has_variables_in_rows = options.transpose and _are_distinct(_named(fields))
    most = min(_MOST_HEADER_ROWS, len(rows) - 1)
    count = 1
    while count < most:
        row = rows[count]
        is_variable = has_variables_in_rows and bool(row.fields[0].strip()) and len(row.filled) > 1
        if is_variable or not evidence.is_only_words(row.fields):
            break
        count += 1
    return count


def _with_levels(fields: list[str], levels: list[Record], path: str, notices: list[Notice]) -> list[str]:
    """Return the names of a header that has further rows of words, its `levels`, and add a notice about them.

    Those rows are units. But if the first row cannot tell the columns apart, they are part of the names.
    """
    if _are_distinct(_named(fields)):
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
    names = []
    for parts in zip(fields, *(row.fields for row in levels), strict=True):
        names.append(" ".join(part.strip() for part in parts if part.strip()))
    return names


def _names_the_index(row: Record, fields: list[str]) -> bool:
    """Tell whether a row holds only the name of an index, which pandas writes so under several rows of names."""
    return not fields[0] and len(row.filled) == 1 and bool(row.fields[0].strip())
