"""A score function for scikit-learn's univariate selectors. Only `selector.py` imports scikit-learn."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.options import Options
from acs_spark.screening import screen
from acs_spark.sources.containers import names_of, one_column


def every_column(X: Any) -> dict[str, Any]:
    """scikit-learn needs a score for each column, even one that `screen` would set aside."""
    return {"features": names_of(X.columns)} if hasattr(X, "columns") and not isinstance(X, pa.Table) else {}


def one_value_each(y: Any) -> Any:
    """scikit-learn pairs rows by position, whatever their index."""
    y = one_column(y)
    return y.array if isinstance(y, pd.Series) else y


def score_func(X: Any, y: Any, **options: Any) -> tuple[Array, Array]:
    """Return each column's score and p-value, as `SelectKBest(score_func)` and `SelectFdr(score_func)` expect.

    Set options of `screen` with `functools.partial(score_func, measure="kendall")`. A column that cannot be
    scored gets a NaN score, which scikit-learn ranks last, and a p-value of 1.
    """
    if len(Options.of(options).measure) > 1:
        raise ScreeningError("scikit-learn's selectors take one score for each column. Give one measure.")
    X = np.asarray(X) if isinstance(X, list) else X
    scores = screen(X, one_value_each(y), **(every_column(X) | options)).scores
    if len(scores) != X.shape[1]:
        raise ScreeningError(
            f"Only {len(scores):,} of the {X.shape[1]:,} columns were screened. Pass numeric columns only, and "
            "exclude none."
        )
    return scores["score"].to_numpy(copy=True), scores["p_value"].fillna(1.0).to_numpy()
