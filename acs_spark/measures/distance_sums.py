"""The sums of a tile's distance matrices that every form of distance correlation starts from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.arrays import Array
from acs_spark.kernels import distances, ranks, trees
from acs_spark.tile import Cells, Tile, shared


class Matrix(NamedTuple):
    """A distance matrix a in each cell, by its sums."""

    points: Array
    row_sums: Array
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


def _line_matrix(cells: Cells, trim: int) -> Matrix:
    points, row_sums, out = cells.per_value(), cells.per_value(), cells.per_cell(3)
    distances.row_sums(cells.ascending, cells.bounds, cells.count, cells.per_unit, trim, points, row_sums, out)
    return Matrix(points, row_sums, *out)


@shared
def _whole_matrix(cells: Cells) -> Matrix:
    return _line_matrix(cells, trim=0)


@shared
def _trimmed_matrix(cells: Cells) -> Matrix:
    return _line_matrix(cells, trim=1)


@shared
def _class_matrix(cells: Cells) -> Matrix:
    sizes = np.diff(cells.bounds)
    n = np.repeat(cells.count, sizes, axis=1)
    present = np.arange(n.shape[1]) - np.repeat(cells.bounds[:-1], sizes) < n
    others = np.where(present, n - (cells.through - cells.below), 0).astype(float)
    total, row_squares = (np.add.reduceat(values, cells.bounds[:-1], axis=1) for values in (others, others**2))
    return Matrix(cells.below, others, total, row_squares, squares=total)


def distance_sums(tile: Tile, *, nominal: bool, trimmed_cells: Array | None = None) -> DistanceSums:
    """With `nominal`, labels are at distance 1 unless equal.

    With `trimmed_cells`, only those cells are summed, and their extremes first move onto their neighbours.
    """
    line_matrix = _whole_matrix if trimmed_cells is None else _trimmed_matrix
    x, y = line_matrix(tile.x), _class_matrix(tile.y) if nominal else line_matrix(tile.y)
    wanted = (x.total > 0) & (y.total > 0) & (True if trimmed_cells is None else trimmed_cells)
    count, longest = tile.count * wanted, tile.x.longest
    products, row_products = tile.x.per_cell(2)
    walk = tile.x.order, x.points, y.points, y.row_sums, tile.bounds, count
    if nominal:
        distances.class_distance_products(*walk, np.empty(longest, np.int64), products)
    else:
        distances.distance_products(*walk, *trees.new_counter(longest), trees.new_tree(longest, np.float64), products)
    ranks.products_in_order(tile.x.order, x.row_sums, y.row_sums, tile.bounds, count, row_products)
    return DistanceSums(x, y, products, row_products)
