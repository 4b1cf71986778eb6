"""Choose a route, and cut the table into units of work that fit in a task."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from acs_spark.arrays import Array
from acs_spark.segments import TILE_VALUES

Route = Literal["columns", "shuffle", "stored"]

COLUMN_ROWS = 11_000_000
"""The most rows, times repeats, whose segments one task works out for itself."""
UNIT_VALUES = 2**23
PACK_VALUES = 2**22
"""What a task gathers before it cuts packets for the shuffle."""
_BLOCK_VALUES = 2**20
_LONG_BLOCK_VALUES = 2**25
_TASK_VALUES = 2**27
_STATE_VALUES = 2**21
_LEAST_PARALLEL_VALUES = 2**19
_WORKER_BYTES = 250 * 2**20
"""Python with numpy, pandas, pyarrow and numba loaded."""

_ROUTES = {
    "columns": "each task reads a block of columns; nothing is shuffled",
    "shuffle": "rows are packed by segment and feature block, then shuffled",
    "stored": "each Spark partition is scored where it is; nothing is shuffled",
}


@dataclass(frozen=True)
class Plan:
    route: Route
    rows: int
    features: int
    segments: int
    largest_segment: int
    repeats: int
    state_width: int
    groups: Array
    """The first segment of each group that is scored together, then the number of segments."""
    group_rows: int
    block_width: int
    tasks: int
    reader_bytes: int = 0

    @property
    def blocks(self) -> int:
        return math.ceil(self.features / self.block_width)

    @property
    def group_count(self) -> int:
        return len(self.groups) - 1

    def span(self, block: int) -> range:
        return range(block * self.block_width, min((block + 1) * self.block_width, self.features))

    @property
    def partials(self) -> int:
        """How many partial states each block has."""
        return self.group_count * (self.repeats if self.route == "shuffle" else 1)

    @property
    def state_bytes(self) -> int:
        return 8 * self.features * self.state_width

    @property
    def shuffled_bytes(self) -> int:
        """Each block also carries every row's label, position and segment."""
        return self.repeats * self.rows * (8 * self.features + 20 * self.blocks) if self.route == "shuffle" else 0

    @property
    def task_bytes(self) -> int:
        block = 8 * self.group_rows * (self.features if self.route == "stored" else self.block_width)
        if self.route == "columns":
            data = self.reader_bytes + block + (24 + 16 * self.repeats) * self.group_rows
        else:
            data = 4 * max(block, 8 * min(PACK_VALUES, self.rows * self.features)) + 36 * self.group_rows
        return _WORKER_BYTES + data + 120 * max(TILE_VALUES, self.largest_segment)

    def describe(self) -> str:
        lines = {
            "Route": f"{self.route}: {_ROUTES[self.route]}",
            "Table": f"{self.rows:,} rows x {self.features:,} features",
            "Segments": f"{self.segments:,} of up to {self.largest_segment:,} rows; repeats: {self.repeats:,}",
            "Feature blocks": f"{self.blocks:,} of up to {self.block_width:,} features",
            "Tasks": f"{self.tasks:,}",
            "Bytes shuffled": _size(self.shuffled_bytes)
            + (" before compression; less if sparse" if self.shuffled_bytes else ""),
            "Memory per task": f"about {_size(self.task_bytes)}",
            "Merged state": _size(self.state_bytes),
        }
        return "\n".join(f"{name + ':':<17}{value}" for name, value in lines.items())


def _size(size: float) -> str:
    power = min(int(math.log(max(size, 1), 1000)), 5)
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def _group_edges(sizes: Array, most_rows: int) -> Array:
    ends = np.cumsum(sizes)
    edges = [0]
    while edges[-1] < len(sizes):
        start = ends[edges[-1]] - sizes[edges[-1]]
        edges.append(max(edges[-1] + 1, int(np.searchsorted(ends, start + most_rows, side="right"))))
    return np.array(edges)


def _even_width(features: int, widest: int, multiple: int) -> int:
    """The width of equal blocks no wider than `widest`, whose number is a multiple of `multiple`."""
    blocks = math.ceil(features / max(1, widest) / multiple) * multiple
    return math.ceil(features / blocks)


def make_plan(
    sizes: Sequence[int] | Array,
    features: int,
    *,
    slots: int,
    state_width: int,
    repeats: int = 1,
    reads_columns: bool = False,
    reader_bytes: int = 0,
    in_memory: bool = False,
    stored: bool = False,
    stored_in_tasks: bool = False,
) -> Plan:
    """`sizes` are those of the segments. `stored` means that they are files; `stored_in_tasks`, Spark partitions."""
    sizes = np.asarray(sizes, np.int64)
    rows, largest = int(sizes.sum()), int(sizes.max())
    slots = max(1, min(slots, rows * features * repeats // _LEAST_PARALLEL_VALUES))
    widest = _STATE_VALUES // state_width
    too_narrow = features < slots and len(sizes) > 1
    route: Route
    if in_memory or (
        reads_columns and (largest if stored else rows * repeats) <= COLUMN_ROWS and (stored or not too_narrow)
    ):
        route, groups = "columns", _group_edges(sizes, COLUMN_ROWS // 8 if stored else rows)
    elif stored_in_tasks and largest * features <= 2 * UNIT_VALUES:
        route, groups = "stored", np.arange(len(sizes) + 1)
    else:
        # Blocks of at least 256 features keep the labels a small part of the shuffle.
        unit_values = min(UNIT_VALUES, math.ceil(rows * (features + 3) / slots))
        route, groups = "shuffle", _group_edges(sizes, unit_values // (min(features, 256) + 3))
    group_rows, group_count = int(np.add.reduceat(sizes, groups[:-1]).max()), len(groups) - 1
    per_group = math.ceil(slots / group_count)
    if route == "columns":
        # A few features to a block, even when they are long, share the work on the label.
        widest = min(widest, max(_BLOCK_VALUES // group_rows, min(8, _LONG_BLOCK_VALUES // group_rows)))
        width = _even_width(features, widest, per_group)
        waves = math.ceil(
            max(rows * features * repeats / _TASK_VALUES, features * state_width / _STATE_VALUES / 4) / slots
        )
        tasks = group_count * min(math.ceil(features / width), math.ceil(slots * waves / group_count))
    elif route == "stored":
        width, tasks = _even_width(features, widest, 1), group_count
    else:
        width = _even_width(features, min(widest, UNIT_VALUES // group_rows), per_group)
        tasks = repeats * group_count * math.ceil(features / width)
    return Plan(
        route, rows, features, len(sizes), largest, repeats, state_width, groups, group_rows, width, tasks, reader_bytes
    )
