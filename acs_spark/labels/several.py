"""This module decides which rows count when there are several labels: a row counts if it has any of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.labels.base import LabelColumn, Reading
from acs_spark.labels.counts import LabelCounts
from acs_spark.sources.base import Batch


def read_any(readings: Sequence[Reading]) -> Reading:
    """Return the reading of a stand-in label, which is 0 in each row that has any of the labels that were read."""
    labelled = np.any([reading.labelled for reading in readings], axis=0)
    counts = LabelCounts(rows=len(labelled), labelled=int(labelled.sum()), values=None)
    return Reading(counts, labelled, np.zeros(counts.labelled))


def code_any(labels: Sequence[LabelColumn], batch: Batch) -> tuple[Array, Array | None]:
    """Return one code for each row, with the shape (rows,), and each label's codes, with the shape (rows, labels).

    With one label, the first array holds its codes, and the second is None. With several, the first is 0 where a row
    has any of them, and NaN where it has none.
    """
    if len(labels) == 1:
        return labels[0].code(batch), None
    codes = np.array([label.code(batch) for label in labels]).T
    return np.where(np.isnan(codes).all(axis=1), np.nan, 0.0), codes
