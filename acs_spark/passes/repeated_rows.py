"""Notice that rows are not independent, when --groups does not say so. Only the head of the table is read.

Two rows are paired if they are neighbours, or share the value of a column that could name a patient or a customer.
The pairs are suspect if they are alike in the label, and in most features beyond what the label explains. Trends along
the table are removed first, so that one which is merely sorted passes. The label is tried before any feature is read.

`python jobs/reproduce.py repeated` checks how often the warning is right, and how often wrong.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.options.roles import GROUP
from acs_spark.passes.counting.groups import group_codes
from acs_spark.passes.plan import Plan
from acs_spark.passes.scans import RowScan, Sample
from acs_spark.sources.base import Column
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.regression import Given, basis_of, knots_of, spline
from acs_spark.statistics.scaling import reciprocal

_log = logging.getLogger(__name__)
_HEAD_ROWS, _HEAD_VALUES = 2**13, 2**20
"""The second limits a wide table whose rows must be decoded whole."""
_FEATURES, _COLUMNS = 24, 8
_LEAST_ROWS, _LEAST_GROUPS = 50, 8
_SIGNIFICANT = 3.5
"""In standard errors, for the label and for the median feature alike."""
_LEAST_CORRELATION = 0.05
_TREND_PIECES = 6
_NAMES_A_GROUP = re.compile(
    r"(?:^|[\W_])(?i:id|key)$|[a-z]I[Dd]$|^(?i:patient|subject|donor|customer|user|account|household)$"
)
"""A column of numbers is screened by default, so only its name suggests that it is a key."""


def repeated_rows(plan: Plan, engine: Engine) -> Iterator[Notice]:
    """Yields a warning, or nothing."""
    table = plan.table
    if GROUP in table.roles.by_role or plan.row_counts.label.labelled < _LEAST_ROWS:
        return
    taken, screened = table.roles.non_features, set(table.roles.features)
    plain = [
        each for each in table.source.columns if each.kind in ("text", "number", "time") and each.name not in taken
    ]
    named = [each for each in plain if each.name[-1:].isalpha() and _NAMES_A_GROUP.search(each.name)]
    keys = list(dict.fromkeys([*named, *(each for each in plain if each.name not in screened)]))[:_COLUMNS]
    are_usable = ~table.are_categories()
    are_usable[[table.features.index(key.name) for key in keys if key.name in screened]] = False
    usable = np.flatnonzero(are_usable)
    try:
        head = _read_head(plan, keys, usable[:0], engine)
        if head is None or not len(usable) or not _suspects(head, plan.analysis.label):
            return
        head = _read_head(plan, keys, usable[np.unique(np.linspace(0, len(usable) - 1, _FEATURES).astype(int))], engine)
    except (ScreeningError, KeyError, pa.ArrowException):  # of a column that the run does not need, or some files lack
        _log.info("The head of the table could not be read.", exc_info=True)
        return
    if head is not None and (suspects := _suspects(head, plan.analysis.label)):
        key = keys[suspects[0]].name if suspects[0] < len(keys) else None
        which = "Neighbouring rows" if key is None else f"Rows that share a {key!r}"
        remedy = (
            "Name the column that identifies their patient, customer or period in --groups"
            if key is None
            else f"Give --groups {key}"
        )
        yield (
            Notice(
                "repeated-rows",
                f"{which} are alike in the label and in most features, so they do not look independent. P-values may "
                f"then be far too small. {remedy}.",
                advice={"groups": "any"},
            )
        )


def _read_head(plan: Plan, keys: list[Column], features: Array, engine: Engine) -> Sample | None:
    """Return the labelled rows of the table's head, with the codes of the `keys`, or None if they are too few."""
    table = plan.table.narrowed(features) if len(features) else plan.table
    rows = _HEAD_ROWS
    if not table.source.access(table.roles).by_column:
        rows = int(np.clip(_HEAD_VALUES // plan.table.roles.values_in_a_row, 500, _HEAD_ROWS))
    head = RowScan(plan, features.tolist(), keys, partial(group_codes, null_values=())).head(engine, rows)
    return head if head is not None and len(head.rows.label) >= _LEAST_ROWS else None


def _suspects(head: Sample, kind: LabelKind) -> list[int]:
    """The keys whose rows are alike, then the next number if neighbours are. With no features, the label decides."""
    n, rows = len(head.rows.label), head.rows
    position = np.arange(n, dtype=float)
    trend = spline(position, knots_of(position, _TREND_PIECES))
    label = kind.as_columns(rows.label)
    label = label[np.argsort(-label.var(axis=1))[:_FEATURES]]
    centred = label - label.mean(axis=1, keepdims=True)
    left = np.empty((0, n))
    if len(head.values):
        ranks = [
            np.where(np.isfinite(values), LabelKind().as_columns(values)[0], np.nan)
            for values in head.values
            if np.isfinite(values).sum() > _LEAST_ROWS // 2
        ]
        known = np.vstack([rows.label, rows.given.T])
        are_categories = np.array([kind.nominal, *(len(np.unique(values)) < n / 10 for values in known[1:])])
        left = np.nan_to_num(basis_of(Given(known, are_categories), trend).residuals(np.reshape(ranks, (-1, n))))
        if not len(left := left[left.std(axis=1) > 1e-6]):
            return []
    found = []
    for place, codes in enumerate([*head.extra.values(), None]):
        pairs = np.array([np.arange(n - 1), np.arange(1, n)]) if codes is None else _pairs(codes)
        if pairs.size and _are_alike(centred, pairs) and (not len(left) or _are_alike(left, pairs)):
            found.append(place)
    return found


def _pairs(codes: Array) -> Array:
    """Each row with another that has its code, drawn at random so that the table's order does not matter."""
    order = np.lexsort((np.random.default_rng(0).random(len(codes)), codes))
    same = np.flatnonzero((codes[order[1:]] == codes[order[:-1]]) & (codes[order[1:]] > 0))
    return np.array([order[same], order[same + 1]]) if len(np.unique(codes)) >= _LEAST_GROUPS else np.empty((2, 0), int)


def _are_alike(values: Array, pairs: Array) -> bool:
    """Whether the median of the centred variables is correlated across the pairs, clearly and by enough to matter."""
    products = values[:, pairs[0]] * values[:, pairs[1]]
    correlations = products.mean(axis=1) * reciprocal((values * values).mean(axis=1))
    deviates = products.sum(axis=1) * reciprocal(np.sqrt((products * products).sum(axis=1)))
    return bool(np.median(correlations) > _LEAST_CORRELATION and np.median(deviates) > _SIGNIFICANT)
