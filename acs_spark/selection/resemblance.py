"""Which member of a joint set a feature resembles, if any."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.regression import Given, basis_of

NOBODY = -1
_BY_CHANCE = 1e-3
"""The chance that an unrelated feature is said to resemble some member."""


def owners(values: Array, are_categories: Array, members: int) -> Array:
    """The first rows of `values` are the members. For each other row, the member that explains it best, or NOBODY."""
    from scipy import special

    targets, rows = _comparable(values[members:], are_categories[members:]), values.shape[1]
    bases = [basis_of(Given(values[[place]], are_categories[[place]])) for place in range(members)]
    terms = np.array([[1 + basis.fitted_share * (rows - 1)] for basis in bases])
    # Between unrelated features, this is about χ² with as many degrees of freedom as the basis has terms.
    explained = rows * np.array([((targets - basis.residuals(targets)) ** 2).sum(axis=1) for basis in bases])
    is_related = (explained > special.chdtri(terms, _BY_CHANCE / members)).any(axis=0)
    return np.where(is_related, (explained - terms).argmax(axis=0), NOBODY)


def _comparable(values: Array, are_categories: Array) -> Array:
    """Each feature centred, with length 1 and missing values at its mean. A category is taken by the shares of its
    levels.
    """
    values = values.copy()
    for feature in np.flatnonzero(are_categories):
        _, level, counts = np.unique(values[feature], return_inverse=True, return_counts=True)
        values[feature] = counts[level] + level / len(counts)
    with np.errstate(all="ignore"):
        values /= np.abs(np.nan_to_num(values)).max(axis=1, keepdims=True)
        present = np.isfinite(values)
        centred = np.where(
            present, values - np.nansum(values, axis=1, keepdims=True) / present.sum(axis=1, keepdims=True), 0.0
        )
        return np.nan_to_num(centred / np.linalg.norm(centred, axis=1, keepdims=True))
