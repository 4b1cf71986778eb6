"""Choose the source and the engine for whatever the user passed."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.engines.base import Engine
from acs_spark.engines.local import LocalEngine
from acs_spark.engines.session import Sessions, is_spark_frame
from acs_spark.engines.spark import SparkEngine
from acs_spark.engines.task_errors import unwrapping_errors
from acs_spark.errors import ScreeningError, first_line
from acs_spark.options import TEXT_OPTIONS, Options, flag, name_of
from acs_spark.sources.base import Source
from acs_spark.sources.files import Listing, literally
from acs_spark.sources.frame import FrameSource, quoted
from acs_spark.sources.genes import SAMPLE, from_anndata, is_anndata, read_h5ad, transposed, transposed_object
from acs_spark.sources.memory import Matrix, open_memory
from acs_spark.sources.parquet import ParquetSource
from acs_spark.sources.plain_scan import open_frame
from acs_spark.sources.sheet import with_sheet
from acs_spark.sources.table_formats import TABLE_FORMATS
from acs_spark.sources.text.delimited import CsvSource
from acs_spark.sources.text.libsvm import LibsvmSource
from acs_spark.storage.locations import locate, without_secrets

_LISTED_FORMATS = ("parquet", "csv", "tsv", "libsvm")
_MOST_SHIPPED_VALUES = 2**24


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def open_source(
    data: Any, label: Any, options: Options, sessions: Sessions, show_progress: bool | None
) -> tuple[Source, str | None, Engine]:
    """Returns the source, the name of its label, and the engine. The name is None with --labels."""
    if (label is None) == (not options.labels) and not (isinstance(data, pd.DataFrame) and None in list(data.columns)):
        raise ScreeningError("Give --label or --labels, not both." if options.labels else "Give --label, or --labels.")
    on_spark = options.engine == "spark" or (options.engine is None and (is_path(data) or is_spark_frame(data)))
    engine = SparkEngine(sessions, show_progress) if on_spark else LocalEngine(show_progress)
    name: str | None
    if is_path(data) or is_spark_frame(data):
        source, name = _open_stored(data, label, options, sessions, engine)
    else:
        source, name = _open_object(data, label, options)
    if isinstance(source, Matrix) and on_spark and source.matrix.size > _MOST_SHIPPED_VALUES:
        source.notes.append("The matrix is too large to send to every Spark task, so the driver's cores score it.")
        engine = LocalEngine(show_progress)
    name = None if options.labels else name
    if options.label_file is not None:
        if source.added_label is not None:
            raise ScreeningError("With --label-file, the label must be the name of one of its columns.")
        plain = Options.of(
            {option: getattr(options, option) for option in ("engine", "io", "no_default_nulls", "null_values")}
        )
        sheet = _open_path(
            options.label_file, name or "", plain if on_spark else replace(plain, engine="local"), sessions
        )
        source = with_sheet(source, sheet, name, options, engine)
    return source, name, engine


def _open_object(data: Any, label: Any, options: Options) -> tuple[Source, str]:
    if options.engine == "spark":
        raise ScreeningError(
            "Data in memory is screened in this process. Leave out engine='spark', or pass a Spark DataFrame."
        )
    _refuse_text_options(options, "data in memory")
    if is_anndata(data):
        source = from_anndata(data.T if options.transpose else data, label)
    elif options.transpose and not isinstance(data, np.ndarray) and not hasattr(data, "tocsc"):
        source = transposed_object(data, label)
    else:
        if (
            options.label_file is not None
            and isinstance(data, pd.DataFrame)
            and not isinstance(data.index, pd.RangeIndex)
        ):
            data = data.reset_index(names=SAMPLE, drop=options.id in data.columns)
        return open_memory(data.T if options.transpose else data, label)
    return source, source.label_name


def _open_stored(data: Any, label: Any, options: Options, sessions: Sessions, engine: Engine) -> tuple[Source, str]:
    if is_spark_frame(data) and type(label).__module__.startswith("pyspark.sql"):
        label = _column_name(data, label)
    if not (pd.api.types.is_scalar(label) or isinstance(label, tuple)):
        raise ScreeningError("With a path or a Spark DataFrame, the label must be the name of a column.")
    name = name_of(label)
    if is_path(data) and (options.format == "h5ad" or (options.format is None and os.fspath(data).endswith(".h5ad"))):
        location = locate(os.fspath(data), "arrow")
        source = _open_object(read_h5ad(location), name, replace(options, engine=None))[0]
        source.details.update(path=location.shown, location=location.uri_of(location.path))
        return source, name
    if is_path(data):
        if options.transpose and options.no_header is None:  # the samples' names can be numbers
            options = replace(options, no_header=False)
        source = _open_path(os.fspath(data), name, options, sessions)
    elif options.engine == "local":
        raise ScreeningError(
            "A Spark DataFrame is screened on Spark. Leave out engine='local', or pass its toPandas()."
        )
    elif data.isStreaming:
        raise ScreeningError("A streaming DataFrame has no end to screen. Read the same source with spark.read.")
    else:
        source = FrameSource(data) if options.transpose else open_frame(data, options)
    if not isinstance(source, CsvSource | LibsvmSource):
        _refuse_text_options(options, f"the format {source.details['format']}")
    return transposed(source, name, engine) if options.transpose else source, name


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


def _open_path(path: str, label: str, options: Options, sessions: Sessions) -> Source:
    if not path:
        raise ScreeningError("The input path is empty. Give --input a file, a folder or a glob.")
    if options.format not in (None, *_LISTED_FORMATS):
        return _read_with_spark(path, options.format, options, sessions)
    location = locate(path, options.io, None if options.engine == "local" else sessions)
    listing = Listing.of(location)
    chosen = listing.keep_format(options.format)
    source: Source
    if chosen == "csv":
        source = CsvSource(listing, options, label)
    elif chosen == "libsvm":
        source = LibsvmSource(listing, options)
    elif chosen == "parquet" and not location.through_spark:
        source = ParquetSource(listing)
    elif chosen in TABLE_FORMATS:
        source = _read_with_spark(location.uri_of(location.path), chosen, options, sessions)
    else:
        index = _check_footers(ParquetSource(listing)) if chosen == "parquet" else set()
        source = frame = _read_with_spark(location.shown, chosen, options, sessions, listing)
        frame.set_aside(index)
    source.notes[:0] = [*location.notes, *listing.notes]
    source.details.update(path=location.shown, location=without_secrets(location.uri_of(location.path)))
    return source


def _check_footers(files: ParquetSource) -> set[str]:
    """Spark would fill the columns that a file lacks with nulls. Returns the columns of a saved index."""
    for index in range(1, len(files.files)):
        files.check_schema(files.open(index), Counter())
    return {column.name for column in files.columns if column.aside}


def _read_with_spark(
    path: str, name: str, options: Options, sessions: Sessions, listing: Listing | None = None
) -> FrameSource:
    """With a `listing`, Spark reads those files and no others."""
    if options.engine == "local" or options.io == "arrow":
        kind = "is a Delta table, whose folder also holds stale files" if name == "delta" else f"has the format {name}"
        raise ScreeningError(f"The input {kind}; only Spark can read it. Leave out --engine local and --io arrow.")
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    reader, paths = sessions.get().read, [path]
    if listing is not None:
        reader = reader.option("basePath", listing.location.uri_of(listing.root))
        paths = [literally(listing.location.uri_of(file.path)) for file in listing.files]
    try:
        with unwrapping_errors():
            # By default Spark turns a malformed record into nulls, and takes one file's columns for all.
            strict = (
                {"mode": "FAILFAST"} if name in ("json", "xml") else {"mergeSchema": "true"} if name == "orc" else {}
            )
            source = FrameSource(
                reader.table(path)
                if name == "table"
                else reader.format(name).options(**strict).load(paths if listing else path)
            )
    except (PySparkException, Py4JJavaError) as error:
        cause = first_line(error.java_exception.toString() if isinstance(error, Py4JJavaError) else error)
        remedy = "Check --input and --format; a source that Spark does not ship needs spark-submit --packages."
        if name in TABLE_FORMATS:
            remedy = (
                f"A {name.title()} folder is never read as plain Parquet: add its package with spark-submit --packages."
            )
        raise ScreeningError(f"Spark cannot read {path} as {name}: {cause}. {remedy}") from None
    source.details.update(format=name, path=without_secrets(path))
    return source
