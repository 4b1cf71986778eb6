"""This module opens a label table, in the layout that its input suggests: PLINK's, or with a row for each variable."""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import pandas as pd

from acs_spark.engines.base import Engine
from acs_spark.engines.session import Sessions, is_spark_frame
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.options.roles import TYPING_OPTIONS
from acs_spark.sources.base import Source
from acs_spark.sources.files.listing import Listing, open_stream, reading
from acs_spark.sources.memory.genes import SAMPLE
from acs_spark.sources.memory.tables import InMemory, open_memory
from acs_spark.sources.memory.transposing import reading_by_rows, transposed, transposed_object
from acs_spark.sources.paths import names_a_table, open_path
from acs_spark.sources.plink.bed import BedSource
from acs_spark.sources.plink.phenotypes import layout_of
from acs_spark.sources.spark.frame import FrameSource
from acs_spark.sources.spark.plain_scan import believe_footer
from acs_spark.sources.text.delimited import CsvSource
from acs_spark.storage.locations import locate

_SHARED_OPTIONS = ("io", "engine", "no_default_nulls", "null_values", *TYPING_OPTIONS)
"""The options that apply to a label table as to the input."""
_JUDGED_BYTES = 2**20


def open_label_table(
    table: Any, label: str, data: Source, taken: Collection[str], options: Options, sessions: Sessions, engine: Engine
) -> Source:
    """A label table is a path, a name in Spark's catalog or a DataFrame. `taken` are the earlier tables' columns."""
    plain = replace(Options.of({}), **{option: getattr(options, option) for option in _SHARED_OPTIONS})
    samples = _sample_names(data) if options.transpose else set()
    if not isinstance(table, str | os.PathLike):
        source = _open_object(table, samples, plain, engine)
        source.details["path"] = f"({type(table).__name__})"
        return source
    path = os.fspath(table)
    if names_a_table(path, plain, sessions):
        plain = replace(plain, format="table")
    source = open_path(path, label, plain, sessions)
    if _is_by_rows([column.name for column in source.columns], samples) or (samples and _has_no_header(source)):
        by_rows = open_path(path, label, reading_by_rows(replace(plain, transpose=True)), sessions)
        if _is_by_rows([column.name for column in by_rows.columns], samples):
            return transposed(by_rows, label, plain, engine)
    if isinstance(source, CsvSource) and not any(key.isdigit() for key in options.id):  # digits name a column by place
        is_phenotype = "PHENO1" not in taken and any(name.startswith("PHENO") for name in (label, *options.labels))
        return _as_plink_reads(source, path, label, data, "PHENO" if is_phenotype else "COVAR", plain, sessions)
    return source


def _sample_names(data: Source) -> set[str]:
    return set(data.column(SAMPLE).to_pylist()) if isinstance(data, InMemory) and SAMPLE in data.index else set()


def _has_no_header(source: Source) -> bool:
    return source.details.get("header") is False


def _is_by_rows(names: Collection[Any], samples: set[str]) -> bool:
    """A table has a row for each variable if its columns are named after the samples."""
    shared = len(samples.intersection(map(str, names)))
    return shared > 2 and 2 * shared > min(len(samples), len(names))


def _open_object(table: Any, samples: set[str], options: Options, engine: Engine) -> Source:
    if is_spark_frame(table) and options.engine != "local":
        frame = FrameSource(table)
        believe_footer(frame, options)
        return transposed(frame, "", options, engine) if _is_by_rows(table.columns, samples) else frame
    table = table.toPandas() if is_spark_frame(table) else table
    if samples and _is_by_rows([column.name for column in open_memory(table).columns], samples):
        return transposed_object(table)
    if isinstance(table, pd.DataFrame) and not isinstance(table.index, pd.RangeIndex):
        table = table.reset_index(drop=all(name in table.columns for name in table.index.names))
    return open_memory(table)


def _as_plink_reads(
    source: CsvSource, path: str, label: str, data: Source, prefix: str, options: Options, sessions: Sessions
) -> Source:
    """The `source` is opened again if PLINK would split its lines, or name its columns, in another way."""
    if source.filesystem is None:
        return source
    first = source.files[0].path
    with reading(first), open_stream(source.filesystem, first) as stream:
        start = stream.read(_JUDGED_BYTES)
    lines = start.decode("utf-8-sig", "replace").splitlines()
    people = set(data.samples["IID"].to_pylist()) if isinstance(data, BedSource) else set()
    layout = layout_of(lines if len(start) < _JUDGED_BYTES else lines[:-1], first, people, prefix)
    if layout is None or not layout.is_split_at_whitespace:
        return source
    listing = Listing.of(locate(path, options.io, None if options.engine == "local" else sessions))
    listing.keep_format(None)
    as_plink = replace(options, delimiter=" ", skip_rows=0, no_header=layout.names is not None)
    again = CsvSource(listing, as_plink, label, layout.names)
    again.details.update(path=source.details["path"], location=source.details["location"])
    again.file_uris = source.file_uris
    if layout.names is not None:
        again.notices.append(
            Notice(
                "guessed-format",
                f"{path} has no header, so its columns are {', '.join(layout.names[:4])} and so on, as in PLINK.",
            )
        )
    return again
