"""Dates and timestamps: read them from text, and bring them to one type."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.sources.values import time_zones

NAIVE, INSTANT = pa.timestamp("us"), pa.timestamp("us", "UTC")
_ISO_DATE = r"\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])"
_ISO_TIME = r"[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d(:?\d\d)?)?"
_RESPELLINGS = (
    (r"([- T:])(\d)\b", r"\10\2"),
    (r"-(\d)T", r"-0\1T"),
    (r"^(\d{4})$", r"\1-01"),
    (r"^(\d{4}-\d\d)$", r"\1-01"),
    (r"(\.\d{6})\d+", r"\1"),
    (r" ?(UTC|GMT)$", "Z"),
)
"""From the forms that Spark takes, such as 2024-1-5 and 2024-01, to those that Arrow does."""


def are_iso(texts: pa.Array) -> bool:
    """Whether all that are present are dates or timestamps such as 2024-01-31 and 2024-01-31T09:30:00Z."""
    return pc.all(pc.match_substring_regex(texts, f"^{_ISO_DATE}({_ISO_TIME})?$"), min_count=0).as_py()


def is_instant(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) and kind.tz is not None


def as_instants(values: pa.Array, zone: str) -> pa.Array:
    """Dates and times that have no zone are taken in this one. A change of the clocks is settled as Spark does."""
    if is_instant(values.type) or zone == "UTC":
        return values.cast(INSTANT, safe=False)
    return time_zones.instants_of(values.cast(NAIVE, safe=False), zone)


def parsed(texts: pa.Array, zone: str | None) -> pa.Array:
    """Instants, taken in the `zone` unless they have their own. With no `zone`, the clock's reading alone."""
    coded = pc.dictionary_encode(texts)
    distinct = pc.utf8_trim_whitespace(coded.dictionary)
    for pattern, replacement in _RESPELLINGS:
        distinct = pc.replace_substring_regex(distinct, pattern, replacement)
    clock = pc.replace_substring_regex(distinct, r"(:[\d.]+)(Z|[-+][\d:]+)$", r"\1")
    values = clock.cast(NAIVE)
    if zone is not None:
        values = pc.coalesce(
            pc.if_else(pc.equal(clock, distinct), None, distinct).cast(INSTANT), as_instants(values, zone)
        )
    return values.take(coded.indices)
