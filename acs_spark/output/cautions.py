"""Warnings about the features that a run has retained."""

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

_ATTESTED = 0.05
"""The q-value under which a feature counts as well attested."""
_NEARLY_EMPTY = 0.2
"""Of the rows that a better-attested feature has."""
_STRONG = 0.2
"""Only a feature with such a squared correlation, or such a −2·log p for each row, is looked at for leakage. For
y = x², `dcor` gives about 0.27."""
_UNEXPLAINED = 0.05
"""A feature that leaves less than this share of the label's variance all but determines it."""
_PLAINLY_ABOVE_ONE = 1.01
"""A perfect relation scores 1, and rounding adds far less than this."""
_LEAST_ROWS = 100
"""With fewer, the best of many honest features can separate two classes."""


def about_retained(
    run: RunRecord, by_label: Mapping[str, Part], outcomes: Sequence[Outcome], screened: Array, best: BestFeatures
) -> Iterator[Notice]:
    """Yield every notice about the features that a run has retained."""
    counts_rows = np.any([outcome.counts_rows for outcome in outcomes], axis=0)[screened]
    yield from row_counters(run["retained_features"], counts_rows[run["retained_indices"]])
    for outcome in outcomes:
        label = outcome.label_name
        yield from nearly_empty(*by_label[label])
        yield from unequal_spreads(*by_label[label])
        if may_leak(outcome, best.features[label]) and (sample := best.of(label)):
            yield from leakage(outcome, best.features[label], sample)


def row_counters(retained: Sequence[str], counts_rows: Array) -> Iterator[Notice]:
    if counters := [retained[place] for place in np.flatnonzero(counts_rows).tolist()]:
        yield (
            Notice(
                "row-counter",
                f"Retained {listing(counters)}, which just counts the rows. It shows that the table is in some order, "
                "and is unlikely to help on new rows. Leave it out with --exclude.",
                counters,
            )
        )


def nearly_empty(scores: ScoreColumns, run: RunRecord) -> Iterator[Notice]:
    """A score from few rows is noisy, so the best of many such columns is high by luck."""
    if run["selection"]["rule"] not in ("top_k", "default") or run["options"]["rank_by"] != "score":
        return
    n, q_values, is_kept = (scores[name] for name in ("n", "q_value", "retained"))
    is_attested = q_values < _ATTESTED
    passed_over = is_attested & ~is_kept
    is_lucky = is_kept & ~is_attested & (n < _NEARLY_EMPTY * n[passed_over].max(initial=0))
    if is_lucky.any():
        lucky, better = (list(dict.fromkeys(scores["feature"][rows])) for rows in (is_lucky, passed_over))
        yield (
            Notice(
                "few-values",
                f"Retained {listing(lucky, 5)}, with few values and little evidence, in place of {listing(better, 5)}. "
                "Scores from different numbers of rows do not compare. Give --rank-by p-value.",
                lucky,
            )
        )


def unequal_spreads(scores: ScoreColumns, run: RunRecord) -> Iterator[Notice]:
    """The method acs takes all segments to be alike. Sites of unequal spread can leave dcor undefined, or above 1."""
    if run["sizes"]["segments"] < 2 or run["options"]["method"] != "acs" or run["options"].get("given"):
        return
    is_undefined = np.isnan(scores["score"]) & (scores["status"] == "undefined") & (scores["p_value"] < _ATTESTED)
    is_affected = np.isin(scores["measure"], ("dcor", "mdc")) & (is_undefined | (scores["score"] > _PLAINLY_ABOVE_ONE))
    if is_affected.any():
        affected = list(dict.fromkeys(scores["feature"][is_affected]))
        yield (
            Notice(
                "unequal-spreads",
                f"The score of {listing(affected)} is undefined or above 1, since it or the label is far more spread "
                "out in some segments than in others. The p-value holds. For a score within segments, screen with "
                "--method centered.",
                affected,
            )
        )


def may_leak(outcome: Outcome, features: list[int]) -> bool:
    """Whether any of these is strong enough for its rows to be worth a look."""
    squared = {measure.name for measure in outcome.plan.options.measure if measure.is_quadratic}
    counts, least = outcome.plan.row_counts.label, _STRONG
    if outcome.plan.analysis.label.nominal and counts.values:
        # A cut that marks off a rare class scores about 4 times the class's share.
        least = min(least, 1 - max(counts.values.values()) / counts.labelled)
    for (name, _), found in outcome.scores.items():
        score, log_p, n = found.score[features], found.log_p[features], found.n[features]
        strength = np.fmax(score if name in squared else score**2, -2 * log_p / np.maximum(n, 1))
        if ((n >= _LEAST_ROWS) & (strength > least)).any():
            return True
    return False


def leakage(outcome: Outcome, features: Sequence[int], sample: Sample) -> Iterator[Notice]:
    """Rows that are next to each other in a feature differ in the label only by what it leaves unexplained.

    Half their mean squared difference estimates that variance, whatever the shape of the relation (Rice, 1984).
    """
    plan, label = outcome.plan, sample.rows.label
    shuffled = np.random.default_rng(0).permutation(len(label))  # tied rows must not stay in the table's order
    is_nominal, leaks = plan.analysis.label.nominal, []
    scores = label if is_nominal else plan.analysis.label.as_columns(label)[0]
    for feature, values in zip(features, sample.values, strict=True):
        rows = shuffled[~np.isnan(values[shuffled])]
        y = scores[rows[np.argsort(values[rows], kind="stable")]]
        if len(y) >= max(_LEAST_ROWS, len(label) / 2):
            near = (y[1:] != y[:-1]).mean() if is_nominal else (np.diff(y) ** 2).mean()
            far = 1 - ((np.unique(y, return_counts=True)[1] / len(y)) ** 2).sum() if is_nominal else 2 * y.var()
            if near < _UNEXPLAINED * far:
                leaks.append(plan.table.features[feature])
    if leaks:
        yield (
            Notice(
                "leakage",
                f"{listing(leaks)} all but determines {plan.table.label.column.name!r}. If it is computed from the "
                "label, or known only afterwards, that is leakage: leave it out with --exclude.",
                leaks,
            )
        )
