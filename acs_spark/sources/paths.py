"""This module chooses the source for a path, by its format."""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import replace
from functools import partial

from pyarrow import fs

from acs_spark.engines.session import Sessions
from acs_spark.errors import ScreeningError
from acs_spark.options import InputOptions
from acs_spark.sources.base import Column, Source
from acs_spark.sources.conditions.condition import Condition, no_rows
from acs_spark.sources.conditions.settings import time_zone
from acs_spark.sources.conditions.skipping import may_hold
from acs_spark.sources.files.hive_partitions import PartitionColumns
from acs_spark.sources.files.listing import Listing
from acs_spark.sources.files.table_formats import table_at
from acs_spark.sources.lakehouse.delta import delta_snapshot
from acs_spark.sources.lakehouse.snapshot import VERSION_KEYS, NeedsConnector, SnapshotSource, missing_package
from acs_spark.sources.parquet.source import ParquetSource
from acs_spark.sources.plink.bed import BedSource
from acs_spark.sources.spark.frame import FrameSource
from acs_spark.sources.spark.plain_scan import believe_footer
from acs_spark.sources.spark.reading import may_use_spark, read_with_spark
from acs_spark.sources.text.delimited import CsvSource
from acs_spark.sources.text.libsvm import LibsvmSource
from acs_spark.storage.locations import Location, locate, without_secrets

_LISTED_FORMATS = ("parquet", "csv", "tsv", "libsvm")
"""The files of these formats are listed here, where Spark is left to find those of any other --format."""


def refuse_as_of(options: InputOptions) -> None:
    """Refuse --as-of, for an input that is known to have no versions."""
    if options.as_of is not None:
        raise ScreeningError(
            "--as-of picks a version of a Delta or Iceberg table that is given by its path or name, and this input is "
            "none. Leave it out."
        )


def open_path(
    path: str, label: str, options: InputOptions, sessions: Sessions, condition: Condition | None = None
) -> Source:
    """Open a file, a folder, a glob or a table's name as a source.

    The label's name helps to find a text file's header. Files that cannot meet the `condition` are left out, but it is
    not yet applied to the rows of the others.
    """
    if not path:
        raise ScreeningError("The input path is empty. Give --input a file, a folder or a glob.")
    if options.format == "table":
        frame = read_with_spark(path, "table", options, sessions)
        frame.may_be_plain = not options.transpose
        believe_footer(frame, options)
        return frame
    is_bed = options.format == "bed" or (options.format is None and path.lower().endswith(".bed"))
    if not is_bed and options.format not in (None, *_LISTED_FORMATS, *VERSION_KEYS):
        refuse_as_of(options)
        return read_with_spark(path, str(options.format), options, sessions)
    try:
        location = locate(path, options.io, None if options.engine == "local" else sessions)
    except ScreeningError:
        if options.format not in VERSION_KEYS or not may_use_spark(options):
            raise
        # Spark Connect's server may know a store that this process does not.
        return read_with_spark(path, options.format, options, sessions)
    table_format = table_at(location.filesystem, location.path)
    if table_format is not None and options.format in (None, table_format):
        source = _open_snapshot(location, table_format, options, sessions, condition)
    elif options.format in VERSION_KEYS:
        # The path is no table's folder, but it may be a name in a catalog.
        if not may_use_spark(options):
            raise ScreeningError(
                f"{location.shown} is not the folder of a table in {options.format.title()}. Check --input."
            )
        return read_with_spark(path, options.format, options, sessions)
    elif is_bed:
        refuse_as_of(options)
        if options.transpose:
            raise ScreeningError("A .bed's features are always its variants. Leave out --transpose.")
        return BedSource(location)
    else:
        source = _open_files(Listing.of(location), label, options, sessions, condition)
    source.notices[:0] = location.notices
    source.details.update(path=location.shown, location=without_secrets(location.uri_of(location.path)))
    return source


def _open_snapshot(
    location: Location, name: str, options: InputOptions, sessions: Sessions, condition: Condition | None
) -> Source:
    """Open one version of a table in the format `name`, Delta or Iceberg. Spark reads it if pyarrow cannot."""
    # Asking for the time zone starts Spark, and most tables do not need it.
    zone = partial(time_zone, options, sessions)
    try:
        if name == "delta":
            snapshot = delta_snapshot(location, options.as_of, zone, condition)
        else:
            try:
                from acs_spark.sources.lakehouse.iceberg import iceberg_snapshot
            except ImportError:
                raise missing_package("pyiceberg 0.12 or later", "iceberg") from None
            snapshot = iceberg_snapshot(location, options.as_of, zone, condition)
        source = SnapshotSource(location, snapshot)
        if reason := _why_spark(condition, source, options):
            raise NeedsConnector(reason, snapshot.version)
    except NeedsConnector as need:
        return read_with_spark(location.uri_of(location.path), name, options, sessions, need=need)
    return source


def _why_spark(condition: Condition | None, source: ParquetSource, options: InputOptions) -> str:
    """Return the reason to have Spark apply the condition, or "" if there is no reason or no Spark."""
    if condition is None or not may_use_spark(options):
        return ""
    return replace(condition, dates=source.dates).why_spark(source.stored_types(), source.special_texts)


def _skip_partitions(listing: Listing, condition: Condition) -> None:
    """Move the files whose partition folders cannot meet the condition to the listing's `skipped`."""
    partitions = PartitionColumns.of(listing)
    files = listing.files
    is_kept = may_hold(replace(condition, dates=partitions.dates), len(files), partitions.values, {})  # (files,)
    listing.files = list(itertools.compress(files, is_kept))
    listing.skipped = list(itertools.compress(files, ~is_kept))
    if not any(file.size for file in listing.files):
        raise no_rows()


def _open_files(
    listing: Listing, label: str, options: InputOptions, sessions: Sessions, condition: Condition | None
) -> Source:
    """Open plain files, in the format that the options, their names or their first bytes show."""
    file_format = listing.keep_format(options.format)
    refuse_as_of(options)
    if condition is not None:
        _skip_partitions(listing, condition)
    if file_format in (None, "csv"):
        # Files that are named as CSV are sniffed too, so that one of a known foreign format is refused.
        sniffed = listing.sniff(by_name=options.format is None)
        file_format = file_format or sniffed
    source: Source
    if file_format == "csv":
        source = CsvSource(listing, options, label)
    elif file_format == "libsvm":
        source = LibsvmSource(listing, options)
    elif file_format == "parquet":
        source = _open_parquet(listing, options, sessions, condition)
    else:
        source = _open_with_spark(listing, str(file_format), [], options, sessions)
    source.notices[:0] = listing.notices
    source.file_uris = listing.uris
    return source


def _open_parquet(listing: Listing, options: InputOptions, sessions: Sessions, condition: Condition | None) -> Source:
    """Open Parquet files with pyarrow, unless only Spark can reach them or apply the condition."""
    files = ParquetSource(listing)
    if not listing.location.through_spark and not _why_spark(condition, files, options):
        return files
    declared = _check_footers(files)
    frame = _open_with_spark(listing, "parquet", declared, options, sessions)
    frame.set_ordered(files.with_levels([column for column in declared if column.ordered]))
    return frame


def _open_with_spark(
    listing: Listing, file_format: str, declared: list[Column], options: InputOptions, sessions: Sessions
) -> FrameSource:
    """Open the files with Spark's reader, and tell the source what their footers have `declared` of the columns."""
    frame = read_with_spark(listing.location.shown, file_format, options, sessions, listing)
    frame.set_aside({column.name for column in declared if column.excluded_as})
    frame.set_nominal({column.name for column in declared if column.is_nominal})
    return frame


def _check_footers(files: ParquetSource) -> list[Column]:
    """Check that all the files have the same columns, and return the columns as the footers declare them.

    Spark would not refuse such files, but fill the columns that one lacks with nulls.
    """
    for index in range(1, len(files.files)):
        files.check_schema(files.open(index), files.new_report())
    return files.columns


def names_a_table(path: str, options: InputOptions, sessions: Sessions) -> bool:
    """Return whether the path is no file or folder, but names a table in Spark's catalog."""
    if not may_use_spark(options) or not all(map(str.isidentifier, path.split("."))):
        return False
    location = locate(path, options.io, sessions)
    if location.filesystem.get_file_info(location.path).type != fs.FileType.NotFound:
        return False
    from pyspark.errors import PySparkException

    with contextlib.suppress(PySparkException):
        return sessions.get().catalog.tableExists(path)
    return False
