"""This module puts a finished run into the two forms that users keep: the table of scores, and the record of the run.

Some features are read and yet left out of the result. Throughout, `screened` holds the places of the result's features
among those that were read, in ascending order and with the shape (features,).
"""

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
from acs_spark.output.run_record import DecoyScores, Inflation, RunRecord
from acs_spark.output.serialization import FORMAT_VERSION
from acs_spark.passes.outcome import Outcome
from acs_spark.passes.plan import Plan
from acs_spark.passes.table import Table
from acs_spark.selection.joint import JointSet
from acs_spark.selection.rules import ranked
from acs_spark.statistics.class_sums import MEAN_COLUMNS
from acs_spark.statistics.scoring import STATUSES, Scores
from acs_spark.storage.locations import without_secrets
from acs_spark.version import __version__


def _are_identifiers(outcomes: Sequence[Outcome]) -> Array:
    """Mark the features that are identifiers for any label, with the shape (features that were read,)."""
    return np.any([outcome.is_identifier for outcome in outcomes], axis=0)


def screened_of(outcomes: Sequence[Outcome]) -> Array:
    """Return the places of the features that belong in the result: all but identifiers and given features."""
    left_out = _are_identifiers(outcomes)
    left_out[list(outcomes[0].plan.table.roles.given_features)] = True
    if left_out.all():
        raise ScreeningError(
            "Every feature is an identifier, with a value of its own in nearly every row. Check --features."
        )
    return np.flatnonzero(~left_out)


def steps_table(chosen: JointSet, names: Sequence[str], screened: Array) -> pd.DataFrame:
    """Return a row for each member of a joint set, as in steps.parquet. `names` covers every feature that was read."""
    features = np.array([step.feature for step in chosen.steps], np.int64)
    stands_for = [[names[other] for other in step.stands_for] for step in chosen.steps]
    columns = {
        "step": np.arange(1, len(features) + 1),
        "feature_index": np.searchsorted(screened, features),
        "feature": pd.Series([names[feature] for feature in features], dtype=object),
        "p_value": np.array([step.p_value for step in chosen.steps], float),
        "stands_for": pd.Series(stands_for, dtype=object),
    }
    return pd.DataFrame(columns)


def score_table(
    about: Mapping[str, Array], found: Mapping[tuple[str, str], Scores], screened: Array, rank_by: str
) -> ScoreColumns:
    """Return one label's ranked scores, with a row for each measure and feature. `choice.py` marks the retained ones.

    `about` holds the names of the screened features and any other columns that describe them, each with the shape
    (features,). `found` holds the scores of every feature that was read, by measure and method.
    """
    count = len(screened)
    features_read = len(next(iter(found.values())).n)
    # A slice spares a copy of each column when every feature is screened.
    chosen = slice(None) if count == features_read else screened
    tables = []
    for (measure, _), of_all in found.items():
        scores = Scores.of_columns({name: values[chosen] for name, values in of_all.columns().items()})
        score, rank = ranked(scores.score, scores.log_p if rank_by == "p-value" else None)
        columns = {
            "feature_index": np.arange(count),
            "feature": about["feature"],
            "measure": np.broadcast_to(np.array(measure, object), count),
            "score": score,
            "signed": scores.signed,
            "rank": rank,
            "retained": np.broadcast_to(False, count),
            "n": scores.n,
            "status": np.array(STATUSES, object)[scores.status],
            "p_value": scores.p_value,
            "q_value": np.broadcast_to(np.nan, count),
        }
        tables.append(columns | dict(scores.more) | dict(about))
    if len(tables) == 1:
        return tables[0]
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def about_features(table: Table, screened: Array) -> dict[str, Array]:
    """Return the columns that describe the screened features, each with the shape (features,).

    They hold each feature's name, and whatever its source knows of it, such as a variant's position.
    """
    columns = {"feature": np.array(table.features, object)[screened]}
    known = table.source.about_features
    array = table.roles.array
    if known is not None and array is not None:
        entries = array.entries[screened]
        columns |= {name: known[name].to_numpy()[entries] for name in known}
    return columns


def with_offsets(
    scores: dict[tuple[str, str], Scores], features: Sequence[str], offsets: Mapping[str, Any]
) -> dict[tuple[str, str], Scores]:
    """Add back to each feature's means the offset that was subtracted from it to keep its digits."""
    if not offsets:
        return scores
    shift = np.array([float(offsets.get(name, 0)) for name in features])  # (features,)
    no_shift = 0 * shift
    shifted = {}
    for key, found in scores.items():
        more = {name: values + (shift if name in MEAN_COLUMNS else no_shift) for name, values in found.more.items()}
        shifted[key] = found._replace(more=more)
    return shifted


def input_record(outcomes: Sequence[Outcome], screened: Array) -> dict[str, Any]:
    """Return the field `input` of run.json, which is the same for every label."""
    table = outcomes[0].plan.table
    identifiers = [table.features[index] for index in np.flatnonzero(_are_identifiers(outcomes))]
    categories = [table.features[index] for index in screened[table.are_categories()[screened]]]
    fields = table.source.details | _feature_positions(table, screened)
    fields["skipped_columns"] = [*table.roles.skipped, *identifiers]
    if categories:
        fields["categorical"] = categories
    return fields


def _feature_positions(table: Table, screened: Array) -> dict[str, Any]:
    """Return the fields that tell `transform` where the features stand among the input's columns or array entries."""
    roles = table.roles
    if roles.array is not None:
        array_column = roles.array.column
        width = roles.array.length
        positions = roles.array.entries[screened].tolist()
    else:
        array_column = None
        # A saved index is no column of the table that pandas reads back.
        names = [column.name for column in table.source.columns if column.name not in table.not_columns]
        places = {name: index for index, name in enumerate(names) if name not in table.source.added}
        width = len(places)
        positions = [places[roles.features[index]] for index in screened.tolist()]
    # The positions ascend, so this shows that they are 0, 1, 2 and so on, which need not be stored.
    are_the_first = positions[-1] == len(positions) - 1
    return {"features_col": array_column, "width": width, "feature_positions": None if are_the_first else positions}


def versions() -> dict[str, str]:
    """Return the versions of this package, of Python, and of those main libraries that have been imported."""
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
    """Return one label's record, with its selection and its notices left blank. `of_input` is the `input_record`."""
    plan = outcome.plan
    workload = plan.route.workload
    classes = plan.table.label.classes
    record: RunRecord = {
        "format_version": FORMAT_VERSION,
        "retained_indices": [],
        "retained_features": [],
        "selection": {"rule": "", "value": None, "description": "", "notes": []},
        "options": _options_record(plan, engine),
        "input": of_input,
        "label_coding": None if classes is None else {str(name): code for code, name in enumerate(classes)},
        "sizes": {
            "rows": workload.rows,
            "rows_dropped": plan.row_counts.label.rows - workload.rows,
            "features": len(screened),
            "segments": len(workload.sizes),
            "largest_segment": workload.largest_segment,
        },
        "groups": plan.row_counts.groups.count if plan.row_counts.groups else None,
        "plan": _plan_record(plan),
        "decoys": _decoys_record(outcome) if plan.options.auxiliary else {},
        "fragile_p_values": [],  # Only earlier releases had any.
        "warnings": [],
        "notices": [],
        "versions": versions(),
        "timings": {step: round(seconds, 3) for step, seconds in timings.items()},
    }
    if plan.analysis.reports_inflation:
        record["inflation"] = _inflation_record(outcome, screened)
    return record


def _options_record(plan: Plan, engine: str) -> dict[str, Any]:
    """Return the options with no secret in them, and with the label, engine and partitioning that the run has used."""
    options = plan.options
    label = plan.table.label
    fields = options.as_json()
    fields["export"] = without_secrets(options.export) if options.export else options.export
    if isinstance(label, OneClass):
        fields["classes_of"] = label.whole.column.name
    fields["label"] = label.column.name
    fields["engine"] = engine
    if plan.route.workload.sample_edges is not None:
        fields["partitioning"] = "striped"
    else:
        fields["partitioning"] = options.partitioning or "random"
    return fields


def _plan_record(plan: Plan) -> dict[str, Any]:
    """Return the route and its sizes and, for a DataFrame, why it was read as it was."""
    route = plan.route
    fields = {"route": route.name, "feature_blocks": route.blocks, "tasks": route.tasks}
    if route.workload.access.reason:
        fields["dataframe"] = route.workload.access.reason
    return fields


def _decoys_record(outcome: Outcome) -> dict[str, DecoyScores]:
    """Return what is kept of the decoys' scores, by measure."""
    decoys: dict[str, DecoyScores] = {}
    for (measure, _), parts in outcome.decoys.items():
        scores = np.concatenate(parts)
        scored = scores[~np.isnan(scores)]
        decoys[measure] = {
            "count": len(scores),
            "scored": len(scored),
            "best": float(scored.max()) if len(scored) else None,
        }
    return decoys


def _inflation_record(outcome: Outcome, screened: Array) -> Inflation:
    """Return the inflation factor of the first measure's p-values."""
    scores = next(iter(outcome.scores.values()))
    counts = outcome.plan.row_counts.label
    rarer_share = 1.0
    if outcome.plan.analysis.label.nominal and counts.values:
        rarer_share = min(counts.values.values()) / counts.labelled
    ends = outcome.ranges[:2, screened]  # (2, features)
    return inflation_of(scores.p_value[screened], scores.n[screened], ends, outcome.variance[screened], rarer_share)
