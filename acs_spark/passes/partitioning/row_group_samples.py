"""This module deals whole Parquet row groups to samples, and shares the segments among them, for striped segments.

Under --partitioning striped, the rows of each sample are then dealt at random to that sample's segments.

Each run of as many neighbouring row groups as there are samples gives one, at random, to every sample. So each sample
is stratified over the table, and one task can read it by itself. A fixed stride could resonate with periodic data.
"""

from __future__ import annotations

import math

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.randomness import row_group_keys

ROW_GROUPS = 64
"""A sample should have this many row groups. Even rows sorted by the label then score as if random, to about 0.01."""


def sample_count(row_groups: int, segments: int, rows: int, most_rows: int) -> int:
    """Return the number of samples: as many as can have enough row groups, or more if a task could not hold those.

    `most_rows` is what a task can hold. Each sample needs at least one segment and one row group.
    """
    with_enough_row_groups = row_groups // ROW_GROUPS
    to_fit_a_task = math.ceil(rows / most_rows)
    return min(max(with_enough_row_groups, to_fit_a_task), segments, row_groups)


def deal_row_groups(row_groups: int, samples: int, seed: int) -> Array:
    """Return the sample of each row group, with the shape (row groups,)."""
    runs = math.ceil(row_groups / samples)
    random_keys = row_group_keys(seed, samples * runs).reshape(-1, samples)  # (runs, samples)
    return np.argsort(random_keys, axis=1, kind="stable").ravel()[:row_groups]


def share_segments(sample_rows: Array, segments: int) -> Array:
    """Return the first segment of each sample and then the number of segments, with the shape (samples + 1,).

    Each sample gets one segment. The rest are shared in proportion to `sample_rows`, which has the shape (samples,).
    """
    samples = len(sample_rows)
    share_so_far = np.cumsum(sample_rows) / sample_rows.sum()
    further_so_far = np.round(share_so_far * (segments - samples)).astype(np.int64)
    return np.concatenate([[0], further_so_far + np.arange(1, samples + 1)])
