"""Each task of this route reads all the labels and its own blocks of columns, and deals the rows to segments itself.

This is the default route for Parquet and for data in memory. There is normally one segment set, so a task has all the
segments of its features and averages their components itself. Each block then has one partial result, and Spark's
`treeAggregate` only gathers the blocks. Partial results are merged across tasks only if there are several segment sets,
as there may be with --partitioning stored, and on the striped route.

`python -m benchmarks.on_spark` and `benchmarks.scale` check the sizes below.
"""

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
"""One task works out the segments of at most this many rows, times repeats, since it holds indices for them all."""
_BLOCK_VALUES = 2**20
"""A block normally has about this many values, which take 8 MB and so stay near the cache."""
_LEAST_BLOCK_WIDTH = 8
"""A block has this many features even when they are long, so that they share the work on the label."""
_LONG_BLOCK_VALUES = 2**25
"""A block is widened towards `_LEAST_BLOCK_WIDTH` only as far as this many values, which take 256 MB."""
_CHEAP_BLOCK_FACTOR = 4
"""Blocks that are sparse, or already in memory, are not decoded, so they can be this many times as large."""
_PRODUCT_BLOCK_VALUES = 2**27
"""A block that is cheap to hold has this many values if it is scored by a matrix product.

A product is so quick that in smaller blocks the work on their states would show.
"""
_STATES_FOR_A_TASK = 4
"""A task returns at most this many full states, which take 64 MB."""
_TASK_VALUES = 2**27
"""A task scores this many values in a few seconds: long beside its start, and short enough to balance the cores."""
_STORED_SET_DIVISOR = 8
"""A set of stored segments has at most `COLUMN_ROWS` over this many rows. The number is set by judgement."""
_PACKED_VALUES_IN_A_DOUBLE = 32
"""A small block holds two bits for a value, so this many values take the room of one double."""


class ColumnsRoute(Route):
    """The columns route gives each task a share of the blocks on one segment set, and shuffles nothing."""

    name = "columns"
    summary = "each task reads a block of columns; nothing is shuffled"

    @classmethod
    def applies(cls, workload: Workload) -> bool:
        access = workload.access
        if workload.sample_edges is not None:
            return False
        if access.only_by_column:
            return True
        most_rows = COLUMN_ROWS * access.kept_share
        if workload.stored:
            return access.by_row_group and not access.whole_rows and workload.largest_segment <= most_rows
        # With fewer features than cores, some cores would idle unless the segments were shared among them.
        too_narrow = workload.features < workload.slots and len(workload.sizes) > 1
        return access.by_column and workload.rows * workload.row_cost <= most_rows and not too_narrow

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        self.block_width = self._even_width(self._widest_block())
        self.tasks = self.set_count * self._tasks_for_each_set()

    def _widest_block(self) -> int:
        """Return the most features that a block should have, for the sake of the cache and of memory."""
        load = self.workload
        column_values = math.ceil(self.set_rows * load.density / load.access.kept_share)
        if load.access.has_small_blocks and not load.sorts:
            block_values = _PRODUCT_BLOCK_VALUES
        elif load.density < 1 or load.access.in_memory:
            block_values = _BLOCK_VALUES * _CHEAP_BLOCK_FACTOR
        else:
            block_values = _BLOCK_VALUES
        least_width = min(_LEAST_BLOCK_WIDTH, _LONG_BLOCK_VALUES // column_values)
        return max(block_values // column_values, least_width)

    def _tasks_for_each_set(self) -> int:
        """Return the number of tasks that share the blocks of one segment set."""
        load = self.workload
        tasks_for_time = load.scored_values / _TASK_VALUES
        tasks_for_memory = load.state_bytes / (8 * STATE_VALUES * _STATES_FOR_A_TASK)
        # A wave has a task for every core.
        waves = math.ceil(max(tasks_for_time, tasks_for_memory) / load.slots)
        return min(self.blocks, math.ceil(load.slots * waves / self.set_count))

    def _segment_sets(self) -> Array:
        load = self.workload
        if not load.stored or load.access.only_by_column:
            return np.array([0, len(load.sizes)])
        # Many files are shared among the tasks, so that each is opened by few of them.
        rows_in_a_scan = load.access.scan_values // load.features
        if not rows_in_a_scan:
            rows_in_a_scan = load.rows
        return set_edges(load.sizes, min(COLUMN_ROWS // _STORED_SET_DIVISOR, rows_in_a_scan))

    def _data_bytes(self) -> int:
        load = self.workload
        task_values = math.ceil(load.features * self.set_count / self.tasks) * self.set_rows
        block_values = self.block_width * self.set_rows
        held_values = max(block_values, min(task_values, load.access.scan_values)) * load.density
        if load.access.has_small_blocks:
            held_values /= _PACKED_VALUES_IN_A_DOUBLE
        # A row has a position, a label and an index, and then a segment and a place for each repeat.
        row_bytes = 3 * 8 + 2 * 8 * load.row_cost
        return load.access.reader_bytes + int(8 * held_values) + int(row_bytes * self.set_rows)

    def run(self, reader: RowReader, scorer: Scorer, engine: Engine) -> Running:
        tasks = Tasks(Items(self.tasks, self.tasks), partial(self._score, reader, scorer))
        return engine.aggregate(self._job(tasks, scorer))

    def _score(self, reader: RowReader, scorer: Scorer, tasks: Iterable[int]) -> Keyed:
        """Carry out the `tasks` with these numbers, and yield the number and the partial result of each block."""
        source = reader.table.source
        assert isinstance(source, ColumnSource)
        tasks_for_each_set = self.tasks // self.set_count
        for task in tasks:
            if task == 1 and self.workload.sorts and not self.workload.access.in_memory:
                # On a first run, this compiles other kernels while task 0 compiles the sort. They share the cache.
                scorer.warm_up()
            segment_set, share = divmod(task, tasks_for_each_set)
            block_numbers = Items(self.blocks, tasks_for_each_set).of_task(share)
            splits = reader.partitioning.splits_of(self.segment_sets[segment_set], self.segment_sets[segment_set + 1])
            choices = [np.arange(span.start, span.stop) for span in map(self.span, block_numbers)]
            if reader.given_features:
                choices.insert(0, reader.given_choice)
            label_batches, blocks = source.by_column(splits, reader.table.roles, choices)
            rows = reader.without_features(label_batches)
            if reader.given_features:
                rows = reader.with_given(rows, next(blocks))
            bound = scorer.bind(rows, rows.labelled(), range(self.workload.repeats))
            del rows  # What scoring does not need of the rows is freed before the first block is read.
            for number in block_numbers:
                yield number, scorer.score(self.span(number), next(blocks), bound)
