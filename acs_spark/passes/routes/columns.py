"""Each task reads all the labels and its own blocks of columns, and deals the rows to segments by itself."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from acs_spark.engines.base import Engine, Items, Keyed, Running, Tasks
from acs_spark.kernels.arrays import Array
from acs_spark.passes.routes.base import STATE_VALUES, Route, Workload, set_edges
from acs_spark.passes.tasks.rows import RowReader
from acs_spark.passes.tasks.scorer import Scorer
from acs_spark.sources.base import ColumnSource

COLUMN_ROWS = 11_000_000
"""The most rows, times repeats, whose segments one task works out for itself."""
_BLOCK_VALUES = 2**20
"""A block of 8 MB stays near the cache. `python -m benchmarks.on_spark` and `benchmarks.scale` check these sizes."""
_LONG_BLOCK_VALUES = 2**25
_LEAST_BLOCK_WIDTH = 8
"""A few features to a block, even when they are long, share the work on the label."""
_CHEAP_BLOCK_FACTOR = 4
"""Blocks that are sparse, or already in memory, are not decoded, so they can be larger."""
_PRODUCT_BLOCK_VALUES = 2**27
"""A matrix product is so quick that in smaller blocks the work on their states would show."""
_STATES_FOR_A_TASK = 4
"""A task returns at most this many full states: 64 MB."""
_TASK_VALUES = 2**27
"""A few seconds of scoring: long beside a task's start, and short enough to balance the cores."""


class ColumnsRoute(Route):
    name = "columns"
    summary = "each task reads a block of columns; nothing is shuffled"

    @classmethod
    def applies(cls, workload: Workload) -> bool:
        if workload.access.only_by_column or workload.sample_edges is not None:
            return workload.sample_edges is None
        most_rows = COLUMN_ROWS * workload.access.kept_share
        if workload.stored:
            return (
                workload.access.by_row_group
                and not workload.access.whole_rows
                and workload.largest_segment <= most_rows
            )
        too_narrow = workload.features < workload.slots and len(workload.sizes) > 1
        return workload.access.by_column and workload.rows * workload.row_cost <= most_rows and not too_narrow

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        column_values = math.ceil(self.set_rows * workload.density / workload.access.kept_share)
        block_values = _BLOCK_VALUES * (_CHEAP_BLOCK_FACTOR if workload.density < 1 or workload.access.in_memory else 1)
        if workload.access.has_small_blocks and not workload.sorts:
            block_values = _PRODUCT_BLOCK_VALUES
        self.block_width = self._even_width(
            max(block_values // column_values, min(_LEAST_BLOCK_WIDTH, _LONG_BLOCK_VALUES // column_values))
        )
        least_tasks = max(
            workload.scored_values / _TASK_VALUES, workload.state_bytes / (8 * STATE_VALUES * _STATES_FOR_A_TASK)
        )
        shares = math.ceil(workload.slots * math.ceil(least_tasks / workload.slots) / self.set_count)
        self.tasks = self.set_count * min(self.blocks, shares)

    def _segment_sets(self) -> Array:
        load = self.workload
        if not load.stored or load.access.only_by_column:
            return np.array([0, len(load.sizes)])
        # Many files are shared among the tasks, so that each is opened by few of them.
        return set_edges(load.sizes, min(COLUMN_ROWS // 8, load.access.scan_values // load.features or load.rows))

    def _data_bytes(self) -> int:
        load = self.workload
        share = math.ceil(load.features * self.set_count / self.tasks) * self.set_rows
        values = max(self.block_width * self.set_rows, min(share, load.access.scan_values)) * load.density
        values /= 32 if load.access.has_small_blocks else 1
        row_bytes = 3 * 8 + 2 * 8 * load.row_cost  # position, label and index; then its segment and place, by repeat
        return load.access.reader_bytes + int(8 * values) + int(row_bytes * self.set_rows)

    def run(self, reader: RowReader, scorer: Scorer, engine: Engine) -> Running:
        tasks = Tasks(Items(self.tasks, self.tasks), partial(self._score, reader, scorer))
        return engine.aggregate(self._job(tasks, scorer))

    def _score(self, reader: RowReader, scorer: Scorer, tasks: Iterable[int]) -> Keyed:
        source, shares = reader.table.source, self.tasks // self.set_count
        assert isinstance(source, ColumnSource)
        for task in tasks:
            if task == 1 and self.workload.sorts and not self.workload.access.in_memory:
                scorer.warm_up()  # on a first run, while task 0 compiles the sort; they share the cache
            group, share = divmod(task, shares)
            indices = Items(self.blocks, shares).of_task(share)
            splits = reader.partitioning.splits_of(*self.segment_sets[group : group + 2])
            choices = [np.arange(span.start, span.stop) for span in map(self.span, indices)]
            given = [reader.given_choice] if reader.given_features else []
            labels, blocks = source.by_column(splits, reader.table.roles, given + choices)
            rows = reader.without_features(labels)
            rows = reader.with_given(rows, next(blocks)) if given else rows
            bound = scorer.bind(rows, rows.labelled(), range(self.workload.repeats))
            del rows
            for index in indices:
                yield index, scorer.score(self.span(index), next(blocks), bound)
