"""This module writes and reads components.parquet, which holds the merged state as plain numbers.

The file has a row for each label and feature. `combine` merges the files of several results.
"""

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

_FINGERPRINT_DECIMALS = 7
"""Scores are rounded to this many decimals for a fingerprint, which hides the order in which states were merged."""


class StoredState(NamedTuple):
    """A stored state is the merged state of one label, with the name of each feature along its last axis."""

    features: list[str]
    state: State


def kept_of(outcome: Outcome, screened: Array) -> tuple[StoredState, ComponentFacts]:
    """Return the components to store, and the facts that the record needs to reconcile them with another run's.

    `screened` holds the places of the result's features among those that were read, with the shape (features,).
    """
    plan = outcome.plan
    table = plan.table
    kind = plan.analysis.label
    features = [table.features[index] for index in screened]
    stored = StoredState(features, mapped(lambda values: values[..., screened], outcome.state))
    is_by_class = kind.nominal or any(measure.needs_classes for measure in plan.options.measure)
    facts: ComponentFacts = {
        "parts": [_fingerprint(stored, outcome, screened)],
        "nominal": kind.nominal,
        "are_classes": table.label.are_classes,
        "codes": kind.classes.tolist() if kind.classes is not None and is_by_class else None,
        "given": sorted(table.given_names(table.roles.given_features)),
        "covariates": _covariates(plan),
        "anchors": {name: str(offset) for name, offset in table.roles.conversion.offsets.items()},
        "label_range": plan.analysis.design.label_range,
        "people": _people(plan),
    }
    return stored, facts


def _fingerprint(stored: StoredState, outcome: Outcome, screened: Array) -> str:
    """Return a hash of the features' counts, ranges and scores, by which `combine` catches a run given twice."""
    moments = stored.state.moments
    summaries = [moments.n, moments.low_x, moments.high_x]
    for found in outcome.scores.values():
        rounded = np.round(np.nan_to_num(found.score[screened]), _FINGERPRINT_DECIMALS)
        # Adding 0.0 hides the sign of a zero.
        summaries.append(rounded + 0.0)
    by_name = np.array(summaries)[:, np.argsort(stored.features)]  # (summaries, features)
    return hashlib.sha256(by_name.tobytes()).hexdigest()


def _people(plan: Plan) -> str | None:
    """Return a fingerprint of a .bed's samples and of the label's counts, or None for any other input."""
    samples = plan.table.source.details.get("samples_sha256")
    if samples is None:
        return None
    counts = plan.row_counts.label
    return hashlib.sha256(repr((samples, counts.labelled, counts.low, counts.high)).encode()).hexdigest()


def _covariates(plan: Plan) -> list[list[Any]] | None:
    """Return each covariate of least squares as the name of its column, and the code of its level or None."""
    if not plan.analysis.has_covariates:
        return None
    names = plan.table.given_names(plan.table.roles.given_features)
    return [[names[column], level] for column, level in plan.analysis.covariates]


def _table_of(label: str, stored: StoredState) -> pd.DataFrame:
    """Return one label's rows of the file. A quantity with several numbers for each feature is a column of lists."""
    columns: dict[str, Any] = {"label": label, "feature": stored.features} | stored.state.moments._asdict()
    for key, average in stored.state.averages.items():
        columns[f"{key}: weight"] = average.weight
        for name, values in average.means.items():
            if values.ndim == 1:
                columns[f"{key}: {name}"] = values
            else:
                by_feature = values.reshape(-1, len(stored.features)).T  # (features, numbers for each feature)
                columns[f"{key}: {name}"] = list(by_feature)
    return pd.DataFrame(columns)


def to_parquet(labels: Mapping[str, StoredState]) -> bytes:
    """Return the file that holds the state of each label."""
    tables = [_table_of(label, stored) for label, stored in labels.items()]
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
        for name, quantity in declared.quantities.items():
            values = column(f"{key}: {name}")
            means[name] = values.reshape(*quantity.stored_shape(len(values)), len(table))
        averages[key] = Average(column(f"{key}: weight")[0], means)
    moments = Moments(*(column(name)[0] for name in Moments._fields))
    return StoredState(table["feature"].to_pylist(), State(moments, averages))
