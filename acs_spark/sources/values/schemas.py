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
from acs_spark.sources.base import INDEX, NUMERIC, Column
from acs_spark.sources.names import check_width
from acs_spark.sources.values import uuids

SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
SPARK_DECIMAL_DIGITS = 38
"""Spark's widest decimal has this many digits."""
_DOUBLE = pa.float64()
_VECTOR_FIELDS = ["type", "size", "indices", "values"]
_TEXT = (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view())


def plain_type(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType) and pa.types.is_nested(kind.storage_type):
        return kind.storage_type
    return kind.value_type if pa.types.is_run_end_encoded(kind) else kind


def _is_time(kind: pa.DataType) -> bool:
    return pa.types.is_temporal(kind) and not pa.types.is_interval(kind)


def is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def is_vector(kind: pa.DataType) -> bool:
    return pa.types.is_struct(kind) and kind.num_fields == 4 and [field.name for field in kind] == _VECTOR_FIELDS


def describe(name: str, kind: pa.DataType) -> Column:
    if pa.types.is_dictionary(kind):
        plain = describe(name, kind.value_type)
        # A dictionary of floats only saves space.
        is_nominal = pa.types.is_integer(kind.value_type) and not kind.ordered
        return plain._replace(ordered=kind.ordered and plain.kind == "text", is_coded=True, is_nominal=is_nominal)
    if kind == _DOUBLE:
        return Column(name, "number")
    kind = plain_type(kind)
    if pa.types.is_boolean(kind):
        return Column(name, "boolean")
    if pa.types.is_decimal(kind):
        return Column(name, "number", 10.0**-kind.scale)
    if pa.types.is_null(kind):
        return Column(name, "empty")
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return Column(name, "number", float(kind in (pa.int64(), pa.uint64())))
    if kind in _TEXT or uuids.is_uuid(kind):
        return Column(name, "text")
    if _is_time(kind):
        return Column(name, "time")
    if is_list(kind) and (entry := describe(name, kind.value_type)).kind in NUMERIC:
        return Column(name, "array", entry.step)
    if is_vector(kind):
        return Column(name, "array")
    return Column(name, "other")


def _tolerating_damage() -> Any:
    """A schema's metadata is free text, which says nothing if it has another shape than expected."""
    return contextlib.suppress(
        ValueError, AttributeError, KeyError, TypeError, OSError, RecursionError, pa.ArrowException
    )


def ml_attributes(schema: pa.Schema) -> dict[str, Any]:
    """What Spark ML recorded of each column, or of a vector's entries."""
    with _tolerating_damage():
        fields = json.loads(schema.metadata[SPARK_SCHEMA])["fields"]
        found = {field["name"]: field["metadata"].get("ml_attr") for field in fields if "metadata" in field}
        return {name: attributes for name, attributes in found.items() if isinstance(attributes, dict)}
    return {}


def special_texts(spark_schema: str | bytes | None) -> dict[str, str]:
    """The special texts of a Spark schema in JSON are its columns that have a collation, or a fixed length.

    Each is described in words, under its name in lower case.
    """
    found = {}
    with _tolerating_damage():
        for field in json.loads(spark_schema or "")["fields"]:
            declared = json.dumps([field["type"], field.get("metadata")])
            if re.search(r'"__COLLATIONS"|"string collate (?!UTF8_BINARY")', declared):
                found[field["name"].casefold()] = "a collation"
            elif lengths := set(re.findall(r'["<:,](char\(\d+\))', declared)):
                found[field["name"].casefold()] = f"the type {' and '.join(sorted(lengths))}"
    return found


def describe_all(schema: pa.Schema, written_schema: bytes | None = None) -> list[Column]:
    """With what pandas and Spark ML recorded: which columns are an index, and which are categories.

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
    with _tolerating_damage():
        written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written_schema))) if written_schema else ()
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


def numbered_entries(array: str, length: int | None, attributes: Mapping[str, Any] | None = None) -> list[str]:
    """Names such as `features[3]`, or those in a vector's Spark ML `attributes`."""
    if length is None:
        raise ScreeningError(f"Column {array!r} holds no array: the input is empty, or all are null. Check the input.")
    check_width(length)
    names = [f"{array}[{index}]" for index in range(length)]
    groups = (attributes or {}).get("attrs", {}).values()
    given = {entry["idx"]: entry["name"] for group in groups for entry in group if "name" in entry}
    if len(set(given.values())) == len(given):
        names = [given.get(index, name) for index, name in enumerate(names)]
    return names


def nominal_entries(attributes: Mapping[str, Any] | None) -> dict[int, bool]:
    return {entry["idx"]: bool(entry.get("ord")) for entry in (attributes or {}).get("attrs", {}).get("nominal", [])}


def declares_no_order(attributes: Mapping[str, Any]) -> bool:
    """Of a plain column, by its Spark ML `attributes`. A Bucketizer's output is nominal too, but has an order."""
    return attributes.get("type") == "nominal" and not attributes.get("ord")
