"""How far from normal the scores of x, or of y, are in each cell. A test's null distribution follows from both sides'.

A linear statistic's scores are values or ranks. A quadratic one has a centred matrix A, whose moments stand in for
those of scores u as if Aᵢⱼ = uᵢuⱼ: then E A³ = (E u³)² and E r² = E u⁴, where rᵢ = Eⱼ Aᵢⱼ².

The constants below were set by simulation. `python jobs/reproduce.py calibration` checks the level that they give.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.measures import distance_moments, ranks
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.state import Components, Moments
from acs_spark.statistics.tiles.response import Response
from acs_spark.statistics.tiles.summed_tile import SummedCells
from acs_spark.statistics.tiles.tile import Cells, shared

ROUNDING = 1e-12
"""Taken off what may be exactly zero, since a square root would magnify its rounding error."""
_LATTICE_KURTOSIS = 0.75
"""Two-valued scores have kurtosis = skew² + 1. This much above that, they count as a continuum."""
_LATTICE_CONCENTRATION = 20
"""So does a matrix whose `concentration` is one part in this many below 1."""
_PAIR_CORRECTION, _MOST_PAIR_CORRECTION = 1.2, 0.6
"""Leaving out the diagonal takes about 1 / k from k rare rows' pairs. The first adds a margin, and the second a cap."""


class NullMoments(NamedTuple):
    """Of one side's standardized scores."""

    skew: Array
    kurtosis: Array
    above: Array
    below: Array
    """How far the scores reach on each side."""
    concentration: Array | float = 1.0
    """Σλ³ / (Σλ²)^1.5 over the matrix's eigenvalues: 1 if it has only one."""

    @classmethod
    def of_moments(cls, variance: Array, third: Array, fourth: Array, above: Array, below: Array) -> NullMoments:
        precision = reciprocal(variance)
        scale = np.sqrt(precision)
        return cls(third * precision * scale, fourth * precision * precision, above * scale, below * scale)

    @classmethod
    def of_share(cls, share: Array) -> NullMoments:
        """Of an indicator."""
        variance = share * (1 - share)
        return cls.of_moments(variance, variance * (1 - 2 * share), variance * (1 - 3 * variance), 1 - share, share)

    @classmethod
    def of_matrix(cls, squares: Array, trace: Array, cubes: Array, fourths: Array, greatest: Array) -> NullMoments:
        """With rᵢ = Eⱼ Aᵢⱼ²: from E r, tr A³, E A³, E r² and the greatest r."""
        precision = reciprocal(squares)
        per_cube = precision * np.sqrt(precision)
        square_skew, reach = np.maximum(cubes * per_cube - ROUNDING, 0.0), np.sqrt(greatest * precision)
        kurtosis = np.maximum(fourths * precision * precision, square_skew + 1)
        skew = np.sqrt(square_skew)
        return cls(skew, kurtosis, np.maximum(reach, skew), reach, np.where(trace > 0, trace * per_cube, 1.0))

    @property
    def step(self) -> Array:
        """The distance between two-valued scores. It fades to zero as the scores become a continuum."""
        square = self.skew**2
        smoothness = (self.kurtosis - square - 1) / _LATTICE_KURTOSIS + _LATTICE_CONCENTRATION * (
            1 - self.concentration
        )
        return np.sqrt(square + 4) * np.clip(1 - smoothness, 0.0, 1.0)

    def of_pairs(self, n: Array) -> NullMoments:
        """Without the diagonal. k rare rows make k(k − 1) pairs, not k², so each pair is rarer and counts for more."""
        factor = 1 / np.sqrt(
            1 - np.minimum(_PAIR_CORRECTION * self.skew**2 / n, _MOST_PAIR_CORRECTION)
        )  # skew² is about n / k
        root = np.sqrt(factor)
        return NullMoments(
            self.skew * root, self.kurtosis * factor, self.above * root, self.below * root, self.concentration
        )


class Ties(NamedTuple):
    """As `kernels.ranks.tie_sums` gives them."""

    pairs: Array
    triples: Array
    thirds: Array
    fourths: Array
    with_least: Array
    with_greatest: Array


@shared
def ties(cells: Cells) -> Ties:
    if isinstance(cells, SummedCells):
        return cells.ties
    stored, absent = cells.stored, cells.absent
    out = np.zeros((*stored.count.shape, 6))
    if stored is not cells or cells.may_tie:
        ranks.tie_sums(stored.ascending, stored.bounds, stored.count, absent, out)
    return Ties(*np.moveaxis(out.reshape(*cells.count.shape, 6), -1, 0))


@shared
def of_values(cells: Cells) -> NullMoments:
    low, high, mean, variance, third, fourth, _ = cells.moments
    return NullMoments.of_moments(variance, third, fourth, (high - low) * cells.per_unit - mean, mean)


def of_pooled(powers: Components, moments: Moments, side: str) -> NullMoments:
    """Of the values of "x" or "y" on all rows. `powers` has their central moments, as "x2" to "x4"."""
    low, high, mean = (getattr(moments, f"{name}_{side}") for name in ("low", "high", "mean"))
    above = (high - low) * reciprocal(unit_of(low, high)) - mean
    return NullMoments.of_moments(powers[f"{side}2"], powers[f"{side}3"], powers[f"{side}4"], above, mean)


@shared
def of_ranks(cells: Cells) -> NullMoments:
    tied, n = ties(cells), cells.count.astype(float)
    untied = n * n * n - n
    squares = (untied - tied.triples) / 3 - tied.pairs
    fourths = untied * (3 * n * n - 7) / 15 - tied.fourths
    return NullMoments.of_moments(
        squares / n, -tied.thirds / n, fourths / n, n - 1 - tied.with_greatest, n - 1 - tied.with_least
    )


@shared
def of_response(response: Response) -> NullMoments:
    """Of the matrix Aᵢⱼ = yᵢ·yⱼ: the mean of Aᵢⱼ² in each row, the mean of Aᵢⱼ³, and tr Σ³ for y's covariance Σ."""
    y, n, starts = response.columns, response.count, response.bounds[:-1]
    if len(y) == 1:
        ends = np.maximum.reduceat(y[0], starts, axis=1), -np.minimum.reduceat(y[0], starts, axis=1)
        return NullMoments.of_moments(
            response.sum_of_squares / n, response.total(y[0] ** 3) / n, response.sum_of_fourths / n, *ends
        )
    covariance, sizes = response.gram / n, np.diff(response.bounds)
    row_squares: Any = sum(
        y[k] * np.einsum("lfr,lfr->fr", np.repeat(covariance[k], sizes, axis=-1), y) for k in range(len(y))
    )
    cubes: Any = sum((response.total(left * right * y) ** 2).sum(axis=0) for left in y for right in y) / n**2
    trace = np.einsum("klfs,lmfs,mkfs->fs", covariance, covariance, covariance)
    return NullMoments.of_matrix(
        response.total(row_squares) / n,
        trace,
        cubes,
        response.total(row_squares**2) / n,
        np.maximum.reduceat(row_squares, starts, axis=1),
    )


def of_line(cells: Cells, points: Array, per_unit: Array, absent: Array) -> NullMoments:
    """Of the distances between ascending `points`, one for each of the cells' stored values."""
    stored = cells.stored
    out, scratch = np.zeros((5, *stored.count.shape)), np.empty((4, distance_moments.SKETCH_GAPS))
    distance_moments.line_moments(
        points, stored.bounds, stored.count, per_unit.reshape(stored.count.shape), absent, scratch, out
    )
    return NullMoments.of_matrix(*out.reshape(5, *cells.count.shape))


@shared
def of_distances(cells: Cells) -> NullMoments:
    return of_line(cells, cells.stored.ascending, cells.per_unit, cells.absent)


@shared
def of_classes(cells: Cells, by_rarity: bool) -> NullMoments:
    """Of 1(same class) or, `by_rarity`, of that over the class's share. A class of one row adds to no U-statistic."""
    sizes, n = cells.through - cells.below, np.repeat(cells.count, np.diff(cells.bounds), axis=1)
    starts = cells.bounds[:-1]
    counts = (np.arange(n.shape[1]) - np.repeat(starts, np.diff(cells.bounds)) < n) & (sizes > 1)
    share = np.where(counts, sizes, 1) / np.maximum(n, 1)

    def over_classes(power: int) -> Array:
        return np.add.reduceat(counts * share ** (power - 1), starts, axis=1) / cells.count

    least = np.minimum.reduceat(np.where(counts, share, 1.0), starts, axis=1)
    if by_rarity:
        classes, rarity = over_classes(0), over_classes(-1)
        rank = np.maximum(classes - 1, classes > 0)
        return NullMoments.of_matrix(rank, rank, rarity - 3 * classes + 2, rarity - 2 * classes + 1, 1 / least - 1)
    return of_class_shares(over_classes(2), over_classes(3), over_classes(4), over_classes(5), least)


def of_class_shares(m2: Array, m3: Array, m4: Array, m5: Array, least: Array) -> NullMoments:
    """Of 1(same class), from the sums of the shares' powers. Centred, it is δᵣₛ − pᵣ − pₛ + m₂."""
    squares = m2 - 2 * m3 + m2**2
    trace = m3 - 3 * m4 + 3 * m2 * m3 - m2**3
    cubes = m2 - 6 * m3 + 3 * m2**2 + 10 * m4 - 12 * m2 * m3 + 4 * m2**3
    # A row of class r has Eⱼ Aᵢⱼ² = pᵣ(1 + 2m₂) − 3pᵣ² + m₃ − m₂².
    slope, constant = 1 + 2 * m2, m3 - m2**2
    fourths = slope**2 * m3 - 6 * slope * m4 + 9 * m5 + 2 * constant * (slope * m2 - 3 * m3) + constant**2
    greatest = np.maximum(least * (slope - 3 * least) + constant, fourths * reciprocal(squares))
    return NullMoments.of_matrix(squares, trace, cubes, fourths, greatest)
