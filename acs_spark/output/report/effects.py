"""How the label's mean, or its classes' shares, change along a feature."""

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
SAMPLE_ROWS = 50_000
_MOST_BINS = 10
_LEAST_BIN_ROWS = 8
_MOST_CLASS_LINES = 4
_Z_95 = 1.96


class Subject(NamedTuple):
    """What the charts need of a plan. It holds no source."""

    features: list[str]
    roles: Roles
    label: LabelColumn
    kind: LabelKind

    @classmethod
    def of(cls, plan: Plan, features: list[int]) -> Subject:
        return cls(
            [plan.table.features[index] for index in features], plan.table.roles, plan.table.label, plan.analysis.label
        )


def effects_of(subject: Subject, sample: Sample) -> list[dict[str, Any]]:
    """As run.json keeps them."""
    roles, effects = subject.roles, []
    for name, values in zip(subject.features, sample.values, strict=True):
        present = ~np.isnan(values)
        x, y = values[present], sample.rows.label[present]
        if not len(x):
            continue
        is_category = name in roles.conversion.categories
        bins, places = (
            _by_level(x, sample.extra[name][present] if name in sample.extra else None)
            if is_category
            else _by_quantile(x, float(roles.conversion.offsets.get(name, 0)))
        )
        n = np.bincount(bins)
        with np.errstate(all="ignore"):
            series = _series(subject, y, bins, None if sample.rows.group is None else sample.rows.group[present])
        if all(np.isfinite(line[part]).all() for line in series for part in ("mean", "low", "high")):
            effects.append(
                {"feature": name, "is_category": is_category, "bins": places, "rows": n.tolist(), "series": series}
            )
    return effects


def _by_quantile(x: Array, offset: float) -> tuple[Array, list[Any]]:
    """Each row's bin, and each bin's median. A value that is more common than a bin has a bin to itself."""
    count = int(np.clip(len(x) // _LEAST_BIN_ROWS, 2, _MOST_BINS))
    values, level, sizes = np.unique(x, return_inverse=True, return_counts=True)
    is_common = (sizes * count >= len(x)) | (len(values) <= count)
    rest = np.where(is_common, 0, sizes)
    share = (np.cumsum(rest) - rest / 2) / max(rest.sum(), 1)
    quantile = np.floor(share * np.clip(rest.sum() // _LEAST_BIN_ROWS, 1, max(1, count - is_common.sum())))
    starts_a_bin = (np.diff(quantile, prepend=-1) > 0) | is_common | np.roll(is_common, 1)
    bins = np.cumsum(starts_a_bin)[level] - 1
    ends = np.cumsum(np.bincount(bins))
    return bins, (np.repeat(values, sizes)[(ends + np.append(0, ends[:-1])) // 2] + offset).tolist()


def _by_level(x: Array, words: Array | None) -> tuple[Array, list[Any]]:
    """The commonest levels, then all the others together."""
    codes, first_row, level, sizes = np.unique(x, return_index=True, return_inverse=True, return_counts=True)
    order = np.argsort(-sizes, kind="stable")
    shown = order[:_MOST_BINS]
    names = [f"{code:g}" for code in codes[shown].tolist()] if words is None else words[first_row[shown]].tolist()
    if len(codes) > _MOST_BINS:
        names[-1] = "(others)"
    return np.minimum(np.argsort(order), _MOST_BINS - 1)[level], names


def _effective_rows(y: Array, bins: Array, groups: Array | None) -> Array:
    """Each bin's rows, over Kish's design effect 1 + ρ·(Σm² / Σm − 1).

    m counts a group's rows in the bin, and ρ is the correlation of y inside groups, beyond what the bins explain.
    """
    n = np.bincount(bins)
    if groups is None:
        return n
    group, left = np.unique(groups, return_inverse=True)[1], y - (np.bincount(bins, y) / n)[bins]
    pairs = (np.bincount(group) ** 2).sum() - len(y)
    covariance = ((np.bincount(group, left) ** 2).sum() - left @ left) / max(pairs, 1)
    correlation = np.clip(covariance / left.var(), 0.0, 1.0) if left.any() else 1.0
    cells, sizes = np.unique(group * len(n) + bins, return_counts=True)
    return n / (1 + correlation * (np.bincount(cells % len(n), sizes**2) / n - 1))


def _series(subject: Subject, y: Array, bins: Array, groups: Array | None) -> list[dict[str, Any]]:
    label, kind, rows = subject.label, subject.kind, np.bincount(bins)
    if not kind.nominal or kind.classes is None:
        mean = np.bincount(bins, y) / rows
        # Adding the variance of all rows to a bin's sum of squares keeps a bin of one row from having no width.
        variance = (np.bincount(bins, (y - mean[bins]) ** 2) + y.var()) / rows
        margin = _Z_95 * np.sqrt(variance / _effective_rows(y, bins, groups))
        name = f"mean {kind.code_name or label.column.name}"
        return [_line(name, mean + float(label.offset or 0), margin, margin)]
    sizes = np.bincount(np.searchsorted(kind.classes, y), minlength=kind.class_count)
    shown = [1] if kind.class_count == 2 else np.sort(np.argsort(-sizes, kind="stable")[:_MOST_CLASS_LINES])
    lines = []
    for code in kind.classes[shown].tolist():
        share, n = np.bincount(bins, y == code) / rows, _effective_rows((y == code) + 0.0, bins, groups)
        # Wilson's interval, which holds for a share near 0 too.
        centre = (share + _Z_95**2 / (2 * n)) / (1 + _Z_95**2 / n)
        margin = _Z_95 * np.sqrt(share * (1 - share) / n + _Z_95**2 / (4 * n * n)) / (1 + _Z_95**2 / n)
        name = f"{code:g}" if label.classes is None else label.classes[int(code)]
        lines.append(_line(f"share of {name}", share, share - centre + margin, centre + margin - share))
    return lines


def _line(name: str, mean: Array, below: Array, above: Array) -> dict[str, Any]:
    return {"name": name, "mean": mean.tolist(), "low": (mean - below).tolist(), "high": (mean + above).tolist()}
