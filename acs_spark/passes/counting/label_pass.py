"""The label pass counts the rows of each split, and learns the label's values. It reads no feature."""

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
"""A task's result is guessed to have this size. The guess decides only how Spark merges the results."""


class LabelReading(NamedTuple):
    """A label reading holds what one scan of the labels finds. Those of different rows merge."""

    summaries: list[RowCounts]
    """`summaries` has the counts of each label and, if there are several, lastly those of the rows that have any."""
    report: ScanReport

    def merge(self, other: LabelReading) -> LabelReading:
        self.report.add(other.report)
        return LabelReading(list(map(RowCounts.add, self.summaries, other.summaries)), self.report)


class CountedTable(NamedTuple):
    """A counted table is the result of the label pass."""

    table: Table
    summaries: list[RowCounts]
    """`summaries` has the counts of each label and, if there are several, lastly those of the rows that have any."""
    notices: list[Notice]


class _Attempt(NamedTuple):
    """An attempt holds one assignment of roles, the table that it makes, and what a scan of that table found."""

    assignment: Assignment
    table: Table
    found: LabelReading


def label_pass(source: Source, label: str | None, options: Options, engine: Engine) -> CountedTable:
    """Give the columns their roles, and count the rows.

    One scan is usually enough. Another is needed if a scan corrects the source, or shows that a label lost digits.
    """
    attempt = _read_until_settled(source, label, options, engine)
    # The table may have another source than the one given, if that one failed and had a fallback.
    source = attempt.table.source
    for _ in range(precision.ROUNDS + 1):
        exact = _with_all_digits(attempt, options)
        if exact is None:
            break
        attempt = _read_as(source, exact, options, engine)
    table = attempt.table
    summaries = attempt.found.summaries
    if options.where is not None and not summaries[0].label.rows:
        raise no_rows()
    source.review(attempt.found.report, table.roles)
    notices = [*source.notices, *attempt.assignment.notices, *numbers_as_text.notices(source, table.roles, engine)]
    return CountedTable(table, summaries, notices)


def _read_until_settled(source: Source, label: str | None, options: Options, engine: Engine) -> _Attempt:
    """Read the labels until the source has nothing to revise. After an error, try its fallback, if it has one."""
    while True:
        try:
            attempt = _read_as(source, assign_roles(source, label, options, engine), options, engine)
            if not source.revise(attempt.found.report):
                return attempt
        except ScreeningError as error:
            fallback = source.fallback(error)
            if fallback is None:
                raise
            _log.info("Reading the rows in another way, after: %s", error)
            source = fallback


def _read_as(source: Source, assignment: Assignment, options: Options, engine: Engine) -> _Attempt:
    table = Table.of(source, assignment, options)
    return _Attempt(assignment, table, read_labels(table, options, engine))


def _with_all_digits(attempt: _Attempt, options: Options) -> Assignment | None:
    """Return another way to read the labels if doubles have merged their classes or lost their differences.

    Classes are then read as text, and numbers less an offset. If no offset may be subtracted, the source gets a notice.
    The result is None if there is nothing to change.
    """
    table = attempt.table
    roles = table.roles
    needs_classes = any(measure.needs_classes for measure in options.measure)
    for label, summary in zip(table.labels, attempt.found.summaries, strict=False):
        column = label.column
        low = summary.label.low
        high = summary.label.high
        may_be_text = (label.are_classes or needs_classes) and not label.ordered_measures
        if may_be_text and exceeds_a_double(max(-low, high, 0), column.resolution):
            roles = with_text_labels(roles, [column.name])
            continue
        needs_finer_offset = label.offset is not None and precision.has_narrow_range(low, high)
        if needs_finer_offset or precision.are_lost(low, high, column.resolution):
            if precision.may_subtract_offsets(options):
                roles = with_offsets(roles, {column.name: precision.next_offset(roles, column, low)})
            else:
                table.source.notices.append(precision.lost_digits([column.name]))
    return None if roles is table.roles else attempt.assignment._replace(roles=roles)


def read_labels(table: Table, options: Options, engine: Engine) -> LabelReading:
    """Read the labels of all rows once, and count them."""
    roles = table.roles
    has_several = len(table.labels) > 1
    by_segment = not options.is_random

    def count(batches: Iterator[Batch], report: ScanReport) -> LabelReading:
        summaries = [RowCounts() for _ in table.labels]
        if has_several:
            summaries.append(RowCounts())
        for batch in batches:
            pairs = zip(table.labels, summaries, strict=False)
            readings = [label.read(batch, with_values=summary.label.values is not None) for label, summary in pairs]
            if has_several:
                readings.append(read_any(readings))
            given = table.given_values(batch)  # (given columns, rows)
            for summary, reading in zip(summaries, readings, strict=True):
                summary.add(RowCounts.of(batch, reading, roles, by_segment=by_segment))
                for column, values in zip(roles.given, given, strict=True):
                    summary.widen_range(column.name, values[reading.labelled & np.isfinite(values)])
        return LabelReading(summaries, report)

    scan = Scan(table.source, roles)
    found = scan.merged(engine, count, LabelReading.merge, result_bytes=_RESULT_BYTES)
    if found is None:  # The input is so empty that no task ran.
        return count(iter(()), table.source.new_report())
    return found
