"""Decide what each column is for: label, event, site, group, given column, feature, or none of these."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.notices import Notice
from acs_spark.options import Options, flag
from acs_spark.options.roles import Role
from acs_spark.sources import nested
from acs_spark.sources.base import ANNOTATION, INDEX, NUMERIC, ArrayEntries, Column, Conversion, Roles, Source
from acs_spark.sources.names import Names, check_unique, check_width

_INDEX_NAME = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)*")
"""pandas gives such names to an index that it has written, or read back from CSV."""
_NOT_PLAIN = ("array", "other")


class Assignment(NamedTuple):
    roles: Roles
    features: list[str]
    """Their names, whether they are columns or entries of an array."""
    not_columns: Collection[str]
    """A saved index and annotations, which the user does not count among the table's columns."""
    notices: list[Notice]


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


def _named_categories(columns: list[Column], names: Names, automatic: Collection[str], options: Options) -> set[str]:
    """What --categorical asks for. `auto` stands for the `automatic` ones."""
    if not options.categorical:
        return set()
    wanted, is_auto = names.without_auto(options.categorical)
    found = names.all_of(wanted, "--categorical name")
    not_plain = {column.name for column in columns if column.kind in _NOT_PLAIN}
    if refused := [name for name in wanted if name in not_plain]:
        raise ScreeningError(f"--categorical names {listing(refused)}, which is not a plain column. Leave it out.")
    return {*(names.names[index] for index in found), *(automatic if is_auto else ())} - not_plain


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


def _declared_categories(nominal: list[str], options: Options) -> tuple[set[str], list[Notice]]:
    """Numbers that declare themselves to be codes are categories, if any measure can take them so. With notices."""
    by_code = [measure.name for measure in options.measure if not measure.takes_categories]
    are_taken, notices = options.joint or len(by_code) < len(options.measure), []
    if nominal and are_taken:
        notices.append(
            Notice(
                "declared-categories",
                f"Took {listing(nominal)} for categories in no order, as their type declares. To score them as "
                "numbers, convert them to a numeric type.",
                nominal,
            )
        )
    if nominal and by_code:
        notices.append(
            Notice(
                "codes-as-numbers",
                f"{listing(nominal)} are categories in no order, but {' and '.join(by_code)} scored their codes as "
                "numbers, which can mislead. dcor and mdc need no order.",
                nominal,
            )
        )
    return set(nominal if are_taken else ()), notices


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
