"""This module holds what the two analyses with given columns share, and the notices about those columns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from acs_spark.analyses.base import Analysis, GivenSample
from acs_spark.errors import listing
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.statistics.conditional.extra_terms import MOST_TERMS, ExtraTerms, choose_terms
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.regression import Given, basis_of

_MOST_SUSPECTED_LEVELS = 2000
"""The splines take a column with more distinct whole numbers than this for counts or amounts, and never for codes."""
_BEYOND_CHANCE = 6
"""The levels must explain more than the curve does by this many standard deviations of a χ², so noise never warns."""
_CONSECUTIVE_CODES = range(4, 31)
"""Least squares suspects so many consecutive whole numbers from 0 or 1 of being codes. Three are a genotype."""
_ROWS_FOR_A_CODE = 10
"""Consecutive numbers are suspected only if each has this many rows on average. It is set by judgement."""
_NAME_IT_AS_A_CATEGORY = {"categorical": ("any",)}


def sas_conflict(analysis: Analysis) -> Iterator[str]:
    """Yield the refusal of --method sas, which no analysis with given columns can honour."""
    if any(method == "sas" for _, method in analysis.wanted):
        yield "--given centres its products inside each segment, so --method sas cannot apply. Leave it out."


class LabelledSample(NamedTuple):
    """A labelled sample is the part of a `GivenSample` in which one label is present."""

    label: Array
    kind: LabelKind
    given: Given
    group: Array | None
    label_name: str
    given_names: Sequence[str]
    segment_rows: int

    @classmethod
    def of(cls, sample: GivenSample, place: int, kind: LabelKind) -> LabelledSample:
        """Return the rows of the sample that have the label at this place."""
        label = sample.label_of(place)
        rows = np.flatnonzero(~np.isnan(label))
        return cls(
            label=label[rows],
            kind=kind,
            given=sample.given.rows(rows),
            group=None if sample.group is None else sample.group[rows],
            label_name=sample.label_names[place],
            given_names=sample.given_names,
            segment_rows=sample.segment_rows[place],
        )

    def extra_terms(self) -> ExtraTerms:
        """Choose the terms that this label's regression needs besides its splines."""
        return choose_terms(self.label, self.given, self.kind, self.group)


def spline_notices(sample: LabelledSample, terms: ExtraTerms) -> Iterator[Notice]:
    """Yield notices on what a spline regression on the given columns will miss, even with these extra terms."""
    if not len(sample.label):
        return
    if not terms.is_complete:
        yield Notice(
            "given-misfit",
            f"The fit of {sample.label_name!r} to the given columns was still improving after {MOST_TERMS} extra "
            "terms, so features that only echo them may be retained. Also give a model's prediction from them.",
        )
    levels = [np.unique(values[np.isfinite(values)]) for values in sample.given.values]
    yield from _gaps(sample)
    yield from _too_many_levels(sample, levels)
    yield from _codes_fitted_as_a_curve(sample, levels)


def _gaps(sample: LabelledSample) -> Iterator[Notice]:
    """Yield a notice if some given columns are missing in a part of the rows."""
    missing_shares = (~np.isfinite(sample.given.values)).mean(axis=1)  # (given columns,)
    gaps = {name: share for name, share in zip(sample.given_names, missing_shares, strict=True) if 0 < share < 1}
    if gaps:
        shown = [f"{name} ({share:.1%})" for name, share in gaps.items()][:10]
        yield Notice(
            "given-gaps",
            f"Given columns are missing in some rows: {', '.join(shown)}. Nothing adjusts for them there, so features "
            "that only echo them may be retained. Leave those rows out, or fill the values in.",
            list(gaps),
        )


def _too_many_levels(sample: LabelledSample, levels: list[Array]) -> Iterator[Notice]:
    """Yield a notice if a given category has under two rows of a segment for each of its `levels`."""
    columns = zip(sample.given_names, levels, sample.given.is_category, strict=True)
    names = [name for name, found, is_category in columns if is_category and 2 * len(found) > sample.segment_rows]
    if names:
        yield Notice(
            "given-levels",
            f"{listing(names)} has so many levels that most rows are alone in theirs in a segment, and tell nothing. "
            "Use fewer --segments or, if these are repeated rows, give the column as --groups.",
            names,
            advice={"groups": "any"},
        )


def _codes_fitted_as_a_curve(sample: LabelledSample, levels: list[Array]) -> Iterator[Notice]:
    """Yield a notice if a given column of whole numbers explains the label better as a category would."""
    given = sample.given
    rows = len(sample.label)
    most_levels = min(_MOST_SUSPECTED_LEVELS, rows / 3)
    are_whole = [2 < len(found) <= most_levels and not (found % 1).any() for found in levels]
    suspects = np.flatnonzero(are_whole & ~given.is_category).tolist()
    if not suspects:
        return
    basis = basis_of(given)
    residuals = basis.residuals(sample.kind.to_regress(sample.label, given, basis))  # (label columns, rows)
    # At worst, all the rows of a group are one observation.
    rows_for_an_observation = 1 if sample.group is None else rows / len(np.unique(sample.group))
    names = [
        sample.given_names[column]
        for column in suspects
        if _levels_explain(given.values[column], residuals, rows_for_an_observation)
    ]
    if names:
        yield Notice(
            "codes-as-numbers",
            f"The whole numbers in {listing(names)} explain the label better one by one than as a curve. If they are "
            "codes, such as of batches, name the column in --categorical too.",
            names,
            advice=_NAME_IT_AS_A_CATEGORY,
        )


def _levels_explain(values: Array, residuals: Array, rows_for_an_observation: float) -> bool:
    """Return whether the residuals' mean differs between the values, by a χ² test on the column that varies most."""
    level = np.unique(values, return_inverse=True)[1]
    column = residuals[residuals.var(axis=1).argmax()]
    explained = (np.bincount(level, column) ** 2 / np.bincount(level)).sum()
    freedom = level.max()
    by_chance = freedom + _BEYOND_CHANCE * (np.sqrt(2 * freedom) + 2)
    least_explained = by_chance * column.var() * rows_for_an_observation
    return bool(explained > least_explained > 0)


def covariate_notices(sample: GivenSample) -> Iterator[Notice]:
    """Yield notices on the rows that least squares leaves out, and on codes that it would fit as a line."""
    given = sample.given
    is_missing = ~np.isfinite(given.values)  # (given columns, rows)
    if is_missing.any():
        is_left_out = is_missing.any(axis=0)
        amount = f"{is_left_out.sum():,}" if sample.is_whole else f"about {is_left_out.mean():.2%}"
        names = [name for name, gaps in zip(sample.given_names, is_missing, strict=True) if gaps.any()]
        yield Notice(
            "dropped-rows", f"Left out {amount} of the rows, where a given column is missing: {listing(names)}.", names
        )
    columns = zip(sample.given_names, given.values, given.is_category, strict=True)
    names = [name for name, values, is_category in columns if not is_category and _may_be_codes(values)]
    if names:
        yield Notice(
            "codes-as-numbers",
            f"{listing(names)} is fitted as a line. If its numbers are codes, such as of batches, name it in "
            "--categorical too.",
            names,
            advice=_NAME_IT_AS_A_CATEGORY,
        )


def _may_be_codes(values: Array) -> bool:
    """Return whether the values are a few consecutive whole numbers that start at 0 or 1."""
    if (values[: max(_CONSECUTIVE_CODES)] % 1 > 0).any():  # This spares most columns the sort.
        return False
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) not in _CONSECUTIVE_CODES or len(distinct) > len(values) / _ROWS_FOR_A_CODE:
        return False
    return distinct[0] in (0, 1) and bool((np.diff(distinct) == 1).all())
