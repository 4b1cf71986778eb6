"""This module fits a Cox model to a survival label."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.regression.basis import Basis

_COX_STEPS = 12


def martingale_residuals(scores: Array, hazard: Array, basis: Basis) -> Array:
    """Events less those that a Cox model on the basis expects.

    A linear regression of log-rank scores would not do: how far a risk moves a score depends on how long the row was
    watched, so a feature that affects only censoring would seem to add something.
    """
    events, time = np.round(scores + hazard), np.unique(hazard, return_inverse=True)[1]
    terms, at_time = basis.rows[1:] * np.sqrt(len(scores)), np.bincount(time, events)
    coefficients, offset = np.zeros(len(terms)), np.zeros(len(scores))
    for _ in range(_COX_STEPS):
        risk = np.exp(np.clip(coefficients @ terms + offset, -20, 20))
        at_risk = np.cumsum(np.bincount(time, risk)[::-1])[::-1]
        expected = risk * np.cumsum(at_time / at_risk)[time]  # Breslow's baseline
        later = np.array([np.cumsum(np.bincount(time, risk * term)[::-1])[::-1] for term in terms]).reshape(
            -1, len(at_risk)
        )
        # A light ridge keeps a term finite even where its rows have no event.
        information = (terms * expected) @ terms.T - (later * at_time / at_risk**2) @ later.T + np.eye(len(terms))
        step = np.linalg.solve(information, terms @ (events - expected) - coefficients)
        for levels in basis.absorbed:  # half an event keeps a level with none finite
            ratio = (np.bincount(levels, events) + 0.5) / (np.bincount(levels, expected) + 0.5)
            offset += np.log(ratio)[levels] / len(basis.absorbed)
        if np.abs(step).max(initial=0) < 1e-6 and not basis.absorbed:
            break
        coefficients += step / max(1.0, np.linalg.norm(step))
    return events - expected
