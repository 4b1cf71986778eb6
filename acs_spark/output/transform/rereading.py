"""This module opens a table in the way that a finished run read its input, for `transform`."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.engines.base import Engine
from acs_spark.engines.session import Sessions, is_spark_frame
from acs_spark.errors import ScreeningError
from acs_spark.options import TEXT_OPTIONS, Options
from acs_spark.options.roles import TYPING_OPTIONS
from acs_spark.output.run_record import RunRecord
from acs_spark.sources.base import ArrayEntries, Roles, Source
from acs_spark.sources.expansion import expand_again
from acs_spark.sources.lakehouse.snapshot import VERSION_KEYS
from acs_spark.sources.memory.containers import is_polars
from acs_spark.sources.memory.tables import open_memory
from acs_spark.sources.names import Names
from acs_spark.sources.opening import engine_for, is_path, open_table
from acs_spark.sources.plink.bed import GENOTYPES, BedSource
from acs_spark.sources.small_tables import read_columns, read_whole
from acs_spark.sources.spark.frame import FrameSource
from acs_spark.sources.spark.nested_columns import in_days
from acs_spark.sources.text.libsvm import LibsvmSource
from acs_spark.sources.values import arrow

_READING = ("transpose", "format", "io", "null_values", "no_default_nulls", "no_header", *TEXT_OPTIONS)
"""These options of a run decide how its files are read."""
_READ_WITHOUT_SPARK = ("parquet", "csv", "libsvm", "bed")
"""The local engine can read these formats."""
_UNBOUNDED_LENGTH = 2**62
"""A LIBSVM row is taken to have this many entries, so that no index lies beyond its end."""


def reading_options(run: RunRecord) -> Options:
    """Return options that read a path as the run read its input, and that ask for nothing else."""
    stored = run["options"]
    # A format with a dot is the name of a class, and Spark must not load a class that a stored file names.
    if "." in (stored.get("format") or ""):
        raise ScreeningError(f"Read the format {stored['format']!r} with spark.read, and transform that DataFrame.")
    return Options.of({name: stored.get(name) for name in (*_READING, *TYPING_OPTIONS)})


def _needs_spark(run: RunRecord, options: Options) -> bool:
    """Tell whether only Spark can read a path as the run read its input."""
    input_format = run["input"]["format"]
    if input_format in VERSION_KEYS and "files" in run["input"]:
        # The run read this Delta or Iceberg table from its files, with no connector.
        return False
    return options.io == "spark" or input_format not in _READ_WITHOUT_SPARK


def _opened(data: Any, run: RunRecord) -> tuple[Source, Engine]:
    """Open a path as the run did, or any other table as transposed. Spark is not started unless it is needed."""
    options = reading_options(run) if is_path(data) else Options.of({"transpose": True})
    if is_path(data) and not _needs_spark(run, options) and Sessions.if_active() is None:
        options = replace(options, engine="local")
    sessions = Sessions(data.sparkSession if is_spark_frame(data) else None)
    engine = engine_for(data, options, sessions, show_progress=False)
    try:
        return open_table(data, run["options"]["label"] or "", options, sessions, engine), engine
    finally:
        sessions.hand_over()


def open_again(data: Any, run: RunRecord) -> Source:
    """Open a table that has its features in rows, for a run that had --transpose."""
    return _opened(data, run)[0]


def read_again(path: Any, run: RunRecord, others: Sequence[str]) -> pd.DataFrame:
    """Read the retained columns from a path, or the array column that holds them, and then the `others`."""
    retained = run["retained_features"]
    source, engine = _opened(path, run)
    with contextlib.closing(source):
        expand_again(source, run["input"].get("expanded", {}), [*retained, *others])
        names = Names([column.name for column in source.columns])
        if isinstance(source, LibsvmSource):
            return _read_libsvm(source, retained, engine, [names.find(name, "Column") for name in others])
        if isinstance(source, BedSource):
            return _read_bed(source, retained, _as_spelled(names, others))
        array_column = run["input"]["features_col"]
        feature_columns = retained if array_column is None else [array_column]
        chosen = list(dict.fromkeys(_as_spelled(names, [*feature_columns, *others])))
        if isinstance(source, FrameSource):
            return _frame_with_days(source, run, chosen).toPandas().set_axis(chosen, axis=1)
        columns = read_columns(source, chosen, engine) if chosen else {}
        return pa.table(columns | _in_days(columns, run)).to_pandas().reindex(columns=chosen)


def _as_spelled(names: Names, wanted: Sequence[str]) -> list[str]:
    """Return each wanted column's name as the table spells it, which may differ in letter case or outer spaces."""
    return [names.names[names.find(name, "Column")] for name in wanted]


def _retained_days(run: RunRecord) -> set[str]:
    """Return the retained features that are dates or times, and that the run scored as days since 1970."""
    days = set(run["input"].get("days", ()))
    categories = set(run["input"].get("categorical", ()))
    return days.intersection(run["retained_features"]) - categories


def _in_days(columns: Mapping[str, Any], run: RunRecord) -> dict[str, pa.Array]:
    """Return those of the columns that must be turned into days since 1970, as days.

    A column of numbers is in days already, as in an export.
    """
    converted = {}
    for name in _retained_days(run) & columns.keys():
        if arrow.describe("", columns[name].type).kind in ("time", "text"):
            days = arrow.to_days(columns[name], name, run["options"]["null_values"])
            converted[name] = pa.array(days, from_pandas=True)
    return converted


def _frame_with_days(source: FrameSource, run: RunRecord, names: Sequence[str]) -> Any:
    """Return a Spark DataFrame of these columns, with the retained dates and times as days since 1970."""
    days = _retained_days(run)
    types = {field.name: field.dataType for field in source.fields}
    expressions = [in_days(source.alias[name], types[name]) if name in days else source.alias[name] for name in names]
    return source.frame.selectExpr(*expressions).toDF(*names)


def with_expanded(table: Any, run: RunRecord, others: Sequence[str]) -> Any:
    """Return the same kind of table, with the columns that --expand made among the retained ones and the `others`."""
    wanted = [*run["retained_features"], *others]
    expanded_by_run = run["input"].get("expanded", {})
    days = _retained_days(run)
    changed = [name for name in dict.fromkeys(wanted) if name in expanded_by_run or name in days]
    if not changed:
        return table
    source = FrameSource(table) if is_spark_frame(table) else open_memory(table)
    expand_again(source, expanded_by_run, wanted)
    if isinstance(source, FrameSource):
        return _frame_with_days(source, run, [column.name for column in source.columns])
    found = source.named([name for name in changed if name in source.expanded or name in source.index])
    columns = {name: values for name, values in found.items() if name in source.expanded}
    columns |= _in_days(found, run)
    if is_polars(table):
        import polars  # The caller has it, since the table is one of Polars'.

        return table.with_columns(polars.Series(name, values) for name, values in columns.items())
    if isinstance(table, pd.DataFrame):
        added = pa.table(columns).to_pandas().set_axis(table.index) if columns else None
        return pd.concat([table.drop(columns=list(columns), errors="ignore"), added], axis=1)
    if isinstance(table, np.ndarray):
        return with_expanded(pd.DataFrame(table), run, others).to_records(index=False)
    # What remains is an Arrow table or record batch.
    own_columns = dict(zip(table.schema.names, table.columns, strict=True))
    return type(table).from_pydict(own_columns | columns)


def _read_libsvm(source: LibsvmSource, features: list[str], engine: Engine, others: list[int]) -> pd.DataFrame:
    """Read some features of LIBSVM files, and the label if its place 0 is among the `others`.

    A feature is named by its index. One beyond the greatest index in these files is all zeros.
    """
    source.first_index = 0
    indices = np.array(features, np.int64)
    # Entry 0 is always read, so that the choice is never empty.
    entries = np.unique([0, *indices])
    roles = Roles(source.columns[:1], array=ArrayEntries("features", _UNBOUNDED_LENGTH, entries))
    batches = read_whole(source, lambda: roles, engine).batches
    # Each part has the shape (entries, rows of its batch).
    parts = [batch.block.dense(0, len(entries), np.arange(batch.height)) for batch in batches if batch.block]
    places = np.searchsorted(entries, indices)
    table = pd.DataFrame(np.hstack(parts)[places].T, columns=features)
    labels = np.concatenate([arrow.to_floats(batch.columns["label"]) for batch in batches])
    return table.assign(label=labels) if 0 in others else table


def _read_bed(source: BedSource, features: list[str], others: list[str]) -> pd.DataFrame:
    """Read a table with a row for each IID, a column for each of the variants `features`, and then the `others`."""
    names = Names(source.names)
    wanted = np.array([names.find(name, "Variant") for name in features], np.int64)
    # The source gives its variants in ascending order.
    entries = np.unique(wanted)
    places = np.searchsorted(entries, wanted)
    roles = Roles(array=ArrayEntries(GENOTYPES, source.length, entries))
    choices = [np.arange(len(entries))] if features else []
    genotypes = None
    # There is one block for the one choice, or none if no variant is wanted.
    for block in source.by_column([0], roles, choices)[1]:
        genotypes = block.dense(0, block.width, np.arange(source.height))[places].T  # (samples, features)
    samples = pd.Index(source.samples["IID"].to_pylist(), name="IID")
    table = pd.DataFrame(genotypes, index=samples, columns=features)
    return table.assign(**{name: source.samples[name].to_numpy(zero_copy_only=False) for name in others})
