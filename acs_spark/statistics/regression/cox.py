"""This module fits a Cox model on a basis of the given columns, and returns what it leaves of a survival label.

The fit takes Newton's steps on the partial likelihood, with Breslow's baseline hazard. A row's risk is
exp(coefficients · terms + offset), where the offset is the effect of the row's absorbed levels. The rows at risk at
some time are those that were watched at least that long.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.regression.basis import Basis

# These constants are set by judgement.
_MOST_STEPS = 12
"""The fit takes at most this many steps."""
_CONVERGED_STEP = 1e-6
"""The fit ends early once no coefficient would move by this much, unless it has absorbed levels to fit too."""
_MOST_LOG_RISK = 20
"""The logarithm of a risk is held within this much of zero, so that no sum of risks overflows or vanishes."""
_PRIOR_EVENTS = 0.5
"""Each absorbed level is credited with half an event, which keeps the offset of a level with none finite."""


def martingale_residuals(scores: Array, hazard: Array, basis: Basis) -> Array:
    """Return each row's events less those that a Cox model on the basis expects, with the shape (rows,).

    `scores` has each row's log-rank score, which is its number of events less its cumulative `hazard`.

    A linear regression of log-rank scores would not do: how far a risk moves a score depends on how long the row was
    watched, so a feature that affects only censoring would seem to add something.
    """
    events = np.round(scores + hazard)  # (rows,)
    # The hazard rises with time, so its distinct values number the times that matter.
    time = np.unique(hazard, return_inverse=True)[1]  # (rows,)
    events_at_time = np.bincount(time, events)  # (times,)
    terms = basis.rows[1:] * np.sqrt(len(scores))  # (terms, rows), each with the variance 1
    coefficients = np.zeros(len(terms))
    offset = np.zeros(len(scores))
    for _ in range(_MOST_STEPS):
        risk = np.exp(np.clip(coefficients @ terms + offset, -_MOST_LOG_RISK, _MOST_LOG_RISK))
        total_risk = _sum_at_risk(time, risk)  # (times,)
        baseline = np.cumsum(events_at_time / total_risk)  # (times,)
        expected = risk * baseline[time]  # (rows,)

        term_totals = np.array([_sum_at_risk(time, risk * term) for term in terms])
        term_totals = term_totals.reshape(-1, len(total_risk))  # (terms, times), even if there are no terms
        second_moments = (terms * expected) @ terms.T
        products_of_means = (term_totals * events_at_time / total_risk**2) @ term_totals.T
        # A light ridge keeps a coefficient finite even where the rows of its term have no event.
        information = second_moments - products_of_means + np.eye(len(terms))
        gradient = terms @ (events - expected) - coefficients
        step = np.linalg.solve(information, gradient)

        for levels in basis.absorbed:
            ratio = (np.bincount(levels, events) + _PRIOR_EVENTS) / (np.bincount(levels, expected) + _PRIOR_EVENTS)
            offset += np.log(ratio)[levels] / len(basis.absorbed)
        if np.abs(step).max(initial=0) < _CONVERGED_STEP and not basis.absorbed:
            break
        coefficients += step / max(1.0, np.linalg.norm(step))  # A step is cut to the length 1, lest it overshoot.
    return events - expected


def _sum_at_risk(time: Array, values: Array) -> Array:
    """Sum `values` (rows,) over the rows at risk at each time, which gives the shape (times,)."""
    return np.cumsum(np.bincount(time, values)[::-1])[::-1]
