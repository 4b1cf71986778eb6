"""This module keeps the retained features of another table, for `transform`.

A table keeps its type, and a path is read into a pandas DataFrame. A key is a column's name as its table has it, which
in pandas need not be text.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.engines.session import is_spark_frame
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.options import name_of
from acs_spark.output.run_record import RunRecord
from acs_spark.output.transform.rereading import open_again, read_again, reading_options, with_expanded
from acs_spark.output.transform.vectors import slice_column, wrong_length
from acs_spark.sources.memory.containers import as_table, is_polars, names_of, position_of
from acs_spark.sources.memory.genes import SAMPLE, distinct_names, is_anndata, read_h5ad
from acs_spark.sources.memory.transposing import Transposed
from acs_spark.sources.names import Names
from acs_spark.sources.opening import is_h5ad, is_path
from acs_spark.storage.locations import locate

_SPARSE_VECTOR = 0
"""Spark's VectorUDT stores this `type` for a sparse vector, and 1 for a dense one."""


def column_keys(data: Any) -> Sequence[Any] | None:
    """Return the keys of a table's columns, or None for a matrix or a path."""
    if is_polars(data):
        return data.collect_schema().names()
    if isinstance(data, pa.Table | pa.RecordBatch):
        return data.schema.names
    if isinstance(data, np.ndarray):
        return data.dtype.names
    if is_spark_frame(data) or isinstance(data, pd.DataFrame):
        return list(data.columns)
    return None


def take_columns(table: Any, positions: Sequence[int]) -> Any:
    """Return the same kind of table, with only the columns at these positions.

    They are not taken by name, since Spark ignores letter case in a name, and Polars could take one for a pattern.
    """
    keys = column_keys(table) or ()
    if is_spark_frame(table):
        numbered = table.toDF(*(f"c{index}" for index in range(len(keys))))
        kept = numbered.select([f"c{index}" for index in positions])
        return kept.toDF(*(keys[index] for index in positions))
    if is_polars(table):
        import polars  # The caller has it, since the table is one of Polars'.

        return table.select(polars.nth(positions))
    if isinstance(table, np.ndarray):
        return table[[keys[index] for index in positions]]
    return table.iloc[:, positions] if isinstance(table, pd.DataFrame) else table.select(positions)


def keep_features(data: Any, run: RunRecord, keep: Any) -> Any:
    """Return the run's retained features of `data`, best first, followed by the column or columns `keep`."""
    data = as_table(data)
    keys = column_keys(data)
    others = _as_list(keep, keys)
    if is_path(data) and is_h5ad(data, reading_options(run)):
        data = read_h5ad(locate(str(data), "arrow"))
    if is_anndata(data):
        # Its obs stays whole, so there is nothing to `keep`.
        return _keep_genes(data, run)
    if keys is None and not is_path(data):
        return _keep_in_matrix(data, run, others)
    other_names = list(map(name_of, others))
    if run["options"].get("transpose"):
        kept = _keep_rows(data, run, [*run["retained_features"], *other_names])
        if kept is not None:
            return kept
    if not is_path(data):
        return _keep_columns(with_expanded(data, run, other_names), run, others)
    table = read_again(data, run, other_names)
    # The table has just the wanted columns, so only an array column remains to be cut down.
    if run["input"]["features_col"] in table.columns:
        return _keep_columns(table, run, others)
    return table


def _as_list(keep: Any, keys: Sequence[Any] | None) -> list[Any]:
    """Return the columns that `keep` names as a list. A tuple is one name if the table has such a key."""
    if keep is None:
        return []
    if isinstance(keep, str | bytes) or not isinstance(keep, Iterable):
        return [keep]
    if position_of(keys or [], keep) is not None:
        return [keep]
    return list(keep)


def _retained_positions(run: RunRecord) -> list[int]:
    """Return where each retained feature stood among all the input's columns, or all the entries of its array."""
    positions = run["input"]["feature_positions"]
    if positions is None:
        return list(run["retained_indices"])
    return [positions[index] for index in run["retained_indices"]]


def _keep_columns(table: Any, run: RunRecord, others: list[Any]) -> Any:
    """Keep the retained features of a table whose columns have names, and then the `others`."""
    keys = column_keys(table)
    assert keys is not None
    names = Names(names_of(keys))
    array_column = run["input"]["features_col"]
    wanted = list(run["retained_features"]) if array_column is None else [array_column]
    for key in others:
        position = position_of(keys, key)
        wanted.append(name_of(key) if position is None else names.names[position])
    chosen = list(dict.fromkeys(names.find(name, "Column") for name in wanted))
    kept = take_columns(table, chosen)
    if array_column is None:
        return kept
    return _keep_entries(kept, names.names[chosen[0]], _retained_positions(run), run["input"]["width"])


def _keep_in_matrix(data: Any, run: RunRecord, others: list[Any]) -> Any:
    """Keep the retained columns of a matrix by position. After --transpose, keep its rows if their number fits."""
    width = run["input"]["width"]
    shape: Sequence[int] = getattr(data, "shape", ())
    is_matrix = len(shape) == 2
    by_rows = is_matrix and bool(run["options"].get("transpose")) and shape[0] == width
    by_columns = is_matrix and shape[1] == width
    if others or not (by_rows or by_columns):
        raise ScreeningError(
            f"transform needs a DataFrame or, without `keep`, a matrix of the {width:,} columns that were screened."
        )
    positions = _retained_positions(run)
    matrix = data.tocsr() if hasattr(data, "tocsr") else data
    return matrix[positions] if by_rows else matrix[:, positions]


def _keep_genes(data: Any, run: RunRecord) -> Any:
    """Return a new AnnData of the retained genes. After --transpose, they are its rows if it has them all there."""
    wanted = run["retained_features"]
    if run["options"].get("layer") == "raw" and data.raw is not None:
        # The raw layer may have genes that X has lost.
        data = data.raw.to_adata()
    row_names = distinct_names(data.obs_names)[0] if run["options"].get("transpose") else []
    by_rows = bool(row_names) and set(wanted) <= set(row_names)
    genes = Names(row_names if by_rows else distinct_names(data.var_names)[0])
    chosen = [genes.find(name, "Gene") for name in wanted]
    kept = data[chosen] if by_rows else data[:, chosen]
    return kept.to_memory() if data.isbacked else kept.copy()


def _keep_rows(data: Any, run: RunRecord, wanted: list[str]) -> Any:
    """Keep the `wanted` rows of a table that has its features in rows.

    Return None if the table has been transposed since the run, and has the features in its columns.
    """
    are_columns = set(wanted) <= set(names_of(column_keys(data) or ()))
    if is_spark_frame(data) and wanted and are_columns:
        return None
    try:
        source = open_again(data, run)
        assert isinstance(source, Transposed)
        names = Names(list(source.places))
        rows = list(dict.fromkeys(names.find(name, "Row") for name in wanted))
    except ScreeningError:
        if are_columns:
            return None
        raise
    if is_path(data) or is_spark_frame(data):
        return _rows_from_source(data, source, [names.names[row] for row in rows])
    if is_polars(data):
        import polars

        return data.select(polars.all().gather(rows))
    return data.iloc[rows] if isinstance(data, pd.DataFrame) else data.take(pa.array(rows, pa.int64()))


def _rows_from_source(data: Any, source: Transposed, names: list[str]) -> Any:
    """Build a table of the named rows from the `source`, for `data` whose rows cannot be taken by position.

    A path gives a pandas DataFrame. A Spark DataFrame gives another, whose first column has the names.
    """
    samples = source.column(SAMPLE).to_pylist()
    values = np.array([source.column(name).to_numpy(zero_copy_only=False) for name in names])
    table = pd.DataFrame(values.reshape(len(names), len(samples)), pd.Index(names, object), samples)
    if is_path(data):
        return table
    name_column = data.schema.names[0]
    rows = [(name, *own) for name, own in zip(table.index, table.to_numpy().tolist(), strict=True)]
    value_type = "string" if values.dtype == object else "double"
    if value_type == "string":
        rows = [tuple(None if pd.isna(value) else str(value) for value in row) for row in rows]
    # The schema is SQL text, so it has plain names, which the real ones then replace.
    schema = ", ".join(["c string", *(f"c{place} {value_type}" for place in range(len(samples)))])
    return data.sparkSession.createDataFrame(rows, schema).toDF(name_column, *samples)


def _keep_entries(table: Any, column: str, entries: list[int], length: int) -> Any:
    """Cut the table's first column, which is named `column` and holds arrays of this `length`, down to `entries`."""
    if is_spark_frame(table):
        return slice_column(table, column, column, entries, length)
    if is_polars(table):
        import polars

        lists = polars.nth(0)
        if table.collect_schema()[column] == polars.Array:
            lists = lists.arr.to_list()
        return table.with_columns(lists.list.gather(entries))
    if isinstance(table, pa.Table | pa.RecordBatch):
        kept = _keep_entries(table.select([0]).to_pandas(ignore_metadata=True), column, entries, length)
        return table.set_column(0, column, pa.array(kept[column], from_pandas=True))
    table = table.copy()
    table.isetitem(0, table.iloc[:, 0].map(lambda row: _entries_of(row, column, length)[entries], na_action="ignore"))
    return table


def _entries_of(row: Any, column: str, length: int) -> Array:
    """Return all the entries of one list, array or ML vector, with the shape (length,).

    A vector that was read from Parquet is a dict of its fields.
    """
    if isinstance(row, dict) and row["type"] == _SPARSE_VECTOR:
        values = np.zeros(int(row["size"]))
        values[row["indices"]] = row["values"]
    elif isinstance(row, dict):
        values = np.asarray(row["values"])
    elif hasattr(row, "toArray"):
        values = np.asarray(row.toArray())
    else:
        values = np.asarray(row)
    if len(values) != length:
        raise wrong_length(column, len(values), length)
    return values
