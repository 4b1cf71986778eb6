"""Work out how a CSV file is written, from a sample of its first lines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import fs

from acs_spark.errors import listing
from acs_spark.notices import Notice
from acs_spark.options import TextOptions
from acs_spark.sources.base import Kind
from acs_spark.sources.names import Names
from acs_spark.sources.text import numbers
from acs_spark.sources.text.detection.header import Header, find_header
from acs_spark.sources.text.detection.kinds import are_text_rows, contents_of
from acs_spark.sources.text.detection.sample import take_sample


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
    index: list[str]
    """The leading columns with no name, as pandas and R write an index."""
    units: dict[str, str]
    style: numbers.Style
    shows_decimals: bool
    """Whether the style rests on evidence or on the user's word."""
    ends_with_sums: bool
    comment: str
    """What a line that is no row starts with, anywhere in the file. Empty if there is no such mark."""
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


def sniff(
    filesystem: fs.FileSystem,
    path: str,
    options: TextOptions,
    label: str,
    notices: list[Notice],
    names: list[str] | None = None,
) -> tuple[Dialect, dict[str, Kind]] | None:
    """Returns the dialect and each column's kind, or None for a blank file. Guesses are added to `notices`.

    `names` are for a file that has no header.
    """
    sample = take_sample(filesystem, path, options, label, notices)
    if not sample.rows:
        return None
    header = find_header(sample, options, label, notices)
    names = names or _names(header)
    rows = [row.fields for row in header.data]
    if options.transpose:
        rows = _without_text_rows(rows, len(names), options)
    contents = contents_of(rows, len(names), options, _codes(names, options, label))
    kinds, cells = contents.kinds, contents.of_numbers()
    numeric = [name for name, kind in zip(names, kinds, strict=True) if kind in ("number", "boolean")]
    style, doubt = numbers.detect_style(cells, numeric, sample.delimiter, options, path)
    if doubt:
        notices.append(Notice("guessed-format", doubt))
    unnamed = [column for column, field in enumerate(header.fields) if header.is_present and not field]
    index = [column for place, column in enumerate(unnamed) if place == column and kinds[column] != "empty"]
    if others := [names[column] for column in unnamed if kinds[column] == "number" and column not in index]:
        notices.append(
            Notice(
                "renamed-features", f"Columns with no name in {path} are named by position: {listing(others)}.", others
            )
        )
    plain_numbers = int(numbers.matching(cells, numbers.Style(style.decimal).pattern).sum())
    dialect = Dialect(
        sample.encoding,
        sample.delimiter,
        sample.quote,
        header.title_lines,
        header.is_present,
        header.data_line,
        names,
        blank=[names[column] for column in unnamed if kinds[column] == "empty"],
        index=[names[column] for column in index],
        units={names[column]: unit for column, unit in contents.units.items()},
        style=style,
        shows_decimals=bool(options.decimal or options.thousands or numbers.decimal_mark(cells)),
        ends_with_sums=sample.is_whole and _ends_with_sums(cells, len(numeric), style),
        comment=sample.comment,
        multiline=sample.quote in sample.text and _has_line_breaks(header),
        needs_respelling=bool(contents.units) or plain_numbers + cells.null_count < len(cells),
    )
    return dialect, dict(zip(names, kinds, strict=True))


def _without_text_rows(rows: list[list[str]], width: int, options: TextOptions) -> list[list[str]]:
    """In a table that is to be transposed, a row of words says nothing of its columns. If all are, each is a sample."""
    rows = [row for row in rows if len(row) == width]
    if not rows or width < 2:
        return rows
    cells = pa.array([row[column] for column in range(1, width) for row in rows], pa.string())
    is_text = are_text_rows(cells, len(rows), options)
    if is_text.all():
        return [[row[0], *["0"] * (width - 1)] for row in rows]
    return [row for row, is_words in zip(rows, is_text, strict=True) if not is_words]


def _names(header: Header) -> list[str]:
    """A column with no name is named by its position, in pandas' way if another has that name."""
    taken = set(header.fields)
    return [
        name or (f"Unnamed: {index}" if str(index) in taken else str(index)) for index, name in enumerate(header.fields)
    ]


def _codes(names: list[str], options: TextOptions, label: str) -> set[int]:
    """The columns whose cells are never parsed as numbers: 0117 and 117 are different levels, classes and sites."""
    if not (options.categorical or options.key_names or options.label_type == "classes"):
        return set()

    def matching(*wanted: str | None) -> set[int]:
        return set(Names(names).all_of([name for name in wanted if name], None))

    labels = matching(*options.labels or [label])
    levels = matching(*options.categorical, *options.key_names) - labels - matching(*options.outcome_names)
    return levels | labels if options.label_type == "classes" else levels


def _ends_with_sums(cells: pa.Array, width: int, style: numbers.Style) -> bool:
    """Whether the last row holds the sums of the others, though it does not say so."""
    if width < 2 or len(cells) < 6 * width:
        return False
    cells = pc.take(cells, (np.arange(0, len(cells), width)[:, None] + np.arange(min(width, 50))).ravel())
    readable = pc.if_else(numbers.matching(cells, style.pattern), cells, None)
    values = style.canonical(readable).cast(pa.float64()).to_numpy(zero_copy_only=False).reshape(-1, min(width, 50))
    # A column with few values, or none but zeros, can equal its sum by chance.
    telling = ~np.isnan(values[-1]) & ((np.nan_to_num(values[:-1]) != 0).sum(axis=0) >= 4)
    with np.errstate(invalid="ignore", over="ignore"):
        differences, sizes = np.abs(np.nansum(values[:-1], axis=0) - values[-1]), np.nansum(np.abs(values[:-1]), axis=0)
        is_far = np.abs(values[-1]) > np.abs(np.nan_to_num(values[:-1])).max(axis=0)
        return bool(telling.sum() >= 2 and (differences <= 1e-4 * sizes)[telling].all() and is_far[telling].any())


def _has_line_breaks(header: Header) -> bool:
    return any("\n" in field or "\r" in field for row in header.data for field in row.fields)
