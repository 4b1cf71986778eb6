"""Sort a block's features once, for several labels. Each label lists a segment's rows in an order of its own."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.tiles.tile import Cells


class SharedOrders:
    def __init__(self, height: int) -> None:
        self.known: dict[Hashable, tuple[Array, Array, bool]] = {}
        self.place = np.empty(height, np.uint32)

    def lend(self, key: Hashable, cells: Cells, rows: Array, needs_stable_order: bool) -> None:
        """Give `cells` their order. The first to ask with each key does the sorting."""
        offsets = np.repeat(cells.bounds[:-1], np.diff(cells.bounds))
        if key not in self.known:
            self.known[key] = rows.astype(np.int32)[cells.order + offsets], cells.ascending, cells.may_tie
            return
        ascending_rows, ascending, may_tie = self.known[key]
        if not (may_tie and needs_stable_order):  # ties would be in the order of another label
            self.place[rows] = np.arange(len(rows)) - offsets
            vars(cells)["sorted"] = self.place.take(ascending_rows), ascending, may_tie
