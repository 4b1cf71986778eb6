"""Keep some entries of a Spark column of arrays or ML vectors. It all runs in the JVM."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from acs_spark.errors import ScreeningError
from acs_spark.sources.spark.nested_columns import quoted


def wrong_length(column: str, found: int, length: int) -> ScreeningError:
    return ScreeningError(
        f"Column {column!r} has {found:,} entries, but {length:,} were screened. Build it as it was then."
    )


def slice_column(frame: Any, column: str, output: str, indices: Sequence[int], length: int) -> Any:
    """Add the chosen entries as `output`. A sparse vector stays sparse, and a null stays null.

    No name enters SQL text, where Spark would substitute a ${variable}.
    """
    from pyspark.sql import functions

    field, values = frame.schema[column], frame[quoted(column)]
    found = field.metadata.get("ml_attr", {}).get("num_attrs", length)
    if found != length:
        raise wrong_length(column, found, length)
    if field.dataType.typeName() != "array":
        return _slice_vectors(frame, column, output, indices, length)
    kept = functions.array(*(values[index] for index in indices)).cast(
        f"array<{field.dataType.elementType.simpleString()}>"
    )
    refusal = functions.raise_error(
        functions.lit(f"Column {column!r} must have the {length:,} entries that were screened.")
    )
    return frame.withColumn(
        output, functions.when(functions.size(values) == length, kept).when(values.isNotNull(), refusal)
    )


def _slice_vectors(frame: Any, column: str, output: str, indices: Sequence[int], length: int) -> Any:
    from pyspark.ml.feature import VectorSlicer
    from pyspark.ml.functions import array_to_vector
    from pyspark.sql import functions

    if not indices:  # VectorSlicer refuses an empty choice
        return frame.withColumn(output, array_to_vector(functions.array().cast("array<double>")))
    # VectorSlicer fails on a null, and takes a dot in a name for a nested field.
    source, target, vectors = "_acs_spark_input", "_acs_spark_output", frame[quoted(column)]
    filled = functions.coalesce(vectors, array_to_vector(functions.array_repeat(functions.lit(0.0), length)))
    sliced = VectorSlicer(inputCol=source, outputCol=target, indices=list(indices)).transform(
        frame.withColumn(source, filled.alias(source, metadata=frame.schema[column].metadata))
    )
    kept = functions.when(vectors.isNotNull(), sliced[target]) if frame.schema[column].nullable else sliced[target]
    return sliced.withColumn(output, kept.alias(output, metadata=sliced.schema[target].metadata)).drop(source, target)
