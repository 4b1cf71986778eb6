"""Tasks pack their rows into a shuffle block for each work item, and a shuffle brings those blocks together."""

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
from acs_spark.passes.routes.base import Route, Workload, set_edges
from acs_spark.passes.tasks.rows import RowReader, Rows
from acs_spark.passes.tasks.scorer import Scorer
from acs_spark.statistics.tiles.blocks import Block

WORK_ITEM_VALUES = 2**23
"""64 MB. With its copies in Arrow and pandas, a task then stays under 1 GB; `python -m benchmarks.scale` checks it."""
PACK_VALUES = 2**22
"""What a task gathers before it cuts shuffle blocks, at most."""
_SHUFFLE_BLOCK_VALUES = 2**15


class ShuffleRoute(Route):
    name = "shuffle"
    summary = "rows are packed by segment and feature block, then shuffled"

    @classmethod
    def applies(cls, workload: Workload) -> bool:
        return True

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        self.block_width = self._even_width(int(WORK_ITEM_VALUES / (self.set_rows * workload.density)))
        self.tasks = self.partials * self.blocks
        # Each block also carries every row's label, position and segment.
        self.shuffled_bytes = 8 * workload.values + 20 * workload.repeats * workload.rows * self.blocks

    def _segment_sets(self) -> Array:
        load = self.workload
        work_item_values = min(WORK_ITEM_VALUES, math.ceil(load.rows * (load.features * load.density + 3) / load.slots))
        # Blocks of at least 256 features keep the labels a small part of the shuffle.
        return set_edges(load.sizes, work_item_values // (min(math.ceil(load.features * load.density), 256) + 3))

    @property
    def partials(self) -> int:
        return self.set_count * self.workload.repeats

    def _data_bytes(self) -> int:
        packed = min(PACK_VALUES, self.workload.rows * self.workload.features)
        return 32 * max(int(self.set_rows * self.block_width * self.workload.density), packed) + 36 * self.set_rows

    def run(self, reader: RowReader, scorer: Scorer, engine: Engine) -> Running:
        work = reader.table.source.work(reader.table.roles, engine, features=True)
        tasks = Tasks(work, partial(self._score, reader, scorer), Shuffle(partial(self.pack, reader), self.tasks))
        return engine.aggregate(self._job(tasks, scorer))

    def pack(self, reader: RowReader, items: Iterable[Any]) -> Iterator[tuple[int, bytes]]:
        # Little at a time stays in the cache, but shuffle blocks should not be tiny.
        for rows, block in reader.with_features(items, min(PACK_VALUES, _SHUFFLE_BLOCK_VALUES * self.tasks)):
            for repeat in range(self.workload.repeats):
                dealt = rows._replace(
                    segment=reader.partitioning.segments(rows.position, rows.segment, rows.group, repeat)
                )
                yield from _with_checksums(list(self._shuffle_blocks(dealt, block, repeat)))

    def _shuffle_blocks(self, rows: Rows, block: Block, repeat: int) -> Iterator[tuple[int, bytes]]:
        """The rows are put in order of group once, so that each shuffle block is a slice."""
        labelled = rows.labelled()
        set_of = np.searchsorted(self.segment_sets, rows.segment[labelled], side="right") - 1
        order = labelled[np.argsort(set_of.astype(np.uint16) if self.set_count < 2**16 else set_of, kind="stable")]
        sizes = np.bincount(set_of)
        segment_sets, edges = np.flatnonzero(sizes).tolist(), [0, *np.cumsum(sizes[sizes > 0]).tolist()]
        heads = shuffle_blocks.pack_rows(rows.take(order), edges)
        for index, span in enumerate(map(self.span, range(self.blocks))):
            first = (index * self.workload.repeats + repeat) * self.set_count
            bodies = shuffle_blocks.pack_block(block.choose(np.arange(span.start, span.stop)), order, edges)
            for group, head, body in zip(segment_sets, heads, bodies, strict=True):
                yield first + group, shuffle_blocks.join(first + group, head, body)

    def _score(self, reader: RowReader, scorer: Scorer, payloads: Iterable[bytes]) -> Keyed:
        if payloads := list(payloads):
            index, repeat = divmod(shuffle_blocks.work_item_of(payloads[0]) // self.set_count, self.workload.repeats)
            checksum = sum(int.from_bytes(payload[-8:], "little") for payload in payloads)
            rows, block = shuffle_blocks.unpack(payloads, len(self.span(index)), reader.no_rows())
            del payloads
            bound = scorer.bind(rows, rows.by_position(), [repeat])
            yield index, scorer.score(self.span(index), block, bound)._replace(checksum=checksum)


def _with_checksums(made: list[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
    """Append to each shuffle block a number drawn from the content of them all, such that the numbers sum to zero.

    If a retried task cuts its rows differently, and the work items get some shuffle blocks from each attempt, rows are
    lost and repeated though every count is right. The checksums then no longer cancel.
    """
    if made:
        checksums = np.random.SeedSequence([zlib.crc32(shuffle_block) for _, shuffle_block in made]).generate_state(
            len(made), np.uint64
        )
        for (work_item, shuffle_block), checksum in zip(
            made, (checksums - np.roll(checksums, 1)).tolist(), strict=True
        ):
            yield work_item, shuffle_block + checksum.to_bytes(8, "little")
