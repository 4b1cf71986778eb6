"""This module cuts a Parquet footer down to some of its columns, as bytes.

pyarrow decodes every column's entry to read one, and with many wide files that takes longer than the data.

A footer is a struct in Thrift's compact encoding, and the numbers of its fields are those of `parquet.thrift`. The
edges of some consecutive values are the offsets at which they start, followed by the offset at which the last ends.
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
_TAIL_BYTES = 8
"""A file ends in the length of its footer and then the magic, which take four bytes each."""
_FRAME_BYTES = len(_MAGIC) + _TAIL_BYTES
"""A file has at least this many bytes besides its footer, since it also starts with the magic."""
_ARROW_SCHEMA = b"ARROW:schema"

# The struct FileMetaData has these fields.
_VERSION = 1
_SCHEMA = 2
_ROWS = 3
_ROW_GROUPS = 4
_KEY_VALUES = 5
_WRITER = 6
_COLUMN_ORDERS = 7

# The struct RowGroup has these fields.
_CHUNKS = 1
_ROW_GROUP_BYTES = 2
_ROW_GROUP_ROWS = 3

# The struct SchemaElement has these fields.
_NAME = 4
_CHILDREN = 5

# The struct KeyValue has these fields.
_KEY = 1
_VALUE = 2

_MOST_NESTING = 16
"""A footer whose structs and lists nest more deeply than this is left to pyarrow. The limit is set by judgement."""
_CONTINUING_BYTES = bytes(range(128, 256))
"""A varint has seven bits in each byte, lowest first, and the high bit is set in every byte but its last."""


class UnusualFooter(Exception):
    """An unusual footer is damaged, encrypted, nested, or newer than this code.

    pyarrow then reads it whole, and has the last word.
    """


class Field(NamedTuple):
    """A field of a Thrift struct has the code of its type, and its value as the bytes that encode it."""

    kind: int
    encoded: bytes


class _RowGroup(NamedTuple):
    """A row group is kept as the places of its column chunks' entries, and the other fields that it must have."""

    chunk_edges: Array  # (columns + 1,)
    sizes: dict[int, Field]


def _varint(number: int) -> bytes:
    if number < 128:
        return bytes([number])
    return bytes([number & 127 | 128]) + _varint(number >> 7)


def _binary(value: bytes) -> Field:
    return Field(BINARY, _varint(len(value)) + value)


def _structs(count: int, *encoded: bytes) -> Field:
    """Encode a list of `count` structs. Each of the `encoded` pieces may hold several of them."""
    header = bytes([LONG_LIST << 4 | STRUCT])
    return Field(LIST, b"".join([header, _varint(count), *encoded]))


def _struct(fields: Mapping[int, Field]) -> bytes:
    """Encode a struct. Each header spells out its field's number, which the zigzag encoding doubles."""
    encoded = (bytes([field.kind, 2 * number]) + field.encoded for number, field in fields.items())
    return b"".join(encoded) + bytes([STOP])


def _footer_bytes(stream: pa.NativeFile) -> bytes:
    """Read the footer from the end of a file."""
    size = stream.size()
    tail = stream.read_at(_TAIL_BYTES, size - _TAIL_BYTES) if size > _FRAME_BYTES else b""
    length = int.from_bytes(tail[:4], "little")
    if tail[4:] != _MAGIC or length > size - _FRAME_BYTES:
        raise UnusualFooter
    return stream.read_at(length, size - _TAIL_BYTES - length)


class RawFooter:
    """A raw footer holds the bytes of a flat schema's footer, and knows where each column's entries lie in them."""

    def __init__(self, stream: pa.NativeFile) -> None:
        self._data = _footer_bytes(stream)
        self._at = 0
        """`_at` is the offset of the next byte to read."""
        self._array = np.frombuffer(self._data, np.uint8)  # (bytes,)
        self._stack = np.empty((_MOST_NESTING, 2), np.int64)
        self._element_edges = np.zeros(1, np.int64)
        """`_element_edges` has the shape (columns + 2,), since the schema's first element is its root."""
        self._row_groups: list[_RowGroup] = []
        self._arrow_schema = b""
        """`_arrow_schema` holds Arrow's own schema in base64, if the writer stored one."""
        readers = {_SCHEMA: self._read_schema, _ROW_GROUPS: self._read_row_groups, _KEY_VALUES: self._read_key_values}
        self._fields = self._read_struct(readers)
        if not {_VERSION, _ROWS} <= self._fields.keys() or max(self._fields) > _COLUMN_ORDERS:
            raise UnusualFooter
        self._parquet_schema = self._data[self._element_edges[0] : self._element_edges[-1]]
        # A root and its leaves are the whole of a flat schema.
        is_flat = all(len(row_group.chunk_edges) == len(self._element_edges) - 1 for row_group in self._row_groups)
        if not self._row_groups or not is_flat:
            raise UnusualFooter

    def has_schema_of(self, other: RawFooter) -> bool:
        """Return whether both the Parquet schema and Arrow's own are those of the other footer."""
        if self._parquet_schema != other._parquet_schema:
            return False
        if self._arrow_schema == other._arrow_schema:
            return True
        if not (self._arrow_schema and other._arrow_schema):
            return False
        # pandas records each file's own range of rows there, so equal schemas can differ in their bytes.
        return self._decoded_arrow_schema.equals(other._decoded_arrow_schema)

    @functools.cached_property
    def _decoded_arrow_schema(self) -> pa.Schema:
        try:
            return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(self._arrow_schema)))
        except ValueError:
            raise UnusualFooter from None

    def excerpt(self, columns: Sequence[int], arrow_schema: pa.Schema | None) -> pa.Buffer:
        """Return a file of nothing but a footer, which lists only these `columns`. They must be in ascending order."""
        count = len(columns)
        # The entries of neighbouring columns are copied in one piece.
        runs = np.split(columns, np.flatnonzero(np.diff(columns) != 1) + 1)
        starts = np.array([run[0] for run in runs])  # (runs,)
        stops = np.array([run[-1] + 1 for run in runs])  # (runs,)

        def chosen(edges: Array) -> list[bytes]:
            """Return the entries of each run of columns. `edges` has the shape (all columns + 1,)."""
            return [self._data[start:stop] for start, stop in zip(edges[starts], edges[stops], strict=True)]

        root = _struct({_NAME: _binary(b"schema"), _CHILDREN: Field(I32, _varint(2 * count))})  # Zigzag doubles it.
        row_groups = [
            _struct({_CHUNKS: _structs(count, *chosen(row_group.chunk_edges))} | row_group.sizes)
            for row_group in self._row_groups
        ]
        fields = {number: field for number, field in self._fields.items() if number in (_VERSION, _ROWS, _WRITER)}
        fields[_SCHEMA] = _structs(count + 1, root, *chosen(self._element_edges[1:]))
        fields[_ROW_GROUPS] = _structs(len(row_groups), *row_groups)
        if arrow_schema is not None:
            pair = {_KEY: _binary(_ARROW_SCHEMA), _VALUE: _binary(base64.b64encode(arrow_schema.serialize()))}
            fields[_KEY_VALUES] = _structs(1, _struct(pair))
        footer = _struct(fields)
        return pa.py_buffer(b"".join([_MAGIC, footer, len(footer).to_bytes(4, "little"), _MAGIC]))

    def _read_schema(self) -> None:
        self._element_edges = self._skip(STRUCT, self._read_count())

    def _read_row_groups(self) -> None:
        for _ in range(self._read_count()):
            self._read_row_group()

    def _read_row_group(self) -> None:
        chunk_lists: list[Array] = []  # A damaged footer may have none, or several.

        def read_chunks() -> None:
            chunk_lists.append(self._skip(STRUCT, self._read_count()))

        fields = self._read_struct({_CHUNKS: read_chunks})
        if len(chunk_lists) != 1 or not {_ROW_GROUP_BYTES, _ROW_GROUP_ROWS} <= fields.keys():
            raise UnusualFooter
        sizes = {number: fields[number] for number in (_ROW_GROUP_BYTES, _ROW_GROUP_ROWS)}
        self._row_groups.append(_RowGroup(chunk_lists[0], sizes))

    def _read_key_values(self) -> None:
        """Read the writer's pairs of keys and values, and keep only Arrow's schema."""
        for _ in range(self._read_count()):
            pair = self._read_struct({})
            if pair.get(_KEY) == _binary(_ARROW_SCHEMA) and _VALUE in pair:
                # The text follows its length, which is a varint.
                self._arrow_schema = pair[_VALUE].encoded.lstrip(_CONTINUING_BYTES)[1:]

    def _read_struct(self, lists: Mapping[int, Callable[[], None]]) -> dict[int, Field]:
        """Read a struct, and return its fields by number, except the lists that `lists` has a reader for."""
        fields = {}
        number = 0
        while (header := self._read_byte()) != STOP:
            kind = header & 15
            step = header >> 4
            # A header gives the step from the last field's number, or else the number follows it, zigzag encoded.
            number = number + step if step else self._read_varint() // 2
            if kind == LIST and number in lists:
                lists[number]()
            elif kind in (TRUE, FALSE):  # The header itself holds a boolean's value.
                fields[number] = Field(kind, b"")
            else:
                start, stop = self._skip(kind, 1)
                fields[number] = Field(kind, self._data[start:stop])
        return fields

    def _read_count(self) -> int:
        """Read the header of a list of structs, and return their number."""
        count, kind = divmod(self._read_byte(), 16)
        if count == LONG_LIST:
            count = self._read_varint()
        if count > len(self._data) or (count and kind != STRUCT):
            raise UnusualFooter
        return count

    def _read_varint(self) -> int:
        """Read a varint of at most five bytes, which is enough for 32 bits."""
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
        """Step over `count` values of one kind, and return their edges, with the shape (count + 1,)."""
        edges = np.full(count + 1, self._at, np.int64)
        if kind == STOP or not skip_values(self._array, self._at, kind, edges[1:], self._stack):
            raise UnusualFooter
        self._at = int(edges[-1])
        return edges
