"""Decide which segment each row belongs to, and check that the segments can serve."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from acs_spark import limits
from acs_spark.analyses.base import Analysis
from acs_spark.errors import ScreeningError, counted
from acs_spark.kernels.arrays import Array
from acs_spark.labels.counts import RunningVariance
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.passes.counting.groups import BUCKETS, SEGMENT_GROUPS, bucket_of
from acs_spark.passes.counting.row_counts import RowCounts
from acs_spark.passes.partitioning import row_group_samples
from acs_spark.statistics.randomness import random_segments

_FAR_BEYOND_CHANCE = 1e-6
"""The p-value under which segments are said to differ. It is small so that the warning is never noise."""


@dataclass
class Partitioning:
    sizes: Array
    """Of each segment."""
    keys: list[Any] | None
    """The site or input partition of each segment; None if rows are dealt at random."""
    positions: dict[Any, range]
    """The positions of each split's labelled rows, among all labelled rows."""
    seed: int = 0
    sample_edges: Array | None = None
    """If striped, sample i of the row groups holds segments `edges[i]` up to `edges[i + 1]`, and consecutive positions.
    """
    deals_groups: bool = False
    """Whether whole groups go to random segments. The `sizes` are then those of the first repeat."""

    @classmethod
    def of(cls, row_counts: RowCounts, options: Options, analysis: Analysis) -> Partitioning:
        groups, positions = row_counts.groups, _positions(sorted(row_counts.splits.items()))
        whole = cls(*_sizes(row_counts, options, analysis), positions, options.seed)
        if groups is not None and groups.few_codes is None and options.is_random:
            count = min(len(whole.sizes), groups.count // SEGMENT_GROUPS, BUCKETS)
            segment = random_segments(np.arange(BUCKETS), rows=BUCKETS, segments=count, seed=options.seed, repeat=0)
            whole = replace(whole, sizes=np.bincount(segment, groups.bucket_rows).astype(np.int64), deals_groups=True)
        return whole

    def striped(self, most_rows: int) -> Partitioning:
        """As many segments, in random samples of the row groups, of about `most_rows` rows at the most."""
        splits = [(split, len(span)) for split, span in self.positions.items()]
        count = row_group_samples.sample_count(len(splits), len(self.sizes), int(self.sizes.sum()), most_rows)
        sample = row_group_samples.deal_row_groups(len(splits), count, self.seed)
        sample_rows = np.bincount(sample, [rows for _, rows in splits]).astype(np.int64)
        edges = row_group_samples.share_segments(sample_rows, len(self.sizes))
        sizes = np.concatenate(list(map(_even_sizes, sample_rows, np.diff(edges))))
        return Partitioning(
            sizes, None, _positions(splits[at] for at in np.argsort(sample, kind="stable")), self.seed, edges
        )

    @property
    def has_enough_row_groups(self) -> bool:
        """This is false for striped segments whose samples have too few row groups to be as good as random."""
        if self.sample_edges is None:
            return True
        return len(self.positions) >= row_group_samples.ROW_GROUPS * (len(self.sample_edges) - 1)

    @cached_property
    def _starts(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.sizes)])

    def splits_of(self, first_segment: int, stop_segment: int) -> list[Any]:
        """Of all segments, of one sample's, or of some stored ones."""
        rows = range(self._starts[first_segment], self._starts[stop_segment])
        return [split for split, span in self.positions.items() if span.start in rows]

    def segments(self, positions: Array, fixed: Array, groups: Array | None, repeat: int) -> Array:
        """Of each row: its `fixed` one, or one at random. If striped, the rows are of one sample."""
        if self.keys is not None:
            return fixed
        if self.deals_groups and groups is not None:
            return random_segments(
                bucket_of(groups), rows=BUCKETS, segments=len(self.sizes), seed=self.seed, repeat=repeat
            )
        first, stop = 0, len(self.sizes)
        if self.sample_edges is not None:
            sample = np.searchsorted(self._starts[self.sample_edges], positions.max(), side="right") - 1
            first, stop = self.sample_edges[sample : sample + 2].tolist()
        start, end = self._starts[[first, stop]].tolist()
        places = np.maximum(positions - start, 0)
        return first + random_segments(places, rows=end - start, segments=stop - first, seed=self.seed, repeat=repeat)


def _positions(splits: Iterable[tuple[Any, int]]) -> dict[Any, range]:
    positions, first = {}, 0
    for split, rows in splits:
        if rows:
            positions[split], first = range(first, first + rows), first + rows
    return positions


def random_segment_count(rows: int, options: Options, analysis: Analysis) -> int:
    return options.segments or math.ceil(rows / analysis.default_segment_rows)


def _even_sizes(rows: int, count: int) -> Array:
    return rows // count + (np.arange(count) < rows % count)


def _sizes(row_counts: RowCounts, options: Options, analysis: Analysis) -> tuple[Array, list[Any] | None]:
    """Each segment's size and, unless they are random, its key."""
    rows, keys = row_counts.label.labelled, None
    name, needed = max(analysis.scoring.min_rows().items(), key=lambda item: item[1])
    if options.is_random:
        count = random_segment_count(rows, options, analysis)
        if count > 1 and rows // count < needed:
            raise ScreeningError(
                f"{count:,} segments are more than {counted(rows, 'row')} allow: {name} needs {needed} in each. "
                f"Use --segments {max(1, rows // needed)} or fewer."
            )
        sizes = _even_sizes(rows, count)
    else:
        keys = sorted(row_counts.segments, key=lambda key: (key is None, key))
        sizes = np.array([row_counts.segments[key].n for key in keys])
        if options.segment_by is not None and sizes.max() < needed <= rows:
            raise ScreeningError(
                f"--segment-by {options.segment_by!r} makes {len(keys):,} segments, more than the rows allow: none has "
                f"the {needed} rows that {name} needs. Choose a coarser column."
            )
    for measure in options.measure:
        most = min(measure.most_rows() or limits.SEGMENT_ROWS, limits.SEGMENT_ROWS)
        if sizes.max() > most:
            reason = (
                "the limit is"
                if most == limits.SEGMENT_ROWS
                else f"measure {measure.name!r} enumerates its kernels, which is too slow beyond"
            )
            raise ScreeningError(
                f"A segment of {sizes.max():,} rows is too large: {reason} {most:,} rows. Use random partitioning with "
                f"--segments {math.ceil(rows / most)} or more."
            )
    return sizes, keys


def segment_notices(row_counts: RowCounts, sizes: Array, options: Options, analysis: Analysis) -> Iterator[Notice]:
    if options.is_random:
        return
    if None in row_counts.segments:
        yield Notice(
            "missing-key",
            f"Rows with no {options.segment_by!r} ({row_counts.segments[None].n:,}) form a segment of their own.",
        )
    name, needed = max(analysis.scoring.min_rows().items(), key=lambda item: item[1])
    small = sizes[sizes < needed]
    if len(small):
        yield (
            Notice(
                "dropped-rows",
                f"{name} needs {needed} rows in a segment, which leaves out {counted(len(small), 'segment')} with "
                f"{counted(small.sum(), 'row')}.",
            )
        )
    if len(sizes) > 1 and _homogeneity(row_counts) < _FAR_BEYOND_CHANCE:
        fixed = "--partitioning stored" if options.segment_by is None else "--segment-by"
        is_within = options.method != "acs" or options.given
        advice = "" if is_within else ", or give --method centered to measure dependence within segments"
        yield (
            Notice(
                "unlike-segments",
                "The label differs between segments by far more than chance, so they are not random samples and the "
                f"scores can mislead. Leave out {fixed}{advice}.",
            )
        )


def _homogeneity(row_counts: RowCounts) -> float:
    """The p-value of a χ² test that every segment has the same classes, or the same mean label."""
    from scipy import special

    total = RunningVariance()
    for variance in row_counts.segments.values():
        total.add(variance)
    freedom = len(row_counts.segments) - 1
    if row_counts.segment_classes:
        classes: Counter[Any] = row_counts.label.values or Counter()
        cells = row_counts.segment_classes.items()
        explained = sum(count**2 / row_counts.segments[key].n / classes[name] for (key, name), count in cells) - 1
        freedom *= len(classes) - 1
    elif 0 < total.squares < math.inf:
        explained = 1 - sum(variance.squares for variance in row_counts.segments.values()) / total.squares
    else:
        return 1.0
    return float(special.chdtrc(freedom, max(0.0, (total.n - 1) * explained)))
