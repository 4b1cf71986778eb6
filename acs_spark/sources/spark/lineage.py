"""This module tells from a DataFrame's plan whether its rows are the same in every pass, and where they come from.

All is decided from the plan's objects, since the names in its text can mislead.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from acs_spark.engines.session import is_connect

_PASSING = {"Project", "SubqueryAlias", "View", "ResolvedHint"}
"""The passing steps of a plan only choose or compute columns."""
_CLIENT_PASSING = {"Project", "WithColumns", "WithColumnsRenamed", "Drop", "ToDF", "SubqueryAlias", "NADrop", "NAFill"}
"""Spark Connect's client has its own steps, of which these have no bearing on the lineage."""
_STEADY = {
    *("Filter", "Generate", "Union", "Sample", "CollectMetrics", "SerializeFromObject"),
    *("MapInPandas", "MapInArrow", "PythonMapInArrow", "MapPartitions"),
    *("LogicalRelation", "DataSourceV2Relation", "HiveTableRelation", "InMemoryRelation", "DataSource", "Read"),
    *("LogicalRDD", "ExternalRDD", "LocalRelation", "CachedLocalRelation", "Range", "OneRowRelation"),
}
"""The steady steps give the same rows in the same Spark partitions each time."""
_FILE_FORMATS = ("parquet", "orc", "csv", "json")


class Lineage(NamedTuple):
    """A frame's lineage holds what decides how it can be read more than once."""

    is_steady: bool
    """A steady frame has the same rows in the same Spark partitions each time.

    The rows of a shuffle, a limit or a database may not.
    """
    names_files: bool
    """A frame names its files if it only filters and projects their rows, and can say which file each is from."""
    depends_on_columns: bool
    """The rows depend on the columns if a reader drops those that are malformed in just the columns asked for."""
    reads_in_step: bool = False
    """A frame reads in step if the file being read is always the current row's. A Python UDF reads ahead."""


class Step(NamedTuple):
    """A step of a plan is an object in the JVM, here with the simple name of its class."""

    kind: str
    node: Any


def kind_of(java_object: Any) -> str:
    """Return the name of an object's class, without its package."""
    return java_object.getClass().getSimpleName()


def plan_of(frame: Any) -> Any:
    """Return a classic frame's analyzed plan, with caches in place. Optimizing it would be slow for a wide frame."""
    return frame._jdf.queryExecution().withCachedData()


def steps_of(plan: Any) -> Iterator[Any]:
    """Yield every node of a plan, each before its children."""
    yield plan
    children = plan.children()
    for index in range(children.size()):
        yield from steps_of(children.apply(index))


def working_steps(plan: Any) -> list[Step]:
    """Return the steps of a plan that do more than choose or compute columns."""
    steps = (Step(kind_of(node), node) for node in steps_of(plan))
    return [step for step in steps if step.kind not in _PASSING]


def options_of(relation: Any, session: Any) -> dict[str, str]:
    """Return the options with which a relation of files is read, with their keys in lower case."""
    options = session._jvm.scala.collection.JavaConverters.mapAsJavaMap(relation.options())
    return {key.lower(): value for key, value in options.items()}


def tree_patterns(session: Any) -> Any:
    """Return the JVM's enumeration of what `containsPattern` can look for in a plan or an expression."""
    return session._jvm.org.apache.spark.sql.catalyst.trees.TreePattern


def is_cached(frame: Any) -> bool:
    return frame.storageLevel.useMemory or frame.storageLevel.useDisk


def lineage_of(frame: Any) -> Lineage:
    """Return the lineage of a classic frame, or of one on Spark Connect."""
    if is_cached(frame):
        return Lineage(is_steady=True, names_files=False, depends_on_columns=False)
    if is_connect(frame):
        return _client_lineage(frame._plan)
    return _classic_lineage(frame)


def _classic_lineage(frame: Any) -> Lineage:
    session = frame.sparkSession
    steps = working_steps(plan_of(frame))
    only_filters_one_scan = sum(step.kind != "Filter" for step in steps) == 1
    has_udf = plan_of(frame).containsPattern(tree_patterns(session).PYTHON_UDF())
    tables = [step.node.table() for step in steps if step.kind == "DataSourceV2Relation"]
    if any("iceberg" in table.getClass().getName() for table in tables):
        # Iceberg plans its files in threads, so each pass has them in another order. Only their names can restore it.
        in_order = only_filters_one_scan and not has_udf
        return Lineage(is_steady=in_order, names_files=in_order, depends_on_columns=False, reads_in_step=in_order)
    relations = [step.node.relation() for step in steps if step.kind == "LogicalRelation"]
    of_files = [relation for relation in relations if kind_of(relation) == "HadoopFsRelation"]
    modes = {options_of(relation, session).get("mode", "").upper() for relation in of_files}
    reads_a_database = "JDBCRelation" in map(kind_of, relations) or "JDBCTable" in map(kind_of, tables)
    return Lineage(
        is_steady=all(map(_is_steady, steps)) and not reads_a_database,
        names_files=len(of_files) == 1 and only_filters_one_scan and _offers_metadata(frame),
        depends_on_columns="DROPMALFORMED" in modes,
        reads_in_step=not has_udf,
    )


def _is_steady(step: Step) -> bool:
    """Return whether a step is one of the steady ones, or a `coalesce`, which is a Repartition with no shuffle."""
    return step.kind in _STEADY or (step.kind == "Repartition" and not step.node.shuffle())


def _offers_metadata(frame: Any) -> bool:
    """Return whether Spark's hidden column `_metadata` can be selected. A view hides it, as does a column so named."""
    hidden = frame._jdf.queryExecution().analyzed().metadataOutput()
    is_offered = any(hidden.apply(index).name() == "_metadata" for index in range(hidden.size()))
    return is_offered and "_metadata" not in frame.columns


def _client_lineage(plan: Any) -> Lineage:
    """Return the lineage of a frame on Spark Connect, which shows only the steps that the client asked for."""
    steps = []
    while plan is not None:
        steps.append(plan)
        plan = plan._child
    kinds = {type(step).__name__ for step in steps} - _CLIENT_PASSING
    leaf = steps[-1]
    source = str(getattr(leaf, "_format", "")).lower()
    options = {key.lower(): str(value).upper() for key, value in (getattr(leaf, "_options", None) or {}).items()}
    return Lineage(
        is_steady=kinds <= _STEADY and source != "jdbc",
        names_files=kinds <= {"Filter", "DataSource"} and source in _FILE_FORMATS,
        depends_on_columns=options.get("mode") == "DROPMALFORMED",
    )
