"""This module decides what each column is for: label, event, site, group, given column, feature, or none of these."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, listing
from acs_spark.notices import Notice
from acs_spark.options import Options, flag
from acs_spark.options.roles import Role
from acs_spark.sources import nested
from acs_spark.sources.base import Column, Conversion, Roles, Source
from acs_spark.sources.categories import (
    NOT_PLAIN,
    automatic_categories,
    check_categories_are_used,
    check_features_have_order,
    declared_categories,
    named_categories,
)
from acs_spark.sources.features import Assignment, array_column, array_features, check_some_feature, plain_features
from acs_spark.sources.names import Names, check_unique, check_width


class _FeatureArray(NamedTuple):
    """A feature array is the one column that holds all the features. It is empty if they are plain columns."""

    column: str | None
    entries: list[str]
    """`entries` holds the name of each entry."""
    nominal: dict[str, bool]
    """`nominal` names the entries that are declared to be categories, each with whether it has an order."""


class _Given(NamedTuple):
    """The given values, which --given names, are columns or entries of the feature array."""

    columns: list[Column]
    entries: list[int]
    """`entries` holds their positions in the array."""
    names: set[str]
    """`names` holds the names of both the columns and the entries."""


def assign_roles(source: Source, label: str | None, options: Options, engine: Engine) -> Assignment:
    """Give each column of the source its role, and refuse options that name unsuitable columns.

    `label` is the name of the label column, or None with --labels.
    """
    columns = source.columns
    names = _column_names(columns)
    outcomes = _labels_and_roles(columns, names, label, options)
    taken = _taken_names(source, names, outcomes, options)
    array = _feature_array(source, names, taken, options, engine)
    # Options may name an entry of the array as they name a column. The entries' places follow the columns'.
    all_names = Names([*names.names, *array.entries], names.inside)
    given = _find_given(columns, all_names, outcomes, options)
    requested = _requested_categories(columns, all_names, array, given, options)
    if array.column is None:
        found = plain_features(source, names, taken, requested, options)
    else:
        found = array_features(array.column, array.entries, given.entries, options)
    check_some_feature(source, found, options)
    if options.categorical:
        used = {*taken, *found.features, *_kept(source, options)}
        check_categories_are_used(source, names, used, array.column, options)
    categories, notices = _with_declared_categories(requested, _nominal(columns, array), found.features, given, options)
    roles = replace(
        found.roles,
        labels=outcomes.labels,
        by_role=outcomes.by_role,
        given=given.columns,
        conversion=_conversion(columns, categories - set(outcomes.outcome_names), options),
        kept=_kept(source, options),
    )
    return found._replace(roles=roles, notices=found.notices + notices)


def _column_names(columns: list[Column]) -> Names:
    """Return the names of the columns, once it is checked that they are distinct and not too many."""
    check_width(len(columns))
    inside = defaultdict(list)
    for index, column in enumerate(columns):
        if column.inside is not None:
            inside[column.inside].append(index)
    names = [column.name for column in columns]
    check_unique(names)
    return Names(names, inside)


def _labels_and_roles(columns: list[Column], names: Names, label: str | None, options: Options) -> Roles:
    """Find the label columns, and the column of each role that the options give."""
    if label is None:
        labels = [columns[index] for index in names.all_of(options.labels, "--labels name")]
    else:
        labels = [columns[names.find(label, "Label column")]]
    outcomes = list(labels)
    by_role: dict[Role, Column] = {}
    for role, name in options.role_names.items():
        option = flag(role.option)
        column = columns[names.find(name, f"{option} column")]
        if role.is_outcome:
            if column == labels[0]:
                raise ScreeningError(
                    f"{option} names the label itself. Give the time as --label, and the status as {option}."
                )
            outcomes.append(column)
        elif column in outcomes or column.kind == "array":
            raise ScreeningError(
                f"{option} cannot use {column.name!r}. Give a plain column other than the label, such as "
                f"{role.example}."
            )
        by_role[role] = Column(column.name, "text") if role.is_key else column
    return Roles(labels, by_role)


def _taken_names(source: Source, names: Names, outcomes: Roles, options: Options) -> set[str]:
    """Return the names of the columns that cannot be features, since they have a role or are given."""
    # A miss is no error yet, since --given may also name the entries of an array.
    given = [names.names[index] for index in names.all_of(options.given, None)]
    taken = {*outcomes.non_features, *given}
    if clashing := sorted(taken & set(source.ambiguous)):
        raise ScreeningError(f"{listing(clashing)} is both a gene and a column of obs. Rename one of them.")
    return taken


def _feature_array(source: Source, names: Names, taken: set[str], options: Options, engine: Engine) -> _FeatureArray:
    """Find the array column that holds the features, if one does, and ask the source about its entries."""
    candidates = [column for column in source.columns if column.name not in taken]
    name = array_column(candidates, names, source.columns, options)
    if name is None:
        return _FeatureArray(None, [], {})
    entries = source.entry_names(name, engine)
    nominal = source.nominal_entries(name) if name else {}
    return _FeatureArray(name, entries, {entries[at]: has_order for at, has_order in nominal.items()})


def _find_given(columns: list[Column], all_names: Names, outcomes: Roles, options: Options) -> _Given:
    """Find what --given names among `all_names`, which are those of the columns and then of the array's entries."""
    places = all_names.all_of(options.given, "--given column")
    given = _Given(
        columns=[columns[at] for at in places if at < len(columns)],
        entries=[at - len(columns) for at in places if at >= len(columns)],
        names={all_names.names[at] for at in places},
    )
    _check_given(given.columns, outcomes)
    return given


def _check_given(given: list[Column], outcomes: Roles) -> None:
    """Refuse a given column that is nested, or that has another role."""
    reasons = {column.name: "is the label" for column in outcomes.labels}
    for role, column in outcomes.by_role.items():
        reasons.setdefault(column.name, role.purpose)
    for column in given:
        reason = "is not a plain column" if column.kind in NOT_PLAIN else reasons.get(column.name)
        if reason:
            raise ScreeningError(f"--given column {column.name!r} {reason}. Leave it out of --given.")


def _requested_categories(
    columns: list[Column], all_names: Names, array: _FeatureArray, given: _Given, options: Options
) -> set[str]:
    """Return the categories that the options ask for: those of --categorical, and the given columns of text."""
    automatic = array.nominal if array.column else automatic_categories(columns)
    given_texts = {column.name for column in given.columns if column.kind == "text" and not column.in_days}
    return named_categories(columns, all_names, automatic, options) | given_texts


def _nominal(columns: list[Column], array: _FeatureArray) -> set[str]:
    """Return the names of the columns and the entries which declare that their numbers are codes in no order."""
    entries = {name for name, has_order in array.nominal.items() if not has_order}
    return {column.name for column in columns if column.is_nominal} | entries


def _with_declared_categories(
    requested: set[str], nominal: set[str], features: list[str], given: _Given, options: Options
) -> tuple[set[str], list[Notice]]:
    """Return the `requested` categories with the `nominal` names that the run can take as such, and notices of that."""
    categories = requested
    if options.analysis.has_covariates:
        categories = requested | (nominal & given.names)
        check_features_have_order(features, categories, given.names)
    if not nominal:
        return categories, []
    used = [*features, *(column.name for column in given.columns)]
    only_declared = [name for name in used if name in nominal and name not in categories]
    declared, notices = declared_categories(only_declared, options)
    return categories | declared, notices


def _conversion(columns: list[Column], categories: set[str], options: Options) -> Conversion:
    """Return the conversion of the features and the given columns, before any offsets are known."""
    long_categories: set[str] = set()
    if categories:
        long_categories = categories & {column.name for column in columns if column.resolution}
    days = frozenset(column.name for column in columns if column.in_days)
    return Conversion(options.null_values, frozenset(categories), frozenset(long_categories), days=days)


def _kept(source: Source, options: Options) -> list[str]:
    """Return the names of the columns of --keep, and refuse those that the export could not copy."""
    if not options.keep:
        return []
    names = Names([column.name for column in source.columns])
    kept = [source.columns[index] for index in names.all_of(options.keep, "--keep name")]
    refused = [column.name for column in kept if column.kind == "array" and source.type_of(column.name) is None]
    if refused:
        raise ScreeningError(f"--keep names {listing(refused)}, which holds all the features. Leave it out.")
    for column in kept:
        kind = source.type_of(column.name) if column.kind == "other" else None
        if kind is not None and nested.is_too_deep(kind):
            reason = nested.why_not_expandable(kind)
            raise ScreeningError(f"--keep names {column.name!r}, which {reason}. Leave it out.")
    return [column.name for column in kept]
