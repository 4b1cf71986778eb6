"""Any Spark DataFrame, classic or Connect. Its rows reach Python as Arrow batches."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.engines.base import Engine, Frame
from acs_spark.errors import ScreeningError, first_line
from acs_spark.notices import Notice
from acs_spark.sources.base import (
    INDEX,
    NUMERIC,
    Access,
    ArrayEntries,
    Batch,
    Column,
    Conversion,
    Part,
    Roles,
    ScanReport,
    Source,
)
from acs_spark.sources.spark.column_kinds import describe_column
from acs_spark.sources.spark.lineage import lineage_of
from acs_spark.sources.spark.nested_columns import quoted, value_inside
from acs_spark.sources.spark.packing import smallest_cast, unpacked_block
from acs_spark.sources.values import arrow, times

FILE_ORIGIN = ["_metadata.file_path AS file", "_metadata.file_block_start AS start"]
_READER_ORIGIN = ["input_file_name() AS file", "input_file_block_start() AS start"]
"""The same, but a wide scan stays twice as fast: `_metadata` makes Spark join each row to its origin."""
_NO_ORIGIN = ["'' AS file", "0L AS start"]
_PARTITION_CASTS = {pa.date32(): "date", times.INSTANT: "timestamp"}
_LEAST_LENGTH_TO_COUNT = 1024
_MOST_PERSISTED_IDS = 8
"""As many skipped columns as the check for repeated rows tries."""
_SLICE_VALUES = 2**19


def splits_of(batch: pa.RecordBatch, most_rows: int = 2**31) -> Iterator[tuple[tuple[str, int], pa.RecordBatch]]:
    """Split a batch where its `file` or `start` changes, and into parts of `most_rows`."""
    origin = batch.column("file"), batch.column("start")
    changes = sum(pc.not_equal(column[1:], column[:-1]).to_numpy(zero_copy_only=False) for column in origin)
    edges = sorted({*range(0, batch.num_rows, most_rows), *(np.flatnonzero(changes) + 1).tolist(), batch.num_rows})
    for start, stop in itertools.pairwise(edges):
        yield (origin[0][start].as_py(), origin[1][start].as_py()), batch.slice(start, stop - start)


@dataclass
class FrameReport(ScanReport):
    splits: set[tuple[Any, int]] = field(default_factory=set)
    """Each split that was read, with the Spark partition that held it."""


class FrameSource(Source[FrameReport]):
    new_report = FrameReport
    reason, density = "", 1.0
    may_be_plain = False
    """Whether it could be a plain scan of Parquet files, which `plain_scan.py` would read faster."""

    def __init__(self, frame: Any) -> None:
        super().__init__()
        self._hold(frame)
        self.columns = [describe_column(spark_field.name, spark_field.dataType) for spark_field in self.fields]
        self.set_nominal(
            {name for name, attributes in self.ml_attributes().items() if arrow.declares_no_order(attributes)}
        )
        self.special_texts = arrow.special_texts(frame.schema.json())
        self.persisted: Any = None
        self.held: set[str] = set()
        self.origin: list[str] = []
        self.details["format"] = "dataframe"
        # Spark's name for the unnamed first column of a CSV file that has a header.
        if len(self.columns) > 1 and not re.fullmatch(r"_c\d+", self.columns[-1].name):
            self.set_aside({"_c0"} & {self.columns[0].name})

    def _hold(self, frame: Any) -> None:
        self.given, self.fields = frame, frame.schema.fields
        # Only these positional names ever enter SQL.
        self.alias = {spark_field.name: f"c{index}" for index, spark_field in enumerate(self.fields)}
        vars(self).pop("frame", None)

    @cached_property
    def frame(self) -> Any:
        return self.given.toDF(*(f"c{index}" for index in range(len(self.fields))))

    def locations(self) -> list[str]:
        """A frame's locations are the files that Spark can name, and their table's folder if they are its parts."""
        from pyspark.errors import PySparkException

        files: list[str] = []
        with contextlib.suppress(PySparkException):  # some platforms keep a table's files to themselves
            files = [unquote(uri) for uri in self.given.inputFiles()]
        folders = {re.sub(r"((/[^/]*=[^/]*)+/|/part-)[^/]*$", "", uri) for uri in files}
        is_named_by_path = self.details.get("format") != "table" and "/" in self.details.get("path", "")
        path = [self.details["path"]] if is_named_by_path else []
        return list(dict.fromkeys([*super().locations(), *path, *sorted(folders), *files]))

    def keep_rows(self, condition: str) -> None:
        """Spark applies the condition, and sees partition columns of dates and times in the types that it infers."""
        from pyspark.errors import PySparkException
        from pyspark.sql import functions

        casts = {name: _PARTITION_CASTS[kind] for name, kind in self.dates.items() if kind in _PARTITION_CASTS}
        spares = {name: f"acs_spark_text_{place}" for place, name in enumerate(casts)}
        frame = self.given
        try:
            for name, cast in casts.items():
                column = functions.col(quoted(name))
                frame = frame.withColumns({spares[name]: column, name: column.cast(cast)})
            frame = frame.where(condition)
            for name, spare in spares.items():
                frame = frame.withColumn(name, functions.col(spare)).drop(spare)
            self._hold(frame)
        except PySparkException as error:
            raise ScreeningError(f"Spark cannot apply --where: {first_line(error)}. Correct the condition.") from None

    def type_of(self, nested: str) -> pa.DataType | None:
        from pyspark.sql.pandas.types import to_arrow_type

        kind = self._field(nested).dataType
        try:
            return None if kind.typeName() in ("variant", "geometry", "geography") else to_arrow_type(kind)
        except (TypeError, NotImplementedError):  # Arrow has no such type
            return None

    def expand(self, columns: list[Column], expanded: Mapping[str, Part]) -> None:
        """In the JVM, so that only the values that a pass needs come to Python."""
        self.close()
        vars(self).pop("frame", None)
        if expanded:
            parts = (expanded.get(column.name) or Part(column.name) for column in columns)
            values = [value_inside(self.alias[name], self._field(name).dataType, steps) for name, steps in parts]
            self._hold(self.frame.select(values).toDF(*(column.name for column in columns)))
        self.columns, self.origin, self.persisted = columns, [], None

    def set_aside(self, index: set[str]) -> None:
        self.columns = [
            column._replace(excluded_as=INDEX) if column.name in index else column for column in self.columns
        ]

    def set_nominal(self, names: set[str]) -> None:
        self.columns = [
            column._replace(is_nominal=True) if column.name in names and column.kind == "number" else column
            for column in self.columns
        ]

    def set_ordered(self, declared: Iterable[Column]) -> None:
        """Spark reads an ordered category as plain text, so it takes its levels from these columns."""
        levels = {column.name: column.levels for column in declared}
        self.columns = [
            column._replace(ordered=True, levels=levels[column.name])
            if column.name in levels and column.kind == "text"
            else column
            for column in self.columns
        ]

    def ml_attributes(self) -> dict[str, Any]:
        return {
            spark_field.name: spark_field.metadata["ml_attr"]
            for spark_field in self.fields
            if "ml_attr" in spark_field.metadata
        }

    def __getstate__(self) -> dict[str, Any]:
        return {}  # tasks need only the methods

    def access(self, roles: Roles) -> Access:
        reason = self.reason and f"read through the JVM: {self.reason}"
        return Access(by_partition=True, density=self.density, reason=reason)

    def _field(self, name: str) -> Any:
        return self.fields[int(self.alias[name][1:])]

    def _array(self, name: str) -> Any:
        from pyspark.sql import functions

        column = functions.col(self.alias[name])
        return column if self._field(name).dataType.typeName() == "array" else functions.unwrap_udt(column)

    def entry_names(self, array: str, engine: Engine | None = None) -> list[str]:
        attributes = self._field(array).metadata.get("ml_attr", {})
        length = attributes.get("num_attrs")
        if length is None:
            is_array = self._field(array).dataType.typeName() == "array"
            size = "size(entries)" if is_array else "if(entries.type = 0, entries.size, size(entries.values))"
            present = self.frame.where(f"{self.alias[array]} IS NOT NULL").select(self._array(array).alias("entries"))
            length = next((row[0] for row in present.selectExpr(size).take(1)), None)
        return arrow.numbered_entries(array, length, attributes)

    def _settle(self, roles: Roles) -> None:
        """Make sure that every pass sees the same rows in the same partitions."""
        self.origin, self.lineage = _NO_ORIGIN, lineage_of(self.given)
        if self.lineage.depends_on_columns:
            self._persist(list(self.alias.values()))
        elif not self.lineage.is_steady:
            skipped = set(roles.skipped)
            ids = [each.name for each in self.columns if each.name in skipped and each.kind in ("text", "time")]
            wanted = [*roles.columns_to_read(features=True), *roles.kept, *ids[:_MOST_PERSISTED_IDS]]
            self._persist([self.alias[name] for name in dict.fromkeys(wanted)])
        elif self.lineage.names_files:
            # Spark packs files into partitions by size and core count. Their names give a stable order.
            self.origin = _READER_ORIGIN if self.lineage.reads_in_step else FILE_ORIGIN

    def _persist(self, aliases: list[str]) -> None:
        # As one struct: the cache gives each column a buffer for thousands of rows.
        packed = self.frame.selectExpr(f"struct({', '.join(aliases)}) AS packed")
        try:
            self.persisted = packed.persist()
        except Exception as error:  # the platforms that forbid it raise errors of their own
            if self.lineage.depends_on_columns:
                raise ScreeningError(
                    "With DROPMALFORMED, the frame's rows depend on the columns that are read, and this platform "
                    f"forbids persist ({first_line(error)}). Write the frame to Parquet, and screen that."
                ) from None
            self.notices.append(
                Notice("slow", "This platform forbids persist, so the frame is computed again for each pass.")
            )
        else:
            self.frame, self.held = packed.select("packed.*"), set(aliases)

    def _is_sparse(self, array: ArrayEntries) -> bool:
        """Whether it is worth counting the entries of the vectors, to plan by them."""
        if array.length < _LEAST_LENGTH_TO_COUNT or self._field(array.column).dataType.typeName() == "array":
            return False
        return any(row[0] == 0 for row in self.frame.select(self._array(array.column)["type"]).take(1))

    def review(self, report: FrameReport, roles: Roles) -> None:
        self.density = report.density(roles)

    def nominal_entries(self, array: str) -> dict[int, bool]:
        return arrow.nominal_entries(self.ml_attributes().get(array))

    def revise(self, report: FrameReport) -> bool:
        """If a file is listed twice, its name no longer says where a row stands."""
        if len({split for split, _ in report.splits}) == len(report.splits):
            return False
        self.origin = _NO_ORIGIN
        return True

    def _exactly(self, column: Column, conversion: Conversion) -> str:
        """SQL for a column that travels by itself, in a type that pandas leaves whole."""
        alias, type_name = self.alias[column.name], self._field(column.name).dataType.typeName()
        if column.kind == "other":
            return alias
        if column.kind == "text":
            return f"string(nanvl({alias}, NULL))" if type_name in ("float", "double") else f"string({alias})"
        if column.kind == "empty":
            return f"double({alias})"
        if type_name == "timestamp":  # pandas ends in the year 2262
            return f"unix_micros({alias}) * 1e-6D"
        if type_name == "long" and not conversion.is_plain([column.name]):  # with a null, it would make doubles
            return f"CAST({alias} AS decimal(19, 0))"
        return alias

    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Frame:
        from pyspark.sql import functions

        if not self.origin:
            self._settle(roles)
        wanted = enumerate(roles.non_features.values())
        columns = [*self.origin, *(f"{self._exactly(column, roles.conversion)} AS column{at}" for at, column in wanted)]
        if features and roles.array is None:
            # What a cast to double would spoil travels beside the array, which keeps a place for it.
            features_of = [self.columns[int(self.alias[name][1:])] for name in roles.features]
            apart = {
                place: column
                for place, column in enumerate(features_of)
                if column.kind not in NUMERIC or not roles.conversion.is_plain([column.name])
            }
            cast = (
                "double" if apart else smallest_cast({self._field(name).dataType.typeName() for name in roles.features})
            )
            entries = (
                f"{cast}({'NULL' if place in apart else self.alias[name]})" for place, name in enumerate(roles.features)
            )
            columns += [f"{self._exactly(column, roles.conversion)} AS apart{place}" for place, column in apart.items()]
            columns.append(f"array({', '.join(entries)}) AS features")
        selected = [functions.expr(column) for column in columns]
        if not features and roles.array is not None and self._is_sparse(roles.array):
            selected.append(functions.size(self._array(roles.array.column)["values"]).alias("stored"))
        elif features and roles.array is not None:
            selected.append(self._array(roles.array.column).alias("features"))
        frame = self.frame
        if self.persisted is not None and not self.held.issuperset(map(self.alias.get, roles.non_features)):
            frame = self.given.toDF(*self.alias.values())  # for a side reading of a column that has no role
        return Frame(frame.select(*selected), len(columns) + int(features * roles.values_in_a_row * self.density))

    def batches(
        self, items: Iterable[pa.RecordBatch], roles: Roles, *, features: bool, report: FrameReport
    ) -> Iterator[Batch]:
        from pyspark import TaskContext

        # Not spark_partition_id(): on a small local frame the optimizer folds that to 0 for every row.
        partition = TaskContext.get().partitionId()
        slice_rows = _SLICE_VALUES // (1 + features * len(roles.features)) + 1
        for item in items:
            if "stored" in item.schema.names:
                stored = item.column("stored").fill_null(-1).to_numpy()
                report.stored_values += int(np.where(stored < 0, roles.values_in_a_row, stored).sum())
                report.rows += item.num_rows
            for origin, rows in splits_of(item, slice_rows):
                split = (*origin, 0 if origin[0] else partition)
                report.splits.add((split, partition))
                columns = {name: rows.column(f"column{at}") for at, name in enumerate(roles.non_features)}
                yield Batch(split, partition, columns, unpacked_block(rows, roles) if features else None)

    def close(self) -> None:
        if self.persisted is not None:
            self.persisted.unpersist()
