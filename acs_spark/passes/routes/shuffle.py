"""Tasks pack their rows into a packet for each unit, and a shuffle brings each unit's packets together."""

from __future__ import annotations

import math
import pickle
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from acs_spark.engines.base import Engine, Keyed, Shuffle, Tasks
from acs_spark.kernels.arrays import Array
from acs_spark.passes.routes.base import Route, Workload, group_edges
from acs_spark.passes.rows import RowReader, Rows, stacked
from acs_spark.passes.scorer import Scorer
from acs_spark.statistics.blocks import Block
from acs_spark.statistics.segments import Segments

UNIT_VALUES = 2**23
PACK_VALUES = 2**22
"""What a task gathers before it cuts packets."""


class ShuffleRoute(Route):
    name = "shuffle"
    summary = "rows are packed by segment and feature block, then shuffled"

    @classmethod
    def applies(cls, workload: Workload) -> bool:
        return True

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        self.block_width = self._even_width(int(UNIT_VALUES / (self.group_rows * workload.density)))
        self.tasks = self.partials * self.blocks
        # Each block also carries every row's label, position and segment.
        self.shuffled_bytes = 8 * workload.values + 20 * workload.repeats * workload.rows * self.blocks

    def _groups(self) -> Array:
        load = self.workload
        unit_values = min(UNIT_VALUES, math.ceil(load.rows * (load.features * load.density + 3) / load.slots))
        # Blocks of at least 256 features keep the labels a small part of the shuffle.
        return group_edges(load.sizes, unit_values // (min(math.ceil(load.features * load.density), 256) + 3))

    @property
    def partials(self) -> int:
        return self.group_count * self.workload.repeats

    def _data_bytes(self) -> int:
        packed = min(PACK_VALUES, self.workload.rows * self.workload.features)
        return 32 * max(int(self.group_rows * self.block_width * self.workload.density), packed) + 36 * self.group_rows

    def run(self, reader: RowReader, scorer: Scorer, engine: Engine) -> Keyed:
        work = reader.table.source.work(reader.table.roles, engine, features=True)
        tasks = Tasks(work, partial(self._score, scorer), Shuffle(partial(self.pack, reader), self.tasks))
        return engine.aggregate(self._job(tasks, scorer))

    def pack(self, reader: RowReader, items: Iterable[Any]) -> Iterator[tuple[int, bytes]]:
        for rows, block in reader.with_features(items, PACK_VALUES / 2):
            for repeat in range(self.workload.repeats):
                dealt = rows._replace(segment=reader.segments(rows, repeat))
                yield from _with_receipts(list(self._packets(dealt, block, repeat)))

    def _packets(self, rows: Rows, block: Block, repeat: int) -> Iterator[tuple[int, bytes]]:
        labelled = rows.labelled()
        group_of = np.searchsorted(self.groups, rows.segment[labelled], side="right") - 1
        order = np.argsort(group_of, kind="stable")
        groups, starts = np.unique(group_of[order], return_index=True)
        for group, chosen in zip(groups, np.split(labelled[order], starts[1:]), strict=False):
            own_rows = rows.take(chosen)
            for index, span in enumerate(map(self.span, range(self.blocks))):
                packet = index, repeat, own_rows, block.cut(span.start, span.stop, chosen)
                unit = (index * self.workload.repeats + repeat) * self.group_count + group
                yield unit, pickle.dumps(packet, protocol=5)

    def _score(self, scorer: Scorer, payloads: Iterable[bytes]) -> Keyed:
        parts, receipt = [], 0
        for payload in payloads:
            index, repeat, rows, block = pickle.loads(payload)
            parts.append((rows, block))
            receipt += int.from_bytes(payload[-8:], "little")
        if parts:
            rows, block = stacked(parts)
            del parts
            partitions = {repeat: Segments(rows.label, rows.segment, rows.by_position())}
            yield index, scorer.score(self.span(index), block, partitions, rows.position)._replace(receipt=receipt)


def _with_receipts(packets: list[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
    """Append to each packet a number drawn from the content of them all, such that the numbers sum to zero.

    If a retried task cuts its rows differently, and the units get some packets from each attempt, rows are
    lost and repeated though every count is right. The receipts then no longer cancel.
    """
    if packets:
        receipts = np.random.SeedSequence([zlib.crc32(packet) for _, packet in packets]).generate_state(
            len(packets), np.uint64
        )
        for (unit, packet), receipt in zip(packets, (receipts - np.roll(receipts, 1)).tolist(), strict=True):
            yield unit, packet + receipt.to_bytes(8, "little")
