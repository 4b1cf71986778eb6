"""Everything that is settled before a feature is read: the label, the statistics, the segments and the route."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from acs_spark.engines.base import Engine
from acs_spark.labels.counts import LabelCounts
from acs_spark.options import Options, missing_numbers
from acs_spark.passes.label_pass import label_pass
from acs_spark.passes.partitioning import Partitioning, segment_notes
from acs_spark.passes.routes import choose_route
from acs_spark.passes.routes.base import Route, Workload
from acs_spark.passes.table import Table
from acs_spark.statistics.measure import LabelKind, Measure
from acs_spark.statistics.scoring import Scoring

_RARE_SHARE = 0.05
_FAR_DEVIATIONS = 7


@dataclass
class Plan:
    table: Table
    options: Options
    counts: LabelCounts
    scoring: Scoring
    partitioning: Partitioning
    route: Route
    fragile_tests: list[str]
    notes: list[str]


def make_plan(table: Table, options: Options, engine: Engine, wanted: Sequence[tuple[Measure, str]] = ()) -> Plan:
    """Runs the label pass. `wanted` pairs measures with methods of their own, in place of those in `options`."""
    census = label_pass(table, options, engine)
    kind = table.label.check(census.label, options.measure)
    scoring = Scoring(
        wanted or [(measure, options.method) for measure in options.measure],
        kind,
        weights=options.weights,
        missing=missing_numbers(options.null_values),
    )
    partitioning = Partitioning.of(census, options, scoring)
    workload = Workload(
        partitioning.sizes,
        len(table.features),
        scoring.width,
        engine.slots,
        table.source.access(table.roles),
        options.repeats,
        stored=options.partitioning == "stored",
    )
    notes = [
        *table.source.notes,
        *table.label.notes(census.label),
        *segment_notes(census, partitioning.sizes, options, scoring),
    ]
    fragile = _fragile_tests(census.label, kind, options)
    return Plan(table, options, census.label, scoring, partitioning, choose_route(workload), fragile, notes)


def _fragile_tests(label: LabelCounts, kind: LabelKind, options: Options) -> list[str]:
    """The measures whose p-values this label can make too small for sparse features; see docs/measures.md."""
    rows, (_, mean, squares) = label.labelled, dataclasses.astuple(label.spread)
    counts = label.values or Counter()
    rare_classes = kind.nominal and min(counts.values()) < _RARE_SHARE * rows
    nearly_constant = max(counts.values(), default=0) > (1 - _RARE_SHARE) * rows
    far_values = max(label.high - mean, mean - label.low) > _FAR_DEVIATIONS * math.sqrt(squares / rows)
    return [
        measure.name
        for measure in options.measure
        if rare_classes or nearly_constant or (far_values and not kind.nominal and measure.name in ("pearson", "dcor"))
    ]
