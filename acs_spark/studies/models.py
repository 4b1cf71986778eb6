"""This module generates models (a) to (f) of the paper's section 4.1.

The paper counts features from 1, and this file from 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np

from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array


class Sample(NamedTuple):
    """A sample is some simulated features, and their label."""

    x: Array  # (rows, features)
    y: Array  # (rows,)


@dataclass(frozen=True)
class Model:
    """A model makes a label from a few of many normal features. `rows` and `features` are its size in the paper."""

    rows: int
    features: int
    active: tuple[int, ...]
    """`active` holds the positions of the features on which the label depends."""
    response: Callable[[Array, Array, Array], Array]
    """`response` computes the label from the coefficients, the active features and the noise.

    Those have the shapes (active,), (active, rows) and (rows,). The label has the shape (rows,).
    """
    correlation: float = 0.5
    """The covariance of the features xⱼ and xₖ is `correlation` to the power |j − k|."""


def _linear(beta: Array, x: Array, noise: Array) -> Array:
    return beta @ x + noise


def _transformed(beta: Array, x: Array, noise: Array) -> Array:
    return np.exp(beta @ x + noise)


def _multiple_index(beta: Array, x: Array, noise: Array) -> Array:
    return beta[:2] @ x[:2] + np.exp(np.abs(beta[2:]) @ x[2:]) + noise


def _additive(beta: Array, x: Array, noise: Array) -> Array:
    return beta[0] * x[0] + beta[1] * x[1] ** 2 + beta[2] * (x[2] > 0) + beta[3] * np.abs(x[3]) + noise


def _interactive(beta: Array, x: Array, noise: Array) -> Array:
    return 2 * beta[0] * x[0] * x[1] + 2 * beta[1] * (x[2] > 0) + 3 * beta[2] * x[3] + noise


MODELS = {
    "a": Model(1500, 1500, tuple(range(8)), _linear, correlation=0.0),
    "b": Model(1200, 1500, (0, 3, 6, 9), _linear),
    "c": Model(2400, 2500, (0, 3, 6, 9), _transformed),
    "d": Model(3600, 3600, (0, 3, 6, 9), _multiple_index),
    "e": Model(4800, 4800, (0, 3, 6, 9), _additive),
    "f": Model(10_000, 10_000, (0, 1, 11, 21), _interactive),
}


@numba.njit(nogil=True)
def _autoregress(x: Array, correlation: float) -> None:
    """Make independent normal features, with the shape (features, rows), into an AR(1) chain, in place."""
    innovation = math.sqrt(1 - correlation**2)
    for feature in range(1, x.shape[0]):
        for row in range(x.shape[1]):
            x[feature, row] = correlation * x[feature - 1, row] + innovation * x[feature, row]


def check_size(name: str, rows: int, features: int) -> None:
    """Refuse a size that has no rows, or too few features to hold the model's active ones."""
    needed = MODELS[name].active[-1] + 1
    if rows < 1 or features < needed:
        raise ScreeningError(f"Model ({name}) needs at least 1 row and {needed} features. Raise --rows or --features.")


def generate(name: str, rows: int, features: int, seed: int, part: int = 0) -> Sample:
    """Draw a sample from the model `name`. The parts of one seed share their coefficients, but no rows."""
    check_size(name, rows, features)
    model = MODELS[name]
    stream = [ord(name), seed % 2**64]
    for_coefficients = np.random.default_rng([0, *stream])
    count = len(model.active)
    signs = np.where(for_coefficients.random(count) < 0.6, -1, 1)
    beta = signs * (2 + np.abs(for_coefficients.standard_normal(count)))  # (active,)
    for_rows = np.random.default_rng([1 + part, *stream])
    noise = for_rows.standard_normal(rows)
    x = for_rows.standard_normal((features, rows))
    if model.correlation:
        _autoregress(x, model.correlation)
    return Sample(x.T, model.response(beta, x[list(model.active)], noise))
