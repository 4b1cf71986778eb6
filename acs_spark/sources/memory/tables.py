"""This module opens data that is already in memory: NumPy arrays, SciPy sparse matrices, pandas and Arrow tables."""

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
    """Convert an annotation to Arrow, as text if it mixes numbers and words."""
    try:
        return to_arrow(values, name)
    except ScreeningError:  # A mixed column must not stop a run that does not use it.
        return to_arrow(values.astype(str), name)


class Matrix(InMemory):
    """A `Matrix` is a dense or sparse matrix of features, followed by any columns about the samples."""

    def __init__(self, matrix: Any, names: Sequence[str] = (), annotations: Mapping[str, Any] | None = None) -> None:
        """Hold a `matrix` with the shape (rows, features), and `annotations` that each have the shape (rows,).

        Without `names`, the features are called x0, x1 and so on.
        """
        check_width(matrix.shape[1])
        self.is_sparse = hasattr(matrix, "tocsc")
        self.matrix = compressed(matrix) if self.is_sparse else matrix
        model = plain_column("", matrix.dtype)
        feature_names = names or map("x{}".format, range(matrix.shape[1]))
        columns = [Column(name, model.kind, model.resolution) for name in feature_names]
        self.annotations = []
        for name, values in (annotations or {}).items():
            converted = _to_arrow_or_text(values, name)
            self.annotations.append(converted)
            columns.append(describe_values(name, values, converted)._replace(excluded_as=ANNOTATION))
        super().__init__(columns, matrix.shape[0])

    def access(self, roles: Roles) -> Access:
        access = super().access(roles)
        width = self.matrix.shape[1]
        if self.is_sparse:
            return access._replace(density=self.matrix.nnz / max(1, self.height * width))
        # A block can be a view if the matrix is contiguous, has a type that blocks hold, and is read whole.
        has_block_type = self.matrix.itemsize <= 2 or self.matrix.dtype in (np.float32, float)
        return access._replace(has_small_blocks=self.matrix.flags.forc and has_block_type and roles.width == width)

    @cached_property
    def _by_columns(self) -> Any:
        """A sparse matrix is turned into columns only if single ones are asked for."""
        return self.matrix.tocsc()

    def _column(self, position: int) -> pa.Array:
        if position >= self.matrix.shape[1]:
            return self.annotations[position - self.matrix.shape[1]]
        values = self._by_columns[:, [position]].toarray()[:, 0] if self.is_sparse else self.matrix[:, position]
        return to_arrow(values, self.columns[position].name)

    def _plain_block(self, positions: Array) -> Block | None:
        if positions[-1] >= self.matrix.shape[1]:  # An annotation is among them.
            return None
        if not self.is_sparse:
            return matrix_block(self.matrix, positions)
        return sparse_columns(self.matrix, positions)


class _PandasFrame(InMemory):
    """A pandas frame is read in place. A column is converted to Arrow each time that it is needed."""

    def __init__(self, frame: pd.DataFrame, *, names_rows: bool = True) -> None:
        """Hold a frame. `names_rows` is false if it was made from an array, so that its index means nothing."""
        self.frame = frame
        self.names = names_of(frame.columns)
        self.names_rows = names_rows
        self.is_plain = np.array([is_plain(dtype) for dtype in frame.dtypes], bool)  # (columns,)
        columns = [self._describe(position, dtype) for position, dtype in enumerate(frame.dtypes)]
        super().__init__(columns, len(frame))

    def name_of(self, key: Any) -> str | None:
        position = position_of(self.frame.columns, key)
        if position is not None:
            return self.names[position]
        if isinstance(key, tuple) and len(key) != self.height:  # It cannot be values, so it is an unknown name.
            return name_of(key)
        return super().name_of(key)

    def _has_rows(self, index: pd.Index) -> bool:
        return not self.names_rows or index.equals(self.frame.index)

    def _describe(self, position: int, dtype: Any) -> Column:
        name = self.names[position]
        if isinstance(dtype, pd.SparseDtype):
            dtype = dtype.subtype
        if is_plain(dtype):
            return plain_column(name, dtype)
        try:
            return describe_values(name, self.frame.iloc[:, position], self._column(position))
        except ScreeningError:
            return Column(name, "number")  # Reading it raises the error again, unless it is excluded.

    def _column(self, position: int) -> pa.Array:
        return to_arrow(self.frame.iloc[:, position], self.names[position], self.errors)

    def _starting_with(self, head: Array) -> Iterable[int]:
        own_columns = self.columns[: len(self.names)]
        numeric = np.flatnonzero([column.kind in ("number", "boolean") for column in own_columns])
        first_rows = self.frame.iloc[: len(head), numeric]
        if not self.is_plain[numeric].all():
            first_rows = first_rows.astype(object).apply(pd.to_numeric, errors="coerce")
        values = first_rows.to_numpy(float, na_value=np.nan).T  # (numeric columns, first rows)
        agrees = ((values == head) | np.isnan(head)).all(axis=1)  # (numeric columns,)
        return set(numeric[agrees].tolist())

    def _plain_block(self, positions: Array) -> Block | None:
        if not self.is_plain[positions].all():
            return None
        part = self.frame.iloc[:, as_slice(positions)]
        matrix = part.to_numpy(np.result_type(*set(part.dtypes)))  # (rows, features)
        return matrix_block(matrix, np.arange(len(positions)))


class _ArrowTable(InMemory):
    """An Arrow table is read in place. Polars frames are read as Arrow tables too."""

    nan_is_null = False

    def __init__(self, table: pa.Table) -> None:
        self.table = table
        columns = arrow.describe_all(table.schema)
        for place, column in enumerate(columns):
            if column.ordered:
                # pandas' record says that a column is ordered, but only a dictionary lists the order.
                columns[place] = column._replace(ordered=pa.types.is_dictionary(table.schema.field(place).type))
        super().__init__(columns, table.num_rows)
        self.special_texts = arrow.special_texts((table.schema.metadata or {}).get(arrow.SPARK_SCHEMA))
        self.saved_index = [at for at, column in enumerate(self.columns) if column.excluded_as]
        """`saved_index` has the positions of the columns in which pandas saved its index."""

    def _has_rows(self, index: pd.Index) -> bool:
        levels = [self._column(at).to_pandas() for at in self.saved_index]
        if not levels:
            self.row_names = None
        elif len(levels) == 1:
            self.row_names = pd.Index(levels[0])
        else:
            self.row_names = pd.MultiIndex.from_arrays(levels)
        return super()._has_rows(index)

    def nominal_entries(self, array: str) -> dict[int, bool]:
        return arrow.nominal_entries(arrow.ml_attributes(self.table.schema).get(array))

    def _column(self, position: int) -> pa.ChunkedArray:
        return self.table.column(position)

    def _starting_with(self, head: Array) -> Iterable[int]:
        own_columns = self.columns[: self.table.num_columns]
        numeric = (at for at, column in enumerate(own_columns) if column.kind in ("number", "boolean"))
        return {
            at for at in numeric if np.array_equal(arrow.to_floats(self._column(at)[: len(head)]), head, equal_nan=True)
        }


def open_memory(data: Any) -> InMemory:
    """Return the source for a table, or for a matrix with the shape (rows, features)."""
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
        float_type = np.result_type(data.dtype, np.float32)  # Masked values become NaN.
        return Matrix(np.ma.filled(data.astype(float_type), np.nan))
    return Matrix(np.asarray(data))
