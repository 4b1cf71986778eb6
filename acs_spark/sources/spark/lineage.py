"""What a DataFrame's plan says of its rows. All is decided from the plan's objects: names in its text can mislead."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from acs_spark.engines.session import is_connect

_PASSING = {"Project", "SubqueryAlias", "View", "ResolvedHint"}
_CLIENT_PASSING = {"Project", "WithColumns", "WithColumnsRenamed", "Drop", "ToDF", "SubqueryAlias", "NADrop", "NAFill"}
_STEADY = {
    *("Filter", "Generate", "Union", "Sample", "CollectMetrics", "SerializeFromObject"),
    *("MapInPandas", "MapInArrow", "PythonMapInArrow", "MapPartitions"),
    *("LogicalRelation", "DataSourceV2Relation", "HiveTableRelation", "InMemoryRelation", "DataSource", "Read"),
    *("LogicalRDD", "ExternalRDD", "LocalRelation", "CachedLocalRelation", "Range", "OneRowRelation"),
}
"""Steps that give the same rows in the same partitions each time."""
_FILE_FORMATS = ("parquet", "orc", "csv", "json")


class Lineage(NamedTuple):
    is_steady: bool
    """Whether the rows come in the same partitions each time. A shuffle's, a limit's or a database's may not."""
    names_files: bool
    """Whether it only filters and projects the rows of files, and can say which file each is from."""
    depends_on_columns: bool
    """Whether a reader drops the rows that are malformed in just the columns that it is asked for."""
    reads_in_step: bool = False
    """Whether the file that is being read is always the current row's. A Python UDF reads ahead."""


def kind_of(java_object: Any) -> str:
    return java_object.getClass().getSimpleName()


def plan_of(frame: Any) -> Any:
    """Of a classic frame: analyzed, with caches in place, and not yet optimized, which is slow when it is wide."""
    return frame._jdf.queryExecution().withCachedData()


def steps_of(plan: Any) -> Iterator[Any]:
    yield plan
    children = plan.children()
    for index in range(children.size()):
        yield from steps_of(children.apply(index))


def working_steps(plan: Any) -> list[tuple[str, Any]]:
    """Those that do more than choose or compute columns."""
    return [(kind, step) for step in steps_of(plan) if (kind := kind_of(step)) not in _PASSING]


def options_of(relation: Any, session: Any) -> dict[str, str]:
    options = session._jvm.scala.collection.JavaConverters.mapAsJavaMap(relation.options())
    return {key.lower(): value for key, value in options.items()}


def lineage_of(frame: Any) -> Lineage:
    if frame.storageLevel.useMemory or frame.storageLevel.useDisk:
        return Lineage(True, False, False)
    if is_connect(frame):
        return _client_lineage(frame._plan)
    steps = working_steps(plan_of(frame))
    relations = [step.relation() for kind, step in steps if kind == "LogicalRelation"]
    files = [relation for relation in relations if kind_of(relation) == "HadoopFsRelation"]
    modes = {options_of(relation, frame.sparkSession).get("mode", "").upper() for relation in files}
    is_steady = all(kind in _STEADY or (kind == "Repartition" and not step.shuffle()) for kind, step in steps)
    is_steady &= not any(kind_of(relation) == "JDBCRelation" for relation in relations)
    is_steady &= not any(
        kind == "DataSourceV2Relation" and kind_of(step.table()) == "JDBCTable" for kind, step in steps
    )
    patterns = frame.sparkSession._jvm.org.apache.spark.sql.catalyst.trees.TreePattern
    has_udf = plan_of(frame).containsPattern(patterns.PYTHON_UDF())
    if any(kind == "DataSourceV2Relation" and "iceberg" in step.table().getClass().getName() for kind, step in steps):
        # It plans its files in threads, so each pass has them in another order.
        names_files = not has_udf and sum(kind != "Filter" for kind, _ in steps) == 1
        return Lineage(names_files, names_files, False, names_files)
    hidden = frame._jdf.queryExecution().analyzed().metadataOutput()  # a view hides it
    names_files = len(files) == 1 and sum(kind != "Filter" for kind, _ in steps) == 1
    names_files &= any(hidden.apply(index).name() == "_metadata" for index in range(hidden.size()))
    return Lineage(is_steady, names_files and "_metadata" not in frame.columns, "DROPMALFORMED" in modes, not has_udf)


def _client_lineage(plan: Any) -> Lineage:
    """Spark Connect shows only the steps that the client asked for."""
    steps = []
    while plan is not None:
        steps.append(plan)
        plan = plan._child
    kinds, leaf = [type(step).__name__ for step in steps if type(step).__name__ not in _CLIENT_PASSING], steps[-1]
    source = str(getattr(leaf, "_format", "")).lower()
    options = {key.lower(): str(value).upper() for key, value in (getattr(leaf, "_options", None) or {}).items()}
    return Lineage(
        is_steady=set(kinds) <= _STEADY and source != "jdbc",
        names_files=set(kinds) <= {"Filter", "DataSource"} and source in _FILE_FORMATS,
        depends_on_columns=options.get("mode") == "DROPMALFORMED",
    )
