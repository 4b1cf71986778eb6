"""Sum the products of a feature's scores with the label's over all segments, and only then standardize them.

A weak effect points the same way in every segment. A quadratic statistic squares each segment's evidence before it is
added, so m segments need an effect about m^¼ times as large. These sums lose nothing. Each is a `LinearTest`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.contrasts.contrast_columns import ContrastColumns, class_numbers
from acs_spark.statistics.contrasts.rank_scores import RankScores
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
from acs_spark.statistics.layout import Axis, Component
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.state import Components
from acs_spark.statistics.tiles.tile import Cells, central_moments, shared

_LEAST_ROWS = 4
"""The fourth cumulant under permutation needs them."""


RANK_SCORES = Axis("rank score", 2)


class ContrastSums(NamedTuple):
    """These sums give the p-value of a contrast. Each has the shape (rank scores, label columns, features)."""

    linear: LinearTerms
    robust: Array | None = None
    """This is the statistic's variance if each row keeps its own. It is there where only the label's mean is tested."""

    @staticmethod
    def declared(label_axis: Axis, tests_mean: bool, has_label_unit: bool = False) -> dict[str, Component]:
        """Declare the `components` for a state's layout."""
        powers = LINEAR_POWERS | ({"robust": 2} if tests_mean else {})
        axes = (RANK_SCORES, label_axis)
        return {
            name: Component((0, power if has_label_unit else 0), axes, is_peak=name in PEAKS)
            for name, power in powers.items()
        }

    def components(self) -> Components:
        return self.linear._asdict() | ({} if self.robust is None else {"robust": self.robust})

    @classmethod
    def of(cls, components: Components) -> ContrastSums:
        linear = LinearTerms(*(components[name] for name in LinearTerms._fields))
        return cls(linear, components.get("robust"))


def _totals(scores: RankScores, sums: Array, label_variance: Array, y: NullMoments) -> LinearTerms:
    """Return the terms of the `sums` of products, added over the segments."""
    n, x = scores.n, scores.moments[:, :, None]
    variance = x[0] * (label_variance * (n >= _LEAST_ROWS) * n * n * reciprocal(n - 1))
    terms = linear_terms(
        sums * (variance > 0), variance, null_distribution(NullMoments.of_moments(*x), y, np.maximum(n, 1))
    )
    return terms.total()


def column_totals(scores: RankScores, label: Cells, y: ContrastColumns, gaps: RankScores | None) -> ContrastSums:
    """A feature with `gaps` is set against the label's moments on its own rows."""
    n, powers, (high, low) = scores.n, y.power_sums, y.ends
    sums, shape = scores.column_sums(y.columns, label.bounds)[:2], (4, len(y.columns), *n.shape)
    if gaps is not None and y.variance is None:  # ranks have no outliers, so the few missing rows can be subtracted
        of_missing = gaps.column_sums(y.powers, label.bounds)[0].reshape(shape) - gaps.background[0] * powers
        powers = powers - of_missing * reciprocal(gaps.moments[3, 0] + gaps.moments[4, 0])
    elif gaps is not None:
        powers = scores.column_sums(y.powers, label.bounds)[-1].reshape(shape)
    mean, second, third, fourth = powers * reciprocal(n)
    variance, third, fourth = central_moments(mean, second, third, fourth)
    variance = np.where(variance > ROUNDING * second, variance, 0.0)
    # Residuals of a regression have fewer degrees of freedom than rows.
    kept = 1.0 if label.residuals is None else max(1 - label.residuals.basis.fitted_share, ROUNDING)
    totals = _totals(
        scores, sums, variance / kept, NullMoments.of_moments(variance, third, fourth, high - mean, mean - low)
    )
    if y.variance is None:
        return ContrastSums(totals)
    return ContrastSums(totals, scores.column_sums(y.variance, label.bounds)[2:4].sum(axis=-1) / kept)


@shared
def _class_keys(label: Cells, kind: LabelKind) -> tuple[Array, Array]:
    """Each row's segment and class as one number, and the rows that have each such number."""
    segments, classes = len(label.bounds) - 1, kind.class_count
    keys = (
        np.repeat(np.arange(segments, dtype=np.uint32) * classes, np.diff(label.bounds)) + class_numbers(label, kind)[0]
    )
    return keys, np.bincount(keys, minlength=segments * classes)


def class_totals(scores: RankScores, label: Cells, kind: LabelKind) -> ContrastSums:
    """One contrast for each class, against all the other rows."""
    classes = kind.class_count
    if classes == 2:  # a plain sum is quicker, and the first class mirrors the second
        sums = scores.column_sums(class_numbers(label, kind) + 0.0, label.bounds)
        sums = np.concatenate([-sums, sums], axis=1)
        sums[-1, 0] += scores.n
    else:
        keys, sizes = _class_keys(label, kind)
        sums = scores.key_sums(keys, sizes, np.empty((len(keys), 0)), np.arange(len(sizes)) // classes)
        sums = np.ascontiguousarray(sums.reshape(len(sums), -1, classes, len(scores.n)).transpose(0, 2, 3, 1))
    is_whole = (scores.n == label.count).all()
    share = (sums[-1, :, :1] / label.count) if is_whole else sums[-1] * reciprocal(scores.n)
    return ContrastSums(_totals(scores, sums[:2], share * (1 - share), NullMoments.of_share(share)))


def log_p(sums: ContrastSums, rows: Array, above: Array | float) -> Array:
    """NaN where there is nothing to test. A p-value that is plainly over `above` is returned as 1, to save its tail."""
    from scipy import special

    variance = sums.linear.variance
    # As White's standard errors do, allow for a label whose variance changes with the feature.
    robust = 0.0 if sums.robust is None else sums.robust
    inflation = np.maximum(robust * reciprocal(variance), 1.0)
    matters = np.abs(sums.linear.statistic) > -special.ndtri(np.minimum(above, 0.5)) * np.sqrt(variance * inflation)
    found = np.where(variance > 0, 0.0, np.nan)
    chosen = LinearTerms(*(values[matters] for values in sums.linear))
    found[matters] = linear_log_p(chosen, np.broadcast_to(rows, matters.shape)[matters], inflation[matters])
    return found
