"""The centred label, or its residuals from a regression, with the moments that `mdc` and its test need."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.inference.null_moments import NullMoments
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.tiles.tile import Cells, shared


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

    @lazy
    def null_moments(self) -> NullMoments:
        """Of the matrix Aᵢⱼ = yᵢ·yⱼ: the mean of Aᵢⱼ² in each row, the mean of Aᵢⱼ³, and tr Σ³ for y's covariance Σ."""
        y, n, starts = self.columns, self.count, self.bounds[:-1]
        if len(y) == 1:
            ends = np.maximum.reduceat(y[0], starts, axis=1), -np.minimum.reduceat(y[0], starts, axis=1)
            return NullMoments.of_moments(
                self.sum_of_squares / n, self.total(y[0] ** 3) / n, self.sum_of_fourths / n, *ends
            )
        covariance, sizes = self.gram / n, np.diff(self.bounds)
        row_squares: Any = sum(
            y[k] * np.einsum("lfr,lfr->fr", np.repeat(covariance[k], sizes, axis=-1), y) for k in range(len(y))
        )
        cubes: Any = sum((self.total(left * right * y) ** 2).sum(axis=0) for left in y for right in y) / n**2
        trace = np.einsum("klfs,lmfs,mkfs->fs", covariance, covariance, covariance)
        return NullMoments.of_matrix(
            self.total(row_squares) / n,
            trace,
            cubes,
            self.total(row_squares**2) / n,
            np.maximum.reduceat(row_squares, starts, axis=1),
        )


@shared
def response_of(label: Cells) -> Response:
    return Response(label.centred[None], label.bounds, label.count)
