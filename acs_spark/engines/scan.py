"""What the tasks of the scoring pass do, on each route. Every route ends in `Scan._summarize`."""

from __future__ import annotations

import pickle
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from acs_spark.arrays import Array
from acs_spark.blocks import Block, stack
from acs_spark.engines.base import Engine, Items, Job, Keyed, Shuffle
from acs_spark.engines.plan import PACK_VALUES, Plan
from acs_spark.errors import UnstableInput
from acs_spark.labels import Coding, site_numbers
from acs_spark.scoring import Scoring
from acs_spark.segments import Segments, random_segments
from acs_spark.sources.base import Batch, ColumnSource, Roles, Source
from acs_spark.state import State


class Partial(NamedTuple):
    """One block of features on some of the rows."""

    state: State
    decoys: State | None
    rows: int
    position_sum: int
    receipt: int
    """The sum of its packets' receipts. Over a whole shuffle they cancel."""


class Rows(NamedTuple):
    """Rows in order of position. Those with no label are NaN in `label`, and otherwise ignored."""

    position: Array
    label: Array
    segment: Array
    """Their fixed segments; meaningless under random partitioning."""

    def labelled(self) -> Array:
        return np.flatnonzero(~np.isnan(self.label))

    def take(self, chosen: Array) -> Rows:
        return Rows(*(values[chosen] for values in self))


def _joined(parts: Sequence[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def _stacked(parts: Sequence[tuple[Rows, Block]]) -> tuple[Rows, Block]:
    return _joined([rows for rows, _ in parts]), stack(
        [block for _, block in parts], [len(rows.label) for rows, _ in parts]
    )


@dataclass
class Scan:
    source: Source
    roles: Roles
    plan: Plan
    scoring: Scoring
    coding: Coding
    seed: int
    positions: dict[Any, range]
    """The positions of each piece's labelled rows, as the label pass counted them."""
    segment_keys: list[Any] | None
    """The site or store of each segment; None under random partitioning."""
    decoy_sources: Array
    decoy_keys: Array

    def job(self, engine: Engine) -> Job:
        plan = self.plan
        sizes = plan.state_bytes + 8 * len(self.decoy_keys) * plan.state_width, plan.partials
        if plan.route == "columns":
            return Job(Items(plan.tasks, plan.tasks), None, self.score_columns, self.merge, *sizes)
        work = self.source.work(self.roles, engine, features=True)
        if plan.route == "stored":
            return Job(work, None, self.score_stored, self.merge, *sizes)
        return Job(work, Shuffle(self.pack, plan.tasks), self.score_packets, self.merge, *sizes)

    def merge(self, left: Partial, right: Partial) -> Partial:
        decoys = (
            self.scoring.merge(left.decoys, right.decoys)
            if left.decoys and right.decoys
            else left.decoys or right.decoys
        )
        return Partial(
            self.scoring.merge(left.state, right.state),
            decoys,
            left.rows + right.rows,
            left.position_sum + right.position_sum,
            left.receipt + right.receipt,
        )

    def _read(self, items: Iterable[Any], *, features: bool) -> Iterator[tuple[Rows, Batch]]:
        """Number the rows, and check that they are those that the label pass saw."""
        seen: Counter[Any] = Counter()
        numbers = {key: index for index, key in enumerate(self.segment_keys or [])}
        for batch in self.source.batches(items, self.roles, features=features, tally=Counter()):
            label = self.coding.encode(batch.label)
            labelled = ~np.isnan(label)
            first = self.positions.get(batch.piece, range(0)).start + seen[batch.piece]
            seen[batch.piece] += int(labelled.sum())
            if seen[batch.piece] > len(self.positions.get(batch.piece, ())):
                raise UnstableInput
            segment = np.zeros(len(label), np.int32)
            if self.segment_keys is not None:
                segment[:] = numbers.get(batch.store, -1) if batch.site is None else site_numbers(batch.site, numbers)
                if (segment[labelled] < 0).any():
                    raise UnstableInput
            if len(label):
                yield Rows(first + np.cumsum(labelled) - 1, label, segment), batch

    def _segment(self, rows: Rows, repeat: int) -> Array:
        if self.segment_keys is not None:
            return rows.segment
        position = np.maximum(rows.position, 0)
        return random_segments(
            position, rows=self.plan.rows, segments=self.plan.segments, seed=self.seed, repeat=repeat
        )

    def _summarize(
        self, index: int, block: Block, partitions: dict[int, Segments], position: Array, receipt: int = 0
    ) -> tuple[int, Partial]:
        """`partitions` holds the block's rows as each repeat divides them."""
        states = (
            segments.summarize(block, self.scoring, first_partition=repeat == 0)
            for repeat, segments in partitions.items()
        )
        span, decoys = self.plan.span(index), None
        own = slice(*np.searchsorted(self.decoy_sources, [span.start, span.stop]))
        # Decoys permuted anew for each repeat would be steadier than real features, and too easy to beat.
        if 0 in partitions and own.stop > own.start:
            decoys = partitions[0].summarize_decoys(
                block, self.scoring, self.decoy_sources[own] - span.start, self.decoy_keys[own], position
            )
        taken = next(iter(partitions.values())).rows
        rows, position_sum = len(partitions) * len(taken), len(partitions) * int(position[taken].sum())
        return index, Partial(reduce(self.scoring.merge, states), decoys, rows, position_sum, receipt)

    def _labels(self, items: Iterable[Any]) -> Rows:
        """Of consecutive pieces. There may be millions of rows, so only what cannot be derived is gathered."""
        labels, segments, last = [], [np.empty(0, np.int32)], -1
        for rows, _ in self._read(items, features=False):
            labels.append(rows.label)
            last = max(last, int(rows.position[-1]))
            if self.segment_keys is not None:
                segments.append(rows.segment)
        label = np.concatenate(labels)
        position = np.cumsum(~np.isnan(label))
        position += last - position[-1]
        return Rows(position, label, np.concatenate(segments))

    def score_columns(self, tasks: Iterable[int]) -> Keyed:
        source, plan = self.source, self.plan
        assert isinstance(source, ColumnSource)
        for task in tasks:
            group, share = divmod(task, plan.tasks // plan.group_count)
            stores = range(source.store_count)
            if plan.group_count > 1:
                assert self.segment_keys is not None
                stores = range(self.segment_keys[plan.groups[group]], self.segment_keys[plan.groups[group + 1] - 1] + 1)
            rows = self._labels(source.items_of(stores))
            partitions = {
                repeat: Segments(rows.label, self._segment(rows, repeat), rows.labelled())
                for repeat in range(plan.repeats)
            }
            position = rows.position
            del rows
            indices = Items(plan.blocks, plan.tasks // plan.group_count).of_task(share)
            blocks = source.blocks(stores, self.roles, map(plan.span, indices))
            for index in indices:
                yield self._summarize(index, next(blocks), partitions, position)

    def _gathered(self, items: Iterable[Any], enough: float) -> Iterator[tuple[Rows, Block]]:
        """Join batches until they hold `enough` values."""
        parts, size = [], 0
        for rows, batch in self._read(items, features=True):
            assert batch.block is not None
            parts.append((rows, batch.block))
            size += batch.block.size + 3 * len(rows.label)
            if size >= enough:
                yield _stacked(parts)
                parts, size = [], 0
        if parts:
            yield _stacked(parts)

    def score_stored(self, items: Iterable[Any]) -> Keyed:
        for rows, block in self._gathered(items, np.inf):
            kept = _by_position(rows, rows.labelled())
            if len(kept):
                rows = rows.take(kept)
                partitions = {0: Segments(rows.label, rows.segment, np.arange(len(kept)))}
                for index in range(self.plan.blocks):
                    span = self.plan.span(index)
                    yield self._summarize(index, block.cut(span.start, span.stop, kept), partitions, rows.position)

    def pack(self, items: Iterable[Any]) -> Iterator[tuple[int, bytes]]:
        for rows, block in self._gathered(items, PACK_VALUES / 2):
            for repeat in range(self.plan.repeats):
                yield from _with_receipts(
                    list(self._packets(rows._replace(segment=self._segment(rows, repeat)), block, repeat))
                )

    def _packets(self, rows: Rows, block: Block, repeat: int) -> Iterator[tuple[int, bytes]]:
        plan, labelled = self.plan, rows.labelled()
        group_of = np.searchsorted(plan.groups, rows.segment[labelled], side="right") - 1
        order = np.argsort(group_of, kind="stable")
        groups, starts = np.unique(group_of[order], return_index=True)
        for group, chosen in zip(groups, np.split(labelled[order], starts[1:]), strict=False):
            own_rows = rows.take(chosen)
            for index in range(plan.blocks):
                span = plan.span(index)
                packet = index, repeat, own_rows, block.cut(span.start, span.stop, chosen)
                yield ((index * plan.repeats + repeat) * plan.group_count + group, pickle.dumps(packet, protocol=5))

    def score_packets(self, payloads: Iterable[bytes]) -> Keyed:
        parts, receipt = [], 0
        for payload in payloads:
            index, repeat, rows, block = pickle.loads(payload)
            parts.append((rows, block))
            receipt += int.from_bytes(payload[-8:], "little")
        if parts:
            rows, block = _stacked(parts)
            del parts
            segments = Segments(rows.label, rows.segment, _by_position(rows, rows.labelled()))
            yield self._summarize(index, block, {repeat: segments}, rows.position, receipt)


def _by_position(rows: Rows, chosen: Array) -> Array:
    return chosen[np.argsort(rows.position[chosen], kind="stable")]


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
