"""`transform`: keep the retained features of another table. A table keeps its type, and a path is read."""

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


def column_keys(data: Any) -> Sequence[Any] | None:
    """The names of a table's columns; None for a matrix."""
    if is_polars(data):
        return data.collect_schema().names()
    if isinstance(data, pa.Table | pa.RecordBatch):
        return data.schema.names
    if isinstance(data, np.ndarray):
        return data.dtype.names
    return list(data.columns) if is_spark_frame(data) or isinstance(data, pd.DataFrame) else None


def take_columns(table: Any, positions: Sequence[int]) -> Any:
    """By position, since Spark ignores letter case in a name, and Polars could take one for a pattern."""
    keys = column_keys(table) or ()
    if is_spark_frame(table):
        kept = table.toDF(*(f"c{index}" for index in range(len(keys)))).select([f"c{index}" for index in positions])
        return kept.toDF(*(keys[index] for index in positions))
    if is_polars(table):
        import polars  # the caller has it

        return table.select(polars.nth(positions))
    if isinstance(table, np.ndarray):
        return table[[keys[index] for index in positions]]
    return table.iloc[:, positions] if isinstance(table, pd.DataFrame) else table.select(positions)


def keep_features(data: Any, run: RunRecord, keep: Any) -> Any:
    data, layout, is_transposed = as_table(data), run["input"], bool(run["options"].get("transpose"))
    keys = column_keys(data)
    is_one = (
        isinstance(keep, str | bytes) or not isinstance(keep, Iterable) or position_of(keys or [], keep) is not None
    )
    others = [] if keep is None else [keep] if is_one else list(keep)
    # Where each retained feature stood among all the columns, or all the entries of the array.
    positions = layout["feature_positions"]
    positions = [index if positions is None else positions[index] for index in run["retained_indices"]]
    if is_path(data) and is_h5ad(data, reading_options(run)):
        data = read_h5ad(locate(str(data), "arrow"))
    if is_anndata(data):  # its obs stays whole, so there is nothing to `keep`
        return _keep_genes(data, run)
    if is_transposed and (keys is not None or is_path(data)):
        kept = _keep_rows(data, run, [*run["retained_features"], *map(name_of, others)])
        if kept is not None:
            return kept
    if is_path(data):
        data = read_again(data, run, list(map(name_of, others)))
        if layout["features_col"] not in data.columns:
            return data
        keys = list(data.columns)
    elif keys is not None:
        data = with_expanded(data, run, list(map(name_of, others)))
        keys = column_keys(data)
    if keys is None:
        return _keep_in_matrix(data, positions, layout["width"], is_transposed, others)
    names = Names(names_of(keys))
    others = [name_of(name) if (at := position_of(keys, name)) is None else names.names[at] for name in others]
    wanted = run["retained_features"] if layout["features_col"] is None else [layout["features_col"]]
    chosen = list(dict.fromkeys(names.find(name, "Column") for name in [*wanted, *others]))
    kept = take_columns(data, chosen)
    if layout["features_col"] is None:
        return kept
    return _keep_entries(kept, names.names[chosen[0]], positions, layout["width"])


def _keep_in_matrix(data: Any, positions: list[int], width: int, is_transposed: bool, others: list[Any]) -> Any:
    shape: Sequence[int] = getattr(data, "shape", ())
    by_rows = is_transposed and len(shape) == 2 and shape[0] == width
    if len(shape) != 2 or not (by_rows or shape[1] == width) or others:
        raise ScreeningError(
            f"transform needs a DataFrame or, without `keep`, a matrix of the {width:,} columns that were screened."
        )
    matrix = data.tocsr() if hasattr(data, "tocsr") else data
    return matrix[positions] if by_rows else matrix[:, positions]


def _keep_genes(data: Any, run: RunRecord) -> Any:
    wanted = run["retained_features"]
    if run["options"].get("layer") == "raw" and data.raw is not None:  # it may have genes that X has lost
        data = data.raw.to_adata()
    in_rows = distinct_names(data.obs_names)[0] if run["options"].get("transpose") else []
    by_rows = bool(in_rows) and set(wanted) <= set(in_rows)
    genes = Names(in_rows if by_rows else distinct_names(data.var_names)[0])
    chosen = [genes.find(name, "Gene") for name in wanted]
    kept = data[chosen] if by_rows else data[:, chosen]
    return kept.to_memory() if data.isbacked else kept.copy()


def _keep_rows(data: Any, run: RunRecord, wanted: list[str]) -> Any:
    """Of a table with features in rows. None if it has been transposed since, and has them in its columns."""
    keys = set(names_of(column_keys(data) or ()))
    if is_spark_frame(data) and wanted and set(wanted) <= keys:
        return None
    try:
        source = open_again(data, run)
        assert isinstance(source, Transposed)
        names = Names(list(source.places))
        rows = list(dict.fromkeys(names.find(name, "Row") for name in wanted))
    except ScreeningError:
        if set(wanted) <= keys:
            return None
        raise
    if is_path(data) or is_spark_frame(data):
        samples = source.column(SAMPLE).to_pylist()
        kept = [names.names[row] for row in rows]
        values = np.array([source.column(name).to_numpy(zero_copy_only=False) for name in kept])
        table = pd.DataFrame(values.reshape(len(kept), len(samples)), pd.Index(kept, object), samples)
        if is_path(data):
            return table
        first = data.schema.names[0]
        cells = [(name, *values) for name, values in zip(table.index, table.to_numpy().tolist(), strict=True)]
        kind = "string" if values.dtype == object else "double"
        if kind == "string":
            cells = [tuple(None if pd.isna(cell) else str(cell) for cell in row) for row in cells]
        types = ", ".join(["c string", *(f"c{at} {kind}" for at in range(len(samples)))])
        return data.sparkSession.createDataFrame(cells, types).toDF(first, *samples)
    if is_polars(data):
        import polars

        return data.select(polars.all().gather(rows))
    return data.iloc[rows] if isinstance(data, pd.DataFrame) else data.take(pa.array(rows, pa.int64()))


def _keep_entries(table: Any, column: str, entries: list[int], length: int) -> Any:
    """The array column is the table's first."""
    if is_spark_frame(table):
        return slice_column(table, column, column, entries, length)
    if is_polars(table):
        import polars

        first = polars.nth(0)
        return table.with_columns(
            (first.arr.to_list() if table.collect_schema()[column] == polars.Array else first).list.gather(entries)
        )
    if isinstance(table, pa.Table | pa.RecordBatch):
        kept = _keep_entries(table.select([0]).to_pandas(ignore_metadata=True), column, entries, length)
        return table.set_column(0, column, pa.array(kept[column], from_pandas=True))
    table = table.copy()
    table.isetitem(0, table.iloc[:, 0].map(lambda row: _entries_of(row, column, length)[entries], na_action="ignore"))
    return table


def _entries_of(row: Any, column: str, length: int) -> Array:
    """Of a list, an array or an ML vector. Read from Parquet, a vector is a dict of its fields."""
    if isinstance(row, dict) and row["type"] == 0:  # Spark's VectorUDT: 0 is sparse, and 1 dense
        values = np.zeros(int(row["size"]))
        values[row["indices"]] = row["values"]
    else:
        values = np.asarray(
            row["values"] if isinstance(row, dict) else row.toArray() if hasattr(row, "toArray") else row
        )
    if len(values) != length:
        raise wrong_length(column, len(values), length)
    return values
