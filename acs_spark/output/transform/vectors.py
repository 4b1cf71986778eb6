"""This module keeps some entries of a Spark column of arrays or ML vectors. All the work runs in the JVM."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from acs_spark.errors import ScreeningError
from acs_spark.sources.spark.nested_columns import quoted


def wrong_length(column: str, found: int, length: int) -> ScreeningError:
    """Return the error for an array that has `found` entries, where `length` were screened."""
    return ScreeningError(
        f"Column {column!r} has {found:,} entries, but {length:,} were screened. Build it as it was then."
    )


def slice_column(frame: Any, column: str, output: str, indices: Sequence[int], length: int) -> Any:
    """Return the frame with the entries `indices` of `column` as the column `output`.

    Each array must have `length` entries. A sparse vector stays sparse, and a null stays null.

    No name enters SQL text, where Spark would substitute a ${variable}.
    """
    from pyspark.sql import functions

    field = frame.schema[column]
    arrays = frame[quoted(column)]
    declared_length = field.metadata.get("ml_attr", {}).get("num_attrs", length)
    if declared_length != length:
        raise wrong_length(column, declared_length, length)
    if field.dataType.typeName() != "array":
        return _slice_vectors(frame, column, output, indices, length)
    array_type = f"array<{field.dataType.elementType.simpleString()}>"
    kept = functions.array(*(arrays[index] for index in indices)).cast(array_type)
    message = f"Column {column!r} must have the {length:,} entries that were screened."
    refusal = functions.raise_error(functions.lit(message))
    checked = functions.when(functions.size(arrays) == length, kept).when(arrays.isNotNull(), refusal)
    return frame.withColumn(output, checked)


def _slice_vectors(frame: Any, column: str, output: str, indices: Sequence[int], length: int) -> Any:
    """Do the work of `slice_column` for a column of ML vectors, and keep the attributes of their entries."""
    from pyspark.ml.feature import VectorSlicer
    from pyspark.ml.functions import array_to_vector
    from pyspark.sql import functions

    if not indices:
        # VectorSlicer refuses an empty choice.
        return frame.withColumn(output, array_to_vector(functions.array().cast("array<double>")))
    field = frame.schema[column]
    vectors = frame[quoted(column)]
    # VectorSlicer fails on a null, and takes a dot in a name for a nested field.
    # It therefore gets columns with plain names, and zeros in place of each null.
    slicer_input = "_acs_spark_input"
    slicer_output = "_acs_spark_output"
    zeros = array_to_vector(functions.array_repeat(functions.lit(0.0), length))
    filled = functions.coalesce(vectors, zeros).alias(slicer_input, metadata=field.metadata)
    slicer = VectorSlicer(inputCol=slicer_input, outputCol=slicer_output, indices=list(indices))
    sliced = slicer.transform(frame.withColumn(slicer_input, filled))
    kept = sliced[slicer_output]
    if field.nullable:
        kept = functions.when(vectors.isNotNull(), kept)
    with_attributes = kept.alias(output, metadata=sliced.schema[slicer_output].metadata)
    return sliced.withColumn(output, with_attributes).drop(slicer_input, slicer_output)
