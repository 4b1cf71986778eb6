"""This module knows how numbers and missing values are spelled in text.

`fields` is always an Arrow array of text, with the shape (fields,). A mask of them has the same shape.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.options import TextOptions

_MISSING = ["NA", "N/A", "n/a", "NaN", "nan", "NAN", "?", "null", "NULL", "Null", "#N/A", "#NA", "<NA>", "\\N"]
_MISSING_NUMBER = ["None", "na", "-nan", "-NaN"]
"""These words mean missing only among numbers, since in a text label they could be classes."""
_PLAIN_SEPARATORS = " '’\u00a0\u202f\u2009"
"""Spaces and apostrophes are the thousands separators that can never be a decimal mark."""
_OTHER_MARK = {".": ",", ",": "."}
_AMBIGUOUS = r"^[-+−(]?[1-9]\d{{0,2}}[{}]\d{{3}}[-)]?$"
"""A number such as 1,234 reads with a decimal mark or with a thousands separator. `format` fills in the marks."""
BOOLEAN = r"^(?i:true|false)$"
PLAIN_INTEGER = r"^-?\d+$"
PLAIN_DECIMAL = r"^-?\d+(?:\.\d+)?$"
ERROR_CODE = r"#(?:¡|¿)?[A-Z][A-Z/0_]+[!?]|#N/[AD]|#NV|#GETTING_DATA|#{3,}|Err:\d{3}"
"""An error code is what a spreadsheet writes for a formula that failed. The pattern covers several languages."""
_PLAIN_DIGITS = {
    # The full-width forms of ASCII lie at a fixed distance from it.
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    # The Arabic, Persian and Devanagari digits each count up from their own zero.
    **{zero + digit: ord("0") + digit for zero in (0x660, 0x6F0, 0x966) for digit in range(10)},
    ord("\N{ARABIC DECIMAL SEPARATOR}"): ord("."),
    ord("\N{EN DASH}"): ord("-"),
}
"""This table for `str.translate` maps the digits and signs of other scripts to ASCII."""


def missing_words(options: TextOptions, *, numeric: bool) -> list[str]:
    """List the fields that mean missing, in a `numeric` column or in one of text."""
    words = [""]
    if not options.no_default_nulls:
        words += _MISSING
        if numeric:
            words += _MISSING_NUMBER
    return [*words, *options.null_values]


def cleaned(fields: pa.Array, options: TextOptions, *, numeric: bool) -> pa.Array:
    """Trim the fields, and make the missing ones null. `numeric` fields also get ASCII digits."""
    fields = pc.utf8_trim_whitespace(fields)
    if numeric:
        fields = plain_digits(fields)
    is_missing = pc.is_in(fields, pa.array(missing_words(options, numeric=numeric), pa.string()))
    if not options.no_default_nulls:
        is_missing = pc.or_kleene(is_missing, pc.match_substring_regex(fields, f"^(?:{ERROR_CODE})$"))
    return pc.if_else(is_missing, None, fields)


def plain_digits(fields: pa.Array) -> pa.Array:
    """Respell in ASCII the digits and signs of other scripts."""
    is_foreign = pc.invert(pc.string_is_ascii(fields)).fill_null(False)
    if not is_foreign.true_count:
        return fields
    respelled = [field.translate(_PLAIN_DIGITS) for field in fields.filter(is_foreign).to_pylist()]
    return pc.replace_with_mask(fields, is_foreign, pa.array(respelled, pa.string()))


def matching(fields: pa.Array, pattern: str) -> Array:
    """Mark the fields in which the `pattern` is found. A null never matches."""
    return pc.match_substring_regex(fields, pattern).fill_null(False).to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Style:
    """A style is the way that a file writes its numbers: their decimal mark, and their thousands separators."""

    decimal: str = "."
    thousands: str = ""
    """`thousands` holds each character that may be a thousands separator."""

    @classmethod
    def with_separators(cls, decimal: str) -> Style:
        """Make the style that has this decimal mark, and allows every usual thousands separator that is left."""
        other_mark = "," if decimal == "." else "."
        return cls(decimal, other_mark + _PLAIN_SEPARATORS)

    @property
    def pattern(self) -> str:
        """Return the regular expression, in Arrow's syntax, that matches a whole field with a number in this style."""
        whole = r"\d+"
        if self.thousands:
            separator = "[" + "".join(rf"\x{{{ord(mark):x}}}" for mark in self.thousands) + "]"
            western = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+"  # 12,345,678
            indian = rf"[1-9]\d?(?:{separator}\d\d)+{separator}\d{{3}}"  # 1,23,45,678
            whole = f"{whole}|{western}|{indian}"
        point = re.escape(self.decimal)
        unsigned = rf"(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
        # Accounts write a negative number in brackets, or with the sign last.
        return rf"^(?:[-+−]?(?:{unsigned}|(?i:inf|infinity))|\({unsigned}\)|{unsigned}-)$"

    def canonical(self, fields: pa.Array) -> pa.Array:
        """Respell fields that match `pattern`, or are booleans, so that Arrow can cast them to numbers."""
        for separator in self.thousands:
            fields = pc.replace_substring(fields, separator, "")
        fields = pc.replace_substring(fields, self.decimal, ".")
        fields = pc.replace_substring(fields, "−", "-")
        fields = pc.replace_substring_regex(fields, r"^\((.*)\)$|^(.*)-$", r"-\1\2")  # (5) and 5- become -5.
        fields = pc.utf8_ltrim(pc.ascii_lower(fields), "+")
        fields = pc.replace_substring(fields, "true", "1")
        return pc.replace_substring(fields, "false", "0")


def look_numeric(fields: pa.Array, thousands: str | None = None) -> Array:
    """Mark the fields that are numbers in any usual style, or with the given `thousands` separator."""
    styles = [Style.with_separators(mark) for mark in ".,"]
    if thousands:
        styles += [Style(mark, thousands) for mark in ".,"]
    return matching(plain_digits(fields), "|".join(style.pattern for style in styles))


def decimal_mark(fields: pa.Array) -> str | None:
    """Return the decimal mark that most of these numbers demand, or None if none of them demands one."""
    reads_with_point = matching(fields, Style.with_separators(".").pattern)
    reads_with_comma = matching(fields, Style.with_separators(",").pattern)
    points = (reads_with_point & ~reads_with_comma).sum()
    commas = (reads_with_comma & ~reads_with_point).sum()
    if points + commas == 0:
        return None
    return "." if points >= commas else ","


class DetectedStyle(NamedTuple):
    """A detected `style` comes with a `doubt` if it is only a guess. The doubt is the message of a notice."""

    style: Style
    doubt: str | None = None


def detect_style(fields: pa.Array, names: list[str], delimiter: str, options: TextOptions, path: str) -> DetectedStyle:
    """Detect how a file writes its numbers, where the options do not say.

    `names` are the numeric columns. `fields` is their sample in row order, with the shape (rows * columns,).
    """
    implied_by_thousands = _OTHER_MARK.get(options.thousands or "")
    decimal = options.decimal or implied_by_thousands or decimal_mark(fields)
    if decimal is None:
        return _without_evidence(fields, names, delimiter, options, path)
    if options.thousands is None:
        return DetectedStyle(Style.with_separators(decimal))
    return DetectedStyle(Style(decimal, options.thousands))


def _without_evidence(
    fields: pa.Array, names: list[str], delimiter: str, options: TextOptions, path: str
) -> DetectedStyle:
    """Choose the style of a sample in which every number is whole, or reads either way, like 1,234.

    Only the characters that cannot be a decimal mark are then allowed as thousands separators.
    """
    thousands = _PLAIN_SEPARATORS if options.thousands is None else options.thousands
    doubtful_marks = "," if delimiter == "," else ".,"
    is_ambiguous = matching(fields, _AMBIGUOUS.format(doubtful_marks))  # (rows * columns,)
    if not is_ambiguous.any():
        return DetectedStyle(Style(".", thousands))
    width = len(names)
    first = int(np.argmax(is_ambiguous))
    value = fields[first].as_py()
    mark = "." if "." in value else ","
    doubt = (
        f"{value!r} in column {names[first % width]!r} of {path} could have a decimal mark or a thousands separator."
    )
    # The two readings differ by a factor of 1,000, which changes no score unless other fields lack the mark.
    is_whole = matching(fields, r"^[-+−]?[1-9]\d*$")  # (rows * columns,)
    has_ambiguous = is_ambiguous.reshape(-1, width).any(axis=0)  # (columns,)
    has_whole = is_whole.reshape(-1, width).any(axis=0)  # (columns,)
    if (has_ambiguous & has_whole).any():
        raise ScreeningError(f"{doubt} Give --decimal '{mark}' or --thousands '{mark}'.")
    return DetectedStyle(
        Style(mark, thousands), f"{doubt} It was read as decimal; otherwise give --thousands '{mark}'."
    )
