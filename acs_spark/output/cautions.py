"""This module checks the retained features for signs that they mislead, and gives a notice for each sign."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from acs_spark.errors import listing
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.output.per_label import Part, ScoreColumns
from acs_spark.output.report.best_features import BestFeatures
from acs_spark.output.run_record import RunRecord
from acs_spark.passes.outcome import Outcome
from acs_spark.passes.scans import Sample

_ATTESTED_LEVEL = 0.05
"""A feature counts as well attested if its q-value, or its p-value, is under this customary level."""
_NEARLY_EMPTY_SHARE = 0.2
"""A feature is nearly empty if it has less than this share of the rows that a better-attested feature has.

The share is set by judgement.
"""
_LEAK_LEAST_STRENGTH = 0.2
"""A feature is checked for leakage only if its squared correlation, or its −2·log p for each row, is above this.

For y = x², `dcor` gives about 0.27.
"""
_LEAK_UNEXPLAINED_SHARE = 0.05
"""A feature that leaves less than this share of the label's variance all but determines it."""
_LEAK_LEAST_ROWS = 100
"""The check for leakage needs this many rows. With fewer, the best of many honest features can separate two classes."""
_PLAINLY_ABOVE_ONE = 1.01
"""A perfect relation scores 1, and rounding adds far less than this."""


def about_retained(
    run: RunRecord, by_label: Mapping[str, Part], outcomes: Sequence[Outcome], screened: Array, best: BestFeatures
) -> Iterator[Notice]:
    """Yield every notice about the features that a run has retained.

    `screened` holds the places of the result's features among those that were read, with the shape (features,).
    """
    is_row_number = np.any([outcome.is_row_number for outcome in outcomes], axis=0)[screened]
    yield from row_counters(run["retained_features"], is_row_number[run["retained_indices"]])
    for outcome in outcomes:
        label = outcome.label_name
        part = by_label[label]
        yield from nearly_empty(part.scores, part.run)
        yield from unequal_spreads(part.scores, part.run)
        if may_leak(outcome, best.features[label]):
            sample = best.of(label)
            if sample is not None:
                yield from leakage(outcome, best.features[label], sample)


def row_counters(retained: Sequence[str], is_row_number: Array) -> Iterator[Notice]:
    """Yield a notice if a retained feature only numbers the rows. `is_row_number` (retained,) marks such features."""
    counters = [retained[place] for place in np.flatnonzero(is_row_number).tolist()]
    if counters:
        yield Notice(
            "row-counter",
            f"Retained {listing(counters)}, which just counts the rows. It shows that the table is in some order, "
            "and is unlikely to help on new rows. Leave it out with --exclude.",
            counters,
        )


def _names_in(scores: ScoreColumns, is_chosen: Array) -> list[str]:
    """Name each feature once that has a chosen row. `is_chosen` has the shape (measures × features,)."""
    return list(dict.fromkeys(scores["feature"][is_chosen]))


def nearly_empty(scores: ScoreColumns, run: RunRecord) -> Iterator[Notice]:
    """Yield a notice if features with few values were retained in place of better-attested ones.

    A score from few rows is noisy, so the best of many such columns is high by luck.
    """
    if run["selection"]["rule"] not in ("top_k", "default") or run["options"]["rank_by"] != "score":
        return
    rows = scores["n"]
    is_retained = scores["retained"]
    is_attested = scores["q_value"] < _ATTESTED_LEVEL
    is_passed_over = is_attested & ~is_retained
    is_nearly_empty = rows < _NEARLY_EMPTY_SHARE * rows[is_passed_over].max(initial=0)
    is_lucky = is_retained & ~is_attested & is_nearly_empty
    if is_lucky.any():
        lucky = _names_in(scores, is_lucky)
        better = _names_in(scores, is_passed_over)
        yield Notice(
            "few-values",
            f"Retained {listing(lucky, 5)}, with few values and little evidence, in place of {listing(better, 5)}. "
            "Scores from different numbers of rows do not compare. Give --rank-by p-value.",
            lucky,
        )


def unequal_spreads(scores: ScoreColumns, run: RunRecord) -> Iterator[Notice]:
    """Yield a notice if a score of `dcor` or `mdc` is above 1, or is undefined though its test is significant.

    The method acs takes all segments to be alike, and sites of unequal spread can have either effect.
    """
    if run["sizes"]["segments"] < 2 or run["options"]["method"] != "acs" or run["options"].get("given"):
        return
    is_undefined = np.isnan(scores["score"]) & (scores["status"] == "undefined")
    is_significant = scores["p_value"] < _ATTESTED_LEVEL
    is_above_one = scores["score"] > _PLAINLY_ABOVE_ONE
    is_affected = np.isin(scores["measure"], ("dcor", "mdc")) & ((is_undefined & is_significant) | is_above_one)
    if is_affected.any():
        affected = _names_in(scores, is_affected)
        yield Notice(
            "unequal-spreads",
            f"The score of {listing(affected)} is undefined or above 1, since it or the label is far more spread "
            "out in some segments than in others. The p-value holds. For a score within segments, screen with "
            "--method centered.",
            affected,
        )


def may_leak(outcome: Outcome, features: list[int]) -> bool:
    """Tell whether any of these features is so strong that its rows are worth reading, to check for leakage."""
    plan = outcome.plan
    squared_measures = {measure.name for measure in plan.options.measure if measure.is_quadratic}
    counts = plan.row_counts.label
    least_strength = _LEAK_LEAST_STRENGTH
    if plan.analysis.label.nominal and counts.values:
        # A cut that marks off a rare class scores about 4 times the class's share.
        least_strength = min(least_strength, 1 - max(counts.values.values()) / counts.labelled)
    for (measure, _), found in outcome.scores.items():
        score = found.score[features]
        rows = found.n[features]
        squared_score = score if measure in squared_measures else score**2
        evidence_per_row = -2 * found.log_p[features] / np.maximum(rows, 1)
        strength = np.fmax(squared_score, evidence_per_row)
        if ((rows >= _LEAK_LEAST_ROWS) & (strength > least_strength)).any():
            return True
    return False


def leakage(outcome: Outcome, features: Sequence[int], sample: Sample) -> Iterator[Notice]:
    """Yield a notice if any of these features all but determines the label in the `sample` of their rows."""
    plan = outcome.plan
    kind = plan.analysis.label
    label = sample.rows.label
    targets = label if kind.nominal else kind.as_columns(label)[0]  # (rows,)
    # Tied rows must not stay in the table's order.
    shuffled = np.random.default_rng(0).permutation(len(label))
    leaks = []
    for feature, values in zip(features, sample.values, strict=True):
        present = shuffled[~np.isnan(values[shuffled])]
        if len(present) < max(_LEAK_LEAST_ROWS, len(label) / 2):
            continue
        along_feature = present[np.argsort(values[present], kind="stable")]
        if _is_determined(targets[along_feature], are_classes=kind.nominal):
            leaks.append(plan.table.features[feature])
    if leaks:
        yield Notice(
            "leakage",
            f"{listing(leaks)} all but determines {plan.table.label.column.name!r}. If it is computed from the "
            "label, or known only afterwards, that is leakage: leave it out with --exclude.",
            leaks,
        )


def _is_determined(label: Array, *, are_classes: bool) -> bool:
    """Tell whether a feature all but determines the `label` (rows,), whose rows are sorted by that feature.

    Rows that are next to each other in a feature differ in the label only by what it leaves unexplained. Half their
    mean squared difference estimates that variance, whatever the shape of the relation (Rice, 1984). For classes, the
    chance that two rows differ takes the place of their squared difference.
    """
    if are_classes:
        between_neighbours = (label[1:] != label[:-1]).mean()
        shares = np.unique(label, return_counts=True)[1] / len(label)
        between_any_rows = 1 - (shares**2).sum()
    else:
        between_neighbours = (np.diff(label) ** 2).mean()
        between_any_rows = 2 * label.var()
    return between_neighbours < _LEAK_UNEXPLAINED_SHARE * between_any_rows
