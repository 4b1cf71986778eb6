"""The analysis by least squares fits one linear regression for each feature, on all the rows and the given columns.

Unlike the splines of `adjusted.py`, its sums merge over segments and sites, and it gives an effect with a standard
error. `statistics/linear/least_squares.py` has the mathematics.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from acs_spark import limits
from acs_spark.analyses.base import Analysis, Features, Fit, GivenSample, OtherOptions, Summarizer, TaskRows
from acs_spark.analyses.given_columns import LabelledSample, covariate_notices, sas_conflict
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.statistics.adjusted import AdjustedSegments
from acs_spark.statistics.layout import Layout
from acs_spark.statistics.linear import least_squares
from acs_spark.statistics.linear.covariates import Covariate, ResidualShape, coded, covariates_of, residual_shapes
from acs_spark.statistics.linear.regressions import Regressions
from acs_spark.statistics.regression import Given
from acs_spark.statistics.scoring import ScoresByMeasure, Scoring
from acs_spark.statistics.state import State

_STANDARD_ERRORS_IGNORE_GROUPS = Notice(
    "standard-errors",
    "Only the p-values allow for --groups. std_error counts the rows as independent, so it can be far too small.",
)


class LeastSquares(Analysis):
    """The analysis by least squares serves --given with `pearson`."""

    def conflicts(self, options: OtherOptions) -> Iterator[str]:
        yield from sas_conflict(self)
        if self.weights != "size":
            yield "--given with pearson is one regression, in which every row counts alike. Leave out --weights."
        if options.event is not None:
            yield (
                "Least squares cannot adjust a survival time. With --given and --event, leave out --measure: mdc then "
                "fits a Cox model."
            )

    @property
    def has_covariates(self) -> bool:
        return True

    @property
    def covariates(self) -> Sequence[Covariate]:
        """Each given column counts as one covariate until `fit` has found the levels of the categories."""
        if self.fitted.covariates:
            return self.fitted.covariates
        return covariates_of([None] * self.design.given_columns)

    @property
    def reports_inflation(self) -> bool:
        return True

    def _scoring(self) -> Scoring:
        return Scoring(self.wanted, replace(self.label, is_residual=True), design=self.design)

    def _layout(self) -> Layout:
        return self.scoring.layout.with_averages(least_squares.declared_averages(len(self.covariates), self.label))

    @classmethod
    def fit(cls, analyses: Sequence[LeastSquares], sample: GivenSample) -> tuple[list[Analysis], list[Notice]]:
        """Find the levels of the given categories, and the shape of each label's residuals."""
        covariates = _covariates(sample)
        shapes = _residual_shapes(sample, len(analyses), covariates)
        notices = list(covariate_notices(sample))
        fitted = []
        for place, analysis in enumerate(analyses):
            fit = Fit(covariates=covariates, residual_shape=shapes[place])
            if sample.group is not None:  # The tests that allow for groups work on the residuals of splines.
                fit = fit._replace(terms=LabelledSample.of(sample, place, analysis.label).extra_terms())
            fitted.append(analysis.with_fit(fit))
        if sample.group is not None:
            notices.append(_STANDARD_ERRORS_IGNORE_GROUPS)
        return fitted, notices

    def usable_rows(self, labelled: Array, given: Given) -> Array:
        """Return those of the `labelled` rows that have every given column."""
        return labelled[np.all(np.isfinite(given.values[:, labelled]), axis=0)]

    @classmethod
    def bind(cls, analyses: Sequence[LeastSquares], rows: TaskRows) -> Summarizer:
        order = rows.present
        if rows.segment is not None:  # Decoys are permuted inside runs of rows, which must be the segments.
            order = order[np.argsort(rows.segment[order], kind="stable")]
        shapes = [analysis.fitted.residual_shape for analysis in analyses if analysis.fitted.residual_shape]
        regressions = Regressions(
            scorings=[analysis.scoring for analysis in analyses],
            shapes=shapes,
            covariates=analyses[0].covariates,
            labels=rows.label_matrix(len(analyses), order),
            given=rows.given.values[:, order],
            rows=order,
            height=rows.height,
        )
        design = analyses[0].design
        needs_contrasts = design.has_groups or design.missingness

        @functools.cache
        def contrast_segments(place: int) -> AdjustedSegments:
            """Return the segments for the tests of groups and of gaps, which a matrix product cannot give."""
            analysis = analyses[place]
            scoring = Scoring(analysis.wanted, analysis.scoring.label, design=analysis.design, contrasts_only=True)
            return AdjustedSegments(rows.segments_of(place), scoring, rows.given, analysis.fitted.terms)

        def with_contrasts(state: State, features: Features, place: int) -> State:
            """Return the state of the label at this place, with the contrasts that its features need."""
            contrasts = analyses[place].scoring.contrasts.summarize_where_needed(
                features.block,
                has_gaps=state.moments.n < len(order),
                summarize=lambda block, are_categories: contrast_segments(place).summarize(block, are_categories),
            )
            return State(state.moments, state.averages | contrasts)

        def summarize(features: Features) -> Iterator[State]:
            for place, state in enumerate(regressions.summarize(features.block, features.first_partition)):
                yield with_contrasts(state, features, place) if needs_contrasts and features.first_partition else state

        return summarize

    def condensed(self, state: State) -> State:
        return least_squares.condensed(super().condensed(state))

    def _scores(self, state: State, repeats: int) -> ScoresByMeasure:
        return least_squares.scores_of(self.scoring, state, repeats)

    def combining_notices(self, sites: int) -> Iterator[Notice]:
        if sites > 1 and not self.label.nominal:
            yield Notice(
                "site-residuals",
                "Effects and standard errors equal those of one run. The p-values allow for skew and outliers as each "
                "site found them in its own residuals, so they can differ a little from that run's.",
            )


def _covariates(sample: GivenSample) -> list[Covariate]:
    """Return a covariate for each given number and for each level of a given category, unless they are too many."""
    levels = sample.levels()
    covariates = covariates_of(levels)
    if len(covariates) <= limits.COVARIATES:
        return covariates
    if not sample.given.is_category.any():
        raise ScreeningError(
            f"--given names {len(covariates):,} columns, past the limit of {limits.COVARIATES:,} covariates. Give "
            "fewer, or their first principal components."
        )
    widest = int(np.argmax([1 if found is None else len(found) for found in levels]))
    raise ScreeningError(
        f"With a column for each level, as of {sample.given_names[widest]!r}, --given makes more than the limit of "
        f"{limits.COVARIATES:,} covariates. If these are repeated rows, give that column as --groups. Otherwise "
        "merge levels, or use mdc."
    )


def _residual_shapes(sample: GivenSample, labels: int, covariates: list[Covariate]) -> dict[int, ResidualShape]:
    """Return the shape of the residuals by the place of each label. Labels with the same rows share one regression."""
    is_complete = np.all(np.isfinite(sample.given.values), axis=0)  # (rows,)
    places_by_gaps: dict[bytes, list[int]] = {}
    for place in range(labels):
        gaps = np.packbits(np.isnan(sample.label_of(place))).tobytes()
        places_by_gaps.setdefault(gaps, []).append(place)
    shapes: dict[int, ResidualShape] = {}
    for places in places_by_gaps.values():
        rows = np.flatnonzero(is_complete & ~np.isnan(sample.label_of(places[0])))
        if not len(rows):
            raise ScreeningError(
                f"No row{'' if sample.is_whole else ' of a large sample'} has both {sample.label_names[places[0]]!r} "
                "and all of the --given columns. Leave out the emptiest of those."
            )
        values = np.array([sample.label_of(place)[rows] for place in places])  # (labels, rows)
        found = residual_shapes(values, coded(covariates, sample.given.values[:, rows]))
        shapes.update(zip(places, found, strict=True))
    return shapes
