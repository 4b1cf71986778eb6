"""Data that is already in memory: NumPy arrays, SciPy sparse matrices, pandas and Arrow tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.engines.base import Engine, Items
from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.kernels.arrays import Array
from acs_spark.options import name_of
from acs_spark.sources import arrow
from acs_spark.sources.base import ANNOTATION, Access, Batch, Column, ColumnSource, Roles
from acs_spark.sources.containers import is_plain, is_polars, names_of, one_column, polars_table, position_of, to_arrow
from acs_spark.sources.names import check_width
from acs_spark.statistics.blocks import Block, Columns, RowMajor, Sparse, as_slice

_PROBE_ROWS = 16


def _matrix_block(matrix: Array, chosen: Array) -> Block:
    """Without a copy, where the layout allows."""
    if matrix.flags.c_contiguous and matrix.dtype in (np.float64, np.float32) and matrix.shape[1] > 1:
        return RowMajor(matrix, chosen)
    return Columns(np.ascontiguousarray(matrix[:, as_slice(chosen)].T, np.float64))


def _plain_column(name: str, dtype: np.dtype[Any]) -> Column:
    return Column(name, "boolean" if dtype.kind == "b" else "number", float(dtype.kind in "iu" and dtype.itemsize == 8))


class _InMemory(ColumnSource):
    height: int

    def __init__(self, columns: list[Column], height: int, label: Any) -> None:
        super().__init__()
        self.columns, self.height = columns, height
        self.index = {column.name: position for position, column in enumerate(columns)}
        self.details["format"] = "memory"
        self.label_values: Any = None
        if pd.api.types.is_scalar(label):
            self.label_name = name_of(label)
            return
        self.label_name = "label"
        while self.label_name in self.index:
            self.label_name += "_"
        shape = getattr(label, "shape", (len(label),) if hasattr(label, "__len__") else ())
        if shape != (height,) or isinstance(label, set | dict):
            raise ScreeningError(
                f"The label has the shape {shape}, but the data has {height:,} rows. Give a column's name, or one "
                "value for each row."
            )
        self.added_label, self.label_values = self.label_name, to_arrow(label, self.label_name, self.errors)
        self._set_aside_the_label(getattr(label, "name", None))
        columns.append(arrow.describe(self.label_name, self.label_values.type))

    @cached_property
    def errors(self) -> Counter[str]:
        """The spreadsheet errors in each column."""
        return Counter()

    def _set_aside_the_label(self, name: Any) -> None:
        """`screen(df, df.y)` must not find y. A column is the label if it has the label's name or its values."""
        label = self.label_values
        numeric = arrow.describe("", label.type).kind in ("number", "boolean")
        candidates = self._starting_with(arrow.to_floats(label[:_PROBE_ROWS])) if numeric else []
        copies = [
            at
            for at in candidates
            if np.array_equal(arrow.to_floats(self._column(at)), arrow.to_floats(label), equal_nan=True)
        ]
        for position in copies + ([self.index[name]] if isinstance(name, str) and name in self.index else []):
            self.columns[position] = self.columns[position]._replace(aside="the label itself")

    def _starting_with(self, head: Array) -> Iterable[int]:
        """The numeric columns whose first values are these."""
        return ()

    def review(self, tally: Counter[Any], roles: Roles) -> None:
        used = {roles.label.name, *roles.features} if self.errors.total() else ()
        if errors := {name: count for name, count in self.errors.items() if count and name in used}:
            count = counted(sum(errors.values()), "spreadsheet error")
            self.notes.append(f"Counted {count} as missing, in {listing(list(errors))}.")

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


class Matrix(_InMemory):
    """A dense or CSC matrix of features, with any columns about the samples beside it."""

    def __init__(self, matrix: Any, label: Any, names: Sequence[str] = (), annotations: pa.Table | None = None) -> None:
        check_width(matrix.shape[1])
        self.matrix, self.annotations, self.is_sparse = matrix, annotations, hasattr(matrix, "tocsc")
        _, kind, step, *_ = _plain_column("", matrix.dtype)
        columns = [Column(name, kind, step) for name in names or map("x{}".format, range(matrix.shape[1]))]
        if annotations is not None:
            columns += [column._replace(aside=ANNOTATION) for column in arrow.describe_all(annotations.schema)]
        super().__init__(columns, matrix.shape[0], label)

    def access(self, roles: Roles) -> Access:
        density = self.matrix.nnz / max(1, self.height * self.matrix.shape[1]) if self.is_sparse else 1.0
        return super().access(roles)._replace(density=density)

    def _column(self, position: int) -> pa.Array:
        if self.annotations is not None and position >= self.matrix.shape[1]:
            return self.annotations.column(position - self.matrix.shape[1])
        values = self.matrix[:, [position]].toarray()[:, 0] if self.is_sparse else self.matrix[:, position]
        return to_arrow(values, self.columns[position].name)

    def _plain_block(self, positions: Array) -> Block | None:
        if positions[-1] >= self.matrix.shape[1]:
            return None
        if not self.is_sparse:
            return _matrix_block(self.matrix, positions)
        part = self.matrix[:, as_slice(positions)]
        part.sum_duplicates()
        features = np.repeat(np.arange(len(positions), dtype=np.int32), np.diff(part.indptr))
        return Sparse(features, part.indices, part.data.astype(float), len(positions), self.height)


class _PandasFrame(_InMemory):
    def __init__(self, frame: pd.DataFrame, label: Any) -> None:
        self.frame, self.names = frame, names_of(frame.columns)
        self.is_plain = np.array([is_plain(dtype) for dtype in frame.dtypes], bool)
        columns = list(map(self._describe, range(len(self.names)), self.names, frame.dtypes))
        if (position := position_of(frame.columns, label)) is not None:
            label = self.names[position]
        elif isinstance(label, tuple) and len(label) != len(frame):
            label = name_of(label)
        if isinstance(label, pd.Series) and len(label) == len(frame) and not label.index.equals(frame.index):
            raise ScreeningError(
                "The label's index differs from the data's. Align them, or pass label.to_numpy() to pair rows by "
                "position."
            )
        super().__init__(columns, len(frame), label)

    def _describe(self, position: int, name: str, dtype: Any) -> Column:
        dtype = dtype.subtype if isinstance(dtype, pd.SparseDtype) else dtype
        if is_plain(dtype):
            return _plain_column(name, dtype)
        try:
            return arrow.describe(name, self._column(position).type)
        except ScreeningError:
            return Column(name, "number")  # reading it raises again, unless it is excluded

    def _column(self, position: int) -> pa.Array:
        return to_arrow(self.frame.iloc[:, position], self.names[position], self.errors)

    def _starting_with(self, head: Array) -> Iterable[int]:
        numeric = np.flatnonzero([column.kind in ("number", "boolean") for column in self.columns])
        first = self.frame.iloc[: len(head), numeric]
        if not self.is_plain[numeric].all():
            first = first.astype(object).apply(pd.to_numeric, errors="coerce")
        values = first.to_numpy(float, na_value=np.nan).T
        return set(numeric[((values == head) | np.isnan(head)).all(axis=1)].tolist())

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

    def _starting_with(self, head: Array) -> Iterable[int]:
        numeric = (at for at, column in enumerate(self.columns) if column.kind in ("number", "boolean"))
        return {
            at for at in numeric if np.array_equal(arrow.to_floats(self._column(at)[: len(head)]), head, equal_nan=True)
        }


def open_memory(data: Any, label: Any) -> tuple[ColumnSource, str]:
    """Returns the source and its label's name. `label` is a column's name or the values themselves."""
    source: _InMemory
    if is_polars(label) and hasattr(label, "meta"):  # an expression
        label = label.meta.output_name() if label.meta.is_column() else data.lazy().select(label).collect()
    label = one_column(label)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = pd.DataFrame(data)
    if isinstance(data, pd.DataFrame):
        source = _PandasFrame(data, label)
    elif is_polars(data) and hasattr(data, "lazy"):
        source = _ArrowTable(polars_table(data), label)
    elif isinstance(data, pa.Table | pa.RecordBatch) or hasattr(data, "__arrow_c_stream__"):
        source = _ArrowTable(pa.table(data), label)
    elif not isinstance(data, np.ndarray) and not hasattr(data, "tocsc"):
        raise ScreeningError(
            f"Cannot screen a {type(data).__name__}. Give a path, a Spark, pandas or Polars DataFrame, an Arrow table, "
            "a 2-D NumPy array or a SciPy sparse matrix."
        )
    elif data.ndim != 2:
        raise ScreeningError(
            f"The data has the shape {data.shape}. Give a 2-D array with one row for each observation."
        )
    elif not is_plain(data.dtype):
        source = _PandasFrame(
            pd.DataFrame(data).add_prefix("x"), label.array if isinstance(label, pd.Series) else label
        )
    elif hasattr(data, "tocsc"):
        check_width(data.shape[1])
        source = Matrix(data.tocsc(), label)
    else:
        source = Matrix(
            np.ma.filled(data.astype(float), np.nan) if isinstance(data, np.ma.MaskedArray) else np.asarray(data), label
        )
    return source, source.label_name
