"""This route runs ACS in the plain shape of a Spark job, for `--partitioning stored` on a DataFrame.

1. The frame's m Spark partitions are the segments.
2. A pandas UDF scores each one from its Arrow batches. For each block of features it gives a `Partial`, which holds
   the segment's components beside the terms of the tests and a count of the rows.
3. `mapPartitions` and `treeAggregate` merge those partial results, which averages the components.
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
from acs_spark.passes.routes.base import INDEX_BYTES_PER_ROW, Route, Workload
from acs_spark.passes.tasks.rows import RowReader, joined
from acs_spark.passes.tasks.scorer import Scorer
from acs_spark.statistics.tiles.blocks import stack

PARTITION_VALUES = 2**26
"""A task holds a whole Spark partition, so that may have at most this many values, which take 512 MB."""
_BLOCK_VALUES = 2**22
"""A Spark partition is scored in blocks of at most this many values, so that each copy of one takes 32 MB."""


class StoredRoute(Route):
    """The stored route scores each Spark partition where it is, as a segment set of one segment."""

    name = "stored"
    summary = "each Spark partition is scored where it is; nothing is shuffled"

    @classmethod
    def applies(cls, workload: Workload) -> bool:
        largest_values = workload.largest_segment * workload.features * workload.density
        fits = largest_values <= PARTITION_VALUES * workload.access.kept_share
        return workload.stored and workload.access.by_partition and fits

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        self.block_width = self._even_width(int(_BLOCK_VALUES / (self.set_rows * workload.density)))
        self.tasks = self.set_count

    def _segment_sets(self) -> Array:
        return np.arange(len(self.workload.sizes) + 1)

    def _data_bytes(self) -> int:
        row_bytes = 8 * self.workload.features * self.workload.density + INDEX_BYTES_PER_ROW
        block_bytes = 2 * 8 * _BLOCK_VALUES  # A block is held beside its copy in the order of the segments.
        return int(row_bytes * self.set_rows) + block_bytes

    def run(self, reader: RowReader, scorer: Scorer, engine: Engine) -> Running:
        from pyspark.sql.pandas.types import to_arrow_schema

        work = reader.table.source.work(reader.table.roles, engine, features=True)
        assert isinstance(work, Frame) and isinstance(engine, SparkEngine)
        partials_of = partial(self._partials, reader, scorer)
        job = self._job(Tasks(work, partials_of), scorer)
        schema = to_arrow_schema(work.frame.schema)
        depth = tree_depth(self.tasks, job)
        if engine.context is None or depth is None:
            # Spark Connect has no RDDs, and a huge state fits no tree. The engine then merges the blocks by key.
            yield from engine.aggregate(job)
            return

        def pickled_partials(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            """Yield a row for each block of features, with its partial result on this Spark partition."""
            arrow = (pa.RecordBatch.from_pandas(batch, schema, preserve_index=False) for batch in batches)
            for block, local in partials_of(arrow):
                yield pd.DataFrame({"block": [block], "partial_result": [pickle.dumps(local)]})

        # Each accumulator maps a block's number to its partial result. A merge averages their components by weight.
        with engine.running(job.step, work):
            by_block = (
                work.frame.mapInPandas(carrying_errors(pickled_partials), "block long, partial_result binary")
                .rdd.mapPartitions(lambda rows: ((row.block, pickle.loads(row.partial_result)) for row in rows))
                .treeAggregate(
                    {},
                    lambda merged, local: merge_into(merged, [local], scorer.merge),
                    lambda left, right: merge_into(left, right.items(), scorer.merge),
                    depth,
                )
            )
        yield from by_block.items()

    def _partials(self, reader: RowReader, scorer: Scorer, batches: Iterable[Any]) -> Keyed:
        """Yield the number and the partial result of each block of features, on one Spark partition."""
        parts = list(reader.rows(batches))
        rows_by_batch = [rows for rows, _ in parts]
        blocks_by_batch = [block for _, block in parts]
        if not any(len(rows.labelled()) for rows in rows_by_batch):
            return
        heights = [len(rows.label) for rows in rows_by_batch]
        all_rows = joined(rows_by_batch)
        bound = scorer.bind(all_rows, all_rows.by_position(), repeats=[0])
        for number in range(self.blocks):
            span = self.span(number)
            pieces = [
                block.choose(np.array(span)).copy(height)
                for block, height in zip(blocks_by_batch, heights, strict=True)
            ]
            yield number, scorer.score(span, stack(pieces, heights), bound)
