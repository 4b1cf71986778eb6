"""This module finds how far from normal the feature x, or the label y, is in each cell.

A test's null distribution follows from those moments of both sides.

- A linear statistic is a sum of products, and each side gives it a variable u: its values or its ranks.
- A quadratic statistic has a centred matrix A for each side. Its moments stand in for those of a variable u as if
  Aᵢⱼ = uᵢuⱼ. Then E A³ = (E u³)² and E r² = E u⁴, where rᵢ = Eⱼ Aᵢⱼ².

E is a mean over the rows of a cell, or over their pairs. Arrays have the shape (columns, segments) unless one is given.

The constants below were set by simulation. `python jobs/reproduce.py calibration` checks the level that they give.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.measures import distance_moments, ranks
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.state import Moments, Quantities
from acs_spark.statistics.tiles.response import Response
from acs_spark.statistics.tiles.summed_tile import SummedCells
from acs_spark.statistics.tiles.tile import Cells, shared

ROUNDING = 1e-12
"""`ROUNDING` is taken off what may be exactly zero, since a square root would magnify its rounding error."""
_LATTICE_KURTOSIS = 0.75
"""A variable of two values has kurtosis = skew² + 1. One whose kurtosis is this much higher counts as a continuum."""
_LATTICE_CONCENTRATION = 20
"""A matrix counts as a continuum if its `concentration` is below 1 by one part in this many."""
_PAIR_CORRECTION = 1.2
"""Leaving out the diagonal takes about 1 / k of the pairs of k rare rows. This factor adds a margin to that share."""
_MOST_PAIR_CORRECTION = 0.6
"""The share of pairs that the diagonal is said to take is capped at this."""


class NullMoments(NamedTuple):
    """The null moments describe one side's variable u, once it has been standardized."""

    skew: Array
    kurtosis: Array
    """`kurtosis` is E u⁴, which is 3 for the normal."""
    above: Array
    """`above` is how far u reaches above zero."""
    below: Array
    """`below` is how far u reaches below zero."""
    concentration: Array | float = 1.0
    """`concentration` is Σλ³ / (Σλ²)^1.5 over the eigenvalues of the matrix. It is 1 if there is only one."""

    @classmethod
    def of_moments(cls, variance: Array, third: Array, fourth: Array, above: Array, below: Array) -> NullMoments:
        """Standardize a variable that has these central moments, and that reaches so far above and below its mean."""
        precision = reciprocal(variance)
        scale = np.sqrt(precision)
        return cls(third * precision * scale, fourth * precision * precision, above * scale, below * scale)

    @classmethod
    def of_share(cls, share: Array) -> NullMoments:
        """Return the null moments of an indicator that is 1 in this share of the rows."""
        variance = share * (1 - share)
        return cls.of_moments(variance, variance * (1 - 2 * share), variance * (1 - 3 * variance), 1 - share, share)

    @classmethod
    def of_matrix(cls, squares: Array, trace: Array, cubes: Array, fourths: Array, greatest: Array) -> NullMoments:
        """Return the null moments of a centred matrix A.

        With rᵢ = Eⱼ Aᵢⱼ², the arguments are E r, tr A³, E A³, E r² and the greatest r.
        """
        precision = reciprocal(squares)
        per_cube = precision * np.sqrt(precision)
        square_skew = np.maximum(cubes * per_cube - ROUNDING, 0.0)
        skew = np.sqrt(square_skew)
        reach = np.sqrt(greatest * precision)
        return cls(
            skew=skew,
            kurtosis=np.maximum(fourths * precision * precision, square_skew + 1),
            above=np.maximum(reach, skew),
            below=reach,
            concentration=np.where(trace > 0, trace * per_cube, 1.0),
        )

    @property
    def step(self) -> Array:
        """The step is the distance between the values of a two-valued u. It fades to zero as u becomes a continuum."""
        square_skew = self.skew**2
        from_kurtosis = (self.kurtosis - square_skew - 1) / _LATTICE_KURTOSIS
        from_eigenvalues = _LATTICE_CONCENTRATION * (1 - self.concentration)
        smoothness = from_kurtosis + from_eigenvalues
        return np.sqrt(square_skew + 4) * np.clip(1 - smoothness, 0.0, 1.0)

    def of_pairs(self, n: Array) -> NullMoments:
        """Return the null moments that a matrix of n rows has without its diagonal.

        k rare rows then make k(k − 1) pairs, not k², so each pair is rarer and counts for more.
        """
        lost_share = np.minimum(_PAIR_CORRECTION * self.skew**2 / n, _MOST_PAIR_CORRECTION)  # skew² is about n / k.
        factor = 1 / np.sqrt(1 - lost_share)
        root = np.sqrt(factor)
        return NullMoments(
            self.skew * root, self.kurtosis * factor, self.above * root, self.below * root, self.concentration
        )


class Ties(NamedTuple):
    """This class holds the sums over each cell's runs of ties, as `kernels.measures.ranks.tie_sums` gives them."""

    pairs: Array
    """`pairs` counts the ordered pairs of distinct rows that tie."""
    triples: Array
    """`triples` counts the ordered triples of distinct rows that tie."""
    thirds: Array
    """`thirds` is what the ties take from Σu³, where u is twice the centred rank."""
    fourths: Array
    """`fourths` is what the ties take from Σu⁴."""
    with_least: Array
    """`with_least` counts the other rows that tie with the least one."""
    with_greatest: Array
    """`with_greatest` counts the other rows that tie with the greatest one."""


@shared
def ties(cells: Cells) -> Ties:
    if isinstance(cells, SummedCells):
        return cells.ties
    stored = cells.stored
    sums = len(Ties._fields)
    out = np.zeros((*stored.count.shape, sums))
    is_sparse = stored is not cells
    if is_sparse or cells.may_tie:
        ranks.tie_sums(stored.ascending, stored.bounds, stored.count, cells.absent, out)
    return Ties(*np.moveaxis(out.reshape(*cells.count.shape, sums), -1, 0))


@shared
def of_values(cells: Cells) -> NullMoments:
    """Return the null moments of each cell's values."""
    moments = cells.moments
    above = (moments.high - moments.low) * cells.per_unit - moments.mean
    return NullMoments.of_moments(moments.variance, moments.third, moments.fourth, above, below=moments.mean)


def of_pooled(powers: Quantities, moments: Moments, side: str) -> NullMoments:
    """Return the null moments of the values of one `side`, "x" or "y", on all the rows. The shape is (features,).

    `powers` has the central moments of that side, under keys such as "x2", "x3" and "x4".
    """
    low = getattr(moments, f"low_{side}")
    high = getattr(moments, f"high_{side}")
    mean = getattr(moments, f"mean_{side}")
    above = (high - low) * reciprocal(unit_of(low, high)) - mean
    return NullMoments.of_moments(powers[f"{side}2"], powers[f"{side}3"], powers[f"{side}4"], above, below=mean)


@shared
def of_ranks(cells: Cells) -> NullMoments:
    """Return the null moments of each cell's ranks, from the powers of u, which is twice the centred rank."""
    tied = ties(cells)
    n = cells.count.astype(float)
    untied = n * n * n - n
    squares = (untied - tied.triples) / 3 - tied.pairs  # Σu²
    fourths = untied * (3 * n * n - 7) / 15 - tied.fourths  # Σu⁴
    return NullMoments.of_moments(
        variance=squares / n,
        third=-tied.thirds / n,
        fourth=fourths / n,
        above=n - 1 - tied.with_greatest,
        below=n - 1 - tied.with_least,
    )


@shared
def of_response(response: Response) -> NullMoments:
    """Return the null moments of the matrix Aᵢⱼ = yᵢ·yⱼ, where yᵢ is row i of the response's columns.

    With Σ for the covariance of the columns, rᵢ = yᵢᵀΣyᵢ and tr A³ = tr Σ³.
    """
    y = response.columns  # (label columns, features, rows)
    n = response.count
    starts = response.bounds[:-1]
    if len(y) == 1:  # The variable u is then y itself.
        return NullMoments.of_moments(
            variance=response.sum_of_squares / n,
            third=response.total(y[0] ** 3) / n,
            fourth=response.sum_of_fourths / n,
            above=np.maximum.reduceat(y[0], starts, axis=1),
            below=-np.minimum.reduceat(y[0], starts, axis=1),
        )
    covariance = response.gram / n  # (label columns, label columns, features, segments)
    sizes = np.diff(response.bounds)
    row_squares: Any = sum(  # This is r, with the shape (features, rows).
        y[k] * np.einsum("lfr,lfr->fr", np.repeat(covariance[k], sizes, axis=-1), y) for k in range(len(y))
    )
    # Σᵢⱼ Aᵢⱼ³ is the sum, over every three columns, of the square of their total product.
    sum_of_cubes: Any = 0
    for left in y:
        for right in y:
            sum_of_cubes = sum_of_cubes + (response.total(left * right * y) ** 2).sum(axis=0)
    return NullMoments.of_matrix(
        squares=response.total(row_squares) / n,
        trace=np.einsum("klfs,lmfs,mkfs->fs", covariance, covariance, covariance),
        cubes=sum_of_cubes / n**2,
        fourths=response.total(row_squares**2) / n,
        greatest=np.maximum.reduceat(row_squares, starts, axis=1),
    )


def of_line(cells: Cells, points: Array, per_unit: Array, absent: Array) -> NullMoments:
    """Return the null moments of the matrix of distances between points on a line.

    `points` ascends in each cell, and has a point for each stored value. `per_unit` scales each cell's distances.
    `absent` describes the points that are not stored, as `Cells.absent` does.
    """
    stored = cells.stored
    out = np.zeros((5, *stored.count.shape))  # The kernel fills the five arrays that `of_matrix` takes.
    scratch = np.empty((4, distance_moments.SKETCH_INTERVALS))
    distance_moments.line_moments(
        points, stored.bounds, stored.count, per_unit.reshape(stored.count.shape), absent, scratch, out
    )
    return NullMoments.of_matrix(*out.reshape(5, *cells.count.shape))


@shared
def of_distances(cells: Cells) -> NullMoments:
    """Return the null moments of the matrix of distances between each cell's values."""
    return of_line(cells, cells.stored.ascending, cells.per_unit, cells.absent)


@shared
def of_classes(cells: Cells, by_rarity: bool) -> NullMoments:
    """Return the null moments of the matrix 1(same class) or, `by_rarity`, of that over the class's share p.

    A class of one row adds to no U-statistic, so it is left out.
    """
    starts = cells.bounds[:-1]
    segment_rows = np.diff(cells.bounds)
    # These arrays have an entry for each sorted value, with the shape (columns, rows).
    class_size = cells.through - cells.below
    n = np.repeat(cells.count, segment_rows, axis=1)
    place = np.arange(n.shape[1]) - np.repeat(starts, segment_rows)
    is_counted = (place < n) & (class_size > 1)
    share = np.where(is_counted, class_size, 1) / np.maximum(n, 1)

    def over_classes(power: int) -> Array:
        """Return the sum of this power of p over the classes. It is the mean of the next lower power over the rows."""
        return np.add.reduceat(is_counted * share ** (power - 1), starts, axis=1) / cells.count

    least = np.minimum.reduceat(np.where(is_counted, share, 1.0), starts, axis=1)
    if not by_rarity:
        return of_class_shares(over_classes(2), over_classes(3), over_classes(4), over_classes(5), least)
    classes = over_classes(0)
    rarity = over_classes(-1)  # Σ 1 / p
    rank = np.maximum(classes - 1, classes > 0)  # The centred matrix has so many eigenvalues, and each is 1.
    return NullMoments.of_matrix(
        squares=rank,
        trace=rank,
        cubes=rarity - 3 * classes + 2,
        fourths=rarity - 2 * classes + 1,
        greatest=1 / least - 1,
    )


def of_class_shares(m2: Array, m3: Array, m4: Array, m5: Array, least: Array) -> NullMoments:
    """Return the null moments of the matrix 1(same class), from mₖ = Σpᵏ over the classes' shares p, and the least p.

    Centred, the entry for rows of the classes r and s is δᵣₛ − pᵣ − pₛ + m₂.
    """
    squares = m2 - 2 * m3 + m2**2
    trace = m3 - 3 * m4 + 3 * m2 * m3 - m2**3
    cubes = m2 - 6 * m3 + 3 * m2**2 + 10 * m4 - 12 * m2 * m3 + 4 * m2**3
    # A row of class r has Eⱼ Aᵢⱼ² = pᵣ(1 + 2m₂) − 3pᵣ² + m₃ − m₂², which is pᵣ·slope − 3pᵣ² + constant.
    slope = 1 + 2 * m2
    constant = m3 - m2**2
    fourths = slope**2 * m3 - 6 * slope * m4 + 9 * m5 + 2 * constant * (slope * m2 - 3 * m3) + constant**2
    of_rarest_class = least * (slope - 3 * least) + constant
    greatest = np.maximum(of_rarest_class, fourths * reciprocal(squares))
    return NullMoments.of_matrix(squares, trace, cubes, fourths, greatest)
