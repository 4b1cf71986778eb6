"""What numbers the rows when there are several labels: a row counts if it has any of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.labels.base import LabelColumn, Reading
from acs_spark.labels.counts import LabelCounts
from acs_spark.sources.base import Batch


def read_any(readings: Sequence[Reading]) -> Reading:
    labelled = np.any([reading.labelled for reading in readings], axis=0)
    return Reading(LabelCounts(len(labelled), int(labelled.sum()), values=None), labelled, np.zeros(labelled.sum()))


def code_any(labels: Sequence[LabelColumn], batch: Batch) -> tuple[Array, Array | None]:
    """One label's codes. For several: 0 where a row has any and NaN where it has none, then each one's, by column."""
    if len(labels) == 1:
        return labels[0].code(batch), None
    codes = np.array([label.code(batch) for label in labels]).T
    return np.where(np.isnan(codes).all(axis=1), np.nan, 0.0), codes
