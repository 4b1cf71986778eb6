"""This module splits a result that has several labels into one part for each, and joins such parts again."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.output.run_record import RunRecord, only

ScoreColumns = dict[str, Array]
"""Score columns hold one label's rows of `scores` by column name, each with the shape (measures × features,).

They are plain arrays because, with hundreds of labels, a DataFrame for each would take longer than the scan.
"""
_FOR_EACH_LABEL = (
    "retained_indices",
    "retained_features",
    "selection",
    "label_coding",
    "sizes",
    "groups",
    "decoys",
    "effects",
    "inflation",
    "joint",
    "components",
)
"""Each label has these fields of the record for itself, under `labels`. The labels share all the others."""


class Part(NamedTuple):
    """A part is the result of one label, in the form that it would have if that label had been screened alone."""

    scores: ScoreColumns
    run: RunRecord


def split_run(run: RunRecord) -> dict[str, RunRecord]:
    """Return a whole record for each label, by the label's name."""
    if "labels" not in run:
        return {run["options"]["label"]: run}
    shared = only(run, without=("labels",))
    by_label = {}
    for name, own_fields in run["labels"].items():
        options = run["options"] | {"label": name}
        by_label[name] = shared | own_fields | {"options": options}
    return by_label


def split(scores: pd.DataFrame, run: RunRecord) -> dict[str, Part]:
    """Return each label's part of a result, by the label's name."""
    columns = {name: scores[name].to_numpy() for name in scores if name != "label"}
    rows_by_label = scores.groupby("label", sort=False).indices if "labels" in run else {}
    parts = {}
    for label, own_run in split_run(run).items():
        rows = rows_by_label.get(label, slice(None))
        parts[label] = Part({name: values[rows] for name, values in columns.items()}, own_run)
    return parts


def _has_several_labels(run: RunRecord) -> bool:
    return bool(run["options"].get("labels") or run["options"].get("per_class"))


def join(parts: Mapping[str, Part]) -> tuple[pd.DataFrame, RunRecord]:
    """Return the table of scores and the record of the result that has these parts. It is the inverse of `split`."""
    tables = [part.scores for part in parts.values()]
    run = join_runs({label: part.run for label, part in parts.items()})
    columns = {}
    for name in tables[0]:
        # Columns stand in the order of the releases that added them, so `label` comes just before `q_value`.
        if name == "q_value" and _has_several_labels(run):
            heights = [len(table[name]) for table in tables]
            columns["label"] = np.repeat(np.array(list(parts), object), heights)
        columns[name] = np.concatenate([table[name] for table in tables])
    return pd.DataFrame(columns, copy=False), run


def join_runs(runs: Mapping[str, RunRecord]) -> RunRecord:
    """Return the one record of the labels that have these records. It is the inverse of `split_run`."""
    first = next(iter(runs.values()))
    if not _has_several_labels(first):
        return first
    retained = _retained_by_any(runs)
    names: dict[int, str] = {}
    remarks = []
    for label, run in runs.items():
        names.update(zip(run["retained_indices"], run["retained_features"], strict=True))
        remarks += [f"{label}: {remark}" for remark in run["selection"].get("notes", [])]
    return only(first, without=("effects", "inflation", "joint", "components")) | {
        "retained_indices": retained,
        "retained_features": [names[index] for index in retained],
        "selection": first["selection"] | {"notes": remarks},
        "options": first["options"] | {"label": first["options"].get("classes_of")},
        "label_coding": None,
        "sizes": max((run["sizes"] for run in runs.values()), key=lambda sizes: sizes["rows"]),
        "decoys": {},
        "labels": {label: only(run, keys=_FOR_EACH_LABEL) for label, run in runs.items()},
    }


def _retained_by_any(runs: Mapping[str, RunRecord]) -> list[int]:
    """Return the indices that any label retains, in order of each feature's best place in any label's list."""
    indices = np.concatenate([np.array(run["retained_indices"], np.int64) for run in runs.values()])
    places = np.concatenate([np.arange(len(run["retained_indices"])) for run in runs.values()])
    best_first = np.lexsort((indices, places))
    return pd.unique(indices[best_first]).tolist()
