"""This module computes `pearson` for any number of labels, by one product of the features with the centred labels."""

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
    """Return the summed tile of some features against several labels, with all the rows as one segment.

    `covariance` has the shape (labels, features), and the `label`'s moments broadcast to that. `infinite` counts each
    feature's infinite values, with the shape (features,).
    """
    count = sums.n[:, None]  # (features, 1)

    def in_one_segment(moments: CellMoments) -> SummedCells:
        return SummedCells.of_moments(CellMoments(*(values[..., None] for values in moments)), count)

    x = in_one_segment(sums.moments._replace(covariance=covariance))
    y = in_one_segment(label)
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
        """Blocks have `height` rows, of which `rows` are used. `labels` has the shape (labels, used rows).

        `segments_of` gives the segments of the label at some place, for the features that the product cannot score.
        """
        self.scorings = scorings
        self.segments_of = segments_of
        cells = Cells(labels, np.array([0, len(rows)]))
        self.label_moments = cells.moments
        self.by = Multipliers.of(cells, rows, height)

    def summarize(self, block: Block, are_categories: Array, *, first_partition: bool = True) -> Iterator[State]:
        """Yield the state of the block's features for each label. `are_categories` has the shape (features,)."""
        if isinstance(block, Decoys):  # Decoys are permuted inside each label's segments.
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
        apart = np.flatnonzero(is_apart)
        others = np.flatnonzero(~is_apart)
        by_tiles = summarize_each_label(
            block.choose(apart), self.scorings, self.segments_of, are_categories[apart], first_partition=first_partition
        )
        for state, of_apart in zip(states, by_tiles, strict=True):
            of_others = mapped(lambda values: values[..., others], state)
            yield in_order([(others, of_others), (apart, of_apart)])
