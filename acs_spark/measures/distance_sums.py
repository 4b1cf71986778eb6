"""This module sums a tile's distance matrices, which every form of distance correlation starts from.

aᵢⱼ is the distance between two rows' x, and bᵢⱼ is that between their y. aᵢ and bᵢ are row sums.
"""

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
    """These sums describe a distance matrix a in each cell. Each has the shape (columns, segments)."""

    total: Array
    """`total` is Σaᵢⱼ."""
    row_squares: Array
    """`row_squares` is Σaᵢ²."""
    squares: Array
    """`squares` is Σaᵢⱼ²."""


class DistanceSums(NamedTuple):
    """These sums describe the distance matrices a of `x` and b of `y` in each cell, alone and together."""

    x: Matrix
    y: Matrix
    products: Array
    """`products` is Σaᵢⱼbᵢⱼ, with the shape (features, segments)."""
    row_products: Array
    """`row_products` is Σaᵢbᵢ, with the shape (features, segments)."""
    uneven: Array | None = None
    """`uneven` is ΣAᵢⱼ²wᵢwⱼ over the mean of wᵢwⱼ, for the U-centred A, where the rows' variances w may differ."""


class _Label(NamedTuple):
    """This class holds what the kernels need of the label, which all the features of a tile share."""

    points: Array
    """`points` holds each row's scaled label, or a number for its class, with the shape (1 or features, rows)."""
    row_sums: Array
    """`row_sums` holds bᵢ, with the shape (1 or features, rows)."""
    matrix: Matrix


@shared
def _label_on_a_line(cells: Cells, trim: int) -> _Label:
    """Describe bᵢⱼ = |yᵢ − yⱼ|. With `trim` = 1, each cell's extremes first move onto their neighbours."""
    points = cells.values.copy()
    row_sums = np.zeros(cells.values.shape)
    out = cells.per_cell(3)
    distances.label_sums(points, cells.bounds, cells.count, cells.per_unit, trim, row_sums, out)
    return _Label(points, row_sums, Matrix(*out))


@shared
def _label_in_classes(cells: Cells) -> _Label:
    """Describe bᵢⱼ = 1(yᵢ ≠ yⱼ). A class is numbered by the place of its first row."""
    sizes = np.diff(cells.bounds)
    starts = cells.bounds[:-1]
    n = np.repeat(cells.count, sizes, axis=1)  # (columns, rows)
    is_present = np.arange(n.shape[1]) - np.repeat(starts, sizes) < n
    in_other_classes = np.where(is_present, n - (cells.through - cells.below), 0).astype(float)
    total = np.add.reduceat(in_other_classes, starts, axis=1)
    row_squares = np.add.reduceat(in_other_classes**2, starts, axis=1)
    return _Label(cells.below.astype(float), in_other_classes, Matrix(total, row_squares, squares=total))


def distance_sums(tile: Tile, trimmed_cells: Array | None = None, *, nominal: bool) -> DistanceSums:
    """Return the sums of each cell's distance matrices. With `nominal`, labels are at distance 1 unless equal.

    `trimmed_cells` is a mask of the shape (features, segments). If it is given, only those cells are summed, and their
    extremes first move onto their neighbours.
    """
    if trimmed_cells is None:
        trim = 0
        count = tile.count
    else:
        trim = 1
        count = tile.count * trimmed_cells
    y = _label_in_classes(tile.y) if nominal else _label_on_a_line(tile.y, trim)
    if isinstance(tile, CategoryTile):
        return _category_sums(tile, y, nominal)
    if isinstance(tile.x, SparseCells):
        return _sparse_sums(tile.x, y, nominal, trim, count > 0)
    return _dense_sums(tile, y, nominal, trim, count)


def _new_trees(longest: int) -> tuple[Array, ...]:
    """Return the kernels' scratch arrays `bits`, `counts` and `totals`, for cells of up to `longest` values."""
    return *trees.new_counter(longest), trees.new_tree(longest, np.float64)


def _dense_sums(tile: Tile, y: _Label, nominal: bool, trim: int, count: Array) -> DistanceSums:
    """Return the sums for dense features. `count` (features, segments) is 0 for a cell to pass over."""
    x = tile.x
    scratch = *np.empty((2, x.longest)), *_new_trees(x.longest)
    out = np.zeros((5, *count.shape))
    distances.feature_sums(
        x.ascending, x.order, x.per_unit, trim, y.points, y.row_sums, nominal, tile.bounds, count, *scratch, out
    )
    return DistanceSums(Matrix(*out[:3]), y.matrix, products=out[3], row_products=out[4])


def _sparse_sums(x: SparseCells, y: _Label, nominal: bool, trim: int, wanted: Array) -> DistanceSums:
    """Return the sums for sparse features, in the cells that the mask `wanted` (features, segments) marks."""
    stored = x.stored
    longest = stored.longest
    ends = x.inner_ends() if trim else np.array([x.low, x.high])  # (2, features, segments)
    label_totals = np.tile(y.matrix.total[0], len(x.count))  # (cells,)
    out = np.zeros((5, x.count.size))
    distances.sparse_feature_sums(
        stored.ascending[0],
        stored.order[0],
        x.rows,
        stored.bounds,
        x.zeros.ravel(),
        ends.reshape(2, -1),
        x.per_unit.ravel(),
        y.points[0],
        y.row_sums[0],
        label_totals,
        nominal,
        wanted.ravel(),
        np.empty((5, longest)),
        *_new_trees(longest),
        out,
    )
    sums = out.reshape(5, *x.count.shape)
    return DistanceSums(Matrix(*sums[:3]), y.matrix, products=sums[3], row_products=sums[4])


def between_levels(tile: CategoryTile) -> Matrix:
    """Return the sums of aᵢⱼ = 1(xᵢ ≠ xⱼ), the distance between the levels of a category."""
    total = tile.total(tile.sizes * tile.row_sums)
    row_squares = tile.total(tile.sizes * tile.row_sums**2)
    return Matrix(total, row_squares, squares=total)


def _category_sums(tile: CategoryTile, y: _Label, nominal: bool) -> DistanceSums:
    """Return the sums for categories. Σaᵢⱼbᵢⱼ is Σbᵢⱼ less the pairs inside each level, whose labels ascend."""
    points = tile.entries(y.points)  # (entries,)
    level_start = np.repeat(tile.starts, tile.sizes)
    entry = np.arange(len(points))
    # Over the entries of a level, `inside` adds up to Σbᵢⱼ for the pairs in that level.
    if nominal:
        starts_a_class = (entry == level_start) | (points != np.roll(points, 1))
        class_start = np.maximum.accumulate(np.where(starts_a_class, entry, 0))
        inside = 2.0 * (class_start - level_start)
    else:
        inside = 2 * (2 * (entry - level_start) + 1 - np.repeat(tile.sizes, tile.sizes)) * points
    row_products = tile.total(tile.row_sums * tile.by_level(tile.entries(y.row_sums)))
    products = y.matrix.total - tile.total(tile.by_level(inside))
    return DistanceSums(between_levels(tile), y.matrix, products, row_products)
