"""--where for a source that cannot skip rows by itself, as Parquet files and Spark can."""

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
    return block.cut(0, block.width, rows)


class Filtered(Wrapper[WrapperReport]):
    def __init__(self, data: Source, condition: Condition) -> None:
        super().__init__(data)
        self.condition = condition.bound_to(data)
        used = {part.column for part in self.condition.parts.values()}
        # Text compares with anything, and a column that a text file's sample left empty may hold anything.
        empty = {column.name for column in data.columns if column.kind == "empty"}
        as_text = (self.condition.columns_beside_long_numbers() | empty).intersection(data.untyped)
        self.used = [
            Column(column.name, "text") if column.name in as_text else column.as_stored
            for column in data.columns
            if column.name in used
        ]

    def new_report(self) -> WrapperReport:
        return WrapperReport(of_data=self.data.new_report())

    def inner(self, roles: Roles) -> Roles:
        as_text = {name for name, column in roles.non_features.items() if column.kind == "text"}
        return replace(roles, extra=[*roles.extra, *(column for column in self.used if column.name not in as_text)])

    def _holds(self, batch: Batch) -> Array:
        return self.condition.holds(nested.values_of(self.condition.parts.values(), batch.columns), batch.height)

    def _kept(self, batch: Batch, rows: Array) -> Batch:
        columns = {name: values.take(rows) for name, values in batch.columns.items()}
        return batch._replace(columns=columns, block=batch.block and _cut(batch.block, rows))

    def batches(self, items: Iterable[Any], roles: Roles, *, features: bool, report: WrapperReport) -> Iterator[Batch]:
        for batch in self.data.batches(items, self.inner(roles), features=features, report=report.of_data):
            rows = np.flatnonzero(self._holds(batch))
            report.rows += batch.height
            report.kept_rows += len(rows)
            if len(rows):
                yield batch if len(rows) == batch.height else self._kept(batch, rows)

    def by_column(
        self, splits: Sequence[Any], roles: Roles, choices: Sequence[Array]
    ) -> tuple[Iterator[Batch], Iterator[Block]]:
        assert isinstance(self.data, ColumnSource)
        batches, blocks = self.data.by_column(splits, self.inner(roles), choices)
        if roles.labels:  # a row that has lost its label is ignored, and so no block need be copied
            return (self._unlabelled(batch, roles) for batch in batches), blocks
        masks = [(batch, self._holds(batch)) for batch in batches]
        rows = np.flatnonzero(np.concatenate([mask for _, mask in masks]))
        return (self._kept(batch, np.flatnonzero(mask)) for batch, mask in masks), (
            _cut(block, rows) for block in blocks
        )

    def _unlabelled(self, batch: Batch, roles: Roles) -> Batch:
        rows = pa.array(np.arange(batch.height), mask=~self._holds(batch))
        return batch._replace(
            columns={**batch.columns, **{name: batch.columns[name].take(rows) for name, *_ in roles.labels}}
        )
