"""This module spells the values of a key as text, so that equal values are equal text in whatever type they came."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.sources.values import arrow, times

_ZONED_TIME = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:[\d.]+)?[-+]\d\d(:?\d\d)?$"
_TIME_SPELLINGS = (
    (r"^(\d{4}-\d\d-\d\d[T ]\d\d:\d\d)Z?$", r"\1:00"),
    (r"^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:\.0*|(\.\d*[1-9])0*)?Z?$", r"\1 \2\3"),
    (r"^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1"),
)
"""These respellings make a date match its midnight, and a time match itself in any unit."""
_WITH_EXPONENT = r"^[-+]?\d+(\.\d*)?[eE][-+]?\d\d?$"
_FRACTION = r"(?:\.0*|(\.\d*[1-9])0*)?$"
"""This pattern matches any fraction at the end of a number, and captures it without its trailing zeros."""
_HEX_UUID = r"(?i)^\{?([\da-f]{8})-?([\da-f]{4})-?([\da-f]{4})-?([\da-f]{4})-?([\da-f]{12})\}?$"
_MAY_BE_RESPELLED = r"(?i)^([-+]?0\d|\+|[-\d]+[.e]|true$|false$|\{?[-\da-f]{32})"
"""Most keys do not start in any of these ways, and are then passed over in one step."""


def _respelled(texts: pa.Array, pattern: str, respell: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Return the texts, with `respell` applied to only those that match the `pattern`."""
    matches = pc.match_substring_regex(texts, pattern).fill_null(False)
    return pc.replace_with_mask(texts, matches, respell(texts.filter(matches))) if matches.true_count else texts


def _in_utc(texts: pa.Array) -> pa.Array:
    """Respell times that have an offset as times in UTC. If any only looks like a time, all stay as they are."""
    with contextlib.suppress(pa.ArrowInvalid):
        return times.parsed(texts, "UTC").cast(times.NAIVE).cast(pa.string())
    return texts


def texts_of(values: Any) -> pa.Array:
    """Return the text of each value of a key.

    A number or a time has one spelling. Other stored text keeps its own, less the spaces around it.
    """
    values = arrow.nan_as_null(arrow.plain(values))
    if pa.types.is_timestamp(values.type):
        values = values.cast(pa.timestamp(values.type.unit))
    elif pa.types.is_floating(values.type):
        # pandas makes floats of whole numbers that have a gap.
        with contextlib.suppress(pa.ArrowInvalid):
            values = values.cast(pa.int64())
    texts = arrow.to_texts(values)
    if pa.types.is_integer(values.type):
        return texts
    if pa.types.is_floating(values.type) or pa.types.is_decimal(values.type):
        return by_value(texts)
    texts = pc.utf8_trim_whitespace(texts)
    if pc.any(pc.match_substring(texts, ":")).as_py():
        texts = _respelled(texts, _ZONED_TIME, _in_utc)
        for pattern, replacement in _TIME_SPELLINGS:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _without_exponents(texts: pa.Array) -> pa.Array:
    return pa.array([f"{Decimal(text):f}" for text in texts.to_pylist()], pa.string())


def _as_uuids(texts: pa.Array) -> pa.Array:
    return pc.ascii_lower(pc.replace_substring_regex(texts, _HEX_UUID, r"\1-\2-\3-\4-\5"))


def by_value(texts: pa.Array, *, keeps_leading_zeros: bool = False) -> pa.Array:
    """Give each number, UUID or truth value one spelling, so that 3e3, 3000.0 and +3000 all become 3000.

    >>> by_value(pa.array(["3e3", "007", "1.50", "TRUE", "A7"])).to_pylist()
    ['3000', '7', '1.5', 'true', 'A7']
    """
    whole = r"(0|[1-9]\d*)" if keeps_leading_zeros else r"0*(\d+)"

    def respell(some: pa.Array) -> pa.Array:
        # UUIDs come first, since their digits could pass for a number.
        some = _respelled(some, _HEX_UUID, _as_uuids)
        some = _respelled(some, _WITH_EXPONENT, _without_exponents)
        some = pc.replace_substring_regex(some, rf"^\+?(-?){whole}{_FRACTION}", r"\1\2\3")
        return _respelled(some, r"(?i)^(true|false)$", pc.ascii_lower)

    return _respelled(texts, _MAY_BE_RESPELLED, respell)


def value_names(values: Any) -> pa.Array:
    """Return the name of each row's group or site. Names go by value, but 0117 and 117 stay apart, as postcodes do."""
    return by_value(texts_of(values), keeps_leading_zeros=True)
