"""Tell what each column holds, from a sample of its cells."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.options import TextOptions
from acs_spark.sources.base import Kind
from acs_spark.sources.text import numbers, units


class Contents(NamedTuple):
    kinds: list[Kind]
    units: dict[int, str]
    """By column, for the numbers that carry one."""
    cells: pa.Array
    """In row order: trimmed, null where missing, and without those units."""

    def of_numbers(self) -> pa.Array:
        numeric = [kind in ("number", "boolean") for kind in self.kinds]
        return self.cells.filter(pa.array(np.tile(numeric, len(self.cells) // len(numeric))))


def contents_of(rows: list[list[str]], width: int, options: TextOptions, as_text: Collection[int] = ()) -> Contents:
    """The columns `as_text` are text, whatever they look like."""
    cells = pa.array([cell for row in rows if len(row) == width for cell in row], pa.string())
    cells = numbers.cleaned(cells, options, numeric=True)
    present = cells.is_valid().to_numpy(zero_copy_only=False)
    numeric = numbers.look_numeric(cells, options.thousands)
    found = {}
    if (odd := present & ~numeric & numbers.matching(cells, r"\d")).any():
        bare, unit = units.split(pc.if_else(odd, cells, None))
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
