"""Regress on given columns inside one segment, by an additive basis of linear splines."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.measure import LabelKind

ROWS_FOR_EACH_GIVEN = 5
_MOST_PIECES = 12
_MOST_LEVELS = 40
_MOST_CLASSES = 12
_COLLINEAR = 1e-9


class Given(NamedTuple):
    values: Array
    """By column and row; NaN where missing."""
    is_category: Array

    def rows(self, rows: Array) -> Given:
        return Given(self.values[:, rows], self.is_category)

    def without(self, column: int) -> Given:
        return Given(np.delete(self.values, column, axis=0), np.delete(self.is_category, column))


def _terms(values: Array, is_category: bool, pieces: int, most_levels: int) -> Iterator[Array]:
    """That a value is missing is a term too, so that no row is lost."""
    present = np.isfinite(values)
    if not present.all():
        yield ~present
    if is_category:
        levels, counts = np.unique(values[present], return_counts=True)
        yield from (values == levels[at] for at in np.argsort(-counts, kind="stable")[:most_levels] if counts[at] > 1)
        return
    ascending = np.sort(values[present])
    if not len(ascending) or ascending[0] == ascending[-1]:
        return
    median = ascending[len(ascending) // 2]
    filled = np.where(present, values, median)
    # Knots go where the values are. A value that most rows share would take them all, so it gets just one.
    others = ascending[ascending != median]
    spread = others if 2 * len(others) < len(ascending) else ascending
    inner = spread[(np.arange(1, pieces) * len(spread)) // pieces].tolist() + [median] * (
        spread is others and pieces > 1
    )
    knots = np.unique([ascending[0], *inner, ascending[-1]])
    for low, high in itertools.pairwise(knots):
        yield np.clip((filled - low) / (high - low), 0.0, 1.0)


def basis_of(given: Given) -> Array:
    """Orthonormal rows that span the constant and the terms. With few rows for each column, a term is a line."""
    columns, n = given.values.shape
    afforded = n // (2 * ROWS_FOR_EACH_GIVEN * max(columns, 1))
    pieces = max(1, min(_MOST_PIECES, round(1.5 * n**0.25), afforded)) if n >= 100 else 1
    terms = [
        term
        for values, is_category in zip(*given, strict=True)
        for term in _terms(values, is_category, pieces, min(_MOST_LEVELS, max(2, 2 * afforded)))
    ]
    centred = np.array(terms, float).reshape(len(terms), n)
    centred -= centred.mean(axis=1, keepdims=True)
    sizes, directions = np.linalg.eigh(centred @ centred.T)
    kept = sizes > _COLLINEAR * sizes.max(initial=1.0)
    return np.vstack([np.full(n, n**-0.5), (directions[:, kept] / np.sqrt(sizes[kept])).T @ centred])


def residuals(values: Array, basis: Array) -> Array:
    """Of each row of `values`, on the rows where it is present. Its gaps stay as they are."""
    gaps = ~np.isfinite(values)
    filled = np.where(gaps, 0.0, values) if (has_gaps := gaps.any(axis=1)).any() else values
    coefficients = filled @ basis.T
    for feature in np.flatnonzero(has_gaps):
        lost = basis[:, gaps[feature]]
        coefficients[feature] = np.linalg.solve(
            (1 + _COLLINEAR) * np.eye(len(basis)) - lost @ lost.T, coefficients[feature]
        )
    return values - coefficients @ basis


def label_columns(ascending: Array, kind: LabelKind) -> Array:
    """Classes become indicator columns, and numbers become scores that are nearly normal, which tames outliers."""
    levels, place, counts = np.unique(ascending, return_inverse=True, return_counts=True)
    if kind.is_score:
        return ascending[None].copy()
    if not kind.nominal:
        share = ((np.cumsum(counts) - counts / 2) / len(ascending))[place]
        return 4.91 * (share**0.14 - (1 - share) ** 0.14)[None]  # Tukey's approximation, which needs no SciPy
    if len(levels) <= 2:
        return place[None].astype(float)
    return (place == np.argsort(-counts, kind="stable")[:_MOST_CLASSES, None]).astype(float)
