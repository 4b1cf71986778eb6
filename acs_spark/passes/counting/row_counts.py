"""This module holds what the label pass finds: the rows of each split, the label's values, and any fixed segments."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from acs_spark import limits
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.labels.base import Reading
from acs_spark.labels.counts import LabelCounts, RunningVariance
from acs_spark.options.roles import GROUP, SITE
from acs_spark.passes.counting.groups import GroupCounts, group_codes
from acs_spark.passes.counting.sites import site_codes
from acs_spark.sources.base import Batch, Roles


@dataclass
class RowCounts:
    """The row counts describe one label in some rows. Those of different rows merge."""

    label: LabelCounts = field(default_factory=LabelCounts)
    splits: Counter[Any] = field(default_factory=Counter)
    """`splits` counts the labelled rows of each split."""
    segments: dict[Any, RunningVariance] = field(default_factory=dict)
    """`segments` holds the label's moments in each site or input partition, when those are the segments."""
    segment_classes: Counter[tuple[Any, Any]] = field(default_factory=Counter)
    """`segment_classes` counts the rows of a text label by the key of their segment and the name of their class."""
    given: dict[str, tuple[float, float]] = field(default_factory=dict)
    """`given` holds the least and the greatest finite value of each given column, in the labelled rows."""
    groups: GroupCounts | None = None

    @classmethod
    def of(cls, batch: Batch, reading: Reading, roles: Roles, *, by_segment: bool) -> RowCounts:
        """Count one batch, from the `reading` of its label. `by_segment` says that the table fixes the segments."""
        labelled_rows = len(reading.values)
        row_counts = cls(reading.counts, Counter({batch.split: labelled_rows}))
        if not labelled_rows:
            return row_counts
        # The labelled row i lies in the segment `keys[segment[i]]`.
        keys: list[Any] = [batch.input_partition if by_segment else None]
        segment = np.zeros(labelled_rows, np.int64)
        if by_segment:
            if SITE in roles.by_role:
                keys, site = site_codes(batch.columns[roles.by_role[SITE].name])
                segment = site[reading.labelled].astype(np.int64)
            _check_segment_count(len(keys))
            row_counts.segments = _variances(keys, segment, reading.values)
            if reading.names is not None:
                row_counts.segment_classes = _class_counts(keys, segment, reading.names, reading.values)
        if GROUP in roles.by_role:
            codes = group_codes(batch.columns[roles.by_role[GROUP].name], roles.conversion.null_values)
            row_counts.groups = GroupCounts.of(codes[reading.labelled], keys, segment)
        return row_counts

    def widen_range(self, name: str, values: Any) -> None:
        """Widen the range of the given column `name`, so that it takes in the `values`."""
        if len(values):
            known = self.given.get(name, (np.inf, -np.inf))
            low = min(known[0], float(np.min(values)))
            high = max(known[1], float(np.max(values)))
            self.given[name] = (low, high)

    def add(self, other: RowCounts) -> RowCounts:
        """Merge the counts of other rows into these, in place, and return these."""
        self.label.add(other.label)
        self.splits.update(other.splits)
        if self.groups is None:
            self.groups = other.groups
        elif other.groups is not None:
            self.groups = self.groups.merge(other.groups)
        for name, ends in other.given.items():
            self.widen_range(name, ends)
        if self.label.values is not None:
            self.segment_classes.update(other.segment_classes)
        for key, variance in other.segments.items():
            self.segments.setdefault(key, RunningVariance()).add(variance)
        _check_segment_count(len(self.segments))
        return self


def _check_segment_count(count: int) -> None:
    if count > limits.SEGMENTS:
        raise ScreeningError(
            f"The segments number more than the limit of {limits.SEGMENTS:,}. Give --segment-by a coarser column."
        )


def _class_counts(keys: list[Any], segment: Array, names: list[Any], places: Array) -> Counter[tuple[Any, Any]]:
    """Count the rows by segment and class, which for row i are `keys[segment[i]]` and `names[places[i]]`."""
    classes = len(names)
    pairs, sizes = np.unique(segment * classes + places, return_counts=True)
    counts: Counter[tuple[Any, Any]] = Counter()
    for pair, size in zip(pairs.tolist(), sizes.tolist(), strict=True):
        counts[keys[pair // classes], names[pair % classes]] += size
    return counts


def _variances(keys: list[Any], segment: Array, values: Array) -> dict[Any, RunningVariance]:
    """Return the moments of the `values` (rows,) by the key of their segment, which is `keys[segment[i]]` for row i."""
    with np.errstate(all="ignore"):
        n = np.bincount(segment)
        mean = np.bincount(segment, values) / n
        squares = np.bincount(segment, (values - mean[segment]) ** 2)
    return {
        keys[index]: RunningVariance(int(n[index]), float(mean[index]), float(squares[index]))
        for index in np.flatnonzero(n)
    }
