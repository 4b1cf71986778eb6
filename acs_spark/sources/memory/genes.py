"""This module opens AnnData, which is held in the driver's memory, and gives each gene a name of its own."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.errors import ScreeningError, first_line, listing
from acs_spark.notices import Notice
from acs_spark.options import InputOptions
from acs_spark.sources.memory.containers import names_of
from acs_spark.sources.memory.tables import Matrix
from acs_spark.storage.locations import Location

SAMPLE = "(sample)"
"""`SAMPLE` is the name of the column that holds the samples' names."""


def is_anndata(data: Any) -> bool:
    """Return whether an object is AnnData, without importing that package."""
    return type(data).__module__.partition(".")[0] == "anndata" and hasattr(data, "obs")


def read_h5ad(location: Location) -> Any:
    """Read a local .h5ad file into memory, as an AnnData object."""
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
    """Return a matrix of an AnnData object, with the shape (samples, genes), and the names of its genes.

    `layer` is the name of a layer, or "raw" for `raw.X`, or None for `X`.
    """
    choices = [name for name in data.layers if name is not None]
    if data.raw is not None:
        choices.insert(0, "raw")
    remedy = f"Give --layer one of {listing(choices)}." if choices else "It has no layers."
    if layer is not None and layer not in choices:
        raise ScreeningError(f"The AnnData object has no layer {layer!r}. {remedy}")
    if layer == "raw" and data.raw is not None:
        return data.raw.X, data.raw.var_names
    if layer is None and data.X is None:
        raise ScreeningError(f"The AnnData object has no X. {remedy}")
    matrix = data.X if layer is None else data.layers[layer]
    return matrix, data.var_names


def _is_missing(symbol: Any) -> bool:
    return type(symbol) is not str and pd.api.types.is_scalar(symbol) and pd.isna(symbol)


def _rename_repeats(names: list[str]) -> list[str]:
    """Give each repeat in `names` the next free suffix, in place, and return the new names. `SAMPLE` is reserved."""
    taken = {SAMPLE, *names}
    next_suffix = {SAMPLE: 1}
    renamed = []
    for at, name in enumerate(names):
        if name not in next_suffix:
            next_suffix[name] = 1
            continue
        while f"{name}-{next_suffix[name]}" in taken:
            next_suffix[name] += 1
        new_name = f"{name}-{next_suffix[name]}"
        names[at] = new_name
        taken.add(new_name)
        renamed.append(new_name)
    return renamed


def distinct_names(symbols: Iterable[Any]) -> tuple[list[str], list[Notice]]:
    """Return a distinct name for each gene, and notices about those that were changed.

    A repeat gets the suffix -1, -2 and so on, as in Scanpy, and a blank is named by its row's number.
    """
    symbols = list(symbols)
    names = names_of(symbols)
    blank = [at for at, symbol in enumerate(symbols) if not names[at].strip() or _is_missing(symbol)]
    for at in blank:
        names[at] = f"row {at + 1}"
    renamed = _rename_repeats(names)
    notices = []
    if renamed:
        message = f"Some names repeat. Their later rows are scored as {listing(renamed)}."
        notices.append(Notice("renamed-features", message, renamed))
    if blank:
        numbered = [names[at] for at in blank]
        notices.append(Notice("renamed-features", f"Rows with no name are scored as {listing(numbered)}.", numbered))
    return names, notices


def _matrix(values: Any, genes: Iterable[Any], samples: Sequence[Any], obs: pd.DataFrame | None = None) -> Matrix:
    """Return a source of `values`, which has the shape (samples, genes), with the columns of `obs` beside it.

    A column of `obs` that has the name of a gene is left out, and the name is marked as ambiguous.
    """
    names, notices = distinct_names(genes)
    about = {} if obs is None else {name: obs.iloc[:, at] for at, name in enumerate(names_of(obs.columns))}
    annotations = {name: about[name] for name in sorted(about.keys() - {SAMPLE, *names})}
    source = Matrix(values, names, {SAMPLE: pa.array(names_of(samples), pa.string()), **annotations})
    source.row_names = pd.Index(samples)
    source.ambiguous = about.keys() & set(names)
    source.notices += notices
    return source


def from_anndata(data: Any, options: InputOptions) -> Matrix:
    """Return a source of the layer that the options choose. With --transpose, the genes are its rows."""
    if data.isbacked:
        data = data.to_memory()
    matrix, genes = layer_of(data, options.layer)
    if options.transpose:
        matrix = matrix.T
        feature_names = data.obs_names
        row_names = genes
        has_own_genes = genes is data.var_names or genes.equals(data.var_names)  # The raw matrix may have others.
        about_rows = data.var if has_own_genes else data.raw.var
    else:
        feature_names = genes
        row_names = data.obs_names
        about_rows = data.obs
    source = _matrix(matrix if hasattr(matrix, "tocsc") else np.asarray(matrix), feature_names, row_names, about_rows)
    source.details["format"] = "anndata"
    return source
