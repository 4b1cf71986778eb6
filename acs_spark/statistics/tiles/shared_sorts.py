"""This module lets several labels share one sort of a block's features.

Each label lists a segment's rows in an order of its own. So a sort is kept as rows of the block, and is translated into
each label's places.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.tiles.tile import Cells, SortedCells


class _KeptSort(NamedTuple):
    """A kept sort is one tile's sort in a form that suits any label. Both arrays have the shape (features, rows)."""

    ascending_rows: Array
    """`ascending_rows` has the row of the block that each of the `ascending` values lies in."""
    ascending: Array
    may_tie: bool


class SharedOrders:
    """This class keeps the sorts of a block that has `height` rows, and lends them to the tiles of later labels."""

    def __init__(self, height: int) -> None:
        self._kept: dict[Hashable, _KeptSort] = {}
        self._place_of_row = np.empty(height, np.uint32)

    def lend(self, key: Hashable, cells: Cells, rows: Array, needs_stable_order: bool) -> None:
        """Give `cells` their order. The first to ask with each `key` does the sorting.

        `rows` has the row of the block for each row of the cells, with the shape (rows,).
        """
        segment_starts = np.repeat(cells.bounds[:-1], np.diff(cells.bounds))  # (rows,)
        if key not in self._kept:
            ascending_rows = rows.astype(np.int32)[cells.order + segment_starts]
            self._kept[key] = _KeptSort(ascending_rows, cells.ascending, cells.may_tie)
            return
        kept = self._kept[key]
        if kept.may_tie and needs_stable_order:  # The ties would be in the order of another label.
            return
        self._place_of_row[rows] = np.arange(len(rows)) - segment_starts
        order = self._place_of_row.take(kept.ascending_rows)
        # Setting the lazy attribute spares the cells a sort of their own.
        vars(cells)["sorted"] = SortedCells(order, kept.ascending, kept.may_tie)
