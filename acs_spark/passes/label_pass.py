"""The label pass: count the rows of each piece, and learn the label's values. It reads no feature."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import Any

from acs_spark.engines.base import Engine
from acs_spark.errors import SplitInsideQuotes
from acs_spark.options import Options
from acs_spark.passes import digits
from acs_spark.passes.census import Census
from acs_spark.passes.table import Table


def label_pass(table: Table, options: Options, engine: Engine) -> Census:
    column, by_segment = table.label.column, not options.is_random
    census = _count(table, engine, by_segment)
    if digits.are_lost(census.label.low, census.label.high, column.step):
        if not digits.may_anchor(options):
            table.source.notes.append(digits.warning([column.name]))
        for _ in range(digits.ROUNDS):
            if digits.may_anchor(options) and digits.is_offset(census.label.low, census.label.high):
                table.label.anchor = digits.anchor(table.roles, column, census.label.low)
                census = _count(table, engine, by_segment)
    table.source.review(census.tally, table.roles)
    return census


def _count(table: Table, engine: Engine, by_segment: bool) -> Census:
    source, roles = table.source, table.roles

    def task(items: Iterable[Any]) -> Census:
        census = Census()
        for batch in source.batches(items, roles, features=False, tally=census.tally):
            reading = table.label.read(batch, with_values=census.label.values is not None)
            census.add(Census.of(batch, reading, by_segment=by_segment))
        return census

    try:
        parts = engine.collect(source.work(roles, engine, features=False), task)
    except SplitInsideQuotes:
        source.read_whole_files()
        parts = engine.collect(source.work(roles, engine, features=False), task)
    return reduce(Census.add, parts, Census())
