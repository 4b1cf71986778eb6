"""This module turns each given column into the terms of a regression.

A number becomes a linear spline, which has a term for each of its pieces. A category becomes an indicator for each
level. A term has a value for each row.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array

ROWS_FOR_EACH_GIVEN = 5
"""A segment needs this many rows for each given column, so that a regression leaves most of its degrees of freedom."""
ROWS_FOR_EACH_PIECE = 2 * ROWS_FOR_EACH_GIVEN
"""A spline has several pieces only if there are this many observations for each piece of each given column."""
MOST_LEVELS = 40
"""A category with more levels than this gets no terms. The number is set by judgement.

Its levels are absorbed instead: their means are subtracted, which costs the same for any number of them.
"""
_MOST_PIECES = 12
"""A spline has at most this many pieces, which bounds the cost of a regression. The number is set by judgement."""
_LEAST_ROWS_FOR_A_CURVE = 100
"""A column is fitted as a line if it has fewer rows than this. The number is set by judgement."""


class Given(NamedTuple):
    """The given columns are those that a feature must add something to. This class holds them on some rows."""

    values: Array
    """`values` has the shape (given columns, rows), and is NaN where a value is missing."""
    is_category: Array
    """`is_category` marks the columns that hold the codes of a category, with the shape (given columns,)."""
    hazard: Array | None = None
    """A survival label needs the cumulative hazard at each row's time, which has the shape (rows,)."""

    def rows(self, rows: Array) -> Given:
        """Return the given columns on these rows alone."""
        hazard = None if self.hazard is None else self.hazard[rows]
        return Given(self.values[:, rows], self.is_category, hazard)

    def without(self, column: int) -> Given:
        """Return all the given columns but the one at this place."""
        return Given(np.delete(self.values, column, axis=0), np.delete(self.is_category, column), self.hazard)


def pieces_for(n: int, columns: int) -> int:
    """Return how many pieces each spline gets, in a regression on so many `columns` with n independent rows.

    The number grows with the fourth root of n. With few rows for each column it is 1, and the spline is a line.
    """
    if n < _LEAST_ROWS_FOR_A_CURVE:
        return 1
    wanted = round(1.5 * n**0.25)
    afforded = n // (ROWS_FOR_EACH_PIECE * max(columns, 1))
    return max(1, min(_MOST_PIECES, wanted, afforded))


def knots_of(values: Array, pieces: int) -> Array:
    """Return the ascending knots of a spline that has at most so many pieces, in `values` (rows,).

    The knots are the two ends, and quantiles between them. A value that most rows share would take all the quantiles,
    so it gets just one knot, and the quantiles are those of the other values.
    """
    ascending = np.sort(values[np.isfinite(values)])
    if not len(ascending):
        return ascending
    median = ascending[len(ascending) // 2]
    others = ascending[ascending != median]
    has_majority = 0 < 2 * len(others) < len(ascending)
    spread = others if has_majority else ascending
    inner = spread[(np.arange(1, pieces) * len(spread)) // pieces].tolist()
    if has_majority and pieces > 1:
        inner.append(median)
    return np.unique([ascending[0], *inner, ascending[-1]])


def spline(values: Array, knots: Array) -> list[Array]:
    """Return the terms of a linear spline in `values` (rows,). Each rises from 0 to 1 between adjacent knots."""
    return [np.clip((values - low) / (high - low), 0.0, 1.0) for low, high in itertools.pairwise(knots)]


def column_terms(values: Array, is_category: bool, pieces: int) -> Iterator[Array]:
    """Yield the terms of one column, whose `values` have the shape (rows,).

    The indicator that a value is missing is a term too, so that no row is lost.
    """
    present = np.isfinite(values)
    if not present.all():
        yield ~present
    if is_category:
        for level in np.unique(values[present]):
            yield values == level
    elif present.any():
        filled = values
        if not present.all():
            middle = present.sum() // 2
            median = np.partition(values[present], middle)[middle]
            filled = np.where(present, values, median)
        yield from spline(filled, knots_of(values, pieces))


def centred_terms(values: Array, is_category: bool, pieces: int) -> Array:
    """Return one column's terms less their means, with the shape (terms, rows).

    A category with more than `MOST_LEVELS` levels has no terms.
    """
    if is_category and len(np.unique(values)) > MOST_LEVELS:
        return np.empty((0, len(values)))
    terms = np.array(list(column_terms(values, is_category, pieces)), float).reshape(-1, len(values))
    return terms - terms.mean(axis=1, keepdims=True)
