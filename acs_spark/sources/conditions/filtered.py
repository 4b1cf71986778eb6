"""This module applies --where to a source that cannot skip rows by itself, as Parquet files and Spark can."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from acs_spark.kernels.arrays import Array
from acs_spark.sources import nested
from acs_spark.sources.base import Batch, Column, ColumnSource, Roles, Source
from acs_spark.sources.conditions.condition import Condition
from acs_spark.sources.wrapper import Wrapper, WrapperReport
from acs_spark.statistics.tiles.blocks import Block


def _cut(block: Block, rows: Array) -> Block:
    """Keep some `rows` of a block, with all of its features. `rows` holds indices, with the shape (kept rows,)."""
    return block.cut(0, block.width, rows)


class Filtered(Wrapper[WrapperReport]):
    """A filtered source reads the condition's columns along with the others, and keeps the rows that meet it."""

    def __init__(self, data: Source, condition: Condition) -> None:
        super().__init__(data)
        self.condition = condition.bound_to(data)
        names = {part.column for part in self.condition.parts.values()}
        # Some columns of a text file are read as text, which compares with anything. A long number would lose digits
        # as a double, and a column that the sample left empty may hold anything.
        empty = {column.name for column in data.columns if column.kind == "empty"}
        as_text = (self.condition.columns_beside_long_numbers() | empty).intersection(data.untyped)
        self.used = [
            Column(column.name, "text") if column.name in as_text else column.as_stored
            for column in data.columns
            if column.name in names
        ]
        """`used` holds the condition's columns, in the form in which the data is asked for them."""

    def new_report(self) -> WrapperReport:
        return WrapperReport(of_data=self.data.new_report())

    def inner(self, roles: Roles) -> Roles:
        # A column that the roles already read as text must stay text.
        as_text = {name for name, column in roles.non_features.items() if column.kind == "text"}
        added = [column for column in self.used if column.name not in as_text]
        return replace(roles, extra=[*roles.extra, *added])

    def _holds(self, batch: Batch) -> Array:
        """Mark the rows of a batch that meet the condition. The result has the shape (rows,)."""
        values = nested.values_of(self.condition.parts.values(), batch.columns)
        return self.condition.holds(values, batch.height)

    def _kept(self, batch: Batch, rows: Array) -> Batch:
        """Keep some `rows` of a batch. `rows` holds indices, with the shape (kept rows,)."""
        columns = {name: values.take(rows) for name, values in batch.columns.items()}
        block = None if batch.block is None else _cut(batch.block, rows)
        return batch._replace(columns=columns, block=block)

    def batches(self, items: Iterable[Any], roles: Roles, *, features: bool, report: WrapperReport) -> Iterator[Batch]:
        for batch in self.data.batches(items, self.inner(roles), features=features, report=report.of_data):
            rows = np.flatnonzero(self._holds(batch))  # (kept rows,)
            report.rows += batch.height
            report.kept_rows += len(rows)
            if len(rows):
                yield batch if len(rows) == batch.height else self._kept(batch, rows)

    def by_column(
        self, splits: Sequence[Any], roles: Roles, choices: Sequence[Array]
    ) -> tuple[Iterator[Batch], Iterator[Block]]:
        assert isinstance(self.data, ColumnSource)
        batches, blocks = self.data.by_column(splits, self.inner(roles), choices)
        if roles.labels:
            # A row that has lost its label is ignored, and so no block need be copied.
            return (self._unlabelled(batch, roles) for batch in batches), blocks
        marked = [(batch, self._holds(batch)) for batch in batches]
        rows = np.flatnonzero(np.concatenate([mask for _, mask in marked]))  # (kept rows of all the splits,)
        kept_batches = (self._kept(batch, np.flatnonzero(mask)) for batch, mask in marked)
        kept_blocks = (_cut(block, rows) for block in blocks)
        return kept_batches, kept_blocks

    def _unlabelled(self, batch: Batch, roles: Roles) -> Batch:
        """Make the labels null in the rows that do not meet the condition."""
        rows_or_nulls = pa.array(np.arange(batch.height), mask=~self._holds(batch))  # (rows,)
        labels = {label.name: batch.columns[label.name].take(rows_or_nulls) for label in roles.labels}
        return batch._replace(columns={**batch.columns, **labels})
