"""Everything that is settled before a feature is read: the label, the statistics, the segments and the route."""

from __future__ import annotations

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
from acs_spark.statistics.measure import Measure
from acs_spark.statistics.scoring import Scoring


@dataclass
class Plan:
    table: Table
    options: Options
    counts: LabelCounts
    scoring: Scoring
    partitioning: Partitioning
    route: Route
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
    return Plan(table, options, census.label, scoring, partitioning, choose_route(workload), notes)
