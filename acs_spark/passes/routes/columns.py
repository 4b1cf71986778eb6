"""Each task reads all the labels and its own blocks of columns, and deals the rows to segments by itself."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import partial

from acs_spark.engines.base import Engine, Items, Keyed, Tasks
from acs_spark.kernels.arrays import Array
from acs_spark.passes.routes.base import STATE_VALUES, Route, Workload, group_edges
from acs_spark.passes.rows import RowReader
from acs_spark.passes.scorer import Scorer
from acs_spark.sources.base import ColumnSource
from acs_spark.statistics.segments import Segments

COLUMN_ROWS = 11_000_000
"""The most rows, times repeats, whose segments one task works out for itself."""
_BLOCK_VALUES = 2**20
_LONG_BLOCK_VALUES = 2**25
_TASK_VALUES = 2**27


class ColumnsRoute(Route):
    name = "columns"
    summary = "each task reads a block of columns; nothing is shuffled"

    @classmethod
    def applies(cls, workload: Workload) -> bool:
        if workload.access.in_memory or not workload.access.by_column:
            return workload.access.in_memory
        if workload.stored:
            return workload.largest_segment <= COLUMN_ROWS
        too_narrow = workload.features < workload.slots and len(workload.sizes) > 1
        return workload.rows * workload.repeats <= COLUMN_ROWS and not too_narrow

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        # A few features to a block, even when they are long, share the work on the label.
        self.block_width = self._even_width(
            max(_BLOCK_VALUES // self.group_rows, min(8, _LONG_BLOCK_VALUES // self.group_rows))
        )
        least_tasks = max(workload.values / _TASK_VALUES, workload.state_bytes / 8 / STATE_VALUES / 4)
        waves = math.ceil(least_tasks / workload.slots)
        self.tasks = self.group_count * min(self.blocks, math.ceil(workload.slots * waves / self.group_count))

    def _groups(self) -> Array:
        return group_edges(self.workload.sizes, COLUMN_ROWS // 8 if self.workload.stored else self.workload.rows)

    def _data_bytes(self) -> int:
        row_bytes = 8 * self.block_width + 24 + 16 * self.workload.repeats
        return self.workload.access.reader_bytes + row_bytes * self.group_rows

    def run(self, reader: RowReader, scorer: Scorer, engine: Engine) -> Tasks:
        return Tasks(Items(self.tasks, self.tasks), partial(self._score, reader, scorer))

    def _score(self, reader: RowReader, scorer: Scorer, tasks: Iterable[int]) -> Keyed:
        source, keys = reader.table.source, reader.partitioning.keys
        assert isinstance(source, ColumnSource)
        for task in tasks:
            group, share = divmod(task, self.tasks // self.group_count)
            stores = range(source.store_count)
            if self.group_count > 1:
                assert keys is not None
                stores = range(keys[self.groups[group]], keys[self.groups[group + 1] - 1] + 1)
            rows = reader.labels(source.items_of(stores))
            partitions = {
                repeat: Segments(rows.label, reader.segments(rows, repeat), rows.labelled())
                for repeat in range(self.workload.repeats)
            }
            position = rows.position
            del rows
            indices = Items(self.blocks, self.tasks // self.group_count).of_task(share)
            blocks = source.blocks(stores, reader.table.roles, map(self.span, indices))
            for index in indices:
                yield index, scorer.score(self.span(index), next(blocks), partitions, position)
