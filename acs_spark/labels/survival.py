"""This module reads a label that is the time to an event, which may be censored."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.errors import ScreeningError, counted
from acs_spark.kernels.arrays import Array
from acs_spark.labels.base import Reading
from acs_spark.labels.counts import LabelCounts
from acs_spark.labels.numbers import NumberLabel
from acs_spark.labels.risk_table import RiskTable
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.options.roles import EVENT
from acs_spark.sources.base import Batch, Column, Roles
from acs_spark.sources.values.arrow import describe, to_floats, to_texts
from acs_spark.statistics.label_kinds import LabelKind, Survival
from acs_spark.statistics.measure import Measure

_EVENT_WORDS = ["0", "1", "false", "true", "no", "yes"]
"""The words at even places mean censoring, and those at odd places mean an event."""


class SurvivalLabel(NumberLabel):
    """A survival time is coded by its log-rank score.

    That score is the event indicator, less the Nelson–Aalen cumulative hazard at the row's time. A feature that affects
    only censoring leaves its mean at 0.
    """

    has_hazard = True

    def __init__(self, column: Column, roles: Roles, options: Options) -> None:
        super().__init__(column, roles, options)
        self.event = roles.by_role[EVENT]

    @classmethod
    def accepts(cls, column: Column, options: Options) -> bool:
        """Accept the label of any run with --event, and raise an error if it cannot be a time."""
        if options.event is None:
            return False
        if column.kind not in ("number", "time", "empty") or options.label_type != "auto":
            raise ScreeningError(f"With --event, the label must be a time in numbers, and {column.name!r} is not.")
        return True

    def _events(self, batch: Batch) -> Array:
        """Return 1 for an event, 0 for censoring and NaN for a gap, with the shape (rows,)."""
        values = batch.columns[self.event.name]
        if describe("", values.type).kind == "text":
            texts = to_texts(values, self.null_values)
            words = pc.utf8_lower(pc.utf8_trim_whitespace(texts))
            # cBioPortal writes a status as 1:DECEASED.
            words = pc.replace_substring_regex(words, r"^([01]):\s*\pL.*", r"\1")
            places = pc.index_in(words, pa.array(_EVENT_WORDS))
            events = to_floats(places) % 2
            strays = texts.filter(places.is_null()).drop_null()[:1].to_pylist()
        else:
            events = self.missing_codes.as_nan(to_floats(values))
            strays = events[~np.isin(events, (0, 1)) & ~np.isnan(events)][:1].tolist()
        if strays:
            raise ScreeningError(
                f"--event column {self.event.name!r} holds {strays[0]!r}, which is not clearly yes or no. Code an "
                "event as 1 or true, and censoring as 0 or false."
            )
        return events

    def _numbers(self, batch: Batch) -> Array:
        """Return the times, with the shape (rows,). A row that lacks its time or its event has NaN."""
        times = super()._numbers(batch)
        if (times < 0).any():
            raise ScreeningError(
                f"Label column {self.column.name!r} holds the negative time {times[times < 0][0]:g}. Correct it or, if "
                "it means missing, list it in --null-values."
            )
        return np.where(np.isnan(self._events(batch)), np.nan, times)

    def read(self, batch: Batch, *, with_values: bool) -> Reading:
        reading = super().read(batch, with_values=False)
        reading.counts.times = RiskTable.of(reading.values, self._events(batch)[reading.labelled])
        return reading

    def check(self, counts: LabelCounts, measures: Sequence[Measure]) -> LabelKind:
        super().check(counts, measures)
        assert counts.times is not None
        self.risk_table = counts.times
        if not counts.times.events.any():
            raise ScreeningError(
                f"--event column {self.event.name!r} shows no events, so no feature can be related to one. Check its "
                "coding."
            )
        return Survival()

    def code(self, batch: Batch) -> Array:
        times = super().code(batch)
        return np.where(np.isnan(times), np.nan, self._events(batch) - self.risk_table.hazard_at(times))

    def hazard(self, batch: Batch) -> Array:
        return self.risk_table.hazard_at(super().code(batch))

    def notices(self, counts: LabelCounts) -> Iterator[Notice]:
        yield from super().notices(counts)
        events = counted(int(self.risk_table.events.sum()), "event")
        yield Notice(
            "label-coding",
            f"Label {self.column.name!r} is a time, with {events} in {counted(counts.labelled, 'row')}. Its "
            "log-rank scores are screened.",
        )
