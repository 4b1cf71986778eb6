"""This module runs tasks on this process's threads, with no JVM.

The threads work in parallel because the kernels and Arrow release the interpreter lock.
"""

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
"""A shuffle of more bytes than this moves from memory to a temporary file. The bound is set by judgement."""
_MOST_THREADS = 16
"""The engine uses at most this many threads by default, however many cores there are. It is set by judgement."""


class _ShuffleFile:
    """A shuffle file holds shuffle blocks. They move to an unnamed temporary file once they outgrow memory."""

    def __init__(self, work_items: int) -> None:
        self.file = tempfile.SpooledTemporaryFile(_SHUFFLE_BYTES_IN_MEMORY)  # noqa: SIM115
        # For each work item, `places` lists the start and the size in the file of each of its shuffle blocks.
        self.places: list[list[tuple[int, int]]] = [[] for _ in range(work_items)]
        self.lock = threading.Lock()

    def post(self, shuffle_blocks: Iterable[tuple[int, bytes]]) -> None:
        """Append shuffle blocks, each paired with its work item. Every post must come before the first `read`."""
        for work_item, shuffle_block in shuffle_blocks:
            with self.lock:
                self.places[work_item].append((self.file.tell(), len(shuffle_block)))
                self.file.write(shuffle_block)

    def read(self, work_item: int) -> Iterator[bytes]:
        """Yield the shuffle blocks that were posted to one work item."""
        for start, size in self.places[work_item]:
            with self.lock:
                self.file.seek(start)
                shuffle_block = self.file.read(size)
            yield shuffle_block


class LocalEngine(Engine):
    """The local engine runs tasks on one thread for each core, up to `most_threads`."""

    name = "local"

    def __init__(self, show_progress: bool | None = None, most_threads: int = _MOST_THREADS) -> None:
        self.show_progress = show_progress
        self.most_threads = most_threads

    @property
    def slots(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return min(cores, self.most_threads)

    def _run(self, step: str, tasks: int, function: Callable[[int], Result]) -> Iterator[Result]:
        """Yield `function(task)` for each task number, in order.

        Tasks are submitted only as results are taken, so that only a few results wait in memory at a time.
        """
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
                    is_last = task == tasks - 1
                    while running and (len(running) > self.slots or is_last):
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
        work = job.tasks.work
        shuffle = job.tasks.shuffle
        assert isinstance(work, Items)
        if shuffle is None:
            yield from self._merged(job, work.tasks, work.of_task)
            return
        shuffle_file = _ShuffleFile(shuffle.work_items)
        with shuffle_file.file:
            self.collect(work, lambda items: shuffle_file.post(shuffle.pack(items)))
            yield from self._merged(job, shuffle.work_items, shuffle_file.read)

    def _merged(self, job: Job, tasks: int, items_of: Callable[[int], Iterable[Any]]) -> Keyed:
        """Compute and merge the partial results of `tasks` tasks, whose items `items_of` gives by the task's number.

        A key that has all the partial results that it can have is yielded at once, which frees its memory.
        """
        merged: dict[int, Any] = {}
        seen: Counter[int] = Counter()
        for partials in self._run(job.step, tasks, lambda task: list(job.tasks.compute(items_of(task)))):
            for key, partial in partials:
                merge_into(merged, [(key, partial)], job.merge)
                seen[key] += 1
                if seen[key] == job.partials:
                    yield key, merged.pop(key)
        yield from merged.items()
