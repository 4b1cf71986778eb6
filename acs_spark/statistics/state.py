"""A state holds what the statistics need of a block of features, on some rows, in a form that merges.

This module has the containers, and the arithmetic of bringing parts to one scale. `layout.py` declares what a
particular state holds, and merges states by that declaration.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.scaling import reciprocal, unit_of

Quantities = dict[str, Array]
"""A quantity is any array that a state holds, be it a mean, a sum or a maximum. A set of them is keyed by name."""
Components = Quantities
"""A measure's components are those quantities that each segment estimates without bias, and whose means g takes."""
Degree = tuple[float, float]
"""A degree gives the powers of x's unit and of y's unit that a quantity carries. A covariance has (1, 1)."""
SCALE_FREE: Degree = (0, 0)


class Moments(NamedTuple):
    """This class holds the moments of the feature x and the label y, on the rows in which each feature is present.

    The `low` and `high` ends are in the data's own scale. The others are in the units that `scaling.unit_of` derives
    from those ends, and each mean is measured from its low end.
    """

    n: Array
    infinite: Array
    """`infinite` counts the infinite values, which are taken as missing."""
    low_x: Array
    high_x: Array
    low_y: Array
    high_y: Array
    mean_x: Array
    mean_y: Array
    variance_x: Array
    variance_y: Array
    covariance: Array

    @property
    def feature_variance(self) -> Array:
        """`feature_variance` is the variance of x in the data's own scale, and not in units."""
        with np.errstate(all="ignore"):
            return self.variance_x * unit_of(self.low_x, self.high_x) ** 2


class Average(NamedTuple):
    """An average holds some quantities that share a weight. They are normally weighted means over the segments."""

    weight: Array
    means: Quantities
    """`means` holds plain sums if the layout says `are_sums`, and a maximum for a quantity that `is_peak`.

    The sums of a contrast, for example, have one unit in all segments, so they merge by adding and need no weights.
    They are kept in this class all the same, so that the same code cuts, joins and stores every part of a state.
    """


class State(NamedTuple):
    """Each array of a state ends in the axis (features,) or, before its parts are pooled, in (features, parts)."""

    moments: Moments
    averages: dict[str, Average]


def zipped(operation: Callable[[Sequence[Array]], Array], states: Sequence[State]) -> State:
    """Apply `operation` to the corresponding arrays of several states. An average that one lacks counts as zeros."""
    moments = Moments(*map(operation, zip(*(state.moments for state in states), strict=True)))
    examples = {key: average for state in states for key, average in state.averages.items()}
    averages = {}
    for key, example in examples.items():
        parts = [
            state.averages[key] if key in state.averages else _zeros_like(example, state.moments.n.shape)
            for state in states
        ]
        means = {name: operation([part.means[name] for part in parts]) for name in example.means}
        averages[key] = Average(operation([part.weight for part in parts]), means)
    return State(moments, averages)


def _zeros_like(example: Average, last_axes: tuple[int, ...]) -> Average:
    """Return an average of zeros that has the quantities of `example`, but ends in these axes."""
    means = {name: np.zeros(values.shape[: -len(last_axes)] + last_axes) for name, values in example.means.items()}
    return Average(np.zeros(last_axes), means)


def mapped(operation: Callable[[Array], Array], state: State) -> State:
    """Apply `operation` to each array of one state."""
    averages = {
        key: Average(operation(weight), {name: operation(values) for name, values in means.items()})
        for key, (weight, means) in state.averages.items()
    }
    return State(Moments(*map(operation, state.moments)), averages)


def side_by_side(states: Sequence[State]) -> State:
    """Join the states of consecutive features."""
    if len(states) == 1:
        return states[0]
    return zipped(lambda arrays: np.concatenate(arrays, axis=-1), states)


def in_order(parts: Sequence[tuple[Array, State]]) -> State:
    """Join the states of interleaved features. Each state comes with the places of its features."""
    states = [state for _, state in parts]
    if len(states) == 1:
        return states[0]
    order = np.argsort(np.concatenate([places for places, _ in parts]), kind="stable")
    return zipped(lambda arrays: np.concatenate(arrays, axis=-1)[..., order], states)


def fold(values: Array, is_peak: bool = False, axis: int = -1) -> Array:
    """Add the values along an axis or, for a peak, take the greatest."""
    operation = np.maximum if is_peak else np.add
    length = values.shape[axis]
    if axis == -1 and length <= 4 + values.size // 2**10:  # NumPy is slow to reduce many short runs.
        return functools.reduce(operation, [values[..., part] for part in range(length)])
    return operation.reduce(values, axis=axis)


def weighted_mean(share: Array, values: Array) -> Array:
    """Average `values` (..., features, parts) over the parts, whose `share` has the shape (features, parts)."""
    return np.einsum("fp,...fp->...f", share, values)


class _PooledRange(NamedTuple):
    """This class holds the pooled range and mean of x or of y, and how each part stands to them.

    `low`, `high` and `mean` have the shape (features,).
    """

    low: Array
    high: Array
    mean: Array
    unit_ratio: Array
    """`unit_ratio` is each part's unit over the pooled unit, with the shape (features, parts)."""
    offset: Array
    """`offset` is each part's mean less the pooled mean, in the pooled unit, with the shape (features, parts)."""

    @classmethod
    def of(cls, share: Array, low: Array, high: Array, mean: Array) -> _PooledRange:
        """Pool the ends and the means of some parts. Each array has the shape (features, parts)."""
        pooled_low = low.min(axis=-1)
        pooled_high = high.max(axis=-1)
        per_unit = reciprocal(unit_of(pooled_low, pooled_high))[:, None]
        unit_ratio = unit_of(low, high) * per_unit
        means = np.where(share > 0, (low - pooled_low[:, None]) * per_unit + mean * unit_ratio, 0.0)
        pooled_mean = np.einsum("fp,fp->f", share, means)
        return cls(pooled_low, pooled_high, pooled_mean, unit_ratio, means - pooled_mean[:, None])


class CommonScale:
    """The common scale of some parts has the units and the means of all their rows together."""

    def __init__(self, parts: Moments) -> None:
        """Each array of `parts` has the shape (features, parts)."""
        self._parts = parts
        self._n = parts.n.sum(axis=-1)
        self._share = parts.n * reciprocal(self._n)[:, None]
        self._factors: dict[Degree, Array | float] = {}
        self.x = _PooledRange.of(self._share, parts.low_x, parts.high_x, parts.mean_x)
        self.y = _PooledRange.of(self._share, parts.low_y, parts.high_y, parts.mean_y)

    def rescaled(self, values: Array, degree: Degree) -> Array:
        """Bring values of this degree from each part's own units to the pooled ones."""
        if degree == SCALE_FREE:
            return values
        if degree not in self._factors:
            self._factors[degree] = _power(self.x.unit_ratio, degree[0]) * _power(self.y.unit_ratio, degree[1])
        return values * self._factors[degree]

    def moments(self) -> Moments:
        """Return the moments of all the rows. A variance is that within the parts, plus that between their means."""
        parts = self._parts
        dx = self.x.offset
        dy = self.y.offset
        return Moments(
            n=self._n,
            infinite=parts.infinite.sum(axis=-1),
            low_x=self.x.low,
            high_x=self.x.high,
            low_y=self.y.low,
            high_y=self.y.high,
            mean_x=self.x.mean,
            mean_y=self.y.mean,
            variance_x=weighted_mean(self._share, self.rescaled(parts.variance_x, (2, 0)) + dx * dx),
            variance_y=weighted_mean(self._share, self.rescaled(parts.variance_y, (0, 2)) + dy * dy),
            covariance=weighted_mean(self._share, self.rescaled(parts.covariance, (1, 1)) + dx * dy),
        )


def _power(values: Array, exponent: float) -> Array | float:
    """Raise the values to a power, by products where it is whole, since NumPy's cubes take many times as long."""
    if exponent > 0 and exponent % 1 == 0:
        return functools.reduce(np.multiply, [values] * int(exponent))
    return values**exponent if exponent else 1.0
