"""This module tests rows that come in groups, such as patients.

The groups are independent, but the rows of one need not be. There are two tests, in which a stands for a rank score of
the feature, and b for a column of the label.

- *Between groups,* correlate the groups' means of a and b, as a `LinearTest` does for rows. Small groups have noisier
  means, so they are weighted as in a random-effects model.
- *Within groups,* centre b in each group, and let U be the group's Σab. The statistic is T = ΣU. Its variance is the
  larger of the cluster-robust one (Liang and Zeger, 1986) and the one under permutation inside groups. With s for a
  group's share of Σb², these are Σ(U − sT)² / (1 − Σs²) and Σ (Σa²)(Σb²) / (size − 1). The tail is Student's, with
  1 / Σs² − 1 degrees of freedom: one fewer than the groups, if they are alike.

An array has the axes (rank scores, label columns, groups, features), less any that it does not depend on. A total over
the groups of each segment has segments in place of groups.

`python jobs/reproduce.py groups` checks the level and the power.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.contrasts import pooled
from acs_spark.statistics.contrasts.group_sums import NEGLIGIBLE_SQUARE, GroupSums
from acs_spark.statistics.contrasts.pooled import RANK_SCORES, ContrastSums
from acs_spark.statistics.inference import tails
from acs_spark.statistics.inference.independence import linear_terms, null_distribution
from acs_spark.statistics.inference.null_moments import ROUNDING, NullMoments
from acs_spark.statistics.layout import Axis, Quantity
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.state import Quantities, fold

_CACHED_SUMS = 2**16
"""The label's columns are taken a few at a time, so that the dozen arrays of this size stay in the cache."""
_LEAST_FREEDOM = 0.5
"""A segment counts in the test between groups only if it has more degrees of freedom than this: about one."""


class WithinSums(NamedTuple):
    """The test within groups comes from these sums over the groups, each of which has U = Σab and the weight w = Σb².

    A name says what is summed, so `sum_uw` is ΣUw. Each sum has the shape (rank scores, label columns, features).
    """

    sum_u: Array
    sum_uu: Array
    sum_uw: Array
    permuted_variance: Array
    """`permuted_variance` is the variance of ΣU when the rows are permuted inside each group."""
    sum_w: Array
    sum_ww: Array


class GroupTotals(NamedTuple):
    """The tests between and within groups come from these totals. The totals of different groups add."""

    between: ContrastSums
    freedom: Array
    """`freedom` has the degrees of freedom between groups, with the shape (rank scores, label columns, features)."""
    within: WithinSums

    @staticmethod
    def declared(label_axis: Axis, tests_mean: bool) -> dict[str, Quantity]:
        """Declare the `quantities` for a state's layout."""
        others = dict.fromkeys(["freedom", *WithinSums._fields], Quantity(axes=(RANK_SCORES, label_axis)))
        return ContrastSums.declared(label_axis, tests_mean) | others

    def quantities(self) -> Quantities:
        """Return the totals by their names, as a state holds them."""
        return self.between.quantities() | {"freedom": self.freedom} | self.within._asdict()

    @classmethod
    def of(cls, quantities: Quantities) -> GroupTotals:
        """Return the totals that a state holds as these `quantities`."""
        within = WithinSums(*(quantities[name] for name in WithinSums._fields))
        return cls(ContrastSums.of(quantities), quantities["freedom"], within)


class _BySegment(NamedTuple):
    """This class moves arrays between the shapes (..., groups, features) and (..., segments, features)."""

    bounds: Array
    """`bounds` holds the first group of each segment and then the count of groups, with the shape (segments + 1,)."""

    def total(self, values: Array) -> Array:
        return np.add.reduceat(values, self.bounds[:-1], axis=-2)

    def greatest(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self.bounds[:-1], axis=-2)

    def least(self, values: Array) -> Array:
        return np.minimum.reduceat(values, self.bounds[:-1], axis=-2)

    def for_groups(self, values: Array) -> Array:
        """Give each group the value of its segment. The value of a lone segment is left to broadcast."""
        return values if len(self.bounds) == 2 else np.repeat(values, np.diff(self.bounds), axis=-2)


class _WeightedMeans(NamedTuple):
    """This class holds one side of the test between groups: the groups' means of a, or their means of b."""

    values: Array
    """`values` has each group's mean, centred in its segment and multiplied by the root of the group's weight."""
    squares: Array
    variance: Array
    """`variance` is the mean of the `squares` in each segment."""
    moments: NullMoments

    @classmethod
    def of(cls, means: Array, weight: Array, group_count: Array, segments: _BySegment) -> _WeightedMeans:
        """Centre and weigh the groups' `means`. `group_count` counts the groups of each segment that take part."""
        per_group = reciprocal(group_count)
        centre = segments.total(weight * means) * per_group
        values = (means - segments.for_groups(centre)) * np.sqrt(weight)
        squares = values * values
        second = segments.total(squares) * per_group
        variance = np.where(second > NEGLIGIBLE_SQUARE, second, 0.0)
        moments = NullMoments.of_moments(
            variance=variance,
            third=segments.total(squares * values) * per_group,
            fourth=segments.total(squares * squares) * per_group,
            above=segments.greatest(values),
            below=-segments.least(values),
        )
        return cls(values, squares, variance, moments)


def _variance_of_means(sums: GroupSums, label_means: Array, per_row: Array, segments: _BySegment) -> Array:
    """Return the variance of each group's mean of b, by a one-way analysis of variance in each segment.

    `per_row` is 1 over each group's size. The variance is that between groups, plus that within them over the size.
    """
    group_count = np.diff(segments.bounds)[:, None]  # (segments, 1)
    within = segments.total(sums.label_squares) * reciprocal(segments.total(sums.size) - group_count)
    grand_mean = segments.total(label_means) / group_count
    spread = segments.total((label_means - segments.for_groups(grand_mean)) ** 2) * reciprocal(group_count - 1.0)
    between = np.maximum(spread - within * segments.total(per_row) / group_count, 0.0)
    return segments.for_groups(between) + segments.for_groups(within) * per_row


def _between(sums: GroupSums, bounds: Array, tests_mean: bool) -> tuple[ContrastSums, Array]:
    """Return the sums of the test between groups, and its degrees of freedom. Both are added over the segments."""
    segments = _BySegment(bounds)
    has_values = sums.present > 0  # (groups, features)
    if has_values.all():  # The features then share their weights, and all the work on the label's side.
        has_values = has_values[:, :1]
    group_count = segments.total(has_values + 0.0)
    per_row = reciprocal(sums.size)
    label_means = sums.label * per_row

    # Each group is weighted by the precision of its mean, and the weights of a segment average 1.
    weight = has_values * reciprocal(_variance_of_means(sums, label_means, per_row, segments))
    weight *= segments.for_groups(group_count * reciprocal(segments.total(weight)))
    a = _WeightedMeans.of((sums.scores * reciprocal(sums.present))[:, None], weight, group_count, segments)
    b = _WeightedMeans.of(label_means, weight, group_count, segments)

    taken = np.maximum(segments.total(has_values * sums.leverage * per_row), 1.0)
    freedom = group_count - taken
    freedom = np.where(freedom > _LEAST_FREEDOM, freedom, 0.0)
    variance = a.variance * b.variance * group_count * group_count * reciprocal(freedom)
    statistic = segments.total(a.values * b.values) * (variance > 0)
    terms = linear_terms(statistic, variance, null_distribution(a.moments, b.moments, np.maximum(group_count, 1)))

    robust = None
    if tests_mean:  # Each group's squared residual from the line of b on a stands for that group's variance.
        slope = statistic * reciprocal(a.variance * group_count)
        residual_squares = (b.values - a.values * segments.for_groups(slope)) ** 2
        with_own_variances = segments.total(a.squares * residual_squares)
        with_one_variance = a.variance * segments.total(residual_squares)
        robust = fold(variance * with_own_variances * reciprocal(with_one_variance), axis=-2)
    return ContrastSums(terms.total(axis=-2), robust), fold(freedom * (variance > 0), axis=-2)


def _within(sums: GroupSums) -> WithinSums:
    """Return the sums of the test within groups."""
    u = sums.products  # (rank scores, label columns, groups, features)
    w = sums.label_squares[..., 0]  # (label columns, groups)
    # The spread is Σa² for a centred in the group, with the shape (rank scores, groups, features).
    spread = np.maximum(sums.squares - sums.scores**2 * reciprocal(sums.size), 0.0)
    spread *= spread > ROUNDING * sums.squares
    has_values = (sums.present > 0) + 0.0  # (groups, features)
    return WithinSums(
        sum_u=u.sum(axis=-2),
        sum_uu=np.einsum("skgf,skgf->skf", u, u),
        sum_uw=np.einsum("skgf,kg->skf", u, w),
        permuted_variance=(w * reciprocal(sums.size[:, 0] - 1)) @ spread,
        sum_w=np.stack([w @ has_values] * RANK_SCORES.size),
        sum_ww=np.stack([(w * w) @ has_values] * RANK_SCORES.size),
    )


def totals_of(sums: GroupSums, bounds: Array, tests_mean: bool) -> GroupTotals:
    """Return the totals of whole groups. `bounds` gives the first group of each segment, and then their count."""
    sums = sums.with_label_sums_of(sums, features=slice(1))
    label_columns, groups, features = sums.products.shape[1:]
    step = max(1, _CACHED_SUMS // (groups * features))
    parts = []
    for start in range(0, label_columns, step):
        part = sums.of_label_columns(slice(start, start + step))
        parts.append(GroupTotals(*_between(part, bounds, tests_mean), _within(part)).quantities())
    return GroupTotals.of({name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]})


def log_p(totals: GroupTotals) -> Array:
    """Return the log p-values, which are NaN where there is no test.

    The shape is (between or within, rank scores, label columns, features).
    """
    sums = totals.within
    per_weight = reciprocal(sums.sum_w)
    concentration = sums.sum_ww * per_weight**2  # Σs²
    slope = sums.sum_u * per_weight
    residual_squares = sums.sum_uu - slope * (2 * sums.sum_uw - slope * sums.sum_ww)  # Σ(U − sT)²
    variance = np.maximum(residual_squares / (1 - concentration), sums.permuted_variance)
    t = np.abs(sums.sum_u) / np.sqrt(variance)
    freedom = 1 / concentration - 1
    within = np.where((sums.permuted_variance > 0) & (freedom >= 1), tails.student(t, freedom), np.nan)
    between = pooled.log_p(totals.between, rows=totals.freedom + 1, above=0.5)
    return np.array([between, within])
