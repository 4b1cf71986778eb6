"""Put a finished run into the two forms that users keep: the table of scores, and the record of the run."""

from __future__ import annotations

import platform
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.labels.one_class import OneClass
from acs_spark.output.inflation import inflation_of
from acs_spark.output.per_label import ScoreColumns
from acs_spark.output.run_record import DecoyScores, RunRecord
from acs_spark.output.serialization import FORMAT_VERSION
from acs_spark.passes.outcome import Outcome
from acs_spark.passes.table import Table
from acs_spark.selection.joint import JointSet
from acs_spark.selection.rules import ranked
from acs_spark.statistics.class_sums import MEAN_COLUMNS
from acs_spark.statistics.scoring import STATUSES, Scores
from acs_spark.storage.locations import without_secrets
from acs_spark.version import __version__


def screened_of(outcomes: Sequence[Outcome]) -> Array:
    """Which of the features that were read belong in the result."""
    left_out = np.any([outcome.is_identifier for outcome in outcomes], axis=0)
    left_out[list(outcomes[0].plan.table.roles.given_features)] = True
    if left_out.all():
        raise ScreeningError(
            "Every feature is an identifier, with a value of its own in nearly every row. Check --features."
        )
    return np.flatnonzero(~left_out)


def steps_table(chosen: JointSet, names: Sequence[str], screened: Array) -> pd.DataFrame:
    features = np.array([step.feature for step in chosen.steps], np.int64)
    columns = {
        "step": np.arange(1, len(features) + 1),
        "feature_index": np.searchsorted(screened, features),
        "feature": pd.Series([names[feature] for feature in features], dtype=object),
        "p_value": np.array([step.p_value for step in chosen.steps], float),
        "stands_for": pd.Series([[names[other] for other in step.stands_for] for step in chosen.steps], dtype=object),
    }
    return pd.DataFrame(columns)


def score_table(
    about: Mapping[str, Array], found: Mapping[tuple[str, str], Scores], screened: Array, rank_by: str
) -> ScoreColumns:
    """`about` has the features' names, and any other columns that describe them, for each of the `screened`."""
    parts, chosen = [], slice(None) if len(screened) == len(next(iter(found.values())).n) else screened
    for (measure, _), every in found.items():
        scores = Scores.of_columns({name: values[chosen] for name, values in every.columns().items()})
        score, rank = ranked(scores.score, scores.log_p if rank_by == "p-value" else None)
        columns = {
            "feature_index": np.arange(len(screened)),
            "feature": about["feature"],
            "measure": np.broadcast_to(np.array(measure, object), len(screened)),
            "score": score,
            "signed": scores.signed,
            "rank": rank,
            "retained": np.broadcast_to(False, len(screened)),
            "n": scores.n,
            "status": np.array(STATUSES, object)[scores.status],
            "p_value": scores.p_value,
            "q_value": np.broadcast_to(np.nan, len(screened)),
        }
        parts.append(columns | dict(scores.more) | dict(about))
    return parts[0] if len(parts) == 1 else {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def about_features(table: Table, screened: Array) -> dict[str, Array]:
    about, array = table.source.about_features, table.roles.array
    more = (
        {}
        if about is None or array is None
        else {name: about[name].to_numpy()[array.entries[screened]] for name in about}
    )
    return {"feature": np.array(table.features, object)[screened], **more}


def with_offsets(
    scores: dict[tuple[str, str], Scores], features: Sequence[str], offsets: Mapping[str, Any]
) -> dict[tuple[str, str], Scores]:
    """Add back to a feature's means what was subtracted from it for its digits' sake."""
    if not offsets:
        return scores
    shift = np.array([float(offsets.get(name, 0)) for name in features])
    return {
        key: found._replace(more={name: values + shift * (name in MEAN_COLUMNS) for name, values in found.more.items()})
        for key, found in scores.items()
    }


def input_record(outcomes: Sequence[Outcome], screened: Array) -> dict[str, Any]:
    """What all labels' records say of the input."""
    table, is_identifier = outcomes[0].plan.table, np.any([outcome.is_identifier for outcome in outcomes], axis=0)
    identifiers = [table.features[index] for index in np.flatnonzero(is_identifier)]
    categories = [table.features[index] for index in screened[table.are_categories()[screened]]]
    skipped = {"skipped_columns": [*table.roles.skipped, *identifiers]}
    return (
        table.source.details | _layout(table, screened) | skipped | ({"categorical": categories} if categories else {})
    )


def _layout(table: Table, screened: Array) -> dict[str, Any]:
    """Where the features stand in the input, for `transform`."""
    roles = table.roles
    if roles.array is not None:
        width, positions = roles.array.length, roles.array.entries[screened].tolist()
    else:
        # A saved index is no column of the table that pandas reads back.
        names = [column.name for column in table.source.columns if column.name not in table.not_columns]
        places = {name: index for index, name in enumerate(names) if name not in table.source.added}
        width, positions = len(places), [places[roles.features[index]] for index in screened.tolist()]
    return {
        "features_col": roles.array and roles.array.column,
        "width": width,
        "feature_positions": None if positions[-1] == len(positions) - 1 else positions,
    }


def versions() -> dict[str, str]:
    names = ("pyspark", "numpy", "pandas", "pyarrow", "numba")
    libraries = {name: sys.modules[name].__version__ for name in names if name in sys.modules}
    return {"acs_spark": __version__, "python": platform.python_version(), **libraries}


def run_record(
    outcome: Outcome,
    screened: Array,
    of_input: dict[str, Any],
    engine: str,
    timings: dict[str, float],
) -> RunRecord:
    """Of one label. The selection and the notices are left blank."""
    plan = outcome.plan
    table, route, load, classes = plan.table, plan.route, plan.route.workload, plan.table.label.classes
    partitioning = "striped" if load.sample_edges is not None else plan.options.partitioning or "random"
    decoys: dict[str, DecoyScores] = {}
    if plan.options.auxiliary:
        for (measure, _), parts in outcome.decoys.items():
            scores = np.concatenate(parts)
            scored = scores[~np.isnan(scores)]
            decoys[measure] = {
                "count": len(scores),
                "scored": len(scored),
                "best": float(scored.max()) if len(scored) else None,
            }
    scan: RunRecord = {}
    if plan.analysis.reports_inflation:
        first, counts = next(iter(outcome.scores.values())), plan.row_counts.label
        rarer_share = (
            min(counts.values.values()) / counts.labelled if plan.analysis.label.nominal and counts.values else 1.0
        )
        by_feature = (first.p_value, first.n, outcome.ranges[:2], outcome.variance)
        p_values, rows, ends, variance = (values[..., screened] for values in by_feature)
        scan["inflation"] = inflation_of(p_values, rows, ends, variance, rarer_share)
    record: RunRecord = {
        "format_version": FORMAT_VERSION,
        "retained_indices": [],
        "retained_features": [],
        "selection": {"rule": "", "value": None, "description": "", "notes": []},
        "options": plan.options.as_json()
        | {"export": plan.options.export and without_secrets(plan.options.export)}
        | ({"classes_of": table.label.whole.column.name} if isinstance(table.label, OneClass) else {})
        | {"label": table.label.column.name, "engine": engine, "partitioning": partitioning},
        "input": of_input,
        "label_coding": None if classes is None else {str(name): code for code, name in enumerate(classes)},
        "sizes": {
            "rows": load.rows,
            "rows_dropped": plan.row_counts.label.rows - load.rows,
            "features": len(screened),
            "segments": len(load.sizes),
            "largest_segment": load.largest_segment,
        },
        "groups": plan.row_counts.groups.count if plan.row_counts.groups else None,
        "plan": {"route": route.name, "feature_blocks": route.blocks, "tasks": route.tasks}
        | ({"dataframe": load.access.reason} if load.access.reason else {}),
        "decoys": decoys,
        "fragile_p_values": [],  # only earlier releases had any
        "warnings": [],
        "notices": [],
        "versions": versions(),
        "timings": {step: round(seconds, 3) for step, seconds in timings.items()},
    }
    return record | scan
