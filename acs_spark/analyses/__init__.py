"""This package has one class for each kind of analysis, and the one function that chooses among them.

An analysis decides how features are scored: alone, given other columns, by least squares, or for each class. The
plan, the tasks, the joint search and `combine` all work through the interface in `base.py`, and never ask which kind
they have. Read `base.py` first, and then `marginal.py`, which is the method of the paper.
"""

from __future__ import annotations

from collections.abc import Sequence

from acs_spark.analyses.adjusted import Adjusted, EachMember
from acs_spark.analyses.base import Analysis
from acs_spark.analyses.least_squares import LeastSquares
from acs_spark.analyses.marginal import Marginal
from acs_spark.analyses.per_class import PerClass
from acs_spark.statistics.adjusted import Member
from acs_spark.statistics.scoring import Wanted


def choose_analysis(
    wanted: Wanted,
    *,
    weights: str = "size",
    has_given: bool = False,
    per_class: bool = False,
    members: Sequence[Member] = (),
) -> Analysis:
    """Return the analysis that these options ask for. It knows nothing of the data until `for_label` is called.

    `members` is for the joint search, which scores each of its members given the others.
    """
    if members:
        return EachMember(wanted=wanted, weights=weights, members=members)
    kind: type[Analysis] = Marginal
    if has_given:
        is_linear = [measure.name for measure, _ in wanted] == ["pearson"]
        kind = LeastSquares if is_linear else Adjusted
    if per_class:
        return PerClass(wanted=wanted, weights=weights, indicator_kind=kind)
    return kind(wanted=wanted, weights=weights)
