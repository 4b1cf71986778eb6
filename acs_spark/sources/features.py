"""This module chooses the features, which are either plain columns or the entries of one array column."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.sources.base import ANNOTATION, INDEX, NUMERIC, ArrayEntries, Column, Roles, Source
from acs_spark.sources.names import Names

_INDEX_NAME = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)*")
"""pandas gives such names to an index that it has written, or read back from CSV."""
_INDEX_INITIALS = "_U"
"""Every such name starts with one of these characters, which are much quicker to test than the pattern."""
_SHOWN_SKIPPED = 20
"""The message about skipped columns names at most this many of them. The number is set by judgement."""


class Assignment(NamedTuple):
    """An assignment holds the roles of a source's columns, and what the user should know about them."""

    roles: Roles
    features: list[str]
    """`features` holds the features' names, whether they are columns or entries of an array."""
    not_columns: Collection[str]
    """`not_columns` names any saved index and annotations, which the user does not count among the table's columns."""
    notices: list[Notice]


def array_column(candidates: list[Column], names: Names, columns: list[Column], options: Options) -> str | None:
    """Return the name of the array column that holds the features, or None if they are plain columns.

    The `candidates` are those of the `columns` that have no other role. Without --features-col, an array holds the
    features only if no candidate is a numeric feature.
    """
    if options.features_col is not None:
        column = columns[names.find(options.features_col, "--features-col column")]
        if column.kind != "array":
            raise ScreeningError(
                f"--features-col {column.name!r} is not an array of numbers or an ML vector. Use --features for "
                "plain columns."
            )
        return column.name
    if any(_is_numeric(column) and not _excluded_as(column) for column in candidates):
        return None
    arrays = [column.name for column in candidates if column.kind == "array" and not column.excluded_as]
    if len(arrays) > 1:
        raise ScreeningError(
            f"Any of {listing(arrays)} could hold the features. Choose one with --features-col, or screen them all "
            "with --expand auto."
        )
    return arrays[0] if arrays else None


def array_features(column: str, names: list[str], given: Sequence[int], options: Options) -> Assignment:
    """Choose the features among the entries of an array `column`, which have these `names`.

    `given` holds the positions that --given names. They are read as features, whatever --features and --exclude say.
    """
    entries = np.union1d(Names(names).chosen(options)[0], given).astype(np.int64)  # (features,)
    array = ArrayEntries(column, len(names), entries, np.searchsorted(entries, given).tolist())
    return Assignment(Roles(array=array), [names[entry] for entry in entries], (), [])


def plain_features(source: Source, names: Names, taken: set[str], categories: set[str], options: Options) -> Assignment:
    """Choose the features among the columns that are not `taken` by another role.

    A column that is not numeric is skipped, unless it is one of the `categories`.
    """
    chosen, named = names.chosen(options)
    asked_for = {names.names[index] for index in named}
    columns = [column for column in map(source.columns.__getitem__, chosen) if column.name not in taken]
    set_aside = _set_aside(columns, asked_for)
    notices = _notices_of_set_aside(set_aside)
    if set_aside:
        columns = [column for column in columns if column.name not in set_aside]
    skipped = dict.fromkeys(
        column.name for column in columns if not _is_numeric(column) and column.name not in categories
    )
    if refused := [name for name in skipped if name in asked_for]:
        raise ScreeningError(
            f"--features names {listing(refused)}, which is not numeric. Name it in --categorical or --expand too, "
            "or leave it out."
        )
    if skipped:
        shown = listing(list(skipped), _SHOWN_SKIPPED)
        message = f"Skipped {counted(len(skipped), 'non-numeric column')}: {shown}.{_hints(source, skipped, options)}"
        notices.append(Notice("skipped-columns", message, list(skipped)))
    features = [column.name for column in columns if column.name not in skipped]
    not_columns = {name for name, reason in set_aside.items() if reason in (INDEX, ANNOTATION)}
    return Assignment(Roles(features=features, skipped=list(skipped)), features, not_columns, notices)


def check_some_feature(source: Source, found: Assignment, options: Options) -> None:
    """Refuse a run that has no feature to screen, besides any entries of an array that are given."""
    if len(found.features) > len(found.roles.given_features):
        return
    skipped = found.roles.skipped
    hint = f" Not numeric: {listing(skipped)}.{_hints(source, skipped, options)}" if skipped else ""
    raise ScreeningError(
        f"The input has no numeric feature to screen.{hint} Convert the features to numbers, or check "
        "--features, --exclude and --features-col."
    )


def _is_numeric(column: Column) -> bool:
    return column.kind in NUMERIC or column.in_days


def _excluded_as(column: Column) -> str:
    """Return the column's `excluded_as`, or `INDEX` if its name alone shows that it is a saved index."""
    return INDEX if _INDEX_NAME.fullmatch(column.name) else column.excluded_as


def _set_aside(columns: list[Column], asked_for: set[str]) -> dict[str, str]:
    """Return the columns that are no features unless they are `asked_for`, each with what it is excluded as."""
    reasons = {}
    for column in columns:
        if column.excluded_as or column.name[:1] in _INDEX_INITIALS:
            reason = _excluded_as(column)
            if reason and column.name not in asked_for:
                reasons[column.name] = reason
    return reasons


def _notices_of_set_aside(set_aside: dict[str, str]) -> list[Notice]:
    """Return a notice for each reason that columns were set aside for. Annotations need none."""
    notices = []
    for reason in sorted(set(set_aside.values()) - {ANNOTATION}):
        left_out = [name for name in set_aside if set_aside[name] == reason]
        message = f"Left out {listing(left_out)} as {reason}. To screen such a column, name it in --features."
        notices.append(Notice("skipped-columns", message, left_out))
    return notices


def _hints(source: Source, skipped: Collection[str], options: Options) -> str:
    """Return sentences on how to screen the `skipped` columns, each after a space.

    They name only flags that the run lacks, and that would work with its others.
    """
    names = set(skipped)
    kinds = {column.kind for column in source.columns if column.name in names}
    hint = ""
    if "array" in kinds:
        hint += " To screen an array column, give --features-col."
    if "text" in kinds and "auto" not in options.categorical:
        takes_categories = all(measure.takes_categories for measure in options.measure)
        other_measure = "" if takes_categories else " with --measure mdc"
        hint += f" To screen text as categories, give --categorical auto{other_measure}."
    may_expand = kinds != {"text"} or not names.isdisjoint({*source.dates, *source.untyped})
    if may_expand and "auto" not in options.expand:
        hint += " To screen dates such as 2024-01-31, and what is inside structs, maps and arrays, give --expand auto."
    return hint
