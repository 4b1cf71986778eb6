"""Turn a block of whole segments into a partial result. Every route ends here."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.passes.diagnostics import Diagnostics
from acs_spark.passes.partitioning import Partitioning
from acs_spark.passes.rows import Rows
from acs_spark.statistics.conditional.extra_terms import ExtraTerms
from acs_spark.statistics.conditional.regression import Given
from acs_spark.statistics.conditional.scoring import ConditionalScoring, ConditionalSegments, Member
from acs_spark.statistics.randomness import Decoys
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.segments import Segments
from acs_spark.statistics.state import State
from acs_spark.statistics.tiles.blocks import Block
from acs_spark.statistics.tiles.shared_sorts import SharedOrders

_SHARED_VALUES = 2**23
"""The largest block whose order is kept for the next label."""


class Target(NamedTuple):
    """One label's part in a pass."""

    scoring: Scoring
    partitioning: Partitioning
    place: int
    """Among the labels that are read."""
    terms: ExtraTerms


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


class _LabelSegments(NamedTuple):
    by_repeat: dict[int, Segments]
    position: Array
    missing_pattern: bytes
    """Labels that agree in this have the same segments."""
    is_whole: bool
    """Whether these are all the label's rows."""


class SegmentedRows(NamedTuple):
    """Some rows in segments, for each label."""

    labels: list[_LabelSegments | None]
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

    def result_bytes(self, features: int) -> int:
        return 8 * (features + len(self.decoy_keys)) * sum(target.scoring.width for target in self.targets)

    def warm_up(self) -> None:
        if self.targets[0].scoring.takes_sparse:  # a measure of the user's own has no kernels
            self.targets[0].scoring.warm_up()

    def divide(self, rows: Rows, chosen: Array, repeats: Iterable[int]) -> SegmentedRows:
        """`chosen` lists the rows that have a label, in order of position."""
        repeats = list(repeats)
        labels: list[_LabelSegments | None] = []
        for scoring, partitioning, place, terms in self.targets:
            label, position = rows.label_at(place), rows.position
            missing = np.zeros(0, bool) if rows.labels is None else np.isnan(label[chosen])
            present = chosen[~missing] if missing.any() else chosen
            is_whole = len(present) == partitioning.sizes.sum()
            if missing.any() and is_whole:  # its rows can then take their own positions
                position = np.zeros_like(position)
                position[present] = np.arange(len(present))
            if not len(present):
                labels.append(None)
                continue
            by_repeat: dict[int, Segments] = {}
            for repeat in repeats:
                if scoring.is_centralized and not len(self.decoy_keys):
                    by_repeat[repeat] = by_repeat.get(repeats[0]) or Segments(label, None, present)
                    continue
                segment = partitioning.segments(position, rows.segment, rows.group, repeat)
                if isinstance(scoring, ConditionalScoring):
                    given = Given.of(rows.given.T, self.given_categories, rows.hazard, scoring.missing)
                    by_repeat[repeat] = ConditionalSegments(label, segment, present, rows.group, given, terms)
                else:
                    by_repeat[repeat] = Segments(label, segment, present, rows.group)
            labels.append(_LabelSegments(by_repeat, position, np.packbits(missing).tobytes(), is_whole))
        return SegmentedRows(labels, len(repeats) * len(chosen), len(repeats) * int(rows.position[chosen].sum()))

    def score(self, span: range, block: Block, segmented: SegmentedRows) -> Partial:
        """`block` holds the features `span`."""
        orders: dict[tuple[bytes, int], SharedOrders] = {}
        missing_pattern = [divided.missing_pattern for divided in segmented.labels if divided]
        summaries: list[BlockSummary | None] = []
        for (scoring, *_), divided in zip(self.targets, segmented.labels, strict=True):
            if (
                divided
                and missing_pattern.count(divided.missing_pattern) > 1
                and scoring.sorts
                and block.size <= _SHARED_VALUES
            ):
                for repeat, segments in divided.by_repeat.items():
                    segments.orders = orders.setdefault(
                        (divided.missing_pattern, repeat), SharedOrders(segments.height)
                    )
            summaries.append(divided and self._summary(span, block, scoring, divided))
        return Partial(summaries, segmented.rows, segmented.position_sum)

    def _summary(self, span: range, block: Block, scoring: Scoring, divided: _LabelSegments) -> BlockSummary:
        kinds, states = self.are_categories[span.start : span.stop], []
        for repeat, segments in divided.by_repeat.items():
            if not self.members:
                states.append(segments.summarize(block, scoring, kinds, first_partition=repeat == 0))
            else:
                assert isinstance(segments, ConditionalSegments)
                members = self.members[span.start : span.stop]
                states.append(segments.summarize_members(block, scoring, members, first_partition=repeat == 0))
            segments.orders = None
        copies, decoys = slice(*np.searchsorted(self.decoy_sources, [span.start, span.stop])), None
        # Decoys permuted anew for each repeat would be steadier than real features, and too easy to beat.
        if 0 in divided.by_repeat and copies.stop > copies.start:
            first, sources = divided.by_repeat[0], self.decoy_sources[copies] - span.start
            permuted = Decoys(block, sources, self.decoy_keys[copies], divided.position, first.segment_of_rows())
            decoys = first.summarize(permuted, scoring, kinds[sources])
        state = reduce(scoring.merge, states)
        state = scoring.contrasts.condensed(state) if divided.is_whole else state
        counted = kinds & (0 in divided.by_repeat)  # levels are counted in the first repeat alone
        return BlockSummary(
            state,
            decoys,
            Diagnostics.of(block, state.moments, counted, segments.rows, divided.position, scoring.missing),
        )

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
