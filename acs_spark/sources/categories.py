"""This module decides which features and given columns are categories."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from acs_spark.errors import ScreeningError, listing
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.sources.base import ANNOTATION, Column, Source
from acs_spark.sources.names import Names

NOT_PLAIN = ("array", "other")
"""A column of one of these kinds can be neither a category nor a given column."""


def automatic_categories(columns: list[Column]) -> list[str]:
    """Return the names of the columns that --categorical auto takes as categories.

    They are the text columns, the dictionary-encoded columns, and those whose type declares their numbers to be codes.
    """
    return [
        column.name
        for column in columns
        if (column.kind == "text" or column.is_coded or column.is_nominal) and not column.in_days
    ]


def named_categories(columns: list[Column], names: Names, automatic: Collection[str], options: Options) -> set[str]:
    """Return the names that --categorical asks for. The word auto stands for the `automatic` ones."""
    if not options.categorical:
        return set()
    request = names.without_auto(options.categorical)
    found = {names.names[index] for index in names.all_of(request.items, "--categorical name")}
    not_plain = {column.name for column in columns if column.kind in NOT_PLAIN}
    if refused := [name for name in request.items if name in not_plain]:
        raise ScreeningError(f"--categorical names {listing(refused)}, which is not a plain column. Leave it out.")
    if request.is_auto:
        found.update(automatic)
    return found - not_plain


def check_categories_are_used(
    source: Source, names: Names, used: set[str], array: str | None, options: Options
) -> None:
    """Refuse a name in --categorical that would have no effect, since it is a column beside a matrix or an array.

    `used` names the features and the columns that have another role. `array` is the features' column, if they have one.
    """
    # Naming a key, or a column of --where, does have an effect: it keeps the leading zeros.
    read_as_text = {*options.id, *re.findall(r"\w+", options.where or "")}
    named = set(names.without_auto(options.categorical).items) - used - read_as_text
    if not named:
        return
    if array is not None:
        beside = source.columns
    elif source.details.get("format") == "anndata":
        beside = [column for column in source.columns if column.excluded_as == ANNOTATION]
    else:
        beside = []
    excluded = {names.names[index] for index in names.all_of(options.exclude, None)}
    unused = [column.name for column in beside if column.name in named and column.name not in excluded]
    if unused:
        screen_it = "" if array is not None else " To screen it, name it in --features too."
        raise ScreeningError(
            f"--categorical names {listing(unused)}, which describes the samples and is no feature here. To adjust "
            f"for it, name it in --given.{screen_it} Otherwise leave it out."
        )


def check_features_have_order(features: Sequence[str], categories: set[str], given: set[str]) -> None:
    """Refuse categories among the features of a least-squares scan, except for those that are `given`."""
    if not categories:
        return
    refused = [name for name in features if name in categories and name not in given]
    if refused:
        raise ScreeningError(
            f"pearson needs features in an order, which the categories {listing(refused)} lack. Name only --given "
            "columns in --categorical, or use mdc."
        )


def declared_categories(nominal: list[str], options: Options) -> tuple[set[str], list[Notice]]:
    """Return those of the `nominal` columns that become categories, and the notices that say how they are scored.

    Their types declare that their numbers are codes. They are categories if any measure, or --joint, can take them so.
    """
    if not nominal:
        return set(), []
    needing_order = [measure.name for measure in options.measure if not measure.takes_categories]
    are_taken_as_categories = options.joint or len(needing_order) < len(options.measure)
    notices = []
    if are_taken_as_categories:
        notices.append(
            Notice(
                "declared-categories",
                f"Took {listing(nominal)} for categories in no order, as their type declares. To score them as "
                "numbers, convert them to a numeric type.",
                nominal,
            )
        )
    if needing_order:
        notices.append(
            Notice(
                "codes-as-numbers",
                f"{listing(nominal)} are categories in no order, but {' and '.join(needing_order)} scored their codes "
                "as numbers, which can mislead. dcor and mdc need no order.",
                nominal,
            )
        )
    return set(nominal if are_taken_as_categories else ()), notices
