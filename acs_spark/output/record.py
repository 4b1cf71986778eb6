"""Put a finished run into the two forms that users keep: the table of scores, and the record of the run."""

from __future__ import annotations

import platform
import sys
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.output.stored import FORMAT_VERSION
from acs_spark.passes.plan import Plan
from acs_spark.passes.scoring_pass import Outcome
from acs_spark.passes.table import Table
from acs_spark.selection.rules import ranked
from acs_spark.statistics.scoring import STATUSES
from acs_spark.version import __version__


def score_table(table: Table, outcome: Outcome) -> pd.DataFrame:
    features, parts = np.array(table.features, object), []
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


def _layout(table: Table) -> dict[str, Any]:
    """Where the features stand in the input, for `transform`."""
    roles = table.roles
    if roles.array is not None:
        width, positions = roles.length, roles.entries.tolist()
    else:
        # A saved index is no column of the table that pandas reads back.
        names = [column.name for column in table.source.columns if column.name not in roles.indexes]
        places = {name: index for index, name in enumerate(names) if name != table.source.added_label}
        width, positions = len(places), [places[name] for name in roles.features]
    return {
        "features_col": roles.array,
        "width": width,
        "feature_positions": None if positions[-1] == len(positions) - 1 else positions,
    }


def run_record(plan: Plan, outcome: Outcome, engine: str, timings: dict[str, float]) -> dict[str, Any]:
    """The selection is left blank."""
    table, route, load, classes = plan.table, plan.route, plan.route.workload, plan.table.label.classes
    partitioning = "striped" if load.bands is not None else plan.options.partitioning or "random"
    decoys = {}
    if plan.options.auxiliary:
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
        "options": plan.options.as_json()
        | {"label": table.roles.label.name, "engine": engine, "partitioning": partitioning},
        "input": table.source.details | _layout(table) | {"skipped_columns": list(table.roles.skipped)},
        "label_coding": None if classes is None else {str(name): code for code, name in enumerate(classes)},
        "sizes": {
            "rows": load.rows,
            "rows_dropped": plan.census.label.rows - load.rows,
            "features": load.features,
            "segments": len(load.sizes),
            "largest_segment": load.largest_segment,
        },
        "plan": {"route": route.name, "feature_blocks": route.blocks, "tasks": route.tasks}
        | ({"dataframe": load.access.reason} if load.access.reason else {}),
        "decoys": decoys,
        "fragile_p_values": [],  # only earlier releases had any
        "warnings": plan.notes + outcome.notes,
        "versions": {"acs_spark": __version__, "python": platform.python_version(), **libraries},
        "timings": {step: round(seconds, 3) for step, seconds in timings.items()},
    }
