"""This module builds the Spark expressions for what --expand makes of a column."""

from __future__ import annotations

from typing import Any

from acs_spark.sources.base import Steps

_DAY_MICROSECONDS = 86_400e6


def quoted(name: str) -> str:
    """Return a name in backticks, so that Spark takes it for one identifier."""
    return "`" + name.replace("`", "``") + "`"


def _vector_entry(vector: Any, position: int) -> Any:
    """Return the expression for one entry of an ML vector, which may be dense or sparse in each row."""
    from pyspark.sql import functions

    fields = functions.unwrap_udt(vector)
    of_dense = functions.get(fields["values"], position)
    # array_position counts from 1, and gives 0 for an absent index. `get` then finds null, which stands for a zero.
    place = (functions.array_position(fields["indices"], position) - 1).cast("int")
    of_sparse = functions.coalesce(functions.get(fields["values"], place), functions.lit(0.0))
    is_dense = fields["type"] == 1
    is_sparse = fields["type"] == 0
    return functions.when(is_dense, of_dense).when(is_sparse, of_sparse)


def value_inside(name: str, kind: Any, steps: Steps) -> Any:
    """Return the expression for the value at these steps inside a column of the Spark type `kind`.

    The value is null where a key or position is absent. The expression is built without SQL text, in which Spark
    would replace a name such as ${u} by a setting.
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
    """Return SQL that turns `sql`, of the Spark type `kind`, into days since 1970 in UTC, as `arrow.to_days` does.

    An interval becomes its length in days, and a number is taken to be days already.
    """
    type_name = kind.typeName()
    if type_name == "daytimeinterval":
        return f"{sql} / INTERVAL '1' DAY"
    by_clock = f"timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01', CAST({sql} AS timestamp_ntz))"
    if type_name == "timestamp":
        microseconds = f"unix_micros({sql})"
    elif type_name in ("date", "timestamp_ntz"):
        microseconds = by_clock
    elif type_name == "string":
        ends_in_a_zone = f"{sql} RLIKE ':[0-9.]+(Z|[-+][0-9:]+)$'"
        microseconds = f"if({ends_in_a_zone}, unix_micros(CAST({sql} AS timestamp)), {by_clock})"
    else:
        return sql
    return f"{microseconds} / {_DAY_MICROSECONDS}D"
