"""This module says what a route is: when it applies, what it costs, and how it runs."""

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
"""The state of one block holds at most this many numbers, which take 16 MB."""
_LEAST_PARALLEL_VALUES = 2**19
"""A core is worth using only if it has this many values to score. The number is set by judgement."""
_STATE_COPIES = 3
"""A task holds this many copies of its decoys' state: by tile, joined, and pickled."""
_WORKER_BYTES = 250 * 2**20
"""A Python worker takes about this much memory with numpy, pandas, pyarrow and numba loaded."""
_SCRATCH_BYTES_PER_VALUE = 120
"""Scoring takes an estimated 15 float64 arrays of a tile's size, which are alive while it is sorted and summed."""
_LABEL_COST = 1 / 2
"""Each label after the first is estimated to add this share to the memory that a task holds for a row."""
_GIVEN_COST = 1 / 4
"""Each given column is estimated to add this share to the memory that a task holds for a row."""
_SPARSE_MARGIN = 4
"""A sparse table is planned as if it were this many times as dense. The margin is set by judgement.

Stored values take more room than dense ones, and they crowd in some features.
"""
_LEAST_DENSITY = 1 / 256
"""No table is planned as if it were sparser than this. The bound is set by judgement."""
INDEX_BYTES_PER_ROW = 36
"""A task that receives whole rows holds about five indices for each, besides its values."""


@dataclass(frozen=True)
class Workload:
    """A workload holds all that the choice of a route depends on."""

    sizes: Array
    """`sizes` counts the rows of each segment, with the shape (segments,)."""
    features: int
    state_width: int
    """`state_width` counts the numbers in the states of one feature, for all the labels."""
    cores: int
    access: Access
    repeats: int = 1
    stored: bool = False
    """`stored` is true if the segments are the source's own files or Spark partitions."""
    sample_edges: Array | None = None
    """`sample_edges` has the shape (samples + 1,) if the segments are striped, and is None otherwise.

    Sample i of the row groups holds the segments from `sample_edges[i]` up to `sample_edges[i + 1]`.
    """
    labels: int = 1
    given: int = 0
    """`given` counts the given columns that a pass may carry."""
    decoys: int = 0
    repeated_width: int = 0
    """A task with all the rows never holds this much of `state_width`, since it repeats from label to label."""
    sorts: bool = True
    """`sorts` is true if scoring sorts the features, which a plain matrix product does not."""

    @property
    def row_cost(self) -> float:
        """Return what a task holds for each row, as a multiple of what it holds with one label and one partition."""
        return self.repeats * (1 + (self.labels - 1) * _LABEL_COST) + self.given * _GIVEN_COST

    @property
    def density(self) -> float:
        """Return the share of the values that is planned for as stored, which includes a margin."""
        return min(1.0, max(_SPARSE_MARGIN * self.access.density, _LEAST_DENSITY))

    @property
    def rows(self) -> int:
        return int(self.sizes.sum())

    @property
    def largest_segment(self) -> int:
        return int(self.sizes.max())

    @property
    def values(self) -> int:
        """Return the number of stored values of the features, counted once for each repeat."""
        return int(self.rows * self.features * self.repeats * self.density)

    @property
    def scored_values(self) -> int:
        """Return the number of values that are scored for each label.

        Decoys are never read, but each is scored as a dense feature is.
        """
        return self.values + self.rows * self.decoys

    @property
    def feature_state_width(self) -> int:
        """Return how many numbers are in the state of one feature and of its share of the decoys."""
        return math.ceil(self.state_width * (1 + self.decoys / self.features))

    @property
    def slots(self) -> int:
        """Return the number of cores that are worth using."""
        return max(1, min(self.cores, self.scored_values // _LEAST_PARALLEL_VALUES))

    @property
    def state_bytes(self) -> int:
        """Return the size of the merged states of all the features and decoys."""
        return 8 * (self.features + self.decoys) * self.state_width


class Route(ABC):
    """A route cuts the table into segment sets and into blocks of features, and brings them to the tasks.

    A segment set is a run of whole segments that one task scores together. A work item is one block on one segment set.
    """

    name: str
    summary: str
    """`summary` describes the route for --explain."""
    block_width: int
    """`block_width` counts the features of each block, though the last block may have fewer."""
    tasks: int
    shuffled_bytes = 0

    def __init__(self, workload: Workload) -> None:
        self.workload = workload
        self.segment_sets = self._segment_sets()
        """`segment_sets` (sets + 1,) holds the first segment of each segment set, and then the number of segments."""
        self.set_count = len(self.segment_sets) - 1
        self.set_rows = int(np.add.reduceat(workload.sizes, self.segment_sets[:-1]).max())
        """`set_rows` counts the rows of the largest segment set."""

    @classmethod
    @abstractmethod
    def applies(cls, workload: Workload) -> bool:
        """Return whether this route can serve the workload."""

    @abstractmethod
    def _segment_sets(self) -> Array:
        """Return the first segment of each segment set and then the number of segments, with the shape (sets + 1,)."""

    @abstractmethod
    def _data_bytes(self) -> int:
        """Return an estimate of the bytes of the table that a task holds at once."""

    @abstractmethod
    def run(self, reader: RowReader, scorer: Scorer, engine: Engine) -> Running:
        """Run the tasks, and yield each block's number with its partial results merged into one."""

    def _job(self, tasks: Tasks, scorer: Scorer) -> Job:
        return Job(tasks, scorer.merge, scorer.result_bytes(self.workload.features), self.partials, scorer.step)

    @property
    def blocks(self) -> int:
        return math.ceil(self.workload.features / self.block_width)

    def span(self, block: int) -> range:
        """Return the places of the features in the block with this number."""
        return range(block * self.block_width, min((block + 1) * self.block_width, self.workload.features))

    @property
    def partials(self) -> int:
        """Return how many partial results each block has."""
        return self.set_count

    def _even_width(self, widest: int) -> int:
        """Return the width of equal blocks no wider than `widest`, whose work items keep every core busy."""
        load = self.workload
        state_width = load.feature_state_width
        if self.set_count == 1:
            state_width -= load.repeated_width
        widest = max(1, min(widest, STATE_VALUES // state_width))
        # A wave has a work item for every core, and the blocks make up a whole number of waves.
        blocks_in_a_wave = math.ceil(load.slots / self.set_count)
        waves = math.ceil(load.features / widest / blocks_in_a_wave)
        return math.ceil(load.features / (waves * blocks_in_a_wave))

    def _task_bytes(self) -> int:
        """Return an estimate of all the memory that one task takes."""
        load = self.workload
        scratch_bytes = _SCRATCH_BYTES_PER_VALUE * max(TILE_VALUES, load.largest_segment)
        decoy_bytes = _STATE_COPIES * 8 * self.block_width * (load.feature_state_width - load.state_width)
        return _WORKER_BYTES + self._data_bytes() + scratch_bytes + decoy_bytes

    def describe(self) -> str:
        """Return the text that --explain prints."""
        load = self.workload
        lines = {"Route": f"{self.name}: {self.summary}"}
        if load.access.reason:
            lines["DataFrame"] = printable(load.access.reason)
        lines["Table"] = f"{load.rows:,} rows x {load.features:,} features"
        if load.decoys:
            slowdown = load.scored_values / max(load.values, 1)
            lines["Decoys"] = f"{load.decoys:,}, so scoring takes about {slowdown:,.1f} times as long"
        lines["Segments"] = f"{len(load.sizes):,} of up to {load.largest_segment:,} rows; repeats: {load.repeats:,}"
        lines["Feature blocks"] = f"{self.blocks:,} of up to {self.block_width:,} features"
        lines["Tasks"] = f"{self.tasks:,}"
        lines["Bytes shuffled"] = _size(self.shuffled_bytes)
        if self.shuffled_bytes:
            lines["Bytes shuffled"] += " before compression; less if sparse"
        lines["Memory per task"] = f"about {_size(self._task_bytes())}"
        lines["Merged state"] = _size(load.state_bytes)
        return "\n".join(f"{name + ':':<17}{value}" for name, value in lines.items())


def _size(size: float) -> str:
    """Return a number of bytes as text with three significant digits, such as "1.25 GB"."""
    units = ("B", "kB", "MB", "GB", "TB", "PB")
    power = min(int(math.log(max(size, 1), 1000)), len(units) - 1)
    return f"{size / 1000**power:.3g} {units[power]}"


def set_edges(sizes: Array, most_rows: int) -> Array:
    """Cut the segments, which have these `sizes` (segments,), into segment sets of at most `most_rows` rows.

    A larger segment is a set by itself. The result holds the first segment of each set and then the number of segments,
    with the shape (sets + 1,).
    """
    ends = np.cumsum(sizes)
    edges = [0]
    while edges[-1] < len(sizes):
        first_segment = edges[-1]
        first_row = ends[first_segment] - sizes[first_segment]
        stop_segment = int(np.searchsorted(ends, first_row + most_rows, side="right"))
        edges.append(max(first_segment + 1, stop_segment))
    return np.array(edges)
