"""Keep a result's retained features in another table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.engines.session import is_spark_frame
from acs_spark.errors import ScreeningError
from acs_spark.options import name_of
from acs_spark.sources.containers import is_polars, names_of, position_of
from acs_spark.sources.frame import quoted
from acs_spark.sources.genes import is_anndata
from acs_spark.sources.names import Names


def slice_vectors(frame: Any, column: str, output: str, indices: Sequence[int], length: int) -> Any:
    """Add the vectors' chosen entries as `output`. Sparse vectors stay sparse, and it all runs in the JVM."""
    from pyspark.ml.feature import VectorSlicer
    from pyspark.ml.functions import array_to_vector
    from pyspark.sql import functions

    attributes = frame.schema[column].metadata.get("ml_attr", {})
    found = attributes.get("num_attrs", length)
    if found != length:
        raise ScreeningError(
            f"Column {column!r} has {found:,} entries, but {length:,} were screened. Build it as it was then."
        )
    if not indices:  # VectorSlicer refuses an empty choice
        return frame.withColumn(output, array_to_vector(functions.array().cast("array<double>")))
    # VectorSlicer takes a dot in a name for a nested field.
    source, target = "_acs_spark_input", "_acs_spark_output"
    sliced = VectorSlicer(inputCol=source, outputCol=target, indices=list(indices)).transform(
        frame.withColumn(source, frame[quoted(column)])
    )
    return sliced.withColumn(output, sliced[target]).drop(source, target)


def _labels_of(data: Any) -> Sequence[Any] | None:
    """The names of a table's columns; None for a matrix."""
    if is_polars(data):
        return data.collect_schema().names()
    if isinstance(data, pa.Table | pa.RecordBatch):
        return data.schema.names
    return list(data.columns) if is_spark_frame(data) or isinstance(data, pd.DataFrame) else None


def keep_features(data: Any, run: Mapping[str, Any], keep: Any) -> Any:
    layout = run["input"]
    if is_anndata(data):  # its obs stays whole, so there is nothing to `keep`
        genes = Names(names_of(data.var_names))
        return data[:, [genes.find(name, "Gene") for name in run["retained_features"]]].copy()
    if not (is_spark_frame(data) or is_polars(data) or isinstance(data, pd.DataFrame | pa.RecordBatch)):
        data = pa.table(data) if hasattr(data, "__arrow_c_stream__") else data
    labels = _labels_of(data)
    is_one = (
        isinstance(keep, str | bytes) or not isinstance(keep, Iterable) or position_of(labels or [], keep) is not None
    )
    others = [] if keep is None else [keep] if is_one else list(keep)
    # Where each retained feature stood among all the columns, or all the entries of the array.
    positions = layout["feature_positions"]
    positions = [index if positions is None else positions[index] for index in run["retained_indices"]]
    if labels is None:
        if np.ndim(data) != 2 or data.shape[1] != layout["width"] or others:
            raise ScreeningError(
                f"transform needs a DataFrame or, without `keep`, a matrix of the {layout['width']:,} columns that "
                "were screened."
            )
        return (data.tocsr() if hasattr(data, "tocsr") else data)[:, positions]
    names = Names(names_of(labels))
    others = [name_of(name) if (at := position_of(labels, name)) is None else names.names[at] for name in others]
    wanted = run["retained_features"] if layout["features_col"] is None else [layout["features_col"]]
    chosen = list(dict.fromkeys(names.find(name, "Column") for name in [*wanted, *others]))
    if is_spark_frame(data):
        # By position: Spark resolves names without regard to case.
        kept = data.toDF(*(f"c{index}" for index in range(len(names.names)))).select([f"c{index}" for index in chosen])
        kept = kept.toDF(*(names.names[index] for index in chosen))
    elif is_polars(data):
        import polars  # the caller has it

        kept = data.select(polars.nth(chosen))  # a name could be taken for a pattern
    else:
        kept = data.iloc[:, chosen] if isinstance(data, pd.DataFrame) else data.select(chosen)
    return (
        kept
        if layout["features_col"] is None
        else _keep_entries(kept, names.names[chosen[0]], positions, layout["width"])
    )


def _keep_entries(table: Any, column: str, entries: list[int], length: int) -> Any:
    """The array column is the table's first."""
    if is_polars(table):
        import polars

        first = polars.nth(0)
        return table.with_columns(
            (first.arr.to_list() if table.collect_schema()[column] == polars.Array else first).list.gather(entries)
        )
    if isinstance(table, pa.Table | pa.RecordBatch):
        return type(table).from_pandas(_keep_entries(table.to_pandas(), column, entries, length), preserve_index=False)
    if isinstance(table, pd.DataFrame):
        table = table.copy()
        table.isetitem(0, table.iloc[:, 0].map(lambda row: np.asarray(row)[entries], na_action="ignore"))
        return table
    if table.schema[0].dataType.typeName() != "array":
        return slice_vectors(table, column, column, entries, length)
    from pyspark.sql import functions

    return table.withColumn(
        column, functions.expr(f"array({', '.join(f'{quoted(column)}[{entry}]' for entry in entries)})")
    )
