"""This module makes an orthonormal basis of one segment's terms, and takes the residuals of any column from it.

A direction is one vector of the basis, and has a value for each row. A category with very many levels is absorbed: it
has no directions, and the mean of each of its levels is subtracted instead.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.regression.terms import MOST_LEVELS, ROWS_FOR_EACH_PIECE, Given, column_terms, pieces_for

_SWEEPS = 12
"""The means of several absorbed categories are subtracted in turn, this many times over. It is set by judgement."""
_PASSES_WITH_GAPS = 3
"""A column with gaps is absorbed and projected this many times, since the two steps then disturb each other a little.

The number is set by judgement.
"""
_COLLINEAR = 1e-9
"""A direction with under this share of the greatest variance is taken for rounding error. It is set by judgement."""
_NO_COLUMN = -1
"""An extra term has this owner, since it belongs to no single given column."""


@dataclass(eq=False)
class Basis:
    """A basis spans all that a regression on the given columns can fit in one segment."""

    span: Array
    """`span` holds orthonormal directions, with the shape (directions, rows).

    The first is the constant. The others have the mean zero in every absorbed level.
    """
    absorbed: list[Array]
    """`absorbed` has an array for each absorbed category. It numbers each row's level, with the shape (rows,)."""
    left_out: Array | None = None
    """`left_out` lists the mixtures of the `span` that are no part of this basis, so that bases can share one span.

    Its columns are orthonormal coefficients, and its shape is (directions, directions left out).
    """

    @lazy
    def rows(self) -> Array:
        """`rows` is like the `span`, but has only the directions of this basis: none that is `left_out`."""
        if self.left_out is None:
            return self.span
        completed = np.linalg.qr(self.left_out[1:], "complete").Q
        kept = completed[:, self.left_out.shape[1] :]
        return _basis(kept.T, self.span[1:], []).span

    @property
    def fitted_share(self) -> float:
        """The regression takes this share of the degrees of freedom that centred rows have."""
        taken = len(self.span) - 1 + sum(int(levels.max()) for levels in self.absorbed)
        if self.left_out is not None:
            taken -= self.left_out.shape[1]
        return taken / max(self.span.shape[1] - 1, 1)

    def residuals(self, values: Array) -> Array:
        """Return the residuals of `values` (columns, rows), in the same shape.

        Each column is fitted on the rows where it is present, and its missing values stay as they are.
        """
        if not self.absorbed:
            return self._projected(values)
        passes = 1 if np.isfinite(values).all() else _PASSES_WITH_GAPS
        for _ in range(passes):
            values = self._projected(_less_means(values.copy(), self.absorbed))
        return values

    def _projected(self, values: Array) -> Array:
        """Return `values` (columns, rows) less their least-squares fit on the directions."""
        is_missing = ~np.isfinite(values)
        has_missing = is_missing.any(axis=1)  # (columns,)
        if self.left_out is not None and not has_missing.any():
            coefficients = values @ self.span.T  # (columns, directions)
            return values - (coefficients - coefficients @ self.left_out @ self.left_out.T) @ self.span
        filled = np.where(is_missing, 0.0, values) if has_missing.any() else values
        directions = self.rows
        coefficients = filled @ directions.T  # (columns, directions)
        for column in np.flatnonzero(has_missing):
            # The directions are not orthonormal on this column's own rows. Their Gram matrix lacks the missing rows'
            # products, and gets a slight ridge in case a direction lies wholly in those rows.
            lost = directions[:, is_missing[column]]
            gram = (1 + _COLLINEAR) * np.eye(len(directions)) - lost @ lost.T
            coefficients[column] = np.linalg.solve(gram, coefficients[column])
        return values - coefficients @ directions


class Residuals(NamedTuple):
    """The residuals are what the regression on a `basis` leaves of one segment's label."""

    columns: Array
    """`columns` holds the residuals, with the shape (label columns, rows)."""
    modelled_variance: Array | None
    """`modelled_variance` has each entry's variance, where the fitted mean implies one, as it does for classes."""
    basis: Basis


class _Terms(NamedTuple):
    """This class holds all the terms of one regression."""

    centred: Array
    """`centred` holds the terms less their means, with the shape (terms, rows)."""
    owners: Array
    """`owners` has the given column that each term belongs to, with the shape (terms,)."""
    absorbed: list[Array]
    """`absorbed` numbers each row's level, for each category that has too many levels for terms."""


def basis_of(given: Given, extra: Sequence[Array] = (), groups: Array | None = None) -> Basis:
    """Return the basis that spans the constant, each given column's terms, and the `extra` terms.

    `groups` numbers each row's group from 0. It and each extra term have the shape (rows,).
    """
    terms = _all_terms(given, extra, groups)
    return _basis(inverse_root(terms.centred @ terms.centred.T), terms.centred, terms.absorbed)


def bases_without_each(given: Given, groups: Array | None = None) -> Callable[[int], Basis]:
    """Return a function that takes the place of a given column, and returns the basis of all the other columns.

    Each such basis is that of all the columns, less the directions that only the one column adds.
    """
    centred, owners, absorbed = _all_terms(given, (), groups)
    gram = centred @ centred.T  # (terms, terms)
    coefficients = inverse_root(gram)  # (directions but the constant, terms)
    whole = _basis(coefficients, centred, absorbed)
    coordinates = coefficients @ gram  # Each column places one term in the basis.
    are_collinear = len(coefficients) < len(gram)

    def without(column: int) -> Basis:
        is_own = owners == column  # (terms,)
        if not is_own.any():  # The column's levels were absorbed.
            return basis_of(given.without(column), groups=groups)
        # By duality, these mixtures of the directions are orthogonal to the terms of the other columns.
        added = coefficients[:, is_own]
        if are_collinear:  # Only some combinations of them are then orthogonal to those terms.
            added = np.linalg.svd(added, full_matrices=False).U
            overlap = np.linalg.eigh(added.T @ coordinates[:, ~is_own] @ coordinates[:, ~is_own].T @ added)
            is_orthogonal = overlap.eigenvalues < _COLLINEAR * gram.diagonal().max()
            added = added @ overlap.eigenvectors[:, is_orthogonal]
        with_constant = np.vstack([np.zeros(added.shape[1]), added])
        return Basis(whole.span, absorbed, left_out=np.linalg.qr(with_constant).Q)

    return without


def inverse_root(gram: Array, least: float | None = None) -> Array:
    """Return W (directions, terms) such that W·gram·Wᵀ = I, for a Gram matrix (terms, terms).

    W keeps only the directions whose variance is over `least`, or by default over rounding error.
    """
    variances, directions = np.linalg.eigh(gram)
    if least is None:
        least = _COLLINEAR * variances.max(initial=1.0)
    kept = variances > least
    return (directions[:, kept] / np.sqrt(variances[kept])).T


def _basis(coefficients: Array, centred: Array, absorbed: list[Array]) -> Basis:
    """Return the basis of the constant and of the orthonormal directions `coefficients @ centred`."""
    rows = centred.shape[1]
    span = np.empty((1 + len(coefficients), rows))
    span[0] = rows**-0.5
    np.matmul(coefficients, centred, out=span[1:])
    return Basis(span, absorbed)


def _all_terms(given: Given, extra: Sequence[Array], groups: Array | None) -> _Terms:
    """Return the `extra` terms, followed by those of each given column."""
    rows = given.values.shape[1]
    terms = list(extra)
    owners = [_NO_COLUMN] * len(extra)
    absorbed = []
    for column, (values, is_category) in enumerate(zip(given.values, given.is_category, strict=True)):
        if is_category:
            levels = np.unique(values, return_inverse=True)[1]
            if levels.max() >= MOST_LEVELS:
                absorbed.append(levels)
                continue
        terms += column_terms(values, is_category, _pieces_of_column(values, len(given.values), groups))
        owners += [column] * (len(terms) - len(owners))
    centred = _less_means(np.array(terms, float).reshape(len(terms), rows), absorbed)
    centred -= centred.mean(axis=1, keepdims=True)
    return _Terms(centred, np.array(owners), absorbed)


def _pieces_of_column(values: Array, columns: int, groups: Array | None) -> int:
    """Return how many pieces the spline of these `values` gets, as one of so many given `columns`."""
    pieces = pieces_for(len(values), columns)
    if groups is None:
        return pieces
    # A column that is constant in each group has only as many observations as there are groups.
    one_of_each = np.empty(int(groups.max()) + 1)
    one_of_each[groups] = values
    if len(one_of_each) < len(values) and np.array_equal(one_of_each[groups], values, equal_nan=True):
        return max(1, min(pieces, len(one_of_each) // (ROWS_FOR_EACH_PIECE * columns)))
    return pieces


def _less_means(values: Array, absorbed: Sequence[Array]) -> Array:
    """Subtract each absorbed level's mean from `values` (columns, rows) in place, and return that array.

    Missing values stay as they are.
    """
    if not absorbed:
        return values
    sweeps = _SWEEPS if len(absorbed) > 1 else 1
    for column in values:
        present = np.isfinite(column)
        rows = slice(None) if present.all() else present
        by_category = [(levels[rows], np.maximum(np.bincount(levels[rows]), 1)) for levels in absorbed]
        for _ in range(sweeps):
            for levels, sizes in by_category:
                means = np.bincount(levels, column[rows]) / sizes
                column[rows] -= means[levels]
    return values
