"""This package holds the routes, which are the ways in which whole segments reach the tasks that score them.

Read `stored.py` first. It is the algorithm in the plain shape of a Spark job, where `treeAggregate` averages the
components of the segments. `columns.py` is the default route for Parquet and for data in memory. There each task has
all the segments of its features and averages them itself, and Spark only gathers the blocks. `striped.py` does the
same on samples of a long table, whose results are then merged. `shuffle.py` serves every other input.

`base.py` says what a route is, and `choosing.py` chooses one together with the segments.
"""

from __future__ import annotations

from acs_spark.passes.routes.base import Route, Workload
from acs_spark.passes.routes.columns import ColumnsRoute
from acs_spark.passes.routes.shuffle import ShuffleRoute
from acs_spark.passes.routes.stored import StoredRoute
from acs_spark.passes.routes.striped import StripedRoute

ROUTES: tuple[type[Route], ...] = (ColumnsRoute, StripedRoute, StoredRoute, ShuffleRoute)
"""The routes are listed with the cheapest first. The last one always applies."""


def choose_route(workload: Workload) -> Route:
    """Return the cheapest route that applies to the workload."""
    return next(route(workload) for route in ROUTES if route.applies(workload))
