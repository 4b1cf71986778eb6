"""This package regresses on the given columns inside one segment, by linear splines and any extra terms.

Read `terms.py` first: it turns each given column into terms. `basis.py` makes an orthonormal basis of the terms, and
takes residuals from it. `cox.py` fits a Cox model on that basis, for a survival label.
"""

from acs_spark.statistics.regression.basis import Basis, Residuals, bases_without_each, basis_of, inverse_root
from acs_spark.statistics.regression.cox import martingale_residuals
from acs_spark.statistics.regression.terms import (
    MOST_LEVELS,
    ROWS_FOR_EACH_GIVEN,
    Given,
    centred_terms,
    knots_of,
    pieces_for,
    spline,
)

__all__ = [
    "MOST_LEVELS",
    "ROWS_FOR_EACH_GIVEN",
    "Basis",
    "Given",
    "Residuals",
    "bases_without_each",
    "basis_of",
    "centred_terms",
    "inverse_root",
    "knots_of",
    "martingale_residuals",
    "pieces_for",
    "spline",
]
