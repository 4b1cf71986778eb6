"""From a large sample of the label and the given columns, choose the regression's extra terms, and warn of misfit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from acs_spark.engines.base import Engine
from acs_spark.errors import listing
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.passes.covariate_pass import prepare_least_squares
from acs_spark.passes.plan import Plan, RunPlan
from acs_spark.passes.sample_pass import sample_pass
from acs_spark.passes.scoring_pass import target_of
from acs_spark.statistics.conditional.extra_terms import MOST_TERMS, choose_terms
from acs_spark.statistics.regression import Given, basis_of

_SAMPLE_VALUES, _SAMPLE_ROWS = 2**21, 2**18
"""With a dozen spline terms for each column, one copy of the regression's basis is then about 200 MB at most."""
_MOST_CODES = 2000
"""A column with more whole numbers than this is taken for a count or an amount, and never for codes."""
_BEYOND_CHANCE = 6
"""In standard deviations of a χ². The levels must explain clearly more than the curve does."""


def given_pass(plans: RunPlan, engine: Engine) -> Iterator[Notice]:
    """Sets what each plan's regression needs, and yields notices."""
    table, options = plans.shared.table, plans.shared.options
    features = list(table.roles.given_features)
    names = table.given_names(features)
    rows, values, _ = sample_pass(
        plans.shared, features or [0], min(_SAMPLE_ROWS, _SAMPLE_VALUES // len(names)), engine
    )
    values = np.vstack([rows.given.T, values[: len(features)]])
    every = Given.of(values, table.given_are_categories(features), rows.hazard, plans.shared.scoring.missing)
    labels = [target_of(plan, table).label_of(rows) for plan in plans.labels]
    if options.is_least_squares:
        yield from prepare_least_squares(plans, labels, every, engine)
    if options.is_least_squares and options.groups is None:
        return
    for plan, label in zip(plans.labels, labels, strict=True):
        if len(chosen := np.flatnonzero(~np.isnan(label))):
            given, groups = every.rows(chosen), None if rows.group is None else rows.group[chosen]
            plan.terms = choose_terms(label[chosen], given, plan.scoring.label, groups)
            yield from () if options.is_least_squares else _notices(plan, names, label[chosen], given, groups)


def _notices(plan: Plan, names: Sequence[str], label: Array, given: Given, groups: Array | None) -> Iterator[Notice]:
    if not plan.terms.is_complete:
        yield (
            Notice(
                "given-misfit",
                f"The fit of {plan.table.label.column.name!r} to the given columns was still improving after "
                f"{MOST_TERMS} extra terms, so features that only echo them may be retained. Also give a model's "
                "prediction from them.",
            )
        )
    shares = (~np.isfinite(given.values)).mean(axis=1)
    if gaps := [f"{name} ({share:.1%})" for name, share in zip(names, shares, strict=True) if 0 < share < 1]:
        yield (
            Notice(
                "given-gaps",
                f"Given columns are missing in some rows: {', '.join(gaps[:10])}. Nothing adjusts for them there, so "
                "features that only echo them may be retained. Leave those rows out, or fill the values in.",
                [name for name, share in zip(names, shares, strict=True) if 0 < share < 1],
            )
        )
    levels = [np.unique(values[np.isfinite(values)]) for values in given.values]
    segment_rows = plan.route.workload.largest_segment
    if fine := [
        name
        for name, found, is_category in zip(names, levels, given.is_category, strict=True)
        if is_category and 2 * len(found) > segment_rows
    ]:
        yield (
            Notice(
                "given-levels",
                f"{listing(fine)} has so many levels that most rows are alone in theirs in a segment, and tell "
                "nothing. Use fewer --segments or, if these are repeated rows, give the column as --groups.",
                fine,
                advice={"groups": "any"},
            )
        )
    are_whole = [2 < len(found) <= min(_MOST_CODES, len(label) / 3) and not (found % 1).any() for found in levels]
    if len(suspects := np.flatnonzero(are_whole & ~given.is_category)):
        kind, basis = plan.scoring.label, basis_of(given)
        left = basis.residuals(kind.to_regress(label, given, basis))
        repeats = 1 if groups is None else len(label) / len(np.unique(groups))  # at worst, a group is one observation
        if codes := [names[at] for at in suspects.tolist() if _levels_explain(given.values[at], left, repeats)]:
            yield (
                Notice(
                    "codes-as-numbers",
                    f"The whole numbers in {listing(codes)} explain the label better one by one than as a curve. If "
                    "they are codes, such as of batches, name the column in --categorical too.",
                    codes,
                    advice={"categorical": ("any",)},
                )
            )


def _levels_explain(values: Array, left: Array, repeats: float) -> bool:
    """A χ² test that the residuals have one mean at every value, on the label's column that varies most."""
    level, column = np.unique(values, return_inverse=True)[1], left[left.var(axis=1).argmax()]
    explained, freedom = (np.bincount(level, column) ** 2 / np.bincount(level)).sum(), level.max()
    return bool(explained > (freedom + _BEYOND_CHANCE * (np.sqrt(2 * freedom) + 2)) * column.var() * repeats > 0)
