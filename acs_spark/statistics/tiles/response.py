"""A response is the centred label, or its regression residuals, with the moments that `mdc` and its test need."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.scaling import reciprocal


@dataclass(eq=False)
class Response:
    """A response holds the columns that stand for the label in a tile.

    If the features have gaps, each feature has its own copy, which is 0 in place of the rows that the feature lacks.
    Otherwise they share one copy, and the axis of features has the length 1 in all the shapes below.
    """

    columns: Array
    """`columns` has the shape (label columns, features, rows)."""
    bounds: Array
    """`bounds` holds the first row of each segment and then the count of rows, with the shape (segments + 1,)."""
    count: Array
    """`count` is the number of rows that are present, with the shape (features, segments)."""
    modelled_variance: Array | None = None
    """`modelled_variance` is each row's variance, where a model knows it, with the shape (features, rows)."""
    memo: dict[object, Any] = field(default_factory=dict, init=False)

    def total(self, values: Array) -> Array:
        """Sum `values` (..., rows) within each segment, which gives the shape (..., segments)."""
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)

    @lazy
    def squares(self) -> Array:
        """`squares` is each row's sum of squares over the label columns, with the shape (features, rows)."""
        return np.einsum("kfr,kfr->fr", self.columns, self.columns)

    @property
    def variance(self) -> Array:
        """A row's variance is the modelled one if there is one, and otherwise is estimated by its `squares`."""
        return self.squares if self.modelled_variance is None else self.modelled_variance

    @lazy
    def sum_of_squares(self) -> Array:
        """`sum_of_squares` adds the `squares` in each cell, with the shape (features, segments)."""
        return self.total(self.squares)

    @lazy
    def sum_of_fourths(self) -> Array:
        """`sum_of_fourths` adds the squares of the `squares` in each cell, with the shape (features, segments)."""
        return self.total(self.squares**2)

    @lazy
    def gram(self) -> Array:
        """`gram` sums the products of each two columns. Its shape is (columns, columns, features, segments)."""
        return np.array([self.total(column * self.columns) for column in self.columns])

    @lazy
    def mean_pair_variance(self) -> Array:
        """`mean_pair_variance` averages variance[i]·variance[j] over i ≠ j, with the shape (features, segments)."""
        pairs = self.total(self.variance) ** 2 - self.total(self.variance**2)
        return pairs * reciprocal(self.count * (self.count - 1.0))
