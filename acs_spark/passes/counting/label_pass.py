"""The label pass: count the rows of each split, and learn the label's values. It reads no feature."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError
from acs_spark.labels.several import read_any
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.passes import precision
from acs_spark.passes.counting.row_counts import RowCounts
from acs_spark.passes.table import Table, with_offsets, with_text_labels
from acs_spark.sources import numbers_as_text
from acs_spark.sources.base import Batch, ScanReport, Source
from acs_spark.sources.conditions.condition import no_rows
from acs_spark.sources.roles import Assignment, assign_roles
from acs_spark.sources.scans import Scan
from acs_spark.sources.values.arrow import exceeds_a_double

_log = logging.getLogger(__name__)
_RESULT_BYTES = 2**18
"""A guess at the size of a task's result, for the depth of the tree that merges them."""


class LabelReading(NamedTuple):
    """What one reading of the labels finds. Those of different rows merge."""

    summaries: list[RowCounts]
    """One for each label and, if there are several, a last one of the rows that have any."""
    report: ScanReport

    def merge(self, other: LabelReading) -> LabelReading:
        self.report.add(other.report)
        return LabelReading(list(map(RowCounts.add, self.summaries, other.summaries)), self.report)


def label_pass(
    source: Source, label: str | None, options: Options, engine: Engine
) -> tuple[Table, list[RowCounts], list[Notice]]:
    """Returns the table, the `summaries` and notices. One reading usually does, unless it corrects the source."""
    while True:
        try:
            assignment = assign_roles(source, label, options, engine)
            table = Table.of(source, assignment, options)
            found = read_labels(table, options, engine)
            if not source.revise(found.report):
                break
        except ScreeningError as error:
            if (other := source.fallback(error)) is None:
                raise
            _log.info("Reading the rows in another way, after: %s", error)
            source = other
    for _ in range(precision.ROUNDS + 1):
        if (exact := _with_all_digits(assignment, table, found.summaries, options)) is None:
            break
        assignment, table = exact, Table.of(source, exact, options)
        found = read_labels(table, options, engine)
    if options.where is not None and not found.summaries[0].label.rows:
        raise no_rows()
    source.review(found.report, table.roles)
    return (
        table,
        found.summaries,
        [*source.notices, *assignment.notices, *numbers_as_text.notices(source, table.roles, engine)],
    )


def _with_all_digits(
    assignment: Assignment, table: Table, summaries: list[RowCounts], options: Options
) -> Assignment | None:
    """Another way to read the labels, if doubles have merged their classes or lost their differences."""
    roles, by_class = table.roles, any(measure.needs_classes for measure in options.measure)
    for label, summary in zip(table.labels, summaries, strict=False):
        column, low, high = label.column, summary.label.low, summary.label.high
        if (
            (label.are_classes or by_class)
            and not label.ordered_measures
            and exceeds_a_double(max(-low, high, 0), column.step)
        ):
            roles = with_text_labels(roles, [column.name])
        elif precision.are_lost(low, high, column.step) or (
            label.offset is not None and precision.is_offset(low, high)
        ):
            if precision.may_subtract_offsets(options):
                roles = with_offsets(roles, {column.name: precision.next_offset(roles, column, low)})
            else:
                table.source.notices.append(precision.lost_digits([column.name]))
    return None if roles is table.roles else assignment._replace(roles=roles)


def read_labels(table: Table, options: Options, engine: Engine) -> LabelReading:
    """Read the labels of all rows once, and count them."""
    roles = table.roles
    has_several = len(table.labels) > 1
    by_segment = not options.is_random

    def count(batches: Iterator[Batch], report: ScanReport) -> LabelReading:
        summaries = [RowCounts() for _ in range(len(table.labels) + has_several)]
        for batch in batches:
            pairs = zip(table.labels, summaries, strict=False)
            readings = [label.read(batch, with_values=summary.label.values is not None) for label, summary in pairs]
            if has_several:
                readings.append(read_any(readings))
            given = table.given_values(batch)
            for summary, reading in zip(summaries, readings, strict=True):
                summary.add(RowCounts.of(batch, reading, roles, by_segment=by_segment))
                for column, values in zip(roles.given, given, strict=True):
                    summary.widen_range(column.name, values[reading.labelled & np.isfinite(values)])
        return LabelReading(summaries, report)

    scan = Scan(table.source, roles)
    found = scan.merged(engine, count, LabelReading.merge, result_bytes=_RESULT_BYTES)
    return found or count(iter(()), table.source.new_report())
