"""The ways in which rows reach the tasks that score them. Each is a `Route`, which a source and an engine carry out.

Read `stored.py` first: it is the algorithm in plain Spark. `columns.py` is the usual route for Parquet.
"""

from __future__ import annotations

from acs_spark.passes.routes.base import Route, Workload
from acs_spark.passes.routes.columns import ColumnsRoute
from acs_spark.passes.routes.shuffle import ShuffleRoute
from acs_spark.passes.routes.stored import StoredRoute
from acs_spark.passes.routes.striped import StripedRoute

ROUTES: tuple[type[Route], ...] = (ColumnsRoute, StripedRoute, StoredRoute, ShuffleRoute)
"""Cheapest first. The last always applies."""


def choose_route(workload: Workload) -> Route:
    return next(route(workload) for route in ROUTES if route.applies(workload))
