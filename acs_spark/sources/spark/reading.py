"""Have Spark's own readers open a path or a catalog's table."""

from __future__ import annotations

from typing import Any

from acs_spark.engines.session import Sessions, is_connect
from acs_spark.engines.task_errors import unwrapping_errors
from acs_spark.errors import ScreeningError, first_line
from acs_spark.notices import Notice
from acs_spark.options import InputOptions
from acs_spark.sources.files.hive_partitions import Partitions
from acs_spark.sources.files.listing import Listing, literally
from acs_spark.sources.files.table_formats import TABLE_FORMATS
from acs_spark.sources.lakehouse.snapshot import VERSION_KEYS, NeedsConnector, is_version, version_at
from acs_spark.sources.spark.frame import FrameSource
from acs_spark.sources.spark.lineage import kind_of, steps_of
from acs_spark.sources.spark.nested_columns import quoted
from acs_spark.storage.locations import without_secrets


def may_use_spark(options: InputOptions) -> bool:
    return options.engine != "local" and options.io != "arrow"


def _files(session: Any, name: str, listing: Listing) -> Any:
    from pyspark.sql.types import StringType, StructField, StructType

    reader = _reader(session, name).option("basePath", listing.location.uri_of(listing.root))
    paths = [literally(listing.location.uri_of(file.path)) for file in listing.files]
    frame = reader.load(paths)
    # Spark would take 0117 and 117 for one number. A path's partition values are typed alike on every route.
    texts = [column.name for column in Partitions.of(listing).columns if column.kind == "text"]
    if retyped := [field for field in frame.schema if field.name in texts and field.dataType != StringType()]:
        fields = [StructField(field.name, StringType()) if field in retyped else field for field in frame.schema]
        return reader.schema(StructType(fields)).load(paths)
    return frame


def _reader(session: Any, name: str) -> Any:
    # By default Spark turns a malformed record into nulls, and takes one file's columns for all.
    strict = {"mode": "FAILFAST"} if name in ("json", "xml") else {"mergeSchema": "true"} if name == "orc" else {}
    return session.read.format(name).options(**strict)


def _table_format(frame: Any) -> str | None:
    """Of a catalog's table, by the classes that read it."""
    if is_connect(frame):
        return None
    plan = frame._jdf.queryExecution().analyzed()
    for step in steps_of(plan):
        if kind_of(step) == "View":
            return None
        if kind_of(step) in ("DataSourceV2Relation", "LogicalRelation"):
            reader = step.table() if kind_of(step) == "DataSourceV2Relation" else step.relation()
            reader = reader.fileFormat() if kind_of(reader) == "HadoopFsRelation" else reader
            return next((name for name in VERSION_KEYS if name in reader.getClass().getName().lower()), None)
    return None


def _history(session: Any, path: str, name: str, table_format: str) -> list[tuple[int, int]]:
    if table_format == "delta":
        commits = session.sql(f"DESCRIBE HISTORY {path if name == 'table' else 'delta.' + quoted(path)}")
        rows = commits.selectExpr("version", "unix_millis(timestamp)").collect()
    else:
        log = (
            session.table(f"{path}.history")
            if name == "table"
            else _reader(session, name).load(f"{path}{'#' if '/' in path else '.'}history")
        )
        rows = log.selectExpr("snapshot_id", "unix_millis(made_current_at)").collect()
    return sorted(map(tuple, rows), key=lambda row: (row[1], row[0]))


def _one_version(
    session: Any, path: str, name: str, as_of: str | None, version: int | str | None
) -> tuple[Any, dict[str, Any]]:
    """A frame that a writer cannot change between the passes, and what run.json says of it."""
    frame = session.table(path) if name == "table" else _reader(session, name).load(path)
    table_format = _table_format(frame) if name == "table" else name if name in VERSION_KEYS else None
    if table_format is None and as_of is None:
        return frame, {}
    if version is None and as_of is not None and (is_version(as_of) or not as_of[:1].isdigit()):
        version = int(as_of) if is_version(as_of) else as_of  # Iceberg's tags and branches have names
    elif version is None and table_format is not None and (history := _history(session, path, name, table_format)):
        zone = session.conf.get("spark.sql.session.timeZone")
        version = history[-1][0] if as_of is None else version_at(as_of, zone, history)
    if name == "table" and (version is not None or as_of is not None):
        kind, value = ("TIMESTAMP", as_of) if version is None else ("VERSION", version)
        literal = value if isinstance(value, int) else "'" + str(value).replace("\\", "\\\\").replace("'", "\\'") + "'"
        pinned = session.sql(f"SELECT * FROM {path} {kind} AS OF {literal}")
    else:
        pinned = frame if version is None else _reader(session, name).option("versionAsOf", version).load(path)
    # An Iceberg snapshot has the columns of its day, and they may have changed since with no new snapshot.
    is_outdated = as_of is None and pinned.schema != frame.schema
    return frame if is_outdated else pinned, {VERSION_KEYS[table_format or "delta"]: version}


def read_with_spark(
    path: str,
    name: str,
    options: InputOptions,
    sessions: Sessions,
    listing: Listing | None = None,
    need: NeedsConnector | None = None,
) -> FrameSource:
    """With a `listing`, Spark reads those files and no others. `need` says why a table cannot be read without it."""
    why = f"Only Spark's connector can read this {name.title()} table, since {need}." if need else ""
    if not may_use_spark(options):
        why = why or f"The input has the format {name}; only Spark can read it."
        raise ScreeningError(f"{why} Leave out --engine local and --io arrow.")
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    try:
        with unwrapping_errors():
            if listing is None:
                frame, version = _one_version(sessions.get(), path, name, options.as_of, need.version if need else None)
            else:
                frame, version = _files(sessions.get(), name, listing), {}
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
    source.details.update(version, format=name, path=without_secrets(path))
    source.notices += [Notice("slow", f"{why} That is slower.")] * bool(why)
    source.dates = {} if listing is None else Partitions.of(listing).dates
    return source
