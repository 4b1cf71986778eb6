"""The analysis of --per-class scores each class against the rest, by any other analysis of the class's indicator.

It adds each feature's AUC, means and shares, from the sums in `statistics/class_sums.py`. For a measure of ranks those
sums give the scores too, so that one sort of a feature serves all the classes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from acs_spark.analyses.base import Analysis, Features, GivenSample, OtherOptions, Summarizer, TaskRows
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.statistics import class_sums
from acs_spark.statistics.class_sums import CLASS_SUMS, CLASS_SUMS_LAYOUT, ClassSums
from acs_spark.statistics.contrasts.contrast_tests import Design
from acs_spark.statistics.label_kinds import Classes, LabelKind
from acs_spark.statistics.layout import Layout
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.linear.covariates import Covariate
from acs_spark.statistics.randomness import Decoys
from acs_spark.statistics.regression import Given
from acs_spark.statistics.scoring import ScoresByMeasure, Scoring
from acs_spark.statistics.segments import Segments
from acs_spark.statistics.state import State


@dataclass(frozen=True, kw_only=True, eq=False)
class PerClass(Analysis):
    """This analysis scores one class. Its `label` is the class's indicator, but its rows have the whole label."""

    indicator_kind: type[Analysis]
    """`indicator_kind` is the kind of analysis that scores the class's indicator."""
    class_codes: Sequence[float] = ()
    """`class_codes` has the codes of all the classes, in ascending order."""
    class_code: float = 0.0
    """`class_code` is the code of the class that this analysis scores."""

    default_segment_rows = 1_000_000
    """A table of up to this many rows is one segment, so its AUC and its ranks are as in other tools for markers."""
    scores_each_class = True

    @lazy
    def indicator(self) -> Analysis:
        """This analysis scores the indicator of the class, as it would any label of two classes."""
        return self.indicator_kind(
            wanted=self.wanted, weights=self.weights, label=self.label, design=self.design, fitted=self.fitted
        )

    @property
    def _uses_rank_sums(self) -> bool:
        """`_uses_rank_sums` is true if one sort of a feature gives its scores for all the classes."""
        if self.design.given_columns:
            return False
        return class_sums.has_rank_sums(self.wanted, self.design, len(self.class_codes))

    def conflicts(self, options: OtherOptions) -> Iterator[str]:
        if options.labels or options.event is not None:
            other = "--labels" if options.labels else "--event"
            yield f"--per-class needs one label of classes, so it cannot go with {other}. Leave out one of them."
        yield from self.indicator.conflicts(options)

    def for_label(self, label: LabelKind, design: Design) -> Analysis:
        assert label.classes is not None
        return replace(
            self,
            label=Classes(np.arange(2.0)),
            design=design._replace(has_genotypes=False),  # Rank sums lack the variances that tell rare variants.
            class_codes=label.classes.tolist(),
        )

    def for_each_class(self) -> dict[float, Analysis]:
        return {code: replace(self, class_code=code) for code in self.class_codes}

    @property
    def regresses_each_segment(self) -> bool:
        return self.indicator.regresses_each_segment

    @property
    def has_covariates(self) -> bool:
        return self.indicator.has_covariates

    @property
    def covariates(self) -> Sequence[Covariate]:
        return self.indicator.covariates

    @property
    def reports_inflation(self) -> bool:
        return self.indicator.reports_inflation

    @property
    def states_in_a_task(self) -> int:
        return len(self.class_codes)

    @property
    def labels_in_a_task(self) -> int:
        return 1 if self._uses_rank_sums else len(self.class_codes)

    def _scoring(self) -> Scoring:
        return self.indicator.scoring

    def _layout(self) -> Layout:
        return self.indicator.layout.with_averages({CLASS_SUMS: CLASS_SUMS_LAYOUT})

    @classmethod
    def fit(cls, analyses: Sequence[PerClass], sample: GivenSample) -> tuple[list[Analysis], list[Notice]]:
        of_indicators = replace(sample, label_of=_indicators(analyses, sample.label_of(0)))
        fitted, notices = analyses[0].indicator.fit([analysis.indicator for analysis in analyses], of_indicators)
        return [analysis.with_fit(each.fitted) for analysis, each in zip(analyses, fitted, strict=True)], notices

    @property
    def needs_segments(self) -> bool:
        return True

    def usable_rows(self, labelled: Array, given: Given) -> Array:
        return self.indicator.usable_rows(labelled, given)

    def warm_up(self) -> None:
        self.indicator.warm_up()

    @classmethod
    def bind(cls, analyses: Sequence[PerClass], rows: TaskRows) -> Summarizer:
        """Return the summarizer of all the classes. The `analyses` must have one for each class, in order."""
        first = analyses[0]
        codes = rows.label_of(0)
        class_numbers = np.searchsorted(first.class_codes, codes) + 0.0
        segments = Segments(class_numbers, rows.segment, rows.present, rows.group)
        sums = ClassSums(first.wanted, first.scoring, len(analyses), segments, is_whole=rows.is_whole)

        @functools.cache
        def each_indicator() -> Summarizer:
            """Bind the indicators only if they are needed, since each holds an order of the rows."""
            of_indicators = replace(rows, label_of=_indicators(analyses, codes))
            return first.indicator.bind([analysis.indicator for analysis in analyses], of_indicators)

        def summarize(features: Features) -> Iterator[State]:
            if isinstance(features.block, Decoys):  # A decoy needs only its score.
                return each_indicator()(features)
            has_no_rank_sums = not first._uses_rank_sums or features.are_categories.any()
            states = each_indicator()(features) if has_no_rank_sums else None
            return sums.summarize(
                features.block, features.are_categories, states, first_partition=features.first_partition
            )

        return summarize

    def condensed(self, state: State) -> State:
        return self.indicator.condensed(state)

    def _scores(self, state: State, repeats: int) -> ScoresByMeasure:
        found = self.indicator._scores(state, repeats)
        if CLASS_SUMS not in state.averages:  # The state of decoys has no such sums.
            return found
        columns = class_sums.class_columns(state.averages[CLASS_SUMS].means)
        return {key: scores._replace(more={**scores.more, **columns}) for key, scores in found.items()}

    def with_label_zero(self, state: State) -> State:
        averages = dict(state.averages)
        sums = class_sums.of_absent_class(averages.pop(CLASS_SUMS))
        zeroed = self.indicator.with_label_zero(State(state.moments, averages))
        return State(zeroed.moments, zeroed.averages | {CLASS_SUMS: sums})

    def with_features_shifted(self, state: State, shift: Array) -> State:
        sums = class_sums.shifted(state.averages[CLASS_SUMS], shift)
        return super().with_features_shifted(State(state.moments, state.averages | {CLASS_SUMS: sums}), shift)


def _indicators(analyses: Sequence[PerClass], codes: Array) -> Callable[[int], Array]:
    """Return the function that gives the indicator of the class at some place, from the `codes` of the whole label."""
    return lambda place: (codes == analyses[place].class_code) + 0.0
