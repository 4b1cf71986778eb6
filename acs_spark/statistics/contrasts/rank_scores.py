"""This module gives each row two rank scores: the normal score of its rank, and the non-linear part of its square.

The first finds a trend, and the second a U shape. Both have the mean zero over the present values of a cell.

A cell's ranks are cut into a few bins, whose rows share their rank scores. So a sum against the label costs one
addition for each row. A bin has five weights, which are the two rank scores, their squares, and 1 to count the rows.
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

# These name the places on an axis of weights.
SCORE_WEIGHTS = slice(0, 2)
SQUARE_WEIGHTS = slice(2, 4)
COUNT_WEIGHT = 4

_CUTS = np.array([NormalDist().cdf(step / 4) for step in range(-11, 12)])
"""Bins end at these shares of a cell's rows, whose normal scores are a quarter of a standard deviation apart.

Rounding to such a grid adds 0.25² / 12, or 0.5%, to the variance.
"""
_QUANTILES = 4096
"""A bin's normal score is looked up in a table of this many quantiles. The number is set by judgement."""


@functools.cache
def _quantiles() -> Array:
    return np.array([NormalDist().inv_cdf((place + 0.5) / _QUANTILES) for place in range(_QUANTILES)])


class RankScores(NamedTuple):
    """This class holds the bins of some cells, with their weights.

    The first five fields are as `kernels/measures/rank_bins.py` has them, with the cells numbered in one sequence.
    """

    rows: Array
    """`rows` has the row of each sorted value, counted from its cell's `first_row`, with the shape (values,)."""
    first_row: Array
    """`first_row` has the shape (cells,)."""
    first_bin: Array
    """`first_bin` holds the first bin of each cell and then the count of bins, with the shape (cells + 1,)."""
    bins: Array
    """`bins` holds each bin's start and stop in `rows`, and its size, with the shape (bins, 3)."""
    weights: Array
    """`weights` holds each bin's weights less its cell's `background`, with the shape (bins, weights)."""
    background: Array
    """`background` has the weights of a cell's unstored zeros, with the shape (weights, features, segments)."""
    moments: Array
    """`moments` holds each rank score's second to fourth moments, and then its reach above and below zero.

    The shape is (5, rank scores, features, segments).
    """
    n: Array
    """`n` counts the rows that have rank scores, with the shape (features, segments)."""

    @property
    def _for_kernel(self) -> tuple[Array, ...]:
        return self.rows, self.first_row, self.first_bin, self.bins, self.weights

    def column_sums(self, columns: Array, bounds: Array) -> Array:
        """Return Σ weight · column over each cell's rows, with the shape (weights, columns, features, segments).

        `columns` has the shape (columns, rows), and `bounds` cuts those rows into segments.
        """
        out = np.zeros((self.n.size, len(columns), WEIGHTS))
        rank_bins.column_sums(*self._for_kernel, read_only(np.ascontiguousarray(columns)), out)
        sums = np.ascontiguousarray(out.T).reshape(WEIGHTS, len(columns), *self.n.shape)
        if self.background.any():
            totals = np.add.reduceat(columns, bounds[:-1], axis=1)  # (columns, segments)
            sums += self.background[:, None] * totals[:, None]
        return sums

    def key_sums(self, keys: Array, sizes: Array, values: Array, segment: Array | None = None) -> Array:
        """Return sums over the rows of each key, such as a group or a class, with the shape (sums, keys, features).

        The sums are those of each weight and then, for each column of `values`, those of the two rank scores times it.
        `keys` has the shape (rows,). `values` has the shape (rows, columns), and sums to zero in each key and segment.
        `sizes` counts the rows, with the shape (segments, keys). If each key lies in one segment, then `segment` says
        in which, and both it and `sizes` have the shape (keys,).
        """
        out = np.zeros((len(self.n), sizes.shape[-1], WEIGHTS + 2 * values.shape[1]))
        rank_bins.key_sums(*self._for_kernel, keys, values, out)
        sums = np.ascontiguousarray(out.T)
        if self.background.any():
            background = self.background.swapaxes(1, 2)  # (weights, segments, features)
            if segment is None:
                sums[:WEIGHTS] += sizes.T @ background
            else:
                sums[:WEIGHTS] += background[:, segment] * sizes[:, None]
        return sums


class _Spans(NamedTuple):
    """The spans say where each cell lies in a flat array of sorted values. Each broadcasts to (features, segments)."""

    start: Array
    stored: Array
    """`stored` counts the cell's values in that array."""
    negative: Array | int = 0
    """`negative` counts the stored values that rank below the cell's `zeros`."""
    zeros: Array | int = 0
    """`zeros` counts the zeros of the cell that are not stored."""


def _binned(ascending: Array, rows: Array, first_row: Array, spans: _Spans) -> RankScores:
    """Cut each cell's `ascending` values into bins, and weigh those. `rows` and `first_row` are as in `RankScores`."""
    shape = spans.stored.shape  # (features, segments)
    cells = spans.stored.size
    table = np.empty((*shape, len(spans)), np.int64)
    for place, values in enumerate(spans):
        table[..., place] = values
    table = table.reshape(cells, len(spans))

    # A cut inside a run of ties can end two bins: one before the run, and one after it. A cell's zeros have one more.
    most_bins = int(np.minimum(spans.stored, 2 * len(_CUTS) + 2).sum()) + cells
    first_bin = np.empty(cells + 1, np.int64)
    bins = np.empty((most_bins, 3), np.int64)
    weights = np.empty((most_bins, WEIGHTS))
    rank_bins.cut_bins(read_only(ascending.ravel()), table, _CUTS, _quantiles(), first_bin, bins, weights)

    background = np.empty((cells, WEIGHTS))
    moments = np.empty((cells, 2, 5))
    rank_bins.score_bins(first_bin, bins, weights, background, moments)

    def with_cells_last(values: Array) -> Array:
        """Reverse the axes of `values` (cells, ...), and unfold the cells into (features, segments)."""
        reversed_axes = np.ascontiguousarray(values.T)
        return reversed_axes.reshape(*reversed_axes.shape[:-1], *shape)

    return RankScores(
        rows=rows.ravel().astype(np.uint32, copy=False),
        first_row=np.broadcast_to(first_row, shape).flatten(),
        first_bin=first_bin,
        bins=bins,
        weights=weights,
        background=with_cells_last(background),
        moments=with_cells_last(moments),
        n=(spans.stored + spans.zeros).astype(float),
    )


def _starts(cells: Cells) -> Array:
    """Return where each cell starts in the flattened values, with the shape (columns, segments)."""
    return np.arange(len(cells.count))[:, None] * cells.values.shape[1] + cells.bounds[:-1]


def scores_of_cells(cells: Cells, rows: Array) -> RankScores:
    """Return the rank scores of dense cells. `rows` gives each of their ascending values its row in its segment."""
    return _binned(cells.ascending, rows, cells.bounds[:-1], _Spans(_starts(cells), cells.count))


@shared
def of_values(tile: Tile) -> RankScores:
    """Return the rank scores of the values of a tile's features."""
    x = tile.x
    if isinstance(x, SparseCells):
        spans = _Spans(
            start=x.by_cell(x.stored.bounds[:-1]),
            stored=x.by_cell(x.stored.count),
            negative=x.by_cell(x.absent[0]),
            zeros=x.by_cell(x.absent[1]),
        )
        first_row = np.zeros(1, np.int64)  # Sparse cells count their rows from the start of the tile.
        return _binned(x.stored.ascending, x.ascending_rows, first_row, spans)
    if tile.gaps is None:
        return scores_of_cells(x, x.order)
    # Past a cell's count, its order holds anything, so the places must be clipped.
    places = x.order + np.repeat(_starts(x), np.diff(x.bounds), axis=1)
    return scores_of_cells(x, tile.gaps.origins.take(places, mode="clip"))


@shared
def of_gaps(tile: Tile) -> RankScores:
    """Return the rank scores of the indicator that a value is missing.

    The indicator is like a sparse feature, whose ones are the gaps and whose zeros are the present values.
    """
    assert tile.gaps is not None
    x = tile.x
    spans = _Spans(start=_starts(x) + x.count, stored=np.diff(tile.bounds) - tile.count, zeros=x.count)
    return _binned(np.ones(tile.gaps.origins.size), tile.gaps.origins, x.bounds[:-1], spans)
