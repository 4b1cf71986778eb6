"""The label pass: count the rows of each piece, and learn the label's values. It reads no feature."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from acs_spark.engines.base import Engine, Items, Job, Keyed, Tasks
from acs_spark.errors import ScreeningError, SplitInsideQuotes
from acs_spark.options import Options
from acs_spark.passes import digits
from acs_spark.passes.census import Census
from acs_spark.passes.table import Table
from acs_spark.sources.base import Source

_CENSUS_BYTES = 2**18


def label_pass(source: Source, label: str, options: Options, engine: Engine) -> tuple[Table, Census]:
    while True:
        table = Table.of(source, label, options, engine)
        try:
            census = take_census(table, options, engine)
            if not source.revise(census.tally):
                break
        except ScreeningError as error:
            if (other := source.fallback(error)) is None:
                raise
            source = other
    column = table.label.column
    if digits.are_lost(census.label.low, census.label.high, column.step):
        if not digits.may_anchor(options):
            source.notes.append(digits.warning([column.name]))
        for _ in range(digits.ROUNDS):
            if digits.may_anchor(options) and digits.is_offset(census.label.low, census.label.high):
                table.label.anchor = digits.anchor(table.roles, column, census.label.low)
                census = take_census(table, options, engine)
    source.review(census.tally, table.roles)
    return table, census


def take_census(table: Table, options: Options, engine: Engine) -> Census:
    by_segment = not options.is_random

    def task(items: Iterable[Any]) -> Keyed:
        census = Census()
        for batch in table.source.batches(items, table.roles, features=False, tally=census.tally):
            reading = table.label.read(batch, with_values=census.label.values is not None)
            census.add(Census.of(batch, reading, by_segment=by_segment))
        yield 0, census

    def merged() -> Census:
        work = table.source.work(table.roles, engine, features=False)
        partials = work.tasks if isinstance(work, Items) else 2**10
        return dict(engine.aggregate(Job(Tasks(work, task), Census.add, _CENSUS_BYTES, partials, "Reading"))).get(
            0, Census()
        )

    try:
        return merged()
    except SplitInsideQuotes:
        table.source.read_whole_files()
        return merged()
