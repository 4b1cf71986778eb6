"""`pearson` for any number of labels: one product of the features with the centred labels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.linear.feature_sums import feature_sums
from acs_spark.statistics.linear.multipliers import FeatureSums, Multipliers
from acs_spark.statistics.randomness import Decoys
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.segments import Segments, summarize_each_label
from acs_spark.statistics.state import State, in_order, mapped
from acs_spark.statistics.tiles.blocks import Block
from acs_spark.statistics.tiles.summed_tile import SummedCells
from acs_spark.statistics.tiles.tile import CellMoments, Cells, Tile


def moments_tile(sums: FeatureSums, covariance: Array, label: CellMoments, infinite: Array | None = None) -> Tile:
    """With all the rows as one segment. `covariance` and the `label`'s moments are by label, and then by feature."""
    sides, count = (sums.moments._replace(covariance=covariance), label), sums.n[:, None]
    x, y = (SummedCells.of_moments(CellMoments(*(each[..., None] for each in side)), count) for side in sides)
    return Tile(x, y, 0.0 if infinite is None else infinite[:, None])


class Correlations:
    """This class makes the states of `pearson` for several labels that are present in the same rows."""

    def __init__(
        self,
        scorings: Sequence[Scoring],
        segments_of: Callable[[int], Segments],
        labels: Array,
        rows: Array,
        height: int,
    ) -> None:
        """`labels` is by label, and holds the `rows` of blocks that have `height` rows."""
        self.scorings = scorings
        self.segments_of = segments_of
        cells = Cells(labels, np.array([0, len(rows)]))
        self.label_moments, self.by = cells.moments, Multipliers.of(cells, rows, height)

    def summarize(self, block: Block, are_categories: Array, *, first_partition: bool = True) -> Iterator[State]:
        if isinstance(block, Decoys):  # they are permuted inside each label's segments
            yield from summarize_each_label(
                block, self.scorings, self.segments_of, are_categories, first_partition=first_partition
            )
            return
        sums = feature_sums(block, self.by)
        tile = moments_tile(sums, sums.moments.covariance, self.label_moments)
        states = self.scorings[0].summarize_labels(tile, len(self.scorings), first_partition=first_partition)
        # A feature with gaps needs the label's moments on its own rows, and a test of those gaps.
        is_apart = (sums.n < len(self.by.rows)) | are_categories
        if not is_apart.any():
            yield from states
            return
        apart, others = np.flatnonzero(is_apart), np.flatnonzero(~is_apart)
        by_tiles = summarize_each_label(
            block.choose(apart), self.scorings, self.segments_of, are_categories[apart], first_partition=first_partition
        )
        for state, of_apart in zip(states, by_tiles, strict=True):
            yield in_order([(others, mapped(lambda values: values[..., others], state)), (apart, of_apart)])
