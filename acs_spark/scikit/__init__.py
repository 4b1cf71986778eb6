"""A score function for scikit-learn's univariate selectors. Only `selector.py` imports scikit-learn."""

from __future__ import annotations

from typing import Any

import numpy as np

from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.scikit.columns import screen_columns


def score_func(X: Any, y: Any, **options: Any) -> tuple[Array, Array]:
    """Return each column's score and p-value, as `SelectKBest(score_func)` and `SelectFdr(score_func)` expect.

    Set options of `screen` with `functools.partial(score_func, measure="kendall")`. A column that cannot be
    scored gets a NaN score, which scikit-learn ranks last, and a p-value of 1.
    """
    found = screen_columns(X, y, options, sets_nothing_aside=True)
    if len(found.result.run["options"]["measure"]) > 1:
        raise ScreeningError("scikit-learn's selectors take one score for each column. Give one measure.")
    return found.scores, np.nan_to_num(found.p_values, nan=1.0)
