"""This module notices a column of text that is numbers, but for a word such as a dot where a value is missing."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.engines.base import Engine, Items
from acs_spark.errors import listing
from acs_spark.notices import Notice
from acs_spark.sources.base import Roles, Source
from acs_spark.sources.small_tables import read_head
from acs_spark.sources.text import numbers
from acs_spark.sources.values import arrow

_JUDGED_ROWS = 1000
"""A column is judged by this many first rows. The number is set by judgement, to keep the check cheap."""
_MOST_JUDGED_COLUMNS = 2000
"""No more columns than this are judged. The number is set by judgement, to keep the check cheap on a wide table."""
_FEWEST_NUMBERS = 2
"""A column needs this many distinct numbers beside its mark, since one number and one word may well be two levels."""
_MARKS = r"(?i)^([-._*–—x ]*|missing|miss|unknown|unk|none|nil|null|nan|n[./]?[adr]\.?|not available)$"
"""A mark is a text that people write where a value is missing."""


def _mark_among_numbers(values: pa.Array) -> str | None:
    """Return the one distinct value that is no number, if there is just one and it looks like a code for missing."""
    distinct = pc.utf8_trim_whitespace(values.drop_null().unique())
    is_mark = numbers.matching(distinct, _MARKS)  # (distinct values,)
    # The pattern of a number is slow to compile, so it is tried last.
    if is_mark.sum() == 1 and len(distinct) > _FEWEST_NUMBERS and (is_mark | numbers.look_numeric(distinct)).all():
        return distinct[int(is_mark.argmax())].as_py()
    return None


def _columns_to_judge(source: Source, roles: Roles, engine: Engine) -> list[str]:
    """Return the text columns that are categories, and those that were skipped if reading them starts no job."""
    if not (roles.conversion.categories or roles.skipped):
        return []
    texts = [column.name for column in source.columns if column.kind == "text"]
    wanted = set(roles.conversion.categories).intersection(roles.columns_to_read(features=True))
    skipped = set(roles.skipped).intersection(texts)
    if skipped and isinstance(source.work(roles, engine, features=False), Items):
        wanted |= skipped
    return [name for name in texts if name in wanted][:_MOST_JUDGED_COLUMNS]


def notices(source: Source, roles: Roles, engine: Engine) -> Iterator[Notice]:
    """Yield a notice for each mark that is the only word among the numbers in the first rows of a text column."""
    names = _columns_to_judge(source, roles, engine)
    if not names:
        return
    found = defaultdict(list)
    for name, values in read_head(source, names, _JUDGED_ROWS, engine).items():
        mark = _mark_among_numbers(arrow.to_texts(values, roles.conversion.null_values))
        if mark is not None:
            found[mark, name in source.untyped].append(name)
    for (mark, is_in_text_file), columns in found.items():
        if is_in_text_file:
            remedy = f"give --null-values {mark!r}"
        else:
            remedy = f"convert the column to numbers. --null-values {mark!r} alone would leave each number a level"
        yield Notice(
            "missing-code",
            f"{listing(columns)} was taken for text, but holds only numbers and {mark!r}. If that means missing, "
            f"{remedy}.",
            columns,
        )
