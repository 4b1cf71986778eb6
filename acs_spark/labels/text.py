"""This module reads a label of words."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark import limits
from acs_spark.errors import UnstableInput, listing
from acs_spark.kernels.arrays import Array
from acs_spark.labels.base import LabelColumn, Reading
from acs_spark.labels.counts import LabelCounts
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.sources.base import Batch, Column
from acs_spark.sources.values.arrow import to_floats, to_texts


class TextLabel(LabelColumn):
    """A text label holds classes in no order. Each class is coded by its place among the sorted names."""

    is_text = True

    @classmethod
    def accepts(cls, column: Column, options: Options) -> bool:
        return column.kind == "text"

    def _texts(self, batch: Batch) -> pa.Array:
        return to_texts(batch.columns[self.column.name], self.null_values)

    def read(self, batch: Batch, *, with_values: bool) -> Reading:
        coded = pc.dictionary_encode(self._texts(batch))
        places = coded.indices.drop_null().to_numpy()
        counts = LabelCounts(rows=len(coded), labelled=len(places), values=None)
        names = None
        if with_values and len(coded.dictionary) <= limits.CLASSES:
            names = coded.dictionary.to_pylist()
            counts.values = Counter(dict(zip(names, np.bincount(places).tolist(), strict=True)))
        return Reading(counts, coded.is_valid().to_numpy(zero_copy_only=False), places, names)

    def _settle(self, counts: LabelCounts) -> Array:
        self.classes = sorted(counts.values or ())
        return np.arange(len(self.classes), dtype=float)

    def code(self, batch: Batch) -> Array:
        texts = self._texts(batch)
        codes = pc.index_in(texts, pa.array(self.classes, pa.string()))
        if codes.null_count != texts.null_count:
            # Some row has a class that the label pass did not see.
            raise UnstableInput
        return to_floats(codes)

    def notices(self, counts: LabelCounts) -> Iterator[Notice]:
        yield from super().notices(counts)
        classes = self.classes or []
        if len(classes) > 2 and not self.per_class:
            yield Notice(
                "label-coding",
                f"Label {self.column.name!r} is taken as {len(classes):,} classes in no order: {listing(classes)}.",
            )
        cleaned_names = {str(name).strip().casefold() for name in classes}
        if len(cleaned_names) < len(classes):
            yield Notice(
                "similar-classes",
                "Some classes differ only by letter case or spaces. They count as different; clean the label if "
                "they are not.",
            )
