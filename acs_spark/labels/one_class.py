"""The indicator of one of a label's classes, for --per-class."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterator

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.labels.base import LabelColumn, Reading
from acs_spark.labels.counts import LabelCounts
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.sources.base import Batch, Column


class OneClass(LabelColumn):
    """It is made from a label that has been checked, and is named after its class."""

    def __init__(self, whole: LabelColumn, code: float) -> None:
        vars(self).update(vars(whole))
        self.whole, self.class_code, self.classes, self.offset = whole, code, None, None
        self.value = code if whole.classes is None else whole.classes[int(code)]
        is_whole_number = isinstance(self.value, float) and self.value.is_integer()
        self.column = Column(str(int(self.value) if is_whole_number else self.value), "boolean")

    @classmethod
    def accepts(cls, column: Column, options: Options) -> bool:
        return False

    def counts(self, of_whole: LabelCounts) -> LabelCounts:
        counts, inside = copy.copy(of_whole), (of_whole.values or Counter())[self.value]
        counts.low, counts.high, counts.values = 0.0, 1.0, Counter({0.0: counts.labelled - inside, 1.0: inside})
        return counts

    def read(self, batch: Batch, *, with_values: bool) -> Reading:
        return self.whole.read(batch, with_values=with_values)

    def code(self, batch: Batch) -> Array:
        codes = self.whole.code(batch)
        return np.where(np.isnan(codes), np.nan, codes == self.class_code)

    def _settle(self, counts: LabelCounts) -> Array:
        return np.arange(2.0)

    def notices(self, counts: LabelCounts) -> Iterator[Notice]:
        """The whole label gives them, once."""
        return iter(())
