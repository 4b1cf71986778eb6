"""The mergeable state of a block of features.

One function, `pool`, combines a tile's segments and merges the states of different tasks. It first brings
the parts to a common unit and a common mean, so no raw moment of a large offset is ever formed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.scaling import reciprocal, unit_of

Components = dict[str, Array]
Degree = tuple[float, float]
"""The powers of x's unit and of y's unit that a quantity carries."""
SCALE_FREE: Degree = (0, 0)
Shift = Callable[[Components, Array, Array, Array], Components]
"""From each part's components, its means of x and y less the pooled ones, and its share of the weight."""


class Moments(NamedTuple):
    """Of all the rows of each feature. Means are measured from the low end; all but the ends are in units."""

    n: Array
    infinite: Array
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
        """The variance of x is returned in its own scale, and not in units."""
        with np.errstate(all="ignore"):
            return self.variance_x * unit_of(self.low_x, self.high_x) ** 2


class Average(NamedTuple):
    """Weighted means of some components. A component may have leading axes, such as one for classes."""

    weight: Array
    means: Components


@dataclass(frozen=True)
class Transform:
    """How an `Average` changes with the units and the origin of x and y."""

    degrees: Mapping[str, Degree] = field(default_factory=dict)
    weight_degree: Degree = SCALE_FREE
    shift: Shift | None = None
    peaks: Sequence[str] = ()
    """The components that merge to their greatest value, not to their mean."""
    are_sums: bool = False
    """Whether the other components are sums with no unit, which just add. A state may then lack the `Average`."""


class State(NamedTuple):
    """Arrays end in a features axis or, before pooling, in a features axis and a parts axis."""

    moments: Moments
    averages: dict[str, Average]


def _zeros(like: Average, features: tuple[int, ...]) -> Average:
    means = {name: np.zeros(values.shape[: -len(features)] + features) for name, values in like.means.items()}
    return Average(np.zeros(features), means)


def zipped(operation: Callable[[Sequence[Array]], Array], states: Sequence[State]) -> State:
    """Apply `operation` to the corresponding arrays of several states."""
    moments = Moments(*map(operation, zip(*(state.moments for state in states), strict=True)))
    averages = {}
    for key, some in {key: average for state in states for key, average in state.averages.items()}.items():
        parts = [state.averages.get(key) or _zeros(some, state.moments.n.shape) for state in states]
        means = {name: operation([part.means[name] for part in parts]) for name in some.means}
        averages[key] = Average(operation([part.weight for part in parts]), means)
    return State(moments, averages)


def mapped(operation: Callable[[Array], Array], state: State) -> State:
    """Apply `operation` to each array of one state."""
    averages = {
        key: Average(operation(weight), {name: operation(values) for name, values in means.items()})
        for key, (weight, means) in state.averages.items()
    }
    return State(Moments(*map(operation, state.moments)), averages)


def side_by_side(states: Sequence[State]) -> State:
    """Join the states of consecutive features."""
    return states[0] if len(states) == 1 else zipped(lambda arrays: np.concatenate(arrays, axis=-1), states)


def in_order(parts: Sequence[tuple[Array, State]]) -> State:
    """Join the states of interleaved features. Each comes with its features' places."""
    if len(parts) == 1:
        return parts[0][1]
    back = np.argsort(np.concatenate([places for places, _ in parts]), kind="stable")
    return zipped(lambda arrays: np.concatenate(arrays, axis=-1)[..., back], [state for _, state in parts])


def merge(left: State, right: State, transforms: Mapping[str, Transform]) -> State:
    """Merge states of the same features on different rows. Commutative; a state of no rows is the identity."""
    return pool(zipped(lambda arrays: np.stack(arrays, axis=-1), [left, right]), transforms)


def _common_scale(share: Array, low: Array, high: Array, mean: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The pooled low, high and mean; each part's unit in pooled units; and its mean less the pooled mean."""
    pooled_low, pooled_high = low.min(axis=-1), high.max(axis=-1)
    per_unit = reciprocal(unit_of(pooled_low, pooled_high))[:, None]
    ratio = unit_of(low, high) * per_unit
    means = np.where(share > 0, (low - pooled_low[:, None]) * per_unit + mean * ratio, 0.0)
    pooled_mean = np.einsum("fp,fp->f", share, means)
    return pooled_low, pooled_high, pooled_mean, ratio, means - pooled_mean[:, None]


def _power(values: Array, exponent: float) -> Array | float:
    """NumPy's cubes and fourth powers take many times as long as products."""
    if exponent > 0 and exponent % 1 == 0:
        return functools.reduce(np.multiply, [values] * int(exponent))
    return values**exponent if exponent else 1.0


def summed(terms: Components, peaks: Sequence[str], axis: int = -1) -> Components:
    """Add along an axis, but take the greatest of the `peaks`."""

    def folded(values: Array, fold: np.ufunc) -> Array:
        if axis == -1 and values.shape[-1] <= 4 + values.size // 2**10:  # NumPy is slow to reduce many short runs
            return functools.reduce(fold, [values[..., part] for part in range(values.shape[-1])])
        return fold.reduce(values, axis=axis)

    return {name: folded(values, np.maximum if name in peaks else np.add) for name, values in terms.items()}


def pool(parts: State, transforms: Mapping[str, Transform]) -> State:
    """Combine along the last axis. Parts with no weight must hold zeros."""
    local = parts.moments
    if local.n.shape[-1] == 1:
        return mapped(lambda values: values[..., 0], parts)

    def mean(share: Array, values: Array) -> Array:
        return np.einsum("fp,...fp->...f", share, values)

    with np.errstate(all="ignore"):  # an overflow ends as the status `undefined`
        n = local.n.sum(axis=-1)
        share = local.n * reciprocal(n)[:, None]
        low_x, high_x, mean_x, ratio_x, dx = _common_scale(share, local.low_x, local.high_x, local.mean_x)
        low_y, high_y, mean_y, ratio_y, dy = _common_scale(share, local.low_y, local.high_y, local.mean_y)
        factor = functools.cache(lambda degree: _power(ratio_x, degree[0]) * _power(ratio_y, degree[1]))

        def rescaled(values: Array, degree: Degree) -> Array:
            return values if degree == SCALE_FREE else values * factor(degree)

        moments = Moments(
            n,
            local.infinite.sum(axis=-1),
            low_x,
            high_x,
            low_y,
            high_y,
            mean_x,
            mean_y,
            variance_x=mean(share, rescaled(local.variance_x, (2, 0)) + dx * dx),
            variance_y=mean(share, rescaled(local.variance_y, (0, 2)) + dy * dy),
            covariance=mean(share, rescaled(local.covariance, (1, 1)) + dx * dy),
        )
        averages = {}
        for key, (weight, means) in parts.averages.items():
            transform = transforms[key]
            if transform.are_sums:
                averages[key] = Average(weight.sum(axis=-1), summed(means, transform.peaks))
                continue
            if transform.weight_degree != SCALE_FREE:
                weight = np.where(weight > 0, rescaled(weight, transform.weight_degree), 0.0)
            means = {name: rescaled(values, transform.degrees[name]) for name, values in means.items()}
            total = weight.sum(axis=-1)
            share = weight * reciprocal(total)[:, None]
            if transform.shift:
                means = transform.shift(means, dx, dy, share)
            means = {
                name: values.max(axis=-1) if name in transform.peaks else mean(share, values)
                for name, values in means.items()
            }
            averages[key] = Average(total, means)
    return State(moments, averages)
