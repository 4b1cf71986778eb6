"""Choose the source and the engine for whatever the user passed."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from acs_spark.engines.base import Engine
from acs_spark.engines.local import LocalEngine
from acs_spark.engines.session import Sessions, is_spark_frame
from acs_spark.engines.spark import SparkEngine
from acs_spark.errors import ScreeningError
from acs_spark.notices import Notice
from acs_spark.options import TEXT_OPTIONS, Options, flag, name_of
from acs_spark.sources.base import Source
from acs_spark.sources.conditions.condition import Condition
from acs_spark.sources.conditions.filtered import Filtered
from acs_spark.sources.conditions.settings import condition_of
from acs_spark.sources.expansion import expand
from acs_spark.sources.label_file.choosing import LabelFiles
from acs_spark.sources.label_file.opening import open_label_table
from acs_spark.sources.memory.arrays import Arrays, refuse_arrays, with_arrays
from acs_spark.sources.memory.containers import as_table
from acs_spark.sources.memory.genes import SAMPLE, from_anndata, is_anndata, read_h5ad
from acs_spark.sources.memory.tables import InMemory, Matrix, open_memory
from acs_spark.sources.memory.transposing import reading_by_rows, transposed, transposed_object
from acs_spark.sources.parquet.source import ParquetSource
from acs_spark.sources.paths import open_path, refuse_as_of
from acs_spark.sources.spark.frame import FrameSource
from acs_spark.sources.spark.nested_columns import quoted
from acs_spark.sources.spark.plain_scan import as_plain_scan, believe_footer
from acs_spark.sources.text.delimited import CsvSource
from acs_spark.sources.text.libsvm import LibsvmSource
from acs_spark.storage.locations import locate

_MOST_SHIPPED_VALUES = 2**24


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


class Opened(NamedTuple):
    source: Source
    label: str | None
    """Its name; None with --labels."""
    options: Options
    """With the names that arrays were given."""
    engine: Engine


def open_source(
    data: Any, label: Any, arrays: Arrays, options: Options, sessions: Sessions, show_progress: bool | None
) -> Opened:
    if (label is None) == (not options.labels) and not (isinstance(data, pd.DataFrame) and None in list(data.columns)):
        raise ScreeningError("Give --label or --labels, not both." if options.labels else "Give --label, or --labels.")
    engine, is_stored = engine_for(data, options, sessions, show_progress), is_path(data) or is_spark_frame(data)
    if is_spark_frame(data) and type(label).__module__.startswith("pyspark.sql"):
        label = _column_name(data, label)
    if is_stored:
        refuse_arrays(label, arrays)
    name: str | None = name_of(label) if is_stored else ""
    condition = condition_of(options if is_stored else replace(options, engine="local"), sessions)
    source = open_table(data, name or "", options, sessions, engine, condition)
    if not is_stored:
        assert isinstance(source, InMemory)
        name, options = with_arrays(source, data, label, options, arrays)
    if isinstance(source, Matrix) and engine.name == "spark" and source.matrix.size > _MOST_SHIPPED_VALUES:
        source.notices.append(
            Notice("slow", "The matrix is too large to send to every Spark task, so the driver's cores score it.")
        )
        engine = LocalEngine(show_progress)
    name = None if options.labels else name
    if options.label_file and source.added:
        raise ScreeningError("With --label-file, the label must be the name of one of its columns.")
    of_tables = options if is_stored else replace(options, engine="local")
    tables: list[Source] = []
    for each in arrays.label_tables or options.label_file:
        taken = {column.name for table in tables for column in table.columns}
        tables.append(open_label_table(each, name or "", source, taken, of_tables, sessions, engine))
    return Opened(_prepared(source, tables, name, condition, options, engine), name, options, engine)


def _prepared(
    source: Source,
    tables: list[Source],
    label: str | None,
    condition: Condition | None,
    options: Options,
    engine: Engine,
) -> Source:
    """Filter, expand, join the label tables, and apply the clauses of the condition that need their columns."""
    joining = LabelFiles(source, tables, label, condition.names if condition else (), options) if tables else None
    before, after = condition.split(joining.named_by_condition if joining else ()) if condition else (None, None)
    rows = source
    if before is not None and isinstance(source, FrameSource):
        source.keep_rows(before.sql)
    elif before is not None and isinstance(source, ParquetSource):
        source.reader.condition = before.bound_to(source)
    elif before is not None:
        rows = Filtered(source, before)
    if options.expand:
        expand(rows, options, engine)
    if isinstance(source, FrameSource) and source.may_be_plain:
        rows = source = as_plain_scan(source, options)
    rows = joining.joined_to(rows, source, engine, is_filtered=before is not None) if joining else rows
    return rows if after is None else Filtered(rows, after)


def engine_for(data: Any, options: Options, sessions: Sessions, show_progress: bool | None) -> Engine:
    on_spark = options.engine == "spark" or (options.engine is None and (is_path(data) or is_spark_frame(data)))
    return SparkEngine(sessions, show_progress) if on_spark else LocalEngine(show_progress)


def is_h5ad(data: Any, options: Options) -> bool:
    return is_path(data) and (
        options.format == "h5ad" or (options.format is None and os.fspath(data).endswith(".h5ad"))
    )


def open_table(
    data: Any, label: str, options: Options, sessions: Sessions, engine: Engine, condition: Condition | None = None
) -> Source:
    """The one way in, for every kind of input. The label's name helps to find a text file's header."""
    if options.layer is not None and not (is_anndata(data) or is_h5ad(data, options)):
        raise ScreeningError("--layer names a layer of an AnnData object or an .h5ad file. Leave it out.")
    if is_h5ad(data, options) or not is_path(data):
        refuse_as_of(options)
    if is_h5ad(data, options):
        location = locate(os.fspath(data), "arrow")
        source: Source = _open_object(read_h5ad(location), replace(options, engine=None))
        source.details.update(path=location.shown, location=location.uri_of(location.path))
        return source
    if not (is_path(data) or is_spark_frame(data)):
        return _open_object(as_table(data), options)
    if is_path(data):
        reading = reading_by_rows(options) if options.transpose else options
        source = open_path(os.fspath(data), label, reading, sessions, None if options.transpose else condition)
    elif options.engine == "local":
        raise ScreeningError(
            "A Spark DataFrame is screened on Spark. Leave out engine='local', or pass its toPandas()."
        )
    elif data.isStreaming:
        raise ScreeningError("A streaming DataFrame has no end to screen. Read the same source with spark.read.")
    else:
        source = frame = FrameSource(data)
        frame.may_be_plain = not options.transpose
        if frame.may_be_plain:
            believe_footer(frame, options)
    if not isinstance(source, CsvSource | LibsvmSource):
        _refuse_text_options(options, f"the format {source.details['format']}")
    return transposed(source, label, options, engine) if options.transpose else source


def _open_object(data: Any, options: Options) -> InMemory:
    if options.engine == "spark":
        raise ScreeningError(
            "Data in memory is screened in this process. Leave out engine='spark', or pass a Spark DataFrame."
        )
    _refuse_text_options(options, "data in memory")
    if is_anndata(data):
        return from_anndata(data, options)
    if options.transpose:
        return (
            open_memory(data.T) if isinstance(data, np.ndarray) or hasattr(data, "tocsc") else transposed_object(data)
        )
    if options.label_file and isinstance(data, pd.DataFrame) and not isinstance(data.index, pd.RangeIndex):
        keys = [part for item in options.id for part in ([item] if item in data.columns else item.split(","))]
        if isinstance(data.index, pd.MultiIndex) or len(keys) > 1:
            data = data.reset_index([name for name in data.index.names if name in keys and name not in data.columns])
        else:
            data = data.reset_index(names=SAMPLE, drop=bool(keys) and keys[0] in data.columns)
    return open_memory(data)


def _column_name(frame: Any, column: Any) -> str:
    if not is_spark_frame(column):
        chosen = frame.select(column)
        if chosen.columns[0] in frame.columns and chosen.sameSemantics(frame.select(quoted(chosen.columns[0]))):
            return chosen.columns[0]
    raise ScreeningError("The label must be one of the DataFrame's columns. Add it with withColumn, and give its name.")


def _refuse_text_options(options: Options, what: str) -> None:
    given = [flag(name) for name in (*TEXT_OPTIONS, "no_header") if getattr(options, name)]
    if given:
        raise ScreeningError(
            f"{' and '.join(given)} can apply to text files only, not to {what}. Leave it out, or give --format csv."
        )
