"""This module says which group of --groups each row of a tile belongs to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array


class SegmentGroups(NamedTuple):
    """These are the groups in some segments. A group that lies in several segments is listed once for each."""

    number: Array
    """This is the number of each row's group, with the shape (rows,)."""
    bounds: Array
    """These are the first group of each segment and then the count of groups, with the shape (segments + 1,)."""
    codes: Array
    """This is the code that each group has in the whole table, with the shape (groups,)."""

    @classmethod
    def of(cls, codes: Array, row_bounds: Array) -> SegmentGroups:
        """Number the groups, given each row's code and the first row of each segment."""
        found = [np.unique(part, return_inverse=True) for part in np.split(codes, row_bounds[1:-1])]
        bounds = np.cumsum([0, *(len(distinct) for distinct, _ in found)])
        number = np.concatenate([place + first for (_, place), first in zip(found, bounds, strict=False)])
        return cls(number.astype(np.uint32), bounds, np.concatenate([distinct for distinct, _ in found]))

    def part(self, rows: slice) -> SegmentGroups:
        """Return the groups of these rows, which must make whole segments."""
        number = self.number[rows]
        first = int(number.min())
        stop = int(number.max()) + 1
        bounds = self.bounds[(self.bounds >= first) & (self.bounds <= stop)] - first
        return SegmentGroups(number - np.uint32(first), bounds, self.codes[first:stop])

    def totals(self, columns: Array) -> Array:
        """Sum `columns` (columns, rows) within each group, which gives the shape (columns, groups)."""
        return np.array([np.bincount(self.number, column) for column in columns])
