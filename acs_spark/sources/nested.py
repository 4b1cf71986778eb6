"""Reach the values inside Arrow structs, maps, arrays and ML vectors."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark import limits
from acs_spark.kernels.arrays import Array
from acs_spark.sources.base import ArrayEntries, Part, Steps
from acs_spark.sources.values import arrow

Contents = dict[tuple[str | None, ...], set[Any]]
"""The keys of each map, and the lengths of each array, by the path to it. None stands for any key or position."""


def has_fields(kind: pa.DataType) -> bool:
    """An ML vector is stored as a struct, but is taken for an array."""
    return pa.types.is_struct(kind) and not arrow.is_vector(kind)


def entry_type(kind: pa.DataType) -> pa.DataType | None:
    """Of a map's values, or of an array's entries."""
    if pa.types.is_map(kind):
        return kind.item_type
    return pa.float64() if arrow.is_vector(kind) else kind.value_type if arrow.is_list(kind) else None


def why_not_expandable(kind: pa.DataType) -> str:
    """This is the reason, if any, that the values inside a column of this type cannot be named."""
    level = [kind]
    for _ in range(limits.NESTING + 1):
        if any(pa.types.is_map(each) and pa.types.is_nested(each.key_type) for each in level):
            return "has a map whose keys are not plain values"
        inner = ([each.item_type] if pa.types.is_map(each) else _field_types(each) for each in level)
        if not (level := [each for types in inner for each in types]):
            return ""
    return f"is nested deeper than the limit of {limits.NESTING} levels"


def _field_types(kind: pa.DataType) -> list[pa.DataType]:
    return [kind.field(place).type for place in range(kind.num_fields)]


def leaf_types(kind: pa.DataType) -> Iterator[pa.DataType]:
    """The leaves of a type are its plain values. They are found without recursion, since a file may nest deeply."""
    waiting = [kind]
    while waiting:
        kind = waiting.pop()
        kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
        if not kind.num_fields:
            yield kind
        waiting += _field_types(kind)


def is_in_container(kind: pa.DataType, steps: Steps) -> bool:
    """Whether the path leads through a map or an array, which is decoded whole for any one entry."""
    for step in steps:
        if not has_fields(kind) or kind.get_field_index(step) < 0:
            return True
        kind = kind.field(step).type
    return False


def has_containers(kind: pa.DataType) -> bool:
    return any(has_containers(field.type) for field in kind) if has_fields(kind) else entry_type(kind) is not None


def _entries(values: pa.Array) -> tuple[pa.Array, Array]:
    """Those of all rows of a map or a list, and how many each row has."""
    if not pa.types.is_map(values.type):
        return values.flatten(), pc.list_value_length(values).fill_null(0).to_numpy()
    return _entries(values.view(pa.list_(values.values.type)))


def _map_values(values: pa.Array, keys: Sequence[Any]) -> Iterator[pa.Array]:
    entries, sizes = _entries(values)
    coded = pc.dictionary_encode(arrow.plain(entries.field(0)))
    wanted = pc.index_in(arrow.to_texts(coded.dictionary), pa.array(map(str, keys), pa.string())).fill_null(-1)
    key_of = wanted.to_numpy()[coded.indices.to_numpy()]
    found = np.flatnonzero(key_of >= 0)[::-1]  # of a key that repeats, Spark takes the first
    places = np.full((len(keys), len(values)), -1, np.int32 if len(entries) < 2**31 else np.int64)
    places[key_of[found], np.repeat(np.arange(len(values)), sizes)[found]] = found
    found_values = entries.field(1).take(pa.array(places.ravel(), mask=places.ravel() < 0))  # (keys * rows,)
    return (found_values.slice(place * len(values), len(values)) for place in range(len(keys)))


def _vector_entries(values: pa.Array, name: str, positions: Sequence[Any]) -> list[pa.Array]:
    length = arrow.first_length(values) or 0
    entries, found = np.array(sorted(at for at in positions if at < length), np.int64), {}
    if len(entries):
        block = arrow.array_block(values, ArrayEntries(name, length, entries))
        found = dict(zip(entries.tolist(), block.dense(0, len(entries), np.arange(len(values))), strict=True))
    return [pa.array(found.get(at, np.full(len(values), np.nan)), from_pandas=True) for at in positions]


def _children(values: pa.Array, name: str, steps: Sequence[Any]) -> Iterable[pa.Array]:
    kind = values.type
    if has_fields(kind):
        places = map(kind.get_field_index, steps)
        return (pa.nulls(len(values)) if at < 0 else pc.struct_field(values, [at]) for at in places)
    if pa.types.is_map(kind):
        return _map_values(values, steps)
    if arrow.is_vector(kind):
        return _vector_entries(values, name, steps)
    if not arrow.is_list(kind):
        return [pa.nulls(len(values))] * len(steps)
    entries, sizes = _entries(values)
    starts = np.cumsum(sizes) - sizes
    return (entries.take(pa.array(starts + at, mask=at >= sizes)) for at in steps)


def _values_at(values: Any, name: str, paths: Iterable[Steps]) -> Iterator[tuple[Steps, Any]]:
    by_step = defaultdict(list)
    for steps in paths:
        if steps:
            by_step[steps[0]].append(steps[1:])
        else:
            yield (), values
    children = _children(arrow.plain(values), name, list(by_step)) if by_step else ()
    for (step, rests), child in zip(by_step.items(), children, strict=True):
        yield from (((step, *rest), found) for rest, found in _values_at(child, name, rests))


def values_of(parts: Iterable[Part], columns: Mapping[str, Any]) -> dict[Part, Any]:
    """An absent field, key or position is null. Each map is searched once, for all of its keys."""
    paths = defaultdict(list)
    for part in parts:
        paths[part.column].append(part.steps)
    return {Part(name, steps): found for name in paths for steps, found in _values_at(columns[name], name, paths[name])}


def add_contents(contents: Contents, values: Any, path: tuple[str | None, ...]) -> None:
    kind = (values := arrow.plain(values)).type
    if has_fields(kind):
        for at, field in enumerate(kind):
            if has_containers(field.type):
                add_contents(contents, pc.struct_field(values, [at]), (*path, field.name))
    elif arrow.is_vector(kind):
        contents.setdefault(path, set()).add(arrow.first_length(values) or 0)
    elif pa.types.is_map(kind):
        entries = _entries(values)[0]
        contents.setdefault(path, set()).update(arrow.to_texts(arrow.plain(entries.field(0)).unique()).to_pylist())
        add_contents(contents, entries.field(1), (*path, None))
    elif arrow.is_list(kind):
        entries, sizes = _entries(values)
        contents.setdefault(path, set()).add(int(sizes.max(initial=0)))
        add_contents(contents, entries, (*path, None))


def plain_values_in(
    name: str, kind: pa.DataType, contents: Contents, path: tuple[str | None, ...]
) -> Iterator[tuple[str, Steps, pa.DataType]]:
    """The name of each, such as user.age or clicks[ad], with the steps to it and its type."""
    children: Iterable[tuple[str, str | int, pa.DataType, str | None]]
    if has_fields(kind):
        children = ((f"{name}.{field.name}", field.name, field.type, field.name) for field in kind)
    elif pa.types.is_map(kind):
        keys = sorted(contents.get(path, ()), key=int if pa.types.is_integer(kind.key_type) else str)
        children = ((f"{name}[{key}]", key, kind.item_type, None) for key in keys)
    elif (inner := entry_type(kind)) is not None:
        children = ((f"{name}[{at}]", at, inner, None) for at in range(max(contents.get(path, [0]))))
    else:
        yield name, (), kind
        return
    for child, step, child_type, path_step in children:
        for found, steps, found_type in plain_values_in(child, child_type, contents, (*path, path_step)):
            yield found, (step, *steps), found_type


def fields_in(name: str, kind: pa.DataType) -> dict[str, pa.DataType]:
    """The plain values that the type alone shows, with [] for any key or position."""
    if has_fields(kind):
        return {found: each for field in kind for found, each in fields_in(f"{name}.{field.name}", field.type).items()}
    return {name: kind} if (inner := entry_type(kind)) is None else fields_in(f"{name}[]", inner)
