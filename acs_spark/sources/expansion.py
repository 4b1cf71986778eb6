"""This module carries out --expand.

It makes a column of each value inside structs, maps and arrays, and makes features of dates and times.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from acs_spark import limits
from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, listing
from acs_spark.notices import Notice
from acs_spark.options import InputOptions
from acs_spark.sources import nested
from acs_spark.sources.base import ANNOTATION, Batch, Column, Part, Roles, ScanReport, Source, Steps
from acs_spark.sources.names import Names, check_unique
from acs_spark.sources.scans import Scan
from acs_spark.sources.values import arrow, times

_REMEDY = "Leave it out with --exclude, or name only other columns in --expand."


class _Choice(NamedTuple):
    """A choice holds the columns that --expand applies to."""

    columns: list[Column]
    possible_dates: list[Column]
    """The possible dates are columns of text, which are expanded only if all their values spell dates."""


class _Survey(NamedTuple):
    """A survey holds what --expand can learn only from the rows."""

    contents: nested.Contents
    dates: set[str]
    """`dates` names the text columns in which every value so far spells a date."""


def _nested_type(source: Source, column: Column) -> pa.DataType | None:
    """Return the type of a column of structs, maps or arrays that can be expanded, and None for any other column."""
    if column.kind not in ("array", "other"):
        return None
    kind = source.type_of(column.name)
    if kind is None or nested.why_not_expandable(kind):
        return None
    return kind if nested.has_fields(kind) or nested.has_containers(kind) else None


def _why_not_expandable(source: Source, column: Column) -> str:
    """Return the reason that a nested column cannot be expanded, or "" if it can or is not nested."""
    kind = source.type_of(column.name) if column.kind == "other" else None
    return "" if kind is None else nested.why_not_expandable(kind)


def _can_expand(source: Source, column: Column) -> bool:
    return column.kind == "time" or column.name in source.dates or _nested_type(source, column) is not None


def _check_named(source: Source, named: list[Column]) -> None:
    """Refuse the columns that --expand gives by name but cannot open. Text passes, since it may spell dates."""
    for column in named:
        if reason := _why_not_expandable(source, column):
            raise ScreeningError(f"--expand cannot open {column.name!r}, which {reason}. Leave it out.")
    refused = [column.name for column in named if not (_can_expand(source, column) or column.kind == "text")]
    if refused:
        raise ScreeningError(
            f"--expand names {listing(refused)}, which is no struct, map, array, date or timestamp that it can open. "
            "Leave it out."
        )


def _choose(source: Source, options: InputOptions) -> _Choice:
    """Return the columns that --expand names, and those that its patterns or the word auto match and it can open."""
    columns = source.columns

    def columns_at(places: set[int]) -> list[Column]:
        return [columns[at] for at in sorted(places)]

    names = Names([column.name for column in columns])
    request = names.without_auto(options.expand)
    matches = names.match(request.items, "--expand name")
    _check_named(source, columns_at(matches.by_name))
    matched = matches.by_pattern
    if request.is_auto:
        left_out = names.all_of([*options.exclude, *filter(None, [options.features_col])], None)
        matched |= set(range(len(columns))) - set(left_out)
    for column in columns_at(matched):
        if reason := _why_not_expandable(source, column):
            source.notices.append(
                Notice("skipped-columns", f"--expand left out {column.name!r}, which {reason}.", [column.name])
            )
    chosen = matches.by_name | {at for at in matched if _can_expand(source, columns[at])}
    others = columns_at(matched - chosen)
    possible_dates = [column for column in others if column.kind == "text" and column.name in source.untyped]
    return _Choice(columns_at(chosen), possible_dates)


def _check_keys(contents: nested.Contents) -> None:
    """Refuse a map with too many distinct keys. In the `contents`, keys are text and arrays' lengths are numbers."""
    for path, found in contents.items():
        if len(found) > limits.MAP_KEYS and isinstance(next(iter(found)), str):
            name = ".".join(filter(None, path))
            raise ScreeningError(
                f"The map {name!r} has more than the limit of {limits.MAP_KEYS:,} distinct keys. {_REMEDY}"
            )


def _survey(source: Source, containers: list[Column], texts: list[Column], engine: Engine) -> _Survey:
    """Read the rows once, to find the maps' keys, the arrays' lengths, and which of the `texts` are all dates."""
    if not (containers or texts):
        return _Survey({}, set())

    def task(batches: Iterator[Batch], report: ScanReport) -> _Survey:
        contents: nested.Contents = {}
        dates = {column.name for column in texts}
        for batch in batches:
            for column in containers:
                nested.add_contents(contents, batch.columns[column.name], (column.name,))
            _check_keys(contents)
            dates = {name for name in dates if times.are_iso(arrow.to_texts(batch.columns[name]))}
            if not (containers or dates):
                break
        return _Survey(contents, dates)

    roles = Roles(extra=[column.as_stored for column in (*containers, *texts)])
    merged = _Survey({}, {column.name for column in texts})
    for of_task in Scan(source, roles).each_task(engine, task):
        merged.dates.intersection_update(of_task.dates)
        for path, found in of_task.contents.items():
            merged.contents.setdefault(path, set()).update(found)
    _check_keys(merged.contents)
    return merged


def _values_inside(types: Mapping[str, pa.DataType], contents: nested.Contents) -> dict[str, list[nested.PlainValue]]:
    """Return the plain values inside each nested column, and refuse more of them in all than the limit."""
    found = {}
    room = limits.EXPANDED_COLUMNS
    for name, kind in types.items():
        values = nested.plain_values_in(name, kind, contents, (name,))
        # One value more than there is room for shows that the limit is passed, without listing them all.
        found[name] = list(itertools.islice(values, room + 1))
        room -= len(found[name])
        if room < 0:
            raise ScreeningError(
                f"With {name!r}, --expand would make more than the limit of {limits.EXPANDED_COLUMNS:,} columns. "
                f"{_REMEDY} One long array needs only --features-col."
            )
    return found


def _add_columns(source: Source, found: Mapping[str, Sequence[nested.PlainValue]], days: Collection[str]) -> None:
    """Put the values `found` in each nested column right after it, and mark the columns that become `days`."""
    columns = []
    expanded = {}
    for column in source.columns:
        if column.name in found:
            columns.append(column._replace(excluded_as=ANNOTATION))
        elif column.name in days:
            columns.append(column._replace(in_days=True))
        else:
            columns.append(column)
        for value in found.get(column.name, ()):
            inner = arrow.describe(value.name, value.kind)
            columns.append(inner._replace(in_days=inner.kind == "time", inside=column.name))
            expanded[value.name] = Part(column.name, value.steps)
    check_unique([column.name for column in columns], "the input, once it is expanded,")
    source.expand(columns, expanded)
    source.details["expanded"] = {name: [part.column, *part.steps] for name, part in expanded.items()}
    source.details["days"] = [column.name for column in columns if column.in_days]


def expand(source: Source, options: InputOptions, engine: Engine) -> None:
    """Add to the source the columns that --expand makes, and mark its dates and times as features."""
    choice = _choose(source, options)
    types = {}
    containers = []
    for column in choice.columns:
        kind = _nested_type(source, column)
        if kind is not None:
            types[column.name] = kind
            if nested.has_containers(kind):
                containers.append(column)
    survey = _survey(source, containers, choice.possible_dates, engine)
    found = _values_inside(types, survey.contents)
    if empty := [name for name in found if not found[name]]:
        source.notices.append(Notice("nothing-to-expand", f"--expand found no value inside {listing(empty)}.", empty))
    if not (choice.columns or survey.dates):
        source.notices.append(Notice("nothing-to-expand", "--expand found no struct, map, array, date or timestamp."))
    _add_columns(source, found, {*survey.dates, *(column.name for column in choice.columns)})


def _type_at(kind: pa.DataType | None, steps: Steps) -> pa.DataType | None:
    """Return the type to which the steps lead inside this one, or None if they lead nowhere."""
    for step in steps:
        if kind is None:
            return None
        if nested.has_fields(kind):
            kind = kind.field(step).type if kind.get_field_index(str(step)) >= 0 else None
        elif pa.types.is_map(kind) or isinstance(step, int):
            kind = nested.entry_type(kind)
        else:
            return None
    return kind


def expand_again(source: Source, recorded: Mapping[str, Sequence[Any]], names: Sequence[str]) -> None:
    """Add those of the `names` that a run has `recorded` as expanded, unless the source has them already.

    The record of a name lists the nested column that held it, and then the steps to it.
    """
    columns = {column.name: column for column in source.columns}
    found: dict[str, list[nested.PlainValue]] = {}
    for name in dict.fromkeys(names):
        if name not in recorded or name in columns:
            continue
        root = recorded[name][0]
        steps = tuple(recorded[name][1:])
        root_type = _nested_type(source, columns[root]) if root in columns else None
        kind = _type_at(root_type, steps)
        if kind is None:
            raise ScreeningError(f"{name!r} is not in the input. Give a table whose {root!r} is as the screened one's.")
        found.setdefault(root, []).append(nested.PlainValue(name, steps, kind))
    if found:
        _add_columns(source, found, ())
