"""This module ranks one measure's scores, and decides how many features to retain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from acs_spark.errors import ScreeningError, counted
from acs_spark.kernels.arrays import Array
from acs_spark.options import RULES, RuleOptions

_TIE_SHARE_OF_LARGEST = 4e-15
"""Two scores tie only if they differ by at most this share of the largest score, which is about 20 rounding errors."""
_TIE_SHARE_OF_OWN = 1e-9
"""Two scores tie only if they also differ by at most this share of their own size, so that tiny scores stay apart."""
_DECOY_MARGIN = 1e-10
"""A score must beat the best decoy by this share of the decoy's score, which is set well above rounding errors."""


def ranked(scores: Array, log_p: Array | None = None) -> tuple[Array, Array]:
    """Return the scores, with near ties made equal, and their ranks from 1. Every array has the shape (features,).

    If `log_p` is given, it decides the rank before the score does. Ties go to the lower index, and NaN ranks last.

    Equal columns in different blocks can differ in the last bits, with the order of merging. Scores that
    close are made equal, so that their order does not change from run to run.
    """
    order = np.argsort(-scores)[: np.isfinite(scores).sum()]
    descending = scores[order]
    rounding = np.minimum(
        _TIE_SHARE_OF_LARGEST * np.abs(descending).max(initial=0), _TIE_SHARE_OF_OWN * np.abs(descending)
    )
    starts_a_run = -np.diff(descending, prepend=np.inf) > rounding
    # Every score in a run of ties becomes the first score of that run.
    levelled = scores.copy()
    levelled[order] = descending[starts_a_run][np.cumsum(starts_a_run) - 1]
    if log_p is not None:
        # Single precision hides the last bits of log p in the same way.
        order = np.lexsort((-levelled, log_p.astype(np.float32)))
    elif starts_a_run.sum() < len(scores):
        # The first sort is not stable, and left out NaN, so it serves only if every score is distinct and finite.
        order = np.lexsort((-levelled,))
    ranks = np.empty(len(scores), np.int64)
    ranks[order] = np.arange(1, len(scores) + 1)
    return levelled, ranks


def q_values(p_values: Array, method: str = "bh") -> Array:
    """Return the least false discovery rate at which each feature is retained, with the shape (features,).

    The `method` is "bh" for Benjamini–Hochberg or "by" for Benjamini–Yekutieli. A feature with no p-value gets NaN.

    SciPy's `false_discovery_control` is the same, as a test checks, but `scipy.stats` takes most of a second to import.
    """
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    tests = len(order)
    ranks = np.arange(1, tests + 1)
    penalty = (1 / ranks).sum() if method == "by" else 1.0
    adjusted = p_values[order] * tests * penalty / ranks
    found = np.full(len(p_values), np.nan)
    # A feature is retained at any rate that retains a weaker one, so the minimum runs from the weakest up.
    found[order] = np.minimum.accumulate(adjusted[::-1])[::-1]
    return np.minimum(found, 1.0)


def false_discovery_rule(p_values: Array, level: float, method: str = "bh") -> Array:
    """Mark the features that are retained at this false discovery rate. Both arrays have the shape (features,)."""
    return q_values(p_values, method) <= level


@dataclass(frozen=True)
class Rule:
    """A rule decides which features one measure retains."""

    name: str
    """`name` is "default", or the option that asks for the rule: "top_k", "threshold", "fdr" or "auxiliary"."""
    value: float
    """`value` is that option's value. For the default rule, it is the number of features to retain."""
    fdr_method: str = "bh"
    rank_by: str = "score"

    @classmethod
    def of(cls, options: RuleOptions, rows: int, rank_by: str = "score") -> Rule:
        """Return the rule that the options ask for. The default retains the top N / ln N features, for N `rows`."""
        for name in RULES:
            value = getattr(options, name)
            if value is not None:
                return cls(name, value, options.fdr_method, rank_by)
        return cls("default", math.floor(rows / math.log(rows)), rank_by=rank_by)

    def __str__(self) -> str:
        ranking = "" if self.rank_by == "score" else " by p-value"
        procedure = "Benjamini-Yekutieli" if self.fdr_method == "by" else "Benjamini-Hochberg"
        descriptions = {
            "default": f"the default rule, top N / ln N = {self.value:,}",
            "top_k": f"top {self.value:,}{ranking}",
            "threshold": f"score at least {self.value:g}",
            "fdr": f"false discovery rate {self.value:g}, {procedure}",
            "auxiliary": f"above all of {self.value:,} decoys",
        }
        return descriptions[self.name]

    def keeps(self, scores: Array, ranks: Array, p_values: Array, decoys: Mapping[str, Any] | None) -> Array:
        """Mark the features that the rule retains. Every array has the shape (features,).

        `decoys` is what run.json records of the measure's decoys, or None if none were scored.
        """
        if self.name == "threshold":
            return scores >= self.value
        if self.name == "fdr":
            return false_discovery_rule(p_values, self.value, self.fdr_method)
        if self.name == "auxiliary":
            return self._beats_the_decoys(scores, decoys)
        ranked_values = scores if self.rank_by == "score" else p_values
        return (ranks <= self.value) & ~np.isnan(ranked_values)

    def _beats_the_decoys(self, scores: Array, decoys: Mapping[str, Any] | None) -> Array:
        if decoys is None or decoys["count"] != self.value:
            raise ScreeningError(
                f"This result was not scored with {self.value} decoys. Screen again with --auxiliary {self.value}."
            )
        best = math.inf if decoys["best"] is None else decoys["best"]
        # With few distinct values a decoy can equal a feature, and rounding must not break the tie.
        return scores > best + _DECOY_MARGIN * abs(best)

    def why_nothing(self, scores: Array, p_values: Array, decoys: Mapping[str, Any] | None) -> str:
        """Return the end of a message that says why the rule retains nothing. The arguments are those of `keeps`."""
        if np.isnan(scores).all():
            return "no feature could be scored. See the status column; if it says too_few_rows, use larger segments."
        best = f"the best score, {np.nanmax(scores):.4g},"
        if self.name == "threshold":
            return f"{best} is under the threshold. Lower it, or use --top-k or --fdr in its place."
        if self.name == "auxiliary" and decoys is not None:
            if decoys["best"] is None:
                return "no decoy could be scored. Use more decoys, or try --top-k."
            return (
                f"{best} does not beat the best decoy, {decoys['best']:.4g}. Try another --measure, fewer "
                "decoys, or --top-k."
            )
        tested = int(np.isfinite(p_values).sum())
        if not tested:
            return "no feature has a p-value. Use larger segments, or choose by --top-k in place of --fdr."
        return (
            f"the least p-value, {np.nanmin(p_values):.2g}, is not small enough among {counted(tested, 'test')}. "
            "Try a higher --fdr, or see the best features with --top-k in its place."
        )
