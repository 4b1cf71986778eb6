"""This module asks Spark which Parquet files a DataFrame scans, and with which partition values.

A plain scan is a frame that is no more than some columns and partition folders of Parquet files. For any other frame,
these functions raise `NotPlain`. They work on the objects of a classic frame's plan, in the JVM.
"""

from __future__ import annotations

import posixpath
import re
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from acs_spark.engines.session import Sessions
from acs_spark.errors import ScreeningError
from acs_spark.options import InputOptions
from acs_spark.sources.files.hive_partitions import PartitionColumns
from acs_spark.sources.files.listing import File, Listing, reading
from acs_spark.sources.spark.lineage import is_cached, kind_of, options_of, plan_of, tree_patterns, working_steps
from acs_spark.storage.locations import locate

_HARMLESS_OPTIONS = {
    *("path", "paths", "basepath", "mergeschema"),
    *("recursivefilelookup", "pathglobfilter", "modifiedbefore", "modifiedafter"),
    *("compression", "serialization.format", "partitionoverwritemode"),
}
"""The harmless options choose files or columns, both of which we take from Spark, or they apply only to writing."""
_ROW_SETTINGS = (
    "spark.sql.files.ignoreCorruptFiles",
    "spark.sql.files.ignoreMissingFiles",
    "spark.sql.parquet.fieldId.read.enabled",
)
"""Any of these settings, unless it is false, can make Spark read other rows or values than pyarrow would."""
_REASONS_BY_STEP = {"InMemoryRelation": "it is cached"}
SAME_IN_BOTH = {
    "boolean": pa.bool_(),
    "tinyint": pa.int8(),
    "smallint": pa.int16(),
    "int": pa.int32(),
    "bigint": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "string": pa.string(),
    "void": pa.null(),
}
"""`SAME_IN_BOTH` maps a Spark SQL type to the Arrow type that has the same values."""
_PARTITION_TYPES = SAME_IN_BOTH | {"date": pa.date32()}


class NotPlain(ScreeningError):
    """The frame is not a plain scan, and the message says why."""


class _Scan(NamedTuple):
    """A scan is the step of a plan that reads Parquet files, with the conditions of the filters above it."""

    leaf: Any
    conditions: list[Any]


def parquet_relation(step: Any) -> Any:
    """Return the relation of plain Parquet files that a step of a plan reads, or None if it reads none."""
    relation = step.relation() if kind_of(step) == "LogicalRelation" else None
    if relation is None or kind_of(relation) != "HadoopFsRelation":
        return None
    # A subclass will not do: Delta's and Hudi's apply deletion vectors and column mappings.
    return relation if kind_of(relation.fileFormat()) == "ParquetFileFormat" else None


def listing_of(uris: list[str], session: Any, io: str) -> Listing:
    """Return a listing of the files that Spark names by these URIs, in the same order. `io` is the value of --io."""
    location = locate(uris[0], io, Sessions(session))
    first_path = "/" + location.path.removeprefix(location.root).lstrip("/")
    store = uris[0].removesuffix(first_path)
    if store == uris[0] or not all(uri.startswith(store + "/") for uri in uris):
        raise NotPlain("its files lie in several stores, or have unusual names")
    with reading(location.shown):
        found = location.filesystem.get_file_info([location.root + uri[len(store) :] for uri in uris])
    if not all(info.is_file for info in found):
        raise NotPlain("some of its files are gone")
    return Listing(location, location.root, [File(info.path, info.size) for info in found])


def _uri_of(folder: Any) -> str:
    """Return the URI of one of Spark's PartitionDirectories, which is that of the folder of its first file."""
    first_file = folder.files().head().getPath()
    return posixpath.dirname(unquote(first_file.toUri().toString()))


def _partition_column(folders: list[Any], position: int, field: Any) -> pa.Array:
    """Return the value of one partition column in each folder. `position` is its place in the partition schema."""
    kind = field.dataType()
    type_name = kind.simpleString()
    decimal = re.fullmatch(r"decimal\((\d+),(\d+)\)", type_name)
    if not decimal and type_name not in _PARTITION_TYPES:
        raise NotPlain(f"its partition column {field.name()!r} has the type {type_name}")
    in_jvm = [folder.values().get(position, kind) for folder in folders]
    # Py4J converts plain numbers by itself, and leaves Spark's own texts and decimals as objects.
    values = [value.toString() if hasattr(value, "toString") else value for value in in_jvm]
    if decimal:
        return pa.array(values, pa.string()).cast(pa.decimal128(int(decimal[1]), int(decimal[2])))
    return pa.array(values, _PARTITION_TYPES[type_name])


def _partition_values(folders: list[Any], schema: Any, uris: list[str]) -> PartitionColumns:
    """Return the partition values of each file, as Spark has typed them. `folders` are its PartitionDirectories."""
    fields = list(schema.fields())
    if not fields:
        return PartitionColumns({})
    places = {_uri_of(folder): place for place, folder in enumerate(folders)}
    folder_of_file = [places[posixpath.dirname(uri)] for uri in uris]
    values = {}
    for position, field in enumerate(fields):
        values[field.name()] = _partition_column(folders, position, field).take(folder_of_file)
    return PartitionColumns(values)


def _scan_of(plan: Any) -> _Scan:
    """Return the scan of a plan that has no other working steps than filters."""
    steps = working_steps(plan)
    leaf = next(step for step in steps if step.kind != "Filter")
    if parquet_relation(leaf.node) is None:
        reason = f"it is not a scan of Parquet files, but has the step {leaf.kind}"
        raise NotPlain(_REASONS_BY_STEP.get(leaf.kind, reason))
    return _Scan(leaf.node, [step.node.condition() for step in steps if step.kind == "Filter"])


def _check_options(relation: Any, session: Any) -> None:
    """Refuse a relation that is read with an option or a setting that pyarrow would not follow."""
    given = options_of(relation, session).keys() - _HARMLESS_OPTIONS
    given |= {name for name in _ROW_SETTINGS if session.conf.get(name).lower() != "false"}
    if given:
        raise NotPlain(f"it is read with {', '.join(sorted(given))}")


def _check_conditions(scan: _Scan, session: Any) -> None:
    """Refuse a scan that has a condition which the values of the partition columns do not settle."""
    for condition in scan.conditions:
        references = condition.references().toSeq()
        used = {references.apply(at).name() for at in range(references.size())}
        if not used <= set(scan.leaf.relation().partitionSchema().fieldNames()):
            raise NotPlain("it has a filter on a column that is no partition")
        has_subquery = condition.containsPattern(tree_patterns(session).PLAN_EXPRESSION())
        if not used or not condition.deterministic() or has_subquery:
            raise NotPlain("it has a filter that its partitions do not settle")


def _file_index(frame: Any, scan: _Scan) -> Any:
    """Return Spark's index of the files of a scan."""
    index = scan.leaf.relation().location()
    if kind_of(index) == "CatalogFileIndex":
        index = index.filterPartitions(_sequence(frame, []))
    if kind_of(index) != "InMemoryFileIndex":
        raise NotPlain("a log chooses its files")
    return index


def _sequence(frame: Any, items: list[Any]) -> Any:
    """Return the items as a Scala sequence, in the frame's JVM."""
    return frame.sparkSession._jvm.PythonUtils.toSeq(items)


def _folders(frame: Any, index: Any, conditions: list[Any]) -> list[Any]:
    """Return the PartitionDirectories of the index that meet the conditions, and have files."""
    scanned = index.listFiles(_sequence(frame, conditions), _sequence(frame, [])).toIndexedSeq()
    return [folder for folder in map(scanned.apply, range(scanned.size())) if folder.files().nonEmpty()]


def _checked_listing(index: Any, uris: list[str], session: Any, io: str) -> Listing:
    """Return the listing of an index's files, if pyarrow finds them as Spark did."""
    if not uris:
        raise NotPlain("it has no files")
    listing = listing_of(uris, session, io)
    if listing.location.through_spark:
        raise NotPlain("pyarrow cannot open its files as Spark does")
    if index.sizeInBytes() != sum(file.size for file in listing.files):
        raise NotPlain("its files have changed since Spark listed them")
    return listing


def plain_files(frame: Any, options: InputOptions) -> tuple[Listing, PartitionColumns]:
    """Return the files that Spark would scan for a classic frame, and their partition values."""
    session = frame.sparkSession
    plan = plan_of(frame)
    if options.io == "spark":
        raise NotPlain("--io spark asks for it")
    if options.partitioning == "stored":
        raise NotPlain("its partitions are the segments")
    if is_cached(frame):
        raise NotPlain("it is cached")
    scan = _scan_of(plan)
    if not plan.outputSet().subsetOf(scan.leaf.outputSet()):
        raise NotPlain("it has a computed or renamed column")
    relation = scan.leaf.relation()
    _check_options(relation, session)
    if scan.conditions or scan.leaf.catalogTable().isDefined():
        # In the optimized plan, a condition can be evaluated and a catalog has listed its partition folders.
        # Optimizing is quick when no column is selected.
        scan = _scan_of(frame.selectExpr("1")._jdf.queryExecution().optimizedPlan())
    _check_conditions(scan, session)

    index = _file_index(frame, scan)
    uris = sorted(map(unquote, index.inputFiles()))
    listing = _checked_listing(index, uris, session, options.io)
    # inputFiles names each file once, whereas the folders hold what Spark would scan.
    folders = _folders(frame, index, scan.conditions)
    if scan.conditions:
        chosen = set(map(_uri_of, folders))
        listing.files = [
            file for file, uri in zip(listing.files, uris, strict=True) if posixpath.dirname(uri) in chosen
        ]
        uris = [uri for uri in uris if posixpath.dirname(uri) in chosen]
    if not uris or sum(folder.files().size() for folder in folders) != len(uris):
        raise NotPlain("Spark reads some of its files twice, or not at all")
    return listing, _partition_values(folders, relation.partitionSchema(), uris)
