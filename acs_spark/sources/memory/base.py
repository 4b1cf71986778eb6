"""This module holds what all tables in memory share. `tables.py` has a subclass for each container."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.engines.base import Engine, Items
from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.options import name_of
from acs_spark.sources import nested
from acs_spark.sources.base import Access, Batch, Column, ColumnSource, Kind, Part, Roles, ScanReport
from acs_spark.sources.memory.containers import (
    describe_values,
    names_of,
    to_arrow,
)
from acs_spark.sources.values import arrow
from acs_spark.statistics.tiles.blocks import Block, Columns, RowMajor, as_slice, is_compact

_PROBE_ROWS = 16
"""A column is compared in full with an added array only if this many first values agree. It is set by judgement."""


def matrix_block(matrix: Array, chosen: Array) -> Block:
    """Return the `chosen` columns of a matrix as a block, without a copy where its type and order in memory allow.

    `matrix` has the shape (rows, columns). `chosen` ascends, and has the shape (features,).
    """
    if matrix.dtype == bool:
        matrix = matrix.view(np.uint8)
    dtype = matrix.dtype if is_compact(matrix.dtype) else np.dtype(float)
    if matrix.flags.c_contiguous and matrix.dtype == dtype and matrix.shape[1] > 1:
        return RowMajor(matrix, chosen)
    return Columns(np.ascontiguousarray(matrix[:, as_slice(chosen)].T, dtype))


def plain_column(name: str, dtype: np.dtype[Any]) -> Column:
    """Describe a column of NumPy's booleans, integers or floats."""
    kind: Kind = "boolean" if dtype.kind == "b" else "number"
    is_long_integer = dtype.kind in "iu" and dtype.itemsize == 8
    return Column(name, kind, 1.0 if is_long_integer else 0.0)


def _is_numeric(values: pa.Array | pa.ChunkedArray) -> bool:
    return arrow.describe("", values.type).kind in ("number", "boolean")


def _are_equal(left: pa.Array | pa.ChunkedArray, right: pa.Array | pa.ChunkedArray) -> bool:
    """Return whether two columns have the same values. Numbers are compared as doubles, and their gaps are equal."""
    if _is_numeric(left) and _is_numeric(right):
        return np.array_equal(arrow.to_floats(left), arrow.to_floats(right), equal_nan=True)
    return arrow.plain(left).equals(arrow.plain(right))


class InMemory(ColumnSource[ScanReport]):
    """A table in memory is one split, and is read only by column.

    A subclass defines `_column`, and may define `_plain_block` and `_starting_with`.
    """

    added: dict[str, pa.Array | pa.ChunkedArray]
    """`added` holds the arrays that were given beside the table, by their names as columns."""
    row_names: pd.Index | None = None
    """`row_names` is the index, if there is one, that a Series must have in order to be added."""
    nan_is_null = True

    def __init__(self, columns: list[Column], height: int) -> None:
        super().__init__()
        self.columns = columns
        self.height = height
        self.added = {}
        self.index = {column.name: position for position, column in enumerate(columns)}
        """`index` maps the name of each of the table's own columns to its position."""
        self.details["format"] = "memory"

    def name_of(self, key: Any) -> str | None:
        """Return the name of the column that `key` asks for, or None if `key` holds values rather than a name."""
        return name_of(key) if pd.api.types.is_scalar(key) else None

    def add_column(self, name: str, values: Any, role: str, *, may_reuse: bool = False) -> str:
        """Add `values`, with the shape (rows,), as a column, and return its name, which has a suffix if it was taken.

        `role` is what messages call the values. With `may_reuse`, an equal column of that name serves in their place.
        """
        self._check_rows(values, role)
        converted = to_arrow(values, name, self.errors)
        if may_reuse and name in self.index and _are_equal(self.column(name), converted):
            return name
        self._set_aside_copies(converted, name if may_reuse else getattr(values, "name", None), role)
        while name in self.index or name in self.added:
            name += "_"
        self.added[name] = converted
        self.columns.append(describe_values(name, values, converted))
        return name

    def _check_rows(self, values: Any, role: str) -> None:
        """Refuse values that are not one for each row, in the order of the rows."""
        shape_by_length = (len(values),) if hasattr(values, "__len__") else ()
        shape = getattr(values, "shape", shape_by_length)
        if shape != (self.height,) or isinstance(values, set | dict):
            raise ScreeningError(
                f"The {role} has the shape {shape}, but the data has {self.height:,} rows. Give a column's name, or "
                "one value for each row."
            )
        if isinstance(values, pd.Series) and not self._has_rows(values.index):
            raise ScreeningError(
                f"The {role}'s index differs from the data's. Align them, or pass {role}.to_numpy() to pair rows by "
                "position."
            )

    def _has_rows(self, index: pd.Index) -> bool:
        """Return whether a Series with this index lists the rows in the order that they have here."""
        if self.row_names is None or index.equals(self.row_names):
            return True
        ours = names_of(self.row_names)
        theirs = names_of(index)
        if ours == theirs:
            return True
        # pandas' default index names nothing, unless the rows have those very numbers for names.
        return index.equals(pd.RangeIndex(self.height)) and set(ours) != set(theirs)

    @cached_property
    def errors(self) -> Counter[str]:
        """`errors` counts the spreadsheet errors in each column that has been converted."""
        return Counter()

    def _set_aside_copies(self, values: pa.Array | pa.ChunkedArray, name: Any, role: str) -> None:
        """Exclude the columns with the name or the values of an added array: `screen(df, df.y)` must not find y."""
        candidates = self._starting_with(arrow.to_floats(values[:_PROBE_ROWS])) if _is_numeric(values) else []
        copies = [at for at in candidates if _are_equal(self._column(at), values)]
        if isinstance(name, str) and name in self.index and name not in self.ambiguous:
            copies.append(self.index[name])
        for position in copies:
            self.columns[position] = self.columns[position]._replace(excluded_as=f"the {role} itself")

    def _starting_with(self, head: Array) -> Iterable[int]:
        """Return the positions of the numeric columns that start with `head`, which has the shape (first rows,)."""
        return ()

    def review(self, report: ScanReport, roles: Roles) -> None:
        """Add a notice if any column that is read has spreadsheet errors."""
        if not self.errors.total():
            return
        used = set(roles.columns_to_read(features=True))
        errors = {name: count for name, count in self.errors.items() if count and name in used}
        if errors:
            total = counted(sum(errors.values()), "spreadsheet error")
            self.notices.append(
                Notice("counted-as-missing", f"Counted {total} as missing, in {listing(list(errors))}.", list(errors))
            )

    def _column(self, position: int) -> pa.Array | pa.ChunkedArray:
        """Return one of the table's own columns, with the shape (rows,)."""
        raise NotImplementedError

    def _plain_block(self, positions: Array) -> Block | None:
        """Return the columns at these ascending `positions` as a block, or None if they must be converted singly."""
        return None

    def column(self, name: str) -> pa.Array | pa.ChunkedArray:
        """Return a column with the shape (rows,), whether it is the table's own, an added one or an expanded one."""
        if name in self.expanded:
            return self.named([name])[name]
        return self._column(self.index[name]) if name in self.index else self.added[name]

    def named(self, names: Collection[str]) -> dict[str, Any]:
        """Return several columns by name. A nested column is searched once for all that were expanded from it."""
        parts = {name: self.expanded[name] for name in names if name in self.expanded}
        found = nested.values_of(parts.values(), self._nested) if parts else {}
        return {name: found[parts[name]] if name in parts else self.column(name) for name in names}

    def type_of(self, nested: str) -> pa.DataType | None:
        return arrow.plain_type(self.column(nested).type)

    def expand(self, columns: list[Column], expanded: Mapping[str, Part]) -> None:
        nested_names = {part.column for part in expanded.values()}
        self._nested = {name: arrow.plain(self.column(name)) for name in nested_names}
        super().expand(columns, expanded)

    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Items:
        return Items(1, 1)

    def batches(self, items: Iterable[int], roles: Roles, *, features: bool, report: ScanReport) -> Iterator[Batch]:
        """Yield all the rows as one batch. It never has features, which only `by_column` reads."""
        yield arrow.to_batch(0, 0, self.named(roles.non_features), roles, features=False)

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        return arrow.numbered_entries(array, arrow.first_length(self.column(array)))

    def access(self, roles: Roles) -> Access:
        return Access(in_memory=True, by_column=True, only_by_column=True)

    def by_column(
        self, splits: Sequence[Any], roles: Roles, choices: Sequence[Array]
    ) -> tuple[Iterator[Batch], Iterator[Block]]:
        return self.batches(splits, roles, features=False, report=ScanReport()), self._blocks(roles, choices)

    def _blocks(self, roles: Roles, choices: Sequence[Array]) -> Iterator[Block]:
        """Yield a block of all the rows for each choice, which lists ascending positions among the features."""
        if roles.array is not None:
            all_entries = arrow.array_block(self.column(roles.array.column), roles.array)
            yield from map(all_entries.choose, choices)
            return
        for choice in choices:
            names = [roles.features[index] for index in choice.tolist()]
            block = None
            has_expanded = bool(self.expanded) and not self.expanded.keys().isdisjoint(names)
            if roles.conversion.is_plain(names) and not has_expanded:
                block = self._plain_block(np.array([self.index[name] for name in names]))
            yield block or arrow.columns_block(self.named(names), names, roles.conversion)
