"""What an engine does. It knows nothing of the statistics: it runs functions and merges their results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")


class Items(NamedTuple):
    """The numbers below `total`, split over some tasks."""

    total: int
    tasks: int

    def of_task(self, task: int) -> range:
        return range(self.total * task // self.tasks, self.total * (task + 1) // self.tasks)


class Frame(NamedTuple):
    """A Spark DataFrame. Each partition is a task, and its items are Arrow batches."""

    frame: Any
    row_values: int


Work = Items | Frame
Keyed = Iterator[tuple[int, Any]]
Running = Generator[tuple[int, Any], None, None]
"""A job's merged results, as they come. Closing it stops the job."""


class Shuffle(NamedTuple):
    """`pack` turns a task's items into shuffle blocks of bytes, each addressed to one of the `work_items`."""

    pack: Callable[[Iterable[Any]], Iterator[tuple[int, bytes]]]
    work_items: int


class Tasks(NamedTuple):
    """`compute` makes keyed partial results from a task's items or, after a shuffle, from the blocks it received."""

    work: Work
    compute: Callable[[Iterable[Any]], Keyed]
    shuffle: Shuffle | None = None


class Job(NamedTuple):
    """Tasks, and how to merge the partial results that share a key."""

    tasks: Tasks
    merge: Callable[[Any, Any], Any]
    result_bytes: int
    """The size of all merged results."""
    partials: int
    """How many partial results each key has, at most."""
    step: str = "Scoring"
    """Its name on a progress bar."""


class Engine(ABC):
    name: str

    @property
    def session(self) -> Any:
        """The Spark session, if there is one."""
        return None

    @property
    @abstractmethod
    def slots(self) -> int:
        """How many tasks run at once."""

    @abstractmethod
    def collect(self, work: Work, function: Callable[[Iterable[Any]], Result], step: str = "Reading") -> list[Result]:
        """Apply `function` to each task's items."""

    @abstractmethod
    def aggregate(self, job: Job) -> Running:
        """Each key with its merged result."""


def merge_into(
    merged: dict[int, Any], partials: Iterable[tuple[int, Any]], merge: Callable[[Any, Any], Any]
) -> dict[int, Any]:
    for key, partial in partials:
        merged[key] = merge(merged[key], partial) if key in merged else partial
    return merged
