"""Decide what each column is for."""

from __future__ import annotations

import re

import numpy as np

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.options import Options
from acs_spark.sources.base import ANNOTATION, INDEX, NUMERIC, Column, Roles, Source
from acs_spark.sources.names import Names, check_unique, check_width

_INDEX_NAME = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)*")
"""pandas gives such names to an index that it has written, or read back from CSV."""


def assign_roles(source: Source, label: str | None, options: Options, engine: Engine) -> tuple[Roles, list[str]]:
    """Returns the roles and the features' names."""
    columns = source.columns
    check_width(len(columns))
    names = Names([column.name for column in columns])
    check_unique(names.names)
    labels = [names.find(label, "Label column")] if label is not None else names.all_of(options.labels, "--labels name")
    roles = Roles(columns[labels[0]], null_values=options.null_values)
    roles.labels = [columns[index] for index in labels] if label is None else []
    if options.event is not None:
        roles.event = columns[names.find(options.event, "--event column")]
        if roles.event == roles.label:
            raise ScreeningError("--event names the label itself. Give the time as --label, and the status as --event.")
    roles.others = [*roles.labels[1:], *filter(None, [roles.event])]
    outcomes = roles.keys
    if options.segment_by is not None:
        site = columns[names.find(options.segment_by, "--segment-by column")]
        if site.name in outcomes or site.kind == "array":
            raise ScreeningError(
                f"--segment-by cannot use {site.name!r}. Give a plain column other than the label, such as a site."
            )
        roles.site = site.name
    given = [names.names[index] for index in names.all_of(options.given, None)]
    taken = {*roles.keys, *given}
    roles.array = _array_column([column for column in columns if column.name not in taken], names, columns, options)
    entries = [] if roles.array is None else source.entry_names(roles.array, engine)
    roles.length = len(entries)
    if options.given or options.categorical:
        _assign_kinds(source, roles, Names([*names.names, *entries]), outcomes, options)
    if clashing := [name for name in roles.keys if name in source.ambiguous]:
        raise ScreeningError(f"{listing(clashing)} is both a gene and a column of obs. Rename one of them.")
    if roles.array is not None:
        given_entries = roles.given_features
        roles.entries = np.union1d(Names(entries).chosen(options)[0], given_entries).astype(np.int64)
        roles.given_features = np.searchsorted(roles.entries, given_entries).tolist()
        features = [entries[index] for index in roles.entries]
    else:
        roles.features = features = _plain_features(source, roles, names, options)
    if len(features) <= len(roles.given_features):
        skipped = f" Not numeric: {listing(roles.skipped)}. --categorical auto screens text." if roles.skipped else ""
        raise ScreeningError(
            f"The input has no numeric feature to screen.{skipped} Convert the features to numbers, or check "
            "--features, --exclude and --features-col."
        )
    _believe_nominal_types(source, roles, features, entries, options)
    if roles.categories:
        roles.long_categories = roles.categories & {column.name for column in columns if column.step}
    return roles, features


def _believe_nominal_types(
    source: Source, roles: Roles, features: list[str], entries: list[str], options: Options
) -> None:
    """Numbers that declare themselves to be codes are categories, with no need of --categorical."""
    nominal = {column.name for column in source.columns if column.is_nominal}
    if roles.array is not None:
        nominal |= {entries[at] for at, has_order in source.nominal_entries(roles.array).items() if not has_order}
    used = [*features, *(column.name for column in roles.given)] if nominal else []
    if not (declared := [name for name in used if name in nominal and name not in roles.categories]):
        return
    by_code = [measure.name for measure in options.measure if not measure.takes_categories]
    if options.joint or len(by_code) < len(options.measure):
        roles.categories |= frozenset(declared)
        roles.notes.append(
            f"Took {listing(declared)} for categories in no order, as their type declares. To score them as numbers, "
            "convert them to a numeric type."
        )
    if by_code:
        roles.notes.append(
            f"{listing(declared)} are categories in no order, but {' and '.join(by_code)} scored their codes as "
            "numbers, which can mislead. dcor and mdc need no order."
        )


def _assign_kinds(source: Source, roles: Roles, names: Names, outcomes: list[str], options: Options) -> None:
    """Find the given columns and the categories. `names` lists the columns, then the entries of the array."""
    columns, count = source.columns, len(source.columns)
    given = names.all_of(options.given, "--given column")
    roles.given = [columns[index] for index in given if index < count]
    roles.given_features = [index - count for index in given if index >= count]
    for column in roles.given:
        if column.name in outcomes or column.name == roles.site or column.kind in ("array", "other"):
            why = (
                "is the label"
                if column.name in outcomes
                else "makes the segments"
                if column.name == roles.site
                else "is not a plain column"
            )
            raise ScreeningError(f"--given column {column.name!r} {why}. Leave it out of --given.")
    roles.others = [*roles.others, *roles.given]
    wanted = [part for item in options.categorical for part in ([item] if item in names.names else item.split(","))]
    is_auto = "auto" in wanted and "auto" not in names.names
    found = names.all_of([item for item in wanted if not (is_auto and item == "auto")], "--categorical name")
    if is_auto and roles.array is None:
        found += [
            index
            for index, column in enumerate(columns)
            if column.kind == "text" or column.is_coded or column.is_nominal
        ]
    elif is_auto and roles.array is not None:
        found += [count + entry for entry in source.nominal_entries(roles.array)]
    odd = [
        names.names[index]
        for index in found
        if index < count and names.names[index] in wanted and columns[index].kind in ("array", "other")
    ]
    if odd:
        raise ScreeningError(f"--categorical names {listing(odd)}, which is not a plain column. Leave it out.")
    plain = (index for index in found if index >= count or columns[index].kind not in ("array", "other"))
    texts = (column.name for column in roles.given if column.kind == "text")
    roles.categories = frozenset([*(names.names[index] for index in plain), *texts]) - set(outcomes)


def _array_column(candidates: list[Column], names: Names, columns: list[Column], options: Options) -> str | None:
    if options.features_col is not None:
        column = columns[names.find(options.features_col, "--features-col column")]
        if column.kind != "array":
            raise ScreeningError(
                f"--features-col {column.name!r} is not an array of numbers or an ML vector. Use --features for "
                "plain columns."
            )
        return column.name
    arrays = [column.name for column in candidates if column.kind == "array"]
    if any(column.kind in NUMERIC and not _aside(column) for column in candidates):
        return None
    if len(arrays) > 1:
        raise ScreeningError(f"Any of {listing(arrays)} could hold the features. Choose one with --features-col.")
    return arrays[0] if arrays else None


def _aside(column: Column) -> str:
    return INDEX if _INDEX_NAME.fullmatch(column.name) else column.aside


def _plain_features(source: Source, roles: Roles, names: Names, options: Options) -> list[str]:
    chosen, named = names.chosen(options)
    keys = set(roles.keys)
    columns = [column for column in map(source.columns.__getitem__, chosen) if column.name not in keys]
    asked_for = {names.names[index] for index in named}
    suspects = (column for column in columns if column.aside or column.name[:1] in "_U")
    aside = {column.name: _aside(column) for column in suspects if _aside(column) and column.name not in asked_for}
    for reason in sorted(set(aside.values()) - {ANNOTATION}):
        left_out = listing([name for name in aside if aside[name] == reason])
        roles.notes.append(f"Left out {left_out} as {reason}. To screen such a column, name it in --features.")
    roles.indexes = [name for name in aside if aside[name] in (INDEX, ANNOTATION)]
    columns = [column for column in columns if column.name not in aside] if aside else columns
    skipped = [column for column in columns if column.kind not in NUMERIC and column.name not in roles.categories]
    refused = [column.name for column in skipped if column.name in asked_for]
    if refused:
        raise ScreeningError(
            f"--features names {listing(refused)}, which is not numeric. Name it in --categorical too, or leave it out."
        )
    roles.skipped = [column.name for column in skipped]
    if skipped:
        kinds = {column.kind for column in skipped}
        hint = " To screen an array column, give --features-col." * ("array" in kinds)
        hint += " To screen text as categories, give --categorical auto." * ("text" in kinds)
        roles.notes.append(
            f"Skipped {counted(len(skipped), 'non-numeric column')}: {listing(roles.skipped, 20)}.{hint}"
        )
    return [column.name for column in columns if column.kind in NUMERIC or column.name in roles.categories]
