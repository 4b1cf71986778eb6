"""The mean-variance index of Cui, Li and Zhong (2015), for a label with classes r.

    Σᵣ pᵣ ∫ (Fᵣ − F)² dF = Σᵣ θᵣ / pᵣ,   θᵣ = ∫ cov(1(y = r), 1(x ≤ t))² dF(t)

The components are pᵣ and θᵣ for each class. θᵣ has the degree-5 kernel in `kernels/measures/pivots.py`, which centres
inside the segment, so `acs` and `centered` are the same.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.measures import pivots
from acs_spark.statistics.contrasts.contrast_columns import class_numbers
from acs_spark.statistics.inference import null_moments
from acs_spark.statistics.inference.independence import IndependenceTest, QuadraticTest
from acs_spark.statistics.inference.null_moments import NullMoments
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.layout import Axis, Component
from acs_spark.statistics.measure import (
    Estimator,
    Measure,
    beyond_rounding,
    simple_average,
    u_product,
    unless_degenerate,
)
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.state import SCALE_FREE, Components, Moments
from acs_spark.statistics.tiles.sparse_tile import SparseCells, SparseTile
from acs_spark.statistics.tiles.tile import Cells, Tile, shared


class ClassSums(NamedTuple):
    sizes: Array
    centred_products: Array
    plug_in: Array
    squared_pair_weights: Array


class _Descent(NamedTuple):
    """Each cell from its greatest x down, since 1(x ≤ t) covaries as 1(x > t) does."""

    above: Array
    classes: Array
    row_counts: Array
    """How many rows each entry stands for."""
    bounds: Array
    entries: Array


@shared
def _tie_pattern(x: Cells) -> Cells:
    """The pair weights depend on x's ties alone. With no ties and no missing values, one feature stands for all."""
    if x.may_tie or (x.count != x.count[0]).any():
        return x
    return Cells(x.ascending[:1], x.bounds, x.count[:1], is_sorted=True)


def _descent(tile: Tile, label: LabelKind) -> _Descent:
    x, pattern = tile.x, _tie_pattern(tile.x)
    above, classes = pattern.per_value(np.uint32), x.per_value(np.uint32)
    pivots.descend(x.order, pattern.through, class_numbers(tile.y, label), tile.bounds, tile.count, above, classes)
    return _Descent(above, classes, np.ones(above.shape[1]), tile.bounds, tile.count)


def _sparse_descent(tile: SparseTile, label: LabelKind) -> _Descent:
    """A cell lists its positive values, then one entry for the zeros of each class, then its negative values."""
    x, stored, class_count, numbers = tile.x, tile.x.stored, label.class_count, class_numbers(tile.y, label)[0]
    bounds, entry_classes = stored.bounds + class_count * np.arange(len(stored.bounds)), numbers[x.ascending_rows]
    above, classes = np.empty((2, 1, bounds[-1]), np.uint32)
    row_counts, is_negative, sizes = np.ones(bounds[-1]), stored.ascending[0] < 0, stored.count[0]
    place = (
        bounds[x.cell] + sizes[x.cell] - 1 - (np.arange(len(entry_classes)) - x.first_entry) + class_count * is_negative
    )
    above[0, place], classes[0, place] = (
        sizes[x.cell] - stored.through[0] + x.by_entry(x.zeros) * is_negative,
        entry_classes,
    )
    positive = sizes - x.absent[0, 0].astype(np.int64)
    place = (bounds[:-1] + positive)[:, None] + np.arange(class_count)
    segment = np.repeat(np.arange(len(tile.bounds) - 1), np.diff(tile.bounds))
    in_segments = np.tile(
        np.bincount(segment * class_count + numbers, minlength=x.count.shape[1] * class_count), len(x.count)
    )
    above[0, place], classes[0, place] = positive[:, None], np.arange(class_count)
    row_counts[place.ravel()] = in_segments - np.bincount(x.cell * class_count + entry_classes, minlength=place.size)
    return _Descent(above, classes, row_counts, bounds, stored.count + class_count)


@shared
def class_sums(tile: Tile, label: LabelKind) -> ClassSums:
    descent = _sparse_descent(tile, label) if isinstance(tile, SparseTile) else _descent(tile, label)
    shape, patterns = descent.entries.shape, len(descent.above)
    cells = bounds, entries, rows = descent.bounds, descent.entries, tile.count.reshape(shape)
    parts, (squares, plug_in) = np.empty((3, *descent.above.shape)), np.empty((2, *shape))
    pivots.pair_weights(descent.above, bounds, entries[:patterns], rows[:patterns], parts, squares)
    squares[patterns:] = squares[0]
    sizes, products = np.zeros((2, *shape, label.class_count))
    pivots.class_sums(*descent[:3], parts, *cells, np.empty((3, label.class_count)), sizes, products, plug_in)
    sizes, products = (np.moveaxis(sums.reshape(*tile.count.shape, -1), -1, 0) for sums in (sizes, products))
    return ClassSums(sizes, products, plug_in.reshape(tile.count.shape), squares.reshape(tile.count.shape))


@shared
def local(tile: Tile, label: LabelKind) -> Components:
    sums = class_sums(tile, label)
    return {"share": sums.sizes / tile.n, "squared_covariance": sums.centred_products / tile.tuples(5)}


def g(theta: Components, moments: Moments | None = None) -> Array:
    return (theta["squared_covariance"] * reciprocal(theta["share"])).sum(axis=0)


def local_score(tile: Tile, label: LabelKind) -> Array:
    """The index of the segment's empirical distributions."""
    return class_sums(tile, label).plug_in / tile.n**2


def under_permutation(tile: Tile, label: LabelKind) -> tuple[Array, Array]:
    """The local index is Σbᵢⱼwᵢⱼ with bᵢⱼ = 1(yᵢ = yⱼ) / p and a U-centred w: its variance is 2⟨b,b⟩·Σwᵢⱼ²."""
    sums, n = class_sums(tile, label), tile.n
    entry = n * reciprocal(sums.sizes)
    row = (sums.sizes - 1) * entry
    squares, row_squares, total = ((sums.sizes * term).sum(axis=0) for term in (row * entry, row**2, row))
    self_product = beyond_rounding(u_product(squares, row_squares, total**2, n), squares / n**2)
    variance = 2 * self_product * sums.squared_pair_weights / tile.tuples(5) ** 2
    return unless_degenerate(g(local(tile, label)), variance)


def null_moments_of(tile: Tile) -> tuple[NullMoments, NullMoments]:
    """Up to a factor, w is the U-centred matrix of how many values of x lie between two rows."""
    x = tile.x if isinstance(tile, SparseTile) else _tie_pattern(tile.x)
    below, absent = x.stored.below.astype(float), x.absent[[0, 1, 0]]
    if isinstance(x, SparseCells):
        below += x.by_entry(x.zeros) * (x.stored.ascending > 0)
    return null_moments.of_line(x, below, 1 / x.count, absent), null_moments.of_classes(tile.y, True)


class MeanVariance(Measure):
    name = "mv"
    needs_order = False
    is_quadratic = True
    rank_scores = 2
    needs_classes = True

    def estimator(self, method: str, label: LabelKind) -> Estimator:
        if method == "sas":
            return simple_average(2, partial(local_score, label=label))
        by_class = (Axis("class", label.class_count),)
        components = {
            "share": Component(axes=by_class, is_class_share=True),
            "squared_covariance": Component(axes=by_class),
        }
        return Estimator(5, components, lambda tile: local(tile, label), g)

    def test(self, label: LabelKind) -> IndependenceTest:
        return QuadraticTest(5, SCALE_FREE, partial(under_permutation, label=label), null_moments_of)
