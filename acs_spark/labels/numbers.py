"""This module reads a label of numbers, booleans or times."""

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
"""The values of a label that is not taken as classes are counted only up to this many. It is set by judgement."""
_TOTAL_TOLERANCE = 1e-9
"""The greatest label counts as the sum of the others within this relative error, which allows for rounding."""


class NumberLabel(LabelColumn):
    """A label of numbers, booleans or times is its own code."""

    def __init__(self, column: Column, roles: Roles, options: Options) -> None:
        super().__init__(column, roles, options)
        by_class = self.are_classes or any(measure.needs_classes for measure in options.measure)
        self.most_values = limits.CLASSES if by_class else _FEW_VALUES
        """`most_values` is the number of distinct values beyond which they are no longer counted."""

    @classmethod
    def accepts(cls, column: Column, options: Options) -> bool:
        return column.kind in (*NUMERIC, "time")

    def _numbers(self, batch: Batch) -> Array:
        """Return the labels as doubles, with the shape (rows,). A missing one is NaN, and an infinite one stays."""
        values = to_floats(batch.columns[self.column.name], self.offset)
        # Adding zero turns -0.0 into 0.0, so that the two are counted as one value.
        return self.missing_codes.as_nan(values + 0.0)

    def read(self, batch: Batch, *, with_values: bool) -> Reading:
        numbers = self._numbers(batch)
        labelled = np.isfinite(numbers)
        values = numbers[labelled]
        counts = LabelCounts(rows=len(numbers), labelled=len(values), infinite=int(np.isinf(numbers).sum()))
        counts.values = count_values(values, self.most_values) if with_values else None
        if len(values):
            counts.low = float(values.min())
            counts.high = float(values.max())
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
            yield from self._declared_nominal_notices()
        if self.are_classes or self.column.kind == "time":
            return
        ranges = np.array([[counts.low], [counts.high], [counts.usual_low], [counts.usual_high]])  # (4, 1)
        yield from likely_codes.notices([self.column.name], ranges)
        if _has_a_totals_row(counts):
            yield Notice(
                "totals-row",
                f"The greatest {self.column.name!r}, {counts.high:g}, is the sum of all the others. If that row "
                f"holds totals, remove it, or give --null-values {counts.high!r}.",
            )

    def _declared_nominal_notices(self) -> Iterator[Notice]:
        """Yield notices on how the measures treat numbers that their column declares to be codes in no order."""
        if self.are_classes:
            yield Notice(
                "label-coding", f"Label {self.column.name!r} is taken as classes in no order, as its type declares."
            )
        if self.ordered_measures:
            yield Notice(
                "codes-as-numbers",
                f"Label {self.column.name!r} is classes in no order, but {' and '.join(self.ordered_measures)} "
                "scored its codes as numbers, which can mislead. dcor and mv need no order.",
                [self.column.name],
            )


def _has_a_totals_row(counts: LabelCounts) -> bool:
    """Return whether the greatest label is the sum of all the others, as in a spreadsheet's row of totals."""
    total = counts.variance.n * counts.variance.mean
    is_varied = counts.values is None or len(counts.values) > _FEW_VALUES
    return is_varied and counts.low >= 0 and abs(total - 2 * counts.high) < _TOTAL_TOLERANCE * total
