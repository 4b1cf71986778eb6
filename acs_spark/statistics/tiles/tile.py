"""A tile: whole segments of a few features, with what the measures share worked out once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from acs_spark.kernels import gathering, moments, sorting
from acs_spark.kernels.arrays import Array, read_only
from acs_spark.kernels.measures import ranks
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.regression import Residuals
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.tiles.groups import SegmentGroups
from acs_spark.statistics.tiles.response import Response

Value = TypeVar("Value")


def shared(function: Callable[..., Value]) -> Callable[..., Value]:
    """Compute `function` once for each tile, or each `Cells`, however many measures ask for it."""

    @functools.wraps(function)
    def remembering(owner: Any, *settings: object) -> Value:
        key = (function, *settings)
        if key not in owner.memo:
            owner.memo[key] = function(owner, *settings)
        return owner.memo[key]

    return remembering


def central_moments(mean: Array, second: Array, third: Array, fourth: Array) -> tuple[Array, Array, Array]:
    """The second to fourth, from the first four moments about any point."""
    return (
        second - mean * mean,
        third - mean * (3 * second - 2 * mean * mean),
        fourth - mean * (4 * third - mean * (6 * second - 3 * mean * mean)),
    )


class CellMoments(NamedTuple):
    low: Array
    high: Array
    mean: Array
    """Its distance above `low`. From here on, all are in the cell's unit."""
    variance: Array
    third: Array
    fourth: Array
    covariance: Array
    """With the partner, if the cells have one."""

    @classmethod
    def of_sums(cls, sums: Array | Sequence[Array]) -> CellMoments:
        """As `kernels.moments.power_sums` gives them."""
        low, high, point, off, second, third, fourth, product = sums
        with np.errstate(invalid="ignore", over="ignore"):
            return cls(low, high, point + off, *central_moments(off, second, third, fourth), product)


class Cells:
    """Columns cut into segments. Per-cell arrays have the shape (columns, segments).

    Sums are taken in each cell's own unit, a power of two near its range, so they neither overflow nor vanish.
    """

    groups: SegmentGroups | None = None
    """With --groups, the cells of a label know the group of each row."""
    residuals: Residuals | None = None
    """With given columns, the cells of a label carry the residuals that stand in for it."""

    def __init__(
        self,
        values: Array,
        bounds: Array,
        count: Array | None = None,
        *,
        is_sorted: bool = False,
        partner: Cells | None = None,
        groups: SegmentGroups | None = None,
        residuals: Residuals | None = None,
    ) -> None:
        """With a `partner`, the moments and the covariance with it come from the pass that finds the range."""
        self.values = values
        self.bounds = bounds
        self.count = np.tile(np.diff(bounds), (len(values), 1)) if count is None else count
        self.is_sorted, self.partner = is_sorted, partner
        self.groups = groups
        self.residuals = residuals
        self.memo: dict[object, Any] = {}
        if partner is None:
            self.low, self.high = ends = self.per_cell(2)
            moments.ranges(read_only(values), bounds, self.count, ends)
        else:
            self.low, self.high = self.moments.low, self.moments.high
        self.per_unit = reciprocal(unit_of(self.low, self.high))

    def use_unit(self, unit: Array) -> None:
        """Take later sums in this unit, and not in that of each cell's own range."""
        self.per_unit = np.ascontiguousarray(np.broadcast_to(reciprocal(unit), self.count.shape))

    @property
    def stored(self) -> Cells:
        """The values that are held one by one: here, all."""
        return self

    @property
    def absent(self) -> Array:
        """The first rank, the length and the value of a run of equal values that `stored` leaves out."""
        return np.zeros((3, *self.count.shape))

    def per_cell(self, *leading: int) -> Array:
        return np.empty((*leading, *self.count.shape))

    def per_value(self, dtype: type = np.float64) -> Array:
        return np.empty(self.values.shape, dtype)

    @property
    def longest(self) -> int:
        return int(self.count.max())

    def inner_ends(self) -> Array:
        """Each cell's second least and second greatest value."""
        places = np.clip([0 * self.count + 1, self.count - 2], 0, np.maximum(self.count - 1, 0)) + self.bounds[:-1]
        return self.ascending[np.arange(len(self.count))[:, None], places]

    @lazy
    def sorted(self) -> tuple[Array, Array, bool]:
        return sorting.sort_cells(self.values, self.bounds, self.count, self.low, self.high)

    @property
    def places(self) -> Array:
        """0, 1, ... in each cell."""
        return _places(self)

    @property
    def order(self) -> Array:
        """Each cell's positions by ascending value; ties keep their order."""
        return self.places if self.is_sorted else self.sorted[0]

    @property
    def ascending(self) -> Array:
        return self.values if self.is_sorted else self.sorted[1]

    @property
    def may_tie(self) -> bool:
        """False only if no cell has two equal values."""
        return _has_equal_neighbours(self) if self.is_sorted else self.sorted[2]

    @property
    def below(self) -> Array:
        """For each entry of `ascending`, how many values of its cell are smaller."""
        return _tie_groups(self)[0]

    @property
    def through(self) -> Array:
        """For each entry of `ascending`, how many values of its cell are not greater."""
        return _tie_groups(self)[1]

    @property
    def moments(self) -> CellMoments:
        return _moments(self)

    @property
    def centred(self) -> Array:
        return _centred(self)


@shared
def _places(cells: Cells) -> Array:
    places = np.arange(cells.values.shape[1]) - np.repeat(cells.bounds[:-1], np.diff(cells.bounds))
    return np.tile(places.astype(np.uint32), (len(cells.values), 1))


@shared
def _has_equal_neighbours(cells: Cells) -> bool:
    return bool((cells.values[:, 1:] == cells.values[:, :-1]).any())


@shared
def _tie_groups(cells: Cells) -> tuple[Array, Array]:
    below, through = cells.per_value(np.uint32), cells.per_value(np.uint32)
    ranks.tie_groups(cells.ascending, cells.bounds, cells.count, below, through)
    return below, through


@shared
def _moments(cells: Cells) -> CellMoments:
    out, partner = cells.per_cell(8), cells.values if cells.partner is None else cells.partner.centred
    moments.power_sums(read_only(cells.values), read_only(partner), cells.bounds, cells.count, out)
    return CellMoments.of_sums(out)


@shared
def _centred(cells: Cells) -> Array:
    out = cells.per_value()
    moments.centre(
        read_only(cells.values), cells.bounds, cells.count, cells.low, cells.per_unit, cells.moments.mean, out
    )
    return out


class Ranges(NamedTuple):
    """These ranges of the features and the label set the units that the sums of a tile's cells are in."""

    low_x: Array
    high_x: Array
    low_y: Array | float
    high_y: Array | float


class Gaps(NamedTuple):
    """This class says where the missing values of a tile were, before its present values were moved to the front."""

    label: Cells
    """This is the label of all the rows, in one column."""
    origins: Array
    """Each cell lists the places that its values had, and then those of its gaps. The shape is (features, rows)."""


@dataclass(eq=False)
class Tile:
    """Features `x` and label `y`, with each segment's rows in ascending order of the label.

    `y` has one column that broadcasts against the features. If any feature has missing values, it has one column for
    each feature instead, holding the labels of the rows where that feature is present.
    """

    x: Cells
    y: Cells
    infinite: Array | float = 0.0
    """This counts the infinite values of each cell, which are among its gaps."""
    gaps: Gaps | None = None
    response: Response | None = None
    """The response stands in for the label, if that has been regressed on given columns."""
    fitted_share: Array | float = 0.0
    """That regression took this share of the rows' degrees of freedom from both sides."""
    fixed_ranges: Ranges | None = None
    """These ranges set the units of the sums, where the cells' own ranges must not."""
    memo: dict[object, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.bounds = self.y.bounds
        self.count = self.x.count  # (features, segments)
        self.n = self.count.astype(np.float64)
        # These are the same numbers in the label's shape, so that work on sizes alone is not done for each feature.
        self.common_n = self.y.count.astype(np.float64)

    @property
    def label(self) -> Cells:
        """This is the label of all the rows, even if `y` has a column for each feature."""
        return self.y if self.gaps is None else self.gaps.label

    @property
    def ranges(self) -> Ranges:
        return self.fixed_ranges or Ranges(self.x.low, self.x.high, self.y.low, self.y.high)

    @staticmethod
    def of(values: Array, label: Cells, *, with_moments: bool = True) -> Tile:
        """Make the tile of `values` (features, rows). It takes the array over, unless that is read-only."""
        x = Cells(values, label.bounds, partner=label if with_moments else None)
        if np.isfinite(x.low).all() and np.isfinite(x.high).all():
            return Tile(x, label)
        values = values if values.flags.writeable else values.copy()
        count, labels, infinite = np.empty_like(x.count), np.zeros_like(values), x.per_cell()
        origins = x.per_value(np.uint32)
        gathering.pack_present(values, label.values[0], label.bounds, count, labels, origins, infinite)
        y = Cells(labels, label.bounds, count, is_sorted=label.is_sorted)
        x = Cells(values, label.bounds, count, partner=y if with_moments else None)
        return Tile(x, y, infinite, Gaps(label, origins))

    def tuples(self, size: int) -> Array:
        """n(n−1)…: the number of ordered tuples of distinct rows, which turns a sum into a U-statistic."""
        return functools.reduce(np.multiply, (self.common_n - taken for taken in range(size)))

    @property
    def varies(self) -> Array:
        """Whether neither x nor y is constant in a cell."""
        return (self.x.high > self.x.low) & (self.y.high > self.y.low)
