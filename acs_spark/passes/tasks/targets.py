"""The labels of a pass. Those that are present in the same rows of a task form a set, which shares its work."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.passes.partitioning.segments import Partitioning
from acs_spark.passes.tasks.rows import Rows
from acs_spark.statistics.class_sums import PerClass, has_rank_sums
from acs_spark.statistics.conditional.extra_terms import ExtraTerms
from acs_spark.statistics.conditional.scoring import ConditionalScoring, ConditionalSegments
from acs_spark.statistics.label_sets import LabelSet
from acs_spark.statistics.linear.correlations import Correlations
from acs_spark.statistics.linear.least_squares import LeastSquaresScoring
from acs_spark.statistics.linear.regressions import Regressions
from acs_spark.statistics.regression import Given
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.segments import Segments


class Target(NamedTuple):
    """One label's part in a pass."""

    scoring: Scoring
    partitioning: Partitioning
    place: int
    """Among the labels that are read."""
    terms: ExtraTerms
    class_code: float | None = None
    """With --per-class, the label is the indicator of this class. The targets are then all the classes, in order."""

    def label_of(self, rows: Rows) -> Array:
        return rows.label_at(self.place) if self.class_code is None else (rows.label == self.class_code) + 0.0


class DividedRows(NamedTuple):
    """For one set of labels."""

    places: list[int]
    """Among the targets."""
    by_repeat: dict[int, LabelSet]
    rows: Array
    position: Array
    is_whole: bool
    """Whether these are all the labels' rows."""


def divide(
    targets: Sequence[Target], rows: Rows, chosen: Array, repeats: list[int], given_categories: Array, has_decoys: bool
) -> Iterator[DividedRows]:
    alike: dict[tuple[bytes, int], list[int]] = {}
    for place, target in enumerate(targets):
        is_missing = np.zeros(0, bool) if rows.labels is None else np.isnan(target.label_of(rows))[chosen]
        alike.setdefault((np.packbits(is_missing).tobytes(), target.partitioning.sizes.sum()), []).append(place)
    for (_, total), places in alike.items():
        first, present, position = targets[places[0]], chosen, rows.position
        if rows.labels is not None:
            present = chosen[~np.isnan(first.label_of(rows))[chosen]]
        if (is_whole := len(present) == total) and len(present) < len(chosen):  # its rows can take their own positions
            position = np.zeros_like(position)
            position[present] = np.arange(len(present))
        given = Given.of(rows.given.T, given_categories, rows.hazard, first.scoring.missing)
        if isinstance(first.scoring, LeastSquaresScoring):
            present = present[np.all(np.isfinite(given.values[:, present]), axis=0)]
        if not len(present):
            continue
        needs_segments = not first.scoring.is_centralized or has_decoys or first.class_code is not None
        by_repeat: dict[int, LabelSet] = {}
        for repeat in repeats:
            if by_repeat and not needs_segments:
                by_repeat[repeat] = by_repeat[repeats[0]]
                continue
            segment = (
                first.partitioning.segments(position, rows.segment, rows.group, repeat) if needs_segments else None
            )
            by_repeat[repeat] = _label_set(
                [targets[place] for place in places], rows, present, segment, given, is_whole
            )
        yield DividedRows(places, by_repeat, present, position, is_whole)


def _label_set(
    targets: list[Target], rows: Rows, present: Array, segment: Array | None, given: Given, is_whole: bool
) -> LabelSet:
    scorings, height, first = [target.scoring for target in targets], len(rows.label), targets[0].scoring

    @functools.cache
    def segments_of(place: int) -> Segments:
        label = targets[place].label_of(rows)
        if segment is not None and isinstance(first, ConditionalScoring | LeastSquaresScoring):
            return ConditionalSegments(label, segment, present, rows.group, given, targets[place].terms)
        return Segments(label, segment, present, rows.group)

    def labels(chosen: Array) -> Array:
        return np.array([target.label_of(rows).take(chosen) for target in targets])

    is_per_class = targets[0].class_code is not None
    by_rank_sums = is_per_class and has_rank_sums(first, len(targets))
    if isinstance(first, LeastSquaresScoring):
        # Decoys are permuted inside runs of rows, which must be the segments.
        order = present if segment is None else present[np.argsort(segment[present], kind="stable")]
        of_each = cast(list[LeastSquaresScoring], scorings)
        found: LabelSet = Regressions(of_each, segments_of, labels(order), given.values[:, order], order, height)
    elif first.is_centralized:
        found = Correlations(scorings, segments_of, labels(present), present, height)
    elif by_rank_sums:
        found = LabelSet(scorings, segments_of)
    else:  # once the segments are made, the rows of a long table can be freed
        found = LabelSet(scorings, [*map(segments_of, range(len(targets)))].__getitem__)
    if not is_per_class:
        return found
    numbers = np.searchsorted(np.array([target.class_code for target in targets]), rows.label) + 0.0
    return PerClass(
        found, Segments(numbers, segment, present, rows.group), by_rank_sums=by_rank_sums, is_whole=is_whole
    )
