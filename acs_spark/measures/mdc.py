"""Martingale difference correlation (Shao and Zhang, 2014): does x move the mean of y?

It is `dcor` with b = (Δy)² / 2, and has the same components and g. Its numerator is a multiple of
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
from acs_spark.statistics.state import Components, Moments
from acs_spark.statistics.tiles.category_tile import CategoryTile
from acs_spark.statistics.tiles.response import Response
from acs_spark.statistics.tiles.sparse_tile import SparseCells
from acs_spark.statistics.tiles.tile import Cells, Tile, shared

# Both were set by simulation. `python jobs/reproduce.py calibration` and `echoes` check the level that they give.
_CHANCE_EXCESS = 1.5
"""When all rows have one variance, the robust variance still exceeds the pooled one by up to this, over √n."""
_EFFECTIVE_ROWS = 1.5
"""Times n over the feature's kurtosis: the rows of the Student's test whose tail the standardized statistic gets."""


@shared
def _centred_label(label: Cells) -> Response:
    return Response(label.centred[None], label.bounds, label.count)


def _response(tile: Tile) -> Response:
    return tile.response or _centred_label(tile.y)


def _column_sums(x: Cells, ends: Array, y: Array, response: Response) -> Array:
    """What `kernels.means.mean_sums` gives for one column of the response."""
    stored, w, zeros = x.stored, response.variance, x.absent[1].reshape(x.count.shape)
    rows, zero_sums = np.arange(y.shape[1]), np.empty((4, 0))
    if isinstance(x, SparseCells):
        rows = x.rows
        zero_sums = np.array([(response.total(term) - x.total(term[0, rows])).ravel() for term in (y, y * y, w, w * w)])
    facts = np.stack([zeros, x.per_unit, *ends], axis=-1).reshape(*stored.count.shape, 4)
    points, out = np.empty((6, stored.longest + 1)), np.zeros((*stored.count.shape, 6))
    means.mean_sums(
        stored.ascending, stored.order, rows, stored.bounds, stored.count, facts, y, w, zero_sums, points, out
    )
    return np.moveaxis(out.reshape(*x.count.shape, 6), -1, 0)


def _level_sums(tile: CategoryTile, y: Array, response: Response) -> Array:
    """The same for a = 1(x ≠ x′). U-centred, an entry is cᵢ + cⱼ, and 1 less inside a level."""
    labels, w, n, a = tile.entries(y), tile.entries(response.variance), tile.n, between_levels(tile)
    cross = -tile.total(tile.by_level(labels) ** 2)
    with_squares = tile.total(tile.row_sums * tile.by_level(labels * labels))
    c = tile.of_cell(0.5 + a.total / (2 * (n - 1) * (n - 2))) - tile.row_sums / tile.of_cell(n - 2)
    weights = tile.by_level(w)
    all_pairs = 2 * (tile.total(weights) * tile.total(weights * c * c) + tile.total(weights * c) ** 2)
    inside = (2 * c - 1) ** 2 * (weights**2 - tile.by_level(w * w)) - (2 * c * weights) ** 2
    return np.array([*a, cross, with_squares, all_pairs + tile.total(inside)])


def squared_sums(tile: Tile, trimmed_cells: Array | None) -> DistanceSums:
    """With y centred and Q = Σy²: bᵢ = (n·yᵢ² + Q) / 2, and Σaᵢⱼbᵢⱼ = Σaᵢyᵢ² − Σaᵢⱼyᵢyⱼ."""
    x, n, response = tile.x, tile.n, _response(tile)
    ends = np.array([x.low, x.high]) if trimmed_cells is None else x.inner_ends()
    sums_of = partial(_level_sums, tile) if isinstance(tile, CategoryTile) else partial(_column_sums, x, ends)
    columns = [sums_of(y, response) for y in response.columns]
    a, (cross, with_squares) = Matrix(*columns[0][:3]), np.sum(columns, axis=0)[3:5]
    q, fourths = response.sum_of_squares, response.sum_of_fourths
    b = Matrix(n * q, (n * n * fourths + 3 * n * q * q) / 4, (n * fourths + q * q) / 2 + (response.gram**2).sum((0, 1)))
    uneven = columns[0][5] * reciprocal(response.mean_pair_variance)
    return DistanceSums(a, b, with_squares - cross, (n * with_squares + a.total * q) / 2, uneven)


SQUARED = dcor.Distance(squared_sums, 2, lambda tile: null_moments.of_response(_response(tile)))


def under_permutation(tile: Tile) -> tuple[Array, Array]:
    """Residuals of a common regression have fewer degrees of freedom than rows, which would inflate the statistic."""
    (statistic, variance), n, sums = dcor.under_permutation(tile, SQUARED), tile.n, dcor.sums_of(tile, SQUARED)
    diagonal = sums.x.total * sums.y.total / (n**4 * (n - 3))
    return statistic - tile.fitted_share * (statistic + diagonal) * (variance > 0), variance


def _inflation(tile: Tile) -> Array:
    """The statistic's variance when each row keeps its own variance, over that with the variances pooled."""
    theta = dcor.u_centred(tile, SQUARED)
    return theta["uneven"] * reciprocal(theta["variance_x"])


def with_modelled_variance(tile: Tile) -> tuple[Array, Array]:
    statistic, variance = under_permutation(tile)
    return statistic, variance * np.maximum(_inflation(tile), 1.0)


@dataclass(frozen=True)
class UnequalVarianceTest(QuadraticTest):
    """A feature may change the variance of y and not its mean, which permutation does not allow for.

    The statistic is Σ Aᵢⱼyᵢyⱼ, whose variance is 2·Σ Aᵢⱼ²σᵢ²σⱼ². The robust version puts yᵢ² for σᵢ², as White's (1980)
    standard errors do. The larger of the permutation's p-value and the robust one counts.
    """

    @property
    def layout(self) -> AverageLayout:
        # Stored components use these names: the robust variance, and its square times the feature's kurtosis over n.
        plain = super().layout
        return replace(plain, components={**plain.components, **self._declared({"own_variance": 2, "crowding": 4})})

    def terms(self, tile: Tile) -> tuple[float, Components]:
        weight, terms = super().terms(tile)
        robust = terms["variance"] * _inflation(tile)
        return weight, terms | {
            "own_variance": robust,
            "crowding": robust * robust * self.null_moments(tile)[0].kurtosis / tile.n,
        }

    def log_p(self, weight: Array, means: Components, moments: Moments) -> Array:
        from scipy import special

        chance = 1 + _CHANCE_EXCESS / np.sqrt(moments.n)
        variance, inflation = (
            weight * means["own_variance"] / chance,
            means["own_variance"] / means["variance"] / chance,
        )
        size = np.minimum(2 * means["trace"] / means["variance"] * inflation, np.sqrt(variance / 2))
        copies, excess = variance / (2 * size * size), weight * means["statistic"] / size
        z, rows = (
            np.sqrt(np.maximum(1 + excess, 0.0)),
            _EFFECTIVE_ROWS * variance * means["own_variance"] / means["crowding"],
        )
        lighter = special.log_ndtr(-tails.bounded(z, np.maximum(rows, z * z + 2))) - special.log_ndtr(-z)
        robust = tails.chi_square(copies + excess, copies) + np.minimum(lighter, 0.0) / copies
        return np.fmax(super().log_p(weight, means, moments), np.where(inflation > 1, robust, -np.inf))


class MartingaleDifference(dcor.DistanceCorrelation):
    name = "mdc"
    tests_mean = True

    def distance(self, label: LabelKind) -> dcor.Distance:
        return dcor.BETWEEN_CLASSES if label.nominal and not label.is_residual else SQUARED

    def test(self, label: LabelKind) -> IndependenceTest:
        if label.nominal and not label.is_residual:
            return super().test(label)
        both_moments = partial(dcor.null_moments_of, distance=SQUARED)
        if label.nominal:
            return QuadraticTest(4, (1, 2), with_modelled_variance, both_moments)
        return UnequalVarianceTest(4, (1, 2), under_permutation, both_moments)
