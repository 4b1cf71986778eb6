"""Read a small table into the driver's memory: a sample sheet, or a matrix that is to be transposed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from acs_spark.engines.base import Engine, Items
from acs_spark.errors import SplitInsideQuotes
from acs_spark.sources.base import Batch, Roles, Source


def read_whole(source: Source, roles_of: Callable[[], Roles], engine: Engine) -> tuple[Roles, list[Batch]]:
    """`roles_of` is asked again if the rows show that a column is of another kind."""

    def read(roles: Roles, features: bool) -> tuple[list[Batch], Counter[Any]]:
        def task(items: Iterable[Any]) -> tuple[list[Batch], Counter[Any]]:
            tally: Counter[Any] = Counter()
            return list(source.batches(items, roles, features=features, tally=tally)), tally

        work = source.work(roles, engine, features=features)
        parts = [task(range(work.total))] if isinstance(work, Items) else engine.collect(work, task)
        batches = sorted(
            (batch for own, _ in parts for batch in own if len(batch.label)), key=lambda batch: batch.piece
        )
        return batches, sum((tally for _, tally in parts), Counter())

    while True:
        try:
            batches, tally = read(roles := roles_of(), features=False)
        except SplitInsideQuotes:
            source.read_whole_files()
            continue
        if not source.revise(tally):
            source.review(tally, roles)
            return roles, read(roles, features=True)[0] if roles.features else batches
