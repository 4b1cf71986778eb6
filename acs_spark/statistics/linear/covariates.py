"""This module codes the given columns for least squares: a number as it is, and an indicator for each level.

It also finds the shape of the label's residuals on those covariates, which decides how a p-value is computed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.linear.regression import COLLINEAR
from acs_spark.statistics.inference.null_moments import NullMoments
from acs_spark.statistics.tiles.tile import Cells

_JARQUE_BERA = 10.0
"""Residuals look normal only if their Jarque–Bera statistic is under this.

Normal residuals exceed it in about 1% of long tables. `python jobs/reproduce.py covariates` checks the level.
"""
_OUTLIER_CHANCE = 0.01
"""A residual is an outlier if only this share of normal samples of the same size reach as far."""


class Covariate(NamedTuple):
    """A covariate is one column of the regression: a given number, or the indicator of a given category's level."""

    column: int
    """`column` is the place among the given columns that the covariate comes from."""
    level: float | None
    """`level` is the code that it indicates, or None for a number. A level that the others imply is dropped later."""


def covariates_of(levels: Sequence[Array | None]) -> list[Covariate]:
    """Return the covariates of the given columns. `levels` has each column's codes, or None for numbers."""
    covariates = []
    for column, codes in enumerate(levels):
        if codes is None:
            covariates.append(Covariate(column, None))
        else:
            covariates.extend(Covariate(column, level) for level in codes.tolist())
    return covariates


def coded(covariates: Sequence[Covariate], given: Array) -> Array:
    """Return the values of the covariates (covariates, rows), from `given` (given columns, rows), which has no gaps."""
    return np.array([given[column] if level is None else given[column] == level for column, level in covariates], float)


class ResidualShape(NamedTuple):
    """The shape of the label's residuals on the covariates decides how far Student's tail can be trusted."""

    moments: NullMoments
    is_normal: bool

    def quantities(self) -> dict[str, Array | float]:
        """Return the shape as a state holds it."""
        moments = self.moments
        return {
            "skew": moments.skew,
            "kurtosis": moments.kurtosis,
            "above": moments.above,
            "below": moments.below,
            "is_normal": float(self.is_normal),
        }


def residual_shapes(labels: Array, covariates: Array) -> Iterator[ResidualShape]:
    """Yield the shape of the residuals of each of the `labels` (labels, rows) on `covariates` (covariates, rows)."""
    one_segment = np.array([0, labels.shape[1]])
    c = Cells(np.ascontiguousarray(covariates), one_segment).centred
    y = Cells(np.ascontiguousarray(labels), one_segment).centred
    # The Gram matrix is inverted only in the directions that are not collinear.
    gram = np.linalg.eigh(c @ c.T)
    kept = gram.eigenvalues > COLLINEAR * gram.eigenvalues.max()
    directions = gram.eigenvectors[:, kept]
    coefficients = y @ c.T @ directions / gram.eigenvalues[kept] @ directions.T  # (labels, covariates)
    for residuals in y - coefficients @ c:
        yield _shape_of(residuals)


def _shape_of(residuals: Array) -> ResidualShape:
    """Return the shape of one label's `residuals` (rows,), whose mean is zero."""
    from scipy import special

    n = len(residuals)
    squares = residuals * residuals
    moments = NullMoments.of_moments(
        variance=np.asarray(squares.mean()),
        third=np.asarray(squares @ residuals / n),
        fourth=np.asarray(squares @ squares / n),
        above=np.asarray(residuals.max()),
        below=np.asarray(-residuals.min()),
    )
    jarque_bera = n * (moments.skew**2 / 6 + (moments.kurtosis - 3) ** 2 / 24)
    normal_reach = -special.ndtri(_OUTLIER_CHANCE / (2 * n))
    has_outlier = max(float(moments.above), float(moments.below)) > normal_reach
    return ResidualShape(moments, is_normal=bool(jarque_bera < _JARQUE_BERA and not has_outlier))
