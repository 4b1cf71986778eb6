"""This module defines an engine, which runs functions and merges their results, knowing nothing of the statistics."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")


class Items(NamedTuple):
    """Items are the numbers below `total`, shared evenly among some tasks. The caller decides what they stand for."""

    total: int
    tasks: int

    def of_task(self, task: int) -> range:
        """Return the consecutive items that one task gets."""
        return range(self.total * task // self.tasks, self.total * (task + 1) // self.tasks)


class Frame(NamedTuple):
    """A frame is a Spark DataFrame as work. Each Spark partition is a task, whose items are Arrow batches."""

    frame: Any
    row_values: int
    """`row_values` estimates the number of values in a row, from which the Arrow batches are sized."""


Work = Items | Frame
"""Work says how many tasks there are, and which items each one gets."""
Keyed = Iterator[tuple[int, Any]]
"""Keyed results are pairs of a key and a result. The results that share a key are merged into one."""
Running = Generator[tuple[int, Any], None, None]
"""A running job yields each key with its merged result as soon as that is ready. Closing it stops the job."""


class Shuffle(NamedTuple):
    """A shuffle moves data from the tasks that read it to the tasks that compute with it."""

    pack: Callable[[Iterable[Any]], Iterator[tuple[int, bytes]]]
    """`pack` turns a task's items into shuffle blocks of bytes, each paired with the work item that is to get it."""
    work_items: int
    """`work_items` is the number of destinations. `compute` is called once on the shuffle blocks that each receives."""


class Tasks(NamedTuple):
    """Tasks are some work, the function that each task applies to it, and any shuffle between the two."""

    work: Work
    compute: Callable[[Iterable[Any]], Keyed]
    """`compute` makes keyed partial results from a task's items or, after a shuffle, from its shuffle blocks."""
    shuffle: Shuffle | None = None


class Job(NamedTuple):
    """A job is some tasks, and a way to merge those of their partial results that share a key."""

    tasks: Tasks
    merge: Callable[[Any, Any], Any]
    result_bytes: int
    """`result_bytes` is the size of all the merged results together."""
    partials: int
    """`partials` is the greatest number of partial results that one key can have."""
    step: str = "Scoring"
    """`step` is the job's name on a progress bar."""


class Engine(ABC):
    """An engine runs tasks in parallel, either on Spark or on this process's threads."""

    name: str

    @property
    def session(self) -> Any:
        """Return the Spark session, or None for an engine that has none."""
        return None

    @property
    @abstractmethod
    def slots(self) -> int:
        """Return the number of tasks that run at once."""

    @abstractmethod
    def collect(self, work: Work, function: Callable[[Iterable[Any]], Result], step: str = "Reading") -> list[Result]:
        """Apply `function` to each task's items, and return the tasks' results. `step` names the progress bar."""

    @abstractmethod
    def aggregate(self, job: Job) -> Running:
        """Run a job, and yield each key with its merged result."""


def merge_into(
    merged: dict[int, Any], partials: Iterable[tuple[int, Any]], merge: Callable[[Any, Any], Any]
) -> dict[int, Any]:
    """Merge each keyed partial result into the entry of `merged` that has its key, and return `merged`."""
    for key, partial in partials:
        merged[key] = merge(merged[key], partial) if key in merged else partial
    return merged
