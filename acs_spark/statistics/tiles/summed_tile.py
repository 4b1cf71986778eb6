"""A summed tile holds no values, but only the sums that some measures need. It covers several labels at once.

The label's arrays have a leading axis for the labels, so a measure's formulas give every label's terms in one step.
"""

from __future__ import annotations

from typing import Any

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.tiles.tile import CellMoments, Cells, Tile


class SummedCells(Cells):
    """Summed cells have only `moments`, which serve `pearson`, or `ties`, which serve the measures of rank."""

    def __init__(
        self, count: Array, low: Array, high: Array, moments: CellMoments | None = None, ties: Any = None
    ) -> None:
        """Each array ends in the axes (features, segments). `ties` is a `null_moments.Ties`."""
        self.count = count
        self.low = low
        self.high = high
        self.ties = ties
        self._moments = moments
        self.bounds = count[:0]  # There are no rows to bound, but a tile expects the attribute.
        self.memo = {}

    @classmethod
    def of_moments(cls, moments: CellMoments, count: Array) -> SummedCells:
        return cls(count, moments.low, moments.high, moments)

    @property
    def moments(self) -> CellMoments:
        assert self._moments is not None
        return self._moments


class ClassTile(Tile):
    """A class tile is a summed tile whose labels are the indicators of classes."""

    def __init__(self, x: SummedCells, y: SummedCells, infinite: Array, class_signs: Array) -> None:
        """`class_signs` is Σ sgn(xᵢ − xⱼ) over the rows i of a class and all rows j.

        Its shape is (classes, features, segments).
        """
        super().__init__(x, y, infinite)
        self.class_signs = class_signs
