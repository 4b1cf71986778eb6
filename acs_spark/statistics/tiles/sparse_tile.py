"""A tile of sparse features, whose cost follows its non-zero values.

A cell's zeros are one group of ties. A sum over them is the label's total, which is known for the whole segment,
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
    """Only `stored` holds values: one column, cut into a part for each cell. An entry is one of those values."""

    def __init__(self, values: Array, rows: Array, cell: Array, features: int, label: Cells) -> None:
        """Entries come by cell, and then by row."""
        self.rows, self.cell, self.label, self.memo = rows, cell, label, {}
        self.count = np.repeat(label.count, features, axis=0)
        sizes = np.bincount(cell, minlength=self.count.size)
        self._stored = Cells(values[None], np.concatenate([[0], np.cumsum(sizes)]), sizes[None])
        self.zeros = self.count - self.by_cell(sizes)
        zero = np.where(self.zeros > 0, 0.0, np.nan)
        self.low, self.high = (
            np.fmin(self.by_cell(self._stored.low), zero),
            np.fmax(self.by_cell(self._stored.high), zero),
        )
        self.per_unit = reciprocal(unit_of(self.low, self.high))

    def by_cell(self, values: Array) -> Array:
        """What the stored cells have, in the shape (features, segments)."""
        return values.reshape(self.count.shape)

    def by_entry(self, values: Array) -> Array:
        return np.broadcast_to(values, self.count.shape).ravel()[self.cell]

    def total(self, values: Array) -> Array:
        """Of each cell's entries."""
        return self.by_cell(np.bincount(self.cell, values, self.count.size).astype(float, copy=False))

    def before(self, values: Array) -> Array:
        """For each entry, the total of the earlier ones of its cell."""
        out = np.empty(len(values))
        gathering.running_totals(values, self.stored.bounds, out)
        return out

    @property
    def stored(self) -> Cells:
        return self._stored

    @lazy
    def absent(self) -> Array:  # type: ignore[override]
        negative = np.bincount(self.cell[self.stored.values[0] < 0], minlength=self.count.size)
        return np.array([negative, self.zeros.ravel(), np.zeros(self.count.size)])[:, None]

    def inner_ends(self) -> Array:
        negative, zeros = self.absent[:2, 0].astype(np.int64)
        rank = np.array([0 * zeros + 1, self.count.ravel() - 2])
        is_positive = rank >= negative + zeros
        stored = np.append(self.stored.ascending, 0.0).take(
            self.stored.bounds[:-1] + rank - zeros * is_positive, mode="clip"
        )
        return np.where(is_positive | (rank < negative), stored, 0.0).reshape(2, *self.count.shape)

    @lazy
    def first_entry(self) -> Array:
        """For each entry, the first of its cell."""
        return self.stored.bounds[self.cell]

    @lazy
    def ascending_rows(self) -> Array:
        """The rows of `stored.ascending`."""
        return self.rows[self.first_entry + self.stored.order[0]]

    @lazy
    def scaled(self) -> Array:
        """The entries in their cells' units: from zero or, in a cell with no zero, from the least."""
        return (self.stored.values[0] - self.by_entry(self._origin)) * self.by_entry(self.per_unit)

    @property
    def _origin(self) -> Array:
        return np.where(self.zeros > 0, 0.0, self.low)

    @lazy
    def scaled_mean(self) -> Array:
        return self.total(self.scaled) / self.count

    @lazy
    def moments(self) -> CellMoments:  # type: ignore[override]
        mean = self.scaled_mean
        centred, powers = self.scaled - self.by_entry(mean), []
        term, at_zero = centred, -mean
        for _ in range(3):
            term, at_zero = term * centred, at_zero * -mean
            powers.append((self.total(term) + self.zeros * at_zero) / self.count)
        covariance = self.total(self.scaled * self.label.centred[0, self.rows]) / self.count
        above_low = mean + (self._origin - self.low) * self.per_unit
        return CellMoments(self.low, self.high, above_low, powers[0], powers[1], powers[2], covariance)


class SparseTile(Tile):
    """Its features have no missing values, so `y` has one column."""

    x: SparseCells

    @lazy
    def stored(self) -> Tile:
        """The non-zero rows alone."""
        x = self.x.stored
        return Tile(x, Cells(self.y.values[:, self.x.rows].copy(), x.bounds, x.count, is_sorted=True))


def sparse_tile(block: Sparse, label: Cells) -> SparseTile:
    """The block's rows are numbered as the label's are."""
    features, rows, values = block.features, block.rows, block.values
    if not values.all():
        features, rows, values = (entries[values != 0] for entries in (features, rows, values))
    starts = np.concatenate([[0], np.cumsum(np.bincount(features, minlength=block.width))])
    order = Cells(rows[None].astype(float), starts).order[0] + starts[features]
    rows = rows[order].astype(np.int64)
    cell = features.astype(np.int64) * (len(label.bounds) - 1) + np.searchsorted(label.bounds[1:], rows, side="right")
    return SparseTile(SparseCells(values[order], rows, cell, block.width, label), label)
