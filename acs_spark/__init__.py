"""This package screens the features of tables that are both long and wide, by aggregated correlation screening (ACS).

Start with `screen`. To follow a run through the code, read `screening.py`; docs/architecture.md has the map.
"""

import logging as _logging
from importlib.util import find_spec as _find_spec
from typing import Any as _Any

from acs_spark.api import screen
from acs_spark.combining import combine
from acs_spark.errors import ScreeningError, ScreeningWarning
from acs_spark.measures.custom import Kernel, define_measure
from acs_spark.result import ScreeningResult, load
from acs_spark.scikit import score_func
from acs_spark.version import __version__

_logging.getLogger(__name__).addHandler(_logging.NullHandler())

__all__ = [
    "Kernel",
    "ScreeningError",
    "ScreeningResult",
    "ScreeningWarning",
    "__version__",
    "combine",
    "define_measure",
    "load",
    "score_func",
    "screen",
]
if _find_spec("sklearn") is not None:
    __all__ += ["ACSSelect"]


def __getattr__(name: str) -> _Any:
    """Import `ACSSelect` on first use, because scikit-learn is optional and slow to import."""
    if name != "ACSSelect":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        from acs_spark.scikit.selector import ACSSelect
    except ImportError as error:
        raise ImportError(
            "ACSSelect needs scikit-learn 1.6 or later. Install it with: pip install scikit-learn"
        ) from error
    return ACSSelect
