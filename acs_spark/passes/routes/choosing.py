"""This module chooses the segments and the route of a plan together, since each depends on the other."""

from __future__ import annotations

from dataclasses import replace

from acs_spark.analyses.base import Analysis
from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError
from acs_spark.options import Options
from acs_spark.passes.counting.row_counts import RowCounts
from acs_spark.passes.partitioning.segments import Partitioning
from acs_spark.passes.routes import choose_route
from acs_spark.passes.routes.base import Route, Workload
from acs_spark.passes.routes.striped import StripedRoute
from acs_spark.passes.table import Table

_JOINT_GIVEN = 12
"""The passes of a joint search carry about this many members as given columns. It only serves to estimate memory."""
_STRIPED_MARGIN = 1.1
"""Row groups are dealt whole, so a sample of them may exceed the rows that a task should hold by this factor."""


def segments_and_route(
    table: Table, row_counts: RowCounts, options: Options, analysis: Analysis, engine: Engine
) -> tuple[Partitioning, Route]:
    """Return the cheapest route for random segments, or striped segments if they are asked for or save a shuffle."""
    partitioning = Partitioning.of(row_counts, options, analysis)
    workload = _workload(table, partitioning, options, analysis, engine)
    route = choose_route(workload)
    access = workload.access
    wants_striped = options.partitioning == "striped"
    if wants_striped and not access.by_row_group:
        frame = f" This DataFrame is {access.reason}." if access.reason else ""
        raise ScreeningError(
            "--partitioning striped deals out the row groups of Parquet files that pyarrow reads, and this input is "
            f"not such files.{frame} Leave it out, or write the table to Parquet."
        )
    is_left_open = options.partitioning is None and options.is_random
    may_save_a_shuffle = is_left_open and access.by_row_group and route.shuffled_bytes > 0
    if partitioning.deals_groups or not (wants_striped or may_save_a_shuffle):
        return partitioning, route
    most_rows = StripedRoute.most_rows(workload)
    striped = partitioning.striped(most_rows)
    striped_route = StripedRoute(replace(workload, sizes=striped.sizes, sample_edges=striped.sample_edges))
    fits = striped_route.set_rows <= _STRIPED_MARGIN * most_rows
    if wants_striped and not fits:
        raise ScreeningError(
            f"A sample of the row groups would have {striped_route.set_rows:,} rows, more than a task can hold. "
            "Write smaller row groups, give more --segments, or use --partitioning random."
        )
    if wants_striped or (fits and striped.has_enough_row_groups and striped_route.beats_a_shuffle()):
        return striped, striped_route
    return partitioning, route


def _workload(
    table: Table, partitioning: Partitioning, options: Options, analysis: Analysis, engine: Engine
) -> Workload:
    """Gather all that the choice of a route depends on."""
    states = len(table.labels) * analysis.states_in_a_task
    given = len(table.given_names(table.roles.given_features)) + len(analysis.covariates)
    if options.joint:
        given += _JOINT_GIVEN
    # A task with all the rows condenses each label's state before it makes the next, unless the state must still merge.
    condenses = not options.keep_components and options.repeats == 1
    return Workload(
        sizes=partitioning.sizes,
        features=table.roles.width,
        state_width=states * analysis.layout.width,
        cores=engine.slots,
        access=table.source.access(table.roles),
        repeats=options.repeats,
        stored=options.partitioning == "stored",
        labels=len(table.labels) * analysis.labels_in_a_task,
        given=given,
        decoys=options.auxiliary or 0,
        repeated_width=(states - 1) * analysis.layout.shed_width if condenses else 0,
        sorts=analysis.scoring.sorts,
    )
