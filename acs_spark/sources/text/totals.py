"""This module drops the rows of totals that end a spreadsheet, since each is a far outlier in every column."""

from __future__ import annotations

import re

from acs_spark.sources.text.detection.dialect import Dialect
from acs_spark.sources.text.lines import start_of_line
from acs_spark.sources.text.report import CsvReport

_TOTAL = r"(?i:(?:grand |sub)?total[se]?(?: \w+| ?\(.*\))?|summe|gesamt\w*|somme|suma|合計|合计|总计|итого)"
"""These words mark a row of totals, in whichever field they stand."""
_FIRST_FIELD_TOTAL = r"(?i:sum|average|mean|median)|All"
"""These words mark a row of totals only in the first field that is not empty."""


def without_totals(text: bytes, dialect: Dialect, path: str, report: CsvReport) -> bytes:
    """Drop the rows of totals from the end of a file's last `text`, and record in the `report` that it had some."""
    # Detection has judged the very last row by its numbers. A row above that one goes only by its words.
    holds_sums = dialect.ends_with_sums
    while True:
        body = text.rstrip()
        start = start_of_line(body, len(body))
        earlier = body[:start]
        last_line = body[start:].decode(errors="replace")
        if not (holds_sums or _names_a_total(last_line, earlier, dialect.delimiter)):
            return text
        report.files_with_totals.add(path)
        text = earlier
        holds_sums = False


def _names_a_total(line: str, earlier: bytes, delimiter: str) -> bool:
    """Tell whether a line calls itself a total. A word that the `earlier` text has too is a category instead."""
    stripped = (part.strip(" \t:\"'") for part in line.split(delimiter))
    filled = [value for value in stripped if value]
    for place, value in enumerate(filled):
        if not value[0].isalpha():
            continue
        pattern = f"{_TOTAL}|{_FIRST_FIELD_TOTAL}" if place == 0 else _TOTAL
        if re.fullmatch(pattern, value):
            same_word = rb"(?<!\w)" + re.escape(value.encode()) + rb"(?!\w| \w)"
            return not re.search(same_word, earlier)
    return False
