"""This module decides which segment each row belongs to, and checks that the segments can serve the measures."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from acs_spark import limits
from acs_spark.analyses.base import Analysis
from acs_spark.errors import ScreeningError, counted
from acs_spark.kernels.arrays import Array
from acs_spark.labels.counts import RunningVariance
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.passes.counting.groups import BUCKETS, SEGMENT_GROUPS, GroupCounts, bucket_of
from acs_spark.passes.counting.row_counts import RowCounts
from acs_spark.passes.partitioning import row_group_samples
from acs_spark.statistics.randomness import random_segments

_FAR_BEYOND_CHANCE = 1e-6
"""Segments are said to differ if their p-value is under this. It is small so that the notice is never noise."""


@dataclass
class Partitioning:
    """A partitioning is the rule by which any task finds the segment of a row, in each repeat.

    The segments are fixed by a site or an input partition, or else the rows are dealt to them at random: one by one, in
    whole groups, or inside samples of the row groups, which is called striped.
    """

    sizes: Array
    """`sizes` counts the labelled rows of each segment, with the shape (segments,)."""
    keys: list[Any] | None
    """`keys` lists the site or the input partition of each segment. It is None if rows are dealt at random."""
    positions: dict[Any, range]
    """`positions` holds the positions of each split's labelled rows, among all the labelled rows."""
    seed: int = 0
    sample_edges: Array | None = None
    """`sample_edges` has the shape (samples + 1,) if the segments are striped, and is None otherwise.

    Sample i holds the segments from `sample_edges[i]` up to `sample_edges[i + 1]`, and has consecutive positions.
    """
    deals_groups: bool = False
    """`deals_groups` is true if whole groups go to random segments. The `sizes` are then those of the first repeat."""

    @classmethod
    def of(cls, row_counts: RowCounts, options: Options, analysis: Analysis) -> Partitioning:
        """Return the partitioning that the options ask for, before any striping, or refuse one that cannot serve."""
        positions = _positions(sorted(row_counts.splits.items()))
        if options.is_random:
            keys = None
            sizes = _random_sizes(row_counts.label.labelled, options, analysis)
        else:
            keys = sorted(row_counts.segments, key=lambda key: (key is None, key))
            sizes = _fixed_sizes(keys, row_counts, options, analysis)
        _check_largest_segment(sizes, row_counts.label.labelled, options)
        partitioning = cls(sizes, keys, positions, options.seed)
        groups = row_counts.groups
        if groups is not None and groups.few_codes is None and options.is_random:
            return partitioning._dealing_groups(groups)
        return partitioning

    def _dealing_groups(self, groups: GroupCounts) -> Partitioning:
        """Return the partitioning that deals whole buckets of groups, to no more segments than those can fill."""
        count = min(len(self.sizes), groups.count // SEGMENT_GROUPS, BUCKETS)
        segment = random_segments(np.arange(BUCKETS), rows=BUCKETS, segments=count, seed=self.seed, repeat=0)
        return replace(self, sizes=np.bincount(segment, groups.bucket_rows).astype(np.int64), deals_groups=True)

    def striped(self, most_rows: int) -> Partitioning:
        """Return as many segments, inside random samples of the row groups that have about `most_rows` rows at most."""
        # Each split is one row group.
        splits = [(split, len(span)) for split, span in self.positions.items()]
        samples = row_group_samples.sample_count(len(splits), len(self.sizes), int(self.sizes.sum()), most_rows)
        sample = row_group_samples.deal_row_groups(len(splits), samples, self.seed)  # (splits,)
        sample_rows = np.bincount(sample, [rows for _, rows in splits]).astype(np.int64)  # (samples,)
        edges = row_group_samples.share_segments(sample_rows, len(self.sizes))
        sizes = np.concatenate(list(map(_even_sizes, sample_rows, np.diff(edges))))
        # The rows are numbered afresh, one sample after another.
        positions = _positions(splits[place] for place in np.argsort(sample, kind="stable"))
        return Partitioning(sizes, keys=None, positions=positions, seed=self.seed, sample_edges=edges)

    @property
    def has_enough_row_groups(self) -> bool:
        """Tell whether striped segments have enough row groups to be as good as random. Other segments always do."""
        if self.sample_edges is None:
            return True
        return len(self.positions) >= row_group_samples.ROW_GROUPS * (len(self.sample_edges) - 1)

    @cached_property
    def _starts(self) -> Array:
        """Return the number of rows before each segment and then their total, with the shape (segments + 1,)."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    def splits_of(self, first_segment: int, stop_segment: int) -> list[Any]:
        """Return the splits that hold the segments from `first_segment` up to `stop_segment`.

        Those must be made of whole splits: they are all the segments, those of one sample, or some stored ones.
        """
        rows = range(self._starts[first_segment], self._starts[stop_segment])
        return [split for split, span in self.positions.items() if span.start in rows]

    def segments(self, positions: Array, fixed: Array, groups: Array | None, repeat: int) -> Array:
        """Return the segment of each row in this `repeat`: its `fixed` one, or one at random.

        `groups` holds the rows' group codes. The arrays have the shape (rows,). If the segments are striped, all the
        rows must be of one sample.
        """
        if self.keys is not None:
            return fixed
        if self.deals_groups and groups is not None:
            return random_segments(
                bucket_of(groups), rows=BUCKETS, segments=len(self.sizes), seed=self.seed, repeat=repeat
            )
        own = self._segments_open_to(positions)
        first_position = int(self._starts[own.start])
        rows = int(self._starts[own.stop]) - first_position
        # A row with no label can have the position before the first one.
        places = np.maximum(positions - first_position, 0)
        return own.start + random_segments(places, rows=rows, segments=len(own), seed=self.seed, repeat=repeat)

    def _segments_open_to(self, positions: Array) -> range:
        """Return the segments that the rows at these `positions` are dealt to: those of their sample, or else all."""
        if self.sample_edges is None:
            return range(len(self.sizes))
        sample = np.searchsorted(self._starts[self.sample_edges], positions.max(), side="right") - 1
        return range(self.sample_edges[sample], self.sample_edges[sample + 1])


def _positions(splits: Iterable[tuple[Any, int]]) -> dict[Any, range]:
    """Number the rows of the `splits` in order. Each comes with its count of rows, and an empty one is left out."""
    positions = {}
    first = 0
    for split, rows in splits:
        if rows:
            positions[split] = range(first, first + rows)
            first += rows
    return positions


def random_segment_count(rows: int, options: Options, analysis: Analysis) -> int:
    """Return the number of random segments: that of --segments, or else the default for so many rows."""
    return options.segments or math.ceil(rows / analysis.default_segment_rows)


def _even_sizes(rows: int, count: int) -> Array:
    """Return the sizes of `count` segments that share the `rows` evenly, with the larger ones first."""
    sizes = np.full(count, rows // count)
    sizes[: rows % count] += 1
    return sizes


class _RowNeed(NamedTuple):
    """A measure needs at least so many `rows` in a segment."""

    measure: str
    rows: int


def _greatest_need(analysis: Analysis) -> _RowNeed:
    """Return the need of the measure that takes the most rows in a segment."""
    needs = [_RowNeed(measure, rows) for measure, rows in analysis.scoring.min_rows().items()]
    return max(needs, key=lambda need: need.rows)


def _random_sizes(rows: int, options: Options, analysis: Analysis) -> Array:
    """Return the sizes of the random segments, with the shape (segments,), or refuse segments that are too small."""
    need = _greatest_need(analysis)
    count = random_segment_count(rows, options, analysis)
    if count > 1 and rows // count < need.rows:
        raise ScreeningError(
            f"{count:,} segments are more than {counted(rows, 'row')} allow: {need.measure} needs {need.rows} in each. "
            f"Use --segments {max(1, rows // need.rows)} or fewer."
        )
    return _even_sizes(rows, count)


def _fixed_sizes(keys: list[Any], row_counts: RowCounts, options: Options, analysis: Analysis) -> Array:
    """Return the size of the segment of each of the `keys`, or refuse sites that are all too small."""
    need = _greatest_need(analysis)
    sizes = np.array([row_counts.segments[key].n for key in keys])
    if options.segment_by is not None and sizes.max() < need.rows <= row_counts.label.labelled:
        raise ScreeningError(
            f"--segment-by {options.segment_by!r} makes {len(keys):,} segments, more than the rows allow: none has "
            f"the {need.rows} rows that {need.measure} needs. Choose a coarser column."
        )
    return sizes


def _check_largest_segment(sizes: Array, rows: int, options: Options) -> None:
    """Refuse a segment that is past the general limit, or too large for one of the measures."""
    for measure in options.measure:
        most = min(measure.most_rows() or limits.SEGMENT_ROWS, limits.SEGMENT_ROWS)
        if sizes.max() <= most:
            continue
        if most == limits.SEGMENT_ROWS:
            reason = "the limit is"
        else:
            reason = f"measure {measure.name!r} enumerates its kernels, which is too slow beyond"
        raise ScreeningError(
            f"A segment of {sizes.max():,} rows is too large: {reason} {most:,} rows. Use random partitioning with "
            f"--segments {math.ceil(rows / most)} or more."
        )


def segment_notices(row_counts: RowCounts, sizes: Array, options: Options, analysis: Analysis) -> Iterator[Notice]:
    """Yield the notices about segments that the table fixes, whose `sizes` have the shape (segments,)."""
    if options.is_random:
        return
    if None in row_counts.segments:
        yield Notice(
            "missing-key",
            f"Rows with no {options.segment_by!r} ({row_counts.segments[None].n:,}) form a segment of their own.",
        )
    need = _greatest_need(analysis)
    small = sizes[sizes < need.rows]
    if len(small):
        yield Notice(
            "dropped-rows",
            f"{need.measure} needs {need.rows} rows in a segment, which leaves out {counted(len(small), 'segment')} "
            f"with {counted(small.sum(), 'row')}.",
        )
    if len(sizes) > 1 and _homogeneity_p_value(row_counts) < _FAR_BEYOND_CHANCE:
        fixed = "--partitioning stored" if options.segment_by is None else "--segment-by"
        is_within = options.method != "acs" or options.given
        advice = "" if is_within else ", or give --method centered to measure dependence within segments"
        yield Notice(
            "unlike-segments",
            "The label differs between segments by far more than chance, so they are not random samples and the "
            f"scores can mislead. Leave out {fixed}{advice}.",
        )


def _homogeneity_p_value(row_counts: RowCounts) -> float:
    """Return the p-value of a χ² test that every segment has the same classes, or the same mean label."""
    from scipy import special

    total = RunningVariance()
    for variance in row_counts.segments.values():
        total.add(variance)
    freedom = len(row_counts.segments) - 1
    if row_counts.segment_classes:
        classes: Counter[Any] = row_counts.label.values or Counter()
        # Pearson's χ² over the number of rows is the sum of these terms, less 1.
        terms = (
            count**2 / row_counts.segments[key].n / classes[name]
            for (key, name), count in row_counts.segment_classes.items()
        )
        explained = sum(terms) - 1
        freedom *= len(classes) - 1
    elif 0 < total.squares < math.inf:
        squares_within = sum(variance.squares for variance in row_counts.segments.values())
        explained = 1 - squares_within / total.squares
    else:
        return 1.0
    return float(special.chdtrc(freedom, max(0.0, (total.n - 1) * explained)))
