"""Cut a Parquet footer down to some of its columns, as bytes.

pyarrow decodes every column's entry to read one, and with many wide files that takes longer than the data.
The numbers of fields are those of `parquet.thrift`.
"""

from __future__ import annotations

import base64
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.thrift import BINARY, FALSE, I32, LIST, LONG_LIST, STOP, STRUCT, TRUE, skip_values

_MAGIC = b"PAR1"
_ARROW_SCHEMA = b"ARROW:schema"
_VERSION, _SCHEMA, _ROWS, _ROW_GROUPS, _KEY_VALUES, _WRITER, _COLUMN_ORDERS = range(1, 8)  # of FileMetaData
_CHUNKS, _ROW_GROUP_BYTES, _ROW_GROUP_ROWS = range(1, 4)  # of RowGroup
_NAME, _CHILDREN = 4, 5  # of SchemaElement
_KEY, _VALUE = 1, 2  # of KeyValue
_MOST_NESTING = 16


class UnusualFooter(Exception):
    """Damaged, encrypted, or newer than this code. pyarrow then reads it whole, and has the last word."""


class Field(NamedTuple):
    kind: int
    encoded: bytes


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _binary(value: bytes) -> Field:
    return Field(BINARY, _varint(len(value)) + value)


def _structs(count: int, *encoded: bytes) -> Field:
    return Field(LIST, b"".join([bytes([LONG_LIST << 4 | STRUCT]), _varint(count), *encoded]))


def _struct(fields: Mapping[int, Field]) -> bytes:
    """Each header spells out its field's number, zigzag encoded."""
    return b"".join(bytes([kind, 2 * number]) + encoded for number, (kind, encoded) in fields.items()) + bytes([STOP])


class RawFooter:
    def __init__(self, stream: pa.NativeFile) -> None:
        size = stream.size()
        tail = stream.read_at(8, size - 8) if size > 12 else b""
        length = int.from_bytes(tail[:4], "little")
        if tail[4:] != _MAGIC or length > size - 12:
            raise UnusualFooter
        self._data, self._at = stream.read_at(length, size - 8 - length), 0
        self._array, self._stack = np.frombuffer(self._data, np.uint8), np.empty((_MOST_NESTING, 2), np.int64)
        self._elements = np.zeros(1, np.int64)
        self._row_groups: list[tuple[Array, dict[int, Field]]] = []
        self._arrow_schema = b""
        """In base64, if the writer stored one."""
        readers = {_SCHEMA: self._read_schema, _ROW_GROUPS: self._read_row_groups, _KEY_VALUES: self._read_key_values}
        self._fields = self._read_struct(readers)
        if not {_VERSION, _ROWS} <= self._fields.keys() or max(self._fields) > _COLUMN_ORDERS:
            raise UnusualFooter
        self._parquet_schema = self._data[self._elements[0] : self._elements[-1]]
        # A root and its leaves are the whole of a flat schema.
        if not self._row_groups or any(len(edges) != len(self._elements) - 1 for edges, _ in self._row_groups):
            raise UnusualFooter

    def has_schema_of(self, other: RawFooter) -> bool:
        if self._parquet_schema != other._parquet_schema or self._arrow_schema == other._arrow_schema:
            return self._parquet_schema == other._parquet_schema
        # pandas notes each file's own range of rows there, so equal schemas can differ in their bytes.
        return bool(self._arrow_schema and other._arrow_schema) and self._decoded.equals(other._decoded)

    @functools.cached_property
    def _decoded(self) -> pa.Schema:
        try:
            return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(self._arrow_schema)))
        except ValueError:
            raise UnusualFooter from None

    def excerpt(self, columns: Sequence[int], arrow_schema: pa.Schema | None) -> pa.Buffer:
        """A file of nothing but a footer, which has those columns alone, in ascending order."""
        count, runs = len(columns), np.split(columns, np.flatnonzero(np.diff(columns) != 1) + 1)
        starts, stops = np.array([(run[0], run[-1] + 1) for run in runs]).T

        def chosen(edges: Array) -> list[bytes]:
            return [self._data[start:stop] for start, stop in zip(edges[starts], edges[stops], strict=True)]

        root = _struct({_NAME: _binary(b"schema"), _CHILDREN: Field(I32, _varint(2 * count))})
        groups = [_struct({_CHUNKS: _structs(count, *chosen(edges))} | rest) for edges, rest in self._row_groups]
        fields = {number: field for number, field in self._fields.items() if number in (_VERSION, _ROWS, _WRITER)}
        fields[_SCHEMA] = _structs(count + 1, root, *chosen(self._elements[1:]))
        fields[_ROW_GROUPS] = _structs(len(groups), *groups)
        if arrow_schema is not None:
            pair = {_KEY: _binary(_ARROW_SCHEMA), _VALUE: _binary(base64.b64encode(arrow_schema.serialize()))}
            fields[_KEY_VALUES] = _structs(1, _struct(pair))
        footer = _struct(fields)
        return pa.py_buffer(b"".join([_MAGIC, footer, len(footer).to_bytes(4, "little"), _MAGIC]))

    def _read_schema(self) -> None:
        self._elements = self._skip(STRUCT, self._read_count())

    def _read_row_groups(self) -> None:
        for _ in range(self._read_count()):
            self._read_row_group()

    def _read_row_group(self) -> None:
        chunks: list[Array] = []
        fields = self._read_struct({_CHUNKS: lambda: chunks.append(self._skip(STRUCT, self._read_count()))})
        if len(chunks) != 1 or not {_ROW_GROUP_BYTES, _ROW_GROUP_ROWS} <= fields.keys():
            raise UnusualFooter
        self._row_groups.append((chunks[0], {number: fields[number] for number in (_ROW_GROUP_BYTES, _ROW_GROUP_ROWS)}))

    def _read_key_values(self) -> None:
        for _ in range(self._read_count()):
            pair = self._read_struct({})
            if pair.get(_KEY) == _binary(_ARROW_SCHEMA) and _VALUE in pair:
                self._arrow_schema = pair[_VALUE].encoded.lstrip(bytes(range(128, 256)))[1:]  # after its length

    def _read_struct(self, lists: Mapping[int, Callable[[], None]]) -> dict[int, Field]:
        """Returns the fields other than those that `lists` has a reader for."""
        fields, number = {}, 0
        while (header := self._read_byte()) != STOP:
            kind, step = header & 15, header >> 4
            number = number + step if step else self._read_varint() // 2
            if kind == LIST and number in lists:
                lists[number]()
            else:
                start, stop = self._skip(kind, 1) if kind not in (TRUE, FALSE) else (0, 0)
                fields[number] = Field(kind, self._data[start:stop])
        return fields

    def _read_count(self) -> int:
        """The header of a list of structs."""
        count, kind = divmod(self._read_byte(), 16)
        count = self._read_varint() if count == LONG_LIST else count
        if count > len(self._data) or (count and kind != STRUCT):
            raise UnusualFooter
        return count

    def _read_varint(self) -> int:
        number = 0
        for shift in range(0, 35, 7):
            byte = self._read_byte()
            number |= (byte & 127) << shift
            if byte < 128:
                return number
        raise UnusualFooter

    def _read_byte(self) -> int:
        if self._at >= len(self._data):
            raise UnusualFooter
        self._at += 1
        return self._data[self._at - 1]

    def _skip(self, kind: int, count: int) -> Array:
        """Returns the edges of that many values."""
        edges = np.full(count + 1, self._at, np.int64)
        if kind == STOP or not skip_values(self._array, self._at, kind, edges[1:], self._stack):
            raise UnusualFooter
        self._at = int(edges[-1])
        return edges
