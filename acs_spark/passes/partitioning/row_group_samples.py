"""--partitioning striped: divide whole Parquet row groups among samples, and then each sample's rows among segments.

Each run of as many neighbouring row groups as there are samples gives one, at random, to every sample. So each sample
is stratified over the table, and one task can read it by itself. A fixed stride could resonate with periodic data.
"""

from __future__ import annotations

import math

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.randomness import row_group_keys

ROW_GROUPS = 64
"""With this many in a sample, even rows sorted by the label score as in random segments, to about 0.01."""


def sample_count(row_groups: int, segments: int, rows: int, most_rows: int) -> int:
    """As many as can have enough row groups, unless a task could not hold such a sample."""
    return min(max(row_groups // ROW_GROUPS, math.ceil(rows / most_rows)), segments, row_groups)


def deal_row_groups(row_groups: int, samples: int, seed: int) -> Array:
    """The sample of each."""
    random_keys = row_group_keys(seed, samples * math.ceil(row_groups / samples))
    return np.argsort(random_keys.reshape(-1, samples), axis=1, kind="stable").ravel()[:row_groups]


def share_segments(sample_rows: Array, segments: int) -> Array:
    """The first segment of each sample, then their number. Samples get one each, and the rest by their rows."""
    further = np.round(np.cumsum(sample_rows) / sample_rows.sum() * (segments - len(sample_rows))).astype(np.int64)
    return np.concatenate([[0], further + np.arange(1, len(sample_rows) + 1)])
