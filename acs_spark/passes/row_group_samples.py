"""Striped segments: deal whole row groups to bands, then rows to segments inside each band.

Each run of as many row groups as there are bands gives one, at random, to every band. A band is then a stratified
sample of the table that one task can read by itself. A fixed stride could resonate with periodic data.
"""

from __future__ import annotations

import math

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.randomness import band_lots

ROW_GROUPS = 64
"""With this many in a band, even rows sorted by the label score as in random segments, to about 0.01."""


def band_count(row_groups: int, segments: int, rows: int, most_rows: int) -> int:
    """As many as can have enough row groups, unless a task could not hold such a band."""
    return min(max(row_groups // ROW_GROUPS, math.ceil(rows / most_rows)), segments, row_groups)


def deal_row_groups(row_groups: int, bands: int, seed: int) -> Array:
    """The band of each."""
    lots = band_lots(seed, bands * math.ceil(row_groups / bands))
    return np.argsort(lots.reshape(-1, bands), axis=1, kind="stable").ravel()[:row_groups]


def share_segments(band_rows: Array, segments: int) -> Array:
    """The first segment of each band, then their number. Bands get one each, and the rest by their rows."""
    further = np.round(np.cumsum(band_rows) / band_rows.sum() * (segments - len(band_rows))).astype(np.int64)
    return np.concatenate([[0], further + np.arange(1, len(band_rows) + 1)])
