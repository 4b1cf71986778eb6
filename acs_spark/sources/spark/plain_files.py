"""This module finds the Parquet files that a DataFrame scans."""

from __future__ import annotations

import posixpath
import re
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from acs_spark.engines.session import Sessions
from acs_spark.errors import ScreeningError
from acs_spark.options import InputOptions
from acs_spark.sources.files.hive_partitions import Partitions
from acs_spark.sources.files.listing import File, Listing, reading
from acs_spark.sources.spark.lineage import kind_of, options_of, plan_of, working_steps
from acs_spark.storage.locations import locate

_HARMLESS_OPTIONS = {
    *("path", "paths", "basepath", "mergeschema"),
    *("recursivefilelookup", "pathglobfilter", "modifiedbefore", "modifiedafter"),
    *("compression", "serialization.format", "partitionoverwritemode"),
}
"""They choose files or columns, and we take both from Spark; or they apply only to writing."""
_ROW_SETTINGS = (
    "spark.sql.files.ignoreCorruptFiles",
    "spark.sql.files.ignoreMissingFiles",
    "spark.sql.parquet.fieldId.read.enabled",
)
_STEP_NAMES = {"InMemoryRelation": "it is cached"}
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
_PARTITION_TYPES = SAME_IN_BOTH | {"date": pa.date32()}


class NotPlain(ScreeningError):
    """Says why."""


def parquet_relation(step: Any) -> Any:
    relation = step.relation() if kind_of(step) == "LogicalRelation" else None
    if relation is None or kind_of(relation) != "HadoopFsRelation":
        return None
    # Not a subclass: Delta's and Hudi's apply deletion vectors and column mappings.
    return relation if kind_of(relation.fileFormat()) == "ParquetFileFormat" else None


def listing_of(uris: list[str], session: Any, io: str) -> Listing:
    location = locate(uris[0], io, Sessions(session))
    first = "/" + location.path.removeprefix(location.root).lstrip("/")
    store = uris[0].removesuffix(first)
    if store == uris[0] or not all(uri.startswith(store + "/") for uri in uris):
        raise NotPlain("its files lie in several stores, or have unusual names")
    with reading(location.shown):
        found = location.filesystem.get_file_info([location.root + uri[len(store) :] for uri in uris])
    if not all(info.is_file for info in found):
        raise NotPlain("some of its files are gone")
    return Listing(location, location.root, [File(info.path, info.size) for info in found])


def _uri_of(folder: Any) -> str:
    return posixpath.dirname(unquote(folder.files().head().getPath().toUri().toString()))


def _partition_values(folders: list[Any], schema: Any, uris: list[str]) -> Partitions:
    """As Spark has typed them. `folders` are its PartitionDirectories."""
    if not (fields := list(schema.fields())):
        return Partitions({})
    places = {_uri_of(folder): place for place, folder in enumerate(folders)}
    of_files, values = [places[posixpath.dirname(uri)] for uri in uris], {}
    for position, field in enumerate(fields):
        kind = field.dataType()
        name = kind.simpleString()
        digits = re.fullmatch(r"decimal\((\d+),(\d+)\)", name)
        if not digits and name not in _PARTITION_TYPES:
            raise NotPlain(f"its partition column {field.name()!r} has the type {name}")
        found = [folder.values().get(position, kind) for folder in folders]
        found = [value.toString() if hasattr(value, "toString") else value for value in found]
        if digits:
            column = pa.array(found, pa.string()).cast(pa.decimal128(*map(int, digits.groups())))
        else:
            column = pa.array(found, _PARTITION_TYPES[name])
        values[field.name()] = column.take(of_files)
    return Partitions(values)


def _scan_of(plan: Any) -> tuple[Any, list[Any]]:
    """The step that reads Parquet files, and the conditions of the filters above it."""
    steps = working_steps(plan)
    kind, leaf = next(step for step in steps if step[0] != "Filter")
    if parquet_relation(leaf) is None:
        raise NotPlain(_STEP_NAMES.get(kind, f"it is not a scan of Parquet files, but has the step {kind}"))
    return leaf, [step.condition() for kind, step in steps if kind == "Filter"]


def _chosen_partitions(frame: Any, leaf: Any, conditions: list[Any]) -> tuple[Any, list[Any]]:
    """Spark's index of the files, and conditions that it can apply to their partitions."""
    if conditions or leaf.catalogTable().isDefined():
        # Optimized, a condition can be evaluated and a catalog has listed its partitions. With no column that is quick.
        leaf, conditions = _scan_of(frame.selectExpr("1")._jdf.queryExecution().optimizedPlan())
    relation, patterns = leaf.relation(), frame.sparkSession._jvm.org.apache.spark.sql.catalyst.trees.TreePattern
    for condition in conditions:
        used = condition.references().toSeq()
        if not {used.apply(at).name() for at in range(used.size())} <= set(relation.partitionSchema().fieldNames()):
            raise NotPlain("it has a filter on a column that is no partition")
        if used.isEmpty() or not condition.deterministic() or condition.containsPattern(patterns.PLAN_EXPRESSION()):
            raise NotPlain("it has a filter that its partitions do not settle")
    index = relation.location()
    if kind_of(index) == "CatalogFileIndex":
        index = index.filterPartitions(_sequence(frame, []))
    if kind_of(index) != "InMemoryFileIndex":
        raise NotPlain("a log chooses its files")
    return index, conditions


def _sequence(frame: Any, items: list[Any]) -> Any:
    return frame.sparkSession._jvm.PythonUtils.toSeq(items)


def _folders(frame: Any, index: Any, conditions: list[Any]) -> list[Any]:
    scanned = index.listFiles(_sequence(frame, conditions), _sequence(frame, [])).toIndexedSeq()
    return [folder for folder in map(scanned.apply, range(scanned.size())) if folder.files().nonEmpty()]


def plain_files(frame: Any, options: InputOptions) -> tuple[Listing, Partitions]:
    session, plan = frame.sparkSession, plan_of(frame)
    if options.partitioning == "stored" or options.io == "spark":
        raise NotPlain("--io spark asks for it" if options.io == "spark" else "its partitions are the segments")
    if frame.storageLevel.useMemory or frame.storageLevel.useDisk:
        raise NotPlain("it is cached")
    leaf, conditions = _scan_of(plan)
    if not plan.outputSet().subsetOf(leaf.outputSet()):
        raise NotPlain("it has a computed or renamed column")
    relation = leaf.relation()
    given = options_of(relation, session).keys() - _HARMLESS_OPTIONS
    given |= {name for name in _ROW_SETTINGS if session.conf.get(name).lower() != "false"}
    if given:
        raise NotPlain(f"it is read with {', '.join(sorted(given))}")
    index, conditions = _chosen_partitions(frame, leaf, conditions)
    if not (uris := sorted(map(unquote, index.inputFiles()))):
        raise NotPlain("it has no files")
    listing = listing_of(uris, session, options.io)
    if listing.location.through_spark:
        raise NotPlain("pyarrow cannot open its files as Spark does")
    if index.sizeInBytes() != sum(file.size for file in listing.files):
        raise NotPlain("its files have changed since Spark listed them")
    # inputFiles names each file once. These are what Spark would scan.
    folders = _folders(frame, index, conditions)
    if conditions:
        chosen = set(map(_uri_of, folders))
        listing.files = [
            file for file, uri in zip(listing.files, uris, strict=True) if posixpath.dirname(uri) in chosen
        ]
        uris = [uri for uri in uris if posixpath.dirname(uri) in chosen]
    if not uris or sum(folder.files().size() for folder in folders) != len(uris):
        raise NotPlain("Spark reads some of its files twice, or not at all")
    return listing, _partition_values(folders, relation.partitionSchema(), uris)
