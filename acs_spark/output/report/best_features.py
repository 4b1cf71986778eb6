"""A sample of the rows of each label's best features, for the charts and the check for leakage. It is read once."""

from __future__ import annotations

import logging

from acs_spark.engines.base import Engine
from acs_spark.kernels.arrays import Array
from acs_spark.output.report import effects, page
from acs_spark.output.run_record import RunRecord
from acs_spark.passes.outcome import Outcome
from acs_spark.passes.sample_pass import Sample, sample_pass

_log = logging.getLogger(__name__)


class BestFeatures:
    def __init__(self, run: RunRecord, outcomes: dict[str, Outcome], screened: Array, engine: Engine) -> None:
        records = run.get("labels") or dict.fromkeys(outcomes, run)
        count = effects.MOST_CHARTS if len(outcomes) == 1 else effects.MOST_CHARTS // 3
        count = 0 if run["options"]["per_class"] else count  # a marker is meant to determine its class
        self.features = {name: screened[records[name]["retained_indices"][:count]].tolist() for name in outcomes}
        self._plans, self._engine = {name: outcome.plan for name, outcome in outcomes.items()}, engine
        self._samples: dict[str, Sample] = {}

    def of(self, label: str) -> Sample | None:
        if label not in self._samples and self.features[label]:
            try:
                plan, features = self._plans[label], self.features[label]
                self._samples[label] = sample_pass(plan, features, effects.SAMPLE_ROWS, self._engine, "Drawing")
            except Exception:  # the table or its session may be gone by now; the report says that it has no charts
                _log.warning("The rows of the best features for %r could not be read.", label, exc_info=True)
        return self._samples.get(label)

    def for_charts(self) -> dict[str, tuple[effects.Subject, Sample] | None]:
        """By label. It holds no source."""
        samples = {label: self.of(label) for label in list(self._plans)[: page.LABELS]}
        return {
            label: (effects.Subject.of(plan, self.features[label]), sample) if (sample := samples.get(label)) else None
            for label, plan in self._plans.items()
        }
