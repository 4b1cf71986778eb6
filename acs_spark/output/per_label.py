"""A result with several labels is one result for each, kept together."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from acs_spark.output.run_record import RunRecord, only

Part = tuple[pd.DataFrame, RunRecord]
"""The scores and the record."""
_FOR_EACH_LABEL = (
    "retained_indices",
    "retained_features",
    "selection",
    "label_coding",
    "sizes",
    "groups",
    "decoys",
    "effects",
    "joint",
    "components",
)


def split(scores: pd.DataFrame, run: RunRecord) -> dict[str, Part]:
    """By label."""
    if "labels" not in run:
        return {run["options"]["label"]: (scores, run)}
    shared = only(run, without=("labels",))
    return {
        name: (
            of_label.drop(columns="label"),
            shared | run["labels"][name] | {"options": run["options"] | {"label": name}},
        )
        for name, of_label in scores.groupby("label", sort=False)
    }


def join(parts: Mapping[str, Part]) -> Part:
    (scores, first), runs = next(iter(parts.values())), [run for _, run in parts.values()]
    if not (first["options"].get("labels") or first["options"].get("per_class")):
        return scores, first
    scores = pd.concat([of_label.assign(label=name) for name, (of_label, _) in parts.items()], ignore_index=True)
    scores.insert(
        scores.columns.get_loc("q_value"), "label", scores.pop("label")
    )  # in the order that releases added them
    # The union, in order of each feature's best place in any label's list.
    places = sorted(
        (place, index, name)
        for run in runs
        for place, (index, name) in enumerate(zip(run["retained_indices"], run["retained_features"], strict=True))
    )
    retained = {index: name for _, index, name in places}
    notes = [f"{name}: {note}" for name, (_, run) in parts.items() for note in run["selection"].get("notes", [])]
    return scores, only(first, without=("effects", "joint", "components")) | {
        "retained_indices": list(retained),
        "retained_features": list(retained.values()),
        "selection": first["selection"] | {"notes": notes},
        "options": first["options"] | {"label": first["options"].get("classes_of")},
        "label_coding": None,
        "sizes": max((run["sizes"] for run in runs), key=lambda sizes: sizes["rows"]),
        "decoys": {},
        "labels": {name: only(run, keys=_FOR_EACH_LABEL) for name, (_, run) in parts.items()},
    }
