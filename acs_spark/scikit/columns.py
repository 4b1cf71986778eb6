"""This module calls `screen` on scikit-learn's X and y, and gives its findings for each column of X."""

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
"""These options choose columns, which a scikit-learn user may do by position or by a mask."""
_OPENING = ("layer", "transpose", "format", "io", "engine", "no_header", *TEXT_OPTIONS)
"""These options decide how X is opened, and so which columns it has."""


class ByColumn(NamedTuple):
    """This tuple holds a result, with its findings in the order of X's columns."""

    result: ScreeningResult
    names: list[str]
    """`names` holds the names of X's columns or, if the features are in an array column, of its entries."""
    scores: Array
    """`scores` holds each column's score by the first measure, with the shape (columns,).

    A column that has none gets NaN. With several labels, a column gets its best score.
    """
    p_values: Array
    """`p_values` holds each column's p-value by the first measure, with the shape (columns,).

    A column that has none gets NaN. With several labels, a column gets Bonferroni's bound on its least p-value.
    """


def screen_columns(X: Any, y: Any, options: Mapping[str, Any], *, sets_nothing_aside: bool = False) -> ByColumn:
    """Screen X against y. The options are those of `screen`, but may also choose columns by position or by a mask.

    With `sets_nothing_aside`, even a column that is a saved index or a copy of y is scored.
    """
    X = np.asarray(X) if isinstance(X, list) else as_table(X)
    if is_polars(X) and hasattr(X, "collect"):
        X = X.collect()  # X is opened twice, so a lazy frame would be computed twice.
    columns = _columns_of(X, y, options)
    chosen = _chosen_by_name(columns, options, sets_nothing_aside)
    if options.get("groups") is not None:
        chosen["groups"] = _by_position(X, options["groups"])
    result = screen(X, _by_position(X, y), **{**options, **chosen})
    first_measure = result.run["options"]["measure"][0]
    score_table = result.scores[result.scores["measure"] == first_measure]
    if result.run["input"]["features_col"] is None:
        names = [column.name for column in columns]
    else:
        names = _entry_names(result, score_table)
    by_feature = score_table.groupby("feature", sort=False)  # A feature has one row for each label.
    best_scores = by_feature["score"].max()
    bonferroni_bounds = (by_feature["p_value"].min() * by_feature["p_value"].count()).clip(upper=1.0)
    return ByColumn(
        result,
        names,
        scores=best_scores.reindex(names).to_numpy(copy=True),
        p_values=bonferroni_bounds.reindex(names).to_numpy(copy=True),
    )


def _columns_of(X: Any, y: Any, options: Mapping[str, Any]) -> list[Column]:
    """Open X only to list its columns. Annotations of the samples, such as an AnnData object's, are left out."""
    opening = Options.of({name: options.get(name) for name in _OPENING})
    sessions = Sessions(X.sparkSession if is_spark_frame(X) else None)
    label = y if isinstance(y, str) and is_path(X) else ""
    engine = engine_for(X, opening, sessions, False)
    with contextlib.closing(open_table(X, label, opening, sessions, engine)) as source:
        sessions.hand_over()
        return [column for column in source.columns if column.excluded_as != ANNOTATION]


def _chosen_by_name(columns: list[Column], options: Mapping[str, Any], sets_nothing_aside: bool) -> dict[str, Any]:
    """Return the options that choose columns, with names in place of any positions or masks."""
    names = [column.name for column in columns]
    chosen = {
        option: names_at(options[option], names, option) for option in _COLUMN_LISTS if options.get(option) is not None
    }
    if sets_nothing_aside:
        numeric = [column.name for column in columns if column.kind in NUMERIC]
        if numeric and not options.get("features_col"):
            # A pattern matches any column, and only a name overrules a reason to set one aside.
            features = chosen.get("features", ["*", *numeric])
            chosen["features"] = [name for name in features if name not in chosen.get("exclude", ())]
    return chosen


def _entry_names(result: ScreeningResult, score_table: pd.DataFrame) -> list[str]:
    """Return a name for each entry of the array column. An entry that was not screened is named by its position."""
    about_input = result.run["input"]
    positions = about_input["feature_positions"]
    names = [f"{about_input['features_col']}[{entry}]" for entry in range(about_input["width"])]
    for index, name in zip(score_table["feature_index"], score_table["feature"], strict=True):
        position = index if positions is None else positions[index]
        names[position] = name
    return names


def _by_position(X: Any, y: Any) -> Any:
    """Return y in a form that `screen` pairs with X by position, as scikit-learn does whatever the rows' index."""
    y = one_column(y)
    if not isinstance(y, pd.Series | pd.DataFrame):
        if is_name(y) or hasattr(y, "shape") or hasattr(y, "__len__") or is_polars(y):
            return y
        return np.asarray(y)
    x_index = X.index if isinstance(X, pd.DataFrame) else getattr(X, "obs_names", None)
    if x_index is None or len(x_index) != len(y):
        return y.array if isinstance(y, pd.Series) else y.reset_index(drop=True)
    if not y.index.equals(x_index) and y.index.isin(x_index).all():
        message = "y has the rows of X in another order, but scikit-learn pairs them by position. Align them."
        warnings.warn(message, ScreeningWarning, stacklevel=4)
    return y.array if isinstance(y, pd.Series) else y.set_axis(x_index)
