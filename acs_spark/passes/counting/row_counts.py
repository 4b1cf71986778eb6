"""What the label pass finds: the rows of each split, the label's values, and the segments that the table fixes."""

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
    label: LabelCounts = field(default_factory=LabelCounts)
    splits: Counter[Any] = field(default_factory=Counter)
    """The labelled rows of each split."""
    segments: dict[Any, RunningVariance] = field(default_factory=dict)
    """By site or input partition, when those are the segments."""
    segment_classes: Counter[tuple[Any, Any]] = field(default_factory=Counter)
    given: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The range of each given column."""
    groups: GroupCounts | None = None

    @classmethod
    def of(cls, batch: Batch, reading: Reading, roles: Roles, *, by_segment: bool) -> RowCounts:
        counts, labelled, values, names = reading
        row_counts = cls(counts, Counter({batch.split: len(values)}))
        keys: list[Any] = [batch.input_partition if by_segment else None]
        segment = np.zeros(len(values), np.int64)
        if by_segment and len(values):
            if SITE in roles.by_role:
                keys, segment = site_codes(batch.columns[roles.by_role[SITE].name])
                segment = segment[labelled].astype(np.int64)
            _check_segment_count(len(keys))
            row_counts.segments = _variances(keys, segment, values)
            if names is not None:
                cells, sizes = np.unique(segment * len(names) + values, return_counts=True)
                for cell, size in zip(cells.tolist(), sizes.tolist(), strict=True):
                    row_counts.segment_classes[keys[cell // len(names)], names[cell % len(names)]] += size
        if GROUP in roles.by_role and len(values):
            codes = group_codes(batch.columns[roles.by_role[GROUP].name], roles.conversion.null_values)
            row_counts.groups = GroupCounts.of(codes[labelled], keys, segment)
        return row_counts

    def widen_range(self, name: str, values: Any) -> None:
        if len(values):
            known = self.given.get(name, (np.inf, -np.inf))
            self.given[name] = min(known[0], float(np.min(values))), max(known[1], float(np.max(values)))

    def add(self, other: RowCounts) -> RowCounts:
        self.label.add(other.label)
        self.splits.update(other.splits)
        self.groups = self.groups.merge(other.groups) if self.groups and other.groups else self.groups or other.groups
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


def _variances(keys: list[Any], segment: Array, values: Array) -> dict[Any, RunningVariance]:
    with np.errstate(all="ignore"):
        n = np.bincount(segment)
        mean = np.bincount(segment, values) / n
        squares = np.bincount(segment, (values - mean[segment]) ** 2)
    return {
        keys[index]: RunningVariance(int(n[index]), float(mean[index]), float(squares[index]))
        for index in np.flatnonzero(n)
    }
