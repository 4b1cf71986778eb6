"""This module makes a source of any Spark DataFrame, classic or Connect. Its rows reach Python as Arrow batches."""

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
from acs_spark.sources.spark.packing import exact_sql, smallest_cast, unpacked_block
from acs_spark.sources.values import arrow, times

FILE_ORIGIN = ["_metadata.file_path AS file", "_metadata.file_block_start AS start"]
"""An origin is the SQL for a row's file, and for the offset at which the row's split starts in that file."""
_READER_ORIGIN = ["input_file_name() AS file", "input_file_block_start() AS start"]
"""The reader's origin is the same, and keeps a wide scan twice as fast: `_metadata` is joined to each row."""
_NO_ORIGIN = ["'' AS file", "0L AS start"]
_PARTITION_CASTS = {pa.date32(): "date", times.INSTANT: "timestamp"}
_LEAST_LENGTH_TO_COUNT = 1024
"""The stored entries of sparse vectors are counted only from this length on. It is set by judgement."""
_MOST_PERSISTED_IDS = 8
"""This many skipped columns are persisted too, which is as many as the check for repeated rows tries."""
_SLICE_VALUES = 2**19
"""An Arrow batch is unpacked in slices of about this many values, or 4 MiB as doubles. It is set by judgement."""


def splits_of(batch: pa.RecordBatch, most_rows: int = 2**31) -> Iterator[tuple[tuple[str, int], pa.RecordBatch]]:
    """Cut a batch where its `file` or `start` changes, and every `most_rows` rows. Yield each part after its origin."""
    files = batch.column("file")
    starts = batch.column("start")
    changes = sum(  # (rows - 1,)
        pc.not_equal(column[1:], column[:-1]).to_numpy(zero_copy_only=False) for column in (files, starts)
    )
    first_rows_of_splits = (np.flatnonzero(changes) + 1).tolist()
    edges = sorted({*range(0, batch.num_rows, most_rows), *first_rows_of_splits, batch.num_rows})
    for first, stop in itertools.pairwise(edges):
        yield (files[first].as_py(), starts[first].as_py()), batch.slice(first, stop - first)


@dataclass
class FrameReport(ScanReport):
    """A frame's report lets the driver check that no split was read by two tasks."""

    splits: set[tuple[Any, int]] = field(default_factory=set)
    """`splits` holds each split that was read, with the Spark partition that held it."""


class FrameSource(Source[FrameReport]):
    """A frame source has Spark compute a DataFrame's rows for each pass, and makes sure that they stay the same."""

    new_report = FrameReport
    reason = ""
    """`reason` says why the frame is not read as a plain scan of Parquet files, if that was tried."""
    density = 1.0
    may_be_plain = False
    """`may_be_plain` says that the frame could be a plain scan, which `plain_scan.py` would read faster."""

    def __init__(self, frame: Any) -> None:
        super().__init__()
        self._hold(frame)
        self.columns = [describe_column(spark_field.name, spark_field.dataType) for spark_field in self.fields]
        self.set_nominal(
            {name for name, attributes in self.ml_attributes().items() if arrow.declares_no_order(attributes)}
        )
        self.special_texts = arrow.special_texts(frame.schema.json())
        self.persisted: Any = None
        """`persisted` is the frame that this source has had Spark cache, if there is one."""
        self.persisted_aliases: set[str] = set()
        self.origin: list[str] = []
        """`origin` holds the SQL for each row's `file` and `start`. It is empty until `_settle` has chosen it."""
        self.details["format"] = "dataframe"
        # Spark gives the name _c0 to the unnamed first column of a CSV file that has a header.
        if len(self.columns) > 1 and not re.fullmatch(r"_c\d+", self.columns[-1].name):
            self.set_aside({"_c0"} & {self.columns[0].name})

    def _hold(self, frame: Any) -> None:
        """Read this frame from here on. `original` keeps it under its own column names."""
        self.original = frame
        self.fields = frame.schema.fields
        # Only these positional names ever enter SQL.
        self.alias = {spark_field.name: f"c{index}" for index, spark_field in enumerate(self.fields)}
        self._forget_frame()

    @cached_property
    def frame(self) -> Any:
        """`frame` is the given frame with its columns under their aliases. `_persist` replaces it by the cached one."""
        return self.original.toDF(*(f"c{index}" for index in range(len(self.fields))))

    def _forget_frame(self) -> None:
        """Have `frame` made again from `original` when it is next used."""
        vars(self).pop("frame", None)

    def locations(self) -> list[str]:
        """Return the files that Spark can name, and their table's folder if they are its parts."""
        from pyspark.errors import PySparkException

        files: list[str] = []
        with contextlib.suppress(PySparkException):  # Some platforms keep a table's files to themselves.
            files = [unquote(uri) for uri in self.original.inputFiles()]
        # A table's folder lies above the partition folders, or else holds files whose names start with "part-".
        folders = {re.sub(r"((/[^/]*=[^/]*)+/|/part-)[^/]*$", "", uri) for uri in files}
        is_named_by_path = self.details.get("format") != "table" and "/" in self.details.get("path", "")
        path = [self.details["path"]] if is_named_by_path else []
        return list(dict.fromkeys([*super().locations(), *path, *sorted(folders), *files]))

    def keep_rows(self, condition: str) -> None:
        """Have Spark apply a condition, which sees partition columns of dates and times in the types that Spark infers.

        Each such column is cast for the condition, and then gets its text back from a spare column.
        """
        from pyspark.errors import PySparkException
        from pyspark.sql import functions

        casts = {name: _PARTITION_CASTS[kind] for name, kind in self.dates.items() if kind in _PARTITION_CASTS}
        spares = {name: f"acs_spark_text_{place}" for place, name in enumerate(casts)}
        frame = self.original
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

        kind = self._spark_type(nested)
        try:
            return None if kind.typeName() in ("variant", "geometry", "geography") else to_arrow_type(kind)
        except (TypeError, NotImplementedError):  # Arrow has no such type.
            return None

    def expand(self, columns: list[Column], expanded: Mapping[str, Part]) -> None:
        """Expand the columns in the JVM, so that only the values that a pass needs come to Python."""
        self.close()
        self._forget_frame()
        if expanded:
            parts = (expanded.get(column.name) or Part(column.name) for column in columns)
            values = [value_inside(self.alias[name], self._spark_type(name), steps) for name, steps in parts]
            self._hold(self.frame.select(values).toDF(*(column.name for column in columns)))
        self.columns = columns
        self.origin = []
        self.persisted = None

    def set_aside(self, index: set[str]) -> None:
        """Mark the columns with these names as a saved index, which is not a feature unless it is asked for."""
        self.columns = [
            column._replace(excluded_as=INDEX) if column.name in index else column for column in self.columns
        ]

    def set_nominal(self, names: set[str]) -> None:
        """Mark the numeric columns among `names` as codes that have no order."""
        self.columns = [
            column._replace(is_nominal=True) if column.name in names and column.kind == "number" else column
            for column in self.columns
        ]

    def set_ordered(self, declared: Iterable[Column]) -> None:
        """Give text columns the levels of these `declared` ones, since Spark reads an ordered category as text."""
        levels = {column.name: column.levels for column in declared}
        self.columns = [
            column._replace(ordered=True, levels=levels[column.name])
            if column.name in levels and column.kind == "text"
            else column
            for column in self.columns
        ]

    def ml_attributes(self) -> dict[str, Any]:
        """Return what Spark ML has recorded about each column, by name."""
        return {
            spark_field.name: spark_field.metadata["ml_attr"]
            for spark_field in self.fields
            if "ml_attr" in spark_field.metadata
        }

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tasks need only the methods.

    def access(self, roles: Roles) -> Access:
        reason = f"read through the JVM: {self.reason}" if self.reason else ""
        return Access(by_partition=True, density=self.density, reason=reason)

    def _position(self, name: str) -> int:
        return int(self.alias[name].removeprefix("c"))

    def _spark_type(self, name: str) -> Any:
        return self.fields[self._position(name)].dataType

    def _array(self, name: str) -> Any:
        """Return Spark's expression for a column of arrays, or for the structs that store a column of ML vectors.

        Such a struct has the `type` 0 if the vector is sparse, and 1 if it is dense.
        """
        from pyspark.sql import functions

        column = functions.col(self.alias[name])
        return column if self._spark_type(name).typeName() == "array" else functions.unwrap_udt(column)

    def entry_names(self, array: str, engine: Engine | None = None) -> list[str]:
        attributes = self.fields[self._position(array)].metadata.get("ml_attr", {})
        length = attributes.get("num_attrs")
        if length is None:
            is_array = self._spark_type(array).typeName() == "array"
            size = "size(entries)" if is_array else "if(entries.type = 0, entries.size, size(entries.values))"
            present = self.frame.where(f"{self.alias[array]} IS NOT NULL").select(self._array(array).alias("entries"))
            length = next((row[0] for row in present.selectExpr(size).take(1)), None)
        return arrow.numbered_entries(array, length, attributes)

    def _settle(self, roles: Roles) -> None:
        """Make sure that every pass sees the same rows in the same Spark partitions."""
        self.lineage = lineage_of(self.original)
        self.origin = _NO_ORIGIN
        if self.lineage.depends_on_columns:
            self._persist(list(self.alias.values()))
        elif not self.lineage.is_steady:
            skipped = set(roles.skipped)
            ids = [each.name for each in self.columns if each.name in skipped and each.kind in ("text", "time")]
            wanted = [*roles.columns_to_read(features=True), *roles.kept, *ids[:_MOST_PERSISTED_IDS]]
            self._persist([self.alias[name] for name in dict.fromkeys(wanted)])
        elif self.lineage.names_files:
            # Spark packs files into its partitions by size and core count. Their names give a stable order.
            self.origin = _READER_ORIGIN if self.lineage.reads_in_step else FILE_ORIGIN

    def _persist(self, aliases: list[str]) -> None:
        """Have Spark cache these columns, and read them from the cache, unless the platform forbids that."""
        # They are cached as one struct, since the cache gives each column a buffer for thousands of rows.
        packed = self.frame.selectExpr(f"struct({', '.join(aliases)}) AS packed")
        try:
            self.persisted = packed.persist()
        except Exception as error:  # The platforms that forbid it raise errors of their own.
            if self.lineage.depends_on_columns:
                raise ScreeningError(
                    "With DROPMALFORMED, the frame's rows depend on the columns that are read, and this platform "
                    f"forbids persist ({first_line(error)}). Write the frame to Parquet, and screen that."
                ) from None
            self.notices.append(
                Notice("slow", "This platform forbids persist, so the frame is computed again for each pass.")
            )
        else:
            self.frame = packed.select("packed.*")
            self.persisted_aliases = set(aliases)

    def _is_sparse(self, array: ArrayEntries) -> bool:
        """Return whether the vectors are long and the first is sparse, so that counting entries helps the plan."""
        if array.length < _LEAST_LENGTH_TO_COUNT or self._spark_type(array.column).typeName() == "array":
            return False
        return any(row[0] == 0 for row in self.frame.select(self._array(array.column)["type"]).take(1))

    def review(self, report: FrameReport, roles: Roles) -> None:
        self.density = report.density(roles)

    def nominal_entries(self, array: str) -> dict[int, bool]:
        return arrow.nominal_entries(self.ml_attributes().get(array))

    def revise(self, report: FrameReport) -> bool:
        """Stop ordering rows by their files if one is listed twice, since its name then does not place a row."""
        if len({split for split, _ in report.splits}) == len(report.splits):
            return False
        self.origin = _NO_ORIGIN
        return True

    def _exact_sql(self, column: Column, conversion: Conversion) -> str:
        return exact_sql(column, self.alias[column.name], self._spark_type(column.name).typeName(), conversion)

    def _features_sql(self, roles: Roles) -> list[str]:
        """Return the SQL that packs the feature columns into one array.

        What a cast to double would spoil travels beside the array, which keeps a place for it.
        """
        apart = {}
        for place, name in enumerate(roles.features):
            column = self.columns[self._position(name)]
            if column.kind not in NUMERIC or not roles.conversion.is_plain([column.name]):
                apart[place] = f"{self._exact_sql(column, roles.conversion)} AS apart{place}"
        cast = "double" if apart else smallest_cast({self._spark_type(name).typeName() for name in roles.features})
        entries = ("NULL" if place in apart else self.alias[name] for place, name in enumerate(roles.features))
        cast_entries = ", ".join(f"{cast}({entry})" for entry in entries)
        return [*apart.values(), f"array({cast_entries}) AS features"]

    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Frame:
        """Return a frame of the columns that `packing.py` describes."""
        from pyspark.sql import functions

        if not self.origin:
            self._settle(roles)
        sql = list(self.origin)
        for place, column in enumerate(roles.non_features.values()):
            sql.append(f"{self._exact_sql(column, roles.conversion)} AS column{place}")
        if features and roles.array is None:
            sql += self._features_sql(roles)
        selected = [functions.expr(text) for text in sql]
        if roles.array is not None:
            if features:
                selected.append(self._array(roles.array.column).alias("features"))
            elif self._is_sparse(roles.array):
                selected.append(functions.size(self._array(roles.array.column)["values"]).alias("stored"))
        frame = self.frame
        aliases = map(self.alias.get, roles.non_features)
        if self.persisted is not None and not self.persisted_aliases.issuperset(aliases):
            # A side reading may want a column that has no role, which the cache lacks.
            frame = self.original.toDF(*self.alias.values())
        feature_values = int(roles.values_in_a_row * self.density) if features else 0
        return Frame(frame.select(*selected), len(sql) + feature_values)

    def batches(
        self, items: Iterable[pa.RecordBatch], roles: Roles, *, features: bool, report: FrameReport
    ) -> Iterator[Batch]:
        from pyspark import TaskContext

        # spark_partition_id() would not do: on a small local frame the optimizer folds it to 0 for every row.
        spark_partition = TaskContext.get().partitionId()
        width = len(roles.features) if features else 0
        slice_rows = _SLICE_VALUES // (1 + width) + 1
        for item in items:
            if "stored" in item.schema.names:
                stored = item.column("stored").fill_null(-1).to_numpy()  # (rows,)
                # A null vector counts as a full one.
                report.stored_values += int(np.where(stored < 0, roles.values_in_a_row, stored).sum())
                report.rows += item.num_rows
            for (file, start), rows in splits_of(item, slice_rows):
                # Rows that name no file are ordered by their Spark partition.
                split = (file, start, 0 if file else spark_partition)
                report.splits.add((split, spark_partition))
                columns = {name: rows.column(f"column{at}") for at, name in enumerate(roles.non_features)}
                yield Batch(split, spark_partition, columns, unpacked_block(rows, roles) if features else None)

    def close(self) -> None:
        if self.persisted is not None:
            self.persisted.unpersist()
