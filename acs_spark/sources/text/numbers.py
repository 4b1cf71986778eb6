"""How numbers and missing values are spelled in text."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.options import TextOptions

_MISSING = ["NA", "N/A", "n/a", "NaN", "nan", "NAN", "?", "null", "NULL", "Null", "#N/A", "#NA", "<NA>", "\\N"]
_MISSING_NUMBER = ["None", "na", "-nan", "-NaN"]
"""In a text label, these could be classes."""
_PLAIN_SEPARATORS = " '’\u00a0\u202f\u2009"
_AMBIGUOUS = r"^[-+−(]?[1-9]\d{{0,2}}[{}]\d{{3}}[-)]?$"
BOOLEAN = r"^(?i:true|false)$"
ERROR_CODE = r"#(?:¡|¿)?[A-Z][A-Z/0_]+[!?]|#N/[AD]|#NV|#GETTING_DATA|#{3,}|Err:\d{3}"
"""What a spreadsheet writes for a formula that failed, in several languages."""
_PLAIN_DIGITS = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # the full-width forms of ASCII
    **{zero + digit: 0x30 + digit for zero in (0x660, 0x6F0, 0x966) for digit in range(10)},
    0x66B: ord("."),
    0x2013: ord("-"),
}


def missing_words(options: TextOptions, *, numeric: bool) -> list[str]:
    defaults = [] if options.no_default_nulls else _MISSING + _MISSING_NUMBER * numeric
    return ["", *defaults, *options.null_values]


def cleaned(cells: pa.Array, options: TextOptions, *, numeric: bool) -> pa.Array:
    """Trim the cells, and make the missing ones null. Numbers get ASCII digits."""
    cells = pc.utf8_trim_whitespace(cells)
    if numeric:
        cells = plain_digits(cells)
    missing = pc.is_in(cells, pa.array(missing_words(options, numeric=numeric), pa.string()))
    if not options.no_default_nulls:
        missing = pc.or_kleene(missing, pc.match_substring_regex(cells, f"^(?:{ERROR_CODE})$"))
    return pc.if_else(missing, None, cells)


def plain_digits(cells: pa.Array) -> pa.Array:
    foreign = pc.invert(pc.string_is_ascii(cells)).fill_null(False)
    if not foreign.true_count:
        return cells
    respelled = [cell.translate(_PLAIN_DIGITS) for cell in cells.filter(foreign).to_pylist()]
    return pc.replace_with_mask(cells, foreign, pa.array(respelled, pa.string()))


def matching(cells: pa.Array, pattern: str) -> Array:
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Style:
    decimal: str = "."
    thousands: str = ""
    """The characters that may group digits."""

    @classmethod
    def with_separators(cls, decimal: str) -> Style:
        return cls(decimal, ("," if decimal == "." else ".") + _PLAIN_SEPARATORS)

    @property
    def pattern(self) -> str:
        whole, point = r"\d+", re.escape(self.decimal)
        if self.thousands:
            mark = "[" + "".join(rf"\x{{{ord(mark):x}}}" for mark in self.thousands) + "]"
            whole += rf"|[1-9]\d{{0,2}}(?:{mark}\d{{3}})+|[1-9]\d?(?:{mark}\d\d)+{mark}\d{{3}}"  # the last is Indian
        unsigned = rf"(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
        # Accounts write a negative number in brackets, or with the sign last.
        return rf"^(?:[-+−]?(?:{unsigned}|(?i:inf|infinity))|\({unsigned}\)|{unsigned}-)$"

    def canonical(self, cells: pa.Array) -> pa.Array:
        """Respell cells that match `pattern`, or are booleans, as Arrow parses them."""
        for mark in self.thousands:
            cells = pc.replace_substring(cells, mark, "")
        cells = pc.replace_substring(pc.replace_substring(cells, self.decimal, "."), "−", "-")
        cells = pc.replace_substring_regex(cells, r"^\((.*)\)$|^(.*)-$", r"-\1\2")
        cells = pc.utf8_ltrim(pc.ascii_lower(cells), "+")
        return pc.replace_substring(pc.replace_substring(cells, "true", "1"), "false", "0")


def look_numeric(cells: pa.Array, thousands: str | None = None) -> Array:
    """Which cells are numbers in any usual style, or with the given separator."""
    styles = [Style.with_separators(mark) for mark in ".,"] + [Style(mark, thousands) for mark in ".," if thousands]
    return matching(plain_digits(cells), "|".join(style.pattern for style in styles))


def decimal_mark(cells: pa.Array) -> str | None:
    """The one that most of these numbers demand, if any does."""
    as_point, as_comma = (matching(cells, Style.with_separators(mark).pattern) for mark in ".,")
    points, commas = (as_point & ~as_comma).sum(), (as_comma & ~as_point).sum()
    return None if not points + commas else "." if points >= commas else ","


def detect_style(
    cells: pa.Array, names: list[str], delimiter: str, options: TextOptions, path: str
) -> tuple[Style, str | None]:
    """From the sampled cells of numeric columns, in row order. Also returns a warning if the style is a guess."""
    decimal = options.decimal or {".": ",", ",": "."}.get(options.thousands or "") or decimal_mark(cells)
    if decimal is None:
        return _without_evidence(cells, names, delimiter, options, path)
    return (Style.with_separators(decimal) if options.thousands is None else Style(decimal, options.thousands)), None


def _without_evidence(
    cells: pa.Array, names: list[str], delimiter: str, options: TextOptions, path: str
) -> tuple[Style, str | None]:
    """Every number is whole, or reads either way, like 1,234. Only the marks that cannot be decimal may group."""
    thousands = _PLAIN_SEPARATORS if options.thousands is None else options.thousands
    ambiguous = matching(cells, _AMBIGUOUS.format("," if delimiter == "," else ".,"))
    if not ambiguous.any():
        return Style(".", thousands), None
    first = int(np.argmax(ambiguous))
    value, width = cells[first].as_py(), len(names)
    mark = "." if "." in value else ","
    doubt = (
        f"{value!r} in column {names[first % width]!r} of {path} could have a decimal mark or a thousands separator."
    )
    # The two readings differ by a factor of 1,000, which changes no score unless other cells lack the mark.
    whole = matching(cells, r"^[-+−]?[1-9]\d*$")
    if (ambiguous.reshape(-1, width).any(axis=0) & whole.reshape(-1, width).any(axis=0)).any():
        raise ScreeningError(f"{doubt} Give --decimal '{mark}' or --thousands '{mark}'.")
    return Style(mark, thousands), f"{doubt} It was read as decimal; otherwise give --thousands '{mark}'."
