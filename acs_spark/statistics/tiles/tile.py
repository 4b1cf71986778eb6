"""A tile holds whole segments of a few features, and works out once what the measures have in common.

A column is a feature or the label, and a cell is one column in one segment. An array with an entry for each value has
the shape (columns, rows), and one with an entry for each cell has the shape (columns, segments).
"""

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
    """Compute `function` once for each tile, or each `Cells`, however many measures ask for it.

    The result is kept in the `memo` of the first argument, by the values of the other arguments.
    """

    @functools.wraps(function)
    def remembering(owner: Any, *settings: object) -> Value:
        key = (function, *settings)
        if key not in owner.memo:
            owner.memo[key] = function(owner, *settings)
        return owner.memo[key]

    return remembering


class CentralMoments(NamedTuple):
    """Central moments are the means of the powers of a value's distance from its mean."""

    variance: Array
    third: Array
    fourth: Array


def central_moments(mean: Array, second: Array, third: Array, fourth: Array) -> CentralMoments:
    """Return the second to fourth central moments, from the first four moments about any point."""
    return CentralMoments(
        variance=second - mean * mean,
        third=third - mean * (3 * second - 2 * mean * mean),
        fourth=fourth - mean * (4 * third - mean * (6 * second - 3 * mean * mean)),
    )


class CellMoments(NamedTuple):
    """This class holds each cell's range and central moments, in arrays of the shape (columns, segments).

    `low` and `high` are in the data's own scale. The others are in the cell's unit.
    """

    low: Array
    high: Array
    mean: Array
    """`mean` is measured from `low`."""
    variance: Array
    third: Array
    fourth: Array
    covariance: Array
    """`covariance` is that with the partner of the cells. It means nothing if they have none."""

    @classmethod
    def of_sums(cls, sums: Array | Sequence[Array]) -> CellMoments:
        """Return the moments from the eight arrays that `kernels.moments.power_sums` gives.

        Those are the two ends, a point near the mean, and the means of four powers and a product from that point.
        """
        low, high, point, first, second, third, fourth, product = sums
        with np.errstate(invalid="ignore", over="ignore"):
            return cls(low, high, point + first, *central_moments(first, second, third, fourth), product)


class SortedCells(NamedTuple):
    """This class holds the result of sorting each cell. `Cells` explains the fields, under the same names."""

    order: Array
    ascending: Array
    may_tie: bool


class Cells:
    """This class holds some columns that are cut into segments.

    Sums are taken in each cell's own unit, a power of two near its range, so they neither overflow nor vanish.
    """

    values: Array
    """`values` has the shape (columns, rows). Each cell's values come first in its segment's rows."""
    bounds: Array
    """`bounds` holds the first row of each segment and then the count of rows, with the shape (segments + 1,)."""
    count: Array
    """`count` is the number of values in each cell. It is less than the segment's rows if the cell has gaps."""
    low: Array
    """`low` is each cell's least value."""
    high: Array
    """`high` is each cell's greatest value."""
    per_unit: Array
    """`per_unit` is 1 over each cell's unit, or 0 for a constant cell."""
    groups: SegmentGroups | None = None
    """The cells of a label know the group of each row, if the run has --groups."""
    residuals: Residuals | None = None
    """The cells of a label carry the residuals that stand in for it, if the run has given columns."""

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
        """Find each cell's range. `is_sorted` promises that each cell's values ascend already.

        If there is a `partner`, such as the label, the same pass finds the moments and the covariance with it.
        """
        self.values = values
        self.bounds = bounds
        self.count = np.tile(np.diff(bounds), (len(values), 1)) if count is None else count
        self.is_sorted = is_sorted
        self.partner = partner
        self.groups = groups
        self.residuals = residuals
        self.memo: dict[object, Any] = {}
        if partner is None:
            ends = self.per_cell(2)
            moments.ranges(read_only(values), bounds, self.count, ends)
            self.low = ends[0]
            self.high = ends[1]
        else:
            self.low = self.moments.low
            self.high = self.moments.high
        self.per_unit = reciprocal(unit_of(self.low, self.high))

    def use_unit(self, unit: Array) -> None:
        """Take later sums in this unit, and not in that of each cell's own range."""
        self.per_unit = np.ascontiguousarray(np.broadcast_to(reciprocal(unit), self.count.shape))

    @property
    def stored(self) -> Cells:
        """The stored cells have the values that are held one by one. Dense cells store all of theirs."""
        return self

    @property
    def absent(self) -> Array:
        """`absent` describes a run of ties that `stored` leaves out of each cell, as sparse cells do their zeros.

        It holds the run's first rank, its length and its value, with the shape (3, *stored.count.shape). Those values
        are known, and so are not gaps.
        """
        return np.zeros((3, *self.count.shape))

    def per_cell(self, *leading: int) -> Array:
        """Return an uninitialized array of the shape (*leading, columns, segments)."""
        return np.empty((*leading, *self.count.shape))

    def per_value(self, dtype: type = np.float64) -> Array:
        """Return an uninitialized array of the shape (columns, rows)."""
        return np.empty(self.values.shape, dtype)

    @property
    def longest(self) -> int:
        """The longest cell has this many values."""
        return int(self.count.max())

    def inner_ends(self) -> Array:
        """Return each cell's second least and second greatest value, with the shape (2, columns, segments)."""
        wanted_ranks = [np.ones_like(self.count), self.count - 2]
        last_rank = np.maximum(self.count - 1, 0)
        places = np.clip(wanted_ranks, 0, last_rank) + self.bounds[:-1]
        return self.ascending[np.arange(len(self.count))[:, None], places]

    @lazy
    def sorted(self) -> SortedCells:
        """The cells are sorted on first use, unless `SharedOrders` has lent them another label's sort."""
        return SortedCells(*sorting.sort_cells(self.values, self.bounds, self.count, self.low, self.high))

    @property
    def places(self) -> Array:
        """`places` counts 0, 1, ... through each cell, with the shape (columns, rows)."""
        return _places(self)

    @property
    def order(self) -> Array:
        """`order` lists each cell's places by ascending value, with the shape (columns, rows). The sort is stable."""
        return self.places if self.is_sorted else self.sorted.order

    @property
    def ascending(self) -> Array:
        """`ascending` has each cell's values in ascending order, with the shape (columns, rows)."""
        return self.values if self.is_sorted else self.sorted.ascending

    @property
    def may_tie(self) -> bool:
        """`may_tie` is false only if no cell has two equal values."""
        return _has_equal_neighbours(self) if self.is_sorted else self.sorted.may_tie

    @property
    def below(self) -> Array:
        """`below` counts, for each entry of `ascending`, the values of its cell that are smaller."""
        return _runs_of_ties(self).below

    @property
    def through(self) -> Array:
        """`through` counts, for each entry of `ascending`, the values of its cell that are not greater."""
        return _runs_of_ties(self).through

    @property
    def moments(self) -> CellMoments:
        return _moments(self)

    @property
    def centred(self) -> Array:
        """`centred` has each value less its cell's mean, in the cell's unit. Past a cell's count it is 0."""
        return _centred(self)


class _RunsOfTies(NamedTuple):
    """Each sorted value lies in a run of ties, which covers the ranks from `below` up to `through`."""

    below: Array
    through: Array


@shared
def _places(cells: Cells) -> Array:
    places = np.arange(cells.values.shape[1]) - np.repeat(cells.bounds[:-1], np.diff(cells.bounds))
    return np.tile(places.astype(np.uint32), (len(cells.values), 1))


@shared
def _has_equal_neighbours(cells: Cells) -> bool:
    return bool((cells.values[:, 1:] == cells.values[:, :-1]).any())


@shared
def _runs_of_ties(cells: Cells) -> _RunsOfTies:
    runs = _RunsOfTies(below=cells.per_value(np.uint32), through=cells.per_value(np.uint32))
    ranks.tie_runs(cells.ascending, cells.bounds, cells.count, runs.below, runs.through)
    return runs


@shared
def _moments(cells: Cells) -> CellMoments:
    out = cells.per_cell(8)  # The kernel fills the eight arrays that `of_sums` takes.
    partner = cells.values if cells.partner is None else cells.partner.centred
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
    """The ranges of the features and the label set the units of a tile's sums. Each has an entry for each cell."""

    low_x: Array
    high_x: Array
    low_y: Array | float
    high_y: Array | float


class Gaps(NamedTuple):
    """This class says where the missing values of a tile were, before its present values were moved to the front."""

    label: Cells
    """`label` is the label of all the rows, in one column."""
    origins: Array
    """Each cell lists the places that its values had, and then those of its gaps. The shape is (features, rows)."""


@dataclass(eq=False)
class Tile:
    """A tile holds the features `x` and the label `y`, with each segment's rows in ascending order of the label.

    `y` has one column that broadcasts against the features. If any feature has missing values, it has one column for
    each feature instead, holding the labels of the rows where that feature is present.
    """

    x: Cells
    y: Cells
    infinite: Array | float = 0.0
    """`infinite` counts each cell's infinite values, which are among its gaps. The shape is (features, segments)."""
    gaps: Gaps | None = None
    response: Response | None = None
    """The response stands in for the label, if that has been regressed on given columns."""
    fitted_share: Array | float = 0.0
    """The regression took this share of the degrees of freedom from both x and y, with the shape (features, 1)."""
    fixed_ranges: Ranges | None = None
    """`fixed_ranges` sets the units of the sums, where the cells' own ranges must not."""
    memo: dict[object, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.bounds = self.y.bounds
        self.count = self.x.count  # (features, segments)
        self.n = self.count.astype(np.float64)
        # These are the same numbers in the label's shape, so that work on sizes alone is not done for each feature.
        self.common_n = self.y.count.astype(np.float64)

    @property
    def label(self) -> Cells:
        """`label` is the label of all the rows, even if `y` has a column for each feature."""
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
        # Some cell has gaps. Each cell's present values move to its front, and take a copy of their labels along.
        if not values.flags.writeable:
            values = values.copy()
        count = np.empty_like(x.count)
        labels = np.zeros_like(values)
        infinite = x.per_cell()
        origins = x.per_value(np.uint32)
        gathering.pack_present(values, label.values[0], label.bounds, count, labels, origins, infinite)
        y = Cells(labels, label.bounds, count, is_sorted=label.is_sorted)
        packed_x = Cells(values, label.bounds, count, partner=y if with_moments else None)
        return Tile(packed_x, y, infinite, Gaps(label, origins))

    def tuples(self, size: int) -> Array:
        """Return n(n − 1)…, the number of ordered tuples of `size` distinct rows in each cell of the label.

        Dividing a sum over such tuples by it gives a U-statistic.
        """
        return functools.reduce(np.multiply, (self.common_n - taken for taken in range(size)))

    @property
    def varies(self) -> Array:
        """`varies` marks the cells in which neither x nor y is constant, with the shape (features, segments)."""
        return (self.x.high > self.x.low) & (self.y.high > self.y.low)
