"""This module turns columns, in any container that NumPy, pandas, Arrow or Polars offers, into Arrow."""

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
    """Return whether an object is from Polars, without importing that package."""
    return type(data).__module__.partition(".")[0] == "polars"


def is_plain(dtype: Any) -> bool:
    """Return whether a type is one of NumPy's own booleans, integers or floats."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def names_of(labels: Sequence[Any]) -> list[str]:
    """Return the entries of a pandas index as text. Where 1 and "1" would both become 1, the string gets quotes."""
    keys = labels.tolist() if isinstance(labels, pd.Index) and labels.dtype == object else labels
    names = [key if type(key) is str else name_of(key) for key in keys]
    if len(set(names)) == len(names):
        return names
    of_non_strings = {name for name, key in zip(names, keys, strict=True) if not isinstance(key, str)}
    return [
        repr(key) if isinstance(key, str) and name in of_non_strings else name
        for name, key in zip(names, keys, strict=True)
    ]


def position_of(labels: Sequence[Any], wanted: Any) -> int | None:
    """Return the position of the column that pandas would find by the name `wanted`, or None if there is none."""
    if not pd.api.types.is_hashable(wanted) or not (pd.api.types.is_scalar(wanted) or isinstance(wanted, tuple)):
        return None
    name = name_of(wanted)
    is_text = isinstance(wanted, str)
    for position, key in enumerate(labels):
        if name_of(key) == name and isinstance(key, str) == is_text:
            return position
    return None


def one_column(values: Any) -> Any:
    """Return a table or matrix with the shape (rows, 1) as its one column. Anything else is returned as it is."""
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
    if is_polars(values):
        return values.to_series()
    if np.ma.isMA(values):
        return np.ma.asarray(values).ravel()
    return np.asarray(values)[:, 0]


def _matrix_columns(values: Any) -> list[Any]:
    """Return the columns of a dense or sparse matrix, or of a list of rows. Anything else has none."""
    if isinstance(values, list) and values and isinstance(values[0], list | tuple | np.ndarray):
        values = np.array(values, object)
    if not (isinstance(values, np.ndarray) or hasattr(type(values), "tocsc")) or values.ndim != 2:
        return []
    matrix = values.toarray() if hasattr(values, "tocsc") else np.ma.asarray(values)  # (rows, columns)
    columns = [np.ma.ravel(matrix[:, at]) for at in range(matrix.shape[1])]
    return [column if np.ma.is_masked(column) else np.asarray(column).ravel() for column in columns]


def as_columns(values: Any) -> dict[str, Any]:
    """Return the columns of a table, a matrix or a structured array of labels, by name. Anything else has none."""
    if isinstance(values, pd.DataFrame):
        names = names_of(values.columns)
        columns = [values.iloc[:, at] for at in range(values.shape[1])]
    elif isinstance(values, pa.Table | pa.RecordBatch):
        names = values.schema.names
        columns = values.columns
    elif is_polars(values) and hasattr(values, "get_columns"):
        names = values.columns
        columns = values.get_columns()
    elif isinstance(values, np.ndarray) and values.dtype.names:
        names = list(values.dtype.names)
        columns = [values[name] for name in names]
    else:
        columns = _matrix_columns(values)
        names = [f"label{at}" for at in range(len(columns))]
    check_unique(names, "the label")
    return dict(zip(names, columns, strict=True))


def as_table(data: Any) -> Any:
    """Return an Arrow stream as a table, since a stream can be read only once. Anything else is returned as it is."""
    is_known = is_spark_frame(data) or is_polars(data) or isinstance(data, pd.DataFrame | pa.Table | pa.RecordBatch)
    return pa.table(data) if not is_known and hasattr(data, "__arrow_c_stream__") else data


def describe_values(name: str, values: Any, converted: pa.Array | pa.ChunkedArray) -> Column:
    """Describe a column by its `values`, and by what `to_arrow` has `converted` them to.

    Both are needed, since Arrow cannot say that a dictionary of floats is categories.
    """
    column = describe(name, converted.type)
    dtype = getattr(values, "dtype", None)
    is_unordered = isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered
    return column._replace(is_nominal=True) if is_unordered and column.kind == "number" else column


def to_arrow(values: Any, name: str, errors: Counter[str] | None = None) -> pa.Array | pa.ChunkedArray:
    """Convert one column of values, with the shape (rows,), to Arrow.

    Spreadsheet errors among numbers become gaps, and `errors` gets their number under the column's `name`.
    """
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if is_polars(values):
        return _from_polars(values)
    if isinstance(values, np.ma.MaskedArray):
        return to_arrow(values.tolist(), name)
    if isinstance(values, np.ndarray) and values.dtype.kind in "TS":  # These are NumPy's StringDType and its bytes.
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
    """Convert a Polars series. An Enum becomes an ordered dictionary, and 128-bit integers become doubles."""
    import polars  # The caller has it.

    if series.dtype == polars.Enum:
        levels = pa.array(series.dtype.categories.to_list(), pa.string())
        return pa.DictionaryArray.from_arrays(series.to_physical().to_arrow().cast(pa.int32()), levels, ordered=True)
    if series.dtype == polars.Object:
        return to_arrow(series.to_list(), series.name)
    if str(series.dtype).endswith("Int128"):
        return series.cast(polars.Float64).to_arrow()
    return series.to_arrow()


def polars_table(frame: Any) -> pa.Table:
    """Convert a Polars frame to Arrow. A lazy one is collected first."""
    if hasattr(frame, "collect"):
        frame = frame.collect()
    return pa.table([_from_polars(column) for column in frame], names=frame.columns)


def _with_plain_levels(series: pd.Series) -> pd.Series:
    """Return a categorical whose levels are text or numbers.

    Numbers stay numbers, unless their order is not their own. Other levels become their names.
    """
    levels = series.cat.categories
    if levels.inferred_type == "string":
        return series
    if is_plain(levels.dtype) and (levels.is_monotonic_increasing or not series.cat.ordered):
        return series
    return series.cat.rename_categories(names_of(levels))


def _mixed_objects(series: pd.Series, name: str, errors: Counter[str]) -> pa.Array:
    """Convert objects that Arrow refuses: to numbers if at least half of them are real numbers, and else to text."""
    present = series.dropna()
    if all(hasattr(value, "toArray") for value in present):  # These are ML vectors, as toPandas returns them.
        return pa.array(series.map(lambda vector: vector.toArray(), na_action="ignore"), from_pandas=True)
    if all(isinstance(value, uuid.UUID) for value in present):  # Later releases of pyarrow convert these.
        return pa.array(series.map(lambda value: value.bytes, na_action="ignore"), uuids.BYTES, from_pandas=True)
    numbers = pd.to_numeric(series.astype(object), errors="coerce")
    non_numbers = series[numbers.isna() & series.notna()]
    if numbers.dtype.kind == "c" or 2 * len(non_numbers) > len(present):
        return pa.array(series.astype(str).where(series.notna()), pa.string(), from_pandas=True)
    is_error = np.array([bool(re.fullmatch(ERROR_CODE, str(value).strip())) for value in non_numbers], bool)
    errors[name] = int(is_error.sum())
    strays = non_numbers[~is_error]
    if len(strays):
        raise ScreeningError(
            f"Column {name!r} is mostly numeric but holds {strays.iloc[0]!r}. Correct or drop it, or convert the "
            "column with pandas.to_numeric(..., errors='coerce')."
        )
    return pa.array(numbers.to_numpy(float))
