"""Turn one column of values, in any container that NumPy, pandas, Arrow or Polars offers, into Arrow."""

from __future__ import annotations

import re
import uuid
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.engines.session import is_spark_frame
from acs_spark.errors import ScreeningError
from acs_spark.options import name_of
from acs_spark.sources.base import Column
from acs_spark.sources.names import check_unique
from acs_spark.sources.text.numbers import ERROR_CODE
from acs_spark.sources.values import uuids
from acs_spark.sources.values.arrow import describe


def is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def names_of(labels: Sequence[Any]) -> list[str]:
    """pandas' names as text. Where 1 and "1" would both become 1, the string keeps its quotes."""
    labels = labels.tolist() if isinstance(labels, pd.Index) and labels.dtype == object else labels
    names = [label if type(label) is str else name_of(label) for label in labels]
    if len(set(names)) == len(names):
        return names
    others = Counter(name for name, label in zip(names, labels, strict=True) if not isinstance(label, str))
    return [
        repr(label) if isinstance(label, str) and name in others else name
        for name, label in zip(names, labels, strict=True)
    ]


def position_of(labels: Sequence[Any], wanted: Any) -> int | None:
    """Of the column that pandas would find by this name."""
    if not pd.api.types.is_hashable(wanted) or not (pd.api.types.is_scalar(wanted) or isinstance(wanted, tuple)):
        return None
    name, is_text = name_of(wanted), isinstance(wanted, str)
    return next(
        (at for at, label in enumerate(labels) if name_of(label) == name and isinstance(label, str) == is_text), None
    )


def one_column(values: Any) -> Any:
    """A table or matrix of one column, as that column. Anything else is returned as it is."""
    if hasattr(values, "toarray") and values.shape[-1] == 1:
        values = values.toarray()
    if isinstance(values, list | tuple) and values and isinstance(values[0], list | tuple | np.ndarray):
        values = np.array(values, object)
    if getattr(values, "shape", ())[1:] != (1,):
        return values
    if isinstance(values, pd.DataFrame):
        return values.iloc[:, 0]
    if isinstance(values, pa.Table | pa.RecordBatch):
        return values.column(0)
    return (
        values.to_series()
        if is_polars(values)
        else np.ma.asarray(values).ravel()
        if np.ma.isMA(values)
        else np.asarray(values)[:, 0]
    )


def as_columns(values: Any) -> dict[str, Any]:
    """The columns of a table, a matrix or a structured array, by name. Anything else has none."""
    if isinstance(values, pd.DataFrame):
        names, columns = names_of(values.columns), [values.iloc[:, at] for at in range(values.shape[1])]
    elif isinstance(values, pa.Table | pa.RecordBatch):
        names, columns = values.schema.names, values.columns
    elif is_polars(values) and hasattr(values, "get_columns"):
        names, columns = values.columns, values.get_columns()
    elif isinstance(values, np.ndarray) and values.dtype.names:
        names, columns = list(values.dtype.names), [values[name] for name in values.dtype.names]
    else:
        if isinstance(values, list) and values and isinstance(values[0], list | tuple | np.ndarray):
            values = np.array(values, object)
        if not (isinstance(values, np.ndarray) or hasattr(type(values), "tocsc")) or values.ndim != 2:
            return {}
        matrix = values.toarray() if hasattr(values, "tocsc") else np.ma.asarray(values)
        columns = [np.ma.ravel(matrix[:, at]) for at in range(matrix.shape[1])]
        columns = [column if np.ma.is_masked(column) else np.asarray(column).ravel() for column in columns]
        names = [f"label{at}" for at in range(len(columns))]
    check_unique(names, "the label")
    return dict(zip(names, columns, strict=True))


def as_table(data: Any) -> Any:
    """An Arrow stream can be read only once, so it becomes a table. Anything else is returned as it is."""
    is_known = is_spark_frame(data) or is_polars(data) or isinstance(data, pd.DataFrame | pa.Table | pa.RecordBatch)
    return pa.table(data) if not is_known and hasattr(data, "__arrow_c_stream__") else data


def describe_values(name: str, values: Any, converted: pa.Array | pa.ChunkedArray) -> Column:
    """`converted` is what `to_arrow` made of them. Arrow cannot say that a dictionary of floats is categories."""
    column, dtype = describe(name, converted.type), getattr(values, "dtype", None)
    is_unordered = isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered
    return column._replace(is_nominal=True) if is_unordered and column.kind == "number" else column


def to_arrow(values: Any, name: str, errors: Counter[str] | None = None) -> pa.Array | pa.ChunkedArray:
    """Spreadsheet errors among numbers become missing, and `errors` gets their number."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if is_polars(values):
        return _from_polars(values)
    if isinstance(values, np.ma.MaskedArray):
        return to_arrow(values.tolist(), name)
    if isinstance(values, np.ndarray) and values.dtype.kind in "TS":
        values = values.astype(object)
    elif isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    series = pd.Series(values)
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if is_plain(series.dtype):
        return pa.array(series.to_numpy(np.float64 if series.dtype.kind == "f" else series.dtype.newbyteorder("=")))
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    elif isinstance(series.dtype, pd.IntervalDtype):
        series = series.astype("category").cat.as_ordered()
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = _with_plain_levels(series)
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return _mixed_objects(series, name, Counter() if errors is None else errors)


def _from_polars(series: Any) -> pa.Array | pa.ChunkedArray:
    import polars  # the caller has it

    if series.dtype == polars.Enum:
        levels = pa.array(series.dtype.categories.to_list(), pa.string())
        return pa.DictionaryArray.from_arrays(series.to_physical().to_arrow().cast(pa.int32()), levels, ordered=True)
    if series.dtype == polars.Object:
        return to_arrow(series.to_list(), series.name)
    return (series.cast(polars.Float64) if str(series.dtype).endswith("Int128") else series).to_arrow()


def polars_table(frame: Any) -> pa.Table:
    frame = frame.collect() if hasattr(frame, "collect") else frame
    return pa.table([_from_polars(column) for column in frame], names=frame.columns)


def _with_plain_levels(series: pd.Series) -> pd.Series:
    """Numbers stay numbers, unless their order is not their own. Other levels become their names."""
    levels = series.cat.categories
    if levels.inferred_type == "string":
        return series
    if is_plain(levels.dtype) and (levels.is_monotonic_increasing or not series.cat.ordered):
        return series
    return series.cat.rename_categories(names_of(levels))


def _mixed_objects(series: pd.Series, name: str, errors: Counter[str]) -> pa.Array:
    present = series.dropna()
    if all(hasattr(value, "toArray") for value in present):  # ML vectors, as toPandas returns them
        return pa.array(series.map(lambda vector: vector.toArray(), na_action="ignore"), from_pandas=True)
    if all(isinstance(value, uuid.UUID) for value in present):  # later releases of pyarrow convert these
        return pa.array(series.map(lambda value: value.bytes, na_action="ignore"), uuids.BYTES, from_pandas=True)
    numbers = pd.to_numeric(series.astype(object), errors="coerce")
    strays = series[numbers.isna() & series.notna()]
    if numbers.dtype.kind == "c" or 2 * len(strays) > len(present):
        return pa.array(series.astype(str).where(series.notna()), pa.string(), from_pandas=True)
    is_error = np.array([bool(re.fullmatch(ERROR_CODE, str(stray).strip())) for stray in strays], bool)
    errors[name], strays = int(is_error.sum()), strays[~is_error]
    if len(strays):
        raise ScreeningError(
            f"Column {name!r} is mostly numeric but holds {strays.iloc[0]!r}. Correct or drop it, or convert the "
            "column with pandas.to_numeric(..., errors='coerce')."
        )
    return pa.array(numbers.to_numpy(float))
