"""This module works out how a CSV file is written, from a sample of its first lines.

`sniff` takes the steps in order: `sample.py` finds the encoding and the delimiter, `header.py` the names, and
`kinds.py` what each column holds. The style of the numbers comes last.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import fs

from acs_spark.errors import listing
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.options import TextOptions
from acs_spark.sources.base import Kind
from acs_spark.sources.names import Names
from acs_spark.sources.text import numbers
from acs_spark.sources.text.detection.header import Header, find_header
from acs_spark.sources.text.detection.kinds import are_text_rows, contents_of
from acs_spark.sources.text.detection.sample import take_sample

# These constants decide whether a last row holds the sums of the others. All are set by judgement.
_FEWEST_ROWS_WITH_SUMS = 6
"""A table with fewer rows, counting the last, is not tested for a row of sums."""
_MOST_SUMMED_COLUMNS = 50
"""The test sums at most this many of the first numeric columns, which keeps a wide file quick."""
_FEWEST_TERMS = 4
"""A column needs this many values that are not zero. One with fewer can equal its sum by chance."""
_FEWEST_SUMMED_COLUMNS = 2
"""A row of sums must hold the sum of at least this many columns."""
_SUM_TOLERANCE = 1e-4
"""A sum may be off by this share of the sum of the absolute values, since a file holds rounded numbers."""


@dataclass
class Dialect:
    """A dialect holds all that a task must know to parse one file."""

    encoding: str
    delimiter: str
    quote: str
    title_lines: int
    """`title_lines` counts the lines above the table, such as titles and comments."""
    has_header: bool
    data_line: int
    """`data_line` counts the lines before the first row of data."""
    names: list[str]
    """`names` has a name for each field of a row."""
    blank: list[str]
    """The blank columns have no name in the header and, in the sample, no value."""
    index: list[str]
    """The index is the leading columns that have no name in the header, as pandas and R write them."""
    units: dict[str, str]
    """`units` gives the unit of each column whose numbers carry one."""
    style: numbers.Style
    shows_decimals: bool
    """`shows_decimals` tells whether the style rests on evidence or on the user's word, rather than on a default."""
    ends_with_sums: bool
    """`ends_with_sums` tells whether the last row holds the sums of the others. Only a whole sample can show that."""
    comment: str
    """`comment` is what a line that is no row starts with, anywhere in the file. It is empty if there is no mark."""
    multiline: bool
    """`multiline` tells whether the sample has a line break inside quotes, so that the file must be read whole."""
    needs_respelling: bool
    """`needs_respelling` tells whether the sample has numbers that Arrow cannot parse as they are."""

    def as_json(self) -> dict[str, Any]:
        """Describe the dialect for run.json."""
        return {
            "encoding": self.encoding,
            "delimiter": self.delimiter,
            "quote": self.quote,
            "skip_rows": self.title_lines,
            "header": self.has_header,
            "decimal": self.style.decimal,
            "thousands": self.style.thousands,
        }


class Sniffed(NamedTuple):
    """A sniffed file has a `dialect`, and the `kinds` of its columns by name."""

    dialect: Dialect
    kinds: dict[str, Kind]


def sniff(
    filesystem: fs.FileSystem,
    path: str,
    options: TextOptions,
    label: str,
    notices: list[Notice],
    names: list[str] | None = None,
) -> Sniffed | None:
    """Detect a file's dialect and the kind of each column, or return None for a blank file.

    Guesses are added to `notices`. `names` are those of the columns, for a file that has no header.
    """
    sample = take_sample(filesystem, path, options, label, notices)
    if not sample.rows:
        return None
    header = find_header(sample, options, label, notices)
    names = names or _names(header)
    rows = [row.fields for row in header.data]
    if options.transpose:
        rows = _without_text_rows(rows, len(names), options)
    contents = contents_of(rows, len(names), options, _columns_of_codes(names, options, label))
    kinds = dict(zip(names, contents.kinds, strict=True))
    numeric = [name for name, kind in zip(names, contents.kinds, strict=True) if kind in ("number", "boolean")]
    values = contents.of_numbers()  # (rows * numeric columns,)
    style, doubt = numbers.detect_style(values, numeric, sample.delimiter, options, path)
    if doubt:
        notices.append(Notice("guessed-format", doubt))
    unnamed = _unnamed_columns(header, names, contents.kinds)
    if unnamed.features:
        message = f"Columns with no name in {path} are named by position: {listing(unnamed.features)}."
        notices.append(Notice("renamed-features", message, unnamed.features))
    plain_numbers = int(numbers.matching(values, numbers.Style(style.decimal).pattern).sum())
    has_other_spellings = plain_numbers + values.null_count < len(values)
    dialect = Dialect(
        encoding=sample.encoding,
        delimiter=sample.delimiter,
        quote=sample.quote,
        title_lines=header.title_lines,
        has_header=header.is_present,
        data_line=header.data_line,
        names=names,
        blank=unnamed.blank,
        index=unnamed.index_columns,
        units={names[column]: unit for column, unit in contents.units.items()},
        style=style,
        shows_decimals=bool(options.decimal or options.thousands or numbers.decimal_mark(values)),
        ends_with_sums=sample.is_whole and _ends_with_sums(values, len(numeric), style),
        comment=sample.comment,
        multiline=sample.quote in sample.text and _has_line_breaks(header),
        needs_respelling=bool(contents.units) or has_other_spellings,
    )
    return Sniffed(dialect, kinds)


class _Unnamed(NamedTuple):
    """The unnamed columns have an empty field in the header. They are listed by the names that we gave them."""

    blank: list[str]
    """The blank columns have no value in the sample."""
    index_columns: list[str]
    """The index columns have values, and no named column stands before them."""
    features: list[str]
    """The features are the other unnamed columns that hold numbers."""


def _unnamed_columns(header: Header, names: list[str], kinds: list[Kind]) -> _Unnamed:
    unnamed = _Unnamed(blank=[], index_columns=[], features=[])
    if not header.is_present:
        return unnamed
    is_leading = True
    for column, field in enumerate(header.fields):
        if field:
            is_leading = False
        elif kinds[column] == "empty":
            unnamed.blank.append(names[column])
        elif is_leading:
            unnamed.index_columns.append(names[column])
        elif kinds[column] == "number":
            unnamed.features.append(names[column])
    return unnamed


def _without_text_rows(rows: list[list[str]], width: int, options: TextOptions) -> list[list[str]]:
    """Drop the rows of words from a table that is to be transposed, since they say nothing of its columns.

    If all rows are words, they are replaced by zeros, so that each column after the first is taken for a sample.
    """
    rows = [row for row in rows if len(row) == width]
    if not rows or width < 2:
        return rows
    by_column = pa.array([row[column] for column in range(1, width) for row in rows], pa.string())
    is_text = are_text_rows(by_column, len(rows), options)  # (rows,)
    if is_text.all():
        zeros = ["0"] * (width - 1)
        return [[row[0], *zeros] for row in rows]
    return [row for row, is_words in zip(rows, is_text, strict=True) if not is_words]


def _names(header: Header) -> list[str]:
    """Name the columns. One with no name is named by its position, or in pandas' way if another has that name."""
    taken = set(header.fields)
    names = []
    for position, field in enumerate(header.fields):
        if field:
            names.append(field)
        elif str(position) in taken:
            names.append(f"Unnamed: {position}")
        else:
            names.append(str(position))
    return names


def _columns_of_codes(names: list[str], options: TextOptions, label: str) -> set[int]:
    """Return the places of the columns that are never parsed as numbers.

    These hold levels, classes or sites, among which 0117 and 117 are different.
    """
    has_classes = options.label_type == "classes"
    if not (options.categorical or options.key_names or has_classes):
        return set()

    def places_of(*wanted: str | None) -> set[int]:
        return set(Names(names).all_of([name for name in wanted if name], None))

    labels = places_of(*(options.labels or [label]))
    codes = places_of(*options.categorical, *options.key_names) - labels - places_of(*options.outcome_names)
    if has_classes:
        codes |= labels
    return codes


def _ends_with_sums(fields: pa.Array, width: int, style: numbers.Style) -> bool:
    """Tell whether the last row holds the sums of the others, though it does not say so.

    `fields` holds the numeric columns in row order, with the shape (rows * width,).
    """
    if width < _FEWEST_SUMMED_COLUMNS or len(fields) < _FEWEST_ROWS_WITH_SUMS * width:
        return False
    values = _first_columns(fields, width, style)  # (rows, columns)
    terms = values[:-1]  # (rows - 1, columns)
    last = values[-1]  # (columns,)
    nonzero_terms = (np.nan_to_num(terms) != 0).sum(axis=0)  # (columns,)
    is_telling = ~np.isnan(last) & (nonzero_terms >= _FEWEST_TERMS)  # (columns,)
    if is_telling.sum() < _FEWEST_SUMMED_COLUMNS:
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        differences = np.abs(np.nansum(terms, axis=0) - last)  # (columns,)
        sizes = np.nansum(np.abs(terms), axis=0)  # (columns,)
        is_sum = differences <= _SUM_TOLERANCE * sizes  # (columns,)
        is_largest = np.abs(last) > np.abs(np.nan_to_num(terms)).max(axis=0)  # (columns,)
    return bool(is_sum[is_telling].all() and is_largest[is_telling].any())


def _first_columns(fields: pa.Array, width: int, style: numbers.Style) -> Array:
    """Parse the columns that are summed, into an array of the shape (rows, columns). What is no number is NaN."""
    columns = min(width, _MOST_SUMMED_COLUMNS)
    row_starts = np.arange(0, len(fields), width)  # (rows,)
    chosen = pc.take(fields, (row_starts[:, None] + np.arange(columns)).ravel())  # (rows * columns,)
    readable = pc.if_else(numbers.matching(chosen, style.pattern), chosen, None)
    values = style.canonical(readable).cast(pa.float64())
    return values.to_numpy(zero_copy_only=False).reshape(-1, columns)


def _has_line_breaks(header: Header) -> bool:
    """Tell whether any field of the sampled rows below the header holds a line break."""
    return any("\n" in field or "\r" in field for row in header.data for field in row.fields)
