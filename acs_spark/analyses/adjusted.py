"""The adjusted analysis scores what each feature adds to the given columns, by `mdc` between residuals.

Each segment has a spline regression of its own. `statistics/adjusted.py` has the mathematics.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from acs_spark.analyses.base import Analysis, Features, Fit, GivenSample, OtherOptions, Summarizer, TaskRows
from acs_spark.analyses.given_columns import LabelledSample, sas_conflict, spline_notices
from acs_spark.notices import Notice
from acs_spark.statistics.adjusted import AdjustedSegments, Member, layout_of_views, scores_of_views
from acs_spark.statistics.layout import Layout
from acs_spark.statistics.scoring import ScoresByMeasure, Scoring
from acs_spark.statistics.state import Average, State


class Adjusted(Analysis):
    """The adjusted analysis serves --given with `mdc`, and each round of the joint search."""

    def conflicts(self, options: OtherOptions) -> Iterator[str]:
        names = [measure.name for measure in self.measures]
        others = [name for name in names if name not in ("mdc", "pearson")]
        if others:
            yield (
                "--given scores residuals, whose spread varies even when nothing is left to explain. Only mdc allows "
                f"for that, not {' or '.join(others)}. Leave out --measure, or give pearson for least squares."
            )
        elif len(names) > 1:
            yield "With --given, mdc and pearson adjust in different ways. Give one of them as --measure."
        yield from sas_conflict(self)

    @property
    def regresses_each_segment(self) -> bool:
        return True

    def _scoring(self) -> Scoring:
        # Each segment has a regression of its own, so its products must be centred inside it.
        wanted = [(self.measures[0], "centered")]
        return Scoring(wanted, replace(self.label, is_residual=True), weights=self.weights, design=self.design)

    def _layout(self) -> Layout:
        return layout_of_views(self.scoring)

    @classmethod
    def fit(cls, analyses: Sequence[Adjusted], sample: GivenSample) -> tuple[list[Analysis], list[Notice]]:
        """Choose each label's extra terms, and warn of whatever the regression will still miss."""
        fitted = []
        notices: list[Notice] = []
        for place, analysis in enumerate(analyses):
            labelled = LabelledSample.of(sample, place, analysis.label)
            terms = labelled.extra_terms()
            fitted.append(analysis.with_fit(Fit(terms)))
            notices += spline_notices(labelled, terms)
        return fitted, notices

    @classmethod
    def bind(cls, analyses: Sequence[Adjusted], rows: TaskRows) -> Summarizer:
        by_label = [analysis._segments(rows, place) for place, analysis in enumerate(analyses)]

        def summarize(features: Features) -> Iterator[State]:
            for segments in by_label:
                yield segments.summarize(
                    features.block, features.are_categories, first_partition=features.first_partition
                )

        return summarize

    def _segments(self, rows: TaskRows, place: int) -> AdjustedSegments:
        return AdjustedSegments(rows.segments_of(place), self.scoring, rows.given, self.fitted.terms)

    def _scores(self, state: State, repeats: int) -> ScoresByMeasure:
        return scores_of_views(self.scoring, state, repeats)

    def with_label_zero(self, state: State) -> State:
        """Zero the label but keep its range, since residuals have the same unit whatever the label is."""
        zeroed = super().with_label_zero(state)
        moments = zeroed.moments._replace(low_y=state.moments.low_y, high_y=state.moments.high_y)
        return State(moments, zeroed.averages)

    def among_more_classes(self, state: State) -> State:
        """A state of two classes has the residuals of the second alone, whereas among more each class has its own.

        The residuals of the first class are those of the second with the other sign. So the squared distances between
        rows double, and each contrast gains its mirror image.
        """
        averages = {}
        for key, (weight, means) in state.averages.items():
            declared = self.layout.averages[key]
            if declared.are_sums:
                mirrored = means | {"rise": means["fall"], "fall": means["rise"]}
                mirrored |= {"statistic": -means["statistic"], "third": -means["third"]}
                (axis,) = declared.quantities["statistic"].places_of("class")
                both = {name: np.concatenate([mirrored[name], means[name]], axis=axis) for name in means}
                averages[key] = Average(weight, both)
            else:
                doubled = {
                    name: values * 2 ** (declared.quantities[name].degree[1] / 2) for name, values in means.items()
                }
                averages[key] = Average(weight * 2 ** (declared.weight_degree[1] / 2), doubled)
        return State(state.moments, averages)


@dataclass(frozen=True, kw_only=True, eq=False)
class EachMember(Adjusted):
    """This analysis takes every feature to be a given column too, and scores it given all the others."""

    members: Sequence[Member]
    """`members` has one entry for each feature of the table."""

    @classmethod
    def bind(cls, analyses: Sequence[Adjusted], rows: TaskRows) -> Summarizer:
        (analysis,) = analyses
        assert isinstance(analysis, EachMember)
        segments = analysis._segments(rows, 0)

        def summarize(features: Features) -> Iterator[State]:
            yield segments.summarize_members(features.block, [analysis.members[index] for index in features.indices])

        return summarize
