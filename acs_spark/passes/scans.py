"""This module reads a few features beside the labels: in all rows, in a random sample of them, or in the head.

The scoring pass reads every feature, by a route. Every other reading of a planned table is a `RowScan`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from acs_spark.engines.base import Engine, Result
from acs_spark.errors import UnstableInput
from acs_spark.kernels.arrays import Array
from acs_spark.passes.plan import Plan, with_recounts
from acs_spark.passes.table import Table
from acs_spark.passes.tasks.rows import RowReader, Rows, joined
from acs_spark.sources.base import Batch, Column, ScanReport
from acs_spark.sources.scans import Scan
from acs_spark.statistics.randomness import random_segments


class Sample(NamedTuple):
    """A sample holds some rows that have a label, with the values of the features that were asked for."""

    rows: Rows
    values: Array
    """`values` has the shape (features, rows), in the order asked for. A missing or infinite value is NaN."""
    extra: dict[str, Array]
    """`extra` holds each of the scan's `extra` columns by its name, with the shape (rows,)."""

    def take(self, chosen: Array) -> Sample:
        """Return the sample of the rows at the places `chosen`, in that order."""
        extra = {name: values[chosen] for name, values in self.extra.items()}
        return Sample(self.rows.take(chosen), self.values.take(chosen, axis=1), extra)


def _joined(parts: Sequence[Sample]) -> Sample:
    extra = {name: np.concatenate([part.extra[name] for part in parts]) for name in parts[0].extra}
    return Sample(joined([part.rows for part in parts]), np.hstack([part.values for part in parts]), extra)


@dataclass(frozen=True)
class RowScan:
    """A scan reads what `Rows` holds of each labelled row, and some of the plan's `features`."""

    plan: Plan
    features: Sequence[int] = ()
    extra: Sequence[Column] = ()
    """The `extra` columns are read too, though they have no role."""
    convert_extra: Callable[[pa.Array | pa.ChunkedArray], Array] = np.asarray
    """`convert_extra` runs in the tasks, and turns the values of an extra column into a NumPy array."""

    def all_rows(self, engine: Engine, function: Callable[[Iterator[Sample]], Result]) -> list[Result]:
        """Return what `function` makes of each task's rows, which come to it in parts and without positions."""
        return self._unnumbered(engine, function, head=None)

    def head(self, engine: Engine, rows: int) -> Sample | None:
        """Return the labelled rows among the first `rows` of the table, or None if the table has no rows."""
        parts = list(chain.from_iterable(self._unnumbered(engine, list, head=rows)))
        return _joined(parts) if parts else None

    def sample(self, engine: Engine, most_rows: int, step: str = "Sampling") -> tuple[Sample, Plan]:
        """Return a random sample of the rows in order of position, and the plan by which they were read.

        The same `most_rows` always gives the same rows. `step` is the name on the progress bar.
        """
        total = self.plan.row_counts.label.labelled
        seed = self.plan.options.seed
        # The rows are dealt into shares as they are into segments, and the first share is the sample.
        shares = math.ceil(total / most_rows)
        table = self._table()
        cutter = self._cutter()

        def attempt(plan: Plan) -> Sample:
            reader = RowReader(table, plan.partitioning)

            def first_share(batches: Iterator[Batch], report: ScanReport) -> list[Sample]:
                parts = []
                for rows, batch in reader.numbered(batches):
                    labelled = rows.labelled()
                    share = random_segments(rows.position[labelled], rows=total, segments=shares, seed=seed, repeat=0)
                    parts.append(cutter(rows, batch, labelled[share == 0]))
                return parts

            scan = Scan(table.source, table.roles, with_features=bool(len(self.features)), step=step)
            parts = list(chain.from_iterable(scan.each_task(engine, first_share)))
            if sum(len(part.rows.label) for part in parts) != math.ceil(total / shares):
                raise UnstableInput
            sample = _joined(parts)
            return sample.take(np.argsort(sample.rows.position))

        return with_recounts(self.plan, engine, attempt)

    def _unnumbered(
        self, engine: Engine, function: Callable[[Iterator[Sample]], Result], head: int | None
    ) -> list[Result]:
        """Return what `function` makes of each task's labelled rows, among the first `head` rows or among all."""
        table = self._table()
        reader = RowReader(table, self.plan.partitioning)
        cutter = self._cutter()

        def parts_of(batches: Iterator[Batch]) -> Iterator[Sample]:
            for batch in batches:
                if batch.height:
                    rows = reader.unnumbered(batch)
                    yield cutter(rows, batch, rows.labelled())

        scan = Scan(table.source, table.roles, with_features=bool(len(self.features)), head=head)
        return scan.each_task(engine, lambda batches, report: function(parts_of(batches)))

    def _table(self) -> Table:
        """Return the plan's table, with only the columns of this scan."""
        table = self.plan.table
        if len(self.features):
            table = table.narrowed(np.unique(self.features))
        return replace(table, roles=replace(table.roles, extra=self.extra, skipped=()))

    def _cutter(self) -> Callable[[Rows, Batch, Array], Sample]:
        """Return the function that takes the chosen rows of a batch. It is sent to tasks, so it holds no plan."""
        # A source gives its features in ascending order.
        places = np.searchsorted(np.unique(self.features), self.features)
        codes = self.plan.table.roles.conversion.missing_codes
        names = [column.name for column in self.extra]
        convert = self.convert_extra

        def cut(rows: Rows, batch: Batch, chosen: Array) -> Sample:
            values = np.empty((0, len(chosen)))  # (features, chosen rows)
            if batch.block is not None:
                values = codes.as_nan(batch.block.dense(0, batch.block.width, chosen))[places]
                values[np.isinf(values)] = np.nan
            extra = {name: convert(batch.columns[name].take(chosen)) for name in names}
            return Sample(rows.take(chosen), values, extra)

        return cut
