"""Read a DataFrame as we read a path, if it is no more than some columns of Parquet files."""

from __future__ import annotations

import posixpath
from collections import Counter
from typing import Any
from urllib.parse import unquote

from acs_spark.engines.session import Sessions, is_connect
from acs_spark.errors import ScreeningError, first_line
from acs_spark.options import Options
from acs_spark.sources.base import Access, Roles, Source
from acs_spark.sources.files import File, Listing, reading
from acs_spark.sources.frame import FrameSource
from acs_spark.sources.lineage import kind_of, options_of, plan_of, steps_of, working_steps
from acs_spark.sources.parquet import ParquetSource
from acs_spark.storage.locations import locate

_HARMLESS_OPTIONS = {
    *("path", "paths", "basepath", "mergeschema"),
    *("recursivefilelookup", "pathglobfilter", "modifiedbefore", "modifiedafter"),
}
"""They choose files or columns, and we take both from Spark."""
_ROW_SETTINGS = (
    "spark.sql.files.ignoreCorruptFiles",
    "spark.sql.files.ignoreMissingFiles",
    "spark.sql.parquet.fieldId.read.enabled",
)
_STEP_NAMES = {"Filter": "it has a filter", "InMemoryRelation": "it is cached"}


class _NotPlain(ScreeningError):
    """Says why."""


class PlainScan(ParquetSource):
    def __init__(self, listing: Listing, in_jvm: FrameSource) -> None:
        super().__init__(listing)
        self.in_jvm = in_jvm
        known = {column.name: column for column in self.columns}
        for column in in_jvm.columns:
            own = known.get(column.name)
            if own is None or own.kind != column.kind or (own.step != column.step and own.name in self.stored):
                raise _NotPlain(f"Spark's column {column.name!r} is not the files' own")
        self.columns = [known[column.name]._replace(ordered=False, is_coded=False) for column in in_jvm.columns]
        self.attributes = in_jvm.ml_attributes()
        self.details.update(in_jvm.details)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "in_jvm"}

    def revise(self, tally: Counter[Any]) -> bool:
        if super().revise(tally):
            raise _NotPlain("its files differ in their types")
        return False

    def access(self, roles: Roles) -> Access:
        return super().access(roles)._replace(reason="read by pyarrow: it is a plain scan of Parquet files")

    def fallback(self, error: Exception) -> Source:
        self.in_jvm.reason = first_line(error)
        return self.in_jvm

    def close(self) -> None:
        self.in_jvm.close()


def open_frame(frame: Any, options: Options) -> Source:
    in_jvm = FrameSource(frame)
    try:
        if is_connect(frame):
            raise _NotPlain("Spark Connect does not show the server's plan")
        in_jvm.set_aside(_saved_index(frame, options))
        return PlainScan(_plain_listing(frame, options), in_jvm)
    except ScreeningError as reason:
        in_jvm.reason = first_line(reason)
        return in_jvm


def _parquet_relation(step: Any) -> Any:
    relation = step.relation() if kind_of(step) == "LogicalRelation" else None
    is_files = relation is not None and kind_of(relation) == "HadoopFsRelation"
    # Not a subclass: Delta's and Hudi's apply deletion vectors and column mappings.
    return relation if is_files and kind_of(relation.fileFormat()) == "ParquetFileFormat" else None  # type: ignore[union-attr]


def _listing(uris: list[str], session: Any, io: str, depth: int = 0) -> Listing:
    """`depth` is the number of partition folders above each file."""
    uris = sorted(map(unquote, uris))
    location = locate(uris[0], io, Sessions(session))
    first = "/" + location.path.removeprefix(location.root).lstrip("/")
    store = uris[0].removesuffix(first)
    if store == uris[0] or not all(uri.startswith(store + "/") for uri in uris):
        raise _NotPlain("its files lie in several stores, or have unusual names")
    with reading(location.shown):
        found = location.filesystem.get_file_info([location.root + uri[len(store) :] for uri in uris])
    if not all(info.is_file for info in found):
        raise _NotPlain("some of its files are gone")
    roots = {info.path.rsplit("/", depth + 1)[0] for info in found}
    return Listing(location, posixpath.commonpath(roots), [File(info.path, info.size) for info in found])


def _saved_index(frame: Any, options: Options) -> set[str]:
    """Spark does not read what pandas recorded in a footer."""
    try:
        for step in steps_of(frame._jdf.queryExecution().analyzed()):
            if (relation := _parquet_relation(step)) is not None and len(files := relation.inputFiles()):
                source = ParquetSource(_listing([files[0]], frame.sparkSession, options.io))
                return {column.name for column in source.columns if column.aside}
    except ScreeningError:
        pass  # Spark reports a file that it cannot read either
    return set()


def _plain_listing(frame: Any, options: Options) -> Listing:
    session, plan = frame.sparkSession, plan_of(frame)
    if options.partitioning == "stored" or options.io == "spark":
        raise _NotPlain("--io spark asks for it" if options.io == "spark" else "its partitions are the segments")
    if frame.storageLevel.useMemory or frame.storageLevel.useDisk:
        raise _NotPlain("it is cached")
    kind, leaf = working_steps(plan)[0]
    if (relation := _parquet_relation(leaf)) is None:
        raise _NotPlain(_STEP_NAMES.get(kind, f"it is not a scan of Parquet files, but has the step {kind}"))
    if not plan.outputSet().subsetOf(leaf.outputSet()):
        raise _NotPlain("it has a computed or renamed column")
    if kind_of(relation.location()) != "InMemoryFileIndex":
        raise _NotPlain("a catalog or a log chooses its files")
    given = options_of(relation, session).keys() - _HARMLESS_OPTIONS
    given |= {name for name in _ROW_SETTINGS if session.conf.get(name).lower() != "false"}
    if given:
        raise _NotPlain(f"it is read with {', '.join(sorted(given))}")
    folders = list(relation.partitionSchema().fieldNames())
    if not (uris := frame.inputFiles()):
        raise _NotPlain("it has no files")
    listing = _listing(uris, session, options.io, len(folders))
    if listing.location.through_spark:
        raise _NotPlain("pyarrow cannot open its files as Spark does")
    if not relation.overlappedPartCols().isEmpty():
        raise _NotPlain("a partition column is in its files too")
    return listing
