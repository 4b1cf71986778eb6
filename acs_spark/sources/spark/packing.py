"""This module packs the columns of a DataFrame for their way from the JVM to Python, and unpacks the features.

The Arrow batches that reach a task have these columns:

- `file` and `start` say where each row was read.
- `column0`, `column1` and so on hold the columns that are not features.
- `features` holds all the features of a row, as one array or ML vector.
- `apart7`, for example, holds feature 7 if a cast to double would spoil it. Its place in `features` is then null.
- `stored` counts the stored entries of a sparse vector, and comes only when the features themselves are not read.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from acs_spark.sources.base import (
    Column,
    Conversion,
    Roles,
)
from acs_spark.sources.values import arrow
from acs_spark.statistics.tiles.blocks import Block, RowMajor


def smallest_cast(type_names: set[str]) -> str:
    """Return the smallest SQL type that holds all these Spark types exactly, so that fewer bytes cross from the JVM."""
    left = type_names - {"boolean"}
    for type_name, cast in (("byte", "tinyint"), ("short", "smallint"), ("float", "float")):
        left.discard(type_name)
        if not left:
            return cast
    return "double"


def exact_sql(column: Column, alias: str, type_name: str, conversion: Conversion) -> str:
    """Return SQL for a column that travels by itself, in a type that pandas leaves whole.

    `alias` is the column's name in SQL, and `type_name` is the name of its Spark type.
    """
    if column.kind == "other":
        return alias
    if column.kind == "text":
        return f"string(nanvl({alias}, NULL))" if type_name in ("float", "double") else f"string({alias})"
    if column.kind == "empty":
        return f"double({alias})"
    if type_name == "timestamp":  # The timestamps of pandas end in the year 2262.
        return f"unix_micros({alias}) * 1e-6D"
    if type_name == "long" and not conversion.is_plain([column.name]):  # With a null, pandas would make doubles.
        return f"CAST({alias} AS decimal(19, 0))"
    return alias


def unpacked_block(rows: pa.RecordBatch, roles: Roles) -> Block:
    """Return the features of a packed batch, with those that travelled apart put back in their places."""
    if roles.array is not None:
        return arrow.array_block(rows.column("features"), roles.array)
    table = arrow.to_compact(rows.column("features").flatten()).reshape(-1, roles.width)  # (rows, features)
    apart_names = [name for name in rows.schema.names if name.startswith("apart")]
    if apart_names and not table.flags.writeable:
        table = table.copy()
    for name in apart_names:
        place = int(name.removeprefix("apart"))
        table[:, place] = arrow.numbers_of(rows.column(name), roles.features[place], roles.conversion)
    return RowMajor(table, np.arange(roles.width))
