"""The centred label, or its residuals from a regression, with the moments that `mdc` and its test need."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.scaling import reciprocal


@dataclass(eq=False)
class Response:
    """Each feature has its own copy if features have missing values, and its missing rows are 0 there."""

    columns: Array
    """Shaped (columns of the label, 1 or features, rows)."""
    bounds: Array
    """The first row of each segment, then the number of rows."""
    count: Array
    """The rows that are present, by feature and segment."""
    modelled_variance: Array | None = None
    """Each row's variance, where a model knows it."""
    memo: dict[object, Any] = field(default_factory=dict, init=False)

    def total(self, values: Array) -> Array:
        """The sum for each feature and segment."""
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)

    @lazy
    def squares(self) -> Array:
        return np.einsum("kfr,kfr->fr", self.columns, self.columns)

    @property
    def variance(self) -> Array:
        return self.squares if self.modelled_variance is None else self.modelled_variance

    @lazy
    def sum_of_squares(self) -> Array:
        return self.total(self.squares)

    @lazy
    def sum_of_fourths(self) -> Array:
        return self.total(self.squares**2)

    @lazy
    def gram(self) -> Array:
        return np.array([self.total(column * self.columns) for column in self.columns])

    @lazy
    def mean_pair_variance(self) -> Array:
        """The mean of variance[i]·variance[j] over i ≠ j, in each segment."""
        pairs = self.total(self.variance) ** 2 - self.total(self.variance**2)
        return pairs * reciprocal(self.count * (self.count - 1.0))
