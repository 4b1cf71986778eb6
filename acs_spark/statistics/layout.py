"""A layout declares what a state holds: its averages, their quantities, and the axes of each quantity.

A quantity is any array that a state holds. A measure's components are some of them, and others are the terms of a test
or the sums of a contrast.

All that depends on the shape of a state is derived from its layout: how many numbers it has for a feature, how two
states merge, how a stored state is read back, and how the classes of two sites are lined up.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.state import (
    SCALE_FREE,
    Average,
    CommonScale,
    Degree,
    Moments,
    Quantities,
    State,
    fold,
    mapped,
    weighted_mean,
    zipped,
)

AxisName = Literal["class", "covariate", "group", "label column", "rank score"]
Shift = Callable[[Quantities, Array, Array, Array], Quantities]
"""A shift returns the quantities of some parts as they would be if x and y were measured from their pooled means.

It gets the quantities, each part's mean of x less the pooled one, the same for y, and each part's share of the weight.
"""

_AXES_OF_A_SITE: tuple[AxisName, ...] = ("class", "covariate")
"""A site may lack a class, or a level of a covariate, so these axes can be shorter in the state that it stored."""


class Axis(NamedTuple):
    """An axis is one of the dimensions that a quantity has before that of the features."""

    name: AxisName
    size: int


@dataclass(frozen=True)
class Quantity:
    """A quantity is one array of an average. Its shape is that of its `axes`, and then one entry for each feature."""

    degree: Degree = SCALE_FREE
    axes: tuple[Axis, ...] = ()
    is_peak: bool = False
    """A peak merges to its greatest value, and not to its mean or its sum."""
    involves_label: bool = True
    """`involves_label` is false for a quantity that is the same whatever the label is, such as the mean of x."""
    is_class_share: bool = False
    """`is_class_share` is true for the quantity that holds each class's share of the rows."""

    @property
    def size(self) -> int:
        return math.prod(axis.size for axis in self.axes)

    def places_of(self, *names: AxisName) -> list[int]:
        """Return the places of the axes that have any of these names."""
        return [place for place, axis in enumerate(self.axes) if axis.name in names]

    def stored_shape(self, size: int) -> tuple[int, ...]:
        """Return the shape of the axes, given that a site stored `size` numbers for each feature."""
        free = self.places_of(*_AXES_OF_A_SITE)
        fixed_size = math.prod(axis.size for place, axis in enumerate(self.axes) if place not in free)
        # Only a Gram matrix has two free axes, and those are equally long.
        free_size = round((size / fixed_size) ** (1 / len(free))) if free else 0
        return tuple(free_size if place in free else axis.size for place, axis in enumerate(self.axes))


def of_feature_alone(degree: Degree = SCALE_FREE, axes: tuple[Axis, ...] = ()) -> Quantity:
    """Declare a quantity that the label plays no part in."""
    return Quantity(degree, axes, involves_label=False)


@dataclass(frozen=True)
class AverageLayout:
    """This class declares the quantities of one `Average`, and how they change with the scales of x and y."""

    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    weight_degree: Degree = SCALE_FREE
    shift: Shift | None = None
    are_sums: bool = False
    """`are_sums` is true if the quantities are sums that just add, since all segments have them in one unit."""
    presence: Literal["always", "usually", "rarely"] = "always"
    """A state can lack an average that is there `usually`, as a repeat or an earlier release does.

    One that is there `rarely`, as for a feature with gaps, is also left out of the state's width.
    """
    is_condensed: bool = False
    """`is_condensed` is true if the average gives way to a smaller one as soon as a state has all the rows."""
    needs_varying_label: bool = False
    """`needs_varying_label` is true if a segment in which the label is constant has no weight."""

    @property
    def width(self) -> int:
        """The width counts the weight and the entries of every quantity, for one feature."""
        return 1 + sum(quantity.size for quantity in self.quantities.values())

    def pool(self, parts: Average, scale: CommonScale) -> Average:
        """Combine the parts of this average, whose arrays end in the axes (features, parts)."""
        if self.are_sums:
            sums = {name: fold(values, self.quantities[name].is_peak) for name, values in parts.means.items()}
            return Average(parts.weight.sum(axis=-1), sums)
        weight = parts.weight
        if self.weight_degree != SCALE_FREE:
            weight = np.where(weight > 0, scale.rescaled(weight, self.weight_degree), 0.0)
        total = weight.sum(axis=-1)  # (features,)
        share = weight * reciprocal(total)[:, None]  # (features, parts)
        means = {name: scale.rescaled(values, self.quantities[name].degree) for name, values in parts.means.items()}
        if self.shift:
            means = self.shift(means, scale.x.offset, scale.y.offset, share)
        pooled = {
            name: values.max(axis=-1) if self.quantities[name].is_peak else weighted_mean(share, values)
            for name, values in means.items()
        }
        return Average(total, pooled)


@dataclass(frozen=True)
class Layout:
    """A layout declares the averages of a state by their keys. Every state has its `Moments` besides."""

    averages: Mapping[str, AverageLayout]

    def with_averages(self, more: Mapping[str, AverageLayout]) -> Layout:
        """Return this layout with `more` averages added."""
        return Layout({**self.averages, **more})

    @property
    def width(self) -> int:
        """The width is how many numbers a state has for each feature."""
        usual = [average for average in self.averages.values() if average.presence != "rarely"]
        return len(Moments._fields) + sum(average.width for average in usual)

    @property
    def shed_width(self) -> int:
        """A state sheds this much of its `width` when it has all the rows, and is condensed."""
        usual = [average for average in self.averages.values() if average.presence != "rarely"]
        return sum(average.width for average in usual if average.is_condensed)

    def merge(self, left: State, right: State) -> State:
        """Merge two states of the same features on different rows. A state of no rows changes nothing."""
        return self.pool(zipped(lambda arrays: np.stack(arrays, axis=-1), [left, right]))

    def pool(self, parts: State) -> State:
        """Combine a state whose arrays end in the axes (features, parts). A part with no weight must hold zeros.

        The parts are the segments of a tile, or the results of two tasks. They are first brought to a common unit and
        a common mean, so that no raw moment of a large offset is ever formed.
        """
        if parts.moments.n.shape[-1] == 1:
            return mapped(lambda values: values[..., 0], parts)
        with np.errstate(all="ignore"):  # An overflow ends as the status `undefined`.
            scale = CommonScale(parts.moments)
            averages = {key: self.averages[key].pool(average, scale) for key, average in parts.averages.items()}
            return State(scale.moments(), averages)

    def changed(self, state: State, change: Callable[[Array, Quantity], Array]) -> State:
        """Return the state with `change` applied to each quantity, which gets its values and its declaration."""
        averages = {}
        for key, (weight, means) in state.averages.items():
            declared = self.averages[key].quantities
            averages[key] = Average(weight, {name: change(values, declared[name]) for name, values in means.items()})
        return State(state.moments, averages)

    def along(self, axis: AxisName, state: State, change: Callable[[Array, int], Array]) -> State:
        """Return the state with `change` applied along each axis of this name. It gets the values and its place."""

        def along_each(values: Array, quantity: Quantity) -> Array:
            for place in quantity.places_of(axis):
                values = change(values, place)
            return values

        return self.changed(state, along_each)

    def in_label_unit(self, state: State, ratio: float) -> State:
        """Bring the sums to another unit of the label, in which their own unit is `ratio`.

        Averages need no such step, since `pool` takes their units from the state's own moments.
        """
        sums = {key: average for key, average in state.averages.items() if self.averages[key].are_sums}
        rescaled = self.changed(
            State(state.moments, sums), lambda values, quantity: values * ratio ** quantity.degree[1]
        )
        return State(state.moments, state.averages | rescaled.averages)

    def with_label_zero(self, state: State) -> dict[str, Average]:
        """Return the averages that the same rows would give if the label were the class 0 in all of them."""
        averages = {}
        for key, (weight, means) in state.averages.items():
            declared = self.averages[key]
            if declared.needs_varying_label:
                weight = np.zeros_like(weight)
            zeroed = {}
            for name, values in means.items():
                quantity = declared.quantities[name]
                zeroed[name] = np.zeros_like(values) if quantity.involves_label else values
                if quantity.is_class_share:
                    zeroed[name][0] = weight > 0
            averages[key] = Average(weight, zeroed)
        return averages
