"""Choose the source and the engine for whatever the user passed."""

from __future__ import annotations

import os
from collections import Counter
from typing import Any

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
from acs_spark.sources.memory import open_memory
from acs_spark.sources.parquet import ParquetSource
from acs_spark.sources.plain_scan import open_frame
from acs_spark.sources.table_formats import TABLE_FORMATS
from acs_spark.sources.text.delimited import CsvSource
from acs_spark.sources.text.libsvm import LibsvmSource
from acs_spark.storage.locations import locate, without_secrets

_LISTED_FORMATS = ("parquet", "csv", "tsv", "libsvm")


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def open_source(
    data: Any, label: Any, options: Options, sessions: Sessions, show_progress: bool | None
) -> tuple[Source, str, Engine]:
    """Returns the source, the name of its label, and the engine. Only schemas and samples are read."""
    if not is_path(data) and not is_spark_frame(data):
        if options.engine == "spark":
            raise ScreeningError(
                "Data in memory is screened in this process. Leave out engine='spark', or pass a Spark DataFrame."
            )
        _refuse_text_options(options, "data in memory")
        return *open_memory(data, label), LocalEngine(show_progress)
    if is_spark_frame(data) and type(label).__module__.startswith("pyspark.sql"):
        label = _column_name(data, label)
    if not (pd.api.types.is_scalar(label) or isinstance(label, tuple)):
        raise ScreeningError("With a path or a Spark DataFrame, the label must be the name of a column.")
    if is_path(data):
        source = _open_path(os.fspath(data), name_of(label), options, sessions)
    elif options.engine == "local":
        raise ScreeningError(
            "A Spark DataFrame is screened on Spark. Leave out engine='local', or pass its toPandas()."
        )
    elif data.isStreaming:
        raise ScreeningError("A streaming DataFrame has no end to screen. Read the same source with spark.read.")
    else:
        source = open_frame(data, options)
    if not isinstance(source, CsvSource | LibsvmSource):
        _refuse_text_options(options, f"the format {source.details['format']}")
    return (
        source,
        name_of(label),
        LocalEngine(show_progress) if options.engine == "local" else SparkEngine(sessions, show_progress),
    )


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
