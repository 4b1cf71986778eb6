"""Regress on given columns inside one segment, by an additive basis of linear splines."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array

ROWS_FOR_EACH_GIVEN = 5
_MOST_PIECES = 12
_MOST_LEVELS = 40
_COLLINEAR = 1e-9
_COX_STEPS = 12


class Given(NamedTuple):
    values: Array
    """By column and row; NaN where missing."""
    is_category: Array
    hazard: Array | None = None
    """For a survival label, the cumulative hazard at each row's time."""

    @classmethod
    def of(cls, values: Array, is_category: Array, hazard: Array | None, missing: Sequence[float]) -> Given:
        return cls(np.where(np.isin(values, missing), np.nan, values), is_category, hazard)

    def rows(self, rows: Array) -> Given:
        return Given(self.values[:, rows], self.is_category, None if self.hazard is None else self.hazard[rows])

    def without(self, column: int) -> Given:
        return Given(np.delete(self.values, column, axis=0), np.delete(self.is_category, column), self.hazard)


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
        for values, is_category in zip(given.values, given.is_category, strict=True)
        for term in _terms(values, is_category, pieces, min(_MOST_LEVELS, max(2, 2 * afforded)))
    ]
    centred = np.array(terms, float).reshape(len(terms), n)
    centred -= centred.mean(axis=1, keepdims=True)
    sizes, directions = np.linalg.eigh(centred @ centred.T)
    kept = sizes > _COLLINEAR * sizes.max(initial=1.0)
    return np.vstack([np.full(n, n**-0.5), (directions[:, kept] / np.sqrt(sizes[kept])).T @ centred])


def residuals(values: Array, basis: Array) -> Array:
    """Of each row of `values`, on the rows where it is present. Its missing values stay as they are."""
    is_missing = ~np.isfinite(values)
    filled = np.where(is_missing, 0.0, values) if (has_missing := is_missing.any(axis=1)).any() else values
    coefficients = filled @ basis.T
    for feature in np.flatnonzero(has_missing):
        lost = basis[:, is_missing[feature]]
        coefficients[feature] = np.linalg.solve(
            (1 + _COLLINEAR) * np.eye(len(basis)) - lost @ lost.T, coefficients[feature]
        )
    return values - coefficients @ basis


def martingale_residuals(scores: Array, hazard: Array, basis: Array) -> Array:
    """Events less those that a Cox model on the basis expects.

    A linear regression of log-rank scores would not do: how far a risk moves a score depends on how long the row was
    watched, so a feature that affects only censoring would seem to add something.
    """
    events, time = np.round(scores + hazard), np.unique(hazard, return_inverse=True)[1]
    terms, at_time = basis[1:] * np.sqrt(len(scores)), np.bincount(time, events)
    coefficients = np.zeros(len(terms))
    for _ in range(_COX_STEPS):
        risk = np.exp(np.clip(coefficients @ terms, -20, 20))
        at_risk = np.cumsum(np.bincount(time, risk)[::-1])[::-1]
        expected = risk * np.cumsum(at_time / at_risk)[time]  # Breslow's baseline
        later = np.array([np.cumsum(np.bincount(time, risk * term)[::-1])[::-1] for term in terms]).reshape(
            -1, len(at_risk)
        )
        # A light ridge keeps a term finite even where its rows have no event.
        information = (terms * expected) @ terms.T - (later * at_time / at_risk**2) @ later.T + np.eye(len(terms))
        step = np.linalg.solve(information, terms @ (events - expected) - coefficients)
        if np.abs(step).max(initial=0) < 1e-6:
            break
        coefficients += step / max(1.0, np.linalg.norm(step))
    return events - expected
