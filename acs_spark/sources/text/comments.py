"""Comment lines around a table: cBioPortal's # lines above the header, and GEO's ! lines above and below."""

from __future__ import annotations

import re

from acs_spark.sources.text import numbers
from acs_spark.sources.text.records import numeric_share

_LINE = re.compile(r"([^\r\n]*)(?:\r\n|\r|\n|\Z)")
_SEPARATORS = "\t,;|"
_JUDGED_FIELDS = 1000
PLINK_HEADER = re.compile(r"#[FI]ID\b")
"""PLINK starts its row of names as others start a comment."""


def count_marked(data: bytes, mark: str) -> int:
    return len(re.findall(rf'(?<![^\r\n])"?{mark}'.encode(), data))


def without_marked(data: bytes, mark: str) -> bytes:
    """The line ends stay, so that lines keep their numbers."""
    return re.sub(rf'(?<![^\r\n])"?{mark}[^\r\n]*'.encode(), b"", data) if mark and mark.encode() in data else data


def _fields(line: str) -> list[str]:
    has_separator = any(separator in line for separator in _SEPARATORS)
    return [field.strip(" \"'") for field in (re.split(f"[{_SEPARATORS}]", line) if has_separator else line.split())]


def leading_comments(text: str, label: str) -> int:
    """The number of lines above the header that are comments or blank.

    It is 0 unless a line of words follows them. Otherwise the last may be the header itself, as NumPy writes it.
    """
    last = ""
    for count, found in enumerate(_LINE.finditer(text)):
        line = found[1]
        if PLINK_HEADER.match(line):
            return count if last else 0
        if re.match(rf'"?(?!{numbers.ERROR_CODE})[#!]', line):
            last = line
        elif line.strip(_SEPARATORS + " "):
            if not last:
                return 0
            fields = _fields(line)
            is_words = not numeric_share(fields[:_JUDGED_FIELDS])
            is_header = is_words and (label in fields or label not in _fields(last.lstrip('"#! ')))
            return count if is_header or "_table_begin" in last else 0
    return 0
