"""This module tells the kind of a column from its Spark type."""

from __future__ import annotations

from typing import Any

from acs_spark.sources.base import (
    Column,
    Kind,
)

_KINDS: dict[str, Kind] = {
    **dict.fromkeys(["byte", "short", "integer", "long", "float", "double", "decimal"], "number"),
    **dict.fromkeys(["string", "varchar", "char", "binary"], "text"),
    **dict.fromkeys(["date", "timestamp", "timestamp_ntz", "daytimeinterval"], "time"),
    "boolean": "boolean",
    "void": "empty",
    "vectorudt": "array",
}


def describe_column(name: str, kind: Any) -> Column:
    type_name = kind.typeName()
    if type_name == "array" and (entry := describe_column(name, kind.elementType)).kind in ("number", "boolean"):
        return Column(name, "array", entry.step)
    step = 10.0**-kind.scale if type_name == "decimal" else float(type_name == "long")
    return Column(name, _KINDS.get(type_name, "other"), step)
