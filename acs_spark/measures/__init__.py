"""This package has one file for each measure, with its components, its function g and its test. It knows no Spark.

Read `kendall.py` first, beside example 2 of the paper. `statistics/measure.py` has the interface. The files give the
same names to the same steps:

    local              estimates each component θ in each cell of a tile.
    g                  turns the means of the components into the score.
    local_score        scores each cell by itself, for the method `sas` (simple average screening).
    under_permutation  gives a test's statistic in each cell, and its variance when the labels are permuted.

Unless its shape is stated, an array that is computed from a tile has a value for each cell, and broadcasts to the
shape (features, segments). Δx is the difference between the x of two rows.
"""

from __future__ import annotations

import importlib

from acs_spark.errors import ScreeningError, first_line, suggestion
from acs_spark.measures.dcor import DistanceCorrelation
from acs_spark.measures.kendall import Kendall
from acs_spark.measures.mdc import MartingaleDifference
from acs_spark.measures.mv import MeanVariance
from acs_spark.measures.pearson import Pearson
from acs_spark.measures.sirs import Sirs
from acs_spark.measures.spearman import Spearman
from acs_spark.statistics.measure import Measure

BUILT_IN = {
    measure.name: measure
    for measure in (
        Pearson(),
        Kendall(),
        Spearman(),
        Sirs(),
        DistanceCorrelation(),
        MeanVariance(),
        MartingaleDifference(),
    )
}
"""`BUILT_IN` holds the package's own measures by name."""


def find_measure(wanted: object) -> Measure:
    """Return the measure that `wanted` is or names: a built-in one by its name, or a user's by `module:attribute`."""
    if isinstance(wanted, Measure):
        return wanted
    name = str(wanted).strip()
    if name.lower() in BUILT_IN:
        return BUILT_IN[name.lower()]
    module, _, attribute = name.partition(":")
    if not (module and attribute):
        raise ScreeningError(
            f"Unknown measure {name!r}.{suggestion(name, BUILT_IN)} Choose from {', '.join(BUILT_IN)}."
        )
    try:
        measure = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ScreeningError(
            f"Cannot load measure {name!r}: {first_line(error)}. Put its module on PYTHONPATH or in --py-files."
        ) from error
    if not isinstance(measure, Measure):
        raise ScreeningError(f"{name!r} is not a measure. Make it with acs_spark.define_measure.")
    return measure
