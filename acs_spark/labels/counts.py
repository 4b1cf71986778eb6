"""What is learnt of a label's values, batch by batch. The counts of different rows merge."""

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
    """The count, mean and sum of squared deviations of some labels."""

    n: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def add(self, other: RunningVariance) -> None:
        if not other.n:
            return
        total, difference = self.n + other.n, other.mean - self.mean
        self.squares += other.squares + difference * difference * self.n * other.n / total
        self.mean += difference * other.n / total
        self.n = total


@dataclass
class LabelCounts:
    rows: int = 0
    labelled: int = 0
    infinite: int = 0
    values: Counter[Any] | None = field(default_factory=Counter)
    """How often each value occurs; None once there are too many."""
    low: float = np.inf
    high: float = -np.inf
    usual_low: float = np.inf
    usual_high: float = -np.inf
    """The range without the values that could be codes for missing."""
    variance: RunningVariance = field(default_factory=RunningVariance)
    orders: set[tuple[str, ...]] = field(default_factory=set)
    """The levels of an ordered label, as its batches list them."""
    times: RiskTable | None = None

    def add(self, other: LabelCounts) -> None:
        self.rows += other.rows
        self.labelled += other.labelled
        self.infinite += other.infinite
        self.low, self.high = min(self.low, other.low), max(self.high, other.high)
        self.usual_low, self.usual_high = min(self.usual_low, other.usual_low), max(self.usual_high, other.usual_high)
        self.times = self.times.merge(other.times) if self.times and other.times else self.times or other.times
        self.orders |= other.orders
        self.variance.add(other.variance)
        if self.values is not None and other.values is not None:
            self.values.update(other.values)
        if other.values is None or (self.values is not None and len(self.values) > limits.CLASSES):
            self.values = None


def count_values(values: Array, most: int) -> Counter[Any] | None:
    """By hashing, which needs no sort. A continuous label is given up after its first few rows."""
    head = 2 * most
    if len(values) > head and count_values(values[:head], most) is None:
        return None
    distinct, counts = pa.array(values).value_counts().flatten()
    if len(distinct) > most:
        return None
    return Counter(dict(zip(distinct.to_numpy().tolist(), counts.to_numpy().tolist(), strict=True)))
