"""What a scoring pass finds for one label, filled in block by block."""

from __future__ import annotations

from typing import Any

import numpy as np

from acs_spark.errors import UnstableInput, counted, listing
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.passes.plan import Plan
from acs_spark.passes.tasks.diagnostics import Diagnostics
from acs_spark.passes.tasks.scorer import BlockSummary
from acs_spark.sources.values import likely_codes
from acs_spark.statistics.scoring import Scores
from acs_spark.statistics.state import State, side_by_side

Key = tuple[str, str]
"""A measure's name and a method."""
_GAPS_LEVEL = 1e-3
"""The chance of a warning about gaps that mean nothing, shared among the features that have gaps."""
_FINISHED_TOGETHER, _WAITING_VALUES = 2**13, 2**24
"""Narrow blocks wait until they have this many features, which share NumPy's overhead, or until all labels' states
take 128 MB."""


class Outcome:
    """Its arrays cover every feature that was read."""

    def __init__(self, plan: Plan, labels: int = 1) -> None:
        """So many `labels` share the pass."""
        self.plan, count = plan, len(plan.table.features)
        self.scores: dict[Key, Scores] = {}
        """Set once it is `completed`."""
        self.decoys: dict[Key, list[Array]] = {key: [np.empty(0)] for key in plan.analysis.scoring.estimators}
        self.ranges = np.empty((4, count))
        """As `missing_codes.notes` takes them."""
        self.infinite, self.gaps_log_p = np.empty((2, count))
        self.variance = np.empty(count)
        """Of each feature. It is zero unless the scoring `needs_moments`."""
        self.counts_rows, self.is_identifier = np.empty((2, count), bool)
        self.notices: list[Notice] = []
        self._columns: dict[Key, dict[str, Array]] = {key: {} for key in plan.analysis.scoring.estimators}
        self._states: dict[int, State] = {}
        self._waiting: list[tuple[range, BlockSummary]] = []
        condensed_width = plan.analysis.layout.width - plan.analysis.layout.shed_width
        self._enough = min(_FINISHED_TOGETHER, _WAITING_VALUES // (labels * condensed_width))

    @property
    def label_name(self) -> str:
        return self.plan.table.label.column.name

    def add(self, features: range, summary: BlockSummary | None) -> None:
        if summary is None:
            raise UnstableInput
        analysis = self.plan.analysis
        if self.plan.options.keep_components:
            self._states[features.start] = summary.state
        for key, part in (analysis.finish(summary.decoys) if summary.decoys else {}).items():
            self.decoys[key].append(part.score)
        self._waiting.append((features, BlockSummary(analysis.condensed(summary.state), None, summary.diagnostics)))
        if sum(len(span) for span, _ in self._waiting) >= self._enough:
            self._finish_waiting()

    def completed(self) -> Outcome:
        if self._waiting:
            self._finish_waiting()
        self.scores = {key: Scores.of_columns(columns) for key, columns in self._columns.items()}
        return self

    def _finish_waiting(self) -> None:
        plan, (spans, summaries), self._waiting = self.plan, zip(*self._waiting, strict=True), []
        places: Any = np.concatenate([np.arange(span.start, span.stop) for span in spans])
        places = slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places
        state = side_by_side([summary.state for summary in summaries])
        diagnostics = Diagnostics(
            *map(np.concatenate, zip(*(summary.diagnostics for summary in summaries), strict=True))
        )
        self.gaps_log_p[places] = plan.analysis.gaps_log_p(state)
        moments, counts = state.moments, plan.row_counts.label
        self.ranges[:, places] = moments.low_x, moments.high_x, diagnostics.usual_low, diagnostics.usual_high
        self.variance[places] = moments.feature_variance
        self.infinite[places] = moments.infinite / plan.options.repeats
        self.counts_rows[places] = diagnostics.count_rows(moments, counts.labelled, counts.rows)
        self.is_identifier[places] = diagnostics.are_identifiers(moments.n / plan.options.repeats)
        for key, part in plan.analysis.finish(state, plan.options.repeats).items():
            for name, values in part.columns().items():
                self._columns[key].setdefault(name, np.empty(len(self.infinite), values.dtype))[places] = values

    @property
    def state(self) -> State:
        """Only with --keep-components."""
        return side_by_side([self._states[start] for start in sorted(self._states)])

    def findings(self) -> list[Notice]:
        """What the user should know of the features."""
        names = self.plan.table.features
        notices = [*self.notices, *likely_codes.notices(names, self.ranges)]
        if self.infinite.any():
            where = [names[index] for index in np.flatnonzero(self.infinite)]
            notices.append(
                Notice(
                    "counted-as-missing",
                    f"Counted {counted(round(self.infinite.sum()), 'infinite value')} as missing, in {listing(where)}.",
                    where,
                )
            )
        if self.is_identifier.any():
            identifiers = [names[index] for index in np.flatnonzero(self.is_identifier)]
            notices.append(
                Notice(
                    "skipped-columns",
                    f"Skipped {listing(identifiers)} as an identifier: nearly every row has a value of its own.",
                    identifiers,
                )
            )
        level = _GAPS_LEVEL / max(np.isfinite(self.gaps_log_p).sum(), 1)
        telling = np.argsort(self.gaps_log_p)[: (self.gaps_log_p < np.log(level)).sum()]
        if len(telling) and not self.plan.options.missingness:
            notices.append(
                Notice(
                    "informative-gaps",
                    f"Being missing predicts {self.plan.table.label.column.name!r} in "
                    f"{listing([names[at] for at in telling])}. Scores use only the values that are present. To count "
                    "the gaps as evidence, give --missingness.",
                    [names[at] for at in telling],
                    advice={"missingness": True},
                )
            )
        return notices
