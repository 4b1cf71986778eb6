"""This module holds what all tables in memory share."""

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
from acs_spark.sources.base import Access, Batch, Column, ColumnSource, Part, Roles, ScanReport
from acs_spark.sources.memory.containers import (
    describe_values,
    names_of,
    to_arrow,
)
from acs_spark.sources.values import arrow
from acs_spark.statistics.tiles.blocks import Block, Columns, RowMajor, as_slice, is_compact

_PROBE_ROWS = 16


def matrix_block(matrix: Array, chosen: Array) -> Block:
    """Without a copy, where the layout allows."""
    matrix = matrix.view(np.uint8) if matrix.dtype == bool else matrix
    dtype = matrix.dtype if is_compact(matrix.dtype) else np.dtype(float)
    if matrix.flags.c_contiguous and matrix.dtype == dtype and matrix.shape[1] > 1:
        return RowMajor(matrix, chosen)
    return Columns(np.ascontiguousarray(matrix[:, as_slice(chosen)].T, dtype))


def plain_column(name: str, dtype: np.dtype[Any]) -> Column:
    return Column(name, "boolean" if dtype.kind == "b" else "number", float(dtype.kind in "iu" and dtype.itemsize == 8))


def _are_equal(left: pa.Array | pa.ChunkedArray, right: pa.Array | pa.ChunkedArray) -> bool:
    if all(arrow.describe("", side.type).kind in ("number", "boolean") for side in (left, right)):
        return np.array_equal(arrow.to_floats(left), arrow.to_floats(right), equal_nan=True)
    return arrow.plain(left).equals(arrow.plain(right))


class InMemory(ColumnSource[ScanReport]):
    added: dict[str, pa.Array | pa.ChunkedArray]
    row_names: pd.Index | None = None
    nan_is_null = True

    def __init__(self, columns: list[Column], height: int) -> None:
        super().__init__()
        self.columns, self.height, self.added = columns, height, {}
        self.index = {column.name: position for position, column in enumerate(columns)}
        self.details["format"] = "memory"

    def name_of(self, key: Any) -> str | None:
        """The name of the column that `key` asks for. None if it is no name, but values."""
        return name_of(key) if pd.api.types.is_scalar(key) else None

    def add_column(self, name: str, values: Any, role: str, *, may_reuse: bool = False) -> str:
        """Returns the name that it got. With `may_reuse`, an equal column of that name serves in its place."""
        shape = getattr(values, "shape", (len(values),) if hasattr(values, "__len__") else ())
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
        converted = to_arrow(values, name, self.errors)
        if may_reuse and name in self.index and _are_equal(self.column(name), converted):
            return name
        self._set_aside_copies(converted, name if may_reuse else getattr(values, "name", None), role)
        while name in self.index or name in self.added:
            name += "_"
        self.added[name] = converted
        self.columns.append(describe_values(name, values, converted))
        return name

    def _has_rows(self, index: pd.Index) -> bool:
        """Whether a Series with this index lists the rows in their order here."""
        if self.row_names is None or index.equals(self.row_names):
            return True
        ours, theirs = names_of(self.row_names), names_of(index)
        # pandas' default index names nothing, unless the rows have those very numbers for names.
        return ours == theirs or (index.equals(pd.RangeIndex(self.height)) and set(ours) != set(theirs))

    @cached_property
    def errors(self) -> Counter[str]:
        """The spreadsheet errors in each column."""
        return Counter()

    def _set_aside_copies(self, values: pa.Array | pa.ChunkedArray, name: Any, role: str) -> None:
        """`screen(df, df.y)` must not find y. A column is the label if it has the label's name or its values."""
        numeric = arrow.describe("", values.type).kind in ("number", "boolean")
        candidates = self._starting_with(arrow.to_floats(values[:_PROBE_ROWS])) if numeric else []
        copies = [at for at in candidates if _are_equal(self._column(at), values)]
        is_named = isinstance(name, str) and name in self.index and name not in self.ambiguous
        for position in copies + ([self.index[name]] if is_named else []):
            self.columns[position] = self.columns[position]._replace(excluded_as=f"the {role} itself")

    def _starting_with(self, head: Array) -> Iterable[int]:
        """The numeric columns whose first values are these."""
        return ()

    def review(self, report: ScanReport, roles: Roles) -> None:
        used = set(roles.columns_to_read(features=True)) if self.errors.total() else ()
        if errors := {name: count for name, count in self.errors.items() if count and name in used}:
            count = counted(sum(errors.values()), "spreadsheet error")
            self.notices.append(
                Notice("counted-as-missing", f"Counted {count} as missing, in {listing(list(errors))}.", list(errors))
            )

    def _column(self, position: int) -> pa.Array | pa.ChunkedArray:
        raise NotImplementedError

    def _plain_block(self, positions: Array) -> Block | None:
        """A quicker way to these columns than one at a time, if there is one."""
        return None

    def column(self, name: str) -> pa.Array | pa.ChunkedArray:
        if name in self.expanded:
            return self.named([name])[name]
        return self._column(self.index[name]) if name in self.index else self.added[name]

    def named(self, names: Collection[str]) -> dict[str, Any]:
        parts = {name: self.expanded[name] for name in names if name in self.expanded}
        found = nested.values_of(parts.values(), self._nested) if parts else {}
        return {name: found[parts[name]] if name in parts else self.column(name) for name in names}

    def type_of(self, nested: str) -> pa.DataType | None:
        return arrow.plain_type(self.column(nested).type)

    def expand(self, columns: list[Column], expanded: Mapping[str, Part]) -> None:
        self._nested = {name: arrow.plain(self.column(name)) for name in {part.column for part in expanded.values()}}
        super().expand(columns, expanded)

    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Items:
        return Items(1, 1)

    def batches(self, items: Iterable[int], roles: Roles, *, features: bool, report: ScanReport) -> Iterator[Batch]:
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
        if roles.array is not None:
            yield from map(arrow.array_block(self.column(roles.array.column), roles.array).choose, choices)
            return
        for choice in choices:
            names = [roles.features[index] for index in choice.tolist()]
            block = None
            if roles.conversion.is_plain(names) and not (self.expanded and self.expanded.keys() & names):
                block = self._plain_block(np.array([self.index[name] for name in names]))
            yield block or arrow.columns_block(self.named(names), names, roles.conversion)
