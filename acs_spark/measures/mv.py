"""This module defines the mean-variance index of Cui, Li and Zhong (2015), for a label with classes r.

    Σᵣ pᵣ ∫ (Fᵣ − F)² dF = Σᵣ θᵣ / pᵣ,   θᵣ = ∫ cov(1(y = r), 1(x ≤ t))² dF(t)

The components are pᵣ and θᵣ for each class. θᵣ is estimated by the U-statistic of five rows in
`kernels/measures/pivots.py`, which centres inside the segment, so the methods `acs` and `centered` are the same.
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
from acs_spark.statistics.layout import Axis, Quantity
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
    """These sums describe each cell. W is the matrix of `kernels/measures/pivots.py`, for the order of x."""

    sizes: Array
    """`sizes` counts the rows of each class, with the shape (classes, features, segments)."""
    centred_products: Array
    """`centred_products` is ΣWᵢⱼ over the pairs in each class, with the shape (classes, features, segments)."""
    plug_in: Array
    """`plug_in` is n² times the index of the cell's empirical distributions, with the shape (features, segments)."""
    squared_pair_weights: Array
    """`squared_pair_weights` is ΣWᵢⱼ², with the shape (features, segments)."""


class _Descent(NamedTuple):
    """A descent lists each cell from its greatest x down, since 1(x ≤ t) covaries as 1(x > t) does.

    A dense tile has a column for each feature. A sparse tile has one column, which is cut into all its cells.
    """

    above: Array
    """`above` counts the rows with a greater x than each entry, with the shape (1 or columns, entries)."""
    classes: Array
    """`classes` holds the class of each entry, with the shape (columns, entries)."""
    row_counts: Array
    """`row_counts` says how many rows each entry stands for, with the shape (entries,)."""
    bounds: Array
    """`bounds` holds the first entry of each cell of a column, with the shape (cells of a column + 1,)."""
    entries: Array
    """`entries` counts the entries of each cell, with the shape (columns, cells of a column)."""


@shared
def _tie_pattern(x: Cells) -> Cells:
    """Return cells with the ties of `x`, which are all that the pair weights depend on.

    With no ties and no missing values, one feature stands for all.
    """
    if x.may_tie or (x.count != x.count[0]).any():
        return x
    return Cells(x.ascending[:1], x.bounds, x.count[:1], is_sorted=True)


def _descent(tile: Tile, label: LabelKind) -> _Descent:
    """Return the descent of a dense tile, in which each entry is one row."""
    x = tile.x
    pattern = _tie_pattern(x)
    above = pattern.per_value(np.uint32)
    classes = x.per_value(np.uint32)
    pivots.descend(x.order, pattern.through, class_numbers(tile.y, label), tile.bounds, tile.count, above, classes)
    return _Descent(above, classes, np.ones(above.shape[1]), tile.bounds, tile.count)


def _sparse_descent(tile: SparseTile, label: LabelKind) -> _Descent:
    """Return the descent of a sparse tile.

    A cell lists its positive values, then one entry for the zeros of each class, then its negative values.
    """
    x = tile.x
    stored = x.stored
    class_count = label.class_count
    row_classes = class_numbers(tile.y, label)[0]  # (rows,)
    stored_classes = row_classes[x.ascending_rows]  # (stored values,)
    sizes = stored.count[0]  # (cells,)
    bounds = stored.bounds + class_count * np.arange(len(stored.bounds))
    above = np.empty((1, bounds[-1]), np.uint32)
    classes = np.empty((1, bounds[-1]), np.uint32)
    row_counts = np.ones(bounds[-1])

    # The stored values go in reverse order, and the negative ones move past the entries of the zeros.
    is_negative = stored.ascending[0] < 0
    rank = np.arange(len(stored_classes)) - x.first_entry
    stored_places = bounds[x.cell] + sizes[x.cell] - 1 - rank + class_count * is_negative
    above[0, stored_places] = sizes[x.cell] - stored.through[0] + x.by_entry(x.zeros) * is_negative
    classes[0, stored_places] = stored_classes

    # `absent` describes the zeros, which are not stored. Their first rank counts the negative values.
    positive = sizes - x.absent[0, 0].astype(np.int64)  # (cells,)
    zero_places = (bounds[:-1] + positive)[:, None] + np.arange(class_count)  # (cells, classes)
    above[0, zero_places] = positive[:, None]
    classes[0, zero_places] = np.arange(class_count)
    row_counts[zero_places.ravel()] = _zeros_by_class(tile, row_classes, stored_classes, class_count)
    return _Descent(above, classes, row_counts, bounds, stored.count + class_count)


def _zeros_by_class(tile: SparseTile, row_classes: Array, stored_classes: Array, class_count: int) -> Array:
    """Count each class's zeros in each cell, as its rows less its stored values. The shape is (cells · classes,)."""
    x = tile.x
    segments = x.count.shape[1]
    segment = np.repeat(np.arange(segments), np.diff(tile.bounds))  # (rows,)
    in_segment = np.bincount(segment * class_count + row_classes, minlength=segments * class_count)
    stored_in_cell = np.bincount(x.cell * class_count + stored_classes, minlength=x.count.size * class_count)
    return np.tile(in_segment, len(x.count)) - stored_in_cell


@shared
def class_sums(tile: Tile, label: LabelKind) -> ClassSums:
    """Return the sums of each cell, from which every form of the measure and its test follow."""
    descent = _sparse_descent(tile, label) if isinstance(tile, SparseTile) else _descent(tile, label)
    entries = descent.entries
    rows = tile.count.reshape(entries.shape)

    patterns = len(descent.above)  # This is 1 if one column of W serves all features.
    parts = np.empty((3, *descent.above.shape))
    squares = np.empty(entries.shape)
    pivots.pair_weights(descent.above, descent.bounds, entries[:patterns], rows[:patterns], parts, squares)
    squares[patterns:] = squares[0]

    sizes = np.zeros((*entries.shape, label.class_count))
    products = np.zeros((*entries.shape, label.class_count))
    plug_in = np.empty(entries.shape)
    scratch = np.empty((3, label.class_count))
    pivots.class_sums(
        descent.above,
        descent.classes,
        descent.row_counts,
        parts,
        descent.bounds,
        entries,
        rows,
        scratch,
        sizes,
        products,
        plug_in,
    )
    shape = tile.count.shape  # (features, segments)
    return ClassSums(
        sizes=np.moveaxis(sizes.reshape(*shape, -1), -1, 0),
        centred_products=np.moveaxis(products.reshape(*shape, -1), -1, 0),
        plug_in=plug_in.reshape(shape),
        squared_pair_weights=squares.reshape(shape),
    )


@shared
def local(tile: Tile, label: LabelKind) -> Components:
    """Estimate pᵣ and θᵣ in each cell, with the shape (classes, features, segments)."""
    sums = class_sums(tile, label)
    return {"share": sums.sizes / tile.n, "squared_covariance": sums.centred_products / tile.tuples(5)}


def g(theta: Components, moments: Moments | None = None) -> Array:
    """Return the index Σᵣ θᵣ / pᵣ. A class with no rows adds nothing."""
    return (theta["squared_covariance"] * reciprocal(theta["share"])).sum(axis=0)


def local_score(tile: Tile, label: LabelKind) -> Array:
    """Return the index of each cell's empirical distributions."""
    return class_sums(tile, label).plug_in / tile.n**2


def under_permutation(tile: Tile, label: LabelKind) -> tuple[Array, Array]:
    """Return the local index and its variance.

    The index is Σbᵢⱼwᵢⱼ with bᵢⱼ = 1(yᵢ = yⱼ) / p and a U-centred w, so its variance is 2⟨b,b⟩·Σwᵢⱼ².
    """
    sums = class_sums(tile, label)
    n = tile.n
    entry = n * reciprocal(sums.sizes)  # bᵢⱼ inside each class
    row_sum = (sums.sizes - 1) * entry  # bᵢ for a row of each class
    squares = (sums.sizes * (row_sum * entry)).sum(axis=0)
    row_squares = (sums.sizes * row_sum**2).sum(axis=0)
    total = (sums.sizes * row_sum).sum(axis=0)
    self_product = beyond_rounding(u_product(squares, row_squares, total**2, n), squares / n**2)
    variance = 2 * self_product * sums.squared_pair_weights / tile.tuples(5) ** 2
    return unless_degenerate(g(local(tile, label)), variance)


def null_moments_of(tile: Tile) -> tuple[NullMoments, NullMoments]:
    """Return the moments of w and of b, from which the test's null distribution follows.

    Up to a factor, w is the U-centred matrix of how many values of x lie between two rows.
    """
    x = tile.x if isinstance(tile, SparseTile) else _tie_pattern(tile.x)
    # Each value is replaced by the number of values below it. For the run that is not stored, that is its first rank.
    below = x.stored.below.astype(float)
    absent = x.absent[[0, 1, 0]]
    if isinstance(x, SparseCells):
        below += x.by_entry(x.zeros) * (x.stored.ascending > 0)
    return null_moments.of_line(x, below, 1 / x.count, absent), null_moments.of_classes(tile.y, True)


class MeanVariance(Measure):
    """The mean-variance index scores how far the distribution of a feature differs between the classes."""

    name = "mv"
    needs_order = False
    is_quadratic = True
    rank_scores = 2
    needs_classes = True

    def estimator(self, method: str, label: LabelKind) -> Estimator:
        if method == "sas":  # Simple average screening takes the mean of the segments' own scores.
            return simple_average(min_rows=2, local_score=partial(local_score, label=label))
        by_class = (Axis("class", label.class_count),)
        components = {
            "share": Quantity(axes=by_class, is_class_share=True),
            "squared_covariance": Quantity(axes=by_class),
        }
        return Estimator(min_rows=5, components=components, local=lambda tile: local(tile, label), g=g)

    def test(self, label: LabelKind) -> IndependenceTest:
        return QuadraticTest(
            min_rows=5, degree=SCALE_FREE, local=partial(under_permutation, label=label), null_moments=null_moments_of
        )
