"""This module packs the columns of a DataFrame for their way from the JVM to Python."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from acs_spark.sources.base import (
    Roles,
)
from acs_spark.sources.values import arrow
from acs_spark.statistics.tiles.blocks import Block, RowMajor


def smallest_cast(type_names: set[str]) -> str:
    """To a type that holds all of these exactly. Fewer bytes then cross from the JVM."""
    left = type_names - {"boolean"}
    for type_name, cast in (("byte", "tinyint"), ("short", "smallint"), ("float", "float")):
        if not (left := left - {type_name}):
            return cast
    return "double"


def unpacked_block(rows: pa.RecordBatch, roles: Roles) -> Block:
    if roles.array is not None:
        return arrow.array_block(rows.column("features"), roles.array)
    table = arrow.to_compact(rows.column("features").flatten()).reshape(-1, roles.width)
    for name in (name for name in rows.schema.names if name.startswith("apart")):
        place = int(name.removeprefix("apart"))
        table = table if table.flags.writeable else table.copy()
        table[:, place] = arrow.numbers_of(rows.column(name), roles.features[place], roles.conversion)
    return RowMajor(table, np.arange(roles.width))
