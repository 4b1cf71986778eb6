"""Mark in one label's scores and record which features are retained."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.errors import counted
from acs_spark.kernels.arrays import Array
from acs_spark.options import RULES, Options
from acs_spark.output.per_label import Part, ScoreColumns
from acs_spark.output.run_record import RunRecord, only
from acs_spark.selection.rules import Rule, false_discovery_rule, q_values

_USUAL_FDR = 0.1


def with_q_values(scores: pd.DataFrame, method: str = "bh") -> pd.DataFrame:
    """Each measure, and each label, is a family of tests."""
    p_values, found = scores["p_value"].to_numpy(), np.empty(len(scores))
    for rows in scores.groupby([name for name in ("measure", "label") if name in scores], sort=False).indices.values():
        found[rows] = q_values(p_values[rows], method)
    return scores.assign(q_value=found)


def _rows_by_measure(scores: ScoreColumns, run: RunRecord) -> dict[str, Any]:
    measures = run["options"]["measure"]
    return {name: slice(None) if len(measures) == 1 else scores["measure"] == name for name in measures}


def _q_values(scores: ScoreColumns, run: RunRecord, method: str = "bh") -> Array:
    found = np.empty(len(scores["p_value"]))
    for rows in _rows_by_measure(scores, run).values():
        found[rows] = q_values(scores["p_value"][rows], method)
    return found


def by_rule(scores: ScoreColumns, run: RunRecord, options: Options) -> Part:
    rule = Rule.of(options, run["sizes"]["rows"], run["options"].get("rank_by", "score"))
    retained, adjusted = np.zeros(len(scores["score"]), bool), _q_values(scores, run, options.fdr_method)
    notes: list[str] = []
    for measure, rows in _rows_by_measure(scores, run).items():
        values, ranks, p_values = (scores[name][rows] for name in ("score", "rank", "p_value"))
        decoys = run["decoys"].get(measure)
        retained[rows] = (
            adjusted[rows] <= rule.value if rule.name == "fdr" else rule.keeps(values, ranks, p_values, decoys)
        )
        notes += _notes(rule, measure, retained[rows], values, p_values, decoys, run)
    if options.fdr is not None and run["fragile_p_values"]:
        notes.append(
            f"An earlier release made this result, and its p-values of {', '.join(run['fragile_p_values'])} can be too "
            "small for such a label. Screen again."
        )
    rows = np.flatnonzero(retained)
    rows = rows[np.lexsort((scores["feature_index"][rows], scores["rank"][rows]))]
    best_first = dict(zip(scores["feature_index"][rows].tolist(), scores["feature"][rows].tolist(), strict=True))
    chosen = {name: getattr(options, name) for name in (*RULES, "fdr_method", "joint") if name in run["options"]}
    return scores | {"retained": retained, "q_value": adjusted}, only(run, without=("joint",)) | {
        "retained_indices": list(best_first),
        "retained_features": list(best_first.values()),
        "selection": {
            "rule": rule.name,
            "value": rule.value,
            "description": str(rule),
            "notes": list(dict.fromkeys(notes)),
        },
        "options": run["options"] | chosen,
    }


def by_steps(scores: ScoreColumns, run: RunRecord, steps: pd.DataFrame) -> Part:
    size = run["options"]["top_k"]
    advice = " Try --top-k." if size is None else ""
    notes = (
        []
        if len(steps)
        else [f"The joint search retains nothing: no feature moves the label's mean significantly.{advice}"]
    )
    description = "a set in which each adds something" if size is None else f"the {size:,} that add most together"
    retained = np.isin(scores["feature_index"], steps["feature_index"])
    return scores | {"retained": retained, "q_value": _q_values(scores, run)}, run | {
        "retained_indices": steps["feature_index"].tolist(),
        "retained_features": steps["feature"].tolist(),
        "selection": {"rule": "joint", "value": size, "description": description, "notes": notes},
    }


def _notes(
    rule: Rule, measure: str, kept: Any, scores: Any, p_values: Any, decoys: Any, run: RunRecord
) -> Iterator[str]:
    scored = int(np.isfinite(scores).sum())
    if not kept.any():
        yield f"{measure} retains nothing: {rule.why_nothing(scores, p_values, decoys)}"
    elif rule.name == "default":
        if kept.sum() == scored:
            which = "" if scored == len(scores) else " that could be scored"
            rules = ["--top-k", "--fdr" if np.isfinite(p_values).any() else "--threshold"]
            rules += ["--auxiliary"] * (not run["options"].get("groups") and run["input"]["format"] != "combined")
            yield (
                f"The default rule keeps every feature{which}. To narrow them, give {', '.join(rules[:-1])} or "
                f"{rules[-1]}."
            )
        is_noise = kept & ~np.isnan(p_values) & ~false_discovery_rule(p_values, _USUAL_FDR)
        if is_noise.any():
            yield (
                f"The default rule has kept {counted(int(is_noise.sum()), 'feature')} that {measure} cannot tell from "
                f"noise. To leave such features out, give --fdr {_USUAL_FDR}."
            )
    elif rule.name == "fdr" and (untested := scored - int(np.isfinite(p_values).sum())):
        yield (
            f"{measure} has no p-value for {counted(untested, 'feature')} with too few rows in a segment. They "
            "are not retained."
        )
