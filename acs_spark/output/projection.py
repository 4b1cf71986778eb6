"""Keep a result's retained features in another table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.engines.session import is_spark_frame
from acs_spark.errors import ScreeningError
from acs_spark.sources.frame import quoted
from acs_spark.sources.roles import Names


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


def keep_features(data: Any, run: Mapping[str, Any], others: Sequence[str]) -> Any:
    layout = run["input"]
    # Where each retained feature stood among all the columns, or all the entries of the array.
    positions = layout["feature_positions"]
    positions = [index if positions is None else positions[index] for index in run["retained_indices"]]
    if not (is_spark_frame(data) or isinstance(data, pd.DataFrame | pa.Table)):
        if np.ndim(data) != 2 or data.shape[1] != layout["width"] or others:
            raise ScreeningError(
                f"transform needs a DataFrame or, without `keep`, a matrix of the {layout['width']:,} columns that "
                "were screened."
            )
        return (data.tocsr() if hasattr(data, "tocsr") else data)[:, positions]
    names = Names([str(name) for name in (data.column_names if isinstance(data, pa.Table) else data.columns)])
    wanted = run["retained_features"] if layout["features_col"] is None else [layout["features_col"]]
    chosen = list(dict.fromkeys(names.find(name, "Column") for name in [*wanted, *others]))
    if is_spark_frame(data):
        # By position: Spark resolves names without regard to case.
        kept = data.toDF(*(f"c{index}" for index in range(len(names.names)))).select([f"c{index}" for index in chosen])
        kept = kept.toDF(*(names.names[index] for index in chosen))
    else:
        kept = data.select(chosen) if isinstance(data, pa.Table) else data.iloc[:, chosen]
    return (
        kept
        if layout["features_col"] is None
        else _keep_entries(kept, names.names[chosen[0]], positions, layout["width"])
    )


def _keep_entries(table: Any, column: str, entries: list[int], length: int) -> Any:
    """The array column is the table's first."""
    if isinstance(table, pa.Table):
        return pa.Table.from_pandas(_keep_entries(table.to_pandas(), column, entries, length), preserve_index=False)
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
