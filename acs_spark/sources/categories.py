"""This module decides which features and given columns are categories."""

from __future__ import annotations

from collections.abc import Collection

from acs_spark.errors import ScreeningError, listing
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.sources.base import Column
from acs_spark.sources.names import Names

_NOT_PLAIN = ("array", "other")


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
