"""This module says exactly what is wrong, and on which line, where a chunk of a CSV file cannot be parsed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa

from acs_spark.errors import ScreeningError, first_line
from acs_spark.sources.base import Roles
from acs_spark.sources.text import numbers, units
from acs_spark.sources.text.detection.dialect import Dialect
from acs_spark.sources.text.lines import Chunk
from acs_spark.sources.text.records import Record, records

_SHOWN_CHARACTERS = 60
"""A message quotes this much of a value or a row, so that it stays readable. It is set by judgement."""


@dataclass(frozen=True)
class ParseErrors:
    """A `ParseErrors` makes the errors for one split of a file. Each names the line at fault, and gives a remedy."""

    dialect: Dialect
    path: str
    roles: Roles
    lines_before_split: Callable[[], int | None]
    """`lines_before_split` counts the file's lines before this split, or gives None if that cannot be known."""

    def mixed_units(self, chunk: Chunk, name: str, value: str) -> ScreeningError:
        """Make the error for a `value` that lacks the unit of its column."""
        place = self._place_of_value(chunk, name, value)
        return ScreeningError(
            f"Column {name!r} mixes units: most values are in {self.dialect.units[name]!r}, but it holds {value!r} "
            f"({place}). Convert them to one unit, or give --exclude {name!r}."
        )

    def not_a_number(self, chunk: Chunk, name: str, value: str) -> ScreeningError:
        """Make the error for a `value` that cannot be read, in a column of numbers."""
        place = self._place_of_value(chunk, name, value)
        problem = f"Column {name!r} was read as numbers, but holds {value[:_SHOWN_CHARACTERS]!r} ({place})."
        return ScreeningError(f"{problem} {self._remedy_for_value(value)} {self._remedy_for_column(name)}".strip())

    def _remedy_for_value(self, value: str) -> str:
        as_array = pa.array([value])
        if units.separate(as_array).unit[0].as_py():
            return "Other values have no unit, and units cannot be mixed: convert it, or list it in --null-values."
        if numbers.look_numeric(as_array)[0]:
            return f"The decimal mark was taken to be {self.dialect.style.decimal!r}: give --decimal or --thousands."
        return f"If it means missing, give --null-values {value[:_SHOWN_CHARACTERS]!r}."

    def _remedy_for_column(self, name: str) -> str:
        if self.roles.row_names is not None:
            # A column of a table that is to be transposed is a sample, which no option names.
            return ""
        if any(label.name == name for label in self.roles.labels):
            return "If the labels are classes, give --label-type classes."
        return f"If it holds categories, give --categorical {name!r}. To leave it out, give --exclude {name!r}."

    def unparsable(self, chunk: Chunk, error: pa.ArrowInvalid) -> ScreeningError:
        """Make the error for a chunk that Arrow cannot read even as text. The usual cause is a row of another width."""
        width = len(self.dialect.names)
        row = self._first_row(chunk, lambda row: len(row.fields) != width)
        place = self._place_of_row(chunk, row)
        if row is None:
            return ScreeningError(f"Cannot parse {place}: {first_line(error)}. Check --delimiter and --quote.")
        shown = self.dialect.delimiter.join(row.fields)[:_SHOWN_CHARACTERS]
        return ScreeningError(
            f"A row has {len(row.fields):,} fields where {width:,} are expected ({place}): {shown!r}. "
            "Correct it, or drop such rows with --skip-bad-rows. If many rows differ, check --delimiter, --quote "
            "and --skip-rows."
        )

    def _first_row(self, chunk: Chunk, is_wanted: Callable[[Record], bool]) -> Record | None:
        rows = records(chunk.text.decode(), self.dialect.delimiter, self.dialect.quote)
        return next(filter(is_wanted, rows), None)

    def _place_of_value(self, chunk: Chunk, name: str, value: str) -> str:
        """Say where a `value` first occurs in the column with this `name`."""
        index = self.dialect.names.index(name)
        row = self._first_row(chunk, lambda row: index < len(row.fields) and row.fields[index].strip() == value)
        return self._place_of_row(chunk, row)

    def _place_of_row(self, chunk: Chunk, row: Record | None) -> str:
        """Say where a row is: the file's path, with the number of its line if that can be known."""
        before_split = self.lines_before_split()
        if row is None or before_split is None:
            return self.path
        line = before_split + chunk.lines_before + row.lines_before + 1
        return f"{self.path}, line {line:,}"
