"""Matrices as genomics keeps them: with features in rows, or as AnnData. Both are held in the driver's memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, counted, first_line, listing
from acs_spark.options import InputOptions
from acs_spark.sources import arrow
from acs_spark.sources.base import NUMERIC, Column, Roles, Source
from acs_spark.sources.collect import read_whole
from acs_spark.sources.memory.containers import is_polars, names_of, polars_table
from acs_spark.sources.memory.tables import Matrix
from acs_spark.sources.names import check_unique
from acs_spark.statistics.tiles.blocks import compacted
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


def layer_of(data: Any, layer: str | None) -> tuple[Any, pd.Index]:
    """An AnnData object's matrix, and its genes."""
    choices = [*["raw"] * (data.raw is not None), *(name for name in data.layers if name is not None)]
    remedy = f"Give --layer one of {listing(choices)}." if choices else "It has no layers."
    if layer is not None and layer not in choices:
        raise ScreeningError(f"The AnnData object has no layer {layer!r}. {remedy}")
    if layer == "raw" and data.raw is not None:
        return data.raw.X, data.raw.var_names
    if layer is None and data.X is None:
        raise ScreeningError(f"The AnnData object has no X. {remedy}")
    return data.X if layer is None else data.layers[layer], data.var_names


def distinct_names(symbols: Iterable[Any]) -> tuple[list[str], list[str]]:
    """A name for each gene, and notices. A repeat gets -1, -2, ..., as in Scanpy, and a blank its row's number."""
    symbols = list(symbols)
    given = names_of(symbols)
    blank = [
        at
        for at, symbol in enumerate(symbols)
        if not given[at].strip() or (type(symbol) is not str and pd.api.types.is_scalar(symbol) and pd.isna(symbol))
    ]
    names = list(given)
    for at in blank:
        names[at] = f"row {at + 1}"
    taken, copies, renamed = {SAMPLE, *names}, Counter([SAMPLE]), []
    for at, name in enumerate(names):
        if name in copies:
            while (other := f"{name}-{copies[name]}") in taken:
                copies[name] += 1
            names[at] = other
            taken.add(other)
            renamed.append(other)
        else:
            copies[name] = 1
    notes = [f"Some names repeat. Their later rows are scored as {listing(renamed)}."] * bool(renamed)
    return names, notes + [f"Rows with no name are scored as {listing([names[at] for at in blank])}."] * bool(blank)


def _matrix(values: Any, genes: Iterable[Any], samples: Sequence[Any], obs: pd.DataFrame | None = None) -> Matrix:
    names, notes = distinct_names(genes)
    about = {} if obs is None else {name: obs.iloc[:, at] for at, name in enumerate(names_of(obs.columns))}
    annotations = {name: about[name] for name in sorted(about.keys() - {SAMPLE, *names})}
    source = Matrix(values, names, {SAMPLE: pa.array(names_of(samples), pa.string()), **annotations})
    source.row_names, source.ambiguous = pd.Index(samples), about.keys() & set(names)
    source.notes += notes
    return source


def from_anndata(data: Any, options: InputOptions) -> Matrix:
    data = data.to_memory() if data.isbacked else data
    matrix, genes = layer_of(data, options.layer)
    samples, about = data.obs_names, data.obs
    if options.transpose:
        about = data.var if genes is data.var_names or genes.equals(data.var_names) else data.raw.var
        matrix, genes, samples = matrix.T, samples, genes
    source = _matrix(matrix if hasattr(matrix, "tocsc") else np.asarray(matrix), genes, samples, about)
    source.details["format"] = "anndata"
    return source


def _from_rows(values: Any, genes: Sequence[Any], samples: Sequence[Any], skipped: Sequence[str]) -> Matrix:
    if not len(samples) or not len(genes):
        raise ScreeningError("With --transpose, the first column must name the features, and the others hold numbers.")
    source = _matrix(values, genes, samples)
    if skipped:
        source.notes.append(f"Took {counted(len(skipped), 'column')} for notes, not samples: {listing(skipped)}.")
    return source


def transposed_object(data: Any) -> Matrix:
    """A pandas frame names its features in its index, unless that just counts and its first column is text."""
    if is_polars(data) or isinstance(data, pa.Table | pa.RecordBatch):
        data = (polars_table(data) if is_polars(data) else data).to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise ScreeningError(f"Cannot transpose a {type(data).__name__}. Give a path, a table or a matrix.")
    if (
        isinstance(data.index, pd.RangeIndex)
        and data.shape[1]
        and not pd.api.types.is_numeric_dtype(data.dtypes.iloc[0])
    ):
        data = data.set_index(data.columns[0])
    numeric = data.select_dtypes(["number", "bool"])
    skipped = names_of(data.columns.difference(numeric.columns))
    return _from_rows(numeric.to_numpy(float, na_value=np.nan).T, data.index, numeric.columns, skipped)


def transposed(source: Source, engine: Engine) -> Matrix:
    def roles_of() -> Roles:
        # Parquet keeps pandas' index last.
        first = next((column for column in source.columns if column.excluded_as), source.columns[0])
        others = [column for column in source.columns if column is not first]
        samples = [column.name for column in others if column.kind in NUMERIC and not column.excluded_as]
        skipped = [column.name for column in others if column.kind not in NUMERIC]
        return Roles(extra=[Column(first.name, "text")], features=samples, skipped=skipped, row_names=first.name)

    check_unique([column.name for column in source.columns], "the input's samples")
    roles, batches = read_whole(source, roles_of, engine)
    genes = [name for batch in batches for name in arrow.to_texts(batch.columns[roles.extra[0].name]).to_pylist()]
    parts = [compacted(batch.block.dense(0, roles.width, np.arange(batch.height))) for batch in batches if batch.block]
    matrix = _from_rows(np.hstack(parts) if parts else None, genes, list(roles.features), roles.skipped)
    matrix.notes[:0] = source.notes
    matrix.details = source.details
    source.close()
    return matrix
