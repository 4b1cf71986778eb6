"""Each Spark partition is a segment, and is scored where it is."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from acs_spark.engines.base import Engine, Keyed, Tasks
from acs_spark.kernels.arrays import Array
from acs_spark.passes.routes.base import STATE_VALUES, Route, Workload
from acs_spark.passes.rows import RowReader
from acs_spark.passes.scorer import Scorer
from acs_spark.statistics.segments import Segments

PARTITION_VALUES = 2**24


class StoredRoute(Route):
    name = "stored"
    summary = "each Spark partition is scored where it is; nothing is shuffled"

    @classmethod
    def applies(cls, workload: Workload) -> bool:
        fits = workload.largest_segment * workload.features <= PARTITION_VALUES
        return workload.stored and workload.access.by_partition and fits

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        blocks = math.ceil(workload.features / max(1, STATE_VALUES // workload.state_width))
        self.block_width, self.tasks = math.ceil(workload.features / blocks), self.group_count

    def _groups(self) -> Array:
        return np.arange(len(self.workload.sizes) + 1)

    def _data_bytes(self) -> int:
        return (32 * self.workload.features + 36) * self.group_rows

    def run(self, reader: RowReader, scorer: Scorer, engine: Engine) -> Tasks:
        work = reader.table.source.work(reader.table.roles, engine, features=True)
        return Tasks(work, partial(self._score, reader, scorer))

    def _score(self, reader: RowReader, scorer: Scorer, items: Iterable[Any]) -> Keyed:
        for rows, block in reader.with_features(items, np.inf):
            kept = rows.by_position()
            if len(kept):
                rows = rows.take(kept)
                partitions = {0: Segments(rows.label, rows.segment, np.arange(len(kept)))}
                for index, span in enumerate(map(self.span, range(self.blocks))):
                    yield index, scorer.score(span, block.cut(span.start, span.stop, kept), partitions, rows.position)
