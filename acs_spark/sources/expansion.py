"""--expand: make columns of the values inside structs, maps and arrays, and features of dates and times."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from acs_spark import limits
from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, listing
from acs_spark.notices import Notice
from acs_spark.options import InputOptions
from acs_spark.sources import nested
from acs_spark.sources.base import ANNOTATION, Batch, Column, Part, Roles, ScanReport, Source
from acs_spark.sources.names import Names, check_unique
from acs_spark.sources.scans import Scan
from acs_spark.sources.values import arrow, times

_REMEDY = "Leave it out with --exclude, or name only other columns in --expand."


def _nested_type(source: Source, column: Column) -> pa.DataType | None:
    kind = source.type_of(column.name) if column.kind in ("array", "other") else None
    if kind is None or nested.why_not_expandable(kind):
        return None
    return kind if nested.has_fields(kind) or nested.has_containers(kind) else None


def _why_not_expandable(source: Source, column: Column) -> str:
    kind = source.type_of(column.name) if column.kind == "other" else None
    return "" if kind is None else nested.why_not_expandable(kind)


def _chosen(source: Source, options: InputOptions) -> tuple[list[Column], list[Column]]:
    """The columns to expand, and the text columns that are to be if they spell dates."""
    columns, names = source.columns, Names([column.name for column in source.columns])
    items, is_auto = names.without_auto(options.expand)
    named, matched = names.match(items, "--expand name")

    def applies(column: Column) -> bool:
        return column.kind == "time" or column.name in source.dates or _nested_type(source, column) is not None

    for column in (columns[at] for at in sorted(named)):
        if reason := _why_not_expandable(source, column):
            raise ScreeningError(f"--expand cannot open {column.name!r}, which {reason}. Leave it out.")
    if refused := [
        columns[at].name for at in sorted(named) if not (applies(columns[at]) or columns[at].kind == "text")
    ]:
        raise ScreeningError(
            f"--expand names {listing(refused)}, which is no struct, map, array, date or timestamp that it can open. "
            "Leave it out."
        )
    if is_auto:
        left_out = names.all_of([*options.exclude, *filter(None, [options.features_col])], None)
        matched |= set(range(len(columns))) - set(left_out)
    for column in (columns[at] for at in sorted(matched)):
        if reason := _why_not_expandable(source, column):
            source.notices.append(
                Notice("skipped-columns", f"--expand left out {column.name!r}, which {reason}.", [column.name])
            )
    chosen = named | {at for at in matched if applies(columns[at])}
    texts = (columns[at] for at in sorted(matched - chosen) if columns[at].kind == "text")
    return [columns[at] for at in sorted(chosen)], [column for column in texts if column.name in source.untyped]


def _check_keys(contents: nested.Contents) -> None:
    for path, found in contents.items():
        if len(found) > limits.MAP_KEYS and isinstance(next(iter(found)), str):
            name = ".".join(filter(None, path))
            raise ScreeningError(
                f"The map {name!r} has more than the limit of {limits.MAP_KEYS:,} distinct keys. {_REMEDY}"
            )


def _survey(
    source: Source, containers: list[Column], texts: list[Column], engine: Engine
) -> tuple[nested.Contents, set[str]]:
    """One pass for the maps' keys, the arrays' lengths, and which of the `texts` are all dates."""

    def task(batches: Iterator[Batch], report: ScanReport) -> tuple[nested.Contents, set[str]]:
        contents: nested.Contents = {}
        dates = {column.name for column in texts}
        for batch in batches:
            for column in containers:
                nested.add_contents(contents, batch.columns[column.name], (column.name,))
            _check_keys(contents)
            dates = {name for name in dates if times.are_iso(arrow.to_texts(batch.columns[name]))}
            if not (containers or dates):
                break
        return contents, dates

    contents: nested.Contents = {}
    dates, roles = {column.name for column in texts}, Roles(extra=[each.as_stored for each in (*containers, *texts)])
    for found, own_dates in Scan(source, roles).each_task(engine, task) if roles.extra else ():
        dates &= own_dates
        for path, keys in found.items():
            contents.setdefault(path, set()).update(keys)
    _check_keys(contents)
    return contents, dates


def _add(source: Source, found: Mapping[str, Sequence[tuple[str, Any, pa.DataType]]], days: Collection[str]) -> None:
    """`found` has the name, the steps and the type of each value inside a column. They come right after it."""
    columns, expanded = [], {}
    for column in source.columns:
        if column.name in found:
            columns.append(column._replace(excluded_as=ANNOTATION))
        else:
            columns.append(column._replace(in_days=True) if column.name in days else column)
        for name, steps, kind in found.get(column.name, ()):
            inner, expanded[name] = arrow.describe(name, kind), Part(column.name, tuple(steps))
            columns.append(inner._replace(in_days=inner.kind == "time", inside=column.name))
    check_unique([column.name for column in columns], "the input, once it is expanded,")
    source.expand(columns, expanded)
    source.details["expanded"] = {name: [part.column, *part.steps] for name, part in expanded.items()}
    source.details["days"] = [column.name for column in columns if column.in_days]


def expand(source: Source, options: InputOptions, engine: Engine) -> None:
    chosen, texts = _chosen(source, options)
    types = {column.name: kind for column in chosen if (kind := _nested_type(source, column)) is not None}
    containers = [column for column in chosen if column.name in types and nested.has_containers(types[column.name])]
    contents, dates = _survey(source, containers, texts, engine)
    found, room = {}, limits.EXPANDED_COLUMNS
    for name, kind in types.items():
        found[name] = list(itertools.islice(nested.plain_values_in(name, kind, contents, (name,)), room + 1))
        if (room := room - len(found[name])) < 0:
            raise ScreeningError(
                f"With {name!r}, --expand would make more than the limit of {limits.EXPANDED_COLUMNS:,} columns. "
                f"{_REMEDY} One long array needs only --features-col."
            )
    if empty := [name for name in found if not found[name]]:
        source.notices.append(Notice("nothing-to-expand", f"--expand found no value inside {listing(empty)}.", empty))
    if not (chosen or dates):
        source.notices.append(Notice("nothing-to-expand", "--expand found no struct, map, array, date or timestamp."))
    _add(source, found, {*dates, *(column.name for column in chosen)})


def expand_again(source: Source, recorded: Mapping[str, Sequence[Any]], names: Sequence[str]) -> None:
    """Add those of the `names` that a run has `recorded` as expanded, unless the source has them already."""
    columns, found = {column.name: column for column in source.columns}, dict[str, list[Any]]()
    for name in dict.fromkeys(name for name in names if name in recorded and name not in columns):
        root, *steps = recorded[name]
        kind = _nested_type(source, columns[root]) if root in columns else None
        for step in steps:
            if kind is not None and nested.has_fields(kind):
                kind = kind.field(step).type if kind.get_field_index(str(step)) >= 0 else None
            elif kind is not None:
                kind = nested.entry_type(kind) if pa.types.is_map(kind) or isinstance(step, int) else None
        if kind is None:
            raise ScreeningError(f"{name!r} is not in the input. Give a table whose {root!r} is as the screened one's.")
        found.setdefault(root, []).append((name, steps, kind))
    if found:
        _add(source, found, ())
