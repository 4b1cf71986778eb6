"""Run tasks on this process's threads, with no JVM. The kernels and Arrow release the interpreter lock."""

from __future__ import annotations

import os
import tempfile
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from acs_spark.engines.base import Engine, Items, Job, Keyed, Result, Running, Work, merge_into
from acs_spark.engines.blas import one_blas_thread
from acs_spark.engines.interrupts import InterruptibleThreads
from acs_spark.engines.progress import progress_bar

_SHUFFLE_BYTES_IN_MEMORY = 256 * 2**20


class _ShuffleFile:
    """The blocks of a shuffle. They move to an unnamed temporary file once they outgrow memory."""

    def __init__(self, work_items: int) -> None:
        self.file = tempfile.SpooledTemporaryFile(_SHUFFLE_BYTES_IN_MEMORY)  # noqa: SIM115
        self.places: list[list[tuple[int, int]]] = [[] for _ in range(work_items)]
        self.lock = threading.Lock()

    def post(self, shuffle_blocks: Iterable[tuple[int, bytes]]) -> None:
        for work_item, shuffle_block in shuffle_blocks:
            with self.lock:
                self.places[work_item].append((self.file.tell(), len(shuffle_block)))
                self.file.write(shuffle_block)

    def read(self, work_item: int) -> Iterator[bytes]:
        for start, size in self.places[work_item]:
            with self.lock:
                self.file.seek(start)
                shuffle_block = self.file.read(size)
            yield shuffle_block


class LocalEngine(Engine):
    name = "local"

    def __init__(self, show_progress: bool | None = None, most_threads: int = 16) -> None:
        self.show_progress, self.most_threads = show_progress, most_threads

    @property
    def slots(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return min(cores, self.most_threads)

    def _run(self, step: str, tasks: int, function: Callable[[int], Result]) -> Iterator[Result]:
        """Results come in order, and only a few wait at a time."""
        if tasks == 1 and not self.show_progress:
            yield function(0)
            return
        with (
            progress_bar(step, tasks, self.show_progress) as bar,
            one_blas_thread(),
            ThreadPoolExecutor(self.slots) as pool,
        ):
            if self.slots == 1:
                for task in range(tasks):
                    yield function(task)
                    bar.update()
                return
            running: deque[Future[Result]] = deque()
            threads = InterruptibleThreads()
            try:
                for task in range(tasks):
                    running.append(pool.submit(threads.run, function, task))
                    while running and (len(running) > self.slots or task == tasks - 1):
                        yield running.popleft().result()
                        bar.update()
            except (KeyboardInterrupt, GeneratorExit):
                threads.interrupt()
                raise
            finally:
                pool.shutdown(cancel_futures=True)

    def collect(self, work: Work, function: Callable[[Iterable[Any]], Result], step: str = "Reading") -> list[Result]:
        assert isinstance(work, Items)
        return list(self._run(step, work.tasks, lambda task: function(work.of_task(task))))

    def aggregate(self, job: Job) -> Running:
        work, _, shuffle = job.tasks
        assert isinstance(work, Items)
        if shuffle is None:
            yield from self._merged(job, work.tasks, work.of_task)
            return
        shuffle_file = _ShuffleFile(shuffle.work_items)
        with shuffle_file.file:
            self.collect(work, lambda items: shuffle_file.post(shuffle.pack(items)))
            yield from self._merged(job, shuffle.work_items, shuffle_file.read)

    def _merged(self, job: Job, tasks: int, items_of: Callable[[int], Iterable[Any]]) -> Keyed:
        merged: dict[int, Any] = {}
        seen: Counter[int] = Counter()
        for partials in self._run(job.step, tasks, lambda task: list(job.tasks.compute(items_of(task)))):
            for key, partial in partials:
                merge_into(merged, [(key, partial)], job.merge)
                seen[key] += 1
                if seen[key] == job.partials:
                    yield key, merged.pop(key)
        yield from merged.items()
