"""The statistics tell three kinds of label apart: numbers, classes and survival times.

`labels/` reads a column and codes it as numbers. A kind says what those codes mean, and so how to regress them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acs_spark import limits
from acs_spark.kernels.arrays import Array
from acs_spark.statistics.regression import Basis, Given, martingale_residuals

_LEAST_SHARE = 0.1
"""A class's fitted share is kept above this part of its overall share, since a linear fit can reach zero.

The number is set by judgement.
"""


@dataclass(frozen=True, eq=False)
class LabelKind:
    """A label of this kind holds numbers. The other kinds are subclasses, which override what differs."""

    classes: Array | None = None
    """`classes` has the label's distinct values in ascending order. It is None if there are very many."""
    is_residual: bool = False
    """`is_residual` is true if the label has been regressed, so that tiles carry a `response` in its place."""

    nominal = False
    """`nominal` is true if the label's values are classes."""
    code_name = ""
    """`code_name` is what a report calls the label's codes, if they are not the column's own values."""

    @property
    def class_count(self) -> int:
        return 0 if self.classes is None else len(self.classes)

    def as_columns(self, label: Array) -> Array:
        """Return what a regression explains of `label` (rows,), with the shape (label columns, rows).

        Numbers become one column of normal scores, which tame outliers.
        """
        _, place, counts = np.unique(label, return_inverse=True, return_counts=True)
        share_below = ((np.cumsum(counts) - counts / 2) / len(label))[place]
        # Tukey's lambda approximation to the normal quantile needs no SciPy.
        return 4.91 * (share_below**0.14 - (1 - share_below) ** 0.14)[None]

    def to_regress(self, label: Array, given: Given, basis: Basis) -> Array:
        """Return the columns whose least-squares residuals are scored, with the shape (label columns, rows)."""
        return self.as_columns(label)

    def modelled_variance(self, columns: Array, residuals: Array) -> Array | None:
        """Return each entry's variance, or None if its fitted mean implies none.

        All three arrays have the shape (label columns, rows).
        """
        return None


class Classes(LabelKind):
    """A label of this kind holds classes in no order.

    A label of two values is always of this kind, since their order and their distance do not matter.
    """

    nominal = True

    def as_columns(self, label: Array) -> Array:
        """Return the indicator of each class. Past `limits.CONTRASTED_CLASSES`, several classes share a column."""
        assert self.classes is not None
        column_of_row = np.searchsorted(self.classes, label) % limits.CONTRASTED_CLASSES
        first = 1 if self.class_count == 2 else 0  # With two classes, the indicator of the second says all.
        columns = np.arange(first, min(self.class_count, limits.CONTRASTED_CLASSES))
        return (column_of_row == columns[:, None]) + 0.0

    def modelled_variance(self, columns: Array, residuals: Array) -> Array:
        """Return p(1 − p) for the fitted shares p. That is known even where a rare class has not been seen."""
        overall_share = columns.mean(axis=1)  # (label columns,)
        least = np.minimum(overall_share, 1 - overall_share)[:, None] / (1 / _LEAST_SHARE)
        share = np.clip(columns - residuals, least, 1 - least)
        return share * (1 - share)


class Survival(LabelKind):
    """A label of this kind holds log-rank scores. Only their mean has a meaning, so they are never transformed."""

    code_name = "log-rank score"

    def as_columns(self, label: Array) -> Array:
        return label[None].copy()

    def to_regress(self, label: Array, given: Given, basis: Basis) -> Array:
        assert given.hazard is not None
        return martingale_residuals(label, given.hazard, basis)[None]
