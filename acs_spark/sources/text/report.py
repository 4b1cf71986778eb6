"""This module holds what the tasks find in a CSV file that its sample could not show."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import pyarrow as pa

from acs_spark.sources.base import ScanReport
from acs_spark.sources.text import numbers

_LATE_VALUES = 50
"""A task keeps this many values of a column that was empty in the sample, to tell its kind. It is set by judgement."""
_KEPT_CHARACTERS = 60
"""A report holds this much of a value, so that it stays small however long the text is. It is set by judgement."""


@dataclass
class CsvReport(ScanReport):
    """A CSV report holds what a task found that the sample could not show. Columns are keyed by their names.

    A late column is one that was empty in the sample. A watched column is one that the sample had set aside.
    """

    bad_rows: int = 0
    """`bad_rows` counts the rows that were dropped for having the wrong number of fields."""
    files_with_totals: set[str] = field(default_factory=set)
    """`files_with_totals` holds the paths of the files that lost a row of totals."""
    error_codes: Counter[str] = field(default_factory=Counter)
    """`error_codes` counts each of a spreadsheet's error codes, such as #DIV/0!."""
    late_values: Counter[tuple[str, str]] = field(default_factory=Counter)
    """`late_values` counts the first values of the late columns. A key is the column's name and the value."""
    values_seen: Counter[str] = field(default_factory=Counter)
    """`values_seen` counts the values that were looked at, in each late column and in each watched column."""
    numbers_seen: Counter[str] = field(default_factory=Counter)
    """`numbers_seen` counts the numbers among the values of each watched column."""
    first_number: dict[str, str] = field(default_factory=dict)
    """`first_number` holds an example of a number in each watched column, for a message."""
    first_word: dict[str, str] = field(default_factory=dict)
    """`first_word` holds an example of any other value in each watched column, for a message."""

    def keep_first_values(self, name: str, values: pa.Array) -> None:
        """Keep the first of a late column's `values`, which have the shape (rows,), until there are enough."""
        room = max(0, _LATE_VALUES - self.values_seen[name])
        first = values.drop_null()[:room].to_pylist()
        self.values_seen[name] += len(first)
        self.late_values.update((name, value[:_KEPT_CHARACTERS]) for value in first)

    def count_numbers(self, name: str, values: pa.Array) -> None:
        """Count the numbers among a watched column's `values`, which have the shape (rows,)."""
        present = values.drop_null()
        is_number = numbers.look_numeric(present)
        self.values_seen[name] += len(present)
        if is_number.any():
            self.numbers_seen[name] += int(is_number.sum())
            number = present[int(is_number.argmax())].as_py()
            self.first_number.setdefault(name, number)
        if not is_number.all():
            word = present[int(is_number.argmin())].as_py()
            self.first_word.setdefault(name, word[:_KEPT_CHARACTERS])
