"""Matrices as genomics keeps them: with features in rows, or as AnnData. Both are held in the driver's memory."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, counted, first_line, listing
from acs_spark.sources import arrow
from acs_spark.sources.base import NUMERIC, Column, Roles, Source
from acs_spark.sources.containers import is_polars, names_of, one_column, polars_table, to_arrow
from acs_spark.sources.memory import Matrix
from acs_spark.sources.names import check_unique
from acs_spark.sources.whole import read_whole
from acs_spark.storage.locations import Location

SAMPLE = "(sample)"
"""The column that holds the samples' names."""


def is_anndata(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "anndata" and hasattr(data, "obs")


def read_h5ad(location: Location) -> Any:
    try:
        import anndata
    except ImportError:
        raise ScreeningError(f"Reading {location.shown} needs anndata. Install it with: pip install anndata") from None
    if not location.is_local:
        raise ScreeningError(f"anndata reads only local files. Copy {location.shown} to this machine.")
    try:
        return anndata.read_h5ad(location.path)
    except (OSError, KeyError, ValueError) as error:
        raise ScreeningError(f"Cannot read {location.shown} as AnnData: {first_line(error)}. Check --input.") from None


def from_anndata(data: Any, label: Any) -> Matrix:
    data = data.to_memory() if data.isbacked else data
    if data.X is None:
        raise ScreeningError("The AnnData object has no X. Set X to the layer that is to be screened.")
    names, matrix = names_of(data.var_names), data.X.tocsc() if hasattr(data.X, "tocsc") else np.asarray(data.X)
    check_unique(names, "the AnnData object (see var_names_make_unique)")
    columns = {name: data.obs.iloc[:, at] for at, name in enumerate(names_of(data.obs.columns))}
    if isinstance(label, str) and label in columns and label in names:
        raise ScreeningError(f"{label!r} is both a gene and a column of obs. Rename one of them.")
    annotations = {name: _or_text(columns[name], name) for name in sorted(columns.keys() - set(names))}
    source = Matrix(matrix, one_column(label), names, pa.table({SAMPLE: names_of(data.obs_names), **annotations}))
    source.details["format"] = "anndata"
    return source


def _or_text(values: pd.Series, name: str) -> pa.Array:
    try:
        return to_arrow(values, name)
    except ScreeningError:  # mixed notes must not stop a run that does not use them
        return to_arrow(values.astype(str), name)


def _matrix(values: Any, features: list[Any], samples: list[str], label: Any) -> Matrix:
    if not samples or not features:
        raise ScreeningError("With --transpose, the first column must name the features, and the others hold numbers.")
    if None in features:
        raise ScreeningError(
            f"Row {features.index(None) + 1:,} has no name in the first column. Name it, or remove it."
        )
    check_unique(features, "the transposed input")
    return Matrix(values, one_column(label), features, pa.table({SAMPLE: samples}))


def transposed_object(data: Any, label: Any) -> Matrix:
    """A pandas frame names its features in its index, unless that just counts and its first column is text."""
    if is_polars(data) or isinstance(data, pa.Table | pa.RecordBatch):
        data = (polars_table(data) if is_polars(data) else data).to_pandas()
    if isinstance(data.index, pd.RangeIndex) and not pd.api.types.is_numeric_dtype(data.dtypes.iloc[0]):
        data = data.set_index(data.columns[0])
    numeric = data.select_dtypes(["number", "bool"])
    source = _matrix(numeric.to_numpy(float, na_value=np.nan).T, names_of(data.index), names_of(numeric.columns), label)
    source.notes += _skipped(names_of(data.columns.difference(numeric.columns)))
    return source


def transposed(source: Source, label: Any, engine: Engine) -> Matrix:
    def roles_of() -> Roles:
        # Parquet keeps pandas' index last.
        first = next((column for column in source.columns if column.aside), source.columns[0])
        others = [column for column in source.columns if column is not first]
        samples = [column.name for column in others if column.kind in NUMERIC and not column.aside]
        skipped = [column.name for column in others if column.kind not in NUMERIC]
        return Roles(Column(first.name, "text"), features=samples, skipped=skipped)

    check_unique([column.name for column in source.columns], "the input's samples")
    roles, batches = read_whole(source, roles_of, engine)
    features = [name for batch in batches for name in arrow.to_texts(batch.label).to_pylist()]
    parts = [batch.block.dense(0, roles.width, np.arange(len(batch.label))) for batch in batches if batch.block]
    matrix = _matrix(np.hstack(parts) if parts else None, features, list(roles.features), label)
    matrix.notes += [*source.notes, *_skipped(list(roles.skipped))]
    matrix.details = source.details
    source.close()
    return matrix


def _skipped(names: list[str]) -> list[str]:
    return [f"Took {counted(len(names), 'column')} for notes, not samples: {listing(names)}."] if names else []
