"""Read a DataFrame as we read a path, if it is no more than some columns and partitions of Parquet files."""

from __future__ import annotations

import functools
import posixpath
import re
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from acs_spark.engines.session import Sessions, is_connect
from acs_spark.errors import CorruptFile, ScreeningError, first_line
from acs_spark.options import InputOptions
from acs_spark.sources.base import Access, Roles, Source
from acs_spark.sources.files.hive_partitions import Partitions
from acs_spark.sources.files.listing import File, Listing, reading
from acs_spark.sources.parquet.footers import ParquetFile
from acs_spark.sources.parquet.reader import Reader
from acs_spark.sources.parquet.source import ParquetReport, ParquetSource
from acs_spark.sources.spark.frame import FrameSource
from acs_spark.sources.spark.lineage import kind_of, options_of, plan_of, steps_of, working_steps
from acs_spark.sources.values import arrow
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
_SAME_IN_BOTH = {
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
_PARTITION_TYPES = _SAME_IN_BOTH | {"date": pa.date32()}
_SPARK_TYPES = {kind: name for name, kind in _SAME_IN_BOTH.items()} | {
    **{pa.uint8(): "smallint", pa.uint16(): "int", pa.uint32(): "bigint", pa.uint64(): "decimal(20,0)"},
    **dict.fromkeys([pa.large_string(), pa.string_view()], "string"),
    **dict.fromkeys([pa.binary(), pa.large_binary(), pa.binary_view()], "binary"),
}


class _NotPlain(ScreeningError):
    """Says why."""


def _spark_type(kind: pa.DataType) -> str | None:
    """The one in which Spark reads the same values as pyarrow does."""
    if pa.types.is_dictionary(kind):
        return _spark_type(kind.value_type)
    if pa.types.is_decimal(kind):
        return f"decimal({kind.precision},{kind.scale})"
    if arrow.describe("", kind).kind == "array":
        return f"array<{_spark_type(kind.value_type)}>" if hasattr(kind, "value_type") else "vector"
    return _SPARK_TYPES.get(kind)


class PlainScan(ParquetSource):
    """Its files, columns and partition values are Spark's. Only the decoding is pyarrow's."""

    _DRIVER_ONLY = (*ParquetSource._DRIVER_ONLY, "in_jvm")

    def __init__(self, listing: Listing, partitions: Partitions, in_jvm: FrameSource) -> None:
        super().__init__(listing, Reader(partitions))
        self.in_jvm, self.columns, self.attributes = in_jvm, in_jvm.columns, in_jvm.ml_attributes()
        self.spark_types = {
            column.name: field.dataType.simpleString()
            for column, field in zip(in_jvm.columns, in_jvm.fields, strict=True)
            if column.kind not in ("time", "other") and column.name not in partitions.values
        }
        if len({name.lower() for name in self.stored}) < len(self.stored):
            raise _NotPlain("its files have columns whose names differ only by letter case")
        if not {name.lower() for name in self.stored}.isdisjoint(name.lower() for name in partitions.values):
            raise _NotPlain("a partition column is in its files too")
        self.special_texts = in_jvm.special_texts
        first = self.open(0)
        with first.stream:
            self._check_types(first)
        self.details, self.notices = in_jvm.details, in_jvm.notices
        self.details["files"] = len(self.files)

    def _check_types(self, file: ParquetFile) -> None:
        stored, spark_type = dict(zip(file.schema.names, file.schema.types, strict=True)), functools.cache(_spark_type)
        for name, expected in self.spark_types.items():
            if name not in stored or spark_type(stored[name]) != expected:
                raise _NotPlain(f"Spark's column {name!r} is not the files' own")

    def check_schema(self, file: ParquetFile, report: ParquetReport) -> set[str]:
        if file.whole.fingerprint != self.fingerprint:
            super().check_schema(file, ParquetReport())
            self._check_types(file)
        return set()

    def adopt(self, roles: Roles) -> None:
        used = {*roles.non_features, *roles.conversion.categories, *roles.conversion.days.intersection(roles.features)}
        for column in (column for column in self.columns if column.name in used and column.kind in ("time", "other")):
            stored = self.stored.get(column.name)
            only_groups_rows = column.name in roles.key_names and stored is not None and stored.kind == "time"
            if column.name not in self.reader.partitions.values and not only_groups_rows:
                raise _NotPlain(f"Spark may apply a calendar or a time zone to {column.name!r}")

    def revise(self, report: ParquetReport) -> bool:
        super().revise(report)
        self.columns = self.in_jvm.columns
        return False

    def access(self, roles: Roles) -> Access:
        return super().access(roles)._replace(reason="read by pyarrow: it is a plain scan of Parquet files")

    def fallback(self, error: Exception) -> Source | None:
        self.in_jvm.reason = first_line(error)
        return None if isinstance(error, CorruptFile) else self.in_jvm

    def locations(self) -> list[str]:
        return self.in_jvm.locations()

    def close(self) -> None:
        self.in_jvm.close()


def as_plain_scan(in_jvm: FrameSource, options: InputOptions) -> Source:
    """The frame itself, with the reason, if it is none."""
    try:
        if is_connect(in_jvm.given):
            raise _NotPlain("Spark Connect does not show the server's plan")
        return PlainScan(*_plain_files(in_jvm.given, options), in_jvm)
    except CorruptFile:
        raise
    except ScreeningError as reason:
        in_jvm.reason = first_line(reason)
        return in_jvm


def _parquet_relation(step: Any) -> Any:
    relation = step.relation() if kind_of(step) == "LogicalRelation" else None
    if relation is None or kind_of(relation) != "HadoopFsRelation":
        return None
    # Not a subclass: Delta's and Hudi's apply deletion vectors and column mappings.
    return relation if kind_of(relation.fileFormat()) == "ParquetFileFormat" else None


def _listing(uris: list[str], session: Any, io: str) -> Listing:
    location = locate(uris[0], io, Sessions(session))
    first = "/" + location.path.removeprefix(location.root).lstrip("/")
    store = uris[0].removesuffix(first)
    if store == uris[0] or not all(uri.startswith(store + "/") for uri in uris):
        raise _NotPlain("its files lie in several stores, or have unusual names")
    with reading(location.shown):
        found = location.filesystem.get_file_info([location.root + uri[len(store) :] for uri in uris])
    if not all(info.is_file for info in found):
        raise _NotPlain("some of its files are gone")
    return Listing(location, location.root, [File(info.path, info.size) for info in found])


def believe_footer(in_jvm: FrameSource, options: InputOptions) -> None:
    """Spark does not read what pandas recorded there: which columns are an index, and which are categories."""
    if is_connect(frame := in_jvm.given):
        return
    plan = frame._jdf.queryExecution().analyzed()
    for step in steps_of(plan):
        if (relation := _parquet_relation(step)) is not None and len(files := relation.inputFiles()):
            try:
                declared = ParquetSource(
                    _listing([unquote(files[0])], frame.sparkSession, options.io), Reader(Partitions({}))
                )
            except ScreeningError:
                return  # Spark reports a file that it cannot read either
            in_jvm.set_aside({column.name for column in declared.columns if column.excluded_as})
            coded = {column.name: column for column in declared.columns if column.is_nominal or column.ordered}
            places = {column.name: at for at, column in enumerate(in_jvm.columns) if column.name in coded}
            output, stored = plan.output(), step.outputSet()  # a computed column may have taken the name
            unchanged = [coded[name] for name, at in places.items() if stored.contains(output.apply(at))]
            in_jvm.set_nominal({column.name for column in unchanged if column.is_nominal})
            in_jvm.set_ordered(declared.with_levels([column for column in unchanged if column.ordered]))
            return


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
            raise _NotPlain(f"its partition column {field.name()!r} has the type {name}")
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
    if _parquet_relation(leaf) is None:
        raise _NotPlain(_STEP_NAMES.get(kind, f"it is not a scan of Parquet files, but has the step {kind}"))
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
            raise _NotPlain("it has a filter on a column that is no partition")
        if used.isEmpty() or not condition.deterministic() or condition.containsPattern(patterns.PLAN_EXPRESSION()):
            raise _NotPlain("it has a filter that its partitions do not settle")
    index = relation.location()
    if kind_of(index) == "CatalogFileIndex":
        index = index.filterPartitions(_sequence(frame, []))
    if kind_of(index) != "InMemoryFileIndex":
        raise _NotPlain("a log chooses its files")
    return index, conditions


def _sequence(frame: Any, items: list[Any]) -> Any:
    return frame.sparkSession._jvm.PythonUtils.toSeq(items)


def _folders(frame: Any, index: Any, conditions: list[Any]) -> list[Any]:
    scanned = index.listFiles(_sequence(frame, conditions), _sequence(frame, [])).toIndexedSeq()
    return [folder for folder in map(scanned.apply, range(scanned.size())) if folder.files().nonEmpty()]


def _plain_files(frame: Any, options: InputOptions) -> tuple[Listing, Partitions]:
    session, plan = frame.sparkSession, plan_of(frame)
    if options.partitioning == "stored" or options.io == "spark":
        raise _NotPlain("--io spark asks for it" if options.io == "spark" else "its partitions are the segments")
    if frame.storageLevel.useMemory or frame.storageLevel.useDisk:
        raise _NotPlain("it is cached")
    leaf, conditions = _scan_of(plan)
    if not plan.outputSet().subsetOf(leaf.outputSet()):
        raise _NotPlain("it has a computed or renamed column")
    relation = leaf.relation()
    given = options_of(relation, session).keys() - _HARMLESS_OPTIONS
    given |= {name for name in _ROW_SETTINGS if session.conf.get(name).lower() != "false"}
    if given:
        raise _NotPlain(f"it is read with {', '.join(sorted(given))}")
    index, conditions = _chosen_partitions(frame, leaf, conditions)
    if not (uris := sorted(map(unquote, index.inputFiles()))):
        raise _NotPlain("it has no files")
    listing = _listing(uris, session, options.io)
    if listing.location.through_spark:
        raise _NotPlain("pyarrow cannot open its files as Spark does")
    if index.sizeInBytes() != sum(file.size for file in listing.files):
        raise _NotPlain("its files have changed since Spark listed them")
    # inputFiles names each file once. These are what Spark would scan.
    folders = _folders(frame, index, conditions)
    if conditions:
        chosen = set(map(_uri_of, folders))
        listing.files = [
            file for file, uri in zip(listing.files, uris, strict=True) if posixpath.dirname(uri) in chosen
        ]
        uris = [uri for uri in uris if posixpath.dirname(uri) in chosen]
    if not uris or sum(folder.files().size() for folder in folders) != len(uris):
        raise _NotPlain("Spark reads some of its files twice, or not at all")
    return listing, _partition_values(folders, relation.partitionSchema(), uris)
