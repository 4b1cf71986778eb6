"""Tests for rows that come in groups, such as patients. The groups are independent, and the rows of one need not be.

With a for a feature's score and b for the label's:

- *Between groups,* correlate the groups' means of a and b, as a `LinearTest` does for rows. Small groups have noisier
  means, so they are weighted as in a random-effects model.
- *Within groups,* centre b in each group, and let U be the group's Σab. The statistic is T = ΣU. Its variance is the
  larger of the cluster-robust one (Liang and Zeger, 1986) and the one under permutation inside groups. With s for a
  group's share of Σb², these are Σ(U − sT)² / (1 − Σs²) and Σ (Σa²)(Σb²) / (size − 1). The tail is Student's, with
  1 / Σs² − 1 degrees of freedom: one fewer than the groups, if they are alike.

Arrays end in the axes (group, feature). `python jobs/reproduce.py groups` checks the level and the power.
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
from acs_spark.statistics.layout import Axis, Component
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.state import Components, fold

_CACHED_SUMS = 2**16
"""The label's scores are taken a few at a time, so that the dozen arrays of this size stay in the cache."""


class WithinSums(NamedTuple):
    """These sums over groups give the test within groups. A group has the statistic U = Σab and the weight w = Σb².

    Each has the shape (rank scores, label columns, features).
    """

    sum_u: Array
    sum_uu: Array
    sum_uw: Array
    permuted_variance: Array
    """This is the variance of ΣU when the rows are permuted inside each group."""
    sum_w: Array
    sum_ww: Array


class GroupTotals(NamedTuple):
    """These totals give the tests between and within groups. The totals of different groups add."""

    between: ContrastSums
    freedom: Array
    """These are the degrees of freedom of the test between groups."""
    within: WithinSums

    @staticmethod
    def declared(label_axis: Axis, tests_mean: bool) -> dict[str, Component]:
        """Declare the `components` for a state's layout."""
        others = dict.fromkeys(["freedom", *WithinSums._fields], Component(axes=(RANK_SCORES, label_axis)))
        return ContrastSums.declared(label_axis, tests_mean) | others

    def components(self) -> Components:
        return self.between.components() | {"freedom": self.freedom} | self.within._asdict()

    @classmethod
    def of(cls, components: Components) -> GroupTotals:
        within = WithinSums(*(components[name] for name in WithinSums._fields))
        return cls(ContrastSums.of(components), components["freedom"], within)


def _between(sums: GroupSums, bounds: Array, tests_mean: bool) -> tuple[ContrastSums, Array]:
    def total(values: Array) -> Array:
        return np.add.reduceat(values, bounds[:-1], axis=-2)

    def of_segment(values: Array) -> Array:
        return values if len(bounds) == 2 else np.repeat(values, np.diff(bounds), axis=-2)

    size, has_values = sums.size, sums.present > 0
    has_values = has_values[:, :1] if has_values.all() else has_values
    groups, all_groups = total(has_values + 0.0), np.diff(bounds)[:, None]
    mean, per_row = sums.label * reciprocal(size), reciprocal(size)
    # A one-way analysis of variance. A group's mean then varies by between_variance + within_variance / size.
    within_variance = total(sums.label_squares) * reciprocal(total(size) - all_groups)
    spread = total((mean - of_segment(total(mean) / all_groups)) ** 2) * reciprocal(all_groups - 1.0)
    between_variance = np.maximum(spread - within_variance * total(per_row) / all_groups, 0.0)
    weight = has_values * reciprocal(of_segment(between_variance) + of_segment(within_variance) * per_row)
    weight *= of_segment(groups * reciprocal(total(weight)))

    def standardized(values: Array) -> tuple[Array, Array, Array, NullMoments]:
        values = (values - of_segment(total(weight * values) * reciprocal(groups))) * np.sqrt(weight)
        squares = values * values
        moments = [total(power) * reciprocal(groups) for power in (squares, squares * values, squares * squares)]
        variance = np.where(moments[0] > NEGLIGIBLE_SQUARE, moments[0], 0.0)
        above, low = (end.reduceat(values, bounds[:-1], axis=-2) for end in (np.maximum, np.minimum))
        return values, squares, variance, NullMoments.of_moments(variance, moments[1], moments[2], above, -low)

    a, a_squares, a_variance, a_moments = standardized((sums.scores * reciprocal(sums.present))[:, None])
    b, _, b_variance, b_moments = standardized(mean)
    freedom = groups - np.maximum(total(has_values * sums.leverage * per_row), 1.0)
    freedom = np.where(freedom > 0.5, freedom, 0.0)
    variance = a_variance * b_variance * groups * groups * reciprocal(freedom)
    statistic = total(a * b) * (variance > 0)
    terms = linear_terms(statistic, variance, null_distribution(a_moments, b_moments, np.maximum(groups, 1)))
    robust = None
    if tests_mean:
        left = (b - a * of_segment(statistic * reciprocal(a_variance * groups))) ** 2
        robust = fold(variance * total(a_squares * left) * reciprocal(a_variance * total(left)), axis=-2)
    return ContrastSums(terms.total(axis=-2), robust), fold(freedom * (variance > 0), axis=-2)


def _within(sums: GroupSums) -> WithinSums:
    products, squares = sums.products, sums.label_squares[..., 0]
    spread = np.maximum(sums.squares - sums.scores**2 * reciprocal(sums.size), 0.0)
    spread *= spread > ROUNDING * sums.squares
    has_values = (sums.present > 0) + 0.0
    return WithinSums(
        sum_u=products.sum(axis=-2),
        sum_uu=np.einsum("skgf,skgf->skf", products, products),
        sum_uw=np.einsum("skgf,kg->skf", products, squares),
        permuted_variance=(squares * reciprocal(sums.size[:, 0] - 1)) @ spread,
        sum_w=np.stack([squares @ has_values] * 2),
        sum_ww=np.stack([(squares * squares) @ has_values] * 2),
    )


def totals_of(sums: GroupSums, bounds: Array, tests_mean: bool) -> GroupTotals:
    """Return the totals of whole groups. `bounds` gives the first group of each segment, and then their count."""
    sums = sums.with_label_sums_of(sums, features=slice(1))
    label_columns, groups, features = sums.products.shape[1:]
    step = max(1, _CACHED_SUMS // (groups * features))
    parts = []
    for start in range(0, label_columns, step):
        part = sums.of_label_columns(slice(start, start + step))
        parts.append(GroupTotals(*_between(part, bounds, tests_mean), _within(part)).components())
    return GroupTotals.of({name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]})


def log_p(totals: GroupTotals) -> Array:
    """Return the log p-values, which are NaN where there is no test.

    The shape is (between or within, rank scores, label columns, features).
    """
    sums = totals.within
    per_weight = reciprocal(sums.sum_w)
    concentration = sums.sum_ww * per_weight**2
    slope = sums.sum_u * per_weight
    robust = sums.sum_uu - slope * (2 * sums.sum_uw - slope * sums.sum_ww)
    t = np.abs(sums.sum_u) / np.sqrt(np.maximum(robust / (1 - concentration), sums.permuted_variance))
    freedom = 1 / concentration - 1
    within = np.where((sums.permuted_variance > 0) & (freedom >= 1), tails.student(t, freedom), np.nan)
    return np.array([pooled.log_p(totals.between, totals.freedom + 1, 0.5), within])
