"""Turn a block of whole segments into a partial result. Every route ends here."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.passes.tasks.diagnostics import Diagnostics
from acs_spark.passes.tasks.rows import Rows
from acs_spark.passes.tasks.targets import DividedRows, Target, divide
from acs_spark.statistics.conditional.scoring import ConditionalSegments, Member
from acs_spark.statistics.randomness import Decoys
from acs_spark.statistics.state import State
from acs_spark.statistics.tiles.blocks import Block


class BlockSummary(NamedTuple):
    """Of a block, for one label."""

    state: State
    decoys: State | None
    diagnostics: Diagnostics


class Partial(NamedTuple):
    """One block of features on some of the rows."""

    summaries: list[BlockSummary | None]
    """None for a label that these rows lack."""
    rows: int
    position_sum: int
    checksum: int = 0
    """The sum of its shuffle blocks' checksums. Over a whole shuffle they cancel."""


class SegmentedRows(NamedTuple):
    """Some rows in segments, for each set of labels that are present in the same ones."""

    label_sets: list[DividedRows]
    rows: int
    position_sum: int


@dataclass
class Scorer:
    targets: list[Target]
    are_categories: Array
    """By feature."""
    given_categories: Array
    """By given column, and then by given feature."""
    decoy_sources: Array
    decoy_keys: Array
    step: str = "Scoring"
    members: Sequence[Member] = ()
    """If there are any, every feature is also a given column, and is scored given the others."""
    keeps_components: bool = False

    def result_bytes(self, features: int) -> int:
        return 8 * (features + len(self.decoy_keys)) * sum(target.scoring.width for target in self.targets)

    def warm_up(self) -> None:
        if self.targets[0].scoring.takes_sparse:  # a measure of the user's own has no kernels
            self.targets[0].scoring.warm_up()

    def divide(self, rows: Rows, chosen: Array, repeats: Iterable[int]) -> SegmentedRows:
        """`chosen` lists the rows that have a label, in order of position."""
        repeats = list(repeats)
        label_sets = divide(self.targets, rows, chosen, repeats, self.given_categories, bool(len(self.decoy_keys)))
        return SegmentedRows(
            list(label_sets), len(repeats) * len(chosen), len(repeats) * int(rows.position[chosen].sum())
        )

    def score(self, span: range, block: Block, segmented: SegmentedRows) -> Partial:
        """`block` holds the features `span`."""
        summaries: list[BlockSummary | None] = [None] * len(self.targets)
        for divided in segmented.label_sets:
            for place, summary in zip(divided.places, self._summaries(span, block, divided), strict=True):
                summaries[place] = summary
        return Partial(summaries, segmented.rows, segmented.position_sum)

    def _summaries(self, span: range, block: Block, divided: DividedRows) -> Iterator[BlockSummary]:
        kinds, diagnostics = self.are_categories[span.start : span.stop], None
        by_repeat = [self._states(span, block, divided, repeat) for repeat in divided.by_repeat]
        copies, decoys = slice(*np.searchsorted(self.decoy_sources, [span.start, span.stop])), None
        # Decoys permuted anew for each repeat would be steadier than real features, and too easy to beat.
        if 0 in divided.by_repeat and copies.stop > copies.start:
            first, sources = divided.by_repeat[0], self.decoy_sources[copies] - span.start
            segment = first.segments_of(0).segment_of_rows()
            decoys = first.summarize(
                Decoys(block, sources, self.decoy_keys[copies], divided.position, segment), kinds[sources]
            )
        for place, *states in zip(divided.places, *by_repeat, strict=True):
            scoring = self.targets[place].scoring
            state = reduce(scoring.merge, states)
            state = scoring.condensed(state) if divided.is_whole and not self.keeps_components else state
            if diagnostics is None:
                counted = kinds & (0 in divided.by_repeat)  # levels are counted in the first repeat alone
                diagnostics = Diagnostics.of(
                    block, state.moments, counted, divided.rows, divided.position, scoring.missing
                )
            yield BlockSummary(state, next(decoys) if decoys else None, diagnostics)

    def _states(self, span: range, block: Block, divided: DividedRows, repeat: int) -> Iterator[State]:
        labels, features = divided.by_repeat[repeat], slice(span.start, span.stop)
        if not self.members:
            return labels.summarize(block, self.are_categories[features], first_partition=repeat == 0)
        segments = labels.segments_of(0)
        assert isinstance(segments, ConditionalSegments)
        return iter([segments.summarize_members(block, labels.scorings[0], self.members[features])])

    def merge(self, left: Partial, right: Partial) -> Partial:
        def merged(target: Target, one: BlockSummary | None, other: BlockSummary | None) -> BlockSummary | None:
            if one is None or other is None:
                return one or other
            merge = target.scoring.merge
            decoys = merge(one.decoys, other.decoys) if one.decoys and other.decoys else one.decoys or other.decoys
            return BlockSummary(merge(one.state, other.state), decoys, one.diagnostics.merge(other.diagnostics))

        summaries = list(map(merged, self.targets, left.summaries, right.summaries))
        return Partial(
            summaries, left.rows + right.rows, left.position_sum + right.position_sum, left.checksum + right.checksum
        )
