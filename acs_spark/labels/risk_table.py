"""How many rows end at each time, and how many of them in an event. Those of different rows merge."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array

MOST_TIMES = 2**16


class RiskTable(NamedTuple):
    """Times are a double's bits, less the last few if they would be too many. The result is the same in any order."""

    dropped_bits: int
    times: Array
    rows: Array
    events: Array

    @classmethod
    def of(cls, times: Array, events: Array) -> RiskTable:
        return cls(0, times.view(np.int64), np.ones(len(times)), events)._summed()

    def _summed(self) -> RiskTable:
        order = np.argsort(self.times, kind="stable")
        times, more = self.times[order], 0
        while len(starts := np.flatnonzero(np.diff(times >> more, prepend=-1))) > MOST_TIMES:
            more += 1
        rows, events = (
            np.add.reduceat(counts[order], starts) if len(starts) else counts for counts in (self.rows, self.events)
        )
        return RiskTable(self.dropped_bits + more, times[starts] >> more, rows, events)

    def merge(self, other: RiskTable) -> RiskTable:
        bits = max(self.dropped_bits, other.dropped_bits)
        parts = [(table.times >> (bits - table.dropped_bits), table.rows, table.events) for table in (self, other)]
        return RiskTable(bits, *map(np.concatenate, zip(*parts, strict=True)))._summed()

    def hazard_at(self, times: Array) -> Array:
        """The Nelson–Aalen estimate, with the events at that very time."""
        hazard = np.cumsum(self.events / np.cumsum(self.rows[::-1])[::-1])
        return hazard.take(np.searchsorted(self.times, times.view(np.int64) >> self.dropped_bits), mode="clip")
