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
from acs_spark.kernels.measures.rank_bins import WEIGHTS
from acs_spark.statistics.contrasts import pooled
from acs_spark.statistics.contrasts.contrast_columns import ContrastColumns
from acs_spark.statistics.contrasts.pooled import RANK_SCORES, ContrastSums
from acs_spark.statistics.contrasts.rank_scores import RankScores
from acs_spark.statistics.inference import tails
from acs_spark.statistics.inference.independence import linear_terms, null_distribution
from acs_spark.statistics.inference.null_moments import ROUNDING, NullMoments
from acs_spark.statistics.layout import Axis, Component
from acs_spark.statistics.regression import Basis
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.state import Components, fold
from acs_spark.statistics.tiles.groups import SegmentGroups
from acs_spark.statistics.tiles.tile import Cells, shared

_NEGLIGIBLE_SQUARE = 1e-20
"""Scores are of order 1 at most, so a mean square below this is rounding error."""
_CACHED_SUMS = 2**16
"""The label's scores are taken a few at a time, so that the dozen arrays of this size stay in the cache."""
_GROUP_LEVEL = 0.25
"""A direction of the given columns with this share of its variance between groups is regressed out of their means."""


class GroupSums(NamedTuple):
    """These are the sums of each group, with a for a rank score of the feature and b for a column of the label.

    The first four are the same for every feature.
    """

    size: Array
    """This counts the rows, with the shape (groups, features)."""
    leverage: Array
    """This is the size times the degrees of freedom that a regression took from the group's mean, in that shape."""
    label: Array
    """This is Σb, with the shape (label columns, groups, features)."""
    label_squares: Array
    """This is Σb² for b centred in the group, in the same shape."""
    scores: Array
    """This is Σa, with the shape (rank scores, groups, features)."""
    squares: Array
    """This is Σa², in the same shape."""
    present: Array
    """This counts the rows in which the feature is present, with the shape (groups, features)."""
    products: Array
    """This is Σab for b centred in the group, with the shape (rank scores, label columns, groups, features)."""

    @staticmethod
    def declared(label_axis: Axis, groups: int) -> dict[str, Component]:
        """Declare the sums for a state's layout."""
        group = Axis("group", groups)
        axes = {
            "size": (group,),
            "leverage": (group,),
            "label": (label_axis, group),
            "label_squares": (label_axis, group),
            "scores": (RANK_SCORES, group),
            "squares": (RANK_SCORES, group),
            "present": (group,),
            "products": (RANK_SCORES, label_axis, group),
        }
        return {name: Component(axes=own) for name, own in axes.items()}

    def with_label_sums_of(self, other: GroupSums, features: slice = slice(None)) -> GroupSums:
        """Return these sums, with those that are the same for every feature taken from some features of `other`."""
        return self._replace(
            size=other.size[..., features],
            leverage=other.leverage[..., features],
            label=other.label[..., features],
            label_squares=other.label_squares[..., features],
        )

    def of_label_columns(self, columns: slice) -> GroupSums:
        return self._replace(
            label=self.label[columns], label_squares=self.label_squares[columns], products=self.products[:, columns]
        )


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


class _LabelSums(NamedTuple):
    """These are the first four of the `GroupSums`, with one entry on the axis of features."""

    size: Array
    leverage: Array
    label: Array
    label_squares: Array


@shared
def _label_side(label: Cells, y: ContrastColumns, count: int) -> tuple[Array, _LabelSums]:
    """The first `count` scores centred in each group, by row and score; and the groups' sums."""
    groups = label.groups
    assert groups is not None
    size, columns = np.bincount(groups.number).astype(float), y.columns[:count]
    means = groups.totals(columns) / size
    within = columns - means[:, groups.number]
    leverage = size / np.repeat(np.diff(label.bounds), np.diff(groups.bounds))
    if label.residuals is not None:
        means, within, leverage = _regressed_apart(means, within, label.residuals.basis, groups, size)
    squares = groups.totals(within * within)
    squares[squares < _NEGLIGIBLE_SQUARE * size] = 0.0
    sums = [size, leverage * size, means * size, squares]
    return np.ascontiguousarray(within.T), _LabelSums(*(values[..., None] for values in sums))


def _regressed_apart(
    means: Array, within: Array, basis: Basis, groups: SegmentGroups, size: Array
) -> tuple[Array, Array, Array]:
    """One regression on all rows blends the slopes between and within groups, and so misfits both. Refit each.

    Also returns the degrees of freedom that the regression takes from each group's mean.
    """
    basis_means = groups.totals(basis.rows) / size
    shares, directions = np.linalg.eigh((basis_means * size) @ basis_means.T)
    varies, is_group_level = shares < 1 - 1e-9, shares > _GROUP_LEVEL
    inside = (directions[:, varies] / np.sqrt(1 - shares[varies])).T @ (basis.rows - basis_means[:, groups.number])
    between = np.linalg.qr(basis_means.T @ directions[:, is_group_level])[0]
    taken = np.where(is_group_level, 1.0, shares).sum()
    for levels in basis.absorbed:
        pairs, rows = np.unique(levels * len(size) + groups.number, return_counts=True)
        taken += (rows * rows / size[pairs % len(size)] / np.bincount(levels)[pairs // len(size)]).sum() - 1
    return (
        means - means @ between @ between.T,
        within - within @ inside.T @ inside,
        np.full(len(size), taken / len(size)),
    )


def group_sums(
    scores: RankScores, label: Cells, y: ContrastColumns, count: int, table_codes: Array | None
) -> GroupSums:
    """All that the tests need of each group. With `table_codes`, each of the table's groups has an entry."""
    groups = label.groups
    assert groups is not None
    within, of_label = _label_side(label, y, count)
    segment, sizes = np.repeat(np.arange(len(groups.bounds) - 1), np.diff(groups.bounds)), of_label.size[:, 0]
    if table_codes is None:
        sums = scores.key_sums(groups.number, sizes, within, segment)
    else:
        places = np.searchsorted(table_codes, groups.codes).astype(np.uint32)
        by_segment = np.zeros((len(groups.bounds) - 1, len(table_codes)))
        by_segment[segment, places] = sizes
        sums = scores.key_sums(places[groups.number], by_segment, within)
        of_label = _LabelSums(*(_by_place(values, places, sums.shape[1:]) for values in of_label))
    products = sums[WEIGHTS:].reshape(count, 2, *sums.shape[1:]).swapaxes(0, 1)
    return GroupSums(*of_label, scores=sums[:2], squares=sums[2:4], present=sums[4], products=products)


def _by_place(values: Array, places: Array, shape: tuple[int, ...]) -> Array:
    """Add up one group's entries from different segments, and give each feature the result, as a state must."""
    totals = np.array([np.bincount(places, row, shape[0]) for row in values.reshape(-1, len(places))])
    return np.broadcast_to(totals.reshape(*values.shape[:-2], shape[0], 1), (*values.shape[:-2], *shape))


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
        variance = np.where(moments[0] > _NEGLIGIBLE_SQUARE, moments[0], 0.0)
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
