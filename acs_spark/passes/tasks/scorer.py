"""This module turns a block of features on whole segments into a partial result. Every route ends here.

A route first calls `Scorer.bind` with the rows of a task, and then `Scorer.score` with each block of features.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from acs_spark.analyses.base import Analysis, Features, Summarizer, TaskRows
from acs_spark.kernels.arrays import Array
from acs_spark.passes.partitioning.segments import Partitioning
from acs_spark.passes.tasks.diagnostics import Diagnostics
from acs_spark.passes.tasks.rows import Rows
from acs_spark.statistics.randomness import Decoys
from acs_spark.statistics.regression import Given
from acs_spark.statistics.state import State
from acs_spark.statistics.tiles.blocks import Block
from acs_spark.statistics.tiles.missing_codes import MissingCodes


class Target(NamedTuple):
    """A target is one label, or one class, that a pass scores the features against."""

    analysis: Analysis
    partitioning: Partitioning
    label_place: int
    """This is the place of its label among the label columns that the pass reads."""


class BlockSummary(NamedTuple):
    """A summary holds what a task has found of one block of features, for one target."""

    state: State
    decoys: State | None
    diagnostics: Diagnostics


class Partial(NamedTuple):
    """A partial result covers one block of features on some of the rows. Those of different rows merge."""

    summaries: list[BlockSummary | None]
    """There is one for each target. It is None if these rows lack that label."""
    rows: int
    position_sum: int
    """The driver checks by this sum, and by the count of rows, that each row was scored exactly once."""
    checksum: int = 0
    """This is the sum of the checksums of its shuffle blocks. Over a whole shuffle they cancel."""


class _BoundTargets(NamedTuple):
    """These targets have their labels in the same rows of a task, so they share one summarizer."""

    places: list[int]
    """These are their places among all the targets."""
    by_repeat: dict[int, Summarizer]
    present: Array
    """This lists the rows of a block that are used."""
    position: Array
    decoy_segment: Array | None
    """If there are decoys, this is each row's segment in the first partition, inside which they are permuted."""
    is_whole: bool
    """This is true if the task has all the rows of these labels."""


class BoundRows(NamedTuple):
    """These are the rows of a task, divided into segments and ready to score any block of features."""

    targets: list[_BoundTargets]
    rows: int
    position_sum: int


@dataclass(frozen=True)
class Scorer:
    """A scorer is all that the tasks of a scoring pass need, besides the rows."""

    targets: Sequence[Target]
    are_categories: Array
    """This has the shape (features,)."""
    given_are_categories: Array
    """This has an entry for each given column, and then for each given feature."""
    missing_codes: MissingCodes
    decoy_sources: Array
    """This is the feature that each decoy copies, in ascending order."""
    decoy_keys: Array
    keeps_components: bool = False
    step: str = "Scoring"
    """This is the name of the pass on a progress bar."""

    def result_bytes(self, features: int) -> int:
        return 8 * (features + len(self.decoy_keys)) * sum(target.analysis.layout.width for target in self.targets)

    def warm_up(self) -> None:
        self.targets[0].analysis.warm_up()

    def bind(self, rows: Rows, labelled: Array, repeats: Iterable[int]) -> BoundRows:
        """Divide the rows into segments for each of the `repeats`. `labelled` lists the rows in order of position."""
        repeats = list(repeats)
        bound = [self._bind(places, rows, labelled, repeats) for places in self._places_by_rows(rows, labelled)]
        return BoundRows(
            targets=[each for each in bound if each is not None],
            rows=len(repeats) * len(labelled),
            position_sum=len(repeats) * int(rows.position[labelled].sum()),
        )

    def _places_by_rows(self, rows: Rows, labelled: Array) -> Iterable[list[int]]:
        """Sort the targets into lists whose labels are present in the same rows, here and in the whole table."""
        places: dict[tuple[bytes, int], list[int]] = {}
        for place, target in enumerate(self.targets):
            gaps = b""
            if rows.labels is not None:
                gaps = np.packbits(np.isnan(rows.label_at(target.label_place))[labelled]).tobytes()
            places.setdefault((gaps, target.partitioning.sizes.sum()), []).append(place)
        return places.values()

    def _bind(self, places: list[int], rows: Rows, labelled: Array, repeats: list[int]) -> _BoundTargets | None:
        targets = [self.targets[place] for place in places]
        analyses = [target.analysis for target in targets]
        first = targets[0]
        present = labelled
        if rows.labels is not None:
            present = labelled[~np.isnan(rows.label_at(first.label_place))[labelled]]
        is_whole = len(present) == first.partitioning.sizes.sum()
        position = rows.position
        if is_whole and len(present) < len(labelled):
            # The rows of a label with gaps are numbered afresh, so that they get the segments of a run on that label.
            position = np.zeros_like(position)
            position[present] = np.arange(len(present))
        given = Given(rows.given.T, self.given_are_categories, rows.hazard)
        present = first.analysis.usable_rows(present, given)
        if not len(present):
            return None

        def summarizer(segment: Array | None) -> Summarizer:
            def label_of(place: int) -> Array:
                return rows.label_at(targets[place].label_place)

            return first.analysis.bind(analyses, TaskRows(label_of, present, segment, rows.group, given, is_whole))

        has_decoys = bool(len(self.decoy_keys))
        decoy_segment = None
        if first.analysis.needs_segments or has_decoys:
            by_repeat = {}
            for repeat in repeats:
                segment = first.partitioning.segments(position, rows.segment, rows.group, repeat)
                by_repeat[repeat] = summarizer(segment)
                # Decoys permuted anew for each repeat would be steadier than real features, and too easy to beat.
                if has_decoys and repeat == 0:
                    decoy_segment = segment
        else:
            by_repeat = dict.fromkeys(repeats, summarizer(None))
        return _BoundTargets(places, by_repeat, present, position, decoy_segment, is_whole)

    def score(self, span: range, block: Block, bound: BoundRows) -> Partial:
        """Score the features `span`, whose values `block` holds."""
        # Codes are replaced only here, after any shuffle, since NaN would make a block of small integers larger.
        block = self.missing_codes.as_nan_in_block(block)
        indices = np.arange(span.start, span.stop)
        features = Features(block, indices, self.are_categories[indices])
        summaries: list[BlockSummary | None] = [None] * len(self.targets)
        for targets in bound.targets:
            for place, summary in zip(targets.places, self._summaries(features, targets), strict=True):
                summaries[place] = summary
        return Partial(summaries, bound.rows, bound.position_sum)

    def _summaries(self, features: Features, targets: _BoundTargets) -> Iterator[BlockSummary]:
        # These are iterators, so that each target's state is condensed before the next one is made.
        states_by_repeat = [
            summarize(features._replace(first_partition=repeat == 0)) for repeat, summarize in targets.by_repeat.items()
        ]
        decoy_states = self._decoy_states(features, targets)
        diagnostics = None
        for place, *states in zip(targets.places, *states_by_repeat, strict=True):
            analysis = self.targets[place].analysis
            state = reduce(analysis.layout.merge, states)
            if targets.is_whole and not self.keeps_components:
                state = analysis.condensed(state)
            if diagnostics is None:
                counts_levels = features.are_categories & (0 in targets.by_repeat)  # Only one repeat counts them.
                diagnostics = Diagnostics.of(
                    features.block, state.moments, counts_levels, targets.present, targets.position
                )
            yield BlockSummary(state, next(decoy_states, None), diagnostics)

    def _decoy_states(self, features: Features, targets: _BoundTargets) -> Iterator[State]:
        """Return the states of the decoys that copy these features, for each target. There may be none."""
        first = features.indices[0]
        copies = slice(*np.searchsorted(self.decoy_sources, [first, first + len(features.indices)]))
        if targets.decoy_segment is None or copies.stop == copies.start:
            return iter(())
        sources = self.decoy_sources[copies]
        decoys = Decoys(
            features.block, sources - first, self.decoy_keys[copies], targets.position, targets.decoy_segment
        )
        return targets.by_repeat[0](Features(decoys, sources, self.are_categories[sources]))

    def merge(self, left: Partial, right: Partial) -> Partial:
        return Partial(
            summaries=list(map(_merged, self.targets, left.summaries, right.summaries)),
            rows=left.rows + right.rows,
            position_sum=left.position_sum + right.position_sum,
            checksum=left.checksum + right.checksum,
        )


def _merged(target: Target, left: BlockSummary | None, right: BlockSummary | None) -> BlockSummary | None:
    if left is None or right is None:
        return left or right
    merge = target.analysis.layout.merge
    decoys = merge(left.decoys, right.decoys) if left.decoys and right.decoys else left.decoys or right.decoys
    return BlockSummary(merge(left.state, right.state), decoys, left.diagnostics.merge(right.diagnostics))
