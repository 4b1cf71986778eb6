"""Turn Arrow columns of any numeric type into blocks."""

from __future__ import annotations

import base64
import contextlib
import decimal
import json
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.errors import ScreeningError, first_line
from acs_spark.kernels.arrays import Array
from acs_spark.sources.base import INDEX, NUMERIC, ArrayEntries, Batch, Column, Conversion, Roles
from acs_spark.sources.names import check_width
from acs_spark.sources.values import times, uuids
from acs_spark.statistics.tiles.blocks import Block, Columns, RowMajor, Sparse

SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
SPARK_DECIMAL_DIGITS = 38
"""Spark's widest decimal has this many digits."""
_DOUBLE = pa.float64()
_COMPACT_TYPES = frozenset([pa.bool_(), pa.int8(), pa.uint8(), pa.int16(), pa.uint16(), pa.float32()])
_VECTOR_FIELDS = ["type", "size", "indices", "values"]
_TEXT = (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view())
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_DAY = 86_400.0
_SHORT_NUMBER = r"^(0|-?[1-9]\d{0,5})(\.\d{1,6})?$"
_EXACT = decimal.Context(prec=100)
_MORE_THAN_A_DOUBLE = re.compile(r"[-+]?(\d+|[\d.]{19,})")
"""Text that is meant exactly. Shorter decimals and exponents are how programs print doubles."""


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


def plain(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array, neither dictionary-encoded nor wrapped in an extension type."""
    if isinstance(values, pa.ChunkedArray):
        values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    if isinstance(values, pa.ExtensionArray):
        return values.storage
    if isinstance(values, pa.DictionaryArray):
        levels = values.dictionary
        return (levels.cast(pa.large_string()) if levels.type == pa.string_view() else levels).take(values.indices)
    return pc.run_end_decode(values) if pa.types.is_run_end_encoded(values.type) else values


def to_floats(values: pa.Array | pa.ChunkedArray, offset: decimal.Decimal | None = None) -> Array:
    """Nulls become NaN. An `offset` is subtracted exactly, before rounding."""
    values = plain(values)
    kind = values.type
    if offset is not None:
        return _from_offset(values, offset)
    if _is_time(kind):
        ticks = to_floats(values.view(pa.int32() if kind.bit_width == 32 else pa.int64()))
        return ticks * (_DAY if kind == pa.date32() else _SECONDS[getattr(kind, "unit", "ms")])
    if kind != _DOUBLE:
        if pa.types.is_decimal(kind):
            values = values.cast(pa.string())  # Arrow's direct cast is not always the nearest double
        values = values.cast(_DOUBLE, safe=False)
    return values.to_numpy(zero_copy_only=False)


def compact_type(kind: pa.DataType, has_nulls: bool) -> np.dtype[Any]:
    """The type in which a block holds such values."""
    if kind not in _COMPACT_TYPES:
        return np.dtype(float)
    return np.dtype(np.float32 if has_nulls else np.int8 if kind == pa.bool_() else kind.to_pandas_dtype())


def to_compact(values: pa.Array | pa.ChunkedArray) -> Array:
    """As `to_floats`, but small integers and single precision stay small."""
    values = plain(values)
    if (dtype := compact_type(values.type, values.null_count > 0)) == np.float64:
        return to_floats(values)
    return values.cast(pa.from_numpy_dtype(dtype)).to_numpy(zero_copy_only=False)


def nan_as_null(values: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_nan(values), None, values) if pa.types.is_floating(values.type) else values


def to_texts(values: pa.Array | pa.ChunkedArray, null_values: Sequence[str] = ()) -> pa.Array:
    values = plain(values)
    if uuids.is_uuid(values.type):
        values = uuids.to_texts(values)
    try:
        texts = values.cast(pa.string())
        texts.validate(full=True)
    except pa.ArrowInvalid:  # a byte that is not UTF-8 is kept as an escape, so distinct texts stay distinct
        raw = values.cast(pa.large_binary()).to_pylist()
        texts = pa.array(
            [None if text is None else text.decode(errors="backslashreplace") for text in raw], pa.string()
        )
    if not null_values:
        return texts
    if texts.offset:  # pyarrow 18's if_else garbles a slice of text
        texts = pa.concat_arrays([texts])
    return pc.if_else(pc.is_in(texts, pa.array(null_values, pa.string())), None, texts)


def level_codes(texts: pa.Array) -> Array:
    """A number from 0 to 1 for each text, and NaN for a null. It is a hash, so tasks need not agree on a list."""
    from pandas.util import hash_array

    coded = pc.dictionary_encode(texts)
    codes = (hash_array(coded.dictionary.to_numpy(zero_copy_only=False), categorize=False) >> np.uint64(11)) / 2.0**53
    return np.append(codes, np.nan)[coded.indices.fill_null(len(codes)).to_numpy()]


def category_codes(texts: pa.Array) -> Array:
    """A level that spells a short number has that number for its code, and any other its hash.

    A text file's levels then have the order that they have as numbers, on which a test with --groups depends.
    """
    coded = pc.dictionary_encode(texts)
    codes = level_codes(coded.dictionary)  # (levels,)
    is_number = np.asarray(pc.match_substring_regex(coded.dictionary, _SHORT_NUMBER))  # (levels,)
    spelled = coded.dictionary.filter(pa.array(is_number))
    numbers = to_floats(spelled)
    # Each needless zero moves a code by a last bit, so that 250.1 and 250.10 stay two levels.
    needed = pc.replace_substring_regex(spelled, r"\.0*$|(\.\d*[1-9])0*$", r"\1")
    needless = pc.subtract(pc.utf8_length(spelled), pc.utf8_length(needed)).to_numpy()
    codes[is_number] = numbers + needless * np.spacing(np.maximum(np.abs(numbers), 1.0))
    return np.append(codes, np.nan)[coded.indices.fill_null(len(codes)).to_numpy()]


def to_days(values: pa.Array | pa.ChunkedArray, name: str, null_values: Sequence[str] = ()) -> Array:
    """Since 1970 in UTC, with the time of day as a fraction."""
    if describe(name, values.type).kind == "text":
        try:
            values = times.parsed(to_texts(values, null_values), "UTC")
        except pa.ArrowInvalid as error:
            raise ScreeningError(
                f"--expand takes {name!r} for dates such as 2024-01-31: {first_line(error)}. If that value means "
                "missing, list it in --null-values."
            ) from None
    return to_floats(values) / _DAY


def numbers_of(values: pa.Array | pa.ChunkedArray, name: str, conversion: Conversion) -> Array:
    """A feature or a given column, as blocks hold it."""
    if name not in conversion.categories:
        if name in conversion.days:
            return to_days(values, name, conversion.null_values)
        return to_floats(values, conversion.offsets.get(name))
    column = describe(name, values.type)
    if column.kind == "text":
        return category_codes(to_texts(values, conversion.null_values))
    numbers = to_floats(values)
    if (too_long := exceeds_a_double(numbers, column.step)).any():  # neighbours would become one level
        return np.where(too_long, level_codes(to_texts(values, conversion.null_values)), numbers)
    return numbers


def exceeds_a_double(numbers: Any, step: float) -> Any:
    """Whether numbers of this size that are `step` apart may round to one double."""
    return (np.abs(numbers) >= 2.0**52 * step) & (step > 0)


def copy_floats(values: pa.Array | pa.ChunkedArray, name: str, conversion: Conversion, out: Array) -> None:
    filled = 0
    for chunk in values.chunks if isinstance(values, pa.ChunkedArray) else [values]:
        out[filled : filled + len(chunk)] = numbers_of(chunk, name, conversion)
        filled += len(chunk)


def copy_table(table: pa.Table, out: Array) -> bool:
    """In one call if Arrow can: with short columns, a call for each costs more than the copy."""
    try:
        (batch,) = table.combine_chunks().to_batches()
        values = batch.to_tensor(null_to_nan=out.dtype.kind == "f", row_major=False).to_numpy()
    except (pa.ArrowTypeError, pa.ArrowNotImplementedError):
        return False
    out[:] = values.T
    return True


def _from_offset(values: pa.Array, offset: decimal.Decimal) -> Array:
    def difference(value: Any) -> float:
        if isinstance(value, str) and not _MORE_THAN_A_DOUBLE.fullmatch(value):
            value = float(value)
        return float(_EXACT.subtract(decimal.Decimal(value), offset))

    return np.array([np.nan if value is None else difference(value) for value in values.to_pylist()], float)


def _lengths(values: pa.Array) -> Array:
    """The length of each array or vector; −1 for a null."""
    if pa.types.is_struct(values.type):
        kind, size, _, entries = values.flatten()
        lengths = pc.if_else(pc.equal(kind, 0), size, pc.list_value_length(entries))
    else:
        lengths = pc.list_value_length(values)
    return lengths.fill_null(-1).to_numpy()


def first_length(values: pa.Array | pa.ChunkedArray) -> int | None:
    lengths = _lengths(plain(values))
    return int(lengths[lengths >= 0][0]) if (lengths >= 0).any() else None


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


def array_block(values: pa.Array | pa.ChunkedArray, array: ArrayEntries) -> Block:
    """From a column of arrays or ML vectors. A null row is missing in every feature."""
    values = plain(values)
    lengths = _lengths(values)
    present = lengths >= 0
    wrong = lengths[present & (lengths != array.length)]
    if len(wrong):
        raise ScreeningError(
            f"Column {array.column!r} has arrays of unequal length: {array.length} and {wrong[0]}. Pad or filter "
            "them to one length."
        )
    if pa.types.is_struct(values.type):
        kind, _, indices, values = values.flatten()
        is_sparse = kind.fill_null(1).to_numpy() == 0
        if is_sparse.any():
            return _vector_block(is_sparse, present, indices, values, array)
    table = to_compact(values.flatten()).reshape(-1, array.length)
    if not present.all():
        table, filled = np.full((len(present), array.length), np.nan, np.result_type(table, np.float32)), table
        table[present] = filled
    return RowMajor(table, array.entries)


def _vector_block(is_sparse: Array, present: Array, indices: pa.Array, values: pa.Array, array: ArrayEntries) -> Block:
    sizes = pc.list_value_length(values).fill_null(0).to_numpy()
    rows = np.repeat(np.arange(len(sizes)), sizes)
    entries = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    entries[is_sparse[rows]] = indices.filter(pa.array(is_sparse)).flatten().to_numpy()
    if len(entries) and not 0 <= entries.min() <= entries.max() < array.length:
        raise ScreeningError(
            f"A sparse vector in {array.column!r} has an index beyond its size of {array.length}. Rebuild the vectors."
        )
    null_rows = np.flatnonzero(~present)
    return sparse_block(
        np.concatenate([entries, np.tile(array.entries, len(null_rows))]),
        np.concatenate([rows, np.repeat(null_rows, len(array.entries))]),
        np.concatenate([to_floats(values.flatten()), np.full(len(null_rows) * len(array.entries), np.nan)]),
        len(sizes),
        array,
    )


def sparse_block(entries: Array, rows: Array, values: Array, height: int, array: ArrayEntries) -> Block:
    """Keep the entries that are features, and number them as such."""
    if len(array.entries) < array.length:
        kept = np.isin(entries, array.entries)
        entries, rows, values = np.searchsorted(array.entries, entries[kept]), rows[kept], values[kept]
    return Sparse.of_entries(entries, rows, values, len(array.entries), height)


def columns_block(columns: Mapping[str, Any], names: Sequence[str], conversion: Conversion) -> Columns:
    special = conversion.categories | conversion.days | conversion.offsets.keys()
    return Columns(
        [
            numbers_of(columns[name], name, conversion) if name in special else to_compact(columns[name])
            for name in names
        ]
    )


def to_batch(
    split: Any, input_partition: Hashable, columns: Mapping[str, Any], roles: Roles, *, features: bool
) -> Batch:
    batch = Batch(split, input_partition, {name: columns[name] for name in roles.non_features}, None)
    if not (features and batch.height):
        return batch
    if roles.array is None:
        return batch._replace(block=columns_block(columns, roles.features, roles.conversion))
    return batch._replace(block=array_block(columns[roles.array.column], roles.array))
