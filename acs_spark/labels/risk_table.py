"""This module counts how many rows of a survival label end at each time, and how many of them in an event."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array

MOST_TIMES = 2**16
"""A risk table merges neighbouring times until it has at most this many, which bounds its size at 1.5 MB."""


class RiskTable(NamedTuple):
    """A risk table counts the rows and the events at each time. The tables of different rows merge.

    A time is held as the bits of its double, which sort as the times do since none is negative. If the times would be
    too many, their last few bits are dropped. The result is therefore the same in any order of merging.
    """

    dropped_bits: int
    times: Array
    """`times` holds the remaining bits of each distinct time in ascending order, with the shape (times,)."""
    rows: Array
    """`rows` counts the rows that end at each time, with the shape (times,)."""
    events: Array
    """`events` counts the rows that end in an event at each time, with the shape (times,)."""

    @classmethod
    def of(cls, times: Array, events: Array) -> RiskTable:
        """Make the table of some rows, from their `times` (rows,) and their `events` (rows,), which are 1 or 0."""
        return cls(0, times.view(np.int64), np.ones(len(times)), events)._summed()

    def _summed(self) -> RiskTable:
        """Return the table with its times sorted, and with one entry for each of at most `MOST_TIMES` times."""
        order = np.argsort(self.times, kind="stable")
        times = self.times[order]
        more_bits = 0
        starts = _run_starts(times)
        while len(starts) > MOST_TIMES:
            more_bits += 1
            starts = _run_starts(times >> more_bits)

        def sum_by_time(counts: Array) -> Array:
            return np.add.reduceat(counts[order], starts) if len(starts) else counts

        return RiskTable(
            dropped_bits=self.dropped_bits + more_bits,
            times=times[starts] >> more_bits,
            rows=sum_by_time(self.rows),
            events=sum_by_time(self.events),
        )

    def merge(self, other: RiskTable) -> RiskTable:
        """Return the table of the rows of both, at the coarser of their two precisions."""
        dropped_bits = max(self.dropped_bits, other.dropped_bits)
        times = [table.times >> (dropped_bits - table.dropped_bits) for table in (self, other)]
        both = RiskTable(
            dropped_bits=dropped_bits,
            times=np.concatenate(times),
            rows=np.concatenate([self.rows, other.rows]),
            events=np.concatenate([self.events, other.events]),
        )
        return both._summed()

    def hazard_at(self, times: Array) -> Array:
        """Return the Nelson–Aalen cumulative hazard at each of the `times` (rows,), with the events at that time."""
        at_risk = np.cumsum(self.rows[::-1])[::-1]
        hazard = np.cumsum(self.events / at_risk)
        places = np.searchsorted(self.times, times.view(np.int64) >> self.dropped_bits)
        return hazard.take(places, mode="clip")


def _run_starts(ascending: Array) -> Array:
    """Return the place at which each run of ties starts, among sorted integers that are not negative."""
    return np.flatnonzero(np.diff(ascending, prepend=-1))
