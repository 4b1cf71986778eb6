"""What a scoring pass finds for one label, filled in block by block."""

from __future__ import annotations

import numpy as np

from acs_spark.errors import UnstableInput, counted, listing
from acs_spark.kernels.arrays import Array
from acs_spark.passes.plan import Plan
from acs_spark.passes.scorer import BlockSummary
from acs_spark.sources import missing_codes
from acs_spark.statistics.scoring import Scores
from acs_spark.statistics.state import State, side_by_side

Key = tuple[str, str]
"""A measure's name and a method."""
_GAPS_LEVEL = 1e-3
"""The chance of a warning about gaps that mean nothing, shared among the features that have gaps."""


class Outcome:
    """Its arrays cover every feature that was read."""

    def __init__(self, plan: Plan) -> None:
        self.plan, count = plan, len(plan.table.features)
        self.scores = {key: Scores.blank(count) for key in plan.scoring.estimators}
        self.decoys: dict[Key, list[Array]] = {key: [np.empty(0)] for key in self.scores}
        self.ranges = np.empty((4, count))
        """As `missing_codes.notes` takes them."""
        self.infinite, self.gaps_log_p = np.empty((2, count))
        self.counts_rows, self.is_identifier = np.empty((2, count), bool)
        self.notes: list[str] = []
        self._states: dict[int, State] = {}

    def add(self, features: range, summary: BlockSummary | None) -> None:
        if summary is None:
            raise UnstableInput
        plan, span, (state, decoys, diagnostics) = self.plan, slice(features.start, features.stop), summary
        state = plan.scoring.contrasts.condensed(state)
        self.gaps_log_p[span] = plan.scoring.contrasts.gaps_log_p(plan.options.measure[0].name, state)
        moments, counts = state.moments, plan.label_summary.label
        self.ranges[:, span] = moments.low_x, moments.high_x, diagnostics.usual_low, diagnostics.usual_high
        self.infinite[span] = moments.infinite / plan.options.repeats
        self.counts_rows[span] = diagnostics.count_rows(moments, counts.labelled, counts.rows)
        self.is_identifier[span] = diagnostics.are_identifiers(moments.n / plan.options.repeats)
        for key, part in plan.scoring.finish(state, plan.options.repeats).items():
            for whole, values in zip(self.scores[key], part, strict=True):
                whole[span] = values
        for key, part in (plan.scoring.finish(decoys) if decoys else {}).items():
            self.decoys[key].append(part.score)
        if plan.options.keep_components:
            self._states[features.start] = state

    @property
    def state(self) -> State:
        """Only with --keep-components."""
        return side_by_side([self._states[start] for start in sorted(self._states)])

    def findings(self) -> list[str]:
        """What the user should know of the features."""
        names = self.plan.table.features
        notes = [*self.notes, *missing_codes.notes(names, self.ranges)]
        if self.infinite.any():
            where = listing([names[index] for index in np.flatnonzero(self.infinite)])
            notes.append(f"Counted {counted(round(self.infinite.sum()), 'infinite value')} as missing, in {where}.")
        if self.is_identifier.any():
            identifiers = listing([names[index] for index in np.flatnonzero(self.is_identifier)])
            notes.append(f"Skipped {identifiers} as an identifier: nearly every row has a value of its own.")
        level = _GAPS_LEVEL / max(np.isfinite(self.gaps_log_p).sum(), 1)
        telling = np.argsort(self.gaps_log_p)[: (self.gaps_log_p < np.log(level)).sum()]
        if len(telling) and not self.plan.options.missingness:
            notes.append(
                f"Being missing predicts {self.plan.table.label.column.name!r} in "
                f"{listing([names[at] for at in telling])}. Scores use only the values that are present. To count the "
                "gaps as evidence, give --missingness."
            )
        return notes
