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
from acs_spark.sources.memory.base import InMemory
from acs_spark.sources.memory.genes import SAMPLE
from acs_spark.sources.memory.tables import open_memory
from acs_spark.sources.memory.transposing import reading_by_rows, transposed, transposed_object
from acs_spark.sources.paths import names_a_table, open_path
from acs_spark.sources.plink.bed import BedSource
from acs_spark.sources.plink.phenotypes import shape_of
from acs_spark.sources.spark.frame import FrameSource
from acs_spark.sources.spark.plain_scan import believe_footer
from acs_spark.sources.text.delimited import CsvSource
from acs_spark.storage.locations import locate

_SHARED_OPTIONS = ("io", "engine", "no_default_nulls", "null_values", *TYPING_OPTIONS)
"""These options apply to a label table as they do to the input. All others take their defaults."""
_JUDGED_BYTES = 2**20
"""This much of a text file decides whether it is in PLINK's layout. The size is set by judgement."""
_FEWEST_SAMPLE_NAMES = 3
"""A table is read by rows only if this many of its columns are named after samples. It is set by judgement."""


def open_label_table(
    table: Any, label: str, data: Source, taken: Collection[str], options: Options, sessions: Sessions, engine: Engine
) -> Source:
    """Open a label table for the `data`. The `table` is a path, a name in Spark's catalog or a DataFrame.

    `taken` holds the columns of the earlier label tables.
    """
    shared = {option: getattr(options, option) for option in _SHARED_OPTIONS}
    table_options = replace(Options.of({}), **shared)
    samples = _sample_names(data) if options.transpose else set()
    if not isinstance(table, str | os.PathLike):
        source = _open_object(table, samples, table_options, engine)
        source.details["path"] = f"({type(table).__name__})"
        return source
    path = os.fspath(table)
    if names_a_table(path, table_options, sessions):
        table_options = replace(table_options, format="table")
    source = open_path(path, label, table_options, sessions)
    # A header of numbered samples can pass for data, so a file that seems to have no header is tried by rows too.
    if _is_by_rows(_column_names(source), samples) or (samples and _has_no_header(source)):
        by_rows = open_path(path, label, reading_by_rows(replace(table_options, transpose=True)), sessions)
        if _is_by_rows(_column_names(by_rows), samples):
            return transposed(by_rows, label, table_options, engine)
    # Digits in --id name a column by its place, and PLINK's names would replace those.
    if isinstance(source, CsvSource) and not any(key.isdigit() for key in options.id):
        prefix = _plink_prefix([label, *options.labels], taken)
        return _as_plink_reads(source, path, label, data, prefix, table_options, sessions)
    return source


def _column_names(source: Source) -> list[str]:
    return [column.name for column in source.columns]


def _sample_names(data: Source) -> set[str]:
    """Return the names of the samples of a transposed input. The set is empty if it has none."""
    if isinstance(data, InMemory) and SAMPLE in data.index:
        return set(data.column(SAMPLE).to_pylist())
    return set()


def _has_no_header(source: Source) -> bool:
    """Tell whether a source is a text file whose first row was taken for data."""
    return source.details.get("header") is False


def _is_by_rows(names: Collection[Any], samples: set[str]) -> bool:
    """Tell whether a table has a row for each variable. It has if its columns' `names` are those of the `samples`."""
    shared = len(samples.intersection(map(str, names)))
    return shared >= _FEWEST_SAMPLE_NAMES and 2 * shared > min(len(samples), len(names))


def _open_object(table: Any, samples: set[str], options: Options, engine: Engine) -> Source:
    """Open a label table that is a Spark DataFrame or is in memory, and transpose it if it is by rows."""
    if is_spark_frame(table):
        if options.engine != "local":
            frame = FrameSource(table)
            believe_footer(frame, options)
            return transposed(frame, "", options, engine) if _is_by_rows(table.columns, samples) else frame
        table = table.toPandas()
    if samples and _is_by_rows(_column_names(open_memory(table)), samples):
        return transposed_object(table)
    if isinstance(table, pd.DataFrame) and not isinstance(table.index, pd.RangeIndex):
        # The index may be the key, so it becomes a column, unless the table has its columns already.
        index_is_among_columns = all(name in table.columns for name in table.index.names)
        table = table.reset_index(drop=index_is_among_columns)
    return open_memory(table)


def _plink_prefix(labels: Collection[str], taken: Collection[str]) -> str:
    """Return what PLINK would call a table's unnamed columns: PHENO if that is still wanted as a label, or COVAR."""
    wants_phenotypes = any(name.startswith("PHENO") for name in labels)
    return "PHENO" if wants_phenotypes and "PHENO1" not in taken else "COVAR"


def _as_plink_reads(
    source: CsvSource, path: str, label: str, data: Source, prefix: str, options: Options, sessions: Sessions
) -> Source:
    """Open the `source` again if PLINK would cut its lines, or name its columns, in another way. Else return it.

    `prefix` starts the names of the columns of a file that has no header.
    """
    if source.filesystem is None:
        return source
    first_path = source.files[0].path
    with reading(first_path), open_stream(source.filesystem, first_path) as stream:
        start = stream.read(_JUDGED_BYTES)
    lines = start.decode("utf-8-sig", "replace").splitlines()
    if len(start) >= _JUDGED_BYTES:
        lines = lines[:-1]  # The last line may have been cut short.
    people = set(data.samples["IID"].to_pylist()) if isinstance(data, BedSource) else set()
    shape = shape_of(lines, first_path, people, prefix)
    if shape is None or not shape.is_split_at_whitespace:
        return source
    listing = Listing.of(locate(path, options.io, None if options.engine == "local" else sessions))
    listing.keep_format(None)
    as_plink = replace(options, delimiter=" ", skip_rows=0, no_header=shape.names is not None)
    again = CsvSource(listing, as_plink, label, shape.names)
    again.details.update(path=source.details["path"], location=source.details["location"])
    again.file_uris = source.file_uris
    if shape.names is not None:
        again.notices.append(
            Notice(
                "guessed-format",
                f"{path} has no header, so its columns are {', '.join(shape.names[:4])} and so on, as in PLINK.",
            )
        )
    return again
