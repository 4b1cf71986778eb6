"""This route packs the rows into a shuffle block for each work item, and a shuffle brings them together.

A work item is one block of features on one segment set, in one repeat. Its number is
`(block * repeats + repeat) * set_count + segment_set`. One task scores each work item, and the partial results of a
block are then merged.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from acs_spark.engines.base import Engine, Keyed, Running, Shuffle, Tasks
from acs_spark.kernels.arrays import Array
from acs_spark.passes.routes import shuffle_blocks
from acs_spark.passes.routes.base import INDEX_BYTES_PER_ROW, Route, Workload, set_edges
from acs_spark.passes.tasks.rows import VALUES_BESIDE_FEATURES, RowReader, Rows
from acs_spark.passes.tasks.scorer import Scorer
from acs_spark.statistics.tiles.blocks import Block

WORK_ITEM_VALUES = 2**23
"""A work item has at most this many values, which take 64 MB.

With its copies in Arrow and pandas, a task then stays under 1 GB. `python -m benchmarks.scale` checks that.
"""
PACK_VALUES = 2**22
"""A task gathers about this many values at most, which take 32 MB, before it cuts them into shuffle blocks."""
_SHUFFLE_BLOCK_VALUES = 2**15
"""A task gathers this many values for each work item if it may, so that its shuffle blocks are not tiny."""
_LEAST_BLOCK_WIDTH = 256
"""Segment sets leave room for blocks of this many features, which keep the labels a small part of the shuffle."""
_SHUFFLED_BYTES_PER_ROW = 20
"""Each block of features also carries every row's label, position and segment, which take this many bytes."""
_HELD_BYTES_PER_VALUE = 32
"""A task is estimated to hold this many bytes for each value, which is room for four copies of a double."""
_CHECKSUM_BYTES = 8
"""Each shuffle block ends in a checksum of this size."""


class ShuffleRoute(Route):
    """The shuffle route reads whole rows, so it serves any source, at the cost of moving every value."""

    name = "shuffle"
    summary = "rows are packed by segment and feature block, then shuffled"

    @classmethod
    def applies(cls, workload: Workload) -> bool:
        return True

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        self.block_width = self._even_width(int(WORK_ITEM_VALUES / (self.set_rows * workload.density)))
        self.tasks = self.partials * self.blocks
        row_bytes = _SHUFFLED_BYTES_PER_ROW * workload.repeats * workload.rows * self.blocks
        self.shuffled_bytes = 8 * workload.values + row_bytes

    def _segment_sets(self) -> Array:
        load = self.workload
        stored_features = load.features * load.density
        values_for_each_core = math.ceil(load.rows * (stored_features + VALUES_BESIDE_FEATURES) / load.slots)
        work_item_values = min(WORK_ITEM_VALUES, values_for_each_core)
        row_values = min(math.ceil(stored_features), _LEAST_BLOCK_WIDTH) + VALUES_BESIDE_FEATURES
        return set_edges(load.sizes, work_item_values // row_values)

    @property
    def partials(self) -> int:
        return self.set_count * self.workload.repeats

    def _data_bytes(self) -> int:
        packed_values = min(PACK_VALUES, self.workload.rows * self.workload.features)
        work_item_values = int(self.set_rows * self.block_width * self.workload.density)
        return _HELD_BYTES_PER_VALUE * max(work_item_values, packed_values) + INDEX_BYTES_PER_ROW * self.set_rows

    def run(self, reader: RowReader, scorer: Scorer, engine: Engine) -> Running:
        work = reader.table.source.work(reader.table.roles, engine, features=True)
        shuffle = Shuffle(partial(self.pack, reader), work_items=self.tasks)
        tasks = Tasks(work, partial(self._score, reader, scorer), shuffle)
        return engine.aggregate(self._job(tasks, scorer))

    def pack(self, reader: RowReader, items: Iterable[Any]) -> Iterator[tuple[int, bytes]]:
        """Read a task's `items`, and yield their shuffle blocks, each after the number of its work item."""
        # Little at a time stays in the cache, but shuffle blocks should not be tiny.
        enough = min(PACK_VALUES, _SHUFFLE_BLOCK_VALUES * self.tasks)
        for rows, block in reader.with_features(items, enough):
            for repeat in range(self.workload.repeats):
                segment = reader.partitioning.segments(rows.position, rows.segment, rows.group, repeat)
                dealt = rows._replace(segment=segment)
                yield from _with_checksums(list(self._shuffle_blocks(dealt, block, repeat)))

    def _shuffle_blocks(self, rows: Rows, block: Block, repeat: int) -> Iterator[tuple[int, bytes]]:
        """Yield the number and the shuffle block of each work item that has some of these rows in this repeat."""
        labelled = rows.labelled()
        set_of_row = np.searchsorted(self.segment_sets, rows.segment[labelled], side="right") - 1
        # The rows are put in order of segment set once, so that each shuffle block is a slice of them.
        order = labelled[self._order_by_set(set_of_row)]
        sizes = np.bincount(set_of_row)
        present_sets = np.flatnonzero(sizes).tolist()
        edges = [0, *np.cumsum(sizes[sizes > 0]).tolist()]
        heads = shuffle_blocks.pack_rows(rows.take(order), edges)
        for number in range(self.blocks):
            span = self.span(number)
            first_work_item = (number * self.workload.repeats + repeat) * self.set_count
            bodies = shuffle_blocks.pack_block(block.choose(np.arange(span.start, span.stop)), order, edges)
            for segment_set, head, body in zip(present_sets, heads, bodies, strict=True):
                work_item = first_work_item + segment_set
                yield work_item, shuffle_blocks.join(work_item, head, body)

    def _order_by_set(self, set_of_row: Array) -> Array:
        """Return the stable order that sorts rows by their segment set. Both arrays have the shape (rows,)."""
        if self.set_count < 2**16:
            return np.argsort(set_of_row.astype(np.uint16), kind="stable")  # NumPy sorts 16-bit integers by radix.
        return np.argsort(set_of_row, kind="stable")

    def _score(self, reader: RowReader, scorer: Scorer, payloads: Iterable[bytes]) -> Keyed:
        """Score one work item from its shuffle blocks, and yield the number of its block with the partial result."""
        payloads = list(payloads)
        if not payloads:
            return
        work_item = shuffle_blocks.work_item_of(payloads[0])
        number, repeat = divmod(work_item // self.set_count, self.workload.repeats)
        span = self.span(number)
        checksum = sum(int.from_bytes(payload[-_CHECKSUM_BYTES:], "little") for payload in payloads)
        rows, block = shuffle_blocks.unpack(payloads, len(span), reader.no_rows())
        del payloads  # The bytes have been copied, and scoring needs the memory.
        bound = scorer.bind(rows, rows.by_position(), [repeat])
        yield number, scorer.score(span, block, bound)._replace(checksum=checksum)


def _with_checksums(made: list[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
    """Append to each shuffle block a number drawn from the content of them all, such that the numbers sum to zero.

    If a retried task cuts its rows differently, and the work items get some shuffle blocks from each attempt, rows are
    lost and repeated though every count is right. The checksums then no longer cancel.
    """
    if not made:
        return
    seed = np.random.SeedSequence([zlib.crc32(shuffle_block) for _, shuffle_block in made])
    draws = seed.generate_state(len(made), np.uint64)
    # The differences around a circle sum to zero, modulo 2⁶⁴.
    checksums = (draws - np.roll(draws, 1)).tolist()
    for (work_item, shuffle_block), checksum in zip(made, checksums, strict=True):
        yield work_item, shuffle_block + checksum.to_bytes(_CHECKSUM_BYTES, "little")
