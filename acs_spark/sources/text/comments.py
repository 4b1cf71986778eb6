"""This module finds the comment lines around a table.

cBioPortal writes lines that start with # above the header. GEO writes lines that start with ! above and below a table.
"""

from __future__ import annotations

import re

from acs_spark.sources.text import numbers
from acs_spark.sources.text.records import numeric_share

_LINE = re.compile(r"([^\r\n]*)(?:\r\n|\r|\n|\Z)")
_COMMENT_START = rf'"?(?!{numbers.ERROR_CODE})[#!]'
"""A comment starts with # or !, perhaps in quotes. A spreadsheet's error code, such as #N/A, is no comment."""
_SEPARATORS = "\t,;|"
_JUDGED_FIELDS = 1000
"""This many fields decide whether a line holds only words. The bound is set by judgement, to keep wide files quick."""
PLINK_HEADER = re.compile(r"#[FI]ID\b")
"""PLINK starts its row of names as others start a comment."""


def count_marked(data: bytes, mark: str) -> int:
    """Count the lines that start with the `mark`, or with a quote and then the mark."""
    return len(re.findall(rf'(?<![^\r\n])"?{mark}'.encode(), data))


def without_marked(data: bytes, mark: str) -> bytes:
    """Empty the lines that start with the `mark`. Their line ends stay, so that all lines keep their numbers."""
    if not mark or mark.encode() not in data:
        return data
    return re.sub(rf'(?<![^\r\n])"?{mark}[^\r\n]*'.encode(), b"", data)


def _fields(line: str) -> list[str]:
    """Cut a line into fields before its delimiter is known: at any usual separator, or else at whitespace."""
    has_separator = any(separator in line for separator in _SEPARATORS)
    fields = re.split(f"[{_SEPARATORS}]", line) if has_separator else line.split()
    return [field.strip(" \"'") for field in fields]


def leading_comments(text: str, label: str) -> int:
    """Count the lines above the header that are comments or blank. `label` is a name that the header should hold.

    The count is 0 unless a line of words follows them. Otherwise the last may be the header itself, as NumPy writes it.
    """
    last_comment = ""
    for lines_above, found in enumerate(_LINE.finditer(text)):
        line = found[1]
        if PLINK_HEADER.match(line):
            return lines_above if last_comment else 0
        if re.match(_COMMENT_START, line):
            last_comment = line
        elif line.strip(_SEPARATORS + " "):
            if last_comment and _starts_the_table(line, last_comment, label):
                return lines_above
            return 0
    return 0


def _starts_the_table(line: str, last_comment: str, label: str) -> bool:
    """Tell whether the table starts at the first `line` after the comments, rather than at the last comment."""
    if "_table_begin" in last_comment:  # GEO announces its table in this way.
        return True
    fields = _fields(line)
    if numeric_share(fields[:_JUDGED_FIELDS]):
        return False
    return label in fields or label not in _fields(last_comment.lstrip('"#! '))
