"""This module reads a DataFrame with pyarrow, as we read a path, if the frame is a plain scan.

A plain scan is no more than some columns and partition folders of Parquet files. `plain_files.py` finds the files.
"""

from __future__ import annotations

import functools
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from acs_spark.engines.session import is_connect
from acs_spark.errors import CorruptFile, ScreeningError, first_line
from acs_spark.options import InputOptions
from acs_spark.sources.base import Access, Roles, Source
from acs_spark.sources.files.hive_partitions import PartitionColumns
from acs_spark.sources.files.listing import Listing
from acs_spark.sources.parquet.footers import ParquetFile
from acs_spark.sources.parquet.reader import Reader
from acs_spark.sources.parquet.source import ParquetReport, ParquetSource
from acs_spark.sources.spark.frame import FrameSource
from acs_spark.sources.spark.lineage import steps_of
from acs_spark.sources.spark.plain_files import SAME_IN_BOTH, NotPlain, listing_of, parquet_relation, plain_files
from acs_spark.sources.values import arrow

_SPARK_TYPES = {
    **{kind: name for name, kind in SAME_IN_BOTH.items()},
    pa.uint8(): "smallint",
    pa.uint16(): "int",
    pa.uint32(): "bigint",
    pa.uint64(): "decimal(20,0)",
    **dict.fromkeys([pa.large_string(), pa.string_view()], "string"),
    **dict.fromkeys([pa.binary(), pa.large_binary(), pa.binary_view()], "binary"),
}


def _spark_type(kind: pa.DataType) -> str | None:
    """Return the Spark SQL type in which Spark reads the same values as pyarrow does in `kind`, if there is one."""
    if pa.types.is_dictionary(kind):
        return _spark_type(kind.value_type)
    if pa.types.is_decimal(kind):
        return f"decimal({kind.precision},{kind.scale})"
    if arrow.describe("", kind).kind == "array":
        return f"array<{_spark_type(kind.value_type)}>" if hasattr(kind, "value_type") else "vector"
    return _SPARK_TYPES.get(kind)


class PlainScan(ParquetSource):
    """A plain scan takes its files, columns and partition values from Spark. Only the decoding is pyarrow's.

    It raises `NotPlain` wherever the two might read different values, and the run then falls back to `in_jvm`.
    """

    _DRIVER_ONLY = (*ParquetSource._DRIVER_ONLY, "in_jvm")

    def __init__(self, listing: Listing, partitions: PartitionColumns, in_jvm: FrameSource) -> None:
        super().__init__(listing, Reader(partitions))
        self.in_jvm = in_jvm
        """`in_jvm` is the source that reads the same frame through Spark."""
        self.columns = in_jvm.columns
        self.attributes = in_jvm.ml_attributes()
        self.spark_types = {
            column.name: field.dataType.simpleString()
            for column, field in zip(in_jvm.columns, in_jvm.fields, strict=True)
            if column.kind not in ("time", "other") and column.name not in partitions.values
        }
        """`spark_types` has Spark's type for each column that every file must store in a matching type."""
        stored_names = {name.lower() for name in self.stored}
        if len(stored_names) < len(self.stored):
            raise NotPlain("its files have columns whose names differ only by letter case")
        if not stored_names.isdisjoint(name.lower() for name in partitions.values):
            raise NotPlain("a partition column is in its files too")
        self.special_texts = in_jvm.special_texts
        first = self.open(0)
        with first.stream:
            self._check_types(first)
        self.details = in_jvm.details
        self.notices = in_jvm.notices
        self.details["files"] = len(self.files)

    def _check_types(self, file: ParquetFile) -> None:
        """Refuse a file that lacks one of Spark's columns, or stores it in a type that Spark would convert."""
        stored = dict(zip(file.schema.names, file.schema.types, strict=True))
        spark_type = functools.cache(_spark_type)
        for name, expected in self.spark_types.items():
            if name not in stored or spark_type(stored[name]) != expected:
                raise NotPlain(f"Spark's column {name!r} is not the files' own")

    def check_schema(self, file: ParquetFile, report: ParquetReport) -> set[str]:
        """Check a file against the first and against Spark's types. No column is ever reported to be wider."""
        if file.whole.fingerprint != self.fingerprint:
            super().check_schema(file, ParquetReport())
            self._check_types(file)
        return set()

    def adopt(self, roles: Roles) -> None:
        """Refuse to use the values of a stored column whose type was not checked, such as a date or a time."""
        used = {*roles.non_features, *roles.conversion.categories, *roles.conversion.days.intersection(roles.features)}
        for column in self.columns:
            if column.name not in used or column.kind not in ("time", "other"):
                continue
            stored = self.stored.get(column.name)
            # The times in a key only tell sites or groups apart.
            is_only_a_key = column.name in roles.key_names and stored is not None and stored.kind == "time"
            if column.name not in self.reader.partitions.values and not is_only_a_key:
                raise NotPlain(f"Spark may apply a calendar or a time zone to {column.name!r}")

    def revise(self, report: ParquetReport) -> bool:
        """Take the splits' heights from the report, and keep the columns as Spark declares them."""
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
    """Return a `PlainScan` of the frame if it is one. Otherwise return `in_jvm` itself, with its `reason` set."""
    try:
        if is_connect(in_jvm.original):
            raise NotPlain("Spark Connect does not show the server's plan")
        listing, partitions = plain_files(in_jvm.original, options)
        return PlainScan(listing, partitions, in_jvm)
    except CorruptFile:
        raise
    except ScreeningError as reason:
        in_jvm.reason = first_line(reason)
        return in_jvm


def believe_footer(in_jvm: FrameSource, options: InputOptions) -> None:
    """Mark a frame's columns as the footer of its first Parquet file declares them, if it reads any such file.

    Spark does not read what pandas recorded there: which columns are an index, and which are categories.
    """
    frame = in_jvm.original
    if is_connect(frame):
        return
    plan = frame._jdf.queryExecution().analyzed()
    for step in steps_of(plan):
        relation = parquet_relation(step)
        files = [] if relation is None else relation.inputFiles()
        if not len(files):
            continue
        try:
            listing = listing_of([unquote(files[0])], frame.sparkSession, options.io)
            declared = ParquetSource(listing, Reader(PartitionColumns({})))
        except ScreeningError:
            return  # Spark reports a file that it cannot read either.
        _mark_columns(in_jvm, declared, plan.output(), step.outputSet())
        return


def _mark_columns(in_jvm: FrameSource, declared: ParquetSource, output: Any, stored: Any) -> None:
    """Copy the marks of an index, and of categories, from the `declared` columns to the frame's.

    `output` lists the attributes of the frame's plan, and `stored` is the set of those that the scan gives.
    """
    in_jvm.set_aside({column.name for column in declared.columns if column.excluded_as})
    coded = {column.name: column for column in declared.columns if column.is_nominal or column.ordered}
    places = {column.name: at for at, column in enumerate(in_jvm.columns) if column.name in coded}
    # A computed column may have taken the name of a stored one.
    unchanged = [coded[name] for name, at in places.items() if stored.contains(output.apply(at))]
    in_jvm.set_nominal({column.name for column in unchanged if column.is_nominal})
    in_jvm.set_ordered(declared.with_levels([column for column in unchanged if column.ordered]))
