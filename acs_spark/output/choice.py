"""This module marks the retained features in one label's scores and in its record, by a rule or by a joint set."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from acs_spark.errors import counted
from acs_spark.kernels.arrays import Array
from acs_spark.options import RULES, Options
from acs_spark.output.per_label import Part, ScoreColumns
from acs_spark.output.run_record import RunRecord, only
from acs_spark.selection.rules import Rule, false_discovery_rule, q_values

_USUAL_FDR = 0.1
"""A feature counts as noise if this customary false discovery rate would not retain it."""


class _Verdict(NamedTuple):
    """A verdict is what a rule has made of one measure's scores. Each array has the shape (features,)."""

    measure: str
    is_retained: Array
    scores: Array
    p_values: Array
    decoys: Mapping[str, Any] | None


def with_q_values(scores: pd.DataFrame, method: str = "bh") -> pd.DataFrame:
    """Return the table with a column of q-values. The tests of one measure for one label form a family."""
    p_values = scores["p_value"].to_numpy()
    family_keys = [name for name in ("measure", "label") if name in scores]
    found = np.empty(len(scores))
    for rows in scores.groupby(family_keys, sort=False).indices.values():
        found[rows] = q_values(p_values[rows], method)
    return scores.assign(q_value=found)


def _rows_by_measure(scores: ScoreColumns, run: RunRecord) -> dict[str, Any]:
    """Return the index of each measure's rows. It is a mask or, for a single measure, a slice that copies nothing."""
    measures = run["options"]["measure"]
    return {name: slice(None) if len(measures) == 1 else scores["measure"] == name for name in measures}


def _q_values(scores: ScoreColumns, run: RunRecord, method: str = "bh") -> Array:
    """Return the q-value of each of one label's rows, with the shape (measures × features,)."""
    found = np.empty(len(scores["p_value"]))
    for rows in _rows_by_measure(scores, run).values():
        found[rows] = q_values(scores["p_value"][rows], method)
    return found


def by_rule(scores: ScoreColumns, run: RunRecord, options: Options) -> Part:
    """Return one label's result under the rule in `options`. A feature is retained if any measure retains it."""
    rule = Rule.of(options, run["sizes"]["rows"], run["options"].get("rank_by", "score"))
    adjusted = _q_values(scores, run, options.fdr_method)
    retained = np.zeros(len(scores["score"]), bool)
    remarks: list[str] = []
    for measure, rows in _rows_by_measure(scores, run).items():
        values = scores["score"][rows]
        p_values = scores["p_value"][rows]
        decoys = run["decoys"].get(measure)
        if rule.name == "fdr":
            # The rule itself would compute the q-values a second time.
            retained[rows] = adjusted[rows] <= rule.value
        else:
            retained[rows] = rule.keeps(values, scores["rank"][rows], p_values, decoys)
        remarks += _remarks(rule, _Verdict(measure, retained[rows], values, p_values, decoys), run)
    if options.fdr is not None and run["fragile_p_values"]:
        remarks.append(
            f"An earlier release made this result, and its p-values of {', '.join(run['fragile_p_values'])} can be too "
            "small for such a label. Screen again."
        )
    names = _names_best_first(scores, retained)
    rule_options = {name: getattr(options, name) for name in (*RULES, "fdr_method", "joint") if name in run["options"]}
    chosen: RunRecord = {
        "retained_indices": list(names),
        "retained_features": list(names.values()),
        "selection": {
            "rule": rule.name,
            "value": rule.value,
            "description": str(rule),
            "notes": list(dict.fromkeys(remarks)),
        },
        "options": run["options"] | rule_options,
    }
    return Part(scores | {"retained": retained, "q_value": adjusted}, only(run, without=("joint",)) | chosen)


def _names_best_first(scores: ScoreColumns, retained: Array) -> dict[int, str]:
    """Return the name of each retained feature by its index, in order of its best rank under any measure.

    `retained` marks rows of the scores, with the shape (measures × features,).
    """
    rows = np.flatnonzero(retained)
    rows = rows[np.lexsort((scores["feature_index"][rows], scores["rank"][rows]))]
    return dict(zip(scores["feature_index"][rows].tolist(), scores["feature"][rows].tolist(), strict=True))


def by_steps(scores: ScoreColumns, run: RunRecord, steps: pd.DataFrame) -> Part:
    """Return one label's result, in which the members of its joint set are retained. `steps` has a row for each."""
    size = run["options"]["top_k"]
    remarks = []
    if not len(steps):
        advice = " Try --top-k." if size is None else ""
        remarks.append(f"The joint search retains nothing: no feature moves the label's mean significantly.{advice}")
    description = "a set in which each adds something" if size is None else f"the {size:,} that add most together"
    retained = np.isin(scores["feature_index"], steps["feature_index"])
    chosen: RunRecord = {
        "retained_indices": steps["feature_index"].tolist(),
        "retained_features": steps["feature"].tolist(),
        "selection": {"rule": "joint", "value": size, "description": description, "notes": remarks},
    }
    return Part(scores | {"retained": retained, "q_value": _q_values(scores, run)}, run | chosen)


def _remarks(rule: Rule, verdict: _Verdict, run: RunRecord) -> Iterator[str]:
    """Yield a remark if the rule has retained nothing, or has retained other features than the user may expect."""
    if not verdict.is_retained.any():
        reason = rule.why_nothing(verdict.scores, verdict.p_values, verdict.decoys)
        yield f"{verdict.measure} retains nothing: {reason}"
    elif rule.name == "default":
        yield from _remarks_on_the_default_rule(verdict, run)
    elif rule.name == "fdr":
        untested = int(np.isfinite(verdict.scores).sum()) - int(np.isfinite(verdict.p_values).sum())
        if untested:
            yield (
                f"{verdict.measure} has no p-value for {counted(untested, 'feature')} with too few rows in a segment. "
                "They are not retained."
            )


def _remarks_on_the_default_rule(verdict: _Verdict, run: RunRecord) -> Iterator[str]:
    """Yield a remark if the default rule has kept every feature, and another if it has kept noise."""
    p_values = verdict.p_values
    scored = int(np.isfinite(verdict.scores).sum())
    if verdict.is_retained.sum() == scored:
        which = "" if scored == len(verdict.scores) else " that could be scored"
        flags = ["--top-k", "--fdr" if np.isfinite(p_values).any() else "--threshold"]
        if not run["options"].get("groups") and run["input"]["format"] != "combined":
            flags.append("--auxiliary")
        yield (
            f"The default rule keeps every feature{which}. To narrow them, give {', '.join(flags[:-1])} or {flags[-1]}."
        )
    is_noise = verdict.is_retained & ~np.isnan(p_values) & ~false_discovery_rule(p_values, _USUAL_FDR)
    if is_noise.any():
        yield (
            f"The default rule has kept {counted(int(is_noise.sum()), 'feature')} that {verdict.measure} cannot tell "
            f"from noise. To leave such features out, give --fdr {_USUAL_FDR}."
        )
