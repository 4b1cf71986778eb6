"""The given columns as a least-squares regression has them: a number as it is, and an indicator for each level."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.linear.regression import COLLINEAR
from acs_spark.statistics.inference.null_moments import NullMoments
from acs_spark.statistics.tiles.tile import Cells

_JARQUE_BERA = 10.0
"""Normal residuals exceed this in about 1% of long tables. `python jobs/reproduce.py covariates` checks the level."""
_OUTLIER_CHANCE = 0.01


class Covariate(NamedTuple):
    column: int
    """Among the given ones."""
    level: float | None
    """The code that it indicates, if the column is a category. A level that the others imply is dropped later."""


def covariates_of(levels: Sequence[Array | None]) -> list[Covariate]:
    """`levels` has each given column's codes, or None for numbers."""
    return [
        Covariate(at, level)
        for at, codes in enumerate(levels)
        for level in ([None] if codes is None else codes.tolist())
    ]


def coded(covariates: Sequence[Covariate], given: Array) -> Array:
    """From the given columns, none of whose values is missing. Both are by column and row."""
    return np.array([given[column] if level is None else given[column] == level for column, level in covariates], float)


class ResidualShape(NamedTuple):
    """Of the label's residuals on the covariates, which decides how far Student's tail can be trusted."""

    moments: NullMoments
    is_normal: bool

    def components(self) -> dict[str, Array | float]:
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
    """For each label. Both are by column and row."""
    from scipy import special

    n = labels.shape[1]
    columns, labels = (Cells(np.ascontiguousarray(side), np.array([0, n])).centred for side in (covariates, labels))
    sizes, directions = np.linalg.eigh(columns @ columns.T)
    kept = sizes > COLLINEAR * sizes.max()
    for left in labels - labels @ columns.T @ directions[:, kept] / sizes[kept] @ directions[:, kept].T @ columns:
        squares = left * left
        found = NullMoments.of_moments(
            *map(np.asarray, (squares.mean(), squares @ left / n, squares @ squares / n, left.max(), -left.min()))
        )
        departure = n * (found.skew**2 / 6 + (found.kurtosis - 3) ** 2 / 24)
        has_outlier = max(float(found.above), float(found.below)) > -special.ndtri(_OUTLIER_CHANCE / (2 * n))
        yield ResidualShape(found, bool(departure < _JARQUE_BERA and not has_outlier))
