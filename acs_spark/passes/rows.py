"""Read a table's rows in a task: give each its position, its coded label and its segment."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from acs_spark.errors import UnstableInput
from acs_spark.kernels.arrays import Array
from acs_spark.labels.any import code_any
from acs_spark.passes.partitioning import Partitioning
from acs_spark.passes.sites import site_numbers
from acs_spark.passes.table import Table
from acs_spark.sources.arrow import numbers_of
from acs_spark.sources.base import Batch
from acs_spark.statistics.blocks import Block, stack


class Rows(NamedTuple):
    """Those with no label are NaN in `label`, and otherwise ignored."""

    position: Array
    label: Array
    segment: Array
    """Their fixed segments; meaningless under random partitioning."""
    side: Array
    """By row: each label's code or the one label's companions; then the given columns and features."""

    def labelled(self) -> Array:
        return np.flatnonzero(~np.isnan(self.label))

    def by_position(self) -> Array:
        """The labelled ones, however they arrived."""
        chosen = self.labelled()
        return chosen[np.argsort(self.position[chosen], kind="stable")]

    def take(self, chosen: Array) -> Rows:
        return Rows(*(values[chosen] for values in self))


def joined(parts: Sequence[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def stacked(parts: Sequence[tuple[Rows, Block]]) -> tuple[Rows, Block]:
    rows, blocks = zip(*parts, strict=True)
    return joined(rows), stack(blocks, [len(part.label) for part in rows])


@dataclass
class RowReader:
    table: Table
    partitioning: Partitioning
    given_features: Sequence[int] = ()

    def numbered(self, batches: Iterable[Batch]) -> Iterator[tuple[Rows, Batch]]:
        """Also checks that the rows are those that the label pass saw."""
        table, positions, keys = self.table, self.partitioning.positions, self.partitioning.keys
        seen: Counter[Any] = Counter()
        numbers = {key: index for index, key in enumerate(keys or [])}
        for batch in batches:
            label, side = (
                code_any(table.labels, batch)
                if len(table.labels) > 1
                else (table.label.code(batch), table.label.companions(batch))
            )
            side += [numbers_of(batch.column(column.name), column.name, table.roles) for column in table.roles.given]
            labelled = ~np.isnan(label)
            first = positions.get(batch.piece, range(0)).start + seen[batch.piece]
            seen[batch.piece] += int(labelled.sum())
            if seen[batch.piece] > len(positions.get(batch.piece, ())):
                raise UnstableInput
            segment = np.zeros(len(label), np.int32)
            if keys is not None:
                segment[:] = numbers.get(batch.store, -1) if batch.site is None else site_numbers(batch.site, numbers)
                if (segment[labelled] < 0).any():
                    raise UnstableInput
            if len(label):
                yield Rows(first + np.cumsum(labelled) - 1, label, segment, np.reshape(side, (-1, len(label))).T), batch

    def labels(self, batches: Iterable[Batch]) -> Rows:
        """Of consecutive pieces. There may be millions of rows, so only what cannot be derived is gathered."""
        labels, sides, segments, last = [], [], [np.empty(0, np.int32)], -1
        for rows, _ in self.numbered(batches):
            labels.append(rows.label)
            sides.append(rows.side)
            last = max(last, int(rows.position[-1]))
            if self.partitioning.keys is not None:
                segments.append(rows.segment)
        label = np.concatenate(labels)
        position = np.cumsum(~np.isnan(label))
        position += last - position[-1]
        return Rows(position, label, np.concatenate(segments), np.concatenate(sides))

    def rows(self, items: Iterable[Any]) -> Iterator[tuple[Rows, Block]]:
        batches = self.table.source.batches(items, self.table.roles, features=True, tally=Counter())
        for rows, batch in self.numbered(batches):
            assert batch.block is not None
            yield (
                self.with_given(rows, batch.block.choose(self.given_choice)) if self.given_features else rows,
                batch.block,
            )

    @property
    def side_width(self) -> int:
        labels = len(self.table.labels)
        return (
            (labels if labels > 1 else self.table.label.companion_count)
            + len(self.table.roles.given)
            + len(self.given_features)
        )

    @property
    def given_choice(self) -> Array:
        return np.sort(self.given_features)

    def with_given(self, rows: Rows, block: Block) -> Rows:
        """`block` holds the features `given_choice`."""
        values = block.dense(0, block.width, np.arange(len(rows.label)))
        return rows._replace(
            side=np.hstack([rows.side, values[np.searchsorted(self.given_choice, self.given_features)].T])
        )

    def with_features(self, items: Iterable[Any], enough: float) -> Iterator[tuple[Rows, Block]]:
        """Batches are joined until they hold `enough` values."""
        parts, size = [], 0
        for rows, block in self.rows(items):
            parts.append((rows, block))
            size += block.size + 3 * len(rows.label)
            if size >= enough:
                yield stacked(parts)
                parts, size = [], 0
        if parts:
            yield stacked(parts)
