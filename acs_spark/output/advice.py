"""This module completes a notice whose advice would be refused beside the run's other options."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

from acs_spark.options import Options

_ADVISED: dict[str, dict[str, Any]] = {
    r"(?:[Gg]ive|in|as) --groups": {"groups": "any"},
    r"name (?:it|them|the column) in --categorical": {"categorical": ("any",)},
    r"[Gg]ive --missingness": {"missingness": True},
}
"""Each pattern is how notices advise an option, with a setting of that option."""


def completed(note: str, options: Options) -> str:
    """The notice gains whatever else must change before its advice works."""
    for pattern, setting in _ADVISED.items():
        if re.search(pattern, note):
            for conflict in replace(options, **setting).conflicts():
                note += f" That needs one more change: {conflict}"
    return note
