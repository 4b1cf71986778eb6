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
_MOST_JUDGED_COLUMNS = 2000
_FEWEST_NUMBERS = 2
_MARKS = r"(?i)^([-._*–—x ]*|missing|miss|unknown|unk|none|nil|null|nan|n[./]?[adr]\.?|not available)$"


def _mark_among_numbers(values: pa.Array) -> str | None:
    """The mark is the one value that is no number, if it looks like a code for missing."""
    distinct = pc.utf8_trim_whitespace(values.drop_null().unique())
    is_mark = numbers.matching(distinct, _MARKS)  # (distinct values,)
    # The pattern of a number is slow to compile, so it is tried last.
    if is_mark.sum() == 1 and len(distinct) > _FEWEST_NUMBERS and (is_mark | numbers.look_numeric(distinct)).all():
        return distinct[int(is_mark.argmax())].as_py()
    return None


def notices(source: Source, roles: Roles, engine: Engine) -> Iterator[Notice]:
    """The first rows of the categories are judged, and those of the skipped columns where that starts no job."""
    if not (roles.conversion.categories or roles.skipped):
        return
    texts = [column.name for column in source.columns if column.kind == "text"]
    wanted = set(roles.conversion.categories).intersection(roles.columns_to_read(features=True))
    skipped = set(roles.skipped).intersection(texts)
    if skipped and isinstance(source.work(roles, engine, features=False), Items):
        wanted |= skipped
    names = [name for name in texts if name in wanted]
    if not (names := names[:_MOST_JUDGED_COLUMNS]):
        return
    found = defaultdict(list)
    for name, values in read_head(source, names, _JUDGED_ROWS, engine).items():
        if (mark := _mark_among_numbers(arrow.to_texts(values, roles.conversion.null_values))) is not None:
            found[mark, name in source.untyped].append(name)
    for (mark, is_in_text_file), columns in found.items():
        remedy = f"give --null-values {mark!r}"
        if not is_in_text_file:
            remedy = f"convert the column to numbers. --null-values {mark!r} alone would leave each number a level"
        yield (
            Notice(
                "missing-code",
                f"{listing(columns)} was taken for text, but holds only numbers and {mark!r}. If that means missing, "
                f"{remedy}.",
                columns,
            )
        )
