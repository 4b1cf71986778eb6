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


class Assignment(NamedTuple):
    roles: Roles
    features: list[str]
    """Their names, whether they are columns or entries of an array."""
    not_columns: Collection[str]
    """A saved index and annotations, which the user does not count among the table's columns."""
    notices: list[Notice]


def _array_column(candidates: list[Column], names: Names, columns: list[Column], options: Options) -> str | None:
    if options.features_col is not None:
        column = columns[names.find(options.features_col, "--features-col column")]
        if column.kind != "array":
            raise ScreeningError(
                f"--features-col {column.name!r} is not an array of numbers or an ML vector. Use --features for "
                "plain columns."
            )
        return column.name
    arrays = [column.name for column in candidates if column.kind == "array" and not column.excluded_as]
    if any(_is_numeric(column) and not _excluded_as(column) for column in candidates):
        return None
    if len(arrays) > 1:
        raise ScreeningError(
            f"Any of {listing(arrays)} could hold the features. Choose one with --features-col, or screen them all "
            "with --expand auto."
        )
    return arrays[0] if arrays else None


def _array_features(column: str, names: list[str], given: Sequence[int], options: Options) -> Assignment:
    entries = np.union1d(Names(names).chosen(options)[0], given).astype(np.int64)
    array = ArrayEntries(column, len(names), entries, np.searchsorted(entries, given).tolist())
    return Assignment(Roles(array=array), [names[entry] for entry in entries], (), [])


def _is_numeric(column: Column) -> bool:
    return column.kind in NUMERIC or column.in_days


def _hints(source: Source, skipped: Collection[str], options: Options) -> str:
    """The hints name only flags that the run lacks, and that would work with its others."""
    names = set(skipped)
    kinds = {column.kind for column in source.columns if column.name in names}
    hint = " To screen an array column, give --features-col." * ("array" in kinds)
    if "text" in kinds and "auto" not in options.categorical:
        takes_categories = all(measure.takes_categories for measure in options.measure)
        measure = "" if takes_categories else " with --measure mdc"
        hint += f" To screen text as categories, give --categorical auto{measure}."
    may_expand = kinds != {"text"} or not names.isdisjoint({*source.dates, *source.untyped})
    if may_expand and "auto" not in options.expand:
        hint += " To screen dates such as 2024-01-31, and what is inside structs, maps and arrays, give --expand auto."
    return hint


def _excluded_as(column: Column) -> str:
    return INDEX if _INDEX_NAME.fullmatch(column.name) else column.excluded_as


def _plain_features(
    source: Source, names: Names, taken: set[str], categories: set[str], options: Options
) -> Assignment:
    chosen, named = names.chosen(options)
    columns = [column for column in map(source.columns.__getitem__, chosen) if column.name not in taken]
    asked_for, notices = {names.names[index] for index in named}, []
    suspects = (column for column in columns if column.excluded_as or column.name[:1] in "_U")  # the pattern is slow
    excluded_as = {
        column.name: _excluded_as(column)
        for column in suspects
        if _excluded_as(column) and column.name not in asked_for
    }
    for reason in sorted(set(excluded_as.values()) - {ANNOTATION}):
        left_out = [name for name in excluded_as if excluded_as[name] == reason]
        notices.append(
            Notice(
                "skipped-columns",
                f"Left out {listing(left_out)} as {reason}. To screen such a column, name it in --features.",
                left_out,
            )
        )
    columns = [column for column in columns if column.name not in excluded_as] if excluded_as else columns
    skipped = dict.fromkeys(
        column.name for column in columns if not _is_numeric(column) and column.name not in categories
    )
    if refused := [name for name in skipped if name in asked_for]:
        raise ScreeningError(
            f"--features names {listing(refused)}, which is not numeric. Name it in --categorical or --expand too, "
            "or leave it out."
        )
    if skipped:
        hint = _hints(source, skipped, options)
        notices.append(
            Notice(
                "skipped-columns",
                f"Skipped {counted(len(skipped), 'non-numeric column')}: {listing(list(skipped), 20)}.{hint}",
                list(skipped),
            )
        )
    features = [column.name for column in columns if column.name not in skipped]
    not_columns = {name for name in excluded_as if excluded_as[name] in (INDEX, ANNOTATION)}
    return Assignment(Roles(features=features, skipped=list(skipped)), features, not_columns, notices)
