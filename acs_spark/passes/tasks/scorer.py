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
    """`label_place` is the place of its label among the label columns that the pass reads."""


class BlockSummary(NamedTuple):
    """A summary holds what a task has found of one block of features, for one target."""

    state: State
    decoys: State | None
    """`decoys` is the state of the decoys that copy these features, or None if there are none."""
    diagnostics: Diagnostics


class Partial(NamedTuple):
    """A partial result covers one block of features on some of the rows. Those of different rows merge."""

    summaries: list[BlockSummary | None]
    """`summaries` has an entry for each target, which is None if these rows lack that label."""
    rows: int
    position_sum: int
    """The driver checks by this sum, and by the count of rows, that each row was scored exactly once."""
    checksum: int = 0
    """`checksum` sums the checksums of the shuffle blocks that were scored. Over a whole shuffle they cancel."""


class _BoundTargets(NamedTuple):
    """Targets are bound together if their labels are in the same rows of a task, so that they share a summarizer."""

    places: list[int]
    """`places` lists their places among all the targets."""
    by_repeat: dict[int, Summarizer]
    """`by_repeat` holds the summarizer of each repeat that the task scores."""
    present: Array
    """`present` lists the rows of a block that are used, in order of position."""
    position: Array
    """`position` holds the position of every row of a block, with the shape (rows,)."""
    decoy_segment: Array | None
    """`decoy_segment` (rows,) holds each row's segment in the first partition, inside which the decoys are permuted.

    It is None if there are no decoys, or if the task does not score the first partition.
    """
    is_whole: bool
    """`is_whole` is true if the task has all the rows of these labels."""


class BoundRows(NamedTuple):
    """Bound rows are the rows of a task, divided into segments and ready to score any block of features."""

    targets: list[_BoundTargets]
    rows: int
    """`rows` counts the labelled rows once for each repeat, and `position_sum` sums their positions as often."""
    position_sum: int


@dataclass(frozen=True)
class Scorer:
    """A scorer is all that the tasks of a scoring pass need, besides the rows."""

    targets: Sequence[Target]
    are_categories: Array
    """`are_categories` is true for each feature that is a category, with the shape (features,)."""
    given_are_categories: Array
    """`given_are_categories` says the same of each given column, and then of each given feature."""
    missing_codes: MissingCodes
    decoy_sources: Array
    """`decoy_sources` holds the feature that each decoy copies, in ascending order, with the shape (decoys,)."""
    decoy_keys: Array
    """`decoy_keys` holds the random key of each decoy's permutation, with the shape (decoys,)."""
    keeps_components: bool = False
    step: str = "Scoring"
    """`step` is the name of the pass on a progress bar."""

    def result_bytes(self, features: int) -> int:
        """Return the size of the merged states of so many features and of the decoys, for all the targets."""
        width = sum(target.analysis.layout.width for target in self.targets)
        return 8 * (features + len(self.decoy_keys)) * width

    def warm_up(self) -> None:
        """Compile or load the kernels ahead of their use."""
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
        """Bind the targets at these `places` to the rows that have their labels. Return None if no row is usable."""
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
        """Yield the summary of the features for each of the `targets`, merged over the task's repeats."""
        # Each `summarize` is the function that `Analysis.bind` returned to `_bind`. For the default analysis, read on
        # in `Marginal.bind` in `analyses/marginal.py`, which leads to `Segments.summarize` in `statistics/segments.py`.
        # The summarizers return iterators, so that each target's state is made small before the next is made.
        states_by_repeat = [
            summarize(features._replace(first_partition=repeat == 0)) for repeat, summarize in targets.by_repeat.items()
        ]
        decoy_states = self._decoy_states(features, targets)
        diagnostics = None
        for place, *states in zip(targets.places, *states_by_repeat, strict=True):
            analysis = self.targets[place].analysis
            state = reduce(analysis.layout.merge, states)
            if targets.is_whole and not self.keeps_components:
                # This state will merge no more, so any sums of each group or of the covariates shrink to a few totals.
                state = analysis.condensed(state)
            if diagnostics is None:
                # Only the first repeat counts the levels, so that they are counted once.
                has_first_repeat = 0 in targets.by_repeat
                counts_levels = features.are_categories & has_first_repeat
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
        """Merge two partial results of the same block, which come from different rows or different repeats."""
        return Partial(
            summaries=list(map(_merged, self.targets, left.summaries, right.summaries)),
            rows=left.rows + right.rows,
            position_sum=left.position_sum + right.position_sum,
            checksum=left.checksum + right.checksum,
        )


def _merged(target: Target, left: BlockSummary | None, right: BlockSummary | None) -> BlockSummary | None:
    if left is None:
        return right
    if right is None:
        return left
    merge = target.analysis.layout.merge
    if left.decoys is None:
        decoys = right.decoys
    elif right.decoys is None:
        decoys = left.decoys
    else:
        decoys = merge(left.decoys, right.decoys)
    return BlockSummary(merge(left.state, right.state), decoys, left.diagnostics.merge(right.diagnostics))
