"""This module tells what each column of a text file holds, from a sample of its fields.

A column of bands sorts a measurement into a few ranges, such as "< 1 year", "2 years" and "10+ years". Many of its
fields can look like numbers, and yet it is a category.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.kernels.arrays import Array
from acs_spark.options import TextOptions
from acs_spark.sources.base import Kind
from acs_spark.sources.text import numbers, units

_RANGE = (
    r"(?i)^([<>≤≥]=?|(under|over|less than|more than) )\s*\D?\d|\d\s*(\+|(-|–|to )\s*\D?\d)|\d.* or (more|less|over)$"
)
"""A range is a field such as 1-2, < 1 year, 10+ or 5 or more."""
_FEW_BANDS = 12
"""A column may have this many bands even if a short file does not repeat them. The number is set by judgement."""
_MOST_BANDS = 30
"""A column with more distinct values does not hold bands.

Five-year bands of age number about 20. A measurement with a limit such as <0.01 has far more values.
"""


class Contents(NamedTuple):
    """The contents of a sample are the kind of each of its columns, their units, and their values."""

    kinds: list[Kind]
    units: dict[int, str]
    """`units` gives the unit of each column whose numbers carry one, by the column's place."""
    values: pa.Array
    """`values` holds the fields in row order, with the shape (rows * columns,).

    They are trimmed, null where missing, and without those units.
    """

    def of_numbers(self) -> pa.Array:
        """Return the values of the numeric and boolean columns, in row order."""
        is_numeric = [kind in ("number", "boolean") for kind in self.kinds]
        rows = len(self.values) // len(is_numeric)
        return self.values.filter(pa.array(np.tile(is_numeric, rows)))


def contents_of(rows: list[list[str]], width: int, options: TextOptions, as_text: Collection[int] = ()) -> Contents:
    """Tell what each column holds, from the `rows` that have `width` fields.

    The columns at the places `as_text` are text, whatever they look like.
    """
    fitting = (row for row in rows if len(row) == width)
    # `values` and each mask of it have the shape (rows * columns,).
    values = pa.array(list(itertools.chain.from_iterable(fitting)), pa.string())
    values = numbers.cleaned(values, options, numeric=True)
    is_present = values.is_valid().to_numpy(zero_copy_only=False)
    is_number = numbers.look_numeric(values, options.thousands)
    # Bands are made text so that --categorical auto takes them as categories. Without it, a text column would be left
    # out of the features, so the majority of its values decides its kind, as for any other column.
    if "auto" in ",".join(options.categorical).split(","):
        as_text = [*as_text, *_columns_of_bands(values, is_number, width)]
    found_units: dict[int, str] = {}
    may_have_unit = is_present & ~is_number & numbers.matching(values, r"\d")
    if may_have_unit.any():
        values, found_units = _without_units(values, may_have_unit, is_present, width)
        is_number = numbers.look_numeric(values, options.thousands)
    kinds = _kinds_by_majority(is_present, is_number, numbers.matching(values, numbers.BOOLEAN), width)
    for column in as_text:
        kinds[column] = "text"
    units_of_numbers = {column: unit for column, unit in found_units.items() if kinds[column] == "number"}
    return Contents(kinds, units_of_numbers, values)


def _columns_of_bands(values: pa.Array, is_number: Array, width: int) -> list[int]:
    """Return the places of the columns that hold bands: few distinct values, some of which are ranges.

    `values` and `is_number` are in row order, with the shape (rows * width,).
    """
    words = pc.if_else(is_number, None, values)
    has_ranges = numbers.matching(words, _RANGE).reshape(-1, width).any(axis=0)  # (columns,)
    found = []
    for column in np.flatnonzero(has_ranges).tolist():
        present = values[column::width].drop_null()
        most_bands = min(_MOST_BANDS, max(len(present) / 2, _FEW_BANDS))
        if len(present.unique()) <= most_bands:
            found.append(column)
    return found


def _without_units(
    values: pa.Array, may_have_unit: Array, is_present: Array, width: int
) -> tuple[pa.Array, dict[int, str]]:
    """Remove the units from the columns that have one. Return the new values, and each unit by its column's place.

    `values` and the masks are in row order, with the shape (rows * width,).
    """
    amounts = units.separate(pc.if_else(may_have_unit, values, None))
    fields = values.to_numpy(zero_copy_only=False).reshape(-1, width)  # (rows, columns)
    field_units = amounts.unit.to_numpy(zero_copy_only=False).reshape(-1, width)  # (rows, columns)
    is_candidate = may_have_unit.reshape(-1, width).any(axis=0)  # (columns,)
    found = {}
    for column in np.flatnonzero(is_candidate).tolist():
        is_filled = is_present[column::width]  # (rows,)
        unit = units.column_unit(fields[is_filled, column], field_units[is_filled, column])
        if unit is not None:
            found[column] = unit
    has_unit = np.isin(np.arange(width), list(found))  # (columns,)
    loses_unit = may_have_unit & np.tile(has_unit, len(values) // width)  # (rows * columns,)
    return pc.if_else(loses_unit, amounts.bare, values), found


def _kinds_by_majority(is_present: Array, is_number: Array, is_boolean: Array, width: int) -> list[Kind]:
    """Give each column the kind of most of its values. The masks are in row order, with the shape (rows * width,)."""
    filled = is_present.reshape(-1, width).sum(axis=0)  # (columns,)
    numerals = is_number.reshape(-1, width).sum(axis=0)  # (columns,)
    booleans = is_boolean.reshape(-1, width).sum(axis=0)  # (columns,)
    conditions = [filled == 0, 2 * numerals >= filled, 2 * booleans > filled]
    return np.select(conditions, ["empty", "number", "boolean"], "text").tolist()


def are_text_rows(fields: pa.Array, height: int, options: TextOptions) -> Array:
    """Mark the rows in which most values are words. The result has the shape (height,).

    The `fields` come column by column, with the shape (columns * height,).
    """
    fields = numbers.cleaned(fields, options, numeric=True)
    is_present = fields.is_valid().to_numpy(zero_copy_only=False)  # (columns * height,)
    # A quick pattern rules out most numbers, and the full one is tried on the rest.
    is_word = is_present & ~numbers.matching(fields, numbers.PLAIN_DECIMAL)  # (columns * height,)
    rest = fields.filter(pa.array(is_word))
    is_word[is_word] = ~(numbers.look_numeric(rest, options.thousands) | numbers.matching(rest, numbers.BOOLEAN))
    words = is_word.reshape(-1, height).sum(axis=0)  # (height,)
    filled = is_present.reshape(-1, height).sum(axis=0)  # (height,)
    return 2 * words > filled
