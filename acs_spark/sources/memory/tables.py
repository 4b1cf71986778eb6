"""Data that is already in memory: NumPy arrays, SciPy sparse matrices, pandas and Arrow tables."""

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
from acs_spark.sources.base import ANNOTATION, Access, Batch, Column, ColumnSource, Part, Roles, ScanReport
from acs_spark.sources.memory.containers import (
    as_table,
    describe_values,
    is_plain,
    is_polars,
    names_of,
    polars_table,
    position_of,
    to_arrow,
)
from acs_spark.sources.memory.sparse_matrices import compressed, sparse_columns
from acs_spark.sources.names import check_width
from acs_spark.sources.values import arrow
from acs_spark.statistics.tiles.blocks import Block, Columns, RowMajor, as_slice, is_compact

_PROBE_ROWS = 16


def _matrix_block(matrix: Array, chosen: Array) -> Block:
    """Without a copy, where the layout allows."""
    matrix = matrix.view(np.uint8) if matrix.dtype == bool else matrix
    dtype = matrix.dtype if is_compact(matrix.dtype) else np.dtype(float)
    if matrix.flags.c_contiguous and matrix.dtype == dtype and matrix.shape[1] > 1:
        return RowMajor(matrix, chosen)
    return Columns(np.ascontiguousarray(matrix[:, as_slice(chosen)].T, dtype))


def _plain_column(name: str, dtype: np.dtype[Any]) -> Column:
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


def _to_arrow_or_text(values: Any, name: str) -> pa.Array:
    try:
        return to_arrow(values, name)
    except ScreeningError:  # mixed notes must not stop a run that does not use them
        return to_arrow(values.astype(str), name)


class Matrix(InMemory):
    """A dense or sparse matrix of features, with any columns about the samples beside it."""

    def __init__(self, matrix: Any, names: Sequence[str] = (), annotations: Mapping[str, Any] | None = None) -> None:
        check_width(matrix.shape[1])
        self.is_sparse = hasattr(matrix, "tocsc")
        self.matrix = compressed(matrix) if self.is_sparse else matrix
        _, kind, step, *_ = _plain_column("", matrix.dtype)
        columns = [Column(name, kind, step) for name in names or map("x{}".format, range(matrix.shape[1]))]
        self.annotations = []
        for name, values in (annotations or {}).items():
            self.annotations.append(_to_arrow_or_text(values, name))
            columns.append(describe_values(name, values, self.annotations[-1])._replace(excluded_as=ANNOTATION))
        super().__init__(columns, matrix.shape[0])

    def access(self, roles: Roles) -> Access:
        density = self.matrix.nnz / max(1, self.height * self.matrix.shape[1]) if self.is_sparse else 1.0
        is_viewed = (
            not self.is_sparse
            and self.matrix.flags.forc
            and (self.matrix.itemsize <= 2 or self.matrix.dtype in (np.float32, float))
        )
        return (
            super()
            .access(roles)
            ._replace(density=density, has_small_blocks=is_viewed and roles.width == self.matrix.shape[1])
        )

    @cached_property
    def _by_columns(self) -> Any:
        return self.matrix.tocsc()

    def _column(self, position: int) -> pa.Array:
        if position >= self.matrix.shape[1]:
            return self.annotations[position - self.matrix.shape[1]]
        values = self._by_columns[:, [position]].toarray()[:, 0] if self.is_sparse else self.matrix[:, position]
        return to_arrow(values, self.columns[position].name)

    def _plain_block(self, positions: Array) -> Block | None:
        if positions[-1] >= self.matrix.shape[1]:
            return None
        if not self.is_sparse:
            return _matrix_block(self.matrix, positions)
        return sparse_columns(self.matrix, positions)


class _PandasFrame(InMemory):
    def __init__(self, frame: pd.DataFrame, *, names_rows: bool = True) -> None:
        self.frame, self.names, self.names_rows = frame, names_of(frame.columns), names_rows
        self.is_plain = np.array([is_plain(dtype) for dtype in frame.dtypes], bool)
        super().__init__(list(map(self._describe, range(len(self.names)), self.names, frame.dtypes)), len(frame))

    def name_of(self, key: Any) -> str | None:
        if (position := position_of(self.frame.columns, key)) is not None:
            return self.names[position]
        return name_of(key) if isinstance(key, tuple) and len(key) != self.height else super().name_of(key)

    def _has_rows(self, index: pd.Index) -> bool:
        return not self.names_rows or index.equals(self.frame.index)

    def _describe(self, position: int, name: str, dtype: Any) -> Column:
        dtype = dtype.subtype if isinstance(dtype, pd.SparseDtype) else dtype
        if is_plain(dtype):
            return _plain_column(name, dtype)
        try:
            return describe_values(name, self.frame.iloc[:, position], self._column(position))
        except ScreeningError:
            return Column(name, "number")  # reading it raises again, unless it is excluded

    def _column(self, position: int) -> pa.Array:
        return to_arrow(self.frame.iloc[:, position], self.names[position], self.errors)

    def _starting_with(self, head: Array) -> Iterable[int]:
        numeric = np.flatnonzero([column.kind in ("number", "boolean") for column in self.columns[: len(self.names)]])
        first = self.frame.iloc[: len(head), numeric]
        if not self.is_plain[numeric].all():
            first = first.astype(object).apply(pd.to_numeric, errors="coerce")
        values = first.to_numpy(float, na_value=np.nan).T
        return set(numeric[((values == head) | np.isnan(head)).all(axis=1)].tolist())

    def _plain_block(self, positions: Array) -> Block | None:
        if not self.is_plain[positions].all():
            return None
        part = self.frame.iloc[:, as_slice(positions)]
        return _matrix_block(part.to_numpy(np.result_type(*set(part.dtypes))), np.arange(len(positions)))


class _ArrowTable(InMemory):
    nan_is_null = False

    def __init__(self, table: pa.Table) -> None:
        self.table = table
        columns = arrow.describe_all(table.schema)
        for place in (at for at, column in enumerate(columns) if column.ordered):
            # pandas' record says that a column is ordered, but only a dictionary lists the order.
            columns[place] = columns[place]._replace(ordered=pa.types.is_dictionary(table.schema.field(place).type))
        super().__init__(columns, table.num_rows)
        self.special_texts = arrow.special_texts((table.schema.metadata or {}).get(arrow.SPARK_SCHEMA))
        self.saved_index = [at for at, column in enumerate(self.columns) if column.excluded_as]

    def _has_rows(self, index: pd.Index) -> bool:
        levels = [self._column(at).to_pandas() for at in self.saved_index]
        self.row_names = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(*levels) if levels else None
        return super()._has_rows(index)

    def nominal_entries(self, array: str) -> dict[int, bool]:
        return arrow.nominal_entries(arrow.ml_attributes(self.table.schema).get(array))

    def _column(self, position: int) -> pa.ChunkedArray:
        return self.table.column(position)

    def _starting_with(self, head: Array) -> Iterable[int]:
        stored = self.columns[: self.table.num_columns]
        numeric = (at for at, column in enumerate(stored) if column.kind in ("number", "boolean"))
        return {
            at for at in numeric if np.array_equal(arrow.to_floats(self._column(at)[: len(head)]), head, equal_nan=True)
        }


def open_memory(data: Any) -> InMemory:
    data = as_table(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _PandasFrame(pd.DataFrame(data), names_rows=False)
    if isinstance(data, pd.DataFrame):
        return _PandasFrame(data)
    if is_polars(data) and hasattr(data, "lazy"):
        return _ArrowTable(polars_table(data))
    if isinstance(data, pa.Table | pa.RecordBatch):
        return _ArrowTable(data if isinstance(data, pa.Table) else pa.Table.from_batches([data]))
    if not isinstance(data, np.ndarray) and not hasattr(data, "tocsc"):
        raise ScreeningError(
            f"Cannot screen a {type(data).__name__}. Give a path, a Spark, pandas or Polars DataFrame, an Arrow table, "
            "a 2-D NumPy array or a SciPy sparse matrix."
        )
    if data.ndim != 2:
        raise ScreeningError(
            f"The data has the shape {data.shape}. Give a 2-D array with one row for each observation."
        )
    if not is_plain(data.dtype):
        return _PandasFrame(pd.DataFrame(data).add_prefix("x"), names_rows=False)
    if hasattr(data, "tocsc"):
        return Matrix(data)
    if isinstance(data, np.ma.MaskedArray):
        return Matrix(np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan))
    return Matrix(np.asarray(data))
