"""components.parquet: the merged state, as plain numbers. It has a row for each label and feature."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from acs_spark.kernels.arrays import Array
from acs_spark.output.run_record import ComponentFacts
from acs_spark.passes.outcome import Outcome
from acs_spark.passes.plan import Plan
from acs_spark.statistics.layout import Layout
from acs_spark.statistics.state import Average, Moments, State, mapped


class StoredState(NamedTuple):
    """Of one label."""

    features: list[str]
    state: State


def kept_of(outcome: Outcome, screened: Array) -> tuple[StoredState, ComponentFacts]:
    """The components to store, and what the record needs to reconcile them with another run's."""
    plan, state = outcome.plan, mapped(lambda values: values[..., screened], outcome.state)
    table, kind = plan.table, plan.analysis.label
    features, by_class = (
        [table.features[index] for index in screened],
        any(each.needs_classes for each in plan.options.measure),
    )
    # A fingerprint catches one run that is given twice. Rounding hides the order of merging, and + 0.0 a zero's sign.
    scores = [np.round(np.nan_to_num(found.score[screened]), 7) + 0.0 for found in outcome.scores.values()]
    facts = np.array([state.moments.n, state.moments.low_x, state.moments.high_x, *scores])
    return StoredState(features, state), {
        "parts": [hashlib.sha256(facts[:, np.argsort(features)].tobytes()).hexdigest()],
        "nominal": kind.nominal,
        "are_classes": table.label.are_classes,
        "codes": kind.classes.tolist() if kind.classes is not None and (kind.nominal or by_class) else None,
        "given": sorted(table.given_names(table.roles.given_features)),
        "covariates": _covariates(plan),
        "anchors": {name: str(offset) for name, offset in table.roles.conversion.offsets.items()},
        "label_range": plan.analysis.design.label_range,
        "people": _people(plan),
    }


def _people(plan: Plan) -> str | None:
    if (samples := plan.table.source.details.get("samples_sha256")) is None:
        return None
    counts = plan.row_counts.label
    return hashlib.sha256(repr((samples, counts.labelled, counts.low, counts.high)).encode()).hexdigest()


def _covariates(plan: Plan) -> list[list[Any]] | None:
    if not plan.analysis.has_covariates:
        return None
    names = plan.table.given_names(plan.table.roles.given_features)
    return [[names[column], level] for column, level in plan.analysis.covariates]


def to_parquet(labels: Mapping[str, StoredState]) -> bytes:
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


def from_parquet(data: bytes, label: str, layout: Layout) -> StoredState:
    """Read the state of one label, whose averages `layout` declares."""
    table = pq.ParquetFile(pa.BufferReader(data)).read()
    table = table.filter(pa.array(table["label"].to_numpy() == label))

    def column(name: str) -> Array:
        """Return a column with the shape (numbers for each feature, features)."""
        values = table[name].combine_chunks()
        numbers = values.flatten() if pa.types.is_list(values.type) else values
        return numbers.cast(pa.float64()).to_numpy(zero_copy_only=False).reshape(len(table), -1).T

    averages = {}
    for key, declared in layout.averages.items():
        # A column that only another label has is null for this one.
        is_stored = f"{key}: weight" in table.column_names and not table[f"{key}: weight"].null_count
        if not is_stored and declared.presence != "always":
            continue
        means = {}
        for name, component in declared.components.items():
            values = column(f"{key}: {name}")
            means[name] = values.reshape(*component.stored_shape(len(values)), len(table))
        averages[key] = Average(column(f"{key}: weight")[0], means)
    moments = Moments(*(column(name)[0] for name in Moments._fields))
    return StoredState(table["feature"].to_pylist(), State(moments, averages))
