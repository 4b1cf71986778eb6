"""Tell what each column holds, from a sample of its cells."""

from __future__ import annotations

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
_FEW_BANDS = 12
"""Up to this many values count as bands even if a short file does not repeat them."""
_MOST_BANDS = 30
"""Five-year bands of age number about 20. A measurement with a limit such as <0.01 has far more values."""


class Contents(NamedTuple):
    kinds: list[Kind]
    units: dict[int, str]
    """By column, for the numbers that carry one."""
    values: pa.Array
    """In row order: trimmed, null where missing, and without those units."""

    def of_numbers(self) -> pa.Array:
        numeric = [kind in ("number", "boolean") for kind in self.kinds]
        return self.values.filter(pa.array(np.tile(numeric, len(self.values) // len(numeric))))


def _bands(words: pa.Array, cells: pa.Array, width: int) -> list[int]:
    """A column holds bands if it has few values, and some of them are ranges such as 1-2, < 1 year or 10+."""
    has_ranges = numbers.matching(words, _RANGE).reshape(-1, width).any(axis=0)  # (columns,)
    columns = ((int(column), cells[int(column) :: width].drop_null()) for column in np.flatnonzero(has_ranges))
    return [
        column
        for column, values in columns
        if len(values.unique()) <= min(_MOST_BANDS, max(len(values) / 2, _FEW_BANDS))
    ]


def contents_of(rows: list[list[str]], width: int, options: TextOptions, as_text: Collection[int] = ()) -> Contents:
    """The columns `as_text` are text, whatever they look like."""
    cells = pa.array([cell for row in rows if len(row) == width for cell in row], pa.string())
    cells = numbers.cleaned(cells, options, numeric=True)
    present = cells.is_valid().to_numpy(zero_copy_only=False)
    numeric = numbers.look_numeric(cells, options.thousands)
    if "auto" in ",".join(options.categorical).split(","):
        as_text = [*as_text, *_bands(pc.if_else(numeric, None, cells), cells, width)]
    found = {}
    if (odd := present & ~numeric & numbers.matching(cells, r"\d")).any():
        bare, unit = units.separate(pc.if_else(odd, cells, None))
        texts, names = (values.to_numpy(zero_copy_only=False).reshape(-1, width) for values in (cells, unit))
        for column in np.flatnonzero(odd.reshape(-1, width).any(axis=0)).tolist():
            filled = present[column::width]
            if (name := units.column_unit(texts[filled, column], names[filled, column])) is not None:
                found[column] = name
        stripped = odd & np.tile(np.isin(np.arange(width), list(found)), len(cells) // width)
        cells = pc.if_else(stripped, bare, cells)
        numeric = numbers.look_numeric(cells, options.thousands)
    filled, numerals, booleans = (
        mask.reshape(-1, width).sum(axis=0) for mask in (present, numeric, numbers.matching(cells, numbers.BOOLEAN))
    )
    choices = [filled == 0, 2 * numerals >= filled, 2 * booleans > filled]
    kinds = np.select(choices, ["empty", "number", "boolean"], "text").tolist()
    for column in as_text:
        kinds[column] = "text"
    return Contents(kinds, {column: unit for column, unit in found.items() if kinds[column] == "number"}, cells)


def are_text_rows(cells: pa.Array, height: int, options: TextOptions) -> Array:
    """A row is text if most of its values are words. The `cells` come column by column, `height` for each."""
    cells = numbers.cleaned(cells, options, numeric=True)
    is_present = cells.is_valid().to_numpy(zero_copy_only=False)  # (columns * height,)
    is_word = is_present & ~numbers.matching(cells, r"^-?\d+(?:\.\d+)?$")  # (columns * height,)
    odd = cells.filter(pa.array(is_word))
    is_word[is_word] = ~(numbers.look_numeric(odd, options.thousands) | numbers.matching(odd, numbers.BOOLEAN))
    return 2 * is_word.reshape(-1, height).sum(axis=0) > is_present.reshape(-1, height).sum(axis=0)
