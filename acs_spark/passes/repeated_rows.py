"""This module notices that rows are not independent, when --groups does not say so. It reads only the table's head.

Two rows are paired if they are neighbours, or share the value of a column that could name a patient or a customer.
The pairs are suspect if they are alike in the label, and in most features beyond what the label explains. Trends along
the table are removed first, so that one which is merely sorted passes. The label is tried before any feature is read.

The thresholds are set by judgement. `python jobs/reproduce.py repeated` checks how often the notice is right, and how
often it is wrong.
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
from acs_spark.passes.table import Table
from acs_spark.sources.base import Column
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.regression import Given, basis_of, knots_of, spline
from acs_spark.statistics.scaling import reciprocal

_log = logging.getLogger(__name__)
_HEAD_ROWS = 2**13
"""The head of the table has at most this many rows."""
_HEAD_VALUES = 2**20
"""The head of a wide table whose rows must be decoded whole is cut to about this many values."""
_LEAST_HEAD_ROWS = 500
"""The head is never cut to fewer rows than this, however wide the table is."""
_MOST_VARIABLES = 24
"""The pairs are compared in at most this many features, and in at most this many indicators of classes."""
_MOST_KEYS = 8
"""The check tries at most this many columns as the key that names a group."""
_LEAST_ROWS = 50
"""Nothing is checked with fewer labelled rows than this. A feature must be present in over half as many."""
_LEAST_GROUPS = 8
"""A key with fewer distinct values than this pairs no rows."""
_SIGNIFICANT_DEVIATE = 3.5
"""The pairs must be alike by this many standard errors, in the label and in the median feature."""
_LEAST_CORRELATION = 0.05
"""The pairs must also have this correlation, so that a slight one among many pairs brings no notice."""
_TREND_PIECES = 6
"""The trend along the table is a spline of the row's position, with this many pieces."""
_ROWS_FOR_EACH_LEVEL = 10
"""A given column is taken as a category if it has more than this many rows for each of its distinct values."""
_LEAST_SPREAD = 1e-6
"""A feature whose residuals have no more than this standard deviation has nothing left to compare."""
_NAMES_A_GROUP = re.compile(
    r"(?:^|[\W_])(?i:id|key)$|[a-z]I[Dd]$|^(?i:patient|subject|donor|customer|user|account|household)$"
)
"""A column of numbers is screened by default, so only its name suggests that it is a key."""


def repeated_rows(plan: Plan, engine: Engine) -> Iterator[Notice]:
    """Yield a notice if some rows look like repeated measurements of the same thing."""
    table = plan.table
    if GROUP in table.roles.by_role or plan.row_counts.label.labelled < _LEAST_ROWS:
        return
    screened = set(table.roles.features)
    keys = _likely_keys(table, screened)
    are_usable = ~table.are_categories()
    are_usable[[table.features.index(key.name) for key in keys if key.name in screened]] = False
    usable = np.flatnonzero(are_usable)
    try:
        head = _read_head(plan, keys, features=usable[:0], engine=engine)
        if head is None or not len(usable) or not _suspects(head, plan.analysis.label):
            return
        evenly_spaced = np.unique(np.linspace(0, len(usable) - 1, _MOST_VARIABLES).astype(int))
        head = _read_head(plan, keys, features=usable[evenly_spaced], engine=engine)
    except (ScreeningError, KeyError, pa.ArrowException):
        # The error is about a column that the run does not need, or that some files lack, so the run goes on.
        _log.info("The head of the table could not be read.", exc_info=True)
        return
    if head is None:
        return
    suspects = _suspects(head, plan.analysis.label)
    if suspects:
        first = suspects[0]
        yield _notice(keys[first].name if first < len(keys) else None)


def _likely_keys(table: Table, screened: set[str]) -> list[Column]:
    """Return the columns that could name a group: first those named like a key, and then those not `screened`."""
    with_roles = table.roles.non_features
    candidates = [
        column
        for column in table.source.columns
        if column.kind in ("text", "number", "time") and column.name not in with_roles
    ]
    # The test of the last letter spares the regular expression for numbered features, such as x17.
    named = [column for column in candidates if column.name[-1:].isalpha() and _NAMES_A_GROUP.search(column.name)]
    unscreened = [column for column in candidates if column.name not in screened]
    return list(dict.fromkeys([*named, *unscreened]))[:_MOST_KEYS]


def _notice(key: str | None) -> Notice:
    """Return the notice about the rows that share a value of the column `key`, or about neighbours if it is None."""
    if key is None:
        which = "Neighbouring rows"
        remedy = "Name the column that identifies their patient, customer or period in --groups"
    else:
        which = f"Rows that share a {key!r}"
        remedy = f"Give --groups {key}"
    return Notice(
        "repeated-rows",
        f"{which} are alike in the label and in most features, so they do not look independent. P-values may "
        f"then be far too small. {remedy}.",
        advice={"groups": "any"},
    )


def _read_head(plan: Plan, keys: list[Column], features: Array, engine: Engine) -> Sample | None:
    """Return the labelled rows of the table's head, with the codes of the `keys`, or None if they are too few."""
    table = plan.table.narrowed(features) if len(features) else plan.table
    rows = _HEAD_ROWS
    if not table.source.access(table.roles).by_column:
        rows = int(np.clip(_HEAD_VALUES // plan.table.roles.values_in_a_row, _LEAST_HEAD_ROWS, _HEAD_ROWS))
    head = RowScan(plan, features.tolist(), keys, partial(group_codes, null_values=())).head(engine, rows)
    return head if head is not None and len(head.rows.label) >= _LEAST_ROWS else None


def _suspects(head: Sample, kind: LabelKind) -> list[int]:
    """Return the places of the keys whose rows are alike. The place after the last key stands for neighbouring rows.

    If the `head` has no features, the label alone decides.
    """
    rows = len(head.rows.label)
    label = _centred_label(head, kind)
    residuals = None
    if len(head.values):
        residuals = _feature_residuals(head, kind)
        if not len(residuals):
            return []
    suspects = []
    for place, codes in enumerate([*head.extra.values(), None]):
        pairs = _pairs_of_neighbours(rows) if codes is None else _pairs_by_code(codes)
        if not pairs.size or not _are_alike(label, pairs):
            continue
        if residuals is None or _are_alike(residuals, pairs):
            suspects.append(place)
    return suspects


def _centred_label(head: Sample, kind: LabelKind) -> Array:
    """Return the label as the centred columns of a regression, with the shape (variables, rows).

    Of many classes, only the indicators that vary most are kept.
    """
    columns = kind.as_columns(head.rows.label)
    most_varied = columns[np.argsort(-columns.var(axis=1))[:_MOST_VARIABLES]]
    return most_varied - most_varied.mean(axis=1, keepdims=True)


def _feature_residuals(head: Sample, kind: LabelKind) -> Array:
    """Return what is left of the features' normal scores after the label, the given columns and the table's trend.

    The shape is (features, rows), with 0 in a gap. A feature with too few values, or with nothing left, is dropped.
    """
    rows = len(head.rows.label)
    position = np.arange(rows, dtype=float)
    trend = spline(position, knots_of(position, _TREND_PIECES))
    normal_scores = []
    for values in head.values:
        is_present = np.isfinite(values)
        if is_present.sum() > _LEAST_ROWS // 2:
            normal_scores.append(np.where(is_present, LabelKind().as_columns(values)[0], np.nan))
    known = np.vstack([head.rows.label, head.rows.given.T])  # (1 + given columns, rows)
    given_are_categories = [len(np.unique(values)) < rows / _ROWS_FOR_EACH_LEVEL for values in known[1:]]
    basis = basis_of(Given(known, np.array([kind.nominal, *given_are_categories])), trend)
    residuals = np.nan_to_num(basis.residuals(np.reshape(normal_scores, (-1, rows))))
    return residuals[residuals.std(axis=1) > _LEAST_SPREAD]


def _pairs_of_neighbours(rows: int) -> Array:
    """Pair each row with the next one. The result has the shape (2, pairs)."""
    return np.array([np.arange(rows - 1), np.arange(1, rows)])


def _pairs_by_code(codes: Array) -> Array:
    """Pair each row with another that has the same one of the `codes` (rows,). The result has the shape (2, pairs).

    The other row is drawn at random, so that the table's order does not matter.
    """
    if len(np.unique(codes)) < _LEAST_GROUPS:
        return np.empty((2, 0), int)
    order = np.lexsort((np.random.default_rng(0).random(len(codes)), codes))
    ascending = codes[order]
    # Rows that lack the key have the code 0, and are not paired.
    same = np.flatnonzero((ascending[1:] == ascending[:-1]) & (ascending[1:] > 0))
    return np.array([order[same], order[same + 1]])


def _are_alike(values: Array, pairs: Array) -> bool:
    """Return whether the median variable is correlated across the `pairs` (2, pairs), clearly and by enough to matter.

    `values` holds the centred variables, with the shape (variables, rows).
    """
    products = values[:, pairs[0]] * values[:, pairs[1]]  # (variables, pairs)
    correlations = products.mean(axis=1) * reciprocal((values * values).mean(axis=1))
    deviates = products.sum(axis=1) * reciprocal(np.sqrt((products * products).sum(axis=1)))
    return bool(np.median(correlations) > _LEAST_CORRELATION and np.median(deviates) > _SIGNIFICANT_DEVIATE)
