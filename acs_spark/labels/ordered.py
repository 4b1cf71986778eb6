"""This module reads an ordered categorical label, such as low < mid < high."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from acs_spark.errors import ScreeningError, listing
from acs_spark.kernels.arrays import Array
from acs_spark.labels.base import LabelColumn, Reading
from acs_spark.labels.counts import LabelCounts
from acs_spark.labels.text import TextLabel
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.sources.base import Batch, Column


class OrderedLabel(TextLabel):
    """An ordered label is read as text, and each level is coded by its place in the declared order."""

    is_text = False

    @classmethod
    def accepts(cls, column: Column, options: Options) -> bool:
        return column.ordered and options.label_type != "classes"

    def read(self, batch: Batch, *, with_values: bool) -> Reading:
        reading = super().read(batch, with_values=with_values)
        values = batch.columns[self.column.name]
        if self.column.levels and not pa.types.is_dictionary(values.type):
            reading.counts.orders.add(self.column.levels)
        chunks = values.chunks if isinstance(values, pa.ChunkedArray) else [values]
        for chunk in chunks:
            if isinstance(chunk, pa.DictionaryArray):
                reading.counts.orders.add(tuple(chunk.dictionary.drop_null().cast(pa.string()).to_pylist()))
        return reading

    def _settle(self, counts: LabelCounts) -> Array:
        levels = max(counts.orders, key=len, default=())
        # A batch may list only some of the levels, but they must be in the order of the longest list.
        orders_agree = all(order == tuple(level for level in levels if level in order) for order in counts.orders)
        if counts.values is None or not orders_agree or not counts.values.keys() <= set(levels):
            raise ScreeningError(
                f"Label column {self.column.name!r} is ordered, but has too many levels, or its parts list them in "
                "different ways. Write it with one list of levels, or give --label-type classes."
            )
        if len(counts.values) > 2:
            # A level that never occurs still takes up a code.
            self.classes = list(levels)
        else:
            self.classes = [level for level in levels if level in counts.values]
        return np.array([code for code, level in enumerate(self.classes) if level in counts.values], float)

    def notices(self, counts: LabelCounts) -> Iterator[Notice]:
        # The notices of `TextLabel` are skipped, since they are about classes in no order.
        yield from LabelColumn.notices(self, counts)
        if self.classes is not None and len(self.classes) > 2:
            yield Notice(
                "label-coding",
                f"Label {self.column.name!r} is coded 0, 1, ... in its own order: {listing(self.classes)}.",
            )
