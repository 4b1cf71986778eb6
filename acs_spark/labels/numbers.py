"""A label of numbers, booleans or times, which is its own code."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from acs_spark import limits
from acs_spark.kernels.arrays import Array
from acs_spark.labels.base import LabelColumn, Reading
from acs_spark.labels.counts import LabelCounts, RunningVariance, count_values
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.sources.base import NUMERIC, Batch, Column, Roles
from acs_spark.sources.values import likely_codes
from acs_spark.sources.values.arrow import to_floats

_FEW_VALUES = 10


class NumberLabel(LabelColumn):
    def __init__(self, column: Column, roles: Roles, options: Options) -> None:
        super().__init__(column, roles, options)
        by_class = self.are_classes or any(measure.needs_classes for measure in options.measure)
        self.most_values = limits.CLASSES if by_class else _FEW_VALUES

    @classmethod
    def accepts(cls, column: Column, options: Options) -> bool:
        return column.kind in (*NUMERIC, "time")

    def _numbers(self, batch: Batch) -> Array:
        values = to_floats(batch.columns[self.column.name], self.offset)
        return self.missing_codes.as_nan(values + 0.0)

    def read(self, batch: Batch, *, with_values: bool) -> Reading:
        numbers = self._numbers(batch)
        labelled = np.isfinite(numbers)
        values = numbers[labelled]
        counts = LabelCounts(len(numbers), len(values), int(np.isinf(numbers).sum()))
        counts.values = count_values(values, self.most_values) if with_values else None
        if len(values):
            counts.low, counts.high = float(values.min()), float(values.max())
            counts.usual_low, counts.usual_high = likely_codes.usual_range(values, counts.low, counts.high)
            with np.errstate(all="ignore"):
                counts.variance = RunningVariance(len(values), float(values.mean()), float(values.var()) * len(values))
        return Reading(counts, labelled, values)

    def _settle(self, counts: LabelCounts) -> Array | None:
        if self.column.kind == "boolean":
            self.classes = [False, True]
        return None if counts.values is None else np.sort(np.fromiter(counts.values, float))

    def code(self, batch: Batch) -> Array:
        values = self._numbers(batch)
        values[np.isinf(values)] = np.nan
        return values

    def notices(self, counts: LabelCounts) -> Iterator[Notice]:
        yield from super().notices(counts)
        if self.is_declared_nominal and (counts.values is None or len(counts.values) > 2):
            if self.are_classes:
                yield Notice(
                    "label-coding", f"Label {self.column.name!r} is taken as classes in no order, as its type declares."
                )
            if self.ordered_measures:
                yield (
                    Notice(
                        "codes-as-numbers",
                        f"Label {self.column.name!r} is classes in no order, but {' and '.join(self.ordered_measures)} "
                        "scored its codes as numbers, which can mislead. dcor and mv need no order.",
                        [self.column.name],
                    )
                )
        if self.are_classes or self.column.kind == "time":
            return
        ranges = np.array([[counts.low], [counts.high], [counts.usual_low], [counts.usual_high]])
        yield from likely_codes.notices([self.column.name], ranges)
        total, is_varied = (
            counts.variance.n * counts.variance.mean,
            counts.values is None or len(counts.values) > _FEW_VALUES,
        )
        if is_varied and counts.low >= 0 and abs(total - 2 * counts.high) < 1e-9 * total:
            yield (
                Notice(
                    "totals-row",
                    f"The greatest {self.column.name!r}, {counts.high:g}, is the sum of all the others. If that row "
                    f"holds totals, remove it, or give --null-values {counts.high!r}.",
                )
            )
