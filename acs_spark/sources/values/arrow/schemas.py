"""This module describes columns by their Arrow types, and by what pandas and Spark recorded about them."""

from __future__ import annotations

import base64
import contextlib
import json
import re
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from acs_spark.errors import ScreeningError
from acs_spark.sources.base import INDEX, NUMERIC, Column, SpecialText
from acs_spark.sources.names import check_width
from acs_spark.sources.values import uuids

SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
"""Spark keeps its own schema, in JSON, under this key of a Parquet file's metadata."""
SPARK_DECIMAL_DIGITS = 38
"""Spark's widest decimal has this many digits."""
DOUBLE = pa.float64()
_VECTOR_FIELDS = ["type", "size", "indices", "values"]
"""Spark stores an ML vector as a struct of these fields."""
_TEXT = (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view())


def plain_type(kind: pa.DataType) -> pa.DataType:
    """Return the type without its run-end encoding, or without an extension type around a nested one."""
    if isinstance(kind, pa.BaseExtensionType) and pa.types.is_nested(kind.storage_type):
        return kind.storage_type
    return kind.value_type if pa.types.is_run_end_encoded(kind) else kind


def is_time(kind: pa.DataType) -> bool:
    """Return whether the type is a date, a timestamp, a time of day or a duration."""
    return pa.types.is_temporal(kind) and not pa.types.is_interval(kind)


def is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def is_vector(kind: pa.DataType) -> bool:
    """Return whether the type is the struct in which Spark stores an ML vector."""
    if not pa.types.is_struct(kind) or kind.num_fields != len(_VECTOR_FIELDS):
        return False
    return [field.name for field in kind] == _VECTOR_FIELDS


def describe(name: str, kind: pa.DataType) -> Column:
    """Return the description of a column that its Arrow type alone gives."""
    if pa.types.is_dictionary(kind):
        plain = describe(name, kind.value_type)
        # A dictionary of integers declares codes, whereas a dictionary of floats only saves space.
        is_nominal = pa.types.is_integer(kind.value_type) and not kind.ordered
        return plain._replace(ordered=kind.ordered and plain.kind == "text", is_coded=True, is_nominal=is_nominal)
    if kind == DOUBLE:
        return Column(name, "number")
    kind = plain_type(kind)
    if pa.types.is_boolean(kind):
        return Column(name, "boolean")
    if pa.types.is_decimal(kind):
        return Column(name, "number", resolution=10.0**-kind.scale)
    if pa.types.is_null(kind):
        return Column(name, "empty")
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return Column(name, "number", resolution=1.0 if kind in (pa.int64(), pa.uint64()) else 0.0)
    if kind in _TEXT or uuids.is_uuid(kind):
        return Column(name, "text")
    if is_time(kind):
        return Column(name, "time")
    if is_list(kind):
        entry = describe(name, kind.value_type)
        if entry.kind in NUMERIC:
            return Column(name, "array", resolution=entry.resolution)
    if is_vector(kind):
        return Column(name, "array")
    return Column(name, "other")


def _tolerating_damage() -> Any:
    """Return a context that ignores the errors of reading a schema's metadata.

    The metadata is free text, which says nothing if it has another shape than expected.
    """
    return contextlib.suppress(
        ValueError, AttributeError, KeyError, TypeError, OSError, RecursionError, pa.ArrowException
    )


def ml_attributes(schema: pa.Schema) -> dict[str, Any]:
    """Return what Spark ML recorded about each column, or about a vector's entries, by the column's name."""
    with _tolerating_damage():
        fields = json.loads(schema.metadata[SPARK_SCHEMA])["fields"]
        found = {field["name"]: field["metadata"].get("ml_attr") for field in fields if "metadata" in field}
        return {name: attributes for name, attributes in found.items() if isinstance(attributes, dict)}
    return {}


def special_texts(spark_schema: str | bytes | None) -> dict[str, SpecialText]:
    """Return the columns of a Spark schema in JSON that have a collation, or a fixed length.

    Each stands under its name in lower case.
    """
    found = {}
    with _tolerating_damage():
        for field in json.loads(spark_schema or "")["fields"]:
            declared = json.dumps([field["type"], field.get("metadata")])
            if re.search(r'"__COLLATIONS"|"string collate (?!UTF8_BINARY")', declared):
                found[field["name"].casefold()] = SpecialText("a collation")
            elif lengths := sorted(set(re.findall(r'["<:,]char\((\d+)\)', declared))):
                types = " and ".join(f"char({length})" for length in lengths)
                only_length = int(lengths[0]) if len(lengths) == 1 else None
                found[field["name"].casefold()] = SpecialText(f"the type {types}", only_length)
    return found


def describe_all(schema: pa.Schema, written_schema: bytes | None = None) -> list[Column]:
    """Describe the columns of a schema, with what pandas and Spark ML recorded: which are an index, or categories.

    Parquet gives a dictionary of numbers back as plain numbers. `written_schema` is Arrow's record of it, in base64.
    """
    index: set[str] = set()
    coded: set[str] = set()
    ordered: set[str] = set()
    nominal = {name for name, attributes in ml_attributes(schema).items() if declares_no_order(attributes)}
    with _tolerating_damage():
        pandas = json.loads(schema.metadata[b"pandas"])
        index = {name for name in pandas["index_columns"] if isinstance(name, str)}
        categoricals = [entry for entry in pandas["columns"] if entry["pandas_type"] == "categorical"]
        coded = {entry["field_name"] for entry in categoricals}
        nominal |= {entry["field_name"] for entry in categoricals if not entry["metadata"]["ordered"]}
        ordered = coded - nominal
    if written_schema:
        with _tolerating_damage():
            written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written_schema)))
            nominal |= {field.name for field in written if describe("", field.type).is_nominal}

    def as_declared(column: Column) -> Column:
        return column._replace(
            excluded_as=INDEX if column.name in index else "",
            ordered=column.ordered or (column.name in ordered and column.kind == "text"),
            is_coded=column.is_coded or column.name in coded,
            is_nominal=column.is_nominal or (column.name in nominal and column.kind == "number"),
        )

    declared = index | coded | nominal
    columns = map(describe, schema.names, schema.types)
    return [as_declared(column) if column.name in declared else column for column in columns]


def _entries_by_type(attributes: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """Return the lists in which Spark ML describes a vector's entries, under their types such as "nominal"."""
    return (attributes or {}).get("attrs", {})


def numbered_entries(array: str, length: int | None, attributes: Mapping[str, Any] | None = None) -> list[str]:
    """Return a name for each entry of an array column, such as `features[3]`.

    The names in a vector's Spark ML `attributes` are used instead, if they are distinct. `length` is None if no row
    holds an array, which is an error.
    """
    if length is None:
        raise ScreeningError(f"Column {array!r} holds no array: the input is empty, or all are null. Check the input.")
    check_width(length)
    names = [f"{array}[{index}]" for index in range(length)]
    recorded = {}
    for entries in _entries_by_type(attributes).values():
        recorded.update({entry["idx"]: entry["name"] for entry in entries if "name" in entry})
    if len(set(recorded.values())) == len(recorded):
        names = [recorded.get(index, name) for index, name in enumerate(names)]
    return names


def nominal_entries(attributes: Mapping[str, Any] | None) -> dict[int, bool]:
    """Return the positions that a vector's `attributes` mark as categories, each with whether it has an order."""
    return {entry["idx"]: bool(entry.get("ord")) for entry in _entries_by_type(attributes).get("nominal", [])}


def declares_no_order(attributes: Mapping[str, Any]) -> bool:
    """Return whether a plain column's Spark ML `attributes` say that it holds categories in no order.

    A Bucketizer's output is nominal too, but has an order.
    """
    return attributes.get("type") == "nominal" and not attributes.get("ord")
