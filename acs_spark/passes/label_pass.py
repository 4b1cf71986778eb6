"""The label pass: count the rows of each piece, and learn the label's values. It reads no feature."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from acs_spark.engines.base import Engine, Items, Job, Keyed, Tasks
from acs_spark.errors import ScreeningError, SplitInsideQuotes
from acs_spark.labels.any import read_any
from acs_spark.options import Options, missing_numbers
from acs_spark.passes import digits
from acs_spark.passes.census import Census
from acs_spark.passes.table import Table
from acs_spark.sources.arrow import exceeds_a_double, numbers_of
from acs_spark.sources.base import Source

_CENSUS_BYTES = 2**18


def label_pass(source: Source, label: str | None, options: Options, engine: Engine) -> tuple[Table, list[Census]]:
    as_text: set[str] = set()
    while True:
        try:
            table = Table.of(source, label, options, engine, as_text)
            censuses = take_census(table, options, engine)
            if source.revise(censuses[-1].tally):
                continue
        except ScreeningError as error:
            if (other := source.fallback(error)) is None:
                raise
            source = other
            continue
        if not (merged := _with_merged_classes(table, censuses, options)):
            break
        as_text |= merged
    for place, own in enumerate(table.labels):
        if digits.are_lost(censuses[place].label.low, censuses[place].label.high, own.column.step):
            if not digits.may_anchor(options):
                source.notes.append(digits.warning([own.column.name]))
            for _ in range(digits.ROUNDS):
                if digits.may_anchor(options) and digits.is_offset(
                    censuses[place].label.low, censuses[place].label.high
                ):
                    own.anchor = digits.anchor(table.roles, own.column, censuses[place].label.low)
                    censuses = take_census(table, options, engine)
    source.review(censuses[-1].tally, table.roles)
    return table, censuses


def _with_merged_classes(table: Table, censuses: list[Census], options: Options) -> set[str]:
    """The labels whose classes are numbers too long for doubles to tell apart."""
    by_class = any(measure.needs_classes for measure in options.measure)
    return {
        label.column.name
        for label, census in zip(table.labels, censuses, strict=False)
        if (label.are_classes or by_class)
        and not label.ordered_measures
        and exceeds_a_double(max(-census.label.low, census.label.high, 0), label.column.step)
    }


def take_census(table: Table, options: Options, engine: Engine) -> list[Census]:
    """One for each label and, if there are several, a last one of the rows that have any. The last has the tally."""
    by_segment, count = not options.is_random, len(table.labels) + (len(table.labels) > 1)
    roles, missing = table.roles, missing_numbers(options.null_values)

    def task(items: Iterable[Any]) -> Keyed:
        censuses = [Census() for _ in range(count)]
        for batch in table.source.batches(items, roles, features=False, tally=censuses[-1].tally):
            pairs = zip(table.labels, censuses, strict=False)
            readings = [label.read(batch, with_values=census.label.values is not None) for label, census in pairs]
            given = {column.name: numbers_of(batch.column(column.name), column.name, roles) for column in roles.given}
            for census, reading in zip(censuses, [*readings, *([read_any(readings)] * (count > 1))], strict=True):
                census.add(Census.of(batch, reading, by_segment=by_segment))
                for name, values in given.items():
                    census.see(name, values[reading.labelled & np.isfinite(values) & ~np.isin(values, missing)])
        yield 0, censuses

    def merged() -> list[Census]:
        work = table.source.work(roles, engine, features=False)
        partials = work.tasks if isinstance(work, Items) else 2**10
        job = Job(Tasks(work, task), lambda *sides: list(map(Census.add, *sides)), _CENSUS_BYTES, partials, "Reading")
        return dict(engine.aggregate(job)).get(0) or [Census() for _ in range(count)]

    try:
        return merged()
    except SplitInsideQuotes:
        table.source.read_whole_files()
        return merged()
