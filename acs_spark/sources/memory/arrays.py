"""This module handles labels, events, sites and groups that are passed as arrays beside a table in memory.

They are taken out of the arguments before the options are checked, and later become columns of the table.
"""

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
    """`Arrays` holds the arguments that were given as values rather than as names. An array has the shape (rows,)."""

    labels: Mapping[str, Any]
    """`labels` has the labels by name, if there are several."""
    by_option: Mapping[str, Any]
    """`by_option` has the arrays that were given for options such as `event` and `groups`."""
    label_tables: Sequence[Any] = ()
    """`label_tables` has all the entries of `label_file`, if any of them is a table rather than a path."""


NO_ARRAYS = Arrays({}, {})


class SeparatedArguments(NamedTuple):
    """The separated arguments are a single label, options that hold only names, and the arrays that they held."""

    label: Any
    """`label` is a name or an array, or None if there are several labels."""
    options: dict[str, Any]
    arrays: Arrays


def is_name(value: Any) -> bool:
    """Return whether a value could name a column. pandas names one by any scalar, or by a tuple."""
    return pd.api.types.is_scalar(value) or isinstance(value, tuple)


def separate_arrays(label: Any, options: Mapping[str, Any]) -> SeparatedArguments:
    """Take the arrays out of `screen`'s arguments, and leave a name in the place of each."""
    by_option = {name: options[name] for name in ROLE_OPTIONS if not is_name(options.get(name))}
    labels: dict[str, Any] = {}
    survival = _time_and_event(label)
    if survival is not None:
        if options.get("event") is not None:
            raise ScreeningError("The label already holds an event beside its time. Leave out `event`.")
        label = survival.time
        by_option["event"] = survival.event
    else:
        columns = as_columns(label)
        if len(columns) > 1:
            if options.get("labels") is not None:
                raise ScreeningError("Give --label or --labels, not both.")
            label = None
            labels = columns
        elif columns and _is_structured(label):
            (label,) = columns.values()

    names: dict[str, Any] = {name: name for name in by_option}
    if labels:
        names["labels"] = list(labels)
    tables = _label_tables(options.get("label_file"))
    if tables:
        names["label_file"] = [f"({type(table).__name__})" if _is_table(table) else table for table in tables]
    return SeparatedArguments(label, {**options, **names}, Arrays(labels, by_option, tables))


def _is_structured(values: Any) -> bool:
    """Return whether the values have a NumPy type with named fields."""
    return bool(getattr(getattr(values, "dtype", None), "names", None))


def _is_table(value: Any) -> bool:
    return is_spark_frame(value) or is_polars(value) or isinstance(value, pd.DataFrame | pa.Table | pa.RecordBatch)


def _label_tables(label_file: Any) -> list[Any]:
    """Return all the entries of the option `label_file` if any of them is a table, and otherwise none."""
    entries = list(label_file) if isinstance(label_file, list | tuple) else [label_file]
    return entries if any(map(_is_table, entries)) else []


class _Survival(NamedTuple):
    """A survival label has each row's time, and whether its event was seen."""

    time: Any  # (rows,)
    event: Any  # (rows,)


def _time_and_event(label: Any) -> _Survival | None:
    """Split a structured array as scikit-survival makes it, with its fields in either order. Any other gives None."""
    if not isinstance(label, np.ndarray) or len(label.dtype.names or ()) != 2:
        return None

    def is_event(values: Any) -> bool:
        return values.dtype.kind == "b" or (values.dtype.kind in "iu" and bool(np.isin(values, (0, 1)).all()))

    time, event = sorted((label[name] for name in label.dtype.names or ()), key=is_event)
    if is_event(event) and not is_event(time) and time.dtype.kind in "iufm":
        return _Survival(time, event)
    return None


def with_arrays(source: InMemory, data: Any, label: Any, options: Options, arrays: Arrays) -> tuple[str, Options]:
    """Add the arrays to the source, which was opened from `data`.

    Return the label's name, and the options with the names that the other arrays were given.
    """

    def column_of(values: Any) -> Any:
        """Return a name or one column of values. A Polars expression becomes whichever of these it stands for."""
        is_expression = is_polars(values) and hasattr(values, "meta")
        if is_expression:
            values = values.meta.output_name() if values.meta.is_column() else data.lazy().select(values).collect()
        return one_column(values)

    def name_for(values: Any, role: str) -> str:
        """Return the name of the column that is asked for. Values are added as a column named after their role."""
        column = column_of(values)
        return source.name_of(column) or source.add_column(role, column, role)

    labels = tuple(source.add_column(name, values, "label", may_reuse=True) for name, values in arrays.labels.items())
    named: dict[str, Any] = {option: name_for(values, option) for option, values in arrays.by_option.items()}
    return name_for(label, "label"), replace(options, labels=labels or options.labels, **named)


def refuse_arrays(label: Any, arrays: Arrays) -> None:
    """Refuse arrays beside a path or a Spark DataFrame, whose rows have no order that an array could follow."""
    given = [flag(option) for option in arrays.by_option]
    if arrays.labels or not is_name(label):
        given.insert(0, "the label")
    if given:
        raise ScreeningError(f"With a path or a Spark DataFrame, {given[0]} must be the name of a column.")
