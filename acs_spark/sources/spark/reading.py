"""This module has Spark's own readers open a path or a catalog's table.

Throughout, `name` is the name of a format. It is "table" where `path` is the name of a table in a catalog.
"""

from __future__ import annotations

from typing import Any

from acs_spark.engines.session import Sessions, is_connect
from acs_spark.engines.task_errors import unwrapping_errors
from acs_spark.errors import ScreeningError, first_line
from acs_spark.notices import Notice
from acs_spark.options import InputOptions
from acs_spark.sources.files.hive_partitions import PartitionColumns
from acs_spark.sources.files.listing import Listing, literally
from acs_spark.sources.files.table_formats import TABLE_FORMATS
from acs_spark.sources.lakehouse.snapshot import VERSION_KEYS, NeedsConnector, is_version, version_at
from acs_spark.sources.spark.frame import FrameSource
from acs_spark.sources.spark.lineage import kind_of, steps_of
from acs_spark.sources.spark.nested_columns import quoted
from acs_spark.storage.locations import without_secrets

_STRICT_OPTIONS = {"json": {"mode": "FAILFAST"}, "xml": {"mode": "FAILFAST"}, "orc": {"mergeSchema": "true"}}
"""Spark would otherwise turn a malformed record into nulls, and take one file's columns for those of all."""


def may_use_spark(options: InputOptions) -> bool:
    """Return whether the options allow Spark to read the input."""
    return options.engine != "local" and options.io != "arrow"


def _reader(session: Any, name: str) -> Any:
    return session.read.format(name).options(**_STRICT_OPTIONS.get(name, {}))


def _frame_of_files(session: Any, name: str, listing: Listing) -> Any:
    """Return a frame of exactly the listed files, with their partition columns."""
    from pyspark.sql.types import StringType, StructField, StructType

    reader = _reader(session, name).option("basePath", listing.location.uri_of(listing.root))
    paths = [literally(listing.location.uri_of(file.path)) for file in listing.files]
    frame = reader.load(paths)
    # Spark would take 0117 and 117 for one number. A path's partition values are typed alike on every route.
    texts = [column.name for column in PartitionColumns.of(listing).columns if column.kind == "text"]
    retyped = [field for field in frame.schema if field.name in texts and field.dataType != StringType()]
    if not retyped:
        return frame
    fields = [StructField(field.name, StringType()) if field in retyped else field for field in frame.schema]
    return reader.schema(StructType(fields)).load(paths)


def _table_format(frame: Any) -> str | None:
    """Return "delta" or "iceberg" if the classes that read a catalog's table show it to be one, and otherwise None."""
    if is_connect(frame):
        return None
    plan = frame._jdf.queryExecution().analyzed()
    for step in steps_of(plan):
        kind = kind_of(step)
        if kind == "View":
            return None
        if kind in ("DataSourceV2Relation", "LogicalRelation"):
            reader = step.table() if kind == "DataSourceV2Relation" else step.relation()
            if kind_of(reader) == "HadoopFsRelation":
                reader = reader.fileFormat()
            class_name = reader.getClass().getName().lower()
            return next((name for name in VERSION_KEYS if name in class_name), None)
    return None


def _history(session: Any, path: str, name: str, table_format: str) -> list[tuple[int, int]]:
    """Return each version of a table with its time in milliseconds since 1970, oldest first."""
    if table_format == "delta":
        table = path if name == "table" else f"delta.{quoted(path)}"
        rows = session.sql(f"DESCRIBE HISTORY {table}").selectExpr("version", "unix_millis(timestamp)").collect()
    else:
        if name == "table":
            log = session.table(f"{path}.history")
        else:
            separator = "#" if "/" in path else "."  # The path may still be a name in a catalog.
            log = _reader(session, name).load(f"{path}{separator}history")
        rows = log.selectExpr("snapshot_id", "unix_millis(made_current_at)").collect()
    return sorted(map(tuple, rows), key=lambda row: (row[1], row[0]))


def _version_meant(session: Any, path: str, name: str, table_format: str | None, as_of: str | None) -> int | str | None:
    """Return the version that --as-of means, or the latest without it. The result is None if no history can tell."""
    if as_of is not None:
        if is_version(as_of):
            return int(as_of)
        if not as_of[:1].isdigit():  # Iceberg's tags and branches have names.
            return as_of
    history = [] if table_format is None else _history(session, path, name, table_format)
    if not history:
        return None
    if as_of is None:
        return history[-1][0]
    return version_at(as_of, session.conf.get("spark.sql.session.timeZone"), history)


def _sql_literal(value: int | str) -> str:
    if isinstance(value, int):
        return str(value)
    escaped = value.replace("\\", "\\\\").replace("'", "\\'")
    return f"'{escaped}'"


def _one_version(
    session: Any, path: str, name: str, as_of: str | None, version: int | str | None
) -> tuple[Any, dict[str, Any]]:
    """Return a frame that a writer cannot change between the passes, and what run.json says of its version.

    `version` is given if it has been found already. An input that has no versions is returned as Spark reads it.
    """
    if name == "table":
        frame = session.table(path)
        table_format = _table_format(frame)
    else:
        frame = _reader(session, name).load(path)
        table_format = name if name in VERSION_KEYS else None
    if table_format is None and as_of is None:
        return frame, {}
    if version is None:
        version = _version_meant(session, path, name, table_format, as_of)
    if version is not None and name == "table":
        pinned = session.sql(f"SELECT * FROM {path} VERSION AS OF {_sql_literal(version)}")
    elif version is not None:
        pinned = _reader(session, name).option("versionAsOf", version).load(path)
    elif as_of is not None and name == "table":
        pinned = session.sql(f"SELECT * FROM {path} TIMESTAMP AS OF {_sql_literal(as_of)}")
    else:
        pinned = frame
    # An Iceberg snapshot has the columns of its day, and they may have changed since with no new snapshot.
    is_outdated = as_of is None and pinned.schema != frame.schema
    details = {VERSION_KEYS[table_format or "delta"]: version}
    return (frame if is_outdated else pinned), details


def read_with_spark(
    path: str,
    name: str,
    options: InputOptions,
    sessions: Sessions,
    listing: Listing | None = None,
    need: NeedsConnector | None = None,
) -> FrameSource:
    """Return a source that Spark reads in the format `name`.

    With a `listing`, Spark reads those files and no others. `need` says why a table cannot be read without Spark.
    """
    why = f"Only Spark's connector can read this {name.title()} table, since {need}." if need else ""
    if not may_use_spark(options):
        why = why or f"The input has the format {name}; only Spark can read it."
        raise ScreeningError(f"{why} Leave out --engine local and --io arrow.")
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    try:
        with unwrapping_errors():
            if listing is None:
                version = need.version if need else None
                frame, version_details = _one_version(sessions.get(), path, name, options.as_of, version)
            else:
                frame = _frame_of_files(sessions.get(), name, listing)
                version_details = {}
            source = FrameSource(frame)
    except (PySparkException, Py4JJavaError) as error:
        cause = first_line(error.java_exception.toString() if isinstance(error, Py4JJavaError) else error)
        remedy = "Check --input and --format; a source that Spark does not ship needs spark-submit --packages."
        if name in TABLE_FORMATS:
            remedy = (
                f"A {name.title()} folder is never read as plain Parquet: add its package with spark-submit --packages."
            )
        raise ScreeningError(
            f"{why} Spark cannot read {without_secrets(path)} as {name}: {cause}. {remedy}".strip()
        ) from None
    source.details.update(version_details, format=name, path=without_secrets(path))
    if why:
        source.notices.append(Notice("slow", f"{why} That is slower."))
    source.dates = {} if listing is None else PartitionColumns.of(listing).dates
    return source
