"""This module says which group of --groups each row of a tile belongs to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array


class SegmentGroups(NamedTuple):
    """This class lists the groups in some segments. A group that lies in several segments is listed once for each."""

    number: Array
    """`number` has the number of each row's group, with the shape (rows,)."""
    bounds: Array
    """`bounds` holds the first group of each segment and then the count of groups, with the shape (segments + 1,)."""
    codes: Array
    """`codes` has the code that each group has in the whole table, with the shape (groups,)."""

    @classmethod
    def of(cls, codes: Array, row_bounds: Array) -> SegmentGroups:
        """Number the groups, given each row's code (rows,) and the bounds of the segments' rows (segments + 1,)."""
        codes_by_segment = []
        numbers_by_segment = []
        bounds = [0]
        for part in np.split(codes, row_bounds[1:-1]):
            distinct, place = np.unique(part, return_inverse=True)
            codes_by_segment.append(distinct)
            numbers_by_segment.append(place + bounds[-1])
            bounds.append(bounds[-1] + len(distinct))
        number = np.concatenate(numbers_by_segment).astype(np.uint32)
        return cls(number, np.array(bounds), np.concatenate(codes_by_segment))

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
