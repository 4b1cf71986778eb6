"""A pooled contrast sums its products over all the segments, and only then standardizes the total.

A weak effect points the same way in every segment. A quadratic statistic squares each segment's evidence before it is
added, so m segments need an effect about m^¼ times as large. These sums lose nothing. Each is a `LinearTest`.

The products are those of a rank score of the feature with a column of the label. Until the segments are added, arrays
broadcast to the shape (rank scores, label columns, features, segments).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.contrasts.contrast_columns import ContrastColumns, class_numbers
from acs_spark.statistics.contrasts.rank_scores import COUNT_WEIGHT, SCORE_WEIGHTS, SQUARE_WEIGHTS, RankScores
from acs_spark.statistics.inference.independence import (
    LINEAR_POWERS,
    PEAKS,
    LinearTerms,
    linear_log_p,
    linear_terms,
    null_distribution,
)
from acs_spark.statistics.inference.null_moments import ROUNDING, NullMoments
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.layout import Axis, Quantity
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.state import Quantities
from acs_spark.statistics.tiles.tile import Cells, central_moments, shared

_LEAST_ROWS = 4
"""A cell counts only if it has this many rows, which the fourth cumulant under permutation needs."""

RANK_SCORES = Axis("rank score", 2)
"""A feature has two rank scores, for a trend and for a U shape."""


class ContrastSums(NamedTuple):
    """A contrast's p-value comes from these sums. Each has the shape (rank scores, label columns, features)."""

    linear: LinearTerms
    robust: Array | None = None
    """`robust` is the statistic's variance if each row keeps its own. It is None unless only the mean is tested."""

    @staticmethod
    def declared(label_axis: Axis, tests_mean: bool, has_label_unit: bool = False) -> dict[str, Quantity]:
        """Declare the `quantities` for a state's layout. `has_label_unit` says if the sums scale with the label."""
        powers = dict(LINEAR_POWERS)
        if tests_mean:
            powers["robust"] = 2
        axes = (RANK_SCORES, label_axis)
        return {
            name: Quantity((0, power if has_label_unit else 0), axes, is_peak=name in PEAKS)
            for name, power in powers.items()
        }

    def quantities(self) -> Quantities:
        """Return the sums by their names, as a state holds them."""
        quantities = self.linear._asdict()
        if self.robust is not None:
            quantities["robust"] = self.robust
        return quantities

    @classmethod
    def of(cls, quantities: Quantities) -> ContrastSums:
        """Return the sums that a state holds as these `quantities`."""
        linear = LinearTerms(*(quantities[name] for name in LinearTerms._fields))
        return cls(linear, quantities.get("robust"))


def _totals(scores: RankScores, sums: Array, label_variance: Array, y: NullMoments) -> LinearTerms:
    """Return the terms of the `sums` of products, added over the segments."""
    n = scores.n
    x_moments = scores.moments[:, :, None]  # (5, rank scores, 1, features, segments)
    x_variance = x_moments[0]
    # Under permutation, a sum of n products has the two variances times n² / (n − 1) as its own.
    variance = x_variance * (label_variance * (n >= _LEAST_ROWS) * n * n * reciprocal(n - 1))
    null = null_distribution(NullMoments.of_moments(*x_moments), y, np.maximum(n, 1))
    return linear_terms(sums * (variance > 0), variance, null).total()


def column_totals(scores: RankScores, label: Cells, y: ContrastColumns, gaps: RankScores | None) -> ContrastSums:
    """Return the sums of the contrasts between the rank scores and the label's columns `y`.

    `gaps` has the rank scores of being missing, if the features have gaps. Each feature is then set against the label's
    moments on its own rows.
    """
    products = scores.column_sums(y.columns, label.bounds)[SCORE_WEIGHTS]
    about_zero = _power_sums_on_own_rows(scores, y, gaps) * reciprocal(scores.n)
    mean = about_zero[0]
    mean_square = about_zero[1]
    central = central_moments(*about_zero)
    variance = np.where(central.variance > ROUNDING * mean_square, central.variance, 0.0)
    y_moments = NullMoments.of_moments(variance, central.third, central.fourth, y.high - mean, mean - y.low)
    # Residuals of a regression have fewer degrees of freedom than rows.
    free_share = 1.0 if label.residuals is None else max(1 - label.residuals.basis.fitted_share, ROUNDING)
    totals = _totals(scores, products, variance / free_share, y_moments)
    if y.variance is None:
        return ContrastSums(totals)
    robust = scores.column_sums(y.variance, label.bounds)[SQUARE_WEIGHTS].sum(axis=-1) / free_share
    return ContrastSums(totals, robust)


def _power_sums_on_own_rows(scores: RankScores, y: ContrastColumns, gaps: RankScores | None) -> Array:
    """Sum the first four powers of the label's columns over the rows where each feature is present.

    The shape is (4, label columns, features, segments). Without gaps, the axis of features has the length 1.
    """
    if gaps is None:
        return y.power_sums
    shape = (4, len(y.columns), *scores.n.shape)
    if y.variance is not None:
        return scores.column_sums(y.powers, y.bounds)[COUNT_WEIGHT].reshape(shape)
    # Ranks have no outliers, so the few missing rows can be subtracted. The first rank score of being missing has two
    # values. Less its background, it is 0 in a present row, and in a missing row it is the distance between the two.
    of_missing = gaps.column_sums(y.powers, y.bounds)[0].reshape(shape) - gaps.background[0] * y.power_sums
    reach_above = gaps.moments[3, 0]
    reach_below = gaps.moments[4, 0]
    return y.power_sums - of_missing * reciprocal(reach_above + reach_below)


@shared
def _class_keys(label: Cells, kind: LabelKind) -> tuple[Array, Array]:
    """Return each row's segment and class as one key (rows,), and the count of rows with each key (keys,)."""
    segments = len(label.bounds) - 1
    first_keys = np.arange(segments, dtype=np.uint32) * kind.class_count
    keys = np.repeat(first_keys, np.diff(label.bounds)) + class_numbers(label, kind)[0]
    return keys, np.bincount(keys, minlength=segments * kind.class_count)


def _sums_by_class(scores: RankScores, label: Cells, kind: LabelKind) -> Array:
    """Sum each weight over the rows of each class, which gives the shape (weights, classes, features, segments).

    For the first of two classes, only the sums of the rank scores and the count have a meaning.
    """
    classes = kind.class_count
    if classes == 2:  # A plain sum is quicker, and the first class mirrors the second.
        of_second = scores.column_sums(class_numbers(label, kind) + 0.0, label.bounds)
        sums = np.concatenate([-of_second, of_second], axis=1)
        sums[COUNT_WEIGHT, 0] += scores.n
        return sums
    keys, sizes = _class_keys(label, kind)
    no_values = np.empty((len(keys), 0))
    by_key = scores.key_sums(keys, sizes, no_values, segment=np.arange(len(sizes)) // classes)
    by_segment = by_key.reshape(len(by_key), -1, classes, len(scores.n))  # (weights, segments, classes, features)
    return np.ascontiguousarray(by_segment.transpose(0, 2, 3, 1))


def class_totals(scores: RankScores, label: Cells, kind: LabelKind) -> ContrastSums:
    """Return the sums of one contrast for each class, which sets that class against all the other rows."""
    sums = _sums_by_class(scores, label, kind)
    class_rows = sums[COUNT_WEIGHT]  # (classes, features, segments)
    has_no_gaps = (scores.n == label.count).all()
    # Without gaps, the shares of the first feature serve them all.
    share = class_rows[:, :1] / label.count if has_no_gaps else class_rows * reciprocal(scores.n)
    return ContrastSums(_totals(scores, sums[SCORE_WEIGHTS], share * (1 - share), NullMoments.of_share(share)))


def log_p(sums: ContrastSums, rows: Array, above: Array | float) -> Array:
    """Return the log p-value of each contrast in the shape of the sums, with NaN where there is nothing to test.

    `rows` counts the observations. A p-value that is plainly over `above` is returned as 1, to save computing its tail.
    """
    from scipy import special

    variance = sums.linear.variance
    # As White's standard errors do, allow for a label whose variance changes with the feature.
    robust = 0.0 if sums.robust is None else sums.robust
    inflation = np.maximum(robust * reciprocal(variance), 1.0)
    least_z = -special.ndtri(np.minimum(above, 0.5))
    matters = np.abs(sums.linear.statistic) > least_z * np.sqrt(variance * inflation)
    found = np.where(variance > 0, 0.0, np.nan)
    chosen = LinearTerms(*(values[matters] for values in sums.linear))
    found[matters] = linear_log_p(chosen, np.broadcast_to(rows, matters.shape)[matters], inflation[matters])
    return found
