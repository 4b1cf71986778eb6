"""Call `screen` on scikit-learn's X and y, and give its findings for each column of X."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from acs_spark.api import screen
from acs_spark.engines.session import Sessions, is_spark_frame
from acs_spark.errors import ScreeningWarning
from acs_spark.kernels.arrays import Array
from acs_spark.options import TEXT_OPTIONS, Options
from acs_spark.result import ScreeningResult
from acs_spark.sources.base import ANNOTATION, NUMERIC, Column
from acs_spark.sources.memory.arrays import is_name
from acs_spark.sources.memory.containers import as_table, is_polars, one_column
from acs_spark.sources.names import names_at
from acs_spark.sources.opening import engine_for, is_path, open_table

_COLUMN_LISTS = ("given", "categorical", "features", "exclude")
_OPENING = ("layer", "transpose", "format", "io", "engine", "no_header", *TEXT_OPTIONS)


class ByColumn(NamedTuple):
    result: ScreeningResult
    names: list[str]
    """Of X's columns or, if the features are in an array column, of its entries."""
    scores: Array
    p_values: Array
    """Of the first measure; NaN for a column that has none. With several labels, the best."""


def screen_columns(X: Any, y: Any, options: Mapping[str, Any], *, sets_nothing_aside: bool = False) -> ByColumn:
    """Columns may be chosen by position or by mask. `sets_nothing_aside` scores even an index, or a copy of y."""
    X = np.asarray(X) if isinstance(X, list) else as_table(X)
    X = X.collect() if is_polars(X) and hasattr(X, "collect") else X  # it is opened twice
    columns = _columns_of(X, y, options)
    names = [column.name for column in columns]
    chosen = {name: names_at(options[name], names, name) for name in _COLUMN_LISTS if options.get(name) is not None}
    if sets_nothing_aside and any(column.kind in NUMERIC for column in columns) and not options.get("features_col"):
        # A pattern matches any column, and only a name overrules a reason to set one aside.
        chosen.setdefault("features", ["*", *(column.name for column in columns if column.kind in NUMERIC)])
        chosen["features"] = [name for name in chosen["features"] if name not in chosen.get("exclude", ())]
    if options.get("groups") is not None:
        chosen["groups"] = _by_position(X, options["groups"])
    result = screen(X, _by_position(X, y), **{**options, **chosen})
    first = result.scores[result.scores["measure"] == result.run["options"]["measure"][0]]
    if (array := result.run["input"]["features_col"]) is not None:
        layout = result.run["input"]
        names = [f"{array}[{entry}]" for entry in range(layout["width"])]
        for index, name in zip(first["feature_index"], first["feature"], strict=True):
            names[index if layout["feature_positions"] is None else layout["feature_positions"][index]] = name
    by_feature = first.groupby("feature", sort=False)
    p_values = (by_feature["p_value"].min() * by_feature["p_value"].count()).clip(upper=1.0)  # Bonferroni's bound
    return ByColumn(
        result, names, *(values.reindex(names).to_numpy(copy=True) for values in (by_feature["score"].max(), p_values))
    )


def _columns_of(X: Any, y: Any, options: Mapping[str, Any]) -> list[Column]:
    opening = Options.of({name: options.get(name) for name in _OPENING})
    sessions = Sessions(X.sparkSession if is_spark_frame(X) else None)
    label = y if isinstance(y, str) and is_path(X) else ""
    with contextlib.closing(open_table(X, label, opening, sessions, engine_for(X, opening, sessions, False))) as source:
        sessions.hand_over()
        return [column for column in source.columns if column.excluded_as != ANNOTATION]


def _by_position(X: Any, y: Any) -> Any:
    """scikit-learn pairs rows by position, whatever their index."""
    y = one_column(y)
    if not isinstance(y, pd.Series | pd.DataFrame):
        return y if is_name(y) or hasattr(y, "shape") or hasattr(y, "__len__") or is_polars(y) else np.asarray(y)
    rows = X.index if isinstance(X, pd.DataFrame) else getattr(X, "obs_names", None)
    if rows is None or len(rows) != len(y):
        return y.array if isinstance(y, pd.Series) else y.reset_index(drop=True)
    if not y.index.equals(rows) and y.index.isin(rows).all():
        note = "y has the rows of X in another order, but scikit-learn pairs them by position. Align them."
        warnings.warn(note, ScreeningWarning, stacklevel=4)
    return y.array if isinstance(y, pd.Series) else y.set_axis(rows)
