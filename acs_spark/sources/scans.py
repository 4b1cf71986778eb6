"""This module runs a function over the rows of a source. Every reading but the scoring pass uses it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from acs_spark.engines.base import Engine, Frame, Items, Job, Keyed, Result, Tasks
from acs_spark.errors import SplitInsideQuotes
from acs_spark.sources.base import Batch, ColumnSource, Roles, Source

_FRAME_PARTITIONS = 2**10
"""A DataFrame is assumed to have this many Spark partitions, since asking it would plan it once more.

The guess sets only the depth of the tree that merges results.
"""

TaskFunction = Callable[[Iterator[Batch], Any], Result]
"""A task's function gets its batches, and the `ScanReport` that the source fills in as they are read."""


@dataclass(frozen=True)
class Scan:
    """A scan reads the columns that have `roles`, either in all the rows of a source or in its head."""

    source: Source
    roles: Roles
    with_features: bool = False
    head: int | None = None
    """`head` limits the scan to this many rows from the start of the table.

    A batch's columns are cut to that length, and its block of features may be longer.
    """
    on_driver: bool = False
    """`on_driver` makes the driver read files itself, which for a small table is quicker than starting a job."""
    step: str = "Reading"
    """`step` is the name of the scan on a progress bar."""

    def batches(self, items: Iterable[Any], report: Any) -> Iterator[Batch]:
        """Yield the batches of one task's items."""
        source = self.source
        if self.with_features and isinstance(source, ColumnSource) and source.access(self.roles).in_memory:
            # A table in memory is read only by column. It comes as one batch, which needs no copy.
            columns, blocks = source.by_column([0], self.roles, [np.arange(self.roles.width)])
            batches: Iterator[Batch] = (batch._replace(block=next(blocks)) for batch in columns)
        else:
            batches = source.batches(items, self.roles, features=self.with_features, report=report)
        return batches if self.head is None else _first_rows(batches, self.head)

    def each_task(self, engine: Engine, function: TaskFunction[Result]) -> list[Result]:
        """Return what `function` makes of each task's batches."""
        task = self._task(function)

        def run() -> list[Result]:
            work = self.source.work(self.roles, engine, features=self.with_features)
            if isinstance(work, Items) and (self.on_driver or self.head is not None):
                return [task(range(work.total))]
            if isinstance(work, Frame) and self.head is not None:
                work = work._replace(frame=work.frame.limit(self.head))
            return engine.collect(work, task, self.step)

        return self._with_whole_files_if_needed(run)

    def merged(
        self,
        engine: Engine,
        function: TaskFunction[Result],
        merge: Callable[[Result, Result], Result],
        *,
        result_bytes: int,
    ) -> Result | None:
        """Return the results of all tasks, merged before they reach the driver. It is None if there was no task.

        `result_bytes` is the size of what one task returns.
        """
        task = self._task(function)

        def keyed(items: Iterable[Any]) -> Keyed:
            yield 0, task(items)

        def run() -> Result | None:
            work = self.source.work(self.roles, engine, features=self.with_features)
            tasks = work.tasks if isinstance(work, Items) else _FRAME_PARTITIONS
            job = Job(Tasks(work, keyed), merge, result_bytes, tasks, self.step)
            return dict(engine.aggregate(job)).get(0)

        return self._with_whole_files_if_needed(run)

    def _task(self, function: TaskFunction[Result]) -> Callable[[Iterable[Any]], Result]:
        """Return a function that an engine can run: it reads a task's items, and gives the batches to `function`."""

        def task(items: Iterable[Any]) -> Result:
            report = self.source.new_report()
            return function(self.batches(items, report), report)

        return task

    def _with_whole_files_if_needed(self, run: Callable[[], Result]) -> Result:
        """Run the scan again on whole files, if a text file was cut at a line break inside a quoted field."""
        try:
            return run()
        except SplitInsideQuotes:
            self.source.read_whole_files()
            return run()


def _first_rows(batches: Iterable[Batch], rows: int) -> Iterator[Batch]:
    """Yield batches until they hold this many `rows`. The last one's columns are cut, but not its block."""
    wanted = rows
    for batch in batches:
        yield batch._replace(columns={name: values[:wanted] for name, values in batch.columns.items()})
        wanted -= batch.height
        if wanted <= 0:
            return
