"""This module samples the rows of each label's best features, for the charts and for the check for leakage."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pyarrow as pa

from acs_spark.engines.base import Engine
from acs_spark.kernels.arrays import Array
from acs_spark.output.report import effects, page
from acs_spark.output.run_record import RunRecord
from acs_spark.passes.outcome import Outcome
from acs_spark.passes.plan import Plan
from acs_spark.passes.scans import RowScan, Sample
from acs_spark.sources.values import arrow

_log = logging.getLogger(__name__)
_CHARTS_WITH_SEVERAL_LABELS = effects.MOST_CHARTS // 3
"""Each of several labels gets only this many charts, which keeps the report short."""
_Samples = dict[str, tuple[effects.Subject, Sample] | None]
"""The effects of each label are computed from a subject and a sample. A label that gets no charts has None."""


def _sample(plan: Plan, features: list[int], engine: Engine) -> Sample:
    """Return a sample of the features. A category of text comes with its words too, which name its levels."""
    table = plan.table
    categories = table.roles.conversion.categories.intersection(table.features[index] for index in features)
    columns = table.source.columns if categories else []
    texts = [column for column in columns if column.name in categories and column.kind == "text"]
    return RowScan(plan, features, texts, _words).sample(engine, effects.SAMPLE_ROWS, "Drawing")[0]


def _words(values: pa.Array | pa.ChunkedArray) -> Array:
    """Return a column as Python strings, with the shape (rows,)."""
    return arrow.to_texts(values).to_numpy(zero_copy_only=False)


def _effects_of(samples: _Samples) -> dict[str, list[Any]]:
    return {label: effects.effects_of(*sampled) if sampled else [] for label, sampled in samples.items()}


class BestFeatures:
    """The best features of a run are the first that each label retains. Their rows are read once, when first needed."""

    def __init__(self, run: RunRecord, outcomes: Sequence[Outcome], screened: Array, engine: Engine) -> None:
        """Choose the features. `screened` (features,) holds the places of the result's among those that were read."""
        self._plans = {outcome.label_name: outcome.plan for outcome in outcomes}
        self._engine = engine
        if outcomes[0].plan.analysis.scores_each_class:
            # A marker is meant to determine its class.
            count = 0
        elif len(outcomes) == 1:
            count = effects.MOST_CHARTS
        else:
            count = _CHARTS_WITH_SEVERAL_LABELS
        records = run.get("labels") or dict.fromkeys(self._plans, run)
        self.features = {name: screened[records[name]["retained_indices"][:count]].tolist() for name in self._plans}
        """`features` holds each label's best features, as places among those that were read."""
        self._samples: dict[str, Sample] = {}

    def of(self, label: str) -> Sample | None:
        """Return the sample of a label's best features, or None if it has none or their rows cannot be read."""
        if label not in self._samples and self.features[label]:
            try:
                self._samples[label] = _sample(self._plans[label], self.features[label], self._engine)
            except Exception:
                # The table or its session may be gone by this time. The report then says that it has no charts.
                _log.warning("The rows of the best features for %r could not be read.", label, exc_info=True)
        return self._samples.get(label)

    def effects_when_wanted(self) -> Callable[[], dict[str, list[Any]]]:
        """Return the function that gives each label's effects. Rows in files are read only if it is called."""
        if next(iter(self._plans.values())).route.workload.access.in_memory:
            # Data in memory may change, and the result must not keep it alive, so its rows are taken at once.
            return partial(_effects_of, self._for_charts())
        return lambda: _effects_of(self._for_charts())

    def _for_charts(self) -> _Samples:
        """Read the samples of the labels that the report shows. The result holds no source."""
        samples: _Samples = dict.fromkeys(self._plans)
        for label in list(self._plans)[: page.MOST_LABELS]:
            sample = self.of(label)
            if sample is not None:
                samples[label] = (effects.Subject.of(self._plans[label], self.features[label]), sample)
        return samples
