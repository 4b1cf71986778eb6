"""A result with several labels is one result for each, kept together."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.output.run_record import RunRecord, only

ScoreColumns = dict[str, Array]
"""One label's rows of `scores`. With hundreds of labels, a DataFrame for each would take longer than the scan."""
Part = tuple[ScoreColumns, RunRecord]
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


def split_run(run: RunRecord) -> dict[str, RunRecord]:
    """By label."""
    if "labels" not in run:
        return {run["options"]["label"]: run}
    shared = only(run, without=("labels",))
    return {
        name: shared | fields | {"options": run["options"] | {"label": name}} for name, fields in run["labels"].items()
    }


def split(scores: pd.DataFrame, run: RunRecord) -> dict[str, Part]:
    columns = {name: scores[name].to_numpy() for name in scores if name != "label"}
    rows = scores.groupby("label", sort=False).indices if "labels" in run else {}
    return {
        name: ({key: values[rows.get(name, slice(None))] for key, values in columns.items()}, of_label)
        for name, of_label in split_run(run).items()
    }


def _has_several(run: RunRecord) -> bool:
    return bool(run["options"].get("labels") or run["options"].get("per_class"))


def join(parts: Mapping[str, Part]) -> tuple[pd.DataFrame, RunRecord]:
    tables, run = [columns for columns, _ in parts.values()], join_runs({name: run for name, (_, run) in parts.items()})
    columns = {}
    for name in tables[0]:
        if name == "q_value" and _has_several(run):  # columns stand in the order of the releases that added them
            columns["label"] = np.repeat(np.array(list(parts), object), [len(table[name]) for table in tables])
        columns[name] = np.concatenate([table[name] for table in tables])
    return pd.DataFrame(columns, copy=False), run


def join_runs(runs: Mapping[str, RunRecord]) -> RunRecord:
    if not _has_several(first := next(iter(runs.values()))):
        return first
    # The union, in order of each feature's best place in any label's list.
    indices = np.concatenate([np.array(run["retained_indices"], np.int64) for run in runs.values()])
    places = np.concatenate([np.arange(len(run["retained_indices"])) for run in runs.values()])
    names = {
        index: name
        for run in runs.values()
        for index, name in zip(run["retained_indices"], run["retained_features"], strict=True)
    }
    retained = pd.unique(indices[np.lexsort((indices, places))]).tolist()
    notes = [f"{name}: {note}" for name, run in runs.items() for note in run["selection"].get("notes", [])]
    return only(first, without=("effects", "inflation", "joint", "components")) | {
        "retained_indices": retained,
        "retained_features": [names[index] for index in retained],
        "selection": first["selection"] | {"notes": notes},
        "options": first["options"] | {"label": first["options"].get("classes_of")},
        "label_coding": None,
        "sizes": max((run["sizes"] for run in runs.values()), key=lambda sizes: sizes["rows"]),
        "decoys": {},
        "labels": {name: only(run, keys=_FOR_EACH_LABEL) for name, run in runs.items()},
    }
