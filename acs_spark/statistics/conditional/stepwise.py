"""Forward selection by least squares, which lets several candidates enter a joint set between two full tests.

The cross-products of all candidates' spline terms are formed once. When one enters, its terms are swept out of them
(Goodnight, 1979), which extends the regression and updates every residual without touching a row.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.inference import tails
from acs_spark.statistics.regression import Basis, Given, centred_terms, inverse_root

_PIECES = 4
"""Of a candidate's spline. This only orders the candidates, and the full tests have the last word."""
_LEAST_LEFT = 0.05
"""A direction of a candidate's terms counts only while this share of its variance is left. Less is mostly misfit."""


def entering(candidates: Given, label: Array, basis: Basis, bar: float) -> Iterator[int]:
    """The first candidate, and then each that adds most to those before it, while its log p is under `bar`.

    `label` has the columns to explain, and `basis` spans what is given already.
    """
    parts = [
        _orthonormal(centred_terms(values, is_category, _PIECES))
        for values, is_category in zip(*candidates[:2], strict=True)
    ]
    edges = np.cumsum([0, *map(len, parts)])
    columns = basis.residuals(np.vstack([*parts, label]))
    products, of_label = columns @ columns.T, slice(edges[-1], None)
    waiting, best = set(range(len(parts))), 0
    freedom = (1 - basis.fitted_share) * label.shape[1]

    def directions(candidate: int) -> Array:
        """The products of all columns with an orthonormal basis of what is left of its terms."""
        terms = slice(edges[candidate], edges[candidate + 1])
        return inverse_root(products[terms, terms], _LEAST_LEFT) @ products[terms]

    while True:
        yield best
        waiting.remove(best)
        swept = directions(best)
        products -= swept.T @ swept
        freedom -= len(swept)
        left = products[of_label, of_label]
        whitening, others = inverse_root(left, 1e-9 * label.var(axis=1).max() * label.shape[1]), sorted(waiting)
        gains = [directions(candidate)[:, of_label] @ whitening.T for candidate in others]
        sizes, squares = np.reshape([(gain.size, (gain * gain).sum()) for gain in gains], (-1, 2)).T
        with np.errstate(all="ignore"):  # Pillai's trace, which for one column is the score test
            log_p = np.where(sizes > 0, tails.chi_square(freedom * squares, np.maximum(sizes, 1.0)), 0.0)
        if not log_p.min(initial=0.0) < bar:
            return
        best = others[int(log_p.argmin())]


def _orthonormal(terms: Array) -> Array:
    return inverse_root(terms @ terms.T) @ terms
