"""Data that is already in memory: NumPy arrays, SciPy sparse matrices, pandas and Arrow tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.engines.base import Engine, Items
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.sources import arrow
from acs_spark.sources.base import Access, Batch, Column, ColumnSource, Roles
from acs_spark.sources.roles import check_width
from acs_spark.statistics.blocks import Block, Columns, RowMajor, Sparse, as_slice


def _matrix_block(matrix: Array, chosen: Array) -> Block:
    """Without a copy, where the layout allows."""
    if matrix.flags.c_contiguous and matrix.dtype in (np.float64, np.float32) and matrix.shape[1] > 1:
        return RowMajor(matrix, chosen)
    return Columns(np.ascontiguousarray(matrix[:, as_slice(chosen)].T, np.float64))


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _plain_column(name: str, dtype: np.dtype[Any]) -> Column:
    return Column(name, "boolean" if dtype.kind == "b" else "number", float(dtype.kind in "iu" and dtype.itemsize == 8))


def _to_arrow(values: Any, name: str) -> pa.Array | pa.ChunkedArray:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if isinstance(values, np.ma.MaskedArray):
        return pa.array(values)
    series = pd.Series(values)
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if _is_plain(series.dtype):
        native = np.float64 if series.dtype.kind == "f" else series.dtype.newbyteorder("=")
        return pa.array(series.to_numpy(native))
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return _mixed_objects(series, name)


def _mixed_objects(series: pd.Series, name: str) -> pa.Array:
    present = series.dropna()
    if all(hasattr(value, "toArray") for value in present):  # ML vectors, as toPandas returns them
        return pa.array(series.map(lambda vector: vector.toArray(), na_action="ignore"), from_pandas=True)
    numbers = pd.to_numeric(series.astype(object), errors="coerce")
    strays = series[numbers.isna() & series.notna()]
    if numbers.dtype.kind == "c" or 2 * len(strays) > len(present):
        return pa.array(series.astype(str).where(series.notna()), pa.string(), from_pandas=True)
    if len(strays):
        raise ScreeningError(
            f"Column {name!r} is mostly numeric but holds {strays.iloc[0]!r}. Correct or drop it, or convert the "
            "column with pandas.to_numeric(..., errors='coerce')."
        )
    return pa.array(numbers.to_numpy(float))


class _InMemory(ColumnSource):
    height: int

    def __init__(self, columns: list[Column], height: int, label: Any) -> None:
        super().__init__()
        self.columns, self.height = columns, height
        self.index = {column.name: position for position, column in enumerate(columns)}
        self.details["format"] = "memory"
        self.label_values = None
        if isinstance(label, str | int | np.integer):
            self.label_name = str(label)
            return
        self.label_name = "label"
        while self.label_name in self.index:
            self.label_name += "_"
        shape = (len(label),) if isinstance(label, pa.Array | pa.ChunkedArray) else np.shape(label)
        if shape != (height,):
            raise ScreeningError(
                f"The label has the shape {shape}, but the data has {height:,} rows. Give a column's name, or one "
                "value for each row."
            )
        self.added_label, self.label_values = self.label_name, _to_arrow(label, self.label_name)
        columns.append(arrow.describe(self.label_name, self.label_values.type))

    def _column(self, position: int) -> pa.Array | pa.ChunkedArray:
        raise NotImplementedError

    def _plain_block(self, positions: Array) -> Block | None:
        """A quicker way to these columns than one at a time, if there is one."""
        return None

    def column(self, name: str) -> pa.Array | pa.ChunkedArray:
        return self._column(self.index[name]) if name in self.index else self.label_values

    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Items:
        return Items(1, 1)

    def batches(self, items: Iterable[int], roles: Roles, *, features: bool, tally: Counter[Any]) -> Iterator[Batch]:
        yield arrow.to_batch(0, 0, {name: self.column(name) for name in roles.keys}, roles, features=False)

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        return arrow.numbered_entries(array, arrow.first_length(self.column(array)))

    def access(self, roles: Roles) -> Access:
        return Access(in_memory=True, by_column=True)

    def by_column(
        self, pieces: Sequence[Any], roles: Roles, choices: Sequence[Array]
    ) -> tuple[Iterator[Batch], Iterator[Block]]:
        return self.batches(pieces, roles, features=False, tally=Counter()), self._blocks(roles, choices)

    def _blocks(self, roles: Roles, choices: Sequence[Array]) -> Iterator[Block]:
        if roles.array is not None:
            yield from map(arrow.array_block(self.column(roles.array), roles).choose, choices)
            return
        for choice in choices:
            names = [roles.features[index] for index in choice.tolist()]
            block = None
            if roles.anchors.keys().isdisjoint(names):
                block = self._plain_block(np.array([self.index[name] for name in names]))
            yield block or arrow.columns_block({name: self.column(name) for name in names}, names, roles)


class _Matrix(_InMemory):
    def __init__(self, matrix: Any, label: Any) -> None:
        check_width(matrix.shape[1])
        self.matrix = matrix
        column = _plain_column("", matrix.dtype)
        super().__init__(
            [Column(f"x{index}", column.kind, column.step) for index in range(matrix.shape[1])], matrix.shape[0], label
        )

    def _column(self, position: int) -> pa.Array:
        return _to_arrow(self.matrix[:, position], f"x{position}")

    def _plain_block(self, positions: Array) -> Block:
        return _matrix_block(self.matrix, positions)


class _SparseMatrix(_Matrix):
    def _column(self, position: int) -> pa.Array:
        return pa.array(self.matrix[:, [position]].toarray()[:, 0])

    def _plain_block(self, positions: Array) -> Block:
        part = self.matrix[:, positions]
        part.sum_duplicates()
        features = np.repeat(np.arange(len(positions)), np.diff(part.indptr))
        return Sparse(features, part.indices, part.data.astype(float), len(positions), self.height)


class _PandasFrame(_InMemory):
    def __init__(self, frame: pd.DataFrame, label: Any) -> None:
        self.frame = frame
        self.is_plain = np.array([_is_plain(dtype) for dtype in frame.dtypes], bool)
        columns = [
            self._describe(position, str(name), dtype) for position, (name, dtype) in enumerate(frame.dtypes.items())
        ]
        if isinstance(label, pd.Series) and len(label) == len(frame) and not label.index.equals(frame.index):
            raise ScreeningError(
                "The label's index differs from the data's. Align them, or pass label.to_numpy() to pair rows by "
                "position."
            )
        super().__init__(columns, len(frame), label)

    def _describe(self, position: int, name: str, dtype: Any) -> Column:
        dtype = dtype.subtype if isinstance(dtype, pd.SparseDtype) else dtype
        if _is_plain(dtype):
            return _plain_column(name, dtype)
        try:
            return arrow.describe(name, self._column(position).type)
        except ScreeningError:
            return Column(name, "number")  # reading it raises again, unless it is excluded

    def _column(self, position: int) -> pa.Array:
        return _to_arrow(self.frame.iloc[:, position], str(self.frame.columns[position]))

    def _plain_block(self, positions: Array) -> Block | None:
        if not self.is_plain[positions].all():
            return None
        return _matrix_block(self.frame.iloc[:, as_slice(positions)].to_numpy(np.float64), np.arange(len(positions)))


class _ArrowTable(_InMemory):
    def __init__(self, table: pa.Table, label: Any) -> None:
        self.table = table
        super().__init__(arrow.describe_all(table.schema), table.num_rows, label)

    def _column(self, position: int) -> pa.ChunkedArray:
        return self.table.column(position)


def open_memory(data: Any, label: Any) -> tuple[ColumnSource, str]:
    """Returns the source and its label's name. `label` is a column's name or the values themselves."""
    source: _InMemory
    if isinstance(data, pd.DataFrame):
        source = _PandasFrame(data, label)
    elif isinstance(data, pa.Table | pa.RecordBatch) or hasattr(data, "__arrow_c_stream__"):
        source = _ArrowTable(pa.table(data), label)
    elif not isinstance(data, np.ndarray) and not hasattr(data, "tocsc"):
        raise ScreeningError(
            f"Cannot screen a {type(data).__name__}. Give a path, a Spark or pandas DataFrame, an Arrow table, "
            "a 2-D NumPy array or a SciPy sparse matrix."
        )
    elif data.ndim != 2:
        raise ScreeningError(
            f"The data has the shape {data.shape}. Give a 2-D array with one row for each observation."
        )
    elif not _is_plain(data.dtype):
        source = _PandasFrame(pd.DataFrame(data).add_prefix("x"), label)
    elif hasattr(data, "tocsc"):
        check_width(data.shape[1])
        source = _SparseMatrix(data.tocsc(), label)
    else:
        source = _Matrix(
            np.ma.filled(data.astype(float), np.nan) if isinstance(data, np.ma.MaskedArray) else np.asarray(data), label
        )
    return source, source.label_name
