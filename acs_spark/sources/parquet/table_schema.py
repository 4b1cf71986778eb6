"""A table's schema, where its files may store a column under another name, in a narrower type, or not at all."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import pyarrow as pa

from acs_spark.sources.values import arrow


def field_id(stored: pa.Field) -> int | None:
    found = (stored.metadata or {}).get(b"PARQUET:field_id")
    return None if found is None else int(found)


class TableField:
    """A column, or a field inside one. The table itself is a struct of its columns."""

    def __init__(
        self, name: str, kind: pa.DataType, keys: Sequence[int | str] = (), inner: Sequence[TableField] = ()
    ) -> None:
        """`keys` are the field id and the names by which a file may store it.

        `inner` has a struct's fields, a list's entry, or a map's key and value.
        """
        self.name, self.type, self.inner = name, kind, inner
        self.keys = keys
        self._by_key = {key: field for field in inner for key in field.keys}
        self.goes_by_id = any(isinstance(key, int) for key in self._by_key)

    @classmethod
    def struct(cls, name: str, keys: Sequence[int | str], fields: Sequence[TableField]) -> TableField:
        return cls(name, pa.struct([(field.name, field.type) for field in fields]), keys, fields)

    @classmethod
    def container(cls, name: str, keys: Sequence[int | str], inner: Sequence[TableField]) -> TableField:
        return cls(name, (pa.list_ if len(inner) == 1 else pa.map_)(*(field.type for field in inner)), keys, inner)

    def find(self, stored: pa.Field) -> TableField | None:
        """None for a column that has been dropped. One that was added again under its name has another id."""
        if self.goes_by_id and (number := field_id(stored)) is not None:
            return self._by_key.get(number)
        return self._by_key.get(stored.name) or self._by_key.get(stored.name.lower())

    def renamed(self, stored: Iterable[pa.Field], columns: Iterable[Any], whole: Collection[str]) -> dict[str, Any]:
        """A file's columns by the table's names and types. Inside the `whole` ones, absent fields are filled too."""
        pairs = ((self.find(field), values) for field, values in zip(stored, columns, strict=True))
        return {field.name: field.conformed(values, field.name in whole) for field, values in pairs if field}

    def conformed(self, values: Any, is_whole: bool) -> Any:
        if not self.inner or pa.types.is_null(values.type):
            return (
                values
                if values.type == self.type
                else arrow.plain(values).cast(self.type, safe=not pa.types.is_timestamp(self.type))
            )
        values = arrow.plain(values)
        if pa.types.is_struct(self.type):
            return self._struct(values, is_whole)
        values = pa.concat_arrays([values]) if values.offset else values
        if pa.types.is_map(self.type):
            inner = map(TableField.conformed, self.inner, values.values.flatten(), [True, is_whole])
            return pa.MapArray.from_arrays(values.offsets, *inner, mask=values.is_null())
        entries = self.inner[0].conformed(values.values, is_whole)
        values = values.cast(pa.list_(values.type.value_field))
        return pa.ListArray.from_arrays(values.offsets, entries, mask=values.is_null())

    def _struct(self, values: pa.StructArray, is_whole: bool) -> pa.StructArray:
        names = [field.name for field in self.inner] if is_whole else []
        found: Mapping[str, Any] = self.renamed(values.type, values.flatten(), set(names))
        if is_whole or not found:
            found = {field.name: found.get(field.name, pa.nulls(len(values), field.type)) for field in self.inner}
        return pa.StructArray.from_arrays(list(found.values()), list(found), mask=values.is_null())
