"""A feature's two scores in each cell: the normal score of its rank, and the part of its square that is not linear.

Ranks are binned, so a sum against the label costs one addition for each row. The first score finds a trend, and the
second a U shape. Both have mean zero over the cell's present values.
"""

from __future__ import annotations

import functools
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array, read_only
from acs_spark.kernels.measures import rank_bins
from acs_spark.kernels.measures.rank_bins import WEIGHTS
from acs_spark.statistics.tiles.sparse_tile import SparseCells
from acs_spark.statistics.tiles.tile import Cells, Tile, shared

_CUTS = np.array([NormalDist().cdf(step / 4) for step in range(-11, 12)])
"""A quarter of a standard deviation apart. Rounding to such a grid adds 0.25² / 12, or 0.5%, to the variance."""
_QUANTILES = 4096


@functools.cache
def _quantiles() -> Array:
    return np.array([NormalDist().inv_cdf((place + 0.5) / _QUANTILES) for place in range(_QUANTILES)])


class RankScores(NamedTuple):
    """The first five are as `kernels/measures/rank_bins.py` has them. The rest end in the axes (feature, segment)."""

    rows: Array
    first_row: Array
    first_bin: Array
    bins: Array
    weights: Array
    background: Array
    moments: Array
    """The second to fourth moments and the two reaches, of each score."""
    n: Array

    def column_sums(self, columns: Array, bounds: Array) -> Array:
        """Σ weight · column, by weight, column, feature and segment."""
        out = np.zeros((self.n.size, len(columns), WEIGHTS))
        rank_bins.column_sums(*self[:5], read_only(np.ascontiguousarray(columns)), out)
        sums = np.ascontiguousarray(out.T).reshape(WEIGHTS, len(columns), *self.n.shape)
        if self.background.any():
            sums += self.background[:, None] * np.add.reduceat(columns, bounds[:-1], axis=1)[:, None]
        return sums

    def key_sums(self, keys: Array, sizes: Array, values: Array, segment: Array | None = None) -> Array:
        """Σ weight and then Σ score · value, over the rows of each key, shaped (sum, key, feature).

        `keys` and `values` are by row, and the values sum to zero in each key and segment. `sizes` counts the rows by
        segment and key or, if each key lies in one `segment`, by key.
        """
        out = np.zeros((len(self.n), sizes.shape[-1], WEIGHTS + 2 * values.shape[1]))
        rank_bins.key_sums(*self[:5], keys, values, out)
        sums = np.ascontiguousarray(out.T)
        if self.background.any():
            background = self.background.swapaxes(1, 2)
            sums[:WEIGHTS] += sizes.T @ background if segment is None else background[:, segment] * sizes[:, None]
        return sums


def _binned(
    ascending: Array, rows: Array, first_row: Array, cells: list[Array | int], shape: tuple[int, ...]
) -> RankScores:
    table = np.empty((*shape, 4), np.int64)
    for place, values in enumerate(cells):
        table[..., place] = values
    n, table = (table[..., 1] + table[..., 3]).astype(float), table.reshape(-1, 4)
    most_bins = int(np.minimum(table[:, 1], 2 * len(_CUTS) + 2).sum()) + len(table)
    first_bin, bins = np.empty(len(table) + 1, np.int64), np.empty((most_bins, 3), np.int64)
    weights, background, moments = np.empty((most_bins, WEIGHTS)), np.empty((n.size, WEIGHTS)), np.empty((n.size, 2, 5))
    rank_bins.cut_bins(read_only(ascending.ravel()), table, _CUTS, _quantiles(), first_bin, bins, weights)
    rank_bins.score_bins(first_bin, bins, weights, background, moments)
    rows, first_row = rows.ravel().astype(np.uint32, copy=False), np.broadcast_to(first_row, shape).flatten()
    by_cell = (np.ascontiguousarray(values.T).reshape(*values.shape[:0:-1], *shape) for values in (background, moments))
    return RankScores(rows, first_row, first_bin, bins, weights, next(by_cell), next(by_cell), n)


def _starts(cells: Cells) -> Array:
    return np.arange(len(cells.count))[:, None] * cells.values.shape[1] + cells.bounds[:-1]


def scores_of_cells(cells: Cells, rows: Array) -> RankScores:
    """`rows` gives the place in its cell of each of the ascending values."""
    return _binned(cells.ascending, rows, cells.bounds[:-1], [_starts(cells), cells.count, 0, 0], cells.count.shape)


@shared
def of_values(tile: Tile) -> RankScores:
    x = tile.x
    if isinstance(x, SparseCells):
        cells = [x.stored.bounds[:-1], x.stored.count, *x.absent[:2]]
        return _binned(
            x.stored.ascending, x.ascending_rows, np.zeros(1, np.int64), list(map(x.by_cell, cells)), x.count.shape
        )
    if tile.gaps is None:
        return scores_of_cells(x, x.order)
    # Past a cell's count, its order holds anything.
    places = x.order + np.repeat(_starts(x), np.diff(x.bounds), axis=1)
    return scores_of_cells(x, tile.gaps.origins.take(places, mode="clip"))


@shared
def of_gaps(tile: Tile) -> RankScores:
    """Of the indicator that a value is missing. It is like a sparse feature, whose zeros are the present values."""
    assert tile.gaps is not None
    x, gaps = tile.x, np.diff(tile.bounds) - tile.count
    cells = [_starts(x) + x.count, gaps, 0, x.count]
    return _binned(np.ones(tile.gaps.origins.size), tile.gaps.origins, x.bounds[:-1], cells, x.count.shape)
