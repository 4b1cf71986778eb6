"""Rank one measure's scores, and decide how many to keep."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from acs_spark.errors import ScreeningError, counted
from acs_spark.kernels.arrays import Array
from acs_spark.options import RULES, RuleOptions


def ranked(scores: Array, log_p: Array | None = None) -> tuple[Array, Array]:
    """Returns the scores and their ranks from 1, by `log_p` first if it is given. Ties go to the lower index, and NaN
    ranks last.

    Equal columns in different blocks can differ in the last bits, with the order of merging. Scores that
    close are made equal, so that their order does not change from run to run.
    """
    order = np.argsort(-scores)[: np.isfinite(scores).sum()]
    descending, scores = scores[order], scores.copy()
    rounding = np.minimum(4e-15 * np.abs(descending).max(initial=0), 1e-9 * np.abs(descending))
    starts_tie = -np.diff(descending, prepend=np.inf) > rounding
    scores[order] = descending[starts_tie][np.cumsum(starts_tie) - 1]
    ranks = np.empty(len(scores), np.int64)
    if log_p is not None or starts_tie.sum() < len(scores):
        # Single precision hides the last bits of log p in the same way.
        order = np.lexsort((-scores,) if log_p is None else (-scores, log_p.astype(np.float32)))
    ranks[order] = np.arange(1, len(scores) + 1)
    return scores, ranks


def q_values(p_values: Array, method: str = "bh") -> Array:
    """The least level at which Benjamini–Hochberg, or Benjamini–Yekutieli, retains each feature that has a p-value.

    SciPy's `false_discovery_control` is the same, as a test checks, but `scipy.stats` takes most of a second to import.
    """
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    steps, found = np.arange(1, len(order) + 1), np.full(len(p_values), np.nan)
    penalty = (1 / steps).sum() if method == "by" else 1.0
    found[order] = np.minimum.accumulate((p_values[order] * len(order) * penalty / steps)[::-1])[::-1]
    return np.minimum(found, 1.0)


def false_discovery_rule(p_values: Array, level: float, method: str = "bh") -> Array:
    return q_values(p_values, method) <= level


@dataclass(frozen=True)
class Rule:
    name: str
    value: float
    fdr_method: str = "bh"
    rank_by: str = "score"

    @classmethod
    def of(cls, options: RuleOptions, rows: int, rank_by: str = "score") -> Rule:
        for name in RULES:
            if (value := getattr(options, name)) is not None:
                return cls(name, value, options.fdr_method, rank_by)
        return cls("default", math.floor(rows / math.log(rows)), rank_by=rank_by)

    def __str__(self) -> str:
        return {
            "default": f"the default rule, top N / ln N = {self.value:,}",
            "top_k": f"top {self.value:,}" + " by p-value" * (self.rank_by != "score"),
            "threshold": f"score at least {self.value:g}",
            "fdr": f"false discovery rate {self.value:g}, "
            f"Benjamini-{'Yekutieli' if self.fdr_method == 'by' else 'Hochberg'}",
            "auxiliary": f"above all of {self.value:,} decoys",
        }[self.name]

    def keeps(self, scores: Array, ranks: Array, p_values: Array, decoys: Mapping[str, Any] | None) -> Array:
        if self.name == "threshold":
            return scores >= self.value
        if self.name == "fdr":
            return false_discovery_rule(p_values, self.value, self.fdr_method)
        if self.name != "auxiliary":
            return (ranks <= self.value) & ~np.isnan(scores if self.rank_by == "score" else p_values)
        if decoys is None or decoys["count"] != self.value:
            raise ScreeningError(
                f"This result was not scored with {self.value} decoys. Screen again with --auxiliary {self.value}."
            )
        best = math.inf if decoys["best"] is None else decoys["best"]
        # With few distinct values a decoy can equal a feature, and rounding must not break the tie.
        return scores > best + 1e-10 * abs(best)

    def why_nothing(self, scores: Array, p_values: Array, decoys: Mapping[str, Any] | None) -> str:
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
