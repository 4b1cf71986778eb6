"""Labels, events, sites and groups that are passed as arrays beside a table in memory. They become columns of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.engines.session import is_spark_frame
from acs_spark.errors import ScreeningError
from acs_spark.options import Options, flag
from acs_spark.options.roles import ROLE_OPTIONS
from acs_spark.sources.memory.containers import as_columns, is_polars, one_column
from acs_spark.sources.memory.tables import InMemory


class Arrays(NamedTuple):
    labels: Mapping[str, Any]
    """By name, if there are several."""
    by_option: Mapping[str, Any]
    label_tables: Sequence[Any] = ()
    """All of `label_file`, if any of it is a table rather than a path."""


NO_ARRAYS = Arrays({}, {})


def is_name(value: Any) -> bool:
    """pandas names a column by any scalar, or by a tuple."""
    return pd.api.types.is_scalar(value) or isinstance(value, tuple)


def separate_arrays(label: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any], Arrays]:
    """Take the arrays out of `screen`'s arguments. The options that are returned hold only names."""
    by_option = {name: options[name] for name in ROLE_OPTIONS if not is_name(options.get(name))}
    labels: dict[str, Any] = {}
    if (survival := _time_and_event(label)) is not None:
        if options.get("event") is not None:
            raise ScreeningError("The label already holds an event beside its time. Leave out `event`.")
        label, by_option["event"] = survival
    elif len(columns := as_columns(label)) > 1:
        if options.get("labels") is not None:
            raise ScreeningError("Give --label or --labels, not both.")
        label, labels = None, columns
    elif columns and getattr(getattr(label, "dtype", None), "names", None):
        (label,) = columns.values()
    names = {name: name for name in by_option} | ({"labels": list(labels)} if labels else {})
    tables = options.get("label_file")
    tables = list(tables) if isinstance(tables, list | tuple) else [tables] if _is_table(tables) else []
    if tables := tables if any(map(_is_table, tables)) else []:
        names["label_file"] = [f"({type(table).__name__})" if _is_table(table) else table for table in tables]
    return label, {**options, **names}, Arrays(labels, by_option, tables)


def _is_table(value: Any) -> bool:
    return is_spark_frame(value) or is_polars(value) or isinstance(value, pd.DataFrame | pa.Table | pa.RecordBatch)


def _time_and_event(label: Any) -> tuple[Any, Any] | None:
    """Of a structured array as scikit-survival makes it, with its fields in either order."""
    if not isinstance(label, np.ndarray) or len(label.dtype.names or ()) != 2:
        return None

    def is_event(values: Any) -> bool:
        return values.dtype.kind == "b" or (values.dtype.kind in "iu" and bool(np.isin(values, (0, 1)).all()))

    time, event = sorted((label[name] for name in label.dtype.names or ()), key=is_event)
    return (time, event) if is_event(event) and not is_event(time) and time.dtype.kind in "iufm" else None


def with_arrays(source: InMemory, data: Any, label: Any, options: Options, arrays: Arrays) -> tuple[str, Options]:
    """Add them to the source. Returns the label's name, and the options with the names that the others were given."""

    def column_of(values: Any) -> Any:
        if is_polars(values) and hasattr(values, "meta"):  # an expression
            values = values.meta.output_name() if values.meta.is_column() else data.lazy().select(values).collect()
        return one_column(values)

    def name_for(values: Any, name: str, role: str) -> str:
        return source.name_of(values := column_of(values)) or source.add_column(name, values, role)

    labels = tuple(source.add_column(name, values, "label", may_reuse=True) for name, values in arrays.labels.items())
    named: dict[str, Any] = {option: name_for(values, option, option) for option, values in arrays.by_option.items()}
    return name_for(label, "label", "label"), replace(options, labels=labels or options.labels, **named)


def refuse_arrays(label: Any, arrays: Arrays) -> None:
    """Rows that Spark or a file holds have no order that an array could follow."""
    given = ["the label"] * (bool(arrays.labels) or not is_name(label)) + list(map(flag, arrays.by_option))
    if given:
        raise ScreeningError(f"With a path or a Spark DataFrame, {given[0]} must be the name of a column.")
