"""This module reads a table's rows in a task, and gives each its position, its coded label and any fixed segment."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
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

VALUES_BESIDE_FEATURES = 3
"""A row counts as this many values besides its features, for its position, its label and its segment."""


class Rows(NamedTuple):
    """A `Rows` holds all that scoring needs of some rows, except their features.

    Each array has the shape (rows,), unless another is stated.
    """

    position: Array
    """`position` is a row's place among all the labelled rows of the table."""
    label: Array
    """`label` is NaN for a row that has none, which is then ignored. With several labels, it is 0 if a row has any."""
    segment: Array
    """`segment` is the segment that the table fixes. Random partitioning leaves it unset, except in a shuffle."""
    given: Array
    """`given` has the shape (rows, given columns + given features), with the given columns first."""
    labels: Array | None = None
    """`labels` holds the codes of every label if there are several, with the shape (rows, labels)."""
    hazard: Array | None = None
    """`hazard` is the cumulative hazard, if the label is a survival time."""
    group: Array | None = None
    """`group` is the code of a row's group, with --groups."""

    def label_at(self, place: int) -> Array:
        """Return the codes of the label at this place among those that were read, with the shape (rows,)."""
        return self.label if self.labels is None else self.labels[:, place]

    def labelled(self) -> Array:
        """Return the places of the rows that have a label, in ascending order."""
        return np.flatnonzero(~np.isnan(self.label))

    def by_position(self) -> Array:
        """Return the places of the rows that have a label in order of position, however they arrived."""
        chosen = self.labelled()
        return chosen[np.argsort(self.position[chosen], kind="stable")]

    def arrays(self) -> dict[str, Array]:
        """Return the fields that are not None, by name."""
        return {name: values for name, values in self._asdict().items() if values is not None}

    def take(self, chosen: Array) -> Rows:
        """Return the rows at the places `chosen`, in that order."""
        return Rows(**{name: values[chosen] for name, values in self.arrays().items()})


def joined(parts: Sequence[Rows]) -> Rows:
    """Join some rows, one part below the other."""
    arrays = {}
    for name in parts[0].arrays():
        arrays[name] = np.concatenate([getattr(part, name) for part in parts])
    return Rows(**arrays)


def stacked(parts: Sequence[tuple[Rows, Block]]) -> tuple[Rows, Block]:
    """Join some rows and their blocks of features, one part below the other."""
    all_rows = [rows for rows, _ in parts]
    blocks = [block for _, block in parts]
    return joined(all_rows), stack(blocks, [len(rows.label) for rows in all_rows])


@dataclass
class RowReader:
    """A row reader is sent to the tasks, where it turns the batches of a source into `Rows`."""

    table: Table
    partitioning: Partitioning
    given_features: Sequence[int] = ()
    """`given_features` lists the places of the features that are added to the given columns."""

    def unnumbered(self, batch: Batch) -> Rows:
        """Return the rows of a batch, with positions that count from its start, and with no segment set."""
        labels = self.table.labels
        label, several = code_any(labels, batch)
        return Rows(
            position=np.cumsum(~np.isnan(label), dtype=np.int64) - 1,
            label=label,
            segment=np.zeros(len(label), np.int32),
            given=self.table.given_values(batch).T,
            labels=several,
            hazard=labels[0].hazard(batch),
            group=self._group_codes(batch),
        )

    def _group_codes(self, batch: Batch) -> Array | None:
        roles = self.table.roles
        if GROUP not in roles.by_role:
            return None
        return group_codes(batch.columns[roles.by_role[GROUP].name], roles.conversion.null_values)

    def numbered(self, batches: Iterable[Batch]) -> Iterator[tuple[Rows, Batch]]:
        """Yield each batch that is not empty beside its rows, which have their positions and any fixed segments.

        `UnstableInput` is raised if a split has more rows than the label pass saw, or a row has an unknown segment.
        """
        keys = self.partitioning.keys
        segment_numbers = {key: number for number, key in enumerate(keys or [])}
        seen: Counter[Any] = Counter()  # This counts the labelled rows of each split so far.
        for batch in batches:
            if not batch.height:
                continue
            rows = self.unnumbered(batch)
            expected = self.partitioning.positions.get(batch.split, range(0))
            first_position = expected.start + seen[batch.split]
            seen[batch.split] += int(rows.position[-1]) + 1
            if seen[batch.split] > len(expected):
                raise UnstableInput
            if keys is not None:
                rows.segment[:] = self._fixed_segments(batch, segment_numbers)
                if (rows.segment[rows.labelled()] < 0).any():
                    raise UnstableInput
            rows.position[:] += first_position
            yield rows, batch

    def _fixed_segments(self, batch: Batch, segment_numbers: Mapping[Any, int]) -> Array | int:
        """Return the segment of each row's site, or the one of the batch's input partition. It is -1 if unknown."""
        site = self.table.roles.by_role.get(SITE)
        if site is None:
            return segment_numbers.get(batch.input_partition, -1)
        return site_numbers(batch.columns[site.name], segment_numbers)

    def no_rows(self) -> Rows:
        """Return empty arrays with the types and the widths that this reader's rows have."""
        labels = self.table.labels
        given = len(self.table.roles.given) + len(self.given_features)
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
        """Return all the rows of the `batches`, whose splits must have consecutive positions.

        There may be millions of rows, so only what cannot be derived is gathered. The positions are worked out at the
        end, and `segment` is left empty unless the table fixes it.
        """
        parts = []
        last_position = -1
        for rows, _ in self.numbered(batches):
            last_position = max(last_position, int(rows.position[-1]))
            segment = rows.segment if self.partitioning.keys is not None else np.empty(0, np.int32)
            parts.append(rows._replace(position=np.empty(0, np.int64), segment=segment))
        rows = joined(parts)
        position = np.cumsum(~np.isnan(rows.label))
        position += last_position - position[-1]
        return rows._replace(position=position)

    def rows(self, items: Iterable[Any]) -> Iterator[tuple[Rows, Block]]:
        """Read a task's `items`, and yield the rows of each batch with the block of all their features."""
        source = self.table.source
        batches = source.batches(items, self.table.roles, features=True, report=source.new_report())
        for rows, batch in self.numbered(batches):
            assert batch.block is not None
            if self.given_features:
                yield self.with_given(rows, batch.block.choose(self.given_choice)), batch.block
            else:
                yield rows, batch.block

    @property
    def given_choice(self) -> Array:
        """Return the given features in ascending order, which is how a source or a block must be asked for them."""
        return np.sort(self.given_features)

    def with_given(self, rows: Rows, block: Block) -> Rows:
        """Return the rows with the given features added to `given`. `block` holds the features `given_choice`."""
        codes = self.table.roles.conversion.missing_codes
        values = codes.as_nan(block.dense(0, block.width, np.arange(len(rows.label))))  # (given features, rows)
        order = np.searchsorted(self.given_choice, self.given_features)
        return rows._replace(given=np.hstack([rows.given, values[order].T]))

    def with_features(self, items: Iterable[Any], enough: float) -> Iterator[tuple[Rows, Block]]:
        """Yield what `rows` does, but with the batches joined until they hold `enough` values."""
        parts = []
        size = 0
        for rows, block in self.rows(items):
            parts.append((rows, block))
            size += block.size + VALUES_BESIDE_FEATURES * len(rows.label)
            if size >= enough:
                yield stacked(parts)
                parts = []
                size = 0
        if parts:
            yield stacked(parts)
