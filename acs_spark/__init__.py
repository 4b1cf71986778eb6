"""Feature screening for tables that are both long and wide, by aggregated correlation screening."""

from acs_spark.errors import ScreeningError, ScreeningWarning
from acs_spark.measures.custom import Kernel, define_measure
from acs_spark.result import ScreeningResult, load
from acs_spark.scikit import score_func
from acs_spark.screening import screen
from acs_spark.version import __version__

__all__ = [
    "Kernel",
    "ScreeningError",
    "ScreeningResult",
    "ScreeningWarning",
    "__version__",
    "define_measure",
    "load",
    "score_func",
    "screen",
]
