"""components.parquet: the merged state, as plain numbers. It has a row for each label and feature."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from acs_spark.kernels.arrays import Array
from acs_spark.output.run_record import ComponentFacts
from acs_spark.passes.outcome import Outcome
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.state import Average, Moments, State, combine


class Components(NamedTuple):
    """Of one label."""

    features: list[str]
    state: State


def kept_of(outcome: Outcome, screened: Array) -> tuple[Components, ComponentFacts]:
    """The components to store, and what the record needs to reconcile them with another run's."""
    plan, state = outcome.plan, combine(lambda arrays: arrays[0][..., screened], [outcome.state])
    table, kind = plan.table, plan.scoring.label
    features, by_class = (
        [table.features[index] for index in screened],
        any(each.needs_classes for each in plan.options.measure),
    )
    # A fingerprint catches one run that is given twice. Rounding hides the order of merging, and + 0.0 a zero's sign.
    scores = [np.round(np.nan_to_num(found.score[screened]), 7) + 0.0 for found in outcome.scores.values()]
    facts = np.array([state.moments.n, state.moments.low_x, state.moments.high_x, *scores])
    return Components(features, state), {
        "parts": [hashlib.sha256(facts[:, np.argsort(features)].tobytes()).hexdigest()],
        "nominal": kind.nominal,
        "are_classes": table.label.are_classes,
        "codes": kind.classes.tolist() if kind.classes is not None and (kind.nominal or by_class) else None,
        "given": sorted(table.given_names(table.roles.given_features)),
        "anchors": {name: str(offset) for name, offset in table.roles.conversion.offsets.items()},
    }


def to_parquet(labels: Mapping[str, Components]) -> bytes:
    tables = []
    for label, (features, state) in labels.items():
        columns: dict[str, Any] = {"label": label, "feature": features} | state.moments._asdict()
        for key, (weight, means) in state.averages.items():
            columns[f"{key}: weight"] = weight
            for name, values in means.items():
                columns[f"{key}: {name}"] = values if values.ndim == 1 else list(values.reshape(-1, len(features)).T)
        tables.append(pd.DataFrame(columns))
    sink = pa.BufferOutputStream()
    table = pa.Table.from_pandas(pd.concat(tables), preserve_index=False).replace_schema_metadata()
    pq.write_table(table, sink, use_dictionary=["label"], write_statistics=False)
    return sink.getvalue().to_pybytes()


def from_parquet(data: bytes, label: str, scoring: Scoring, by_class: Sequence[str]) -> Components:
    """`by_class` names the averages whose components have a value for each class."""
    table = pq.ParquetFile(pa.BufferReader(data)).read()
    table = table.filter(pa.array(table["label"].to_numpy() == label))

    def column(name: str, has_classes: bool = False) -> Array:
        values = table[name].combine_chunks()
        if has_classes:
            return values.flatten().cast(pa.float64()).to_numpy(zero_copy_only=False).reshape(len(values), -1).T
        return values.cast(pa.float64()).to_numpy(zero_copy_only=False)

    averages = {
        key: Average(
            column(f"{key}: weight"), {name: column(f"{key}: {name}", key in by_class) for name in transform.degrees}
        )
        for key, transform in scoring.transforms.items()
    }
    # Sums of contrasts are there only for a feature that has them, and never before format version 3.
    for key in scoring.contrasts.transforms:
        if f"{key}: weight" in table.column_names and not table[f"{key}: weight"].null_count:
            names = [name.removeprefix(f"{key}: ") for name in table.column_names if name.startswith(f"{key}: ")]
            sums = {name: column(f"{key}: {name}", True).reshape(2, -1, len(table)) for name in names[1:]}
            averages[key] = Average(column(f"{key}: weight"), sums)
    return Components(table["feature"].to_pylist(), State(Moments(*map(column, Moments._fields)), averages))
