"""A tile: whole segments of a few features, with what the measures share worked out once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from acs_spark.kernels import layout, moments, ranks, sorting
from acs_spark.kernels.arrays import Array
from acs_spark.statistics.scaling import reciprocal, unit_of

Value = TypeVar("Value")


def shared(function: Callable[..., Value]) -> Callable[..., Value]:
    """Compute `function` once for each tile, or each `Cells`, however many measures ask for it."""

    @functools.wraps(function)
    def remembering(owner: Cells | Tile, *settings: object) -> Value:
        key = (function, *settings)
        if key not in owner.memo:
            owner.memo[key] = function(owner, *settings)
        return owner.memo[key]

    return remembering


class Cells:
    """Columns cut into segments. Per-cell arrays have the shape (columns, segments).

    Sums are taken in each cell's own unit, a power of two near its range, so they neither overflow nor vanish.
    """

    def __init__(self, values: Array, bounds: Array, count: Array | None = None, *, is_sorted: bool = False) -> None:
        self.values = values
        self.bounds = bounds
        self.count = np.tile(np.diff(bounds), (len(values), 1)) if count is None else count
        self.is_sorted = is_sorted
        self.low, self.high = self.per_cell(2)
        moments.ranges(values.view(np.int64), bounds, self.count, self.low.view(np.int64), self.high.view(np.int64))
        self.per_unit = reciprocal(unit_of(self.low, self.high))
        self.memo: dict[object, Any] = {}

    def per_cell(self, *leading: int) -> Array:
        return np.empty((*leading, *self.count.shape))

    def per_value(self, dtype: type = np.float64) -> Array:
        return np.empty(self.values.shape, dtype)

    @property
    def longest(self) -> int:
        return int(self.count.max())

    @property
    def order(self) -> Array:
        """Each cell's positions by ascending value; ties keep their order."""
        return _sorted(self)[0]

    @property
    def ascending(self) -> Array:
        return self.values if self.is_sorted else _ascending(self)

    @property
    def may_tie(self) -> bool:
        """False only if no cell has two equal values."""
        return _has_equal_neighbours(self) if self.is_sorted else _sorted(self)[1]

    @property
    def below(self) -> Array:
        """For each entry of `ascending`, how many values of its cell are smaller."""
        return _tie_groups(self)[0]

    @property
    def through(self) -> Array:
        """For each entry of `ascending`, how many values of its cell are not greater."""
        return _tie_groups(self)[1]

    @property
    def centred(self) -> Array:
        return _centred(self)[0]

    @property
    def mean(self) -> Array:
        """The mean's distance above `low`."""
        return _centred(self)[1][0]

    @property
    def variance(self) -> Array:
        return _centred(self)[1][1]

    @property
    def fourth_moment(self) -> Array:
        return _centred(self)[1][2]


@shared
def _sorted(cells: Cells) -> tuple[Array, bool]:
    return sorting.sort_cells(cells.values, cells.bounds, cells.count, cells.low, cells.high)


@shared
def _ascending(cells: Cells) -> Array:
    ascending = cells.per_value()
    sorting.take_in_order(cells.values, cells.order, cells.bounds, cells.count, ascending)
    return ascending


@shared
def _has_equal_neighbours(cells: Cells) -> bool:
    return bool((cells.values[:, 1:] == cells.values[:, :-1]).any())


@shared
def _tie_groups(cells: Cells) -> tuple[Array, Array]:
    below, through = cells.per_value(np.uint32), cells.per_value(np.uint32)
    ranks.tie_groups(cells.ascending, cells.bounds, cells.count, below, through)
    return below, through


@shared
def _centred(cells: Cells) -> tuple[Array, Array]:
    centred, out = cells.per_value(), cells.per_cell(3)
    moments.centre(cells.values, cells.bounds, cells.count, cells.low, cells.per_unit, centred, out)
    return centred, out


class Tile:
    """Features `x` and label `y`, with each segment's rows in ascending order of the label.

    `y` has one column that broadcasts against the features. If any feature has gaps, it has one column for
    each feature instead, holding the labels of the rows where that feature is present.
    """

    def __init__(self, values: Array, label: Cells, missing: Sequence[float] = ()) -> None:
        """Takes over `values`, which has one row for each feature."""
        for sentinel in missing:
            values[values == sentinel] = np.nan
        self.bounds = label.bounds
        self.x, self.y = Cells(values, self.bounds), label
        self.infinite = np.zeros(self.x.count.shape)
        if not (np.isfinite(self.x.low).all() and np.isfinite(self.x.high).all()):
            count, labels = np.empty_like(self.x.count), np.zeros_like(values)
            layout.close_gaps(values, label.values[0], self.bounds, count, labels, self.infinite)
            self.x, self.y = (Cells(values, self.bounds, count), Cells(labels, self.bounds, count, is_sorted=True))
        self.count = self.x.count
        self.n = self.count.astype(np.float64)
        self.memo: dict[object, Any] = {}

    def tuples(self, size: int) -> Array:
        """n(n−1)…: the number of ordered tuples of distinct rows, which turns a sum into a U-statistic."""
        return functools.reduce(np.multiply, (self.n - taken for taken in range(size)))

    @property
    def varies(self) -> Array:
        """Whether neither x nor y is constant in a cell."""
        return (self.x.high > self.x.low) & (self.y.high > self.y.low)

    @property
    def covariance(self) -> Array:
        return _covariance(self)


@shared
def _covariance(tile: Tile) -> Array:
    out = tile.x.per_cell()
    moments.mean_products(tile.x.centred, tile.y.centred, tile.bounds, tile.count, out)
    return out
