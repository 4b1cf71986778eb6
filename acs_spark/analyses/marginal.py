"""The marginal analysis scores each feature by itself against the label. It is the method of the paper."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

from acs_spark.analyses.base import Analysis, Features, Summarizer, TaskRows
from acs_spark.statistics.linear.correlations import Correlations
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.segments import summarize_each_label
from acs_spark.statistics.state import State


class Marginal(Analysis):
    """This analysis computes any number of measures in one pass, with no given columns."""

    def _scoring(self) -> Scoring:
        return Scoring(self.wanted, self.label, weights=self.weights, design=self.design)

    def warm_up(self) -> None:
        self.scoring.warm_up()

    @classmethod
    def bind(cls, analyses: Sequence[Marginal], rows: TaskRows) -> Summarizer:
        scorings = [analysis.scoring for analysis in analyses]
        if scorings[0].is_centralized:
            return _by_one_product(scorings, rows)
        # The segments are made at once, so that the function below does not keep the rows of a long table alive.
        segments = [rows.segments_of(place) for place in range(len(analyses))]

        def summarize(features: Features) -> Iterator[State]:
            return summarize_each_label(
                features.block,
                scorings,
                segments.__getitem__,
                features.are_categories,
                first_partition=features.first_partition,
            )

        return summarize


def _by_one_product(scorings: Sequence[Scoring], rows: TaskRows) -> Summarizer:
    """Return the summarizer of `pearson` alone, which for all the labels is one matrix product."""
    labels = rows.label_matrix(len(scorings), rows.present)
    # Segments are made only if a block turns out to have gaps, categories or decoys.
    correlations = Correlations(scorings, functools.cache(rows.segments_of), labels, rows.present, rows.height)

    def summarize(features: Features) -> Iterator[State]:
        return correlations.summarize(features.block, features.are_categories, first_partition=features.first_partition)

    return summarize
