"""Read a table's rows in a task: give each its position, its coded label and its segment."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from acs_spark.errors import UnstableInput
from acs_spark.kernels.arrays import Array
from acs_spark.labels.several import code_any
from acs_spark.options.roles import GROUP, SITE
from acs_spark.passes.counting.groups import group_codes
from acs_spark.passes.counting.sites import site_numbers
from acs_spark.passes.partitioning.segments import Partitioning
from acs_spark.passes.table import Table
from acs_spark.sources.base import Batch
from acs_spark.statistics.tiles.blocks import Block, stack


class Rows(NamedTuple):
    """All that scoring needs of some rows, but their features. Each array's first axis is the row."""

    position: Array
    """Among all labelled rows of the table."""
    label: Array
    """NaN for a row that has none, which is then ignored. With several labels, 0 for a row that has any."""
    segment: Array
    """Their fixed segments; meaningless under random partitioning."""
    given: Array
    """A column for each given column, and then for each given feature."""
    labels: Array | None = None
    """A column for each label, if there are several."""
    hazard: Array | None = None
    """The cumulative hazard, if the label is a survival time."""
    group: Array | None = None
    """The code of its group, with --groups."""

    def label_at(self, place: int) -> Array:
        """The codes of one of the labels that were read."""
        return self.label if self.labels is None else self.labels[:, place]

    def labelled(self) -> Array:
        return np.flatnonzero(~np.isnan(self.label))

    def by_position(self) -> Array:
        """The labelled ones, however they arrived."""
        chosen = self.labelled()
        return chosen[np.argsort(self.position[chosen], kind="stable")]

    def arrays(self) -> dict[str, Array]:
        return {name: values for name, values in self._asdict().items() if values is not None}

    def take(self, chosen: Array) -> Rows:
        return Rows(**{name: values[chosen] for name, values in self.arrays().items()})


def joined(parts: Sequence[Rows]) -> Rows:
    return Rows(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].arrays()})


def stacked(parts: Sequence[tuple[Rows, Block]]) -> tuple[Rows, Block]:
    rows, blocks = zip(*parts, strict=True)
    return joined(rows), stack(blocks, [len(part.label) for part in rows])


@dataclass
class RowReader:
    table: Table
    partitioning: Partitioning
    given_features: Sequence[int] = ()

    def unnumbered(self, batch: Batch) -> Rows:
        """Positions count from the batch's first row, and no segment is set."""
        labels, roles = self.table.labels, self.table.roles
        label, several = code_any(labels, batch)
        return Rows(
            position=np.cumsum(~np.isnan(label), dtype=np.int64) - 1,
            label=label,
            segment=np.zeros(len(label), np.int32),
            given=self.table.given_values(batch).T,
            labels=several,
            hazard=labels[0].hazard(batch),
            group=None
            if GROUP not in roles.by_role
            else group_codes(batch.columns[roles.by_role[GROUP].name], roles.conversion.null_values),
        )

    def numbered(self, batches: Iterable[Batch]) -> Iterator[tuple[Rows, Batch]]:
        """Also checks that the rows are those that the label pass saw."""
        positions, keys, site = self.partitioning.positions, self.partitioning.keys, self.table.roles.by_role.get(SITE)
        seen: Counter[Any] = Counter()
        numbers = {key: index for index, key in enumerate(keys or [])}
        for batch in (batch for batch in batches if batch.height):
            rows = self.unnumbered(batch)
            first = positions.get(batch.split, range(0)).start + seen[batch.split]
            seen[batch.split] += int(rows.position[-1]) + 1
            if seen[batch.split] > len(positions.get(batch.split, ())):
                raise UnstableInput
            if keys is not None:
                partition = numbers.get(batch.input_partition, -1)
                rows.segment[:] = partition if site is None else site_numbers(batch.columns[site.name], numbers)
                if (rows.segment[rows.labelled()] < 0).any():
                    raise UnstableInput
            rows.position[:] += first
            yield rows, batch

    def no_rows(self) -> Rows:
        """Empty arrays of the right types and widths."""
        labels, given = self.table.labels, len(self.table.roles.given) + len(self.given_features)
        return Rows(
            position=np.empty(0, np.int64),
            label=np.empty(0),
            segment=np.empty(0, np.int32),
            given=np.empty((0, given)),
            labels=np.empty((0, len(labels))) if len(labels) > 1 else None,
            hazard=np.empty(0) if labels[0].has_hazard else None,
            group=np.empty(0) if GROUP in self.table.roles.by_role else None,
        )

    def without_features(self, batches: Iterable[Batch]) -> Rows:
        """Of consecutive splits. There may be millions of rows, so only what cannot be derived is gathered."""
        parts, last = [], -1
        for rows, _ in self.numbered(batches):
            last = max(last, int(rows.position[-1]))
            segment = rows.segment if self.partitioning.keys is not None else np.empty(0, np.int32)
            parts.append(rows._replace(position=np.empty(0, np.int64), segment=segment))
        rows = joined(parts)
        position = np.cumsum(~np.isnan(rows.label))
        position += last - position[-1]
        return rows._replace(position=position)

    def rows(self, items: Iterable[Any]) -> Iterator[tuple[Rows, Block]]:
        source = self.table.source
        batches = source.batches(items, self.table.roles, features=True, report=source.new_report())
        for rows, batch in self.numbered(batches):
            assert batch.block is not None
            yield (
                self.with_given(rows, batch.block.choose(self.given_choice)) if self.given_features else rows,
                batch.block,
            )

    @property
    def given_choice(self) -> Array:
        return np.sort(self.given_features)

    def with_given(self, rows: Rows, block: Block) -> Rows:
        """`block` holds the features `given_choice`."""
        codes = self.table.roles.conversion.missing_codes
        values = codes.as_nan(block.dense(0, block.width, np.arange(len(rows.label))))
        return rows._replace(
            given=np.hstack([rows.given, values[np.searchsorted(self.given_choice, self.given_features)].T])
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
