"""The kinds of label that the statistics tell apart: numbers, classes and survival times.

`labels/` reads a column and codes it as numbers. A kind says what those codes mean, and so how to regress them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acs_spark import limits
from acs_spark.kernels.arrays import Array
from acs_spark.statistics.regression import Basis, Given, martingale_residuals

_LEAST_SHARE = 0.1
"""A class's fitted share is kept above this part of its overall share, since a linear fit can reach zero."""


@dataclass(frozen=True, eq=False)
class LabelKind:
    """Numbers. The other kinds override what differs."""

    classes: Array | None = None
    """Its distinct values in ascending order, unless there are very many."""
    is_residual: bool = False
    """Whether tiles carry a `response` in its place."""

    nominal = False
    """Whether its values are classes."""
    code_name = ""
    """What to call its codes, if they are not the column's own values."""

    @property
    def class_count(self) -> int:
        return 0 if self.classes is None else len(self.classes)

    def as_columns(self, label: Array) -> Array:
        """What a regression explains, by column and row. Here it is normal scores, which tame outliers."""
        _, place, counts = np.unique(label, return_inverse=True, return_counts=True)
        share = ((np.cumsum(counts) - counts / 2) / len(label))[place]
        return 4.91 * (share**0.14 - (1 - share) ** 0.14)[None]  # Tukey's lambda approximation needs no SciPy

    def to_regress(self, label: Array, given: Given, basis: Basis) -> Array:
        """The columns whose least-squares residuals are scored."""
        return self.as_columns(label)

    def modelled_variance(self, columns: Array, residuals: Array) -> Array | None:
        """Each entry's variance, where its fitted mean implies one."""
        return None


class Classes(LabelKind):
    """Classes in no order. Two values always count as such, since their order and distance do not matter."""

    nominal = True

    def as_columns(self, label: Array) -> Array:
        """Indicators. Of two classes, one says all. Beyond the limit, classes share columns."""
        assert self.classes is not None
        place = np.searchsorted(self.classes, label) % limits.CONTRASTED_CLASSES
        return (
            place == np.arange(self.class_count == 2, min(self.class_count, limits.CONTRASTED_CLASSES))[:, None]
        ) + 0.0

    def modelled_variance(self, columns: Array, residuals: Array) -> Array:
        """p(1 − p) for the fitted shares p. It is known even where a rare class has not been seen."""
        least = np.minimum(columns.mean(axis=1), 1 - columns.mean(axis=1))[:, None] / (1 / _LEAST_SHARE)
        share = np.clip(columns - residuals, least, 1 - least)
        return share * (1 - share)


class Survival(LabelKind):
    """Log-rank scores. Only their mean has a meaning, so they are never transformed."""

    code_name = "log-rank score"

    def as_columns(self, label: Array) -> Array:
        return label[None].copy()

    def to_regress(self, label: Array, given: Given, basis: Basis) -> Array:
        assert given.hazard is not None
        return martingale_residuals(label, given.hazard, basis)[None]
