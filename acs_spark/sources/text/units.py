"""This module reads amounts: numbers that carry a percent sign, a currency or a unit, as spreadsheets show them."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.kernels.arrays import Array
from acs_spark.sources.text import numbers

_CURRENCY_CODES = "USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|SEK|NOK|DKK|PLN|kr|zł|Kč|Rs|Fr|円|元"
_AMOUNT = (
    rf"^(?P<sign>[-+−(]?)(?P<before>[A-Z]{{0,3}}\p{{Sc}}|(?:{_CURRENCY_CODES})\.?|)\pZ*"
    r"(?P<number>[-+−(]?[.,]?\d(?:[\d.,'’\pZ]*\d)?(?:[eE][-+]?\d+)?[-)]?)\pZ*"
    r"(?P<after>[\pL\p{Sc}%‰°℃℉][\pL\p{Sc}/²³·.%°^]{0,11}[23]?|)(?P<close>\)?)$"
)
"""An amount has a sign, a currency, the number, a unit and a closing bracket. All but the number may be absent."""
_SIMPLE_UNIT = (
    r"[%‰℃℉]|°[CF]?|[kmcµμun]?(?:m[²³23]?|g|s|mol)|[mdcµμu]?[lL]|[kMG]?(?:Wh?|Hz|Pa|J|V)|[kKMGT]i?B|hPa|k?cal|m?bar"
    r"|lbs?|oz|ft|in|mi|yd|mph|kph|mmHg|psi|pp[mb]|bpm|rpm|dB|min|sec|hr?|yr|(?:second|minute|hour|day|week|month|year)"
)
_KNOWN_UNIT = re.compile(rf"(?:{_SIMPLE_UNIT})(?:/(?:{_SIMPLE_UNIT}))?")
"""A known unit is a simple one, or the ratio of two, such as mg/dL."""


class Amounts(NamedTuple):
    """Amounts are fields that have been separated into a number and a unit. Both arrays have the shape (fields,)."""

    bare: pa.Array
    """`bare` holds each field without its unit. A field that is no amount is unchanged."""
    unit: pa.Array
    """`unit` is empty for a bare number, and null for a field that is no amount."""


def separate(fields: pa.Array) -> Amounts:
    """Separate each of the `fields` into its number and its unit."""
    sign, before, number, after, close = pc.extract_regex(fields, _AMOUNT).flatten()
    unit = pc.binary_join_element_wise(before, after, "")
    # A plural loses its s, so that "1 day" and "2 days" have one unit.
    unit = pc.replace_substring_regex(unit, r"^(\pL{2,})s$", r"\1")
    signed_number = pc.binary_join_element_wise(sign, number, close, "")
    return Amounts(pc.coalesce(signed_number, fields), unit)


def is_currency(unit: str) -> bool:
    """Tell whether a unit ends in a currency's symbol, as US$ does, or is a currency's code."""
    if unit and unicodedata.category(unit[-1]) == "Sc":
        return True
    return bool(re.fullmatch(rf"(?:{_CURRENCY_CODES})\.?", unit))


def is_known(unit: str) -> bool:
    """Tell whether a unit is a known measure or a currency. A currency may be scaled, as in $K and €M."""
    return bool(_KNOWN_UNIT.fullmatch(unit)) or is_currency(unit) or is_currency(unit.rstrip("KkMB"))


def look_like_amounts(fields: pa.Array, thousands: str | None = None) -> Array:
    """Mark the fields that are numbers, bare or with a known unit. The result has the shape (fields,)."""
    is_number = numbers.look_numeric(fields, thousands)
    has_digit = numbers.matching(numbers.plain_digits(fields), r"\d")
    # The pattern of an amount is slow to compile, so it is used only if some field could match it.
    if not (~is_number & has_digit).any():
        return is_number
    others = separate(numbers.plain_digits(fields.filter(pa.array(~is_number))))
    known_units = [unit for unit in others.unit.unique().to_pylist() if unit and is_known(unit)]
    has_known_unit = pc.is_in(others.unit, pa.array(known_units, pa.string())).to_numpy(zero_copy_only=False)
    is_amount = is_number.copy()
    is_amount[~is_number] = has_known_unit & numbers.look_numeric(others.bare, thousands)
    return is_amount


def column_unit(fields: Array, units: Array) -> str | None:
    """Return the unit of a column, or None if it holds bare numbers or words.

    `fields` are the column's sampled values, and `units` has the unit of each. Both have the shape (rows,).
    Codes such as 1Fam and 2nd are words, so an unknown unit counts only if it stands apart and is the only one.
    """
    counts = Counter(unit for unit in units if unit)
    if not counts:
        return None
    commonest = counts.most_common(1)[0][0]
    if is_currency(commonest):
        return commonest
    with_known_unit = sum(count for unit, count in counts.items() if is_known(unit))
    if is_known(commonest) and 2 * with_known_unit >= len(fields):
        return commonest
    stands_apart = all(re.search(r"\d\s", field) for field in fields[np.equal(units, commonest)])
    if len(counts) == 1 and stands_apart and 2 * counts[commonest] >= len(fields):
        return commonest
    return None
