"""This module makes a label of one class against the rest, for --per-class."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.labels.base import LabelColumn, Reading
from acs_spark.labels.counts import LabelCounts
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.sources.base import Batch, Column, Roles


class OneClass(LabelColumn):
    """A one-class label is 1 in the rows of one class of the `whole` label, and 0 in those of the other classes.

    It is made from a label that has been checked, and its column is named after its class.
    """

    def __init__(self, whole: LabelColumn, code: float, roles: Roles, options: Options) -> None:
        self.whole = whole
        self.class_code = code
        self.value = code if whole.classes is None else whole.classes[int(code)]
        """`value` is the class as the label column holds it, and as the counts of the whole label know it."""
        is_whole_number = isinstance(self.value, float) and self.value.is_integer()
        name = str(int(self.value) if is_whole_number else self.value)
        super().__init__(Column(name, "boolean"), roles, options)
        # An indicator has no offset, even if its class has the name of a column that has one.
        self.offset = None

    @classmethod
    def accepts(cls, column: Column, options: Options) -> bool:
        """Accept no column, since this label is only ever made from another one."""
        return False

    def counts(self, of_whole: LabelCounts) -> LabelCounts:
        """Return the counts of this indicator, from those of the whole label."""
        rows_in_class = 0 if of_whole.values is None else of_whole.values[self.value]
        values = Counter({0.0: of_whole.labelled - rows_in_class, 1.0: rows_in_class})
        return replace(of_whole, low=0.0, high=1.0, values=values)

    def read(self, batch: Batch, *, with_values: bool) -> Reading:
        return self.whole.read(batch, with_values=with_values)

    def code(self, batch: Batch) -> Array:
        codes = self.whole.code(batch)
        return np.where(np.isnan(codes), np.nan, codes == self.class_code)

    def _settle(self, counts: LabelCounts) -> Array:
        return np.arange(2.0)

    def notices(self, counts: LabelCounts) -> Iterator[Notice]:
        """Yield nothing: the whole label gives its notices once, for all its classes."""
        return iter(())
