"""Run tasks on Spark: `treeAggregate` on a classic session, DataFrame operations on Spark Connect."""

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
_TREE_BYTES = 128 * 2**20
"""The most that the root of `treeAggregate` may receive. Spark's default driver has 1 GB."""
_FETCH_BYTES = 32 * 2**20
_FAN_IN = 32
"""How many partial results one task merges."""

TaskFunction = Callable[[Iterable[Any]], Keyed]


def partition_keys(partitions: int) -> NDArray[Any]:
    """An integer for each partition that Spark's Murmur3 hash sends there.

    Plain work item numbers would collide, and leave a third of the tasks idle. Results do not depend on this.
    """

    def rotate(bits: NDArray[Any], by: int) -> NDArray[Any]:
        return (bits << np.uint32(by)) | (bits >> np.uint32(32 - by))

    candidates = np.arange(40 * partitions + 1000, dtype=np.uint32)
    bits = np.uint32(42) ^ (rotate(candidates * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593))
    bits = (rotate(bits, 13) * np.uint32(5) + np.uint32(0xE6546B64)) ^ np.uint32(4)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        bits = (bits ^ (bits >> np.uint32(shift))) * np.uint32(factor)
    keys = np.arange(partitions) + len(candidates)
    reached, first = np.unique(bits.view(np.int32) % partitions, return_index=True)
    keys[reached] = first
    return keys


def _pickled(function: TaskFunction) -> TaskFunction:
    return lambda items: ((key, pickle.dumps(value, protocol=5)) for key, value in function(items))


def _after_shuffle(function: TaskFunction) -> Callable[[Iterable[pd.DataFrame]], Iterator[pd.DataFrame]]:
    """The pandas UDF that applies `function` to each key's payloads."""

    def udf(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        payloads = defaultdict(list)
        for frame in frames:
            for key, payload in zip(frame["key"], frame["payload"], strict=True):
                payloads[key].append(payload)
        while payloads:
            for key, payload in _pickled(function)(payloads.popitem()[1]):
                yield pd.DataFrame({"key": np.array([key], np.int32), "payload": [payload]})

    return carrying_errors(udf)


def _lane(lanes: int) -> int:
    from pyspark import TaskContext

    return TaskContext.get().partitionId() % lanes


def tree_depth(tasks: int, job: Job) -> int | None:
    """For `treeAggregate`. None if its root, which holds every key's result at once, would be too large."""
    depth = max(2, math.ceil(math.log(max(tasks, 1), _FAN_IN)))
    return depth if job.result_bytes * min(job.partials, tasks ** (1 / depth)) <= _TREE_BYTES else None


def _merged(partials: Any, job: Job) -> Keyed:
    merge, depth = job.merge, tree_depth(partials.getNumPartitions(), job)
    if depth is not None:
        yield from partials.treeAggregate(
            {},
            lambda merged, partial: merge_into(merged, [partial], merge),
            lambda left, right: merge_into(left, right.items(), merge),
            depth,
        ).items()
        return
    # Each key has a tree of its own instead, and the results come to the driver a few at a time.
    parts, lanes = math.ceil(job.result_bytes / _FETCH_BYTES), math.ceil(job.partials / _FAN_IN)
    while lanes > 1:
        by_lane = partials.map(lambda pair, lanes=lanes: ((pair[0], _lane(lanes)), pair[1]))
        partials = by_lane.reduceByKey(merge, lanes * parts).map(lambda pair: (pair[0][0], pair[1]))
        lanes = math.ceil(lanes / _FAN_IN)
    yield from partials.reduceByKey(merge, parts).toLocalIterator()


class SparkEngine(Engine):
    name = "spark"

    def __init__(self, sessions: Sessions, show_progress: bool | None = None) -> None:
        self.sessions, self.show_progress = sessions, show_progress

    @property
    def session(self) -> Any:
        return self.sessions.get()

    @property
    def context(self) -> Any:
        return self.sessions.context()

    @property
    def slots(self) -> int:
        return self._connect_slots if self.context is None else self.context.defaultParallelism

    @functools.cached_property
    def _connect_slots(self) -> int:
        return (
            self.session.range(2**16).selectExpr("spark_partition_id() AS part").selectExpr("max(part)").first()[0] + 1
        )

    def frame_of(self, work: Work, function: Callable[[Iterable[Any]], Iterator[pa.RecordBatch]], schema: Any) -> Any:
        """A DataFrame of the batches that `function` makes from each task's items."""
        items = work if isinstance(work, Items) else None

        def udf(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            if items is None:
                return function(batches)
            return function(
                [item for batch in batches for task in batch[0].to_pylist() for item in items.of_task(task)]
            )

        frame = work.frame if isinstance(work, Frame) else self.session.range(0, work.tasks, 1, work.tasks)
        return frame.mapInArrow(carrying_errors(udf), schema)

    def _shuffle_blocks(self, work: Work, function: TaskFunction) -> Any:
        """A DataFrame of the keyed bytes that `function` makes from each task's items."""

        def batches(inputs: Iterable[Any]) -> Iterator[pa.RecordBatch]:
            waiting: list[tuple[int, bytes]] = []
            size = 0
            for shuffle_block in function(inputs):
                waiting.append(shuffle_block)
                size += len(shuffle_block[1])
                if size > 2**22:
                    yield _record_batch(waiting)
                    waiting, size = [], 0
            yield _record_batch(waiting)

        return self.frame_of(work, batches, _KEYED_BYTES)

    def _rdd(self, work: Items, function: TaskFunction) -> Any:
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
        work, compute, shuffle = job.tasks
        with self.running(job.step, work):
            if self.context is None:
                yield from self._merge_with_frames(job)
            elif shuffle is None and isinstance(work, Items):
                yield from _merged(self._rdd(work, compute), job)
            else:
                yield from _merged(
                    self._partials(job.tasks).rdd.map(lambda row: (row.key, pickle.loads(row.payload))), job
                )

    def _partials(self, tasks: Tasks) -> Any:
        if tasks.shuffle is None:
            return self._shuffle_blocks(tasks.work, _pickled(tasks.compute))
        pack, keys = tasks.shuffle.pack, partition_keys(tasks.shuffle.work_items)
        shuffle_blocks = self._shuffle_blocks(
            tasks.work, lambda items: ((keys[work_item], shuffle_block) for work_item, shuffle_block in pack(items))
        )
        return shuffle_blocks.repartition(tasks.shuffle.work_items, "key").mapInPandas(
            _after_shuffle(tasks.compute), _KEYED_BYTES
        )

    def _merge_with_frames(self, job: Job) -> Keyed:
        """Partials of a key meet in rounds, a few dozen to a task."""
        merge, compute = job.merge, job.tasks.compute

        def addressed(partials: Iterable[tuple[int, Any]], lanes: int) -> Keyed:
            return ((key * lanes + _lane(lanes), (key, value)) for key, value in partials)

        lanes = first = math.ceil(job.partials / _FAN_IN)
        frame = self._partials(job.tasks._replace(compute=lambda items: addressed(compute(items), first)))
        while True:
            following = math.ceil(lanes / _FAN_IN)

            def merged(payloads: Iterable[bytes], to: int = following) -> Keyed:
                return addressed(merge_into({}, map(pickle.loads, payloads), merge).items(), to)

            partitions = lanes * math.ceil(job.result_bytes * min(job.partials, _FAN_IN) / _FETCH_BYTES)
            frame = frame.repartition(partitions, "key").mapInPandas(_after_shuffle(merged), _KEYED_BYTES)
            if lanes == 1:
                break
            lanes = following
        yield from (pickle.loads(row.payload) for row in frame.toLocalIterator())

    @contextlib.contextmanager
    def running(self, step: str, work: Work | None = None) -> Iterator[None]:
        """Around a job: its errors are made clear, its progress is shown, and a frame's settings hold."""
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
            finished, tracker = threading.Event(), self.context.statusTracker()

            def watch() -> None:
                while not finished.wait(1):
                    for stage in filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds()[-1:])):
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
    keys = pa.array([key for key, _ in shuffle_blocks], pa.int32())
    # `pa.array` would copy the payloads several times over as its buffer grows.
    offsets = pa.array(np.cumsum([0, *(len(payload) for _, payload in shuffle_blocks)]), pa.int32())
    data = pa.py_buffer(b"".join(payload for _, payload in shuffle_blocks))
    payloads = pa.Array.from_buffers(pa.binary(), len(keys), [None, offsets.buffers()[1], data])
    return pa.record_batch([keys, payloads], names=["key", "payload"])
