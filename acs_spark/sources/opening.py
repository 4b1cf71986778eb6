"""This module chooses the source and the engine for whatever the user passed."""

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
from acs_spark.sources.memory.base import InMemory
from acs_spark.sources.memory.containers import as_table
from acs_spark.sources.memory.genes import SAMPLE, from_anndata, is_anndata, read_h5ad
from acs_spark.sources.memory.tables import Matrix, open_memory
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
"""A matrix in memory is sent to Spark's tasks only if it has at most this many values, or 128 MiB of doubles.

The number is set by judgement, since every task gets the whole matrix.
"""


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


class Opened(NamedTuple):
    """An opened input is a source that is ready to read, with all that was settled in opening it."""

    source: Source
    label: str | None
    """`label` is the name of the label column, or None with --labels."""
    options: Options
    """The options include the names that were given to any arrays passed in place of columns."""
    engine: Engine


def open_source(
    data: Any, label: Any, arrays: Arrays, options: Options, sessions: Sessions, show_progress: bool | None
) -> Opened:
    """Open the input of a run, and apply --where, --expand and --label-file to it.

    `label` is a name or a Spark column, or, for data in memory, may be the values themselves.
    """
    _check_one_kind_of_label(data, label, options)
    engine = engine_for(data, options, sessions, show_progress)
    is_stored = is_path(data) or is_spark_frame(data)
    if is_spark_frame(data) and type(label).__module__.startswith("pyspark.sql"):
        label = _column_name(data, label)
    if is_stored:
        refuse_arrays(label, arrays)
    # The label of data in memory gets its name only once the table is open.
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
    if options.labels:
        name = None
    if options.label_file and source.added:
        raise ScreeningError("With --label-file, the label must be the name of one of its columns.")
    table_options = options if is_stored else replace(options, engine="local")
    tables: list[Source] = []
    for each in arrays.label_tables or options.label_file:
        taken = {column.name for table in tables for column in table.columns}
        tables.append(open_label_table(each, name or "", source, taken, table_options, sessions, engine))
    return Opened(_prepared(source, tables, name, condition, options, engine), name, options, engine)


def _check_one_kind_of_label(data: Any, label: Any, options: Options) -> None:
    """Refuse a run that has both --label and --labels, or neither. In pandas, None can be the name of a column."""
    has_label = label is not None
    if has_label != bool(options.labels):
        return
    if isinstance(data, pd.DataFrame) and None in list(data.columns):
        return
    raise ScreeningError("Give --label or --labels, not both." if options.labels else "Give --label, or --labels.")


def _prepared(
    source: Source,
    tables: list[Source],
    label: str | None,
    condition: Condition | None,
    options: Options,
    engine: Engine,
) -> Source:
    """Filter, expand, join the label tables, and apply the clauses of the condition that need their columns."""
    joining = None
    if tables:
        joining = LabelFiles(source, tables, label, condition.names if condition else (), options)
    before_join = None
    after_join = None
    if condition:
        before_join, after_join = condition.split(joining.named_by_condition if joining else ())
    rows = source if before_join is None else _filtered(source, before_join)
    if options.expand:
        expand(rows, options, engine)
    if isinstance(source, FrameSource) and source.may_be_plain:
        source = as_plain_scan(source, options)
        rows = source
    if joining:
        rows = joining.joined_to(rows, source, engine, is_filtered=before_join is not None)
    return rows if after_join is None else Filtered(rows, after_join)


def _filtered(source: Source, condition: Condition) -> Source:
    """Return a source of the rows that meet the condition. A source that can apply it itself is changed in place."""
    if isinstance(source, FrameSource):
        source.keep_rows(condition.sql)
        return source
    if isinstance(source, ParquetSource):
        source.reader.condition = condition.bound_to(source)
        return source
    return Filtered(source, condition)


def engine_for(data: Any, options: Options, sessions: Sessions, show_progress: bool | None) -> Engine:
    """Return the engine that the options name. The default is Spark for a path or a Spark DataFrame."""
    on_spark = options.engine == "spark" or (options.engine is None and (is_path(data) or is_spark_frame(data)))
    return SparkEngine(sessions, show_progress) if on_spark else LocalEngine(show_progress)


def is_h5ad(data: Any, options: Options) -> bool:
    """Return whether the input is the path of an AnnData file, by --format or else by its extension."""
    if not is_path(data):
        return False
    if options.format is None:
        return os.fspath(data).endswith(".h5ad")
    return options.format == "h5ad"


def open_table(
    data: Any, label: str, options: Options, sessions: Sessions, engine: Engine, condition: Condition | None = None
) -> Source:
    """Open any kind of input as a source, transposed if the options say so.

    The label's name helps to find a text file's header. The `condition` serves to leave out files, and is not applied
    to the rows.
    """
    if options.layer is not None and not (is_anndata(data) or is_h5ad(data, options)):
        raise ScreeningError("--layer names a layer of an AnnData object or an .h5ad file. Leave it out.")
    if is_h5ad(data, options) or not is_path(data):
        refuse_as_of(options)
    if is_h5ad(data, options):
        return _open_h5ad(os.fspath(data), options)
    if not (is_path(data) or is_spark_frame(data)):
        return _open_object(as_table(data), options)
    source: Source
    if not is_path(data):
        source = _open_frame(data, options)
    elif options.transpose:
        source = open_path(os.fspath(data), label, reading_by_rows(options), sessions)
    else:
        source = open_path(os.fspath(data), label, options, sessions, condition)
    if not isinstance(source, CsvSource | LibsvmSource):
        _refuse_text_options(options, f"the format {source.details['format']}")
    return transposed(source, label, options, engine) if options.transpose else source


def _open_h5ad(path: str, options: Options) -> InMemory:
    """Read an AnnData file into the driver's memory, whichever engine the run has."""
    location = locate(path, "arrow")
    source = _open_object(read_h5ad(location), replace(options, engine=None))
    source.details.update(path=location.shown, location=location.uri_of(location.path))
    return source


def _open_frame(frame: Any, options: Options) -> FrameSource:
    """Open a Spark DataFrame."""
    if options.engine == "local":
        raise ScreeningError(
            "A Spark DataFrame is screened on Spark. Leave out engine='local', or pass its toPandas()."
        )
    if frame.isStreaming:
        raise ScreeningError("A streaming DataFrame has no end to screen. Read the same source with spark.read.")
    source = FrameSource(frame)
    source.may_be_plain = not options.transpose
    if source.may_be_plain:
        believe_footer(source, options)
    return source


def _open_object(data: Any, options: Options) -> InMemory:
    """Open a table or a matrix that is in memory."""
    if options.engine == "spark":
        raise ScreeningError(
            "Data in memory is screened in this process. Leave out engine='spark', or pass a Spark DataFrame."
        )
    _refuse_text_options(options, "data in memory")
    if is_anndata(data):
        return from_anndata(data, options)
    if options.transpose:
        is_matrix = isinstance(data, np.ndarray) or hasattr(data, "tocsc")
        return open_memory(data.T) if is_matrix else transposed_object(data)
    if options.label_file and isinstance(data, pd.DataFrame) and not isinstance(data.index, pd.RangeIndex):
        data = _with_index_as_keys(data, options)
    return open_memory(data)


def _with_index_as_keys(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Make columns of a pandas index, so that a label table can be matched on them, unless --id has its columns."""
    keys: list[str] = []
    for item in options.id:
        keys += [item] if item in table.columns else item.split(",")
    if isinstance(table.index, pd.MultiIndex) or len(keys) > 1:
        return table.reset_index([name for name in table.index.names if name in keys and name not in table.columns])
    key_is_a_column = bool(keys) and keys[0] in table.columns
    return table.reset_index(names=SAMPLE, drop=key_is_a_column)


def _column_name(frame: Any, column: Any) -> str:
    """Return the name of a Spark column that is one of the frame's own, and refuse any other expression."""
    if not is_spark_frame(column):
        chosen = frame.select(column)
        name = chosen.columns[0]
        if name in frame.columns and chosen.sameSemantics(frame.select(quoted(name))):
            return name
    raise ScreeningError("The label must be one of the DataFrame's columns. Add it with withColumn, and give its name.")


def _refuse_text_options(options: Options, what: str) -> None:
    """Refuse the options that apply only to text files. `what` describes the input in the message."""
    given = [flag(name) for name in (*TEXT_OPTIONS, "no_header") if getattr(options, name)]
    if given:
        raise ScreeningError(
            f"{' and '.join(given)} can apply to text files only, not to {what}. Leave it out, or give --format csv."
        )
