"""Decide what each column is for: label, event, site, group, given column, feature, or none of these."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import replace

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, listing
from acs_spark.options import Options, flag
from acs_spark.options.roles import Role
from acs_spark.sources import nested
from acs_spark.sources.base import ANNOTATION, Column, Conversion, Roles, Source
from acs_spark.sources.categories import _NOT_PLAIN, _declared_categories, _named_categories
from acs_spark.sources.features import Assignment, _array_column, _array_features, _hints, _plain_features
from acs_spark.sources.names import Names, check_unique, check_width


def assign_roles(source: Source, label: str | None, options: Options, engine: Engine) -> Assignment:
    """`label` is None with --labels."""
    columns = source.columns
    check_width(len(columns))
    inside = defaultdict(list)
    for index in (index for index, column in enumerate(columns) if column.inside is not None):
        inside[str(columns[index].inside)].append(index)
    names = Names([column.name for column in columns], inside)
    check_unique(names.names)
    outcomes = _labels_and_roles(columns, names, label, options)
    taken = {*outcomes.non_features, *(names.names[index] for index in names.all_of(options.given, None))}
    if clashing := sorted(taken & set(source.ambiguous)):
        raise ScreeningError(f"{listing(clashing)} is both a gene and a column of obs. Rename one of them.")
    array = _array_column([column for column in columns if column.name not in taken], names, columns, options)
    entries = [] if array is None else source.entry_names(array, engine)
    nominal_entries = (
        {entries[at]: has_order for at, has_order in source.nominal_entries(array).items()} if array else {}
    )
    # Options may name an entry of the array as they name a column. Such an index is past the columns'.
    all_names = Names([*names.names, *entries], inside)
    given_indices = all_names.all_of(options.given, "--given column")
    given = _checked_given([columns[index] for index in given_indices if index < len(columns)], outcomes)
    automatic = (
        nominal_entries
        if array
        else [
            column.name
            for column in columns
            if (column.kind == "text" or column.is_coded or column.is_nominal) and not column.in_days
        ]
    )
    categories = _named_categories(columns, all_names, automatic, options)
    categories |= {column.name for column in given if column.kind == "text" and not column.in_days}
    if array is None:
        found = _plain_features(source, names, taken, categories, options)
    else:
        found = _array_features(
            array, entries, [at - len(columns) for at in given_indices if at >= len(columns)], options
        )
    if len(found.features) <= len(found.roles.given_features):
        skipped = found.roles.skipped
        hint = f" Not numeric: {listing(skipped)}.{_hints(source, skipped, options)}" if skipped else ""
        raise ScreeningError(
            f"The input has no numeric feature to screen.{hint} Convert the features to numbers, or check "
            "--features, --exclude and --features-col."
        )
    _check_categories_are_used(source, names, {*taken, *found.features}, array, options)
    nominal = {column.name for column in columns if column.is_nominal}
    nominal |= {name for name, has_order in nominal_entries.items() if not has_order}
    used = [*found.features, *(column.name for column in given)] if nominal else []
    if options.analysis.has_covariates:
        adjusted_for = {all_names.names[index] for index in given_indices}
        categories |= nominal & adjusted_for
        if (
            refused := [name for name in found.features if name in categories and name not in adjusted_for]
            if categories
            else []
        ):
            raise ScreeningError(
                f"pearson needs features in an order, which the categories {listing(refused)} lack. Name only --given "
                "columns in --categorical, or use mdc."
            )
    declared, notices = _declared_categories(
        [name for name in used if name in nominal and name not in categories], options
    )
    categories = (categories | declared) - set(outcomes.outcome_names)
    long_categories = categories & {column.name for column in columns if column.step} if categories else ()
    conversion = Conversion(
        options.null_values,
        frozenset(categories),
        frozenset(long_categories),
        days=frozenset(column.name for column in columns if column.in_days),
    )
    roles = replace(
        found.roles,
        labels=outcomes.labels,
        by_role=outcomes.by_role,
        given=given,
        conversion=conversion,
        kept=_kept(source, options),
    )
    return found._replace(roles=roles, notices=found.notices + notices)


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


def _kept(source: Source, options: Options) -> list[str]:
    columns = source.columns if options.keep else []
    kept = [columns[index] for index in Names([column.name for column in columns]).all_of(options.keep, "--keep name")]
    if refused := [column.name for column in kept if column.kind == "array" and source.type_of(column.name) is None]:
        raise ScreeningError(f"--keep names {listing(refused)}, which holds all the features. Leave it out.")
    for column in (column for column in kept if column.kind == "other"):
        if (kind := source.type_of(column.name)) is not None and "deeper" in (
            reason := nested.why_not_expandable(kind)
        ):
            raise ScreeningError(f"--keep names {column.name!r}, which {reason}. Leave it out.")
    return [column.name for column in kept]


def _checked_given(given: list[Column], outcomes: Roles) -> list[Column]:
    reasons = {column.name: "is the label" for column in outcomes.labels}
    for role, column in outcomes.by_role.items():
        reasons.setdefault(column.name, role.purpose)
    for column in given:
        if why := "is not a plain column" if column.kind in _NOT_PLAIN else reasons.get(column.name):
            raise ScreeningError(f"--given column {column.name!r} {why}. Leave it out of --given.")
    return given


def _check_categories_are_used(
    source: Source, names: Names, used: set[str], array: str | None, options: Options
) -> None:
    """A column beside a matrix or an array is no feature, so --categorical alone would do nothing to it."""
    if not options.categorical:
        return
    named = set(names.without_auto(options.categorical)[0]) - used - set(_kept(source, options))
    where = options.where or ""
    # Naming a key, or a column of --where, keeps its leading zeros.
    named -= {*options.id, *re.findall(r"\w+", where)}
    if not named:
        return
    is_matrix = source.details.get("format") == "anndata"
    beside = (each for each in source.columns if array is not None or (is_matrix and each.excluded_as == ANNOTATION))
    excluded = {names.names[index] for index in names.all_of(options.exclude, None)}
    if unused := [each.name for each in beside if each.name in named and each.name not in excluded]:
        screen_it = "" if array is not None else " To screen it, name it in --features too."
        raise ScreeningError(
            f"--categorical names {listing(unused)}, which describes the samples and is no feature here. To adjust "
            f"for it, name it in --given.{screen_it} Otherwise leave it out."
        )
