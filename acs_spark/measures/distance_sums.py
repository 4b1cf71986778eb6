"""The sums of a tile's distance matrices that every form of distance correlation starts from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels import trees
from acs_spark.kernels.arrays import Array
from acs_spark.kernels.measures import distances
from acs_spark.statistics.tiles.category_tile import CategoryTile
from acs_spark.statistics.tiles.sparse_tile import SparseCells
from acs_spark.statistics.tiles.tile import Cells, Tile, shared


class Matrix(NamedTuple):
    """A distance matrix a in each cell, by its sums."""

    total: Array
    row_squares: Array
    """Σaᵢ²"""
    squares: Array
    """Σaᵢⱼ²"""


class DistanceSums(NamedTuple):
    x: Matrix
    y: Matrix
    products: Array
    """Σaᵢⱼbᵢⱼ"""
    row_products: Array
    """Σaᵢbᵢ"""
    uneven: Array | None = None
    """ΣAᵢⱼ²wᵢwⱼ over the mean of wᵢwⱼ, for the U-centred A and the rows' variances w, where those may differ."""


class _Label(NamedTuple):
    points: Array
    row_sums: Array
    matrix: Matrix


@shared
def _label_on_a_line(cells: Cells, trim: int) -> _Label:
    points, row_sums, out = cells.values.copy(), np.zeros(cells.values.shape), cells.per_cell(3)
    distances.label_sums(points, cells.bounds, cells.count, cells.per_unit, trim, row_sums, out)
    return _Label(points, row_sums, Matrix(*out))


@shared
def _label_in_classes(cells: Cells) -> _Label:
    sizes = np.diff(cells.bounds)
    n = np.repeat(cells.count, sizes, axis=1)
    present = np.arange(n.shape[1]) - np.repeat(cells.bounds[:-1], sizes) < n
    others = np.where(present, n - (cells.through - cells.below), 0).astype(float)
    total, row_squares = (np.add.reduceat(values, cells.bounds[:-1], axis=1) for values in (others, others**2))
    return _Label(cells.below.astype(float), others, Matrix(total, row_squares, squares=total))


def distance_sums(tile: Tile, trimmed_cells: Array | None = None, *, nominal: bool) -> DistanceSums:
    """With `nominal`, labels are at distance 1 unless equal.

    With `trimmed_cells`, only those cells are summed, and their extremes first move onto their neighbours.
    """
    trim, count = (0, tile.count) if trimmed_cells is None else (1, tile.count * trimmed_cells)
    x, y = tile.x, _label_in_classes(tile.y) if nominal else _label_on_a_line(tile.y, trim)
    if isinstance(tile, CategoryTile):
        return _category_sums(tile, y, nominal)
    if isinstance(x, SparseCells):
        return _sparse_sums(x, y, nominal, trim, count > 0)
    scratch = *np.empty((2, x.longest)), *trees.new_counter(x.longest), trees.new_tree(x.longest, np.float64)
    out = np.zeros((5, *count.shape))
    distances.feature_sums(
        x.ascending, x.order, x.per_unit, trim, y.points, y.row_sums, nominal, tile.bounds, count, *scratch, out
    )
    return DistanceSums(Matrix(*out[:3]), y.matrix, *out[3:])


def _sparse_sums(x: SparseCells, y: _Label, nominal: bool, trim: int, wanted: Array) -> DistanceSums:
    stored, longest = x.stored, x.stored.longest
    ends = (x.inner_ends() if trim else np.array([x.low, x.high])).reshape(2, -1)
    out, totals = np.zeros((5, x.count.size)), np.tile(y.matrix.total[0], len(x.count))
    scratch = np.empty((5, longest)), *trees.new_counter(longest), trees.new_tree(longest, np.float64)
    entries = stored.ascending[0], stored.order[0], x.rows, stored.bounds
    cell_facts = x.zeros.ravel(), ends, x.per_unit.ravel()
    label = y.points[0], y.row_sums[0], totals, nominal
    distances.sparse_feature_sums(*entries, *cell_facts, *label, wanted.ravel(), *scratch, out)
    sums = out.reshape(5, *x.count.shape)
    return DistanceSums(Matrix(*sums[:3]), y.matrix, *sums[3:])


def between_levels(tile: CategoryTile) -> Matrix:
    total = tile.total(tile.sizes * tile.row_sums)
    return Matrix(total, tile.total(tile.sizes * tile.row_sums**2), total)


def _category_sums(tile: CategoryTile, y: _Label, nominal: bool) -> DistanceSums:
    """Σaᵢⱼbᵢⱼ is Σbᵢⱼ less the pairs inside each level, whose labels ascend."""
    points, first = tile.entries(y.points), np.repeat(tile.starts, tile.sizes)
    entry = np.arange(len(points))
    if nominal:
        class_start = np.maximum.accumulate(np.where((entry == first) | (points != np.roll(points, 1)), entry, 0))
        inside = 2.0 * (class_start - first)
    else:
        inside = 2 * (2 * (entry - first) + 1 - np.repeat(tile.sizes, tile.sizes)) * points
    row_products = tile.total(tile.row_sums * tile.by_level(tile.entries(y.row_sums)))
    return DistanceSums(
        between_levels(tile), y.matrix, y.matrix.total - tile.total(tile.by_level(inside)), row_products
    )
