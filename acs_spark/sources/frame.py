"""Any Spark DataFrame, classic or Connect. Its rows reach Python as Arrow batches."""

from __future__ import annotations

import contextlib
import io
import itertools
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.engines.base import Engine, Frame
from acs_spark.sources import arrow
from acs_spark.sources.base import Access, Batch, Column, Kind, Roles, Source
from acs_spark.statistics.blocks import RowMajor

FILE_ORIGIN = ["_metadata.file_path AS file", "_metadata.file_block_start AS start"]
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(["byte", "short", "integer", "long", "float", "double", "decimal"], "number"),
    **dict.fromkeys(["string", "varchar", "char"], "text"),
    "boolean": "boolean",
    "void": "empty",
    "vectorudt": "array",
}


def _describe(name: str, kind: Any) -> Column:
    type_name = kind.typeName()
    if type_name == "array" and (entry := _describe(name, kind.elementType)).kind in ("number", "boolean"):
        return Column(name, "array", entry.step)
    step = 10.0**-kind.scale if type_name == "decimal" else float(type_name == "long")
    return Column(name, _KINDS.get(type_name, "other"), step)


def _physical_plan(frame: Any) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as text:
        frame.explain()
    return text.getvalue()


@contextlib.contextmanager
def _quiet_analysis() -> Iterator[None]:
    """PySpark logs a failed analysis even when it is caught."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(before)


def _is_file_scan(plan: str) -> bool:
    """Whether the plan only filters and projects the rows of one file source."""
    steps = re.findall(r"(?m)^[ :+*()\d-]*(\w+)", plan.partition("==\n")[2])
    return steps.count("FileScan") == 1 and set(steps) <= {"FileScan", "Project", "Filter", "ColumnarToRow"}


def pieces_of(batch: pa.RecordBatch) -> Iterator[tuple[tuple[str, int], pa.RecordBatch]]:
    """Split a batch where its `file` or `start` changes."""
    origin = batch.column("file"), batch.column("start")
    changes = sum(pc.not_equal(column[1:], column[:-1]).to_numpy(zero_copy_only=False) for column in origin)
    edges = [0, *(np.flatnonzero(changes) + 1), batch.num_rows] if batch.num_rows else []
    for start, stop in itertools.pairwise(edges):
        yield (origin[0][start].as_py(), origin[1][start].as_py()), batch.slice(start, stop - start)


class FrameSource(Source):
    def __init__(self, frame: Any) -> None:
        super().__init__()
        self.fields = frame.schema.fields
        self.columns = [_describe(field.name, field.dataType) for field in self.fields]
        # Only these positional names ever enter SQL.
        self.alias = {column.name: f"c{index}" for index, column in enumerate(self.columns)}
        self.frame = frame.toDF(*(f"c{index}" for index in range(len(self.columns))))
        self.is_cached = frame.storageLevel.useMemory or frame.storageLevel.useDisk
        self.persisted: Any = None
        self.origin: list[str] = []
        self.details["format"] = "dataframe"

    def __getstate__(self) -> dict[str, Any]:
        return {}  # tasks need only the methods

    def access(self, roles: Roles) -> Access:
        return Access(by_partition=True)

    def _field(self, name: str) -> Any:
        return self.fields[int(self.alias[name][1:])]

    def _array(self, name: str) -> Any:
        from pyspark.sql import functions

        column = functions.col(self.alias[name])
        return column if self._field(name).dataType.typeName() == "array" else functions.unwrap_udt(column)

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        attributes = self._field(array).metadata.get("ml_attr", {})
        length = attributes.get("num_attrs")
        if length is None:
            is_array = self._field(array).dataType.typeName() == "array"
            size = "size(entries)" if is_array else "if(entries.type = 0, entries.size, size(entries.values))"
            present = self.frame.where(f"{self.alias[array]} IS NOT NULL").select(self._array(array).alias("entries"))
            length = next((row[0] for row in present.selectExpr(size).take(1)), None)
        return arrow.numbered_entries(array, length, attributes)

    def _settle(self, roles: Roles) -> None:
        """Make sure that both passes see the same rows in the same partitions."""
        from pyspark.errors import AnalysisException

        self.origin = ["'' AS file", "0L AS start"]
        plan = _physical_plan(self.frame)
        if self.is_cached:
            return
        if "Exchange" in plan or "Limit" in plan or "Scan JDBC" in plan:
            # Spark may cut a shuffle's output differently each time it plans one.
            needed = [self.alias[name] for name in roles.keys + roles.feature_columns]
            self.frame = self.persisted = self.frame.selectExpr(*needed).persist()
        elif _is_file_scan(plan):
            # Spark packs files into partitions by size and core count. Their names give a stable order.
            with contextlib.suppress(AnalysisException), _quiet_analysis():  # a view hides the column
                self.origin = FILE_ORIGIN if self.frame.selectExpr(*FILE_ORIGIN).columns else self.origin

    def _double(self, name: str, roles: Roles) -> str:
        if name in roles.anchors:
            return f"double({self.alias[name]} - ({roles.anchors[name]:f}BD))"
        return f"double({self.alias[name]})"

    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Frame:
        from pyspark.sql import functions

        if not self.origin:
            self._settle(roles)
        label = "double" if roles.label.kind == "empty" else ""
        columns = [*self.origin, f"{label}({self.alias[roles.label.name]}) AS label"]
        if roles.site is not None:
            columns.append(f"string({self.alias[roles.site]}) AS site")
        selected = [functions.expr(column) for column in columns]
        if features and roles.array is not None:
            selected.append(self._array(roles.array).alias("features"))
        elif features:
            selected.append(
                functions.expr(f"array({', '.join(self._double(name, roles) for name in roles.features)}) AS features")
            )
        return Frame(self.frame.select(*selected), row_values=max(roles.length, roles.width) if features else 1)

    def batches(
        self, items: Iterable[pa.RecordBatch], roles: Roles, *, features: bool, tally: Counter[Any]
    ) -> Iterator[Batch]:
        from pyspark import TaskContext

        # Not spark_partition_id(): on a small local frame the optimizer folds that to 0 for every row.
        partition = TaskContext.get().partitionId()
        for item in items:
            for origin, rows in pieces_of(item):
                block = None
                if features and roles.array is not None:
                    block = arrow.array_block(rows.column("features"), roles)
                elif features:
                    block = RowMajor(
                        arrow.to_floats(rows.column("features").flatten()).reshape(-1, roles.width),
                        np.arange(roles.width),
                    )
                yield Batch(
                    (*origin, partition),
                    partition,
                    rows.column("label"),
                    None if roles.site is None else rows.column("site"),
                    block,
                )

    def close(self) -> None:
        if self.persisted is not None:
            self.persisted.unpersist()
