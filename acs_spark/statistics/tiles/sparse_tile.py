"""A sparse tile holds features that are mostly zero, and its cost follows the number of their non-zero values.

A cell's zeros are one run of ties. A sum over them is the label's total, which is known for the whole segment,
less the sum over the non-zero rows. Those rows form small cells of their own, on which the dense kernels run.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels import gathering
from acs_spark.kernels.arrays import Array
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.tiles.blocks import Sparse
from acs_spark.statistics.tiles.tile import CellMoments, Cells, Tile


class SparseCells(Cells):
    """Sparse cells hold only their non-zero values, which are called entries.

    The entries are in `stored`, as one column that is cut into a part for each cell. So an array of the stored cells
    has the shape (1, features × segments), whereas an array of these cells has the shape (features, segments).
    """

    zeros: Array
    """`zeros` counts the zeros of each cell, with the shape (features, segments)."""

    def __init__(self, values: Array, rows: Array, cell: Array, features: int, label: Cells) -> None:
        """`values`, `rows` and `cell` have the shape (entries,), and come by cell and then by row.

        `cell` is a flat index into (features, segments).
        """
        self.rows = rows
        self.cell = cell
        self.label = label
        self.memo = {}
        self.count = np.repeat(label.count, features, axis=0)
        sizes = np.bincount(cell, minlength=self.count.size)
        self._stored = Cells(values[None], np.concatenate([[0], np.cumsum(sizes)]), sizes[None])
        self.zeros = self.count - self.by_cell(sizes)
        zero_if_any = np.where(self.zeros > 0, 0.0, np.nan)  # `fmin` and `fmax` pass over NaN.
        self.low = np.fmin(self.by_cell(self._stored.low), zero_if_any)
        self.high = np.fmax(self.by_cell(self._stored.high), zero_if_any)
        self.per_unit = reciprocal(unit_of(self.low, self.high))

    def by_cell(self, values: Array) -> Array:
        """Give an array that has a value for each stored cell the shape (features, segments)."""
        return values.reshape(self.count.shape)

    def by_entry(self, values: Array) -> Array:
        """Give each entry its cell's element of `values` (features, segments). The result has the shape (entries,)."""
        return np.broadcast_to(values, self.count.shape).ravel()[self.cell]

    def total(self, values: Array) -> Array:
        """Sum `values` (entries,) within each cell, which gives the shape (features, segments)."""
        return self.by_cell(np.bincount(self.cell, values, self.count.size).astype(float, copy=False))

    def before(self, values: Array) -> Array:
        """Return for each of the `values` (entries,) the total of the earlier ones in its cell."""
        out = np.empty(len(values))
        gathering.running_totals(values, self.stored.bounds, out)
        return out

    @property
    def stored(self) -> Cells:
        return self._stored

    @lazy
    def absent(self) -> Array:  # type: ignore[override]
        """The run that is left out is the zeros, whose first rank is the number of negative values."""
        negative = np.bincount(self.cell[self.stored.values[0] < 0], minlength=self.count.size)
        return np.array([negative, self.zeros.ravel(), np.zeros(self.count.size)])[:, None]

    def inner_ends(self) -> Array:
        negative = self.absent[0, 0].astype(np.int64)  # (cells,)
        zeros = self.absent[1, 0].astype(np.int64)  # (cells,)
        rank = np.array([np.ones_like(zeros), self.count.ravel() - 2])  # (2, cells)
        is_negative = rank < negative
        is_positive = rank >= negative + zeros
        entry = self.stored.bounds[:-1] + rank - zeros * is_positive
        stored = np.append(self.stored.ascending, 0.0).take(entry, mode="clip")  # The 0 serves a tile with no entries.
        return np.where(is_positive | is_negative, stored, 0.0).reshape(2, *self.count.shape)

    @lazy
    def first_entry(self) -> Array:
        """`first_entry` gives each entry the first one of its cell, with the shape (entries,)."""
        return self.stored.bounds[self.cell]

    @lazy
    def ascending_rows(self) -> Array:
        """`ascending_rows` has the row of each value of `stored.ascending`, with the shape (entries,)."""
        return self.rows[self.first_entry + self.stored.order[0]]

    @lazy
    def scaled(self) -> Array:
        """`scaled` has each entry in its cell's unit, measured from the cell's origin. The shape is (entries,)."""
        return (self.stored.values[0] - self.by_entry(self._origin)) * self.by_entry(self.per_unit)

    @property
    def _origin(self) -> Array:
        """A cell's origin is zero or, if the cell has no zeros, its least value."""
        return np.where(self.zeros > 0, 0.0, self.low)

    @lazy
    def scaled_mean(self) -> Array:
        """`scaled_mean` is the mean of `scaled` with the zeros included. The shape is (features, segments)."""
        return self.total(self.scaled) / self.count

    @lazy
    def moments(self) -> CellMoments:  # type: ignore[override]
        mean = self.scaled_mean
        centred = self.scaled - self.by_entry(mean)  # (entries,)
        power_of_entries = centred
        power_of_zero = -mean
        central = []
        for _ in range(3):  # The loop takes the second, the third and the fourth power.
            power_of_entries = power_of_entries * centred
            power_of_zero = power_of_zero * -mean
            central.append((self.total(power_of_entries) + self.zeros * power_of_zero) / self.count)
        return CellMoments(
            low=self.low,
            high=self.high,
            mean=mean + (self._origin - self.low) * self.per_unit,
            variance=central[0],
            third=central[1],
            fourth=central[2],
            covariance=self.total(self.scaled * self.label.centred[0, self.rows]) / self.count,
        )


class SparseTile(Tile):
    """A sparse tile's features have no missing values, so its `y` has one column."""

    x: SparseCells

    @lazy
    def stored(self) -> Tile:
        """The stored tile is a dense tile of the non-zero rows alone, with a segment for each cell of this one."""
        x = self.x.stored
        return Tile(x, Cells(self.y.values[:, self.x.rows].copy(), x.bounds, x.count, is_sorted=True))


def sparse_tile(block: Sparse, label: Cells) -> SparseTile:
    """Make the tile of a sparse block whose rows are numbered as the label's are."""
    features = block.features
    rows = block.rows
    values = block.values
    if not values.all():  # A block may store some zeros, but a tile must not.
        is_non_zero = values != 0
        features = features[is_non_zero]
        rows = rows[is_non_zero]
        values = values[is_non_zero]
    # Sorting each feature's entries by row also puts them in order of segment.
    starts = np.concatenate([[0], np.cumsum(np.bincount(features, minlength=block.width))])
    order = Cells(rows[None].astype(float), starts).order[0] + starts[features]
    rows = rows[order].astype(np.int64)
    segments = len(label.bounds) - 1
    cell = features.astype(np.int64) * segments + np.searchsorted(label.bounds[1:], rows, side="right")
    return SparseTile(SparseCells(values[order], rows, cell, block.width, label), label)
