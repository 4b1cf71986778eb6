"""This package offers two interfaces for scikit-learn: `score_func` here, and `ACSSelect` in `selector.py`.

Only `selector.py` imports scikit-learn. Both interfaces call `screen` through `columns.py`, so read that first.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.scikit.columns import screen_columns


def score_func(X: Any, y: Any, **options: Any) -> tuple[Array, Array]:
    """Return each column's score and p-value, as `SelectKBest(score_func)` and `SelectFdr(score_func)` expect.

    Args:
        X, y: any table and label that `screen` takes. Rows are paired by position.
        **options: those of `screen`, with one measure. Set them with `functools.partial`.

    Returns:
        The scores and the p-values, each with the shape (columns,). A column that cannot be scored gets the score NaN,
        which scikit-learn ranks last, and the p-value 1.

    Examples:
        >>> from sklearn.feature_selection import SelectKBest
        >>> x = np.random.default_rng(0).normal(size=(300, 6))
        >>> SelectKBest(score_func, k=1).fit(x, x[:, 2] ** 2).get_support(indices=True).tolist()
        [2]
    """
    found = screen_columns(X, y, options, sets_nothing_aside=True)
    if len(found.result.run["options"]["measure"]) > 1:
        raise ScreeningError("scikit-learn's selectors take one score for each column. Give one measure.")
    return found.scores, np.nan_to_num(found.p_values, nan=1.0)
