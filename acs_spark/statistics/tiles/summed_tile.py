"""Tiles that hold no values, only the sums that some measures need. They cover several labels at once.

The label's arrays have a leading axis for the labels, so a measure's formulas give every label's terms in one step.
"""

from __future__ import annotations

from typing import Any

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.tiles.tile import CellMoments, Cells, Tile


class SummedCells(Cells):
    """Their `moments` serve `pearson`, and their `ties` the measures of rank."""

    def __init__(
        self, count: Array, low: Array, high: Array, moments: CellMoments | None = None, ties: Any = None
    ) -> None:
        self.count, self.low, self.high, self._moments, self.ties = count, low, high, moments, ties
        self.bounds, self.memo = count[:0], {}

    @classmethod
    def of_moments(cls, moments: CellMoments, count: Array) -> SummedCells:
        return cls(count, moments.low, moments.high, moments)

    @property
    def moments(self) -> CellMoments:
        assert self._moments is not None
        return self._moments


class ClassTile(Tile):
    """Its labels are the indicators of classes."""

    def __init__(self, x: SummedCells, y: SummedCells, infinite: Array, class_signs: Array) -> None:
        """`class_signs` is Σ sgn(xᵢ − xⱼ) over the rows i of the class and all rows j."""
        super().__init__(x, y, infinite)
        self.class_signs = class_signs
