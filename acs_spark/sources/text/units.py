"""Numbers that carry a percent sign, a currency or a unit, as spreadsheets show them."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.kernels.arrays import Array
from acs_spark.sources.text import numbers

_CODES = "USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|SEK|NOK|DKK|PLN|kr|zł|Kč|Rs|Fr|円|元"
_QUANTITY = (
    rf"^(?P<sign>[-+−(]?)(?P<before>[A-Z]{{0,3}}\p{{Sc}}|(?:{_CODES})\.?|)\pZ*"
    r"(?P<number>[-+−(]?[.,]?\d(?:[\d.,'’\pZ]*\d)?(?:[eE][-+]?\d+)?[-)]?)\pZ*"
    r"(?P<after>[\pL\p{Sc}%‰°℃℉][\pL\p{Sc}/²³·.%°^]{0,11}[23]?|)(?P<close>\)?)$"
)
_SIMPLE = (
    r"[%‰℃℉]|°[CF]?|[kmcµμun]?(?:m[²³23]?|g|s|mol)|[mdcµμu]?[lL]|[kMG]?(?:Wh?|Hz|Pa|J|V)|[kKMGT]i?B|hPa|k?cal|m?bar"
    r"|lbs?|oz|ft|in|mi|yd|mph|kph|mmHg|psi|pp[mb]|bpm|rpm|dB|min|sec|hr?|yr|(?:second|minute|hour|day|week|month|year)"
)
_KNOWN = re.compile(rf"(?:{_SIMPLE})(?:/(?:{_SIMPLE}))?")


def separate(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Each cell without its unit, and the unit: empty for a bare number, null for a cell that is no quantity."""
    sign, before, number, after, close = pc.extract_regex(cells, _QUANTITY).flatten()
    unit = pc.replace_substring_regex(pc.binary_join_element_wise(before, after, ""), r"^(\pL{2,})s$", r"\1")
    return pc.coalesce(pc.binary_join_element_wise(sign, number, close, ""), cells), unit


def is_currency(unit: str) -> bool:
    return any(unicodedata.category(sign) == "Sc" for sign in unit[-1:]) or bool(
        re.fullmatch(rf"(?:{_CODES})\.?", unit)
    )


def is_known(unit: str) -> bool:
    return bool(_KNOWN.fullmatch(unit)) or is_currency(unit) or is_currency(unit.rstrip("KkMB"))


def look_like_quantities(cells: pa.Array, thousands: str | None = None) -> Array:
    """Which cells are numbers, bare or with a unit that is known."""
    numeric = numbers.look_numeric(cells, thousands)
    if (~numeric & numbers.matching(numbers.plain_digits(cells), r"\d")).any():  # the pattern is slow to compile
        bare, unit = separate(numbers.plain_digits(cells.filter(pa.array(~numeric))))
        known = [name for name in unit.unique().to_pylist() if name and is_known(name)]
        has_unit = pc.is_in(unit, pa.array(known, pa.string())).to_numpy(zero_copy_only=False)
        numeric = numeric.copy()
        numeric[~numeric] = has_unit & numbers.look_numeric(bare, thousands)
    return numeric


def column_unit(cells: Array, units: Array) -> str | None:
    """The unit of a column, from its sampled cells and their units. None for bare numbers and for words.

    Codes such as 1Fam and 2nd are words, so an unknown unit counts only if it stands apart and is the only one.
    """
    found = Counter(unit for unit in units if unit)
    if not found:
        return None
    commonest, known = found.most_common(1)[0][0], sum(count for unit, count in found.items() if is_known(unit))
    if is_currency(commonest) or (is_known(commonest) and 2 * known >= len(cells)):
        return commonest
    stands_apart = all(re.search(r"\d\s", cell) for cell in cells[np.equal(units, commonest)])
    return commonest if len(found) == 1 and stands_apart and 2 * found[commonest] >= len(cells) else None
