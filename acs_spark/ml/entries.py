"""This module handles a stage's vector column: it checks the column, names its entries and gives each a row."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.errors import ScreeningError, suggestion
from acs_spark.kernels.arrays import Array


def to_names(value: Any) -> list[Any]:
    """Convert a choice of entries, by name, by position from 0 or by a mask, to a list of strings and integers."""
    items = [value] if isinstance(value, str | numbers.Integral) else list(value)
    # Spark could not save NumPy's scalars.
    plain = [item.item() if isinstance(item, np.generic) else item for item in items]
    return [item if isinstance(item, int) else str(item) for item in plain]


def for_every_entry(scores: pd.DataFrame, positions: Array, entries: list[str]) -> pd.DataFrame:
    """Return the scores with one row for each entry of the vector, in the vector's order, as a model needs them.

    `positions` holds the position in the vector of each screened feature, with the shape (screened features,). The
    other entries, which are given columns or identifiers, get a row that has no score and ranks last.
    """
    others = np.setdiff1d(np.arange(len(entries)), positions)
    unscored = pd.DataFrame(
        {
            "feature_index": others,
            "feature": np.array(entries, object)[others],
            "rank": len(scores) + 1 + np.arange(len(others)),
            "measure": scores["measure"][0],
            "retained": False,
            "n": 0,
            "status": "not_screened",
        }
    )
    scored = scores.assign(feature_index=positions)
    return pd.concat([scored, unscored]).sort_values("feature_index", ignore_index=True)


def check_columns(dataset: Any, features: str, output: str) -> None:
    """Refuse a DataFrame that has no vector or array column `features`, or that already has a column `output`."""
    if features not in dataset.columns:
        raise ScreeningError(f"featuresCol {features!r} is not in the input.{suggestion(features, dataset.columns)}")
    if dataset.schema[features].dataType.typeName() not in ("vectorudt", "array"):
        raise ScreeningError(
            f"featuresCol {features!r} is not an ML vector or an array. Make one with VectorAssembler."
        )
    if output in dataset.columns:
        raise ScreeningError(f"outputCol {output!r} already exists. Choose another name.")
