"""This module turns the merged states of a scoring pass into scores on the driver, block by block."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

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
"""A key holds a measure's name and a method."""
_GAPS_LEVEL = 1e-3
"""A notice about gaps that mean nothing has this chance, which is shared among the features that have gaps."""
_FINISHED_TOGETHER = 2**13
"""Narrow blocks wait until they have this many features between them, which then share NumPy's overhead."""
_WAITING_VALUES = 2**24
"""Blocks wait no longer once the states of all the labels hold this many numbers, which take 128 MB."""


class Outcome:
    """An outcome holds what a scoring pass finds for one label.

    The pass calls `add` with each block of features, in any order, and then `completed`. The arrays cover every feature
    that was read, and have the shape (features,) unless another is stated.
    """

    def __init__(self, plan: Plan, labels: int = 1) -> None:
        """Start an empty outcome. `labels` counts the labels that share the pass, and so the driver's memory."""
        features = len(plan.table.features)
        estimators = plan.analysis.scoring.estimators
        self.plan = plan
        self.scores: dict[Key, Scores] = {}
        """`scores` is empty until the outcome is `completed`."""
        self.decoys: dict[Key, list[Array]] = {key: [np.empty(0)] for key in estimators}
        """`decoys` holds the scores of the decoys, in parts that each have the shape (decoys of a block,)."""
        self.ranges = np.empty((4, features))
        """`ranges` (4, features) holds the least and the greatest value, and then the least and the greatest usual one.

        A usual value is one that could not be a code for missing. `likely_codes.notices` takes the ranges in this form.
        """
        self.infinite = np.empty(features)
        """`infinite` counts each feature's infinite values, which were taken as missing."""
        self.gaps_log_p = np.empty(features)
        """`gaps_log_p` holds the log p-value of the test that a feature's gaps tell nothing of the label."""
        self.variance = np.empty(features)
        """`variance` holds the variance of each feature. It is zero unless the scoring `needs_moments`."""
        self.is_row_number = np.empty(features, bool)
        """`is_row_number` is true for a feature that looks like a row number."""
        self.is_identifier = np.empty(features, bool)
        """`is_identifier` is true for a category in which nearly every row has a level of its own."""
        self.notices: list[Notice] = []
        self._columns: dict[Key, dict[str, Array]] = {key: {} for key in estimators}
        self._states: dict[int, State] = {}
        """`_states` holds each block's state by its first feature, with --keep-components."""
        self._waiting: list[tuple[range, BlockSummary]] = []
        condensed_width = plan.analysis.layout.width - plan.analysis.layout.shed_width
        self._enough_waiting = min(_FINISHED_TOGETHER, _WAITING_VALUES // (labels * condensed_width))

    @property
    def label_name(self) -> str:
        return self.plan.table.label.column.name

    def add(self, features: range, summary: BlockSummary | None) -> None:
        """Take in the summary of one block of `features`, merged over all the rows."""
        if summary is None:  # No task found this label, though the label pass did.
            raise UnstableInput
        analysis = self.plan.analysis
        if self.plan.options.keep_components:
            self._states[features.start] = summary.state
        if summary.decoys is not None:
            for key, scores in analysis.finish(summary.decoys).items():
                self.decoys[key].append(scores.score)
        # Condensing shrinks any sums of each group or of the covariates to a few totals, so that the state waits in
        # less memory. It changes nothing if a task has done it already.
        self._waiting.append((features, BlockSummary(analysis.condensed(summary.state), None, summary.diagnostics)))
        if sum(len(span) for span, _ in self._waiting) >= self._enough_waiting:
            self._finish_waiting()

    def completed(self) -> Outcome:
        """Finish the blocks that still wait, set `scores`, and return this outcome."""
        if self._waiting:
            self._finish_waiting()
        self.scores = {key: Scores.of_columns(columns) for key, columns in self._columns.items()}
        return self

    def _finish_waiting(self) -> None:
        """Compute the scores and the diagnostics of all the waiting blocks at once."""
        places = _places_of([span for span, _ in self._waiting])
        summaries = [summary for _, summary in self._waiting]
        self._waiting = []
        state = side_by_side([summary.state for summary in summaries])
        diagnostics = Diagnostics.side_by_side([summary.diagnostics for summary in summaries])
        self._store_diagnostics(places, state, diagnostics)
        self._store_scores(places, state)

    def _store_diagnostics(self, places: slice | Array, state: State, diagnostics: Diagnostics) -> None:
        moments = state.moments
        counts = self.plan.row_counts.label
        repeats = self.plan.options.repeats  # A state counts each row once for every repeat.
        self.gaps_log_p[places] = self.plan.analysis.gaps_log_p(state)
        self.ranges[:, places] = [moments.low_x, moments.high_x, diagnostics.usual_low, diagnostics.usual_high]
        self.variance[places] = moments.feature_variance
        self.infinite[places] = moments.infinite / repeats
        self.is_row_number[places] = diagnostics.are_row_numbers(moments, counts.labelled, counts.rows)
        self.is_identifier[places] = diagnostics.are_identifiers(moments.n / repeats)

    def _store_scores(self, places: slice | Array, state: State) -> None:
        for key, scores in self.plan.analysis.finish(state, self.plan.options.repeats).items():
            columns = self._columns[key]
            for name, values in scores.columns().items():
                if name not in columns:
                    columns[name] = np.empty(len(self.plan.table.features), values.dtype)
                columns[name][places] = values

    @property
    def state(self) -> State:
        """Return the state of all the features, which is kept only with --keep-components."""
        return side_by_side([self._states[start] for start in sorted(self._states)])

    def findings(self) -> list[Notice]:
        """Return the notices about the features."""
        return [
            *self.notices,
            *likely_codes.notices(self.plan.table.features, self.ranges),
            *self._infinite_notices(),
            *self._identifier_notices(),
            *self._gap_notices(),
        ]

    def _infinite_notices(self) -> Iterator[Notice]:
        if self.infinite.any():
            names = self._names_at(np.flatnonzero(self.infinite))
            yield Notice(
                "counted-as-missing",
                f"Counted {counted(round(self.infinite.sum()), 'infinite value')} as missing, in {listing(names)}.",
                names,
            )

    def _identifier_notices(self) -> Iterator[Notice]:
        if self.is_identifier.any():
            names = self._names_at(np.flatnonzero(self.is_identifier))
            yield Notice(
                "skipped-columns",
                f"Skipped {listing(names)} as an identifier: nearly every row has a value of its own.",
                names,
            )

    def _gap_notices(self) -> Iterator[Notice]:
        """Yield a notice of the features whose gaps predict the label, with the strongest evidence first."""
        level = _GAPS_LEVEL / max(np.isfinite(self.gaps_log_p).sum(), 1)
        significant = (self.gaps_log_p < np.log(level)).sum()
        if significant and not self.plan.options.missingness:
            names = self._names_at(np.argsort(self.gaps_log_p)[:significant])
            yield Notice(
                "informative-gaps",
                f"Being missing predicts {self.label_name!r} in {listing(names)}. Scores use only the values that are "
                "present. To count the gaps as evidence, give --missingness.",
                names,
                advice={"missingness": True},
            )

    def _names_at(self, places: Array) -> list[str]:
        return [self.plan.table.features[place] for place in places]


def _places_of(spans: Sequence[range]) -> slice | Array:
    """Return an index of the features in the `spans`, in that order. It is a slice if they are consecutive."""
    places = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    if (np.diff(places) == 1).all():
        return slice(places[0], places[-1] + 1)
    return places
