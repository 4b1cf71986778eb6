"""This module finds the member of a joint set that a feature resembles, if there is one."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.regression import Given, basis_of

NOBODY = -1
"""`NOBODY` stands in for the place of a member when a feature resembles no member."""
_FALSE_RESEMBLANCE_CHANCE = 1e-3
"""An unrelated feature is said to resemble some member with this probability, which is set by judgement."""


def owners(values: Array, are_categories: Array, members: int) -> Array:
    """Return, for each feature that is no member, the place of the member that explains it best, or `NOBODY`.

    `values` has the shape (members + others, rows), with the members first, and `are_categories` has the shape
    (members + others,). The result has the shape (others,).
    """
    from scipy import special

    rows = values.shape[1]
    targets = _comparable(values[members:], are_categories[members:])  # (others, rows)
    bases = [basis_of(Given(values[[place]], are_categories[[place]])) for place in range(members)]
    terms = np.array([[1 + basis.fitted_share * (rows - 1)] for basis in bases])  # (members, 1)
    r_squared = np.array([((targets - basis.residuals(targets)) ** 2).sum(axis=1) for basis in bases])
    # Between unrelated features, this is about χ² with as many degrees of freedom as the basis has terms.
    explained = rows * r_squared  # (members, others)
    critical_value = special.chdtri(terms, _FALSE_RESEMBLANCE_CHANCE / members)
    is_related = (explained > critical_value).any(axis=0)
    best_member = (explained - terms).argmax(axis=0)
    return np.where(is_related, best_member, NOBODY)


def _comparable(values: Array, are_categories: Array) -> Array:
    """Return each feature centred, with length 1 and its missing values at its mean. The shape is (features, rows).

    A category's codes have no order, so each level is first replaced by the number of its rows.
    """
    values = values.copy()
    for feature in np.flatnonzero(are_categories):
        _, level, counts = np.unique(values[feature], return_inverse=True, return_counts=True)
        # The fraction keeps levels of the same size apart.
        values[feature] = counts[level] + level / len(counts)
    with np.errstate(all="ignore"):
        # Dividing by the largest value keeps the squares from overflowing.
        values /= np.abs(np.nan_to_num(values)).max(axis=1, keepdims=True)
        present = np.isfinite(values)
        means = np.nansum(values, axis=1, keepdims=True) / present.sum(axis=1, keepdims=True)
        centred = np.where(present, values - means, 0.0)
        return np.nan_to_num(centred / np.linalg.norm(centred, axis=1, keepdims=True))
