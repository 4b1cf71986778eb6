"""Labels that are present in the same rows, and so can share the work on a block.

`LabelSet` scores each label by itself, and shares only the sort. The subclasses in `linear/` and `per_class.py` share
nearly everything, for the measures that allow it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.segments import Segments
from acs_spark.statistics.state import Average, State
from acs_spark.statistics.tiles.blocks import Block
from acs_spark.statistics.tiles.shared_sorts import SharedOrders

_SHARED_VALUES = 2**23
"""The largest block whose order is kept for the next label."""


class LabelSet:
    def __init__(self, scorings: Sequence[Scoring], segments_of: Callable[[int], Segments]) -> None:
        """`segments_of` gives one label's segments. It is asked only if they are needed, and then at every block."""
        self.scorings, self.segments_of = scorings, segments_of

    def summarize(self, block: Block, are_categories: Array, *, first_partition: bool = True) -> Iterator[State]:
        """The state of the block's features, for each label in turn."""
        orders = None
        for place, scoring in enumerate(self.scorings):
            segments = self.segments_of(place)
            if len(self.scorings) > 1 and scoring.sorts and block.size <= _SHARED_VALUES:
                segments.orders = orders = orders or SharedOrders(segments.height)
            state = segments.summarize(block, scoring, are_categories, first_partition=first_partition)
            segments.orders = None
            yield state


def contrast_sums(
    segments: Callable[[], Segments], block: Block, scoring: Scoring, has_gaps: Array
) -> dict[str, Average]:
    """What a product cannot give: the sums for tests of groups and of gaps. Without groups, only gaps are looked at."""
    places = np.flatnonzero(has_gaps | scoring.design.has_groups)
    if not len(places):
        return {}

    def among_all(values: Array) -> Array:
        whole = np.zeros((*values.shape[:-1], block.width))
        whole[..., places] = values
        return whole

    if len(places) == block.width:
        return segments().summarize(block, scoring, np.zeros(len(places), bool)).averages
    found = segments().summarize(block.choose(places), scoring, np.zeros(len(places), bool)).averages
    return {
        key: Average(among_all(weight), {name: among_all(values) for name, values in sums.items()})
        for key, (weight, sums) in found.items()
    }
