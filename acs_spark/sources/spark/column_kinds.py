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
"""`_KINDS` maps the `typeName` of a Spark type to its kind."""


def describe_column(name: str, kind: Any) -> Column:
    """Describe a column whose Spark type is `kind`. An array counts as one only if it holds numbers or booleans."""
    type_name = kind.typeName()
    if type_name == "array":
        entry = describe_column(name, kind.elementType)
        if entry.kind in ("number", "boolean"):
            return Column(name, "array", entry.resolution)
    # Only decimals and 64-bit integers can hold more digits than a double, so only they have a resolution.
    resolution = 0.0
    if type_name == "decimal":
        resolution = 10.0**-kind.scale
    elif type_name == "long":
        resolution = 1.0
    return Column(name, _KINDS.get(type_name, "other"), resolution)
