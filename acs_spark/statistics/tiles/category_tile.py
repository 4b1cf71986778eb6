"""A tile of categorical features, whose distance is a = 1(x ≠ x′).

A level is coded as a number, so the usual sort brings its rows together, in order of label. Every sum
then runs over levels, and costs the same however many there are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.tiles.tile import Cells, Tile


@dataclass(eq=False)
class CategoryTile(Tile):
    """An entry is one present value. Entries come by cell, then by level, then by label."""

    distance: Array | None = None
    """Between two levels, in each cell's unit, unless that unit is 1."""

    @lazy
    def _present(self) -> Array:
        return self.x.places < np.repeat(self.count, np.diff(self.bounds), axis=1)

    def entries(self, values: Array) -> Array:
        """From something of the label's, which has a value for each row."""
        return np.broadcast_to(values, self._present.shape)[self._feature, self._row]

    @lazy
    def _feature(self) -> Array:
        return np.repeat(np.arange(len(self.count)), self.count.sum(axis=1))

    @lazy
    def _row(self) -> Array:
        return (self.x.order + np.repeat(self.bounds[:-1], np.diff(self.bounds)))[self._present]

    @lazy
    def starts(self) -> Array:
        """Each level's first entry."""
        return np.flatnonzero((self.x.below == self.x.places)[self._present])

    @lazy
    def sizes(self) -> Array:
        return np.diff(self.starts, append=len(self._feature))

    @lazy
    def _cell(self) -> Array:
        return np.repeat(np.arange(self.count.size), self.count.ravel())[self.starts]

    def by_level(self, entries: Array) -> Array:
        return np.add.reduceat(entries, self.starts) if len(entries) else entries

    def of_cell(self, values: Array) -> Array:
        """For each level, its cell's value."""
        return np.broadcast_to(values, self.count.shape).ravel()[self._cell]

    def total(self, levels: Array) -> Array:
        """Of each cell's levels."""
        return np.bincount(self._cell, levels, self.count.size).astype(float).reshape(self.count.shape)

    @lazy
    def row_sums(self) -> Array:
        """aᵢ, for each level."""
        return self.of_cell(self.n) - self.sizes


def category_tile(values: Array, label: Cells, *, as_numbers_too: bool = False) -> CategoryTile:
    """Make the tile of some categories. With `as_numbers_too`, a measure that needs an order can score their codes."""
    plain = Tile.of(values, label, with_moments=as_numbers_too)
    if as_numbers_too:
        return CategoryTile(plain.x, plain.y, gaps=plain.gaps, distance=plain.x.per_unit)
    # Distances are 1, so ranges must pool to the unit 1. A cell of one level gets a point from 0 to 1 that names it.
    low = plain.x.low
    high = plain.x.high
    point = (low.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(11)) / 2.0**53
    ranges = plain.ranges._replace(
        low_x=np.select([high > low, high == low], [0.0, point], low),
        high_x=np.select([high > low, high == low], [1.5, point], high),
    )
    return CategoryTile(plain.x, plain.y, gaps=plain.gaps, fixed_ranges=ranges)
