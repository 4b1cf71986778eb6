"""Put a finished run into the two forms that users keep: the table of scores, and the record of the run."""

from __future__ import annotations

import platform
import sys
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.output.stored import FORMAT_VERSION
from acs_spark.run import Outcome, Run
from acs_spark.scoring import STATUSES
from acs_spark.selection import ranked
from acs_spark.version import __version__


def score_table(run: Run, outcome: Outcome) -> pd.DataFrame:
    features, parts = np.array(run.features, object), []
    for (measure, _), scores in outcome.scores.items():
        score, rank = ranked(scores.score)
        columns = {
            "feature_index": np.arange(len(features)),
            "feature": features,
            "measure": measure,
            "score": score,
            "signed": scores.signed,
            "rank": rank,
            "retained": False,
            "n": scores.n,
            "status": np.array(STATUSES, object)[scores.status],
            "p_value": scores.p_value,
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def _layout(run: Run) -> dict[str, Any]:
    """Where the features stand in the input, for `transform`."""
    roles = run.roles
    if roles.array is not None:
        width, positions = roles.length, roles.entries.tolist()
    else:
        places = {
            column.name: index
            for index, column in enumerate(run.source.columns)
            if column.name != run.source.added_label
        }
        width, positions = len(places), [places[name] for name in roles.features]
    return {
        "features_col": roles.array,
        "width": width,
        "feature_positions": None if positions[-1] == len(positions) - 1 else positions,
    }


def run_record(run: Run, outcome: Outcome, timings: dict[str, float]) -> dict[str, Any]:
    """The selection is left blank."""
    plan, classes = run.plan, run.coding.classes
    decoys = {}
    if run.options.auxiliary:
        for (measure, _), scores in outcome.decoys.items():
            scored = scores[~np.isnan(scores)]
            decoys[measure] = {
                "count": len(scores),
                "scored": len(scored),
                "best": float(scored.max()) if len(scored) else None,
            }
    libraries = {
        name: sys.modules[name].__version__
        for name in ("pyspark", "numpy", "pandas", "pyarrow", "numba")
        if name in sys.modules
    }
    return {
        "format_version": FORMAT_VERSION,
        "retained_indices": [],
        "retained_features": [],
        "selection": {},
        "options": run.options.as_json() | {"label": run.roles.label.name, "engine": run.engine.name},
        "input": run.source.details | _layout(run) | {"skipped_columns": list(run.roles.skipped)},
        "label_coding": None if classes is None else {str(name): code for code, name in enumerate(classes)},
        "sizes": {
            "rows": plan.rows,
            "rows_dropped": run.survey.rows - plan.rows,
            "features": plan.features,
            "segments": plan.segments,
            "largest_segment": plan.largest_segment,
        },
        "plan": {"route": plan.route, "feature_blocks": plan.blocks, "tasks": plan.tasks},
        "decoys": decoys,
        "fragile_p_values": run.fragile_tests,
        "warnings": run.notes,
        "versions": {"acs_spark": __version__, "python": platform.python_version(), **libraries},
        "timings": {step: round(seconds, 3) for step, seconds in timings.items()},
    }
