"""Spark expressions for what --expand makes of a column."""

from __future__ import annotations

from typing import Any

from acs_spark.sources.base import Steps

_DAY_MICROSECONDS = 86_400e6


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _vector_entry(vector: Any, position: int) -> Any:
    from pyspark.sql import functions

    fields = functions.unwrap_udt(vector)
    place = (functions.array_position(fields["indices"], position) - 1).cast("int")
    stored = functions.coalesce(functions.get(fields["values"], place), functions.lit(0.0))
    return functions.when(fields["type"] == 1, functions.get(fields["values"], position)).when(
        fields["type"] == 0, stored
    )


def value_inside(name: str, kind: Any, steps: Steps) -> Any:
    """The value at these steps inside a column of the Spark type `kind` is null where a key or position is absent.

    It is built without SQL text, in which Spark would replace a name such as ${u} by a setting.
    """
    from pyspark.sql import functions

    value = functions.col(name)
    for step in steps:
        if kind.typeName() == "struct":
            value = value.getField(str(step))
            kind = kind[step].dataType
        elif kind.typeName() == "map":
            value = functions.try_element_at(value, functions.lit(str(step)).cast(kind.keyType))
            kind = kind.valueType
        elif kind.typeName() == "array":
            value = functions.get(value, int(step))
            kind = kind.elementType
        else:
            return _vector_entry(value, int(step))
    return value


def in_days(sql: str, kind: Any) -> str:
    """Since 1970 in UTC, as `arrow.to_days` counts them. A number is taken to be that already."""
    if kind.typeName() == "timestamp":
        return f"unix_micros({sql}) / {_DAY_MICROSECONDS}D"
    if kind.typeName() in ("date", "timestamp_ntz", "string"):
        clock = f"timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01', CAST({sql} AS timestamp_ntz))"
        zoned = f"unix_micros(CAST({sql} AS timestamp))"
        micros = (
            f"if({sql} RLIKE ':[0-9.]+(Z|[-+][0-9:]+)$', {zoned}, {clock})" if kind.typeName() == "string" else clock
        )
        return f"{micros} / {_DAY_MICROSECONDS}D"
    return f"{sql} / INTERVAL '1' DAY" if kind.typeName() == "daytimeinterval" else sql
