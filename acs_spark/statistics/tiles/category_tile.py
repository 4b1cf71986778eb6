"""A category tile holds categorical features, for which the distance between two values is a = 1(x ≠ x′).

A level is coded as a number, so the usual sort brings its rows together, in order of label. Every sum
then runs over levels, and costs the same however many there are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.tiles.tile import Cells, Tile

_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
"""The multiplier of Fibonacci hashing is 2⁶⁴ over the golden ratio. It sends nearby codes far apart."""
_HIGH_FOR_UNIT_ONE = 1.5
"""A range from 0 to this has the unit 1, and holds the point of any cell that has one level."""


@dataclass(eq=False)
class CategoryTile(Tile):
    """This tile sums over the entries and the levels of its cells.

    An entry is one present value. The entries come by cell, then by level, and then by label. An array of the shape
    (levels,) lists the levels of each cell in turn, so a level that occurs in several cells is there several times.
    """

    distance: Array | None = None
    """`distance` is the distance between two levels in each cell's unit, or None if that unit is 1."""

    @lazy
    def _present(self) -> Array:
        """`_present` marks the places that hold a value, with the shape (features, rows)."""
        return self.x.places < np.repeat(self.count, np.diff(self.bounds), axis=1)

    def entries(self, values: Array) -> Array:
        """Return the value of each entry, from an array of the label's that has the shape (1 or features, rows)."""
        return np.broadcast_to(values, self._present.shape)[self._feature, self._row]

    @lazy
    def _feature(self) -> Array:
        """`_feature` has the feature of each entry, with the shape (entries,)."""
        return np.repeat(np.arange(len(self.count)), self.count.sum(axis=1))

    @lazy
    def _row(self) -> Array:
        """`_row` has the row of each entry, with the shape (entries,)."""
        return (self.x.order + np.repeat(self.bounds[:-1], np.diff(self.bounds)))[self._present]

    @lazy
    def starts(self) -> Array:
        """`starts` has the first entry of each level, with the shape (levels,)."""
        return np.flatnonzero((self.x.below == self.x.places)[self._present])

    @lazy
    def sizes(self) -> Array:
        """`sizes` counts the entries of each level, with the shape (levels,)."""
        return np.diff(self.starts, append=len(self._feature))

    @lazy
    def _cell(self) -> Array:
        """`_cell` has the cell of each level, as a flat index into (features, segments). Its shape is (levels,)."""
        return np.repeat(np.arange(self.count.size), self.count.ravel())[self.starts]

    def by_level(self, entries: Array) -> Array:
        """Sum an array of the shape (entries,) within each level, which gives the shape (levels,)."""
        return np.add.reduceat(entries, self.starts) if len(entries) else entries

    def of_cell(self, values: Array) -> Array:
        """Give each level its cell's entry of `values` (features, segments). The result has the shape (levels,)."""
        return np.broadcast_to(values, self.count.shape).ravel()[self._cell]

    def total(self, levels: Array) -> Array:
        """Sum an array of the shape (levels,) within each cell, which gives the shape (features, segments)."""
        return np.bincount(self._cell, levels, self.count.size).astype(float).reshape(self.count.shape)

    @lazy
    def row_sums(self) -> Array:
        """`row_sums` has aᵢ = Σⱼ aᵢⱼ for a row i of each level, with the shape (levels,)."""
        return self.of_cell(self.n) - self.sizes


def category_tile(values: Array, label: Cells, *, as_numbers_too: bool = False) -> CategoryTile:
    """Make the tile of the categories whose codes are `values` (features, rows).

    With `as_numbers_too`, a measure that needs an order can score the codes.
    """
    plain = Tile.of(values, label, with_moments=as_numbers_too)
    if as_numbers_too:
        return CategoryTile(plain.x, plain.y, gaps=plain.gaps, distance=plain.x.per_unit)
    # Distances are 1, so the ranges must pool to the unit 1. A cell of one level gets a point from 0 to 1 that names
    # the level, so that the pooled range still tells whether the feature is constant.
    low = plain.x.low
    high = plain.x.high
    kinds_of_cell = [high > low, high == low]  # A cell with no values is neither, and keeps its ends.
    point = _hashed(low)
    ranges = plain.ranges._replace(
        low_x=np.select(kinds_of_cell, [0.0, point], low),
        high_x=np.select(kinds_of_cell, [_HIGH_FOR_UNIT_ONE, point], high),
    )
    return CategoryTile(plain.x, plain.y, gaps=plain.gaps, fixed_ranges=ranges)


def _hashed(codes: Array) -> Array:
    """Return a number from 0 to 1 for each code, made of the top 53 bits of its hash, which a double holds exactly."""
    return ((codes.view(np.uint64) * _HASH_MULTIPLIER) >> np.uint64(11)) / 2.0**53
