"""What a route is: when it applies, what it costs, and how it runs."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from acs_spark.engines.base import Engine, Job, Running, Tasks
from acs_spark.errors import printable
from acs_spark.kernels.arrays import Array
from acs_spark.passes.tasks.rows import RowReader
from acs_spark.passes.tasks.scorer import Scorer
from acs_spark.sources.base import Access
from acs_spark.statistics.feature_kinds import TILE_VALUES

STATE_VALUES = 2**21
"""The most numbers in the state of one block."""
_LEAST_PARALLEL_VALUES = 2**19
_STATE_COPIES = 3
"""A task holds its decoys' state by tile, joined, and pickled."""
_WORKER_BYTES = 250 * 2**20
"""Python with numpy, pandas, pyarrow and numba loaded."""
_SCRATCH_BYTES_PER_VALUE = 120
"""An estimate: about 15 float64 arrays of a tile's size are alive while it is sorted and summed."""
_LABEL_COST, _GIVEN_COST = 1 / 2, 1 / 4
"""Estimates of what a further label, and a given column, add to the memory of a row."""


@dataclass(frozen=True)
class Workload:
    """All that the choice of a route depends on."""

    sizes: Array
    """Of each segment."""
    features: int
    state_width: int
    cores: int
    access: Access
    repeats: int = 1
    stored: bool = False
    """Whether the segments are the source's own files or Spark partitions."""
    sample_edges: Array | None = None
    """If the segments are striped, sample i of the row groups holds segments `edges[i]` up to `edges[i + 1]`."""
    labels: int = 1
    given: int = 0
    """How many given columns a pass may carry."""
    decoys: int = 0
    repeated_width: int = 0
    """How much of `state_width` a task with all the rows never holds, since it repeats from label to label."""
    sorts: bool = True

    @property
    def row_cost(self) -> float:
        """What a task holds for each row, as a multiple of that with one label and one partition."""
        return self.repeats * (1 + (self.labels - 1) * _LABEL_COST) + self.given * _GIVEN_COST

    @property
    def density(self) -> float:
        """With a margin: stored values take more room than dense ones, and crowd in some features."""
        return min(1.0, max(4 * self.access.density, 1 / 256))

    @property
    def rows(self) -> int:
        return int(self.sizes.sum())

    @property
    def largest_segment(self) -> int:
        return int(self.sizes.max())

    @property
    def values(self) -> int:
        return int(self.rows * self.features * self.repeats * self.density)

    @property
    def scored_values(self) -> int:
        """Decoys are never read, but each is scored as a dense feature is, for each label."""
        return self.values + self.rows * self.decoys

    @property
    def feature_state_width(self) -> int:
        """The numbers in the state of one feature and of its decoys."""
        return math.ceil(self.state_width * (1 + self.decoys / self.features))

    @property
    def slots(self) -> int:
        """The cores that are worth using."""
        return max(1, min(self.cores, self.scored_values // _LEAST_PARALLEL_VALUES))

    @property
    def state_bytes(self) -> int:
        return 8 * (self.features + self.decoys) * self.state_width


class Route(ABC):
    """It cuts the table into groups of whole segments and blocks of features. A work item is one of each."""

    name: str
    summary: str
    block_width: int
    tasks: int
    shuffled_bytes = 0

    def __init__(self, workload: Workload) -> None:
        self.workload = workload
        self.segment_sets = self._segment_sets()
        """The first segment of each group, then the number of segments."""
        self.set_count = len(self.segment_sets) - 1
        self.set_rows = int(np.add.reduceat(workload.sizes, self.segment_sets[:-1]).max())

    @classmethod
    @abstractmethod
    def applies(cls, workload: Workload) -> bool: ...

    @abstractmethod
    def _segment_sets(self) -> Array: ...

    @abstractmethod
    def _data_bytes(self) -> int:
        """What a task holds of the table."""

    @abstractmethod
    def run(self, reader: RowReader, scorer: Scorer, engine: Engine) -> Running:
        """Each block's number, with its merged partial results."""

    def _job(self, tasks: Tasks, scorer: Scorer) -> Job:
        return Job(tasks, scorer.merge, scorer.result_bytes(self.workload.features), self.partials, scorer.step)

    @property
    def blocks(self) -> int:
        return math.ceil(self.workload.features / self.block_width)

    def span(self, block: int) -> range:
        return range(block * self.block_width, min((block + 1) * self.block_width, self.workload.features))

    @property
    def partials(self) -> int:
        """How many partial results each block has."""
        return self.set_count

    def _even_width(self, widest: int) -> int:
        """The width of equal blocks no wider than `widest`, whose work items keep every core busy."""
        features, multiple = self.workload.features, math.ceil(self.workload.slots / self.set_count)
        state_width = self.workload.feature_state_width - self.workload.repeated_width * (self.set_count == 1)
        widest = max(1, min(widest, STATE_VALUES // state_width))
        return math.ceil(features / (math.ceil(features / widest / multiple) * multiple))

    def describe(self) -> str:
        load = self.workload
        task_bytes = (
            _WORKER_BYTES + self._data_bytes() + _SCRATCH_BYTES_PER_VALUE * max(TILE_VALUES, load.largest_segment)
        )
        task_bytes += _STATE_COPIES * 8 * self.block_width * (load.feature_state_width - load.state_width)
        slower = (
            f"{load.decoys:,}, so scoring takes about {load.scored_values / max(load.values, 1):,.1f} times as long"
        )
        lines = {
            "Route": f"{self.name}: {self.summary}",
            **({"DataFrame": printable(load.access.reason)} if load.access.reason else {}),
            "Table": f"{load.rows:,} rows x {load.features:,} features",
            **({"Decoys": slower} if load.decoys else {}),
            "Segments": f"{len(load.sizes):,} of up to {load.largest_segment:,} rows; repeats: {load.repeats:,}",
            "Feature blocks": f"{self.blocks:,} of up to {self.block_width:,} features",
            "Tasks": f"{self.tasks:,}",
            "Bytes shuffled": _size(self.shuffled_bytes)
            + (" before compression; less if sparse" if self.shuffled_bytes else ""),
            "Memory per task": f"about {_size(task_bytes)}",
            "Merged state": _size(load.state_bytes),
        }
        return "\n".join(f"{name + ':':<17}{value}" for name, value in lines.items())


def _size(size: float) -> str:
    power = min(int(math.log(max(size, 1), 1000)), 5)
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def set_edges(sizes: Array, most_rows: int) -> Array:
    ends = np.cumsum(sizes)
    edges = [0]
    while edges[-1] < len(sizes):
        start = ends[edges[-1]] - sizes[edges[-1]]
        edges.append(max(edges[-1] + 1, int(np.searchsorted(ends, start + most_rows, side="right"))))
    return np.array(edges)
