"""This module defines martingale difference correlation (Shao and Zhang, 2014), which asks if x moves the mean of y.

The measure is `dcor` with b = (Δy)² / 2, and has the same components and g. Its numerator is a multiple of
∫ cov(y, 1(x ≤ t))² dt, which is zero exactly when E(y | x) is constant. Summed over the indicator columns of
classes, b is 1(Δy ≠ 0), so there the two measures are one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.measures import means
from acs_spark.measures import dcor
from acs_spark.measures.distance_sums import DistanceSums, Matrix, between_levels
from acs_spark.statistics.inference import null_moments, tails
from acs_spark.statistics.inference.independence import IndependenceTest, QuadraticTest
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.layout import AverageLayout
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.state import Moments, Quantities
from acs_spark.statistics.tiles.category_tile import CategoryTile
from acs_spark.statistics.tiles.response import Response
from acs_spark.statistics.tiles.sparse_tile import SparseCells
from acs_spark.statistics.tiles.tile import Cells, Tile, shared

# Both constants were set by simulation.
# `python jobs/reproduce.py calibration` and `echoes` check the level that they give.
_CHANCE_EXCESS = 1.5
"""The robust variance exceeds the pooled one by a share of up to this over √n, even if all rows have one variance."""
_EFFECTIVE_ROWS = 1.5
"""The standardized statistic gets the tail of Student's test on this many rows, times n over the feature's kurtosis."""


@shared
def _centred_label(label: Cells) -> Response:
    """Return the centred label as a response of one column."""
    return Response(label.centred[None], label.bounds, label.count)


def _response(tile: Tile) -> Response:
    """Return the y that the tile is scored against: the label's residuals if it has any, or else the centred label."""
    if tile.response is not None:
        return tile.response
    return _centred_label(tile.y)


def _column_sums(x: Cells, ends: Array, y: Array, response: Response) -> Array:
    """Return the sums of `means.mean_sums` for one column `y` of the response, with the shape (6, features, segments).

    `y` has the shape (1 or features, rows). Values of x beyond `ends` (2, features, segments) first move onto them.
    """
    stored = x.stored
    w = response.variance
    zeros = x.absent[1].reshape(x.count.shape)  # This counts the zeros that each sparse cell does not store.
    if isinstance(x, SparseCells):
        rows = x.rows
        # A sum over a cell's zeros is the segment's total less the sum over the stored values.
        zero_sums = np.array([(response.total(term) - x.total(term[0, rows])).ravel() for term in (y, y * y, w, w * w)])
    else:
        rows = np.arange(y.shape[1])
        zero_sums = np.empty((4, 0))
    facts = np.stack([zeros, x.per_unit, *ends], axis=-1).reshape(*stored.count.shape, 4)
    points = np.empty((6, stored.longest + 1))
    out = np.zeros((*stored.count.shape, 6))
    means.mean_sums(
        stored.ascending, stored.order, rows, stored.bounds, stored.count, facts, y, w, zero_sums, points, out
    )
    return np.moveaxis(out.reshape(*x.count.shape, 6), -1, 0)


def _level_sums(tile: CategoryTile, y: Array, response: Response) -> Array:
    """Return the sums of `_column_sums` for categories, whose distance is a = 1(x ≠ x′).

    U-centred, an entry of a is cᵢ + cⱼ, and 1 less inside a level.
    """
    labels = tile.entries(y)  # (entries,)
    w = tile.entries(response.variance)  # (entries,)
    n = tile.n
    a = between_levels(tile)
    cross = -tile.total(tile.by_level(labels) ** 2)  # This is Σaᵢⱼyᵢyⱼ, since Σy = 0.
    with_squares = tile.total(tile.row_sums * tile.by_level(labels * labels))  # Σaᵢyᵢ²

    # ΣAᵢⱼ²wᵢwⱼ is summed as if every entry were cᵢ + cⱼ, and then corrected inside each level.
    c = tile.of_cell(0.5 + a.total / (2 * (n - 1) * (n - 2))) - tile.row_sums / tile.of_cell(n - 2)  # (levels,)
    weights = tile.by_level(w)  # (levels,)
    all_pairs = 2 * (tile.total(weights) * tile.total(weights * c * c) + tile.total(weights * c) ** 2)
    inside = (2 * c - 1) ** 2 * (weights**2 - tile.by_level(w * w)) - (2 * c * weights) ** 2
    return np.array([*a, cross, with_squares, all_pairs + tile.total(inside)])


def squared_sums(tile: Tile, trimmed_cells: Array | None) -> DistanceSums:
    """Return the sums of the distance matrices for b = (Δy)² / 2, added over the columns of the response.

    With y centred and Q = Σy², bᵢ = (n·yᵢ² + Q) / 2 and Σaᵢⱼbᵢⱼ = Σaᵢyᵢ² − Σaᵢⱼyᵢyⱼ. If `trimmed_cells` is given, the
    extremes of x move onto their neighbours in every cell.
    """
    x = tile.x
    n = tile.n
    response = _response(tile)
    ends = np.array([x.low, x.high]) if trimmed_cells is None else x.inner_ends()
    if isinstance(tile, CategoryTile):
        by_column = [_level_sums(tile, y, response) for y in response.columns]
    else:
        by_column = [_column_sums(x, ends, y, response) for y in response.columns]

    # The sums of a, and ΣAᵢⱼ²wᵢwⱼ, are the same for every column.
    a = Matrix(*by_column[0][:3])
    uneven = by_column[0][5] * reciprocal(response.mean_pair_variance)
    cross, with_squares = np.sum(by_column, axis=0)[3:5]  # Σaᵢⱼyᵢyⱼ and Σaᵢyᵢ²

    q = response.sum_of_squares
    fourths = response.sum_of_fourths
    b = Matrix(
        total=n * q,
        row_squares=(n * n * fourths + 3 * n * q * q) / 4,
        squares=(n * fourths + q * q) / 2 + (response.gram**2).sum((0, 1)),
    )
    products = with_squares - cross
    row_products = (n * with_squares + a.total * q) / 2
    return DistanceSums(a, b, products, row_products, uneven)


SQUARED = dcor.Distance(squared_sums, 2, lambda tile: null_moments.of_response(_response(tile)))
"""The distance of this measure is b = (Δy)² / 2."""


def under_permutation(tile: Tile) -> tuple[Array, Array]:
    """Return the statistic of `dcor` and its variance, with the statistic corrected for a regression on given columns.

    Residuals of a common regression have fewer degrees of freedom than rows, which would inflate the statistic.
    """
    statistic, variance = dcor.under_permutation(tile, SQUARED)
    n = tile.n
    sums = dcor.sums_of(tile, SQUARED)
    diagonal = sums.x.total * sums.y.total / (n**4 * (n - 3))
    return statistic - tile.fitted_share * (statistic + diagonal) * (variance > 0), variance


def _inflation(tile: Tile) -> Array:
    """Return the statistic's variance when each row keeps its own variance, over that with the variances pooled."""
    theta = dcor.u_centred(tile, SQUARED)
    return theta["uneven"] * reciprocal(theta["variance_x"])


def with_modelled_variance(tile: Tile) -> tuple[Array, Array]:
    """Return the statistic, and the larger of its variances under permutation and with each row's modelled variance."""
    statistic, variance = under_permutation(tile)
    return statistic, variance * np.maximum(_inflation(tile), 1.0)


@dataclass(frozen=True)
class UnequalVarianceTest(QuadraticTest):
    """This test allows for a feature that changes the variance of y and not its mean, which permutation does not.

    The statistic is Σ Aᵢⱼyᵢyⱼ, whose variance is 2·Σ Aᵢⱼ²σᵢ²σⱼ². The robust version puts yᵢ² for σᵢ², as White's (1980)
    standard errors do. The larger of the permutation's p-value and the robust one counts.
    """

    @property
    def layout(self) -> AverageLayout:
        # `own_variance` is the robust variance, and `crowding` is its square times the feature's kurtosis over n.
        # Stored states use these names.
        plain = super().layout
        return replace(plain, quantities={**plain.quantities, **self._declared({"own_variance": 2, "crowding": 4})})

    def terms(self, tile: Tile) -> tuple[float, Quantities]:
        weight, terms = super().terms(tile)
        robust = terms["variance"] * _inflation(tile)
        return weight, terms | {
            "own_variance": robust,
            "crowding": robust * robust * self.null_moments(tile)[0].kurtosis / tile.n,
        }

    def log_p(self, weight: Array, means: Quantities, moments: Moments) -> Array:
        """Return the larger of the permutation's log p-value and, if the variance is inflated, the robust one."""
        from scipy import special

        chance = 1 + _CHANCE_EXCESS / np.sqrt(moments.n)
        variance = weight * means["own_variance"] / chance
        inflation = means["own_variance"] / means["variance"] / chance

        # As in `QuadraticTest`, the statistic is taken as ν `copies` of w·(Z² − 1), where w is their `size`.
        size = np.minimum(2 * means["trace"] / means["variance"] * inflation, np.sqrt(variance / 2))
        copies = variance / (2 * size * size)
        excess = weight * means["statistic"] / size

        # The robust variance comes from the same rows as the statistic, which makes the tail lighter than a normal one.
        z = np.sqrt(np.maximum(1 + excess, 0.0))
        rows = _EFFECTIVE_ROWS * variance * means["own_variance"] / means["crowding"]
        lighter = special.log_ndtr(-tails.bounded(z, np.maximum(rows, z * z + 2))) - special.log_ndtr(-z)
        robust = tails.chi_square(copies + excess, copies) + np.minimum(lighter, 0.0) / copies
        return np.fmax(super().log_p(weight, means, moments), np.where(inflation > 1, robust, -np.inf))


class MartingaleDifference(dcor.DistanceCorrelation):
    """Martingale difference correlation scores how far the mean of the label depends on a feature."""

    name = "mdc"
    tests_mean = True

    def distance(self, label: LabelKind) -> dcor.Distance:
        return dcor.BETWEEN_CLASSES if label.nominal and not label.is_residual else SQUARED

    def test(self, label: LabelKind) -> IndependenceTest:
        if label.nominal and not label.is_residual:
            return super().test(label)
        both_moments = partial(dcor.null_moments_of, distance=SQUARED)
        if label.nominal:
            return QuadraticTest(min_rows=4, degree=(1, 2), local=with_modelled_variance, null_moments=both_moments)
        return UnequalVarianceTest(min_rows=4, degree=(1, 2), local=under_permutation, null_moments=both_moments)
