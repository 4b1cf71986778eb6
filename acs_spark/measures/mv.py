"""The mean-variance index of Cui, Li and Zhong (2015), for a label with classes r.

    Σᵣ pᵣ ∫ (Fᵣ − F)² dF = Σᵣ θᵣ / pᵣ,   θᵣ = ∫ cov(1(y = r), 1(x ≤ t))² dF(t)

The components are pᵣ and θᵣ for each class. θᵣ has the degree-5 kernel in `kernels/pivots.py`, which centres
inside the segment, so `acs` and `centered` are the same.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from acs_spark.kernels import pivots
from acs_spark.kernels.arrays import Array
from acs_spark.statistics import shapes
from acs_spark.statistics.independence import IndependenceTest, QuadraticTest
from acs_spark.statistics.measure import (
    Estimator,
    LabelKind,
    Measure,
    beyond_rounding,
    simple_average,
    u_product,
    unless_degenerate,
)
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.shapes import Shape
from acs_spark.statistics.state import SCALE_FREE, Components, Moments
from acs_spark.statistics.tile import Cells, Tile, shared

COMPONENTS = dict.fromkeys(["share", "squared_covariance"], SCALE_FREE)


class ClassSums(NamedTuple):
    sizes: Array
    centred_products: Array
    plug_in: Array
    squared_pair_weights: Array


@shared
def class_numbers(label: Cells, kind: LabelKind) -> Array:
    assert kind.classes is not None
    return np.searchsorted(kind.classes[:-1], label.values).astype(np.uint32)


@shared
def class_sums(tile: Tile, label: LabelKind) -> ClassSums:
    # 1(x ≤ t) covaries as 1(x > t) does, so rows are walked from the greatest x down.
    x, cells = tile.x, (tile.bounds, tile.count)
    above, classes = x.per_value(np.uint32), x.per_value(np.uint32)
    pivots.descend(x.order, x.through, class_numbers(tile.y, label), *cells, above, classes)
    parts, (squares, plug_in) = np.empty((3, *x.values.shape)), x.per_cell(2)
    pivots.pair_weights(above, *cells, parts, squares)
    sizes, products = np.zeros((2, *tile.count.shape, label.class_count))
    pivots.class_sums(above, classes, parts, *cells, np.empty((3, label.class_count)), sizes, products, plug_in)
    return ClassSums(np.moveaxis(sizes, -1, 0), np.moveaxis(products, -1, 0), plug_in, squares)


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
    own_product = beyond_rounding(u_product(squares, row_squares, total**2, n), squares / n**2)
    variance = 2 * own_product * sums.squared_pair_weights / tile.tuples(5) ** 2
    return unless_degenerate(g(local(tile, label)), variance)


def shapes_of(tile: Tile) -> tuple[Shape, Shape]:
    """Centred, w is the distance in the number of pivots between two rows."""
    x = tile.x
    return shapes.of_line(x, x.below.astype(float), 1 / tile.n, x.absent), shapes.of_classes(tile.y, True)


class MeanVariance(Measure):
    name = "mv"
    needs_order = False
    needs_classes = True

    def estimator(self, method: str, label: LabelKind) -> Estimator:
        if method == "sas":
            return simple_average(2, partial(local_score, label=label))
        return Estimator(5, COMPONENTS, lambda tile: local(tile, label), g)

    def test(self, label: LabelKind) -> IndependenceTest:
        return QuadraticTest(5, SCALE_FREE, partial(under_permutation, label=label), shapes_of)
