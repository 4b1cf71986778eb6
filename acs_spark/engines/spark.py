"""This module runs tasks on Spark, and merges their partial results there.

A classic session merges with `treeAggregate`, or with `reduceByKey` if the results are too large for that. Spark
Connect has no RDDs, so there the results are merged by DataFrame operations.

When results are merged by key, the partial results of a key meet in rounds. In each round they are dealt into lanes,
and those in one lane are merged into one. Each round has fewer lanes than the one before, and the last has one.
"""

from __future__ import annotations

import contextlib
import functools
import math
import pickle
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from acs_spark.engines.base import Engine, Frame, Items, Job, Keyed, Result, Running, Tasks, Work, merge_into
from acs_spark.engines.interrupts import cancelling_jobs
from acs_spark.engines.progress import progress_bar
from acs_spark.engines.session import Sessions
from acs_spark.engines.settings import small_batches, sql_settings_in_tasks, verifying_checksums
from acs_spark.engines.task_errors import carrying_errors, unwrapping_errors

_KEYED_BYTES = "key int, payload binary"
"""This schema describes the DataFrames that carry shuffle blocks or pickled results."""
_TREE_BYTES = 128 * 2**20
"""The root of `treeAggregate` may receive at most this many bytes. Spark's default driver has 1 GB."""
_FETCH_BYTES = 32 * 2**20
"""A Spark partition holds about this many bytes of results, when they are merged by key.

The driver fetches one such Spark partition at a time. The size is set by judgement, well below `_TREE_BYTES`.
"""
_FAN_IN = 32
"""One task merges about this many partial results of a key. The number is set by judgement."""
_BATCH_BYTES = 2**22
"""A task hands its payloads to the JVM once they have more bytes than this. The size is set by judgement."""
_CANDIDATES_FOR_A_KEY = 40
"""`partition_keys` tries this many integers for each Spark partition, which misses one with a chance of about e⁻⁴⁰."""
_SPARE_CANDIDATES = 1000
"""`partition_keys` tries this many more integers in all, as a margin that is set by judgement."""
_PROBE_ROWS = 2**16
"""Spark Connect's slots are counted with a range of this many rows, which is more than a cluster has slots."""

TaskFunction = Callable[[Iterable[Any]], Keyed]
"""A task function turns a task's items into keyed results."""


def _spark_hash(values: NDArray[Any]) -> NDArray[Any]:
    """Return Spark's `hash` of each 32-bit integer: Murmur3 with the seed 42. Both arrays have the shape (values,)."""

    def rotate(bits: NDArray[Any], by: int) -> NDArray[Any]:
        return (bits << np.uint32(by)) | (bits >> np.uint32(32 - by))

    seed = np.uint32(42)
    length_in_bytes = np.uint32(4)
    bits = seed ^ (rotate(values * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593))
    bits = (rotate(bits, 13) * np.uint32(5) + np.uint32(0xE6546B64)) ^ length_in_bytes
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):  # These steps are Murmur3's final mix.
        bits = (bits ^ (bits >> np.uint32(shift))) * np.uint32(factor)
    return bits.view(np.int32)


def partition_keys(partitions: int) -> NDArray[Any]:
    """Return, for each Spark partition, an integer that Spark's hash sends there, with the shape (partitions,).

    Plain work item numbers would collide, and leave a third of the tasks idle. Results do not depend on this.
    """
    candidates = np.arange(_CANDIDATES_FOR_A_KEY * partitions + _SPARE_CANDIDATES, dtype=np.uint32)
    # A Spark partition that no candidate reaches still gets a key of its own.
    keys = np.arange(partitions) + len(candidates)
    reached, first_candidate = np.unique(_spark_hash(candidates) % partitions, return_index=True)
    keys[reached] = first_candidate
    return keys


def _pickled(function: TaskFunction) -> TaskFunction:
    """Return a task function that yields the results of `function` as pickled bytes."""
    return lambda items: ((key, pickle.dumps(value, protocol=5)) for key, value in function(items))


def _after_shuffle(function: TaskFunction) -> Callable[[Iterable[pd.DataFrame]], Iterator[pd.DataFrame]]:
    """Return a pandas UDF that applies `function` to the payloads of each key, and yields its results pickled."""

    def udf(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        payloads = defaultdict(list)
        for frame in frames:
            for key, payload in zip(frame["key"], frame["payload"], strict=True):
                payloads[key].append(payload)
        while payloads:
            # A key's payloads are popped so that they are freed once they have been used.
            for key, payload in _pickled(function)(payloads.popitem()[1]):
                yield pd.DataFrame({"key": np.array([key], np.int32), "payload": [payload]})

    return carrying_errors(udf)


def _lane(lanes: int) -> int:
    """Return the lane into which the running task deals its partial results."""
    from pyspark import TaskContext

    return TaskContext.get().partitionId() % lanes


def tree_depth(tasks: int, job: Job) -> int | None:
    """Return the depth for `treeAggregate`, or None if its root, which holds every key at once, would be too large."""
    depth = max(2, math.ceil(math.log(max(tasks, 1), _FAN_IN)))
    results_at_root = min(job.partials, tasks ** (1 / depth))
    return depth if job.result_bytes * results_at_root <= _TREE_BYTES else None


def _merged(partials: Any, job: Job) -> Keyed:
    """Merge an RDD of keyed partial results, and yield each key with its merged result."""
    merge = job.merge  # The lambdas go to the executors, and must not carry the whole job with them.
    depth = tree_depth(partials.getNumPartitions(), job)
    if depth is not None:
        yield from partials.treeAggregate(
            {},
            lambda merged, partial: merge_into(merged, [partial], merge),
            lambda left, right: merge_into(left, right.items(), merge),
            depth,
        ).items()
        return
    # Each key has a tree of its own instead, and the results come to the driver a few at a time.
    fetches = math.ceil(job.result_bytes / _FETCH_BYTES)
    lanes = math.ceil(job.partials / _FAN_IN)
    while lanes > 1:
        # A pair of a key and a result becomes ((key, lane), result) for one round, and then loses its lane again.
        by_lane = partials.map(lambda pair, lanes=lanes: ((pair[0], _lane(lanes)), pair[1]))
        partials = by_lane.reduceByKey(merge, lanes * fetches).map(lambda pair: (pair[0][0], pair[1]))
        lanes = math.ceil(lanes / _FAN_IN)
    yield from partials.reduceByKey(merge, fetches).toLocalIterator()


class SparkEngine(Engine):
    """The Spark engine runs tasks on a classic session or through Spark Connect. Spark is started on first use."""

    name = "spark"

    def __init__(self, sessions: Sessions, show_progress: bool | None = None) -> None:
        self.sessions = sessions
        self.show_progress = show_progress

    @property
    def session(self) -> Any:
        return self.sessions.get()

    @property
    def context(self) -> Any:
        """Return the Spark context, or None on Spark Connect."""
        return self.sessions.context()

    @property
    def slots(self) -> int:
        return self._connect_slots if self.context is None else self.context.defaultParallelism

    @functools.cached_property
    def _connect_slots(self) -> int:
        """Count the Spark partitions of a range, since Spark Connect has no context to ask for its parallelism."""
        numbered = self.session.range(_PROBE_ROWS).selectExpr("spark_partition_id() AS part")
        return numbered.selectExpr("max(part)").first()[0] + 1

    def frame_of(self, work: Work, function: Callable[[Iterable[Any]], Iterator[pa.RecordBatch]], schema: Any) -> Any:
        """Return a DataFrame of the batches that `function` makes from each task's items."""
        # The UDF goes to the executors, so it must not refer to `work`, which may hold a DataFrame.
        items = work if isinstance(work, Items) else None

        def udf(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            if items is None:
                return function(batches)
            # The batches are rows of a range, whose one column holds the numbers of tasks.
            own_items: list[int] = []
            for batch in batches:
                for task in batch[0].to_pylist():
                    own_items.extend(items.of_task(task))
            return function(own_items)

        frame = work.frame if isinstance(work, Frame) else self.session.range(0, work.tasks, 1, work.tasks)
        return frame.mapInArrow(carrying_errors(udf), schema)

    def _shuffle_blocks(self, work: Work, function: TaskFunction) -> Any:
        """Return a DataFrame of the keyed bytes that `function` makes from each task's items."""

        def batches(inputs: Iterable[Any]) -> Iterator[pa.RecordBatch]:
            waiting: list[tuple[int, bytes]] = []
            size = 0
            for shuffle_block in function(inputs):
                waiting.append(shuffle_block)
                size += len(shuffle_block[1])
                if size > _BATCH_BYTES:
                    yield _record_batch(waiting)
                    waiting = []
                    size = 0
            yield _record_batch(waiting)

        return self.frame_of(work, batches, _KEYED_BYTES)

    def _rdd(self, work: Items, function: TaskFunction) -> Any:
        """Return an RDD of the keyed results that `function` makes from each task's items."""

        def run(tasks: Iterable[int]) -> Keyed:
            return function([item for task in tasks for item in work.of_task(task)])

        return self.context.parallelize(range(work.tasks), work.tasks).mapPartitions(carrying_errors(run))

    def collect(self, work: Work, function: Callable[[Iterable[Any]], Result], step: str = "Reading") -> list[Result]:
        def keyed(items: Iterable[Any]) -> Keyed:
            yield 0, function(items)

        if isinstance(work, Items) and not work.tasks:
            return []
        with self.running(step, work):
            if self.context is not None and isinstance(work, Items):
                return [value for _, value in self._rdd(work, keyed).collect()]
            return [pickle.loads(row.payload) for row in self._shuffle_blocks(work, _pickled(keyed)).collect()]

    def aggregate(self, job: Job) -> Running:
        work = job.tasks.work
        with self.running(job.step, work):
            if self.context is None:
                yield from self._merge_with_frames(job)
            elif job.tasks.shuffle is None and isinstance(work, Items):
                yield from _merged(self._rdd(work, job.tasks.compute), job)
            else:
                partials = self._partials(job.tasks).rdd.map(lambda row: (row.key, pickle.loads(row.payload)))
                yield from _merged(partials, job)

    def _partials(self, tasks: Tasks) -> Any:
        """Return a DataFrame of the tasks' keyed partial results, pickled. Any shuffle is part of its plan."""
        if tasks.shuffle is None:
            return self._shuffle_blocks(tasks.work, _pickled(tasks.compute))
        pack = tasks.shuffle.pack
        keys = partition_keys(tasks.shuffle.work_items)  # (work items,)
        shuffle_blocks = self._shuffle_blocks(
            tasks.work, lambda items: ((keys[work_item], shuffle_block) for work_item, shuffle_block in pack(items))
        )
        by_work_item = shuffle_blocks.repartition(tasks.shuffle.work_items, "key")
        return by_work_item.mapInPandas(_after_shuffle(tasks.compute), _KEYED_BYTES)

    def _merge_with_frames(self, job: Job) -> Keyed:
        """Run a job with no RDD. The partial results of a key meet in rounds, a few dozen to a task."""
        # The functions below go to the executors, and must not carry the whole job with them.
        merge = job.merge
        compute = job.tasks.compute

        def addressed(partials: Iterable[tuple[int, Any]], lanes: int) -> Keyed:
            """Key each partial result by its key and its lane together. Its own key travels in the payload."""
            return ((key * lanes + _lane(lanes), (key, value)) for key, value in partials)

        first_lanes = math.ceil(job.partials / _FAN_IN)
        frame = self._partials(job.tasks._replace(compute=lambda items: addressed(compute(items), first_lanes)))
        partitions_for_a_lane = math.ceil(job.result_bytes * min(job.partials, _FAN_IN) / _FETCH_BYTES)
        lanes = first_lanes
        while True:
            next_lanes = math.ceil(lanes / _FAN_IN)

            def merged(payloads: Iterable[bytes], next_lanes: int = next_lanes) -> Keyed:
                return addressed(merge_into({}, map(pickle.loads, payloads), merge).items(), next_lanes)

            by_lane = frame.repartition(lanes * partitions_for_a_lane, "key")
            frame = by_lane.mapInPandas(_after_shuffle(merged), _KEYED_BYTES)
            if lanes == 1:
                break
            lanes = next_lanes
        yield from (pickle.loads(row.payload) for row in frame.toLocalIterator())

    @contextlib.contextmanager
    def running(self, step: str, work: Work | None = None) -> Iterator[None]:
        """Surround a Spark job, so that its errors are made clear, its progress is shown and Ctrl-C cancels it.

        If `work` is a frame, the settings that its tasks need hold meanwhile.
        """
        with unwrapping_errors(), contextlib.ExitStack() as stack:
            stack.enter_context(cancelling_jobs(self.context, self.sessions.session))
            if isinstance(work, Frame):
                stack.enter_context(verifying_checksums(self.session))
                stack.enter_context(small_batches(self.session, work.row_values))
                if self.context is not None:
                    stack.enter_context(sql_settings_in_tasks(self.session))
            with self._watching(step):
                yield

    @contextlib.contextmanager
    def _watching(self, step: str) -> Iterator[None]:
        """Follow the running stage on a progress bar."""
        with progress_bar(step, 1, self.show_progress) as bar:
            if self.context is None or bar.disable:
                yield
                return
            finished = threading.Event()
            tracker = self.context.statusTracker()

            def watch() -> None:
                while not finished.wait(1):
                    active_stages = tracker.getActiveStageIds()
                    stage = tracker.getStageInfo(active_stages[-1]) if active_stages else None
                    if stage is not None:
                        bar.total = stage.numTasks
                        bar.update(stage.numCompletedTasks - bar.n)

            watcher = threading.Thread(target=watch, daemon=True)
            watcher.start()
            try:
                yield
            finally:
                finished.set()
                watcher.join()


def _record_batch(shuffle_blocks: list[tuple[int, bytes]]) -> pa.RecordBatch:
    """Return keyed payloads as one batch with the schema `_KEYED_BYTES`."""
    keys = pa.array([key for key, _ in shuffle_blocks], pa.int32())
    # `pa.array` would copy the payloads several times over as its buffer grows.
    offsets = pa.array(np.cumsum([0, *(len(payload) for _, payload in shuffle_blocks)]), pa.int32())
    data = pa.py_buffer(b"".join(payload for _, payload in shuffle_blocks))
    payloads = pa.Array.from_buffers(pa.binary(), len(keys), [None, offsets.buffers()[1], data])
    return pa.record_batch([keys, payloads], names=["key", "payload"])
