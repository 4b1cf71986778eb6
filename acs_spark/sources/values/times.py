"""This module reads dates and timestamps from text, and brings them to one type."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.sources.values import time_zones

NAIVE = pa.timestamp("us")
"""A naive timestamp is a clock's reading, with no time zone."""
INSTANT = pa.timestamp("us", "UTC")
"""An instant is a point in time, which is the same in every zone."""
_ISO_DATE = r"\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])"
_ISO_TIME = r"[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d(:?\d\d)?)?"
_RESPELLINGS = (
    (r"([- T:])(\d)\b", r"\10\2"),  # A single digit gets a leading zero.
    (r"-(\d)T", r"-0\1T"),  # So does a day just before the T, where no word ends.
    (r"^(\d{4})$", r"\1-01"),  # A year alone means its January.
    (r"^(\d{4}-\d\d)$", r"\1-01"),  # A month alone means its first day.
    (r"(\.\d{6})\d+", r"\1"),  # Digits past the microsecond are dropped.
    (r" ?(UTC|GMT)$", "Z"),
)
"""The respellings turn, in this order, forms that Spark takes, such as 2024-1-5 and 2024-01, into Arrow's."""


def are_iso(texts: pa.Array) -> bool:
    """Return whether every text that is not null has a form such as 2024-01-31 or 2024-01-31T09:30:00Z."""
    return pc.all(pc.match_substring_regex(texts, f"^{_ISO_DATE}({_ISO_TIME})?$"), min_count=0).as_py()


def is_instant(kind: pa.DataType) -> bool:
    """Return whether the type is a timestamp with a time zone."""
    return pa.types.is_timestamp(kind) and kind.tz is not None


def as_instants(values: pa.Array, zone: str) -> pa.Array:
    """Return dates and timestamps as instants. Values that have no zone of their own are taken in this `zone`.

    A change of the clocks is settled as Spark does.
    """
    if is_instant(values.type) or zone == "UTC":
        return values.cast(INSTANT, safe=False)
    return time_zones.instants_of(values.cast(NAIVE, safe=False), zone)


def parsed(texts: pa.Array, zone: str | None) -> pa.Array:
    """Parse texts as instants, which are taken in the `zone` unless they spell their own.

    With no `zone`, return the clock's readings alone, as naive timestamps.
    """
    coded = pc.dictionary_encode(texts)
    distinct = pc.utf8_trim_whitespace(coded.dictionary)
    for pattern, replacement in _RESPELLINGS:
        distinct = pc.replace_substring_regex(distinct, pattern, replacement)
    clock = pc.replace_substring_regex(distinct, r"(:[\d.]+)(Z|[-+][\d:]+)$", r"\1")
    values = clock.cast(NAIVE)
    if zone is not None:
        with_own_zone = pc.if_else(pc.equal(clock, distinct), None, distinct).cast(INSTANT)
        values = pc.coalesce(with_own_zone, as_instants(values, zone))
    return values.take(coded.indices)
