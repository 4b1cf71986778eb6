"""Forward selection by least squares lets several candidates enter a joint set between two full tests.

The cross-products of all candidates' spline terms are formed once. When one enters, its terms are swept out of them
(Goodnight, 1979), which extends the regression and updates every residual without touching a row.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.inference import tails
from acs_spark.statistics.regression import Basis, Given, centred_terms, inverse_root

# These constants are set by judgement.
_PIECES = 4
"""A candidate's spline has this many pieces. It only orders the candidates, and the full tests have the last word."""
_LEAST_LEFT = 0.05
"""A direction of a candidate's terms counts only while this share of its variance is left. Less is mostly misfit."""
_ROUNDING = 1e-9
"""A direction of the label is fully explained once it has under this share of the greatest sum of squares left."""


def entering(candidates: Given, label: Array, basis: Basis, bar: float) -> Iterator[int]:
    """Yield the places of the candidates in the order in which they enter.

    The first candidate always enters. Then each that adds most to those before it does, while its log p is under `bar`.
    `label` has the columns to explain, with the shape (label columns, rows), and `basis` spans what is given already.
    """
    terms = [
        _orthonormal(centred_terms(values, is_category, _PIECES))
        for values, is_category in zip(candidates.values, candidates.is_category, strict=True)
    ]
    # The columns are each candidate's terms in turn, and then those of the label.
    edges = np.cumsum([0, *map(len, terms)])
    of_label = slice(edges[-1], None)
    columns = basis.residuals(np.vstack([*terms, label]))
    products = columns @ columns.T  # (columns, columns)
    rows = label.shape[1]
    freedom = (1 - basis.fitted_share) * rows

    def directions(candidate: int) -> Array:
        """Return the products (directions, columns) with an orthonormal basis of what is left of its terms."""
        own = slice(edges[candidate], edges[candidate + 1])
        return inverse_root(products[own, own], _LEAST_LEFT) @ products[own]

    waiting = list(range(len(terms)))
    best = 0
    while True:
        yield best
        waiting.remove(best)
        swept = directions(best)
        products -= swept.T @ swept
        freedom -= len(swept)
        whitening = inverse_root(products[of_label, of_label], _ROUNDING * label.var(axis=1).max() * rows)
        correlations = [directions(candidate)[:, of_label] @ whitening.T for candidate in waiting]
        log_p = _log_p(correlations, freedom)
        if not log_p.min(initial=0.0) < bar:
            return
        best = waiting[int(log_p.argmin())]


def _log_p(correlations: list[Array], freedom: float) -> Array:
    """Return each candidate's log p-value by Pillai's trace, which for one column of the label is the score test.

    A candidate's `correlations` have the shape (its directions, the label's directions). `freedom` is the residuals'.
    """
    sizes = np.array([each.size for each in correlations], float)
    traces = np.array([(each * each).sum() for each in correlations], float)
    with np.errstate(all="ignore"):
        return np.where(sizes > 0, tails.chi_square(freedom * traces, np.maximum(sizes, 1.0)), 0.0)


def _orthonormal(terms: Array) -> Array:
    """Return an orthonormal basis (directions, rows) of the `terms` (terms, rows)."""
    return inverse_root(terms @ terms.T) @ terms
