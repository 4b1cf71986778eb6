"""This module opens AnnData, which is held in the driver's memory, and gives each gene a name of its own."""

from __future__ import annotations

from collections import Counter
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


def distinct_names(symbols: Iterable[Any]) -> tuple[list[str], list[Notice]]:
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
    notices = [
        Notice("renamed-features", f"Some names repeat. Their later rows are scored as {listing(renamed)}.", renamed)
    ] * bool(renamed)
    return names, notices + [
        Notice(
            "renamed-features",
            f"Rows with no name are scored as {listing([names[at] for at in blank])}.",
            [names[at] for at in blank],
        )
    ] * bool(blank)


def _matrix(values: Any, genes: Iterable[Any], samples: Sequence[Any], obs: pd.DataFrame | None = None) -> Matrix:
    names, notices = distinct_names(genes)
    about = {} if obs is None else {name: obs.iloc[:, at] for at, name in enumerate(names_of(obs.columns))}
    annotations = {name: about[name] for name in sorted(about.keys() - {SAMPLE, *names})}
    source = Matrix(values, names, {SAMPLE: pa.array(names_of(samples), pa.string()), **annotations})
    source.row_names, source.ambiguous = pd.Index(samples), about.keys() & set(names)
    source.notices += notices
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
