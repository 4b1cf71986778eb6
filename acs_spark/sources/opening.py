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
from acs_spark.engines.task_errors import unwrapping_errors
from acs_spark.errors import ScreeningError, first_line
from acs_spark.options import TEXT_OPTIONS, Options, flag, name_of
from acs_spark.sources.base import Column, Source
from acs_spark.sources.files.hive_partitions import Partitions
from acs_spark.sources.files.listing import Listing, literally
from acs_spark.sources.files.table_formats import TABLE_FORMATS
from acs_spark.sources.memory.arrays import Arrays, refuse_arrays, with_arrays
from acs_spark.sources.memory.containers import as_table
from acs_spark.sources.memory.genes import SAMPLE, from_anndata, is_anndata, read_h5ad, transposed, transposed_object
from acs_spark.sources.memory.tables import InMemory, Matrix, open_memory
from acs_spark.sources.parquet.source import ParquetSource
from acs_spark.sources.plink import BedSource
from acs_spark.sources.sample_metadata import with_sample_metadata
from acs_spark.sources.spark.frame import FrameSource, quoted
from acs_spark.sources.spark.plain_scan import open_frame
from acs_spark.sources.text.delimited import CsvSource
from acs_spark.sources.text.libsvm import LibsvmSource
from acs_spark.storage.locations import locate, without_secrets

_LISTED_FORMATS = ("parquet", "csv", "tsv", "libsvm")
_METADATA_OPTIONS = (
    "io",
    "no_default_nulls",
    "null_values",
    "categorical",
    "segment_by",
    "groups",
    "labels",
    "label_type",
    "event",
)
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
    source = open_table(data, name or "", options, sessions, engine)
    if not is_stored:
        assert isinstance(source, InMemory)
        name, options = with_arrays(source, data, label, options, arrays)
    if isinstance(source, Matrix) and engine.name == "spark" and source.matrix.size > _MOST_SHIPPED_VALUES:
        source.notes.append("The matrix is too large to send to every Spark task, so the driver's cores score it.")
        engine = LocalEngine(show_progress)
    name = None if options.labels else name
    if options.label_file:
        if source.added:
            raise ScreeningError("With --label-file, the label must be the name of one of its columns.")
        kept = {option: getattr(options, option) for option in _METADATA_OPTIONS}
        plain = replace(Options.of({}), **kept, engine=options.engine if is_stored else "local")
        tables = [_open_path(path, name or "", plain, sessions) for path in options.label_file]
        source = with_sample_metadata(source, tables, name, options, engine)
    return Opened(source, name, options, engine)


def engine_for(data: Any, options: Options, sessions: Sessions, show_progress: bool | None) -> Engine:
    on_spark = options.engine == "spark" or (options.engine is None and (is_path(data) or is_spark_frame(data)))
    return SparkEngine(sessions, show_progress) if on_spark else LocalEngine(show_progress)


def is_h5ad(data: Any, options: Options) -> bool:
    return is_path(data) and (
        options.format == "h5ad" or (options.format is None and os.fspath(data).endswith(".h5ad"))
    )


def open_table(data: Any, label: str, options: Options, sessions: Sessions, engine: Engine) -> Source:
    """The one way in, for every kind of input. The label's name helps to find a text file's header."""
    if options.layer is not None and not (is_anndata(data) or is_h5ad(data, options)):
        raise ScreeningError("--layer names a layer of an AnnData object or an .h5ad file. Leave it out.")
    if is_h5ad(data, options):
        location = locate(os.fspath(data), "arrow")
        source: Source = _open_object(read_h5ad(location), replace(options, engine=None))
        source.details.update(path=location.shown, location=location.uri_of(location.path))
        return source
    if not (is_path(data) or is_spark_frame(data)):
        return _open_object(as_table(data), options)
    if is_path(data):
        reading = options
        if options.transpose:  # the samples' names can be numbers, and the options' names are those of rows
            by_rows = {"categorical": (), "segment_by": None, "groups": None, "label_type": "auto"}
            reading = replace(options, no_header=bool(options.no_header), **by_rows)  # type: ignore[arg-type]
        source = _open_path(os.fspath(data), label, reading, sessions)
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
    elif options.transpose and set(options.categorical) - {"auto"}:
        source.notes.append("With --transpose, a category's cells are read as numbers, so 0117 and 117 are one level.")
    return transposed(source, engine) if options.transpose else source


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
        data = data.reset_index(names=SAMPLE, drop=options.id in data.columns)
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


def _open_path(path: str, label: str, options: Options, sessions: Sessions) -> Source:
    if not path:
        raise ScreeningError("The input path is empty. Give --input a file, a folder or a glob.")
    if options.format == "bed" or (options.format is None and path.lower().endswith(".bed")):
        if options.transpose:
            raise ScreeningError("A .bed's features are always its variants. Leave out --transpose.")
        return BedSource(locate(path, options.io, None if options.engine == "local" else sessions))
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
        declared = _check_footers(ParquetSource(listing)) if chosen == "parquet" else []
        source = frame = _read_with_spark(location.shown, chosen, options, sessions, listing)
        frame.set_aside({column.name for column in declared if column.excluded_as})
        frame.set_nominal({column.name for column in declared if column.is_nominal})
    source.notes[:0] = [*location.notes, *listing.notes]
    source.details.update(path=location.shown, location=without_secrets(location.uri_of(location.path)))
    return source


def _check_footers(files: ParquetSource) -> list[Column]:
    """Spark would fill the columns that a file lacks with nulls. Returns the columns as the footers declare them."""
    for index in range(1, len(files.files)):
        files.check_schema(files.open(index), files.new_report())
    return files.columns


def _read_with_spark(
    path: str, name: str, options: Options, sessions: Sessions, listing: Listing | None = None
) -> FrameSource:
    """With a `listing`, Spark reads those files and no others."""
    if options.engine == "local" or options.io == "arrow":
        kind = "is a Delta table, whose folder also holds stale files" if name == "delta" else f"has the format {name}"
        raise ScreeningError(f"The input {kind}; only Spark can read it. Leave out --engine local and --io arrow.")
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException
    from pyspark.sql.types import StringType, StructField, StructType

    reader, paths, texts = sessions.get().read, [path], []
    if listing is not None:
        reader = reader.option("basePath", listing.location.uri_of(listing.root))
        # Spark would take 0117 and 117 for one number. A path's partition values are typed alike on every route.
        texts = [
            column.name
            for column in Partitions.of_folders(listing.root, listing.files).columns
            if column.kind == "text"
        ]
        paths = [literally(listing.location.uri_of(file.path)) for file in listing.files]
    try:
        with unwrapping_errors():
            # By default Spark turns a malformed record into nulls, and takes one file's columns for all.
            strict = (
                {"mode": "FAILFAST"} if name in ("json", "xml") else {"mergeSchema": "true"} if name == "orc" else {}
            )
            reader = reader.format(name).options(**strict) if name != "table" else reader
            frame = reader.table(path) if name == "table" else reader.load(paths if listing else path)
            if retyped := [field for field in frame.schema if field.name in texts and field.dataType != StringType()]:
                fields = [
                    StructField(field.name, StringType()) if field in retyped else field for field in frame.schema
                ]
                frame = reader.schema(StructType(fields)).load(paths)
            source = FrameSource(frame)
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
