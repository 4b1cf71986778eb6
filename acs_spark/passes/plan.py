"""Everything that is settled before a feature is read: the label, the statistics, the segments and the route."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError
from acs_spark.options import Options, missing_numbers
from acs_spark.passes import bands
from acs_spark.passes.census import Census
from acs_spark.passes.label_pass import label_pass, take_census
from acs_spark.passes.partitioning import Partitioning, segment_notes
from acs_spark.passes.routes import choose_route
from acs_spark.passes.routes.base import Route, Workload
from acs_spark.passes.routes.striped import StripedRoute
from acs_spark.passes.table import Table
from acs_spark.sources.base import Source
from acs_spark.statistics.measure import Measure
from acs_spark.statistics.scoring import Scoring


@dataclass
class Plan:
    table: Table
    options: Options
    census: Census
    scoring: Scoring
    partitioning: Partitioning
    route: Route
    notes: list[str]

    def recount(self, engine: Engine) -> bool:
        """Spark cuts a frame by the number of cores. If the same rows now come in other pieces, plan for those."""
        census = take_census(self.table, self.options, engine)
        if census.pieces == self.census.pieces or census.label.labelled != self.census.label.labelled:
            return False
        self.census = census
        self.partitioning, self.route = _cut(self.table, census, self.options, self.scoring, engine)
        return True


def make_plan(
    source: Source, label: str, options: Options, engine: Engine, wanted: Sequence[tuple[Measure, str]] = ()
) -> Plan:
    """Runs the label pass. `wanted` pairs measures with methods of their own, in place of those in `options`."""
    table, census = label_pass(source, label, options, engine)
    scoring = Scoring(
        wanted or [(measure, options.method) for measure in options.measure],
        table.label.check(census.label, options.measure),
        weights=options.weights,
        missing=missing_numbers(options.null_values),
    )
    partitioning, route = _cut(table, census, options, scoring, engine)
    notes = [
        *table.source.notes,
        *table.roles.notes,
        *table.label.notes(census.label),
        *segment_notes(census, partitioning.sizes, options, scoring),
    ]
    if not _has_enough_row_groups(partitioning) and route.group_count > 1:
        notes.append(
            f"A band has only about {len(partitioning.positions) // route.group_count} row groups. With fewer than "
            f"{bands.ROW_GROUPS}, scores can mislead if the rows are sorted. Use --partitioning random."
        )
    return Plan(table, options, census, scoring, partitioning, route, notes)


def _has_enough_row_groups(partitioning: Partitioning) -> bool:
    return partitioning.bands is None or len(partitioning.positions) >= bands.ROW_GROUPS * (len(partitioning.bands) - 1)


def _cut(
    table: Table, census: Census, options: Options, scoring: Scoring, engine: Engine
) -> tuple[Partitioning, Route]:
    partitioning, access = Partitioning.of(census, options, scoring), table.source.access(table.roles)
    stored, asked = options.partitioning == "stored", options.partitioning == "striped"
    load = Workload(partitioning.sizes, table.roles.width, scoring.width, engine.slots, access, options.repeats, stored)
    route = choose_route(load)
    if asked and not access.by_row_group:
        frame = f" This DataFrame is {access.reason}." if access.reason else ""
        raise ScreeningError(
            "--partitioning striped deals out the row groups of Parquet files that pyarrow reads, and this input is "
            f"not such files.{frame} Leave it out, or write the table to Parquet."
        )
    if asked or (options.partitioning is None and options.is_random and access.by_row_group and route.shuffled_bytes):
        striped = partitioning.striped(StripedRoute.most_rows(load))
        banded = StripedRoute(replace(load, sizes=striped.sizes, bands=striped.bands))
        fits = banded.group_rows <= 1.1 * StripedRoute.most_rows(load)
        if asked and not fits:
            raise ScreeningError(
                f"A band would have {banded.group_rows:,} rows, more than a task can hold. Write smaller row groups, "
                "give more --segments, or use --partitioning random."
            )
        if asked or (fits and _has_enough_row_groups(striped) and banded.beats_a_shuffle()):
            return striped, banded
    return partitioning, route
