"""This module computes a feature's effect, which is how the label's mean or its classes' shares change along it.

The rows of a sample are put into bins by the feature's value. Throughout, `x` is the feature, `y` the coded label,
`bins` each row's bin and `groups` each row's group under --groups. Each of them has the shape (rows,).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.labels.base import LabelColumn
from acs_spark.passes.plan import Plan
from acs_spark.passes.scans import Sample
from acs_spark.sources.base import Roles
from acs_spark.statistics.label_kinds import LabelKind

MOST_CHARTS = 12
"""The report draws the effects of this many of the best features. The number is set by judgement."""
SAMPLE_ROWS = 50_000
"""Effects come from a sample of at most this many rows, which leaves thousands in a bin and is quick to read."""
_MOST_BINS = 10
"""A feature is cut into about this many bins at most, which is what a small chart has room for."""
_LEAST_BIN_ROWS = 8
"""A small sample gets fewer bins, so that each has about this many rows. The number is set by judgement."""
_MOST_CLASS_LINES = 4
"""A chart has a line for at most this many classes, which is the number of colours that it has."""
_Z_95 = 1.96
"""A 95% normal interval reaches this many standard errors to each side."""


class Subject(NamedTuple):
    """A subject is what the effects need of a plan. It holds no source, so it keeps no table alive."""

    features: list[str]
    roles: Roles
    label: LabelColumn
    kind: LabelKind

    @classmethod
    def of(cls, plan: Plan, features: list[int]) -> Subject:
        table = plan.table
        names = [table.features[index] for index in features]
        return cls(names, table.roles, table.label, plan.analysis.label)


class _Binning(NamedTuple):
    """A binning puts each row into a bin, by the value of one feature."""

    of_rows: Array
    """`of_rows` numbers each row's bin from 0, with the shape (rows,)."""
    ticks: list[Any]
    """`ticks` holds the median of each bin or, for a category, the name of its level."""


def effects_of(subject: Subject, sample: Sample) -> list[dict[str, Any]]:
    """Return the effect of each feature, as run.json keeps it. A feature with no finite effect is left out.

    An effect has the `bins`, the `rows` in each, and a `series` of lines with a mean and an interval for each bin.
    """
    conversion = subject.roles.conversion
    effects = []
    for name, values in zip(subject.features, sample.values, strict=True):
        present = ~np.isnan(values)
        if not present.any():
            continue
        x = values[present]
        y = sample.rows.label[present]
        groups = None if sample.rows.group is None else sample.rows.group[present]
        is_category = name in conversion.categories
        if is_category:
            binning = _by_level(x, sample.extra[name][present] if name in sample.extra else None)
        else:
            binning = _by_quantile(x, float(conversion.offsets.get(name, 0)))
        with np.errstate(all="ignore"):
            series = _series(subject, y, binning.of_rows, groups)
        if all(map(_is_finite, series)):
            rows = np.bincount(binning.of_rows).tolist()
            effects.append(
                {"feature": name, "is_category": is_category, "bins": binning.ticks, "rows": rows, "series": series}
            )
    return effects


def _is_finite(line: dict[str, Any]) -> bool:
    return all(np.isfinite(line[part]).all() for part in ("mean", "low", "high"))


def _by_quantile(x: Array, offset: float) -> _Binning:
    """Cut a numeric feature into bins of about equal size. A value that is more common than a bin has one to itself.

    `offset` is what was subtracted from the feature to keep its digits. It is added back to the medians.
    """
    wanted_bins = int(np.clip(len(x) // _LEAST_BIN_ROWS, 2, _MOST_BINS))
    # `level` has the shape (rows,). The other arrays down to `starts_a_bin` have the shape (distinct values,).
    values, level, sizes = np.unique(x, return_inverse=True, return_counts=True)
    is_common = (sizes * wanted_bins >= len(x)) | (len(values) <= wanted_bins)
    # The rare values share out the bins that the common ones leave, by the share of the rare rows below each.
    rare_sizes = np.where(is_common, 0, sizes)
    share_below = (np.cumsum(rare_sizes) - rare_sizes / 2) / max(rare_sizes.sum(), 1)
    bins_left = max(1, wanted_bins - is_common.sum())
    rare_bins = np.clip(rare_sizes.sum() // _LEAST_BIN_ROWS, 1, bins_left)
    quantile = np.floor(share_below * rare_bins)
    follows_a_common_value = np.roll(is_common, 1)
    starts_a_bin = (np.diff(quantile, prepend=-1) > 0) | is_common | follows_a_common_value
    bins = np.cumsum(starts_a_bin)[level] - 1
    stops = np.cumsum(np.bincount(bins))  # (bins,)
    starts = np.append(0, stops[:-1])
    ascending = np.repeat(values, sizes)  # (rows,)
    medians = ascending[(stops + starts) // 2] + offset
    return _Binning(bins, medians.tolist())


def _by_level(x: Array, words: Array | None) -> _Binning:
    """Give each of a category's commonest levels a bin, and put all the others together in the last one.

    `words` holds each row's level as text, with the shape (rows,). It is None if the levels are numbers.
    """
    codes, first_row, level, sizes = np.unique(x, return_index=True, return_inverse=True, return_counts=True)
    commonest_first = np.argsort(-sizes, kind="stable")
    shown = commonest_first[:_MOST_BINS]
    names = [f"{code:g}" for code in codes[shown].tolist()] if words is None else words[first_row[shown]].tolist()
    if len(codes) > _MOST_BINS:
        names[-1] = "(others)"
    bin_of_level = np.minimum(np.argsort(commonest_first), _MOST_BINS - 1)  # (levels,)
    return _Binning(bin_of_level[level], names)


def _effective_rows(y: Array, bins: Array, groups: Array | None) -> Array:
    """Return each bin's rows, divided by Kish's design effect 1 + ρ·(Σm² / Σm − 1). The shape is (bins,).

    m counts a group's rows in the bin, and ρ is the correlation of y inside groups, beyond what the bins explain.
    """
    rows = np.bincount(bins)
    if groups is None:
        return rows
    group = np.unique(groups, return_inverse=True)[1]
    residuals = y - (np.bincount(bins, y) / rows)[bins]
    # The covariance is the mean product of two residuals, over the ordered pairs of different rows in one group.
    pairs = (np.bincount(group) ** 2).sum() - len(y)
    products = (np.bincount(group, residuals) ** 2).sum() - residuals @ residuals
    covariance = products / max(pairs, 1)
    correlation = np.clip(covariance / residuals.var(), 0.0, 1.0) if residuals.any() else 1.0
    group_and_bin, sizes = np.unique(group * len(rows) + bins, return_counts=True)
    squared_sizes = np.bincount(group_and_bin % len(rows), sizes**2)  # (bins,)
    return rows / (1 + correlation * (squared_sizes / rows - 1))


def _series(subject: Subject, y: Array, bins: Array, groups: Array | None) -> list[dict[str, Any]]:
    """Return the lines of one effect: the label's mean, or the share of each of its commonest classes."""
    kind = subject.kind
    if not kind.nominal or kind.classes is None:
        return [_mean_line(subject, y, bins, groups)]
    if kind.class_count == 2:
        # The share of the second class tells that of the first.
        codes = kind.classes[1:]
    else:
        sizes = np.bincount(np.searchsorted(kind.classes, y), minlength=kind.class_count)
        commonest = np.argsort(-sizes, kind="stable")[:_MOST_CLASS_LINES]
        codes = kind.classes[np.sort(commonest)]
    lines = []
    for code in codes.tolist():
        name = f"{code:g}" if subject.label.classes is None else subject.label.classes[int(code)]
        lines.append(_share_line(f"share of {name}", y == code, bins, groups))
    return lines


def _mean_line(subject: Subject, y: Array, bins: Array, groups: Array | None) -> dict[str, Any]:
    """Return the line of the label's mean in each bin, with a normal interval."""
    rows = np.bincount(bins)
    mean = np.bincount(bins, y) / rows
    # Adding the variance of all rows to a bin's sum of squares keeps a bin of one row from having no width.
    variance = (np.bincount(bins, (y - mean[bins]) ** 2) + y.var()) / rows
    margin = _Z_95 * np.sqrt(variance / _effective_rows(y, bins, groups))
    name = f"mean {subject.kind.code_name or subject.label.column.name}"
    return _line(name, mean + float(subject.label.offset or 0), margin, margin)


def _share_line(name: str, is_in_class: Array, bins: Array, groups: Array | None) -> dict[str, Any]:
    """Return the line of one class's share in each bin. `is_in_class` has the shape (rows,).

    The interval is Wilson's, which holds for a share near 0 too.
    """
    share = np.bincount(bins, is_in_class) / np.bincount(bins)
    n = _effective_rows(is_in_class.astype(float), bins, groups)
    denominator = 1 + _Z_95**2 / n
    centre = (share + _Z_95**2 / (2 * n)) / denominator
    margin = _Z_95 * np.sqrt(share * (1 - share) / n + _Z_95**2 / (4 * n * n)) / denominator
    return _line(name, share, below=share - centre + margin, above=centre + margin - share)


def _line(name: str, mean: Array, below: Array, above: Array) -> dict[str, Any]:
    """Return a line whose interval reaches so far `below` and `above` its mean. Each array has the shape (bins,)."""
    return {"name": name, "mean": mean.tolist(), "low": (mean - below).tolist(), "high": (mean + above).tolist()}
