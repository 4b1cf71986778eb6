"""Turn a block of whole segments into a partial result. Every route ends here."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.passes.oddities import Oddities
from acs_spark.passes.rows import RowReader, Rows
from acs_spark.statistics.blocks import Block
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.segments import Segments
from acs_spark.statistics.state import State


class Partial(NamedTuple):
    """One block of features on some of the rows."""

    state: State
    decoys: State | None
    rows: int
    position_sum: int
    oddities: Oddities
    receipt: int = 0
    """The sum of its packets' receipts. Over a whole shuffle they cancel."""


@dataclass
class Scorer:
    scoring: Scoring
    decoy_sources: Array
    decoy_keys: Array
    step: str = "Scoring"

    @property
    def decoy_bytes(self) -> int:
        return 8 * len(self.decoy_keys) * self.scoring.width

    def divide(self, reader: RowReader, rows: Rows, chosen: Array, repeats: Iterable[int]) -> dict[int, Segments]:
        """The segments of the `chosen` rows in each repeat."""
        if self.scoring.is_centralized and not len(self.decoy_keys):
            return dict.fromkeys(repeats, Segments(rows.label, None, chosen))
        return {repeat: Segments(rows.label, reader.segments(rows, repeat), chosen) for repeat in repeats}

    def score(self, span: range, block: Block, partitions: dict[int, Segments], position: Array) -> Partial:
        """`block` holds the features `span`, and `partitions` its rows as each repeat divides them."""
        states = (
            segments.summarize(block, self.scoring, first_partition=repeat == 0)
            for repeat, segments in partitions.items()
        )
        own, decoys = slice(*np.searchsorted(self.decoy_sources, [span.start, span.stop])), None
        # Decoys permuted anew for each repeat would be steadier than real features, and too easy to beat.
        if 0 in partitions and own.stop > own.start:
            decoys = partitions[0].summarize_decoys(
                block, self.scoring, self.decoy_sources[own] - span.start, self.decoy_keys[own], position
            )
        taken = next(iter(partitions.values())).rows
        rows, position_sum = len(partitions) * len(taken), len(partitions) * int(position[taken].sum())
        state = reduce(self.scoring.merge, states)
        oddities = Oddities.of(block, state.moments, taken, position, self.scoring.missing)
        return Partial(state, decoys, rows, position_sum, oddities)

    def merge(self, left: Partial, right: Partial) -> Partial:
        decoys = (
            self.scoring.merge(left.decoys, right.decoys)
            if left.decoys and right.decoys
            else left.decoys or right.decoys
        )
        return Partial(
            self.scoring.merge(left.state, right.state),
            decoys,
            left.rows + right.rows,
            left.position_sum + right.position_sum,
            left.oddities.merge(right.oddities),
            left.receipt + right.receipt,
        )
