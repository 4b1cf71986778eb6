"""This module reaches the values inside Arrow structs, maps, arrays and ML vectors.

A container is a map, an array or an ML vector. Unlike a struct's fields, its keys or its length show only in the data.
"""

from __future__ import annotations

import enum
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark import limits
from acs_spark.kernels.arrays import Array
from acs_spark.sources.base import ArrayEntries, Part, Steps
from acs_spark.sources.values import arrow

ContentsPath = tuple[str | None, ...]
"""A path to a container is a column's name, and then the name of each field. None stands for any key or position."""
Contents = dict[ContentsPath, set[Any]]
"""Contents hold the keys of each map, and the lengths of each array, by the path to it."""


class PlainValue(NamedTuple):
    """A plain value lies inside a nested column, and has a name such as user.age or clicks[ad]."""

    name: str
    steps: Steps
    kind: pa.DataType


def has_fields(kind: pa.DataType) -> bool:
    """Return whether the type is a struct. An ML vector is stored as one, but is taken for an array."""
    return pa.types.is_struct(kind) and not arrow.is_vector(kind)


def entry_type(kind: pa.DataType) -> pa.DataType | None:
    """Return the type of a map's values or of an array's entries, or None if the type is no container."""
    if pa.types.is_map(kind):
        return kind.item_type
    if arrow.is_vector(kind):
        return pa.float64()
    return kind.value_type if arrow.is_list(kind) else None


class _Obstacle(enum.Enum):
    """An obstacle keeps the values inside a column from being named."""

    NESTED_KEYS = enum.auto()
    DEPTH = enum.auto()


def _first_obstacle(kind: pa.DataType) -> _Obstacle | None:
    """Walk down the type, one level at a time, and return the first obstacle that is met."""
    level = [kind]
    for _ in range(limits.NESTING + 1):
        if any(pa.types.is_map(each) and pa.types.is_nested(each.key_type) for each in level):
            return _Obstacle.NESTED_KEYS
        below = []
        for each in level:
            below += [each.item_type] if pa.types.is_map(each) else _field_types(each)
        if not below:
            return None
        level = below
    return _Obstacle.DEPTH


def is_too_deep(kind: pa.DataType) -> bool:
    """Return whether the limit on nesting is what keeps the values inside this type from being named."""
    return _first_obstacle(kind) is _Obstacle.DEPTH


def why_not_expandable(kind: pa.DataType) -> str:
    """Return the reason that the values inside a column of this type cannot be named, or "" if they can."""
    obstacle = _first_obstacle(kind)
    if obstacle is _Obstacle.NESTED_KEYS:
        return "has a map whose keys are not plain values"
    if obstacle is _Obstacle.DEPTH:
        return f"is nested deeper than the limit of {limits.NESTING} levels"
    return ""


def _field_types(kind: pa.DataType) -> list[pa.DataType]:
    return [kind.field(place).type for place in range(kind.num_fields)]


def leaf_types(kind: pa.DataType) -> Iterator[pa.DataType]:
    """Yield the type of each plain value in a type. This uses no recursion, since a file may nest deeply."""
    waiting = [kind]
    while waiting:
        current = waiting.pop()
        if isinstance(current, pa.BaseExtensionType):
            current = current.storage_type
        if not current.num_fields:
            yield current
        waiting += _field_types(current)


def is_in_container(kind: pa.DataType, steps: Steps) -> bool:
    """Return whether the steps lead through a map or an array, which is decoded whole for any one entry."""
    for step in steps:
        if not has_fields(kind) or kind.get_field_index(step) < 0:
            return True
        kind = kind.field(step).type
    return False


def has_containers(kind: pa.DataType) -> bool:
    """Return whether the type is a container, or a struct with one at any depth."""
    if has_fields(kind):
        return any(has_containers(field.type) for field in kind)
    return entry_type(kind) is not None


class _Entries(NamedTuple):
    """The entries of all rows of a map or a list lie end to end. A map's entry is a struct of a key and a value."""

    flat: pa.Array  # (entries,)
    sizes: Array
    """`sizes` holds the number of entries in each row, with the shape (rows,)."""


def _entries(values: pa.Array) -> _Entries:
    if pa.types.is_map(values.type):
        return _entries(values.view(pa.list_(values.values.type)))
    return _Entries(values.flatten(), pc.list_value_length(values).fill_null(0).to_numpy())


def _map_values(values: pa.Array, keys: Sequence[Any]) -> Iterator[pa.Array]:
    """Return, for each of the `keys`, its value in each row of a column of maps."""
    entries = _entries(values)
    coded = pc.dictionary_encode(arrow.plain(entries.flat.field(0)))
    key_texts = pa.array(map(str, keys), pa.string())
    # Each entry gets the place of its key among the `keys`, or −1 if that key is not wanted.
    wanted = pc.index_in(arrow.to_texts(coded.dictionary), key_texts).fill_null(-1)  # (distinct keys,)
    key_of = wanted.to_numpy()[coded.indices.to_numpy()]  # (entries,)
    # Spark takes the first value of a key that repeats. In reverse order, the first is the last to be written.
    found = np.flatnonzero(key_of >= 0)[::-1]  # (wanted entries,)
    index_type = np.int32 if len(entries.flat) < 2**31 else np.int64
    places = np.full((len(keys), len(values)), -1, index_type)  # (keys, rows)
    places[key_of[found], np.repeat(np.arange(len(values)), entries.sizes)[found]] = found
    found_values = entries.flat.field(1).take(pa.array(places.ravel(), mask=places.ravel() < 0))  # (keys * rows,)
    return (found_values.slice(place * len(values), len(values)) for place in range(len(keys)))


def _vector_entries(values: pa.Array, name: str, positions: Sequence[Any]) -> list[pa.Array]:
    """Return, for each of the `positions`, its value in each row of the column of ML vectors that has this `name`."""
    length = arrow.first_length(values) or 0
    entries = np.array(sorted(at for at in positions if at < length), np.int64)  # (entries,)
    found = {}
    if len(entries):
        block = arrow.array_block(values, ArrayEntries(name, length, entries))
        table = block.dense(0, len(entries), np.arange(len(values)))  # (entries, rows)
        found = dict(zip(entries.tolist(), table, strict=True))
    return [pa.array(found.get(at, np.full(len(values), np.nan)), from_pandas=True) for at in positions]


def _children(values: pa.Array, name: str, steps: Sequence[Any]) -> Iterable[pa.Array]:
    """Return the values one level down, with the shape (rows,), for each of these alternative first `steps`."""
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
    entries = _entries(values)
    starts = np.cumsum(entries.sizes) - entries.sizes  # (rows,)
    return (entries.flat.take(pa.array(starts + at, mask=at >= entries.sizes)) for at in steps)


def _values_at(values: Any, name: str, paths: Iterable[Steps]) -> Iterator[tuple[Steps, Any]]:
    """Yield each of the `paths` with the values to which it leads. Paths that start alike share that work."""
    rests_by_step = defaultdict(list)
    for steps in paths:
        if steps:
            rests_by_step[steps[0]].append(steps[1:])
        else:
            yield (), values
    if not rests_by_step:
        return
    children = _children(arrow.plain(values), name, list(rests_by_step))
    for step, child in zip(rests_by_step, children, strict=True):
        for rest, found in _values_at(child, name, rests_by_step[step]):
            yield (step, *rest), found


def values_of(parts: Iterable[Part], columns: Mapping[str, Any]) -> dict[Part, Any]:
    """Return the values of each part, with the shape (rows,).

    An absent field, key or position is null. Each map is searched once, for all of its keys.
    """
    paths_by_column = defaultdict(list)
    for part in parts:
        paths_by_column[part.column].append(part.steps)
    result = {}
    for name, paths in paths_by_column.items():
        for steps, found in _values_at(columns[name], name, paths):
            result[Part(name, steps)] = found
    return result


def add_contents(contents: Contents, values: Any, path: ContentsPath) -> None:
    """Add to `contents` the keys and the lengths of the containers in these `values`, which lie at this `path`."""
    values = arrow.plain(values)
    kind = values.type
    if has_fields(kind):
        for at, field in enumerate(kind):
            if has_containers(field.type):
                add_contents(contents, pc.struct_field(values, [at]), (*path, field.name))
    elif arrow.is_vector(kind):
        contents.setdefault(path, set()).add(arrow.first_length(values) or 0)
    elif pa.types.is_map(kind):
        entries = _entries(values)
        keys = arrow.plain(entries.flat.field(0)).unique()
        contents.setdefault(path, set()).update(arrow.to_texts(keys).to_pylist())
        add_contents(contents, entries.flat.field(1), (*path, None))
    elif arrow.is_list(kind):
        entries = _entries(values)
        contents.setdefault(path, set()).add(int(entries.sizes.max(initial=0)))
        add_contents(contents, entries.flat, (*path, None))


def plain_values_in(name: str, kind: pa.DataType, contents: Contents, path: ContentsPath) -> Iterator[PlainValue]:
    """Yield each plain value inside the value of this `name` and type, which lies at this `path` of the `contents`."""

    def inside(child: str, child_type: pa.DataType, step: str | int, path_step: str | None) -> Iterator[PlainValue]:
        for value in plain_values_in(child, child_type, contents, (*path, path_step)):
            yield PlainValue(value.name, (step, *value.steps), value.kind)

    if has_fields(kind):
        for field in kind:
            yield from inside(f"{name}.{field.name}", field.type, field.name, field.name)
    elif pa.types.is_map(kind):
        order = int if pa.types.is_integer(kind.key_type) else str
        for key in sorted(contents.get(path, ()), key=order):
            yield from inside(f"{name}[{key}]", kind.item_type, key, None)
    elif (inner := entry_type(kind)) is not None:
        longest = max(contents.get(path, [0]))
        for at in range(longest):
            yield from inside(f"{name}[{at}]", inner, at, None)
    else:
        yield PlainValue(name, (), kind)


def fields_in(name: str, kind: pa.DataType) -> dict[str, pa.DataType]:
    """Return the type of each plain value that the type alone shows, by name, with [] for any key or position."""
    if has_fields(kind):
        found = {}
        for field in kind:
            found.update(fields_in(f"{name}.{field.name}", field.type))
        return found
    inner = entry_type(kind)
    return {name: kind} if inner is None else fields_in(f"{name}[]", inner)
