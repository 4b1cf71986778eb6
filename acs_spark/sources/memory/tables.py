"""Data that is already in memory: NumPy arrays, SciPy sparse matrices, pandas and Arrow tables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.options import name_of
from acs_spark.sources.base import ANNOTATION, Access, Column, Roles
from acs_spark.sources.memory.base import InMemory, matrix_block, plain_column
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
from acs_spark.statistics.tiles.blocks import Block, as_slice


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
        _, kind, step, *_ = plain_column("", matrix.dtype)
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
            return matrix_block(self.matrix, positions)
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
            return plain_column(name, dtype)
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
        return matrix_block(part.to_numpy(np.result_type(*set(part.dtypes))), np.arange(len(positions)))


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
