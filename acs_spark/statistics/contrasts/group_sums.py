"""This module takes the sums of each group that the tests in `grouped.py` need."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.measures.rank_bins import WEIGHTS
from acs_spark.statistics.contrasts.contrast_columns import ContrastColumns
from acs_spark.statistics.contrasts.pooled import RANK_SCORES
from acs_spark.statistics.contrasts.rank_scores import RankScores
from acs_spark.statistics.layout import Axis, Component
from acs_spark.statistics.regression import Basis
from acs_spark.statistics.tiles.groups import SegmentGroups
from acs_spark.statistics.tiles.tile import Cells, shared

NEGLIGIBLE_SQUARE = 1e-20
"""Scores are of order 1 at most, so a mean square below this is rounding error."""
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
    squares[squares < NEGLIGIBLE_SQUARE * size] = 0.0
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
