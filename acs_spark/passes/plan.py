"""A plan is all that is settled before a feature is read: the table, the analysis, the segments and the route.

A plan never changes. `planning.py` makes the first one, and a later step that learns more returns a new one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from acs_spark.analyses.base import Analysis
from acs_spark.engines.base import Engine
from acs_spark.errors import UnstableInput
from acs_spark.kernels.arrays import Array
from acs_spark.options import Options
from acs_spark.passes.counting.label_pass import read_labels
from acs_spark.passes.counting.row_counts import RowCounts
from acs_spark.passes.partitioning.segments import Partitioning
from acs_spark.passes.routes import choose_route
from acs_spark.passes.routes.base import Route
from acs_spark.passes.routes.choosing import segments_and_route
from acs_spark.passes.table import Table
from acs_spark.sources.base import Roles

_RECOUNTS = 3
"""A DataFrame may be found cut into other Spark partitions this often, as when executors join, before the run fails.

The number is set by judgement.
"""
Result = TypeVar("Result")


@dataclass(frozen=True)
class Plan:
    """A plan serves one label or, if its table has several, the pass that reads their rows together."""

    table: Table
    options: Options
    row_counts: RowCounts
    analysis: Analysis
    partitioning: Partitioning
    route: Route

    @classmethod
    def of(cls, table: Table, options: Options, row_counts: RowCounts, analysis: Analysis, engine: Engine) -> Plan:
        """Make the plan, with the segments and the route that suit the rest of it."""
        partitioning, route = segments_and_route(table, row_counts, options, analysis, engine)
        return cls(table, options, row_counts, analysis, partitioning, route)

    def with_analysis(self, analysis: Analysis, engine: Engine) -> Plan:
        """Return the plan of a fitted analysis. The route is chosen again if its states have become wider."""
        if analysis.layout.width == self.analysis.layout.width:
            return replace(self, analysis=analysis)
        return Plan.of(self.table, self.options, self.row_counts, analysis, engine)

    def with_roles(self, roles: Roles) -> Plan:
        """Return the plan that reads the same columns by other `roles`, such as ones with new offsets."""
        return replace(self, table=replace(self.table, roles=roles))

    def narrowed(self, features: Array, analysis: Analysis) -> Plan:
        """Return the plan of another analysis of the `features` at these ascending places, on the same segments."""
        workload = replace(
            self.route.workload, features=len(features), state_width=analysis.layout.width, repeated_width=0
        )
        return replace(self, table=self.table.narrowed(features), analysis=analysis, route=choose_route(workload))

    def recounted(self, engine: Engine) -> Plan | None:
        """Return a new plan if the same rows now come in other splits, and None if they do not."""
        found = read_labels(self.table, self.options, engine).summaries[-1]
        if found.splits == self.row_counts.splits or found.label.labelled != self.row_counts.label.labelled:
            return None
        return Plan.of(self.table, self.options, replace(found, label=self.row_counts.label), self.analysis, engine)


def with_recounts(plan: Plan, engine: Engine, attempt: Callable[[Plan], Result]) -> tuple[Result, Plan]:
    """Return the result of a pass, and the plan by which it succeeded.

    Spark cuts a DataFrame by the number of cores, so its splits change when executors join. The pass then finds other
    rows than the plan expects, and is tried again on a new count.
    """
    for _ in range(_RECOUNTS):
        try:
            return attempt(plan), plan
        except UnstableInput:
            if not plan.route.workload.access.by_partition:
                raise
            recounted = plan.recounted(engine)
            if recounted is None:
                raise
            plan = recounted
    return attempt(plan), plan


@dataclass(frozen=True)
class RunPlan:
    """The plan of a run has one `Plan` for each label, and one for the pass in which they are all scored."""

    by_label: Sequence[Plan]
    """`by_label` holds the plan of each label. With --per-class, each class counts as a label here."""
    shared: Plan
    """`shared` reads all the labels, and has the widest of their analyses. With one label, it is that label's plan."""

    def with_roles(self, roles: Roles) -> RunPlan:
        return RunPlan([plan.with_roles(roles) for plan in self.by_label], self.shared.with_roles(roles))

    def with_analyses(self, analyses: Sequence[Analysis], engine: Engine) -> RunPlan:
        """Return the plan in which each label has its fitted analysis."""
        shared = self.shared.with_analysis(widest(analyses), engine)
        pairs = zip(self.by_label, analyses, strict=True)
        if len(shared.table.labels) > 1:
            return RunPlan([plan.with_analysis(analysis, engine) for plan, analysis in pairs], shared)
        # One label column has one set of segments, even if each of its classes has a plan.
        by_label = [
            replace(plan, analysis=analysis, partitioning=shared.partitioning, route=shared.route)
            for plan, analysis in pairs
        ]
        return RunPlan(by_label, shared)

    def label_place(self, plan: Plan) -> int:
        """Return the place, among the label columns that the shared pass reads, of the one behind this plan."""
        labels = self.shared.table.labels
        return 0 if len(labels) == 1 else labels.index(plan.table.label)


def widest(analyses: Sequence[Analysis]) -> Analysis:
    """Return the analysis with the widest state, for which a pass that serves them all must make room."""
    return max(analyses, key=lambda analysis: analysis.layout.width)
