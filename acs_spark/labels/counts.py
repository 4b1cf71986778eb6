"""This module counts a label's values, batch by batch. The counts of different rows merge."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from acs_spark import limits
from acs_spark.kernels.arrays import Array
from acs_spark.labels.risk_table import RiskTable


@dataclass
class RunningVariance:
    """A running variance holds the count, the mean and the sum of squared deviations of some labels."""

    n: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def add(self, other: RunningVariance) -> None:
        """Merge the labels of `other` into these, in place."""
        if not other.n:
            return
        total = self.n + other.n
        difference = other.mean - self.mean
        self.squares += other.squares + difference * difference * self.n * other.n / total
        self.mean += difference * other.n / total
        self.n = total


@dataclass
class LabelCounts:
    """The label counts hold what the label pass has found of one label in some rows."""

    rows: int = 0
    labelled: int = 0
    infinite: int = 0
    """`infinite` counts the rows whose label is infinite. They are not among the `labelled` ones."""
    values: Counter[Any] | None = field(default_factory=Counter)
    """`values` counts how often each value occurs. It is None once there are too many distinct values."""
    low: float = np.inf
    high: float = -np.inf
    usual_low: float = np.inf
    usual_high: float = -np.inf
    """`usual_low` and `usual_high` give the range without the values that could be codes for missing."""
    variance: RunningVariance = field(default_factory=RunningVariance)
    orders: set[tuple[str, ...]] = field(default_factory=set)
    """`orders` holds each list of levels that the batches of an ordered label have given."""
    times: RiskTable | None = None
    """`times` counts the rows and the events at each time, if the label is a survival time."""

    def add(self, other: LabelCounts) -> None:
        """Merge the counts of other rows into these, in place."""
        self.rows += other.rows
        self.labelled += other.labelled
        self.infinite += other.infinite
        self.low = min(self.low, other.low)
        self.high = max(self.high, other.high)
        self.usual_low = min(self.usual_low, other.usual_low)
        self.usual_high = max(self.usual_high, other.usual_high)
        if self.times is None:
            self.times = other.times
        elif other.times is not None:
            self.times = self.times.merge(other.times)
        self.orders |= other.orders
        self.variance.add(other.variance)
        if self.values is not None and other.values is not None:
            self.values.update(other.values)
        if other.values is None or (self.values is not None and len(self.values) > limits.CLASSES):
            self.values = None


def count_values(values: Array, most: int) -> Counter[Any] | None:
    """Count how often each of the `values` (rows,) occurs, or return None if more than `most` are distinct.

    The values are counted by hashing, which needs no sort.
    """
    # The first few rows are tried alone, so that a continuous label is given up early.
    head = 2 * most
    if len(values) > head and count_values(values[:head], most) is None:
        return None
    distinct, counts = pa.array(values).value_counts().flatten()
    if len(distinct) > most:
        return None
    return Counter(dict(zip(distinct.to_numpy().tolist(), counts.to_numpy().tolist(), strict=True)))
