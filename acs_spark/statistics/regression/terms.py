"""This module turns each given column into the terms of a regression."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array

ROWS_FOR_EACH_GIVEN = 5
_MOST_PIECES = 12
MOST_LEVELS = 40
"""A category with more has its levels' means subtracted, which costs the same for any number of them."""


class Given(NamedTuple):
    values: Array
    """By column and row; NaN where missing."""
    is_category: Array
    hazard: Array | None = None
    """For a survival label, the cumulative hazard at each row's time."""

    def rows(self, rows: Array) -> Given:
        return Given(self.values[:, rows], self.is_category, None if self.hazard is None else self.hazard[rows])

    def without(self, column: int) -> Given:
        return Given(np.delete(self.values, column, axis=0), np.delete(self.is_category, column), self.hazard)


def knots_of(values: Array, pieces: int) -> Array:
    """They go where the values are. A value that most rows share would take them all, so it gets just one."""
    ascending = np.sort(values[np.isfinite(values)])
    if not len(ascending):
        return ascending
    median = ascending[len(ascending) // 2]
    others = ascending[ascending != median]
    spread = others if 0 < 2 * len(others) < len(ascending) else ascending
    inner = spread[(np.arange(1, pieces) * len(spread)) // pieces].tolist()
    return np.unique([ascending[0], *inner, *[median] * (spread is others and pieces > 1), ascending[-1]])


def spline(values: Array, knots: Array) -> list[Array]:
    return [np.clip((values - low) / (high - low), 0.0, 1.0) for low, high in itertools.pairwise(knots)]


def column_terms(values: Array, is_category: bool, pieces: int) -> Iterator[Array]:
    """That a value is missing is a term too, so that no row is lost."""
    present = np.isfinite(values)
    if not present.all():
        yield ~present
    if is_category:
        yield from (values == level for level in np.unique(values[present]))
    elif present.any():
        middle = present.sum() // 2
        filled = values if present.all() else np.where(present, values, np.partition(values[present], middle)[middle])
        yield from spline(filled, knots_of(values, pieces))


def centred_terms(values: Array, is_category: bool, pieces: int) -> Array:
    """Of one column. A category with very many levels has none."""
    has_none = is_category and len(np.unique(values)) > MOST_LEVELS
    terms = np.array([] if has_none else list(column_terms(values, is_category, pieces)), float).reshape(
        -1, len(values)
    )
    return terms - terms.mean(axis=1, keepdims=True)


def pieces_for(n: int, columns: int) -> int:
    """Of each column's spline, with n independent rows. With few rows for each column, it is a line."""
    afforded = n // (2 * ROWS_FOR_EACH_GIVEN * max(columns, 1))
    return max(1, min(_MOST_PIECES, round(1.5 * n**0.25), afforded)) if n >= 100 else 1
