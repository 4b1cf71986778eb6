"""What every kind of label does, and the checks that they share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from acs_spark import limits
from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.kernels.arrays import Array
from acs_spark.labels.counts import LabelCounts
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.sources.base import Batch, Column, Roles
from acs_spark.statistics.label_kinds import Classes, LabelKind
from acs_spark.statistics.measure import Measure


class Reading(NamedTuple):
    """One batch of a label, before its coding is known."""

    counts: LabelCounts
    labelled: Array
    """Which rows have a label."""
    values: Array
    """Those rows' numbers, or their places in `names`."""
    names: list[Any] | None = None


class LabelColumn(ABC):
    """The label pass calls `read` on every batch. Once `check` has seen the total, `code` can be used."""

    is_text = False
    has_hazard = False

    def __init__(self, column: Column, roles: Roles, options: Options) -> None:
        self.column = column
        self.null_values = options.null_values
        self.missing_codes = roles.conversion.missing_codes
        self.per_class = options.analysis.scores_each_class
        self.has_no_numbers = self.is_text or options.label_type == "classes"
        """Whether a measure that needs an order must be refused. Declared codes can serve, with a warning."""
        self.is_declared_nominal = column.is_nominal and options.event is None and not self.has_no_numbers
        self.ordered_measures = [measure.name for measure in options.measure if measure.needs_order]
        if self.per_class:  # the measures see only indicators
            self.ordered_measures = []
        self.for_classes = "mdc" if options.given else "dcor or mv"
        """The measures to advise for classes in no order."""
        uses_classes = options.joint or len(self.ordered_measures) < len(options.measure)
        self.are_classes = self.has_no_numbers or (self.is_declared_nominal and uses_classes)
        self.classes: list[Any] | None = None
        """The names that the codes 0, 1, ... stand for, unless the numbers speak for themselves."""
        self.offset = roles.conversion.offsets.get(column.name)
        """What to subtract exactly from numbers that have more digits than a double."""

    @classmethod
    @abstractmethod
    def accepts(cls, column: Column, options: Options) -> bool: ...

    @abstractmethod
    def read(self, batch: Batch, *, with_values: bool) -> Reading:
        """`with_values` asks how often each value occurs."""

    @abstractmethod
    def code(self, batch: Batch) -> Array:
        """NaN where there is no label."""

    def hazard(self, batch: Batch) -> Array | None:
        """For a survival time, the cumulative hazard, which a regression needs besides the code."""
        return None

    @abstractmethod
    def _settle(self, counts: LabelCounts) -> Array | None:
        """Fix the coding. Returns the codes that occur in ascending order, unless there are very many."""

    def check(self, counts: LabelCounts, measures: Sequence[Measure]) -> LabelKind:
        """Refuse a label that the measures cannot use, and otherwise say what they need to know of it."""
        name = f"Label column {self.column.name!r}"
        if not counts.rows:
            raise ScreeningError("The input is empty: it has no rows. Check --input.")
        if not counts.labelled:
            raise ScreeningError(
                f"{name} is missing in all {counted(counts.rows, 'row')}. Choose another --label, or check "
                "--null-values."
            )
        if counts.values is not None and len(counts.values) == 1:
            raise ScreeningError(
                f"{name} is constant: every row has {next(iter(counts.values))!r}. Choose a label that varies."
            )
        by_class = [measure.name for measure in measures if measure.needs_classes]
        if self.are_classes:
            _check_classes(name, counts, "Write it as plain numbers, group its values, or choose another --label.")
        elif by_class:
            _check_classes(name, counts, f"{by_class[0]} needs classes: bin the label, or use dcor.")
        codes = self._settle(counts)
        if codes is None:
            return LabelKind()
        ordered = self.ordered_measures
        if self.has_no_numbers and len(codes) > 2 and ordered:
            raise ScreeningError(
                f"{name} has {len(codes):,} classes ({listing(sorted(counts.values or ()), 5)}) in no order, which "
                f"{' and '.join(ordered)} cannot use. Use --measure {self.for_classes}, or give the label as numbers."
            )
        return Classes(codes) if self.are_classes or len(codes) == 2 else LabelKind(codes)

    def notices(self, counts: LabelCounts) -> Iterator[Notice]:
        if dropped := counts.rows - counts.labelled:
            infinite = f", {counts.infinite:,} of them with an infinite one" if counts.infinite else ""
            yield Notice("dropped-rows", f"Dropped {counted(dropped, 'row')} with no label{infinite}.")
        if self.classes is not None and len(self.classes) == 2 and not self.per_class:
            yield Notice(
                "label-coding",
                f"Label {self.column.name!r} is coded as {self.classes[0]!r} = 0 and {self.classes[1]!r} = 1.",
            )


def _check_classes(name: str, counts: LabelCounts, remedy: str) -> None:
    if counts.values is None:
        raise ScreeningError(f"{name} has more distinct values than the limit of {limits.CLASSES:,} classes. {remedy}")
    alone = sum(count == 1 for count in counts.values.values())
    if alone == counts.labelled > 2 or alone > max(10, counts.labelled / 2):
        raise ScreeningError(
            f"{name} is different in nearly every row ({listing(sorted(counts.values), 3)}), so it forms no classes. "
            f"{remedy}"
        )
