"""ACS in the plain shape of a Spark job, for `--partitioning stored` on a DataFrame.

1. The frame's m partitions are the segments.
2. A pandas UDF computes each one's components, over its Arrow batches.
3. `mapPartitions` and `treeAggregate` average them.
4. The driver applies g (`scoring_pass`) and the threshold (`selection.rules`).
"""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.engines.base import Engine, Frame, Keyed, Running, Tasks, merge_into
from acs_spark.engines.spark import SparkEngine, tree_depth
from acs_spark.engines.task_errors import carrying_errors
from acs_spark.kernels.arrays import Array
from acs_spark.passes.routes.base import Route, Workload
from acs_spark.passes.tasks.rows import RowReader, joined
from acs_spark.passes.tasks.scorer import Scorer
from acs_spark.statistics.tiles.blocks import stack

PARTITION_VALUES = 2**26
"""512 MB, the most that a task holds of one Spark partition."""
_BLOCK_VALUES = 2**22


class StoredRoute(Route):
    name = "stored"
    summary = "each Spark partition is scored where it is; nothing is shuffled"

    @classmethod
    def applies(cls, workload: Workload) -> bool:
        fits = (
            workload.largest_segment * workload.features * workload.density
            <= PARTITION_VALUES * workload.access.kept_share
        )
        return workload.stored and workload.access.by_partition and fits

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        self.block_width = self._even_width(int(_BLOCK_VALUES / (self.set_rows * workload.density)))
        self.tasks = self.set_count

    def _segment_sets(self) -> Array:
        return np.arange(len(self.workload.sizes) + 1)

    def _data_bytes(self) -> int:
        row_bytes = 8 * self.workload.features * self.workload.density + 36  # its values, and about five indices
        return int(row_bytes * self.set_rows) + 2 * 8 * _BLOCK_VALUES  # a block, and its copy in segment order

    def run(self, reader: RowReader, scorer: Scorer, engine: Engine) -> Running:
        from pyspark.sql.pandas.types import to_arrow_schema

        work = reader.table.source.work(reader.table.roles, engine, features=True)
        assert isinstance(work, Frame) and isinstance(engine, SparkEngine)
        components = partial(self._components, reader, scorer)
        job, schema = self._job(Tasks(work, components), scorer), to_arrow_schema(work.frame.schema)
        depth = tree_depth(self.tasks, job)
        if engine.context is None or depth is None:  # Spark Connect has no RDDs, and a huge state fits no tree
            yield from engine.aggregate(job)
            return

        def local_components(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            arrow = (pa.RecordBatch.from_pandas(batch, schema, preserve_index=False) for batch in batches)
            for block, local in components(arrow):
                yield pd.DataFrame({"block": [block], "components": [pickle.dumps(local)]})

        with engine.running(job.step, work):
            averages = (
                work.frame.mapInPandas(carrying_errors(local_components), "block long, components binary")
                .rdd.mapPartitions(lambda rows: ((row.block, pickle.loads(row.components)) for row in rows))
                .treeAggregate(
                    {},
                    lambda merged, local: merge_into(merged, [local], scorer.merge),
                    lambda left, right: merge_into(left, right.items(), scorer.merge),
                    depth,
                )
            )
        yield from averages.items()

    def _components(self, reader: RowReader, scorer: Scorer, batches: Iterable[Any]) -> Keyed:
        """Of one partition, for each block of features."""
        parts = list(reader.rows(batches))
        if not any(len(rows.labelled()) for rows, _ in parts):
            return
        rows, heights = joined([rows for rows, _ in parts]), [len(rows.label) for rows, _ in parts]
        bound = scorer.bind(rows, rows.by_position(), [0])
        for index, span in enumerate(map(self.span, range(self.blocks))):
            chosen = [
                block.choose(np.array(span)).copy(height) for (_, block), height in zip(parts, heights, strict=True)
            ]
            yield index, scorer.score(span, stack(chosen, heights), bound)
