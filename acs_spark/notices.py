"""A notice is something that a run has found, and that its user should know.

Each step of a run returns its notices as values. `NoticeLog` in `output/notice_log.py` collects them, shows each as a
warning, and puts them in run.json. docs/notices.md explains every code.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

Code = Literal[
    # How the input was read.
    "counted-as-missing",
    "dropped-rows",
    "guessed-format",
    "lost-digits",
    "missing-code",
    "nothing-to-expand",
    "renamed-features",
    "sample-count",
    "skipped-columns",
    "skipped-files",
    "slow",
    "table-version",
    "totals-row",
    # The label, and the tables that hold it.
    "label-coding",
    "matched-keys",
    "similar-classes",
    "unmatched-keys",
    # Categories.
    "codes-as-numbers",
    "declared-categories",
    # Groups and segments.
    "few-groups",
    "grouped-categories",
    "missing-key",
    "repeated-rows",
    "standard-errors",
    "unequal-spreads",
    "unlike-segments",
    # The given columns.
    "given-constant",
    "given-gaps",
    "given-levels",
    "given-misfit",
    # The features that were retained.
    "few-values",
    "informative-gaps",
    "leakage",
    "row-counter",
    # The joint search.
    "joint-dropped",
    "joint-limit",
    "joint-unexplained",
    # Exports, and results that are combined or loaded.
    "absent-features",
    "earlier-release",
    "export-types",
    "shared-samples",
    "site-residuals",
    "unclassified",
]
"""A code names a kind of notice. Users' scripts depend on the codes, so none is renamed or given another meaning."""


@dataclass(frozen=True)
class Notice:
    """A notice has a code for programs, a message for people, and the names of the columns that it is about."""

    code: Code
    message: str
    features: Sequence[str] = ()
    """`features` names every column concerned, even where the message names only the first few."""
    advice: Mapping[str, Any] = field(default_factory=dict)
    """`advice` holds the options that the message tells the user to add, each with an example of its value.

    If the run's other options would then be refused, the message is completed with that reason.
    """

    def about_label(self, label: str) -> Notice:
        """Return the notice with the name of its label in front, for a run that has several labels."""
        return replace(self, message=f"{label}: {self.message}")
