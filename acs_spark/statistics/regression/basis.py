"""Regress on given columns inside one segment, by linear splines and any extra terms that the label needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.regression.terms import MOST_LEVELS, ROWS_FOR_EACH_GIVEN, Given, column_terms, pieces_for

_SWEEPS = 12
"""Of subtracting means in turn, when there are several such categories."""
_COLLINEAR = 1e-9


def inverse_root(gram: Array, least: float | None = None) -> Array:
    """W with W·gram·Wᵀ = I, on the directions whose variance is over `least`, or by default over rounding."""
    sizes, directions = np.linalg.eigh(gram)
    kept = sizes > (_COLLINEAR * sizes.max(initial=1.0) if least is None else least)
    return (directions[:, kept] / np.sqrt(sizes[kept])).T


def _less_means(values: Array, absorbed: Sequence[Array]) -> Array:
    """Subtract each level's mean from each row of `values`, in place. Missing values stay as they are."""
    for row in values if absorbed else ():
        present = np.isfinite(row)
        rows = slice(None) if present.all() else present
        by_category = [(levels[rows], np.maximum(np.bincount(levels[rows]), 1)) for levels in absorbed]
        for levels, sizes in by_category * (_SWEEPS if len(absorbed) > 1 else 1):
            row[rows] -= (np.bincount(levels, row[rows]) / sizes)[levels]
    return values


@dataclass(eq=False)
class Basis:
    span: Array
    """Orthonormal rows, with the constant first. The others have mean zero in every absorbed level."""
    absorbed: list[Array]
    """For each category with many levels, the number of each row's level."""
    left_out: Array | None = None
    """Orthonormal columns of coefficients: the directions of the `span` that are no part of this basis."""

    @lazy
    def rows(self) -> Array:
        """As the `span`, but of this basis alone."""
        if self.left_out is None:
            return self.span
        others = np.linalg.qr(self.left_out[1:], "complete")[0][:, self.left_out.shape[1] :]
        return _basis(others.T, self.span[1:], []).span

    @property
    def fitted_share(self) -> float:
        """Of the degrees of freedom that centred rows have."""
        taken = len(self.span) - 1 + sum(int(levels.max()) for levels in self.absorbed)
        return (taken - (0 if self.left_out is None else self.left_out.shape[1])) / max(self.span.shape[1] - 1, 1)

    def residuals(self, values: Array) -> Array:
        """Of each row of `values`, on the rows where it is present. Its missing values stay as they are."""
        if not self.absorbed:
            return self._projected(values)
        for _ in range(1 if np.isfinite(values).all() else 3):  # with gaps, the two steps disturb each other a little
            values = self._projected(_less_means(values.copy(), self.absorbed))
        return values

    def _projected(self, values: Array) -> Array:
        is_missing = ~np.isfinite(values)
        has_missing = is_missing.any(axis=1)
        if self.left_out is not None and not has_missing.any():
            coefficients = values @ self.span.T
            return values - (coefficients - coefficients @ self.left_out @ self.left_out.T) @ self.span
        filled, basis = np.where(is_missing, 0.0, values) if has_missing.any() else values, self.rows
        coefficients = filled @ basis.T
        for feature in np.flatnonzero(has_missing):
            lost = basis[:, is_missing[feature]]
            coefficients[feature] = np.linalg.solve(
                (1 + _COLLINEAR) * np.eye(len(basis)) - lost @ lost.T, coefficients[feature]
            )
        return values - coefficients @ basis


class Residuals(NamedTuple):
    """These are the residuals of one segment's label, from its regression on a `basis`."""

    columns: Array
    """The shape is (columns of the label, rows)."""
    modelled_variance: Array | None
    """This is each entry's variance where the fitted mean implies one, as it does for classes."""
    basis: Basis


def basis_of(given: Given, extra: Sequence[Array] = (), groups: Array | None = None) -> Basis:
    """It spans the constant, each column's terms, and the `extra` ones. `groups` numbers the rows' groups from 0."""
    centred, _, absorbed = _all_terms(given, extra, groups)
    return _basis(inverse_root(centred @ centred.T), centred, absorbed)


def _basis(coefficients: Array, centred: Array, absorbed: list[Array]) -> Basis:
    rows = np.empty((1 + len(coefficients), centred.shape[1]))
    rows[0] = centred.shape[1] ** -0.5
    np.matmul(coefficients, centred, out=rows[1:])
    return Basis(rows, absorbed)


def bases_without_each(given: Given, groups: Array | None = None) -> Callable[[int], Basis]:
    """For any one column, the basis of the others. It is the whole one, less what only that column adds."""
    centred, owners, absorbed = _all_terms(given, (), groups)
    gram = centred @ centred.T
    coefficients = inverse_root(gram)
    whole, coordinates = _basis(coefficients, centred, absorbed), coefficients @ gram

    def without(column: int) -> Basis:
        if not (is_its := owners == column).any():  # its levels were absorbed
            return basis_of(given.without(column), groups=groups)
        added = coefficients[:, is_its]  # by duality, these are orthogonal to the other columns' terms
        if len(coefficients) < len(gram):  # unless terms are collinear: then only some mixtures of them are
            added = np.linalg.svd(added, full_matrices=False)[0]
            sizes, mixtures = np.linalg.eigh(added.T @ coordinates[:, ~is_its] @ coordinates[:, ~is_its].T @ added)
            added = added @ mixtures[:, sizes < _COLLINEAR * gram.diagonal().max()]
        return Basis(whole.span, absorbed, np.linalg.qr(np.vstack([np.zeros(added.shape[1]), added]))[0])

    return without


def _all_terms(given: Given, extra: Sequence[Array], groups: Array | None) -> tuple[Array, Array, list[Array]]:
    """Centred; the column that each belongs to; and the levels of the categories that have too many for terms."""
    (columns, n), terms, owners, absorbed = given.values.shape, list(extra), [-1] * len(extra), []
    for column, (values, is_category) in enumerate(zip(given.values, given.is_category, strict=True)):
        if is_category and (levels := np.unique(values, return_inverse=True)[1]).max() >= MOST_LEVELS:
            absorbed.append(levels)
            continue
        # A column that is constant in each group has only as many observations as there are groups.
        observations = n
        if groups is not None:
            one_of_each = np.empty(int(groups.max()) + 1)
            one_of_each[groups] = values
            observations = len(one_of_each) if np.array_equal(one_of_each[groups], values, equal_nan=True) else n
        pieces = pieces_for(n, columns)
        if observations < n:
            pieces = max(1, min(pieces, observations // (2 * ROWS_FOR_EACH_GIVEN * columns)))
        terms += column_terms(values, is_category, pieces)
        owners += [column] * (len(terms) - len(owners))
    centred = _less_means(np.array(terms, float).reshape(len(terms), n), absorbed)
    centred -= centred.mean(axis=1, keepdims=True)
    return centred, np.array(owners), absorbed
