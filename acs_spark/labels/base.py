"""This module says what every kind of label does, and holds the checks that the kinds share."""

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

_TOLERATED_LONE_CLASSES = 10
"""A label is refused as classes if the classes of one row number more than this, and more than half of the rows.

The number is set by judgement, so that a very small table may have a few rare classes.
"""


class Reading(NamedTuple):
    """A reading holds one batch of a label, before its coding is known."""

    counts: LabelCounts
    labelled: Array
    """`labelled` is true for each row that has a label, with the shape (rows,)."""
    values: Array
    """`values` holds the numbers of those rows, or their places in `names`, with the shape (labelled rows,)."""
    names: list[Any] | None = None
    """`names` lists the distinct texts of the batch, if the label is text and its values were counted."""


class LabelColumn(ABC):
    """A label column reads one label of a table, and codes it as numbers.

    The label pass calls `read` on every batch. Once `check` has seen the total of the counts, `code` can be used.
    """

    is_text = False
    """`is_text` is true for a kind whose values are words in no order."""
    has_hazard = False
    """`has_hazard` is true for a survival time."""

    def __init__(self, column: Column, roles: Roles, options: Options) -> None:
        self.column = column
        self.null_values = options.null_values
        self.missing_codes = roles.conversion.missing_codes
        self.per_class = options.analysis.scores_each_class
        self.has_no_numbers = self.is_text or options.label_type == "classes"
        """A label with no numbers refuses a measure that needs an order, unless it has only two classes."""
        self.is_declared_nominal = column.is_nominal and options.event is None and not self.has_no_numbers
        """A column may declare its numbers to be codes in no order. Any measure can use them, with a notice."""
        self.ordered_measures = [measure.name for measure in options.measure if measure.needs_order]
        """`ordered_measures` names the measures of the run that need the label's values to have an order."""
        if self.per_class:  # The measures then see only the indicators of the classes.
            self.ordered_measures = []
        self.for_classes = "mdc" if options.given else "dcor or mv"
        """`for_classes` names the measures that a message advises for classes in no order."""
        uses_classes = options.joint or len(self.ordered_measures) < len(options.measure)
        self.are_classes = self.has_no_numbers or (self.is_declared_nominal and uses_classes)
        """`are_classes` is true if the values are taken as classes in no order."""
        self.classes: list[Any] | None = None
        """`classes` lists what the codes 0, 1, ... stand for. It is None if the numbers are their own codes."""
        self.offset = roles.conversion.offsets.get(column.name)
        """`offset` is subtracted exactly from numbers that have more digits than a double."""

    @classmethod
    @abstractmethod
    def accepts(cls, column: Column, options: Options) -> bool:
        """Return whether this kind of label can read the column."""

    @abstractmethod
    def read(self, batch: Batch, *, with_values: bool) -> Reading:
        """Read the label in one batch. `with_values` asks for a count of how often each value occurs."""

    @abstractmethod
    def code(self, batch: Batch) -> Array:
        """Return the code of each row's label, with the shape (rows,). It is NaN where there is no label."""

    def hazard(self, batch: Batch) -> Array | None:
        """Return each row's cumulative hazard, with the shape (rows,), or None if the label is no survival time.

        A regression needs the hazard besides the code.
        """
        return None

    @abstractmethod
    def _settle(self, counts: LabelCounts) -> Array | None:
        """Fix the coding, and return the codes that occur in ascending order, or None if there are very many."""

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
        class_measures = [measure.name for measure in measures if measure.needs_classes]
        if self.are_classes:
            _check_classes(name, counts, "Write it as plain numbers, group its values, or choose another --label.")
        elif class_measures:
            _check_classes(name, counts, f"{class_measures[0]} needs classes: bin the label, or use dcor.")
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
        """Yield the notices about this label, from the `counts` of all its rows."""
        dropped = counts.rows - counts.labelled
        if dropped:
            infinite = f", {counts.infinite:,} of them with an infinite one" if counts.infinite else ""
            yield Notice("dropped-rows", f"Dropped {counted(dropped, 'row')} with no label{infinite}.")
        if self.classes is not None and len(self.classes) == 2 and not self.per_class:
            yield Notice(
                "label-coding",
                f"Label {self.column.name!r} is coded as {self.classes[0]!r} = 0 and {self.classes[1]!r} = 1.",
            )


def _check_classes(name: str, counts: LabelCounts, remedy: str) -> None:
    """Refuse a label whose values are too many, or too seldom repeated, to be classes."""
    if counts.values is None:
        raise ScreeningError(f"{name} has more distinct values than the limit of {limits.CLASSES:,} classes. {remedy}")
    lone_classes = sum(count == 1 for count in counts.values.values())
    are_all_alone = lone_classes == counts.labelled and counts.labelled > 2
    if are_all_alone or lone_classes > max(_TOLERATED_LONE_CLASSES, counts.labelled / 2):
        raise ScreeningError(
            f"{name} is different in nearly every row ({listing(sorted(counts.values), 3)}), so it forms no classes. "
            f"{remedy}"
        )
