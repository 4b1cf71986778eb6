"""This module matches the columns of a file to the schema of its Delta or Iceberg table.

A file may store a column under another name, in a narrower type, or not at all.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import pyarrow as pa

from acs_spark.sources.values import arrow


def field_id(stored: pa.Field) -> int | None:
    """Return the id that a Parquet file gives to a field, or None if it gives none."""
    found = (stored.metadata or {}).get(b"PARQUET:field_id")
    return None if found is None else int(found)


class TableField:
    """A table field is a column, or a field inside one. The table itself is a struct of its columns."""

    def __init__(
        self, name: str, kind: pa.DataType, keys: Sequence[int | str] = (), inner: Sequence[TableField] = ()
    ) -> None:
        self.name = name
        self.type = kind
        self.keys = keys
        """`keys` are the field id and the names by which a file may store this field."""
        self.inner = inner
        """`inner` has a struct's fields, a list's entry, or a map's key and value."""
        self._by_key = {key: field for field in inner for key in field.keys}
        self.goes_by_id = any(isinstance(key, int) for key in self._by_key)

    @classmethod
    def struct(cls, name: str, keys: Sequence[int | str], fields: Sequence[TableField]) -> TableField:
        return cls(name, pa.struct([(field.name, field.type) for field in fields]), keys, fields)

    @classmethod
    def container(cls, name: str, keys: Sequence[int | str], inner: Sequence[TableField]) -> TableField:
        """Return a list if `inner` is one entry, or a map if it is a key and a value."""
        make_type = pa.list_ if len(inner) == 1 else pa.map_
        return cls(name, make_type(*(field.type for field in inner)), keys, inner)

    def find(self, stored: pa.Field) -> TableField | None:
        """Return the inner field that a file's field stands for, or None if the table has dropped it.

        A column that was dropped and then added again under its name has another id.
        """
        number = field_id(stored) if self.goes_by_id else None
        if number is not None:
            return self._by_key.get(number)
        return self._by_key.get(stored.name) or self._by_key.get(stored.name.lower())

    def renamed(self, stored: Iterable[pa.Field], columns: Iterable[Any], whole: Collection[str]) -> dict[str, Any]:
        """Return a file's columns under the table's names and in its types.

        Inside the columns that `whole` names, absent fields are filled with nulls too.
        """
        found = {}
        for stored_field, values in zip(stored, columns, strict=True):
            field = self.find(stored_field)
            if field is not None:
                found[field.name] = field.conformed(values, field.name in whole)
        return found

    def conformed(self, values: Any, is_whole: bool) -> Any:
        """Return a file's values in this field's type. With `is_whole`, its structs also get the fields they lack."""
        if not self.inner or pa.types.is_null(values.type):
            if values.type == self.type:
                return values
            return arrow.plain(values).cast(self.type, safe=not pa.types.is_timestamp(self.type))
        values = arrow.plain(values)
        if pa.types.is_struct(self.type):
            return self._struct(values, is_whole)
        if values.offset:  # Arrow cannot build a list or a map with a mask from the offsets of a slice.
            values = pa.concat_arrays([values])
        if pa.types.is_map(self.type):
            stored_keys, stored_items = values.values.flatten()
            keys = self.inner[0].conformed(stored_keys, True)
            items = self.inner[1].conformed(stored_items, is_whole)
            return pa.MapArray.from_arrays(values.offsets, keys, items, mask=values.is_null())
        entries = self.inner[0].conformed(values.values, is_whole)
        values = values.cast(pa.list_(values.type.value_field))
        return pa.ListArray.from_arrays(values.offsets, entries, mask=values.is_null())

    def _struct(self, values: pa.StructArray, is_whole: bool) -> pa.StructArray:
        """Conform each field of a struct. One that would be left with no field gets them all, as nulls."""
        whole = {field.name for field in self.inner} if is_whole else set()
        found: Mapping[str, Any] = self.renamed(values.type, values.flatten(), whole)
        if is_whole or not found:
            found = {field.name: found.get(field.name, pa.nulls(len(values), field.type)) for field in self.inner}
        return pa.StructArray.from_arrays(list(found.values()), list(found), mask=values.is_null())
