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

from acs_spark.engines.base import Engine, Frame, Items, Job, Keyed, Result, Tasks, Work, merge_into
from acs_spark.engines.progress import progress_bar
from acs_spark.engines.session import Sessions, is_connect
from acs_spark.engines.task_errors import carrying_errors, unwrapping_errors

_PACKETS = "key int, payload binary"
_BATCH_VALUES = 2**22
_BATCH_ROWS_SETTING = "spark.sql.execution.arrow.maxRecordsPerBatch"
_TREE_BYTES = 128 * 2**20
_FETCH_BYTES = 32 * 2**20
_settings_lock = threading.RLock()

TaskFunction = Callable[[Iterable[Any]], Keyed]


def partition_keys(partitions: int) -> NDArray[Any]:
    """An integer for each partition that Spark's Murmur3 hash sends there.

    Plain unit numbers would collide, and leave a third of the tasks idle. Results do not depend on this.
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


class SparkEngine(Engine):
    name = "spark"

    def __init__(self, sessions: Sessions, show_progress: bool | None = None) -> None:
        self.sessions, self.show_progress = sessions, show_progress

    @property
    def session(self) -> Any:
        return self.sessions.get()

    @property
    def context(self) -> Any:
        return None if is_connect(self.session) else self.session.sparkContext

    @property
    def slots(self) -> int:
        return self._connect_slots if self.context is None else self.context.defaultParallelism

    @functools.cached_property
    def _connect_slots(self) -> int:
        return (
            self.session.range(2**16).selectExpr("spark_partition_id() AS part").selectExpr("max(part)").first()[0] + 1
        )

    def _packets(self, work: Work, function: TaskFunction) -> Any:
        """A DataFrame of the keyed bytes that `function` makes from each task's items."""
        items = work if isinstance(work, Items) else None

        def udf(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            inputs: Iterable[Any] = batches
            if items is not None:
                inputs = [
                    item for batch in batches for task in batch.column(0).to_pylist() for item in items.of_task(task)
                ]
            waiting: list[tuple[int, bytes]] = []
            size = 0
            for packet in function(inputs):
                waiting.append(packet)
                size += len(packet[1])
                if size > 2**22:
                    yield _record_batch(waiting)
                    waiting, size = [], 0
            yield _record_batch(waiting)

        frame = work.frame if isinstance(work, Frame) else self.session.range(0, work.tasks, 1, work.tasks)
        return frame.mapInArrow(carrying_errors(udf), _PACKETS)

    def _rdd(self, work: Items, function: TaskFunction) -> Any:
        def run(tasks: Iterable[int]) -> Keyed:
            return function([item for task in tasks for item in work.of_task(task)])

        return self.context.parallelize(range(work.tasks), work.tasks).mapPartitions(carrying_errors(run))

    def collect(self, work: Work, function: Callable[[Iterable[Any]], Result]) -> list[Result]:
        def keyed(items: Iterable[Any]) -> Keyed:
            yield 0, function(items)

        if isinstance(work, Items) and not work.tasks:
            return []
        with self._running("Reading", work):
            if self.context is not None and isinstance(work, Items):
                return [value for _, value in self._rdd(work, keyed).collect()]
            return [pickle.loads(row.payload) for row in self._packets(work, _pickled(keyed)).collect()]

    def aggregate(self, job: Job) -> Keyed:
        (work, compute, shuffle), merge = job.tasks, job.merge
        with self._running("Scoring", work):
            if self.context is not None and shuffle is None and isinstance(work, Items):
                partials = self._rdd(work, compute)
            elif self.context is not None:
                partials = self._partials(job.tasks).rdd.map(lambda row: (row.key, pickle.loads(row.payload)))
            else:
                yield from self._merge_with_frames(job)
                return
            tasks = partials.getNumPartitions()
            depth = 2 if tasks <= 1000 else 3
            if job.result_bytes * min(job.partials, tasks ** (1 / depth)) <= _TREE_BYTES:
                yield from partials.treeAggregate(
                    {},
                    lambda merged, partial: merge_into(merged, [partial], merge),
                    lambda left, right: merge_into(left, right.items(), merge),
                    depth,
                ).items()
            else:
                # The root of a tree would hold every feature's state at once, so blocks come one by one.
                yield from partials.reduceByKey(merge, math.ceil(job.result_bytes / _FETCH_BYTES)).toLocalIterator()

    def _partials(self, tasks: Tasks) -> Any:
        if tasks.shuffle is None:
            return self._packets(tasks.work, _pickled(tasks.compute))
        pack, keys = tasks.shuffle.pack, partition_keys(tasks.shuffle.units)
        packets = self._packets(tasks.work, lambda items: ((keys[unit], packet) for unit, packet in pack(items)))
        return packets.repartition(tasks.shuffle.units, "key").mapInPandas(_after_shuffle(tasks.compute), _PACKETS)

    def _merge_with_frames(self, job: Job) -> Keyed:
        merge = job.merge

        def merged(payloads: Iterable[bytes]) -> Keyed:
            return iter(merge_into({}, map(pickle.loads, payloads), merge).items())

        compute = job.tasks.compute
        partials = self._partials(
            job.tasks._replace(compute=lambda items: ((key, (key, value)) for key, value in compute(items)))
        )
        partitions = math.ceil(job.result_bytes * job.partials / _FETCH_BYTES)
        for row in (
            partials.repartition(partitions, "key").mapInPandas(_after_shuffle(merged), _PACKETS).toLocalIterator()
        ):
            yield row.key, pickle.loads(row.payload)

    @contextlib.contextmanager
    def _running(self, step: str, work: Work) -> Iterator[None]:
        with unwrapping_errors(), self._small_batches(work), self._watching(step):
            yield

    @contextlib.contextmanager
    def _small_batches(self, work: Work) -> Iterator[None]:
        """Spark 3.5 sizes Arrow batches by rows alone, and 10,000 wide rows do not fit in memory."""
        rows = max(1, _BATCH_VALUES // work.row_values) if isinstance(work, Frame) else math.inf
        if rows >= 2000:
            yield
            return
        with _settings_lock:
            before = self.session.conf.get(_BATCH_ROWS_SETTING)
            self.session.conf.set(_BATCH_ROWS_SETTING, str(min(rows, int(before)) if int(before) > 0 else rows))
            try:
                yield
            finally:
                self.session.conf.set(_BATCH_ROWS_SETTING, before)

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


def _record_batch(packets: list[tuple[int, bytes]]) -> pa.RecordBatch:
    keys, payloads = (
        pa.array([key for key, _ in packets], pa.int32()),
        pa.array([payload for _, payload in packets], pa.binary()),
    )
    return pa.record_batch([keys, payloads], names=["key", "payload"])
