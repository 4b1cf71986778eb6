"""Each task of this route reads a random sample of the row groups, by blocks of columns.

`passes/partitioning/row_group_samples.py` draws the samples.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.passes.routes import columns
from acs_spark.passes.routes.base import Workload
from acs_spark.sources.base import MOST_DECODINGS


class StripedRoute(columns.ColumnsRoute):
    """The striped route is the columns route with a segment set for each sample. Their partial results are merged."""

    name = "striped"
    summary = "each task reads a sample of row groups from all over the table; nothing is shuffled"

    @classmethod
    def applies(cls, workload: Workload) -> bool:
        return workload.sample_edges is not None

    @staticmethod
    def most_rows(workload: Workload) -> int:
        """Return the most rows that a sample of the row groups may have, for one task to hold it."""
        return max(1, int(columns.COLUMN_ROWS * workload.access.kept_share / workload.row_cost))

    def _segment_sets(self) -> Array:
        return np.asarray(self.workload.sample_edges)

    def beats_a_shuffle(self) -> bool:
        """Return whether this route is cheaper than a shuffle.

        It may not be for an array column, which is decoded whole, and again for each share of its features that memory
        can hold.
        """
        load = self.workload
        values = self.set_rows * load.features * load.density / load.access.kept_share
        return not load.access.whole_rows or values <= MOST_DECODINGS * load.access.scan_values
