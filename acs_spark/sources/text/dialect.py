"""Work out how a CSV file is written, from a sample of its first lines."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import fs

from acs_spark.errors import listing
from acs_spark.options import Options
from acs_spark.sources.base import Kind
from acs_spark.sources.text import numbers
from acs_spark.sources.text.header import Header, find_header
from acs_spark.sources.text.sample import take_sample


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


def sniff(
    filesystem: fs.FileSystem, path: str, options: Options, label: str, notes: list[str]
) -> tuple[Dialect, dict[str, Kind]] | None:
    """Returns the dialect and each column's kind, or None for a blank file. Guesses are added to `notes`."""
    sample = take_sample(filesystem, path, options, label, notes)
    if not sample.rows:
        return None
    header = find_header(sample, options, notes)
    names = [name or str(index) for index, name in enumerate(header.fields)]
    cells = _cells(header, options)
    kinds = _kinds(cells, len(names), options.thousands)
    blank = _unnamed(header, kinds, "empty")
    if unnamed := _unnamed(header, kinds, "number"):
        notes.append(
            f"Columns with no name in {path} are named by position: {listing(unnamed)}. If one is a row number, "
            "--exclude it."
        )
    numeric = np.array([kind in ("number", "boolean") for kind in kinds])
    cells = cells.filter(pa.array(np.tile(numeric, len(cells) // len(names))))
    style, doubt = numbers.detect_style(
        cells, list(itertools.compress(names, numeric)), sample.delimiter, options, path
    )
    notes += [doubt] if doubt else []
    plain_numbers = int(numbers.matching(cells, numbers.Style(style.decimal).pattern).sum())
    dialect = Dialect(
        sample.encoding,
        sample.delimiter,
        sample.quote,
        header.title_lines,
        header.is_present,
        header.data_line,
        names,
        blank,
        style,
        multiline=sample.quote in sample.text and _has_line_breaks(header),
        needs_respelling=plain_numbers + cells.null_count < len(cells),
    )
    return dialect, dict(zip(names, kinds, strict=True))


def _cells(header: Header, options: Options) -> pa.Array:
    """Of the sampled rows that have every column, in row order."""
    cells = [cell for row in header.data if len(row.fields) == len(header.fields) for cell in row.fields]
    return numbers.cleaned(pa.array(cells, pa.string()), numbers.missing_words(options, numeric=True))


def _kinds(cells: pa.Array, width: int, thousands: str | None) -> list[Kind]:
    present = cells.is_valid().to_numpy(zero_copy_only=False)
    present, numeric, boolean = (
        mask.reshape(-1, width).sum(axis=0)
        for mask in (present, numbers.look_numeric(cells, thousands), numbers.matching(cells, numbers.BOOLEAN))
    )
    choices = [present == 0, 2 * numeric >= present, 2 * boolean > present]
    return np.select(choices, ["empty", "number", "boolean"], "text").tolist()


def _unnamed(header: Header, kinds: list[Kind], kind: Kind) -> list[str]:
    columns = enumerate(zip(header.fields, kinds, strict=True))
    return [str(index) for index, column in columns if header.is_present and column == ("", kind)]


def _has_line_breaks(header: Header) -> bool:
    return any("\n" in field or "\r" in field for row in header.data for field in row.fields)
