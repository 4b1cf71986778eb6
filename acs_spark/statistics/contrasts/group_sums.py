"""This module takes the sums of each group that the tests in `grouped.py` need.

As there, a stands for a rank score of the feature, and b for a column of the label.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.measures.rank_bins import WEIGHTS
from acs_spark.statistics.contrasts.contrast_columns import ContrastColumns
from acs_spark.statistics.contrasts.pooled import RANK_SCORES
from acs_spark.statistics.contrasts.rank_scores import COUNT_WEIGHT, SCORE_WEIGHTS, SQUARE_WEIGHTS, RankScores
from acs_spark.statistics.layout import Axis, Quantity
from acs_spark.statistics.regression import Basis
from acs_spark.statistics.tiles.groups import SegmentGroups
from acs_spark.statistics.tiles.tile import Cells, shared

NEGLIGIBLE_SQUARE = 1e-20
"""A mean square below this is rounding error, since a and b are of order 1 at most."""
_GROUP_LEVEL = 0.25
"""A direction of the given columns with this share of its variance between groups is regressed out of their means.

The share is set by judgement.
"""
_CONSTANT_IN_GROUPS = 1e-9
"""A direction with under this share of its variance inside groups is constant in each, but for rounding error."""


class GroupSums(NamedTuple):
    """This class holds the sums over the rows of each group. The first four are the same for every feature."""

    size: Array
    """`size` counts the rows, with the shape (groups, features)."""
    leverage: Array
    """`leverage` is the size times the degrees of freedom that a regression took from the group's mean.

    Its shape is (groups, features).
    """
    label: Array
    """`label` is Σb, with the shape (label columns, groups, features)."""
    label_squares: Array
    """`label_squares` is Σb² for b centred in the group, with the shape (label columns, groups, features)."""
    scores: Array
    """`scores` is Σa, with the shape (rank scores, groups, features)."""
    squares: Array
    """`squares` is Σa², with the shape (rank scores, groups, features)."""
    present: Array
    """`present` counts the rows in which the feature is present, with the shape (groups, features)."""
    products: Array
    """`products` is Σab for b centred in the group, with the shape (rank scores, label columns, groups, features)."""

    @staticmethod
    def declared(label_axis: Axis, groups: int) -> dict[str, Quantity]:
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
        return {name: Quantity(axes=own) for name, own in axes.items()}

    def with_label_sums_of(self, other: GroupSums, features: slice = slice(None)) -> GroupSums:
        """Return these sums, with those that are the same for every feature taken from some features of `other`."""
        return self._replace(
            size=other.size[..., features],
            leverage=other.leverage[..., features],
            label=other.label[..., features],
            label_squares=other.label_squares[..., features],
        )

    def of_label_columns(self, columns: slice) -> GroupSums:
        """Return the sums for some of the label's columns."""
        return self._replace(
            label=self.label[columns], label_squares=self.label_squares[columns], products=self.products[:, columns]
        )


class _LabelSums(NamedTuple):
    """The label's sums are the first four of the `GroupSums`, with one entry on the axis of features."""

    size: Array
    leverage: Array
    label: Array
    label_squares: Array


class _LabelParts(NamedTuple):
    """This class divides the label's columns into a part between the groups and a part within them."""

    means: Array
    """`means` has each group's mean of b, with the shape (label columns, groups)."""
    within: Array
    """`within` has b less the mean of its group, with the shape (label columns, rows)."""
    leverage: Array
    """`leverage` has the degrees of freedom that were taken from each group's mean, with the shape (groups,)."""


def group_sums(
    scores: RankScores, label: Cells, y: ContrastColumns, count: int, table_codes: Array | None
) -> GroupSums:
    """Return the sums of each group in a tile, for the first `count` of the label's columns `y`.

    If `table_codes` lists the codes of all the table's groups, the sums have an entry for each of those. Otherwise they
    have one for each group of each of the tile's segments.
    """
    groups = label.groups
    assert groups is not None
    within, of_label = _label_side(label, y, count)
    segments = len(groups.bounds) - 1
    segment = np.repeat(np.arange(segments), np.diff(groups.bounds))  # (groups,)
    sizes = of_label.size[:, 0]  # (groups,)
    if table_codes is None:
        sums = scores.key_sums(groups.number, sizes, within, segment)
    else:
        places = np.searchsorted(table_codes, groups.codes).astype(np.uint32)
        sizes_by_segment = np.zeros((segments, len(table_codes)))
        sizes_by_segment[segment, places] = sizes
        sums = scores.key_sums(places[groups.number], sizes_by_segment, within)
        of_label = _LabelSums(*(_by_place(values, places, sums.shape[1:]) for values in of_label))
    return GroupSums(
        *of_label,
        scores=sums[SCORE_WEIGHTS],
        squares=sums[SQUARE_WEIGHTS],
        present=sums[COUNT_WEIGHT],
        products=sums[WEIGHTS:].reshape(count, RANK_SCORES.size, *sums.shape[1:]).swapaxes(0, 1),
    )


@shared
def _label_side(label: Cells, y: ContrastColumns, count: int) -> tuple[Array, _LabelSums]:
    """Return the first `count` label columns centred in each group (rows, count), and each group's sums of them."""
    groups = label.groups
    assert groups is not None
    size = np.bincount(groups.number).astype(float)  # (groups,)
    columns = y.columns[:count]
    means = groups.totals(columns) / size
    segment_rows = np.repeat(np.diff(label.bounds), np.diff(groups.bounds))  # (groups,)
    # Centring a segment took one degree of freedom, which its groups share by their sizes.
    parts = _LabelParts(means, within=columns - means[:, groups.number], leverage=size / segment_rows)
    if label.residuals is not None:
        parts = _regressed_apart(parts, label.residuals.basis, groups, size)
    squares = groups.totals(parts.within * parts.within)
    squares[squares < NEGLIGIBLE_SQUARE * size] = 0.0
    sums = [size, parts.leverage * size, parts.means * size, squares]
    return np.ascontiguousarray(parts.within.T), _LabelSums(*(values[..., None] for values in sums))


def _regressed_apart(parts: _LabelParts, basis: Basis, groups: SegmentGroups, size: Array) -> _LabelParts:
    """Regress each part of the label's residuals on the basis again. `size` counts each group's rows.

    One regression on all the rows blends the slopes between and within groups, and so misfits both.
    """
    basis_means = groups.totals(basis.rows) / size  # (directions, groups)
    # Each eigenvector is a mixture of the directions, and its eigenvalue is the share of its variance between groups.
    shares, mixtures = np.linalg.eigh((basis_means * size) @ basis_means.T)
    varies_within = shares < 1 - _CONSTANT_IN_GROUPS
    is_group_level = shares > _GROUP_LEVEL
    # These two bases are orthonormal, with the shapes (directions, rows) and (groups, directions).
    scaled_mixtures = mixtures[:, varies_within] / np.sqrt(1 - shares[varies_within])
    inside = scaled_mixtures.T @ (basis.rows - basis_means[:, groups.number])
    between = np.linalg.qr(basis_means.T @ mixtures[:, is_group_level]).Q

    taken = np.where(is_group_level, 1.0, shares).sum()
    for levels in basis.absorbed:
        taken += _taken_by_levels(levels, groups, size)
    return _LabelParts(
        means=parts.means - parts.means @ between @ between.T,
        within=parts.within - parts.within @ inside.T @ inside,
        leverage=np.full(len(size), taken / len(size)),
    )


def _taken_by_levels(levels: Array, groups: SegmentGroups, size: Array) -> float:
    """Return the degrees of freedom that an absorbed category takes from the groups' means, besides the constant's."""
    pairs, shared_rows = np.unique(levels * len(size) + groups.number, return_counts=True)
    group_rows = size[pairs % len(size)]
    level_rows = np.bincount(levels)[pairs // len(size)]
    return (shared_rows * shared_rows / group_rows / level_rows).sum() - 1


def _by_place(values: Array, places: Array, shape: tuple[int, ...]) -> Array:
    """Add up one group's entries from different segments, and give each feature the result, as a state must.

    `values` has the shape (..., groups of the tile, 1), and `places` gives those groups their places among the table's.
    The result ends in `shape`, which is (groups of the table, features).
    """
    leading = values.shape[:-2]
    table_groups = shape[0]
    totals = np.array([np.bincount(places, row, table_groups) for row in values.reshape(-1, len(places))])
    return np.broadcast_to(totals.reshape(*leading, table_groups, 1), (*leading, *shape))
