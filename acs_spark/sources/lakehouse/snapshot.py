"""This module describes one version of a Delta or Iceberg table, and makes a source of it."""

from __future__ import annotations

import datetime
import posixpath
import re
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from acs_spark.errors import ScreeningError
from acs_spark.notices import Notice
from acs_spark.sources.base import Column
from acs_spark.sources.conditions.condition import no_rows
from acs_spark.sources.files.hive_partitions import PartitionColumns
from acs_spark.sources.files.listing import File, Listing
from acs_spark.sources.files.table_formats import ICEBERG_METADATA
from acs_spark.sources.parquet.footers import ParquetFile
from acs_spark.sources.parquet.reader import Reader
from acs_spark.sources.parquet.source import ParquetReport, ParquetSource
from acs_spark.sources.parquet.table_schema import TableField, field_id
from acs_spark.sources.values import arrow, times
from acs_spark.storage.locations import Location

VERSION_KEYS = {"delta": "version", "iceberg": "snapshot_id"}
"""`VERSION_KEYS` has, for each format, the key under which run.json records the version that was read."""
_URI = re.compile(r"(?s)(?:(?P<scheme>[a-zA-Z][\w+.-]+):(?://(?P<authority>[^/]*))?)?(?P<path>/.*)")
"""The pattern matches a URI or an absolute path, and no relative path."""


class NeedsConnector(Exception):
    """The table needs Spark's connector. The message says why, and `version` is the one to read, if it is known."""

    def __init__(self, reason: str, version: int | None = None) -> None:
        super().__init__(reason)
        self.version = version


def missing_package(package: str, extra: str) -> NeedsConnector:
    """Return the error for a package that is not installed, which names the `extra` that installs it."""
    return NeedsConnector(f"the package {package} is not installed (pip install 'acs-spark[{extra}]')")


def is_version(as_of: str) -> bool:
    """Return whether --as-of is a whole number, and so a version or a snapshot's id rather than a time or a name."""
    return re.fullmatch(r"-?[0-9]{1,19}", as_of) is not None


def version_at(as_of: str, zone: str, history: list[tuple[int, int]]) -> int:
    """Return the version that was current at the time `as_of`, which is in `zone` unless it has its own.

    `history` has each version with its time in milliseconds since 1970, oldest first.
    """
    try:
        milliseconds = times.parsed(pa.array([as_of]), zone)[0].value // 1000
    except pa.ArrowInvalid:
        raise ScreeningError(
            f"--as-of {as_of!r} is neither a version of the table nor a time such as '2024-10-01 12:00'. Correct it."
        ) from None
    if earlier := [version for version, written in history if written <= milliseconds]:
        return earlier[-1]
    start = ""
    if history:
        first = datetime.datetime.fromtimestamp(history[0][1] / 1000, datetime.timezone.utc)
        start = f" Its history starts at {first.isoformat(' ', 'milliseconds')}."
    raise ScreeningError(f"The table has no version as early as {as_of}.{start} Give a later --as-of.")


def _with_plain_s3(store: str) -> str:
    """Spell Hadoop's schemes s3a and s3n as s3, since they all name the same store."""
    return re.sub(r"^s3[an]:", "s3:", store)


def path_in(location: Location, uri: str) -> str:
    """Return the path, in the table's own file system, of a file that the table's metadata names."""
    found = _URI.fullmatch(uri)
    if found is None:
        return posixpath.join(location.path, uri)
    if found["scheme"]:
        store = f"{found['scheme']}://{found['authority'] or ''}"
        if _with_plain_s3(store) != _with_plain_s3(location.prefix):
            raise NeedsConnector(f"its file {uri} lies in another store")
    return location.root + found["path"]


class Snapshot(NamedTuple):
    """A snapshot is one version of a table: its live files, its schema, and the rows deleted from those files."""

    format: str
    version: int
    schema: TableField
    files: list[File]
    """`files` lists the live files that a condition has not ruled out."""
    constants: dict[str, pa.Array]
    """`constants` has the columns that files do not store, which are partition columns and those with a default.

    Each has the shape (files,).
    """
    deletes: dict[int, bytes]
    """`deletes` maps a position in `files` to that file's `packed_deletes`."""
    is_filtered: bool
    """`is_filtered` says that, if there are no `files`, a condition is the reason rather than an empty table."""
    spark_schema: str = "{}"
    """`spark_schema` is the schema in Spark's JSON, which holds collations and what Spark ML recorded of a column."""
    clock: str = ""
    """`clock` names what said when each version was made, if --as-of is a time."""
    notices: Sequence[Notice] = ()


class SnapshotSource(ParquetSource):
    """A snapshot's source reads its files as Parquet, with the table's schema and without the deleted rows."""

    _DRIVER_ONLY = (*ParquetSource._DRIVER_ONLY, "spark_schema")

    def __init__(self, location: Location, snapshot: Snapshot) -> None:
        if not snapshot.files:
            if snapshot.is_filtered:
                raise no_rows()
            raise ScreeningError(f"The table {location.shown} is empty at version {snapshot.version}. Check --input.")
        # The files are sorted by path, as a folder is listed, since the order of the rows decides their segments.
        order = sorted(range(len(snapshot.files)), key=snapshot.files.__getitem__)
        partitions = PartitionColumns({name: values.take(order) for name, values in snapshot.constants.items()})
        deletes = {place: snapshot.deletes[at] for place, at in enumerate(order) if at in snapshot.deletes}
        self.spark_schema = snapshot.spark_schema
        listing = Listing(location, location.path, [snapshot.files[at] for at in order])
        super().__init__(listing, Reader(partitions, snapshot.schema, deletes))
        self.file_uris = listing.uris
        self.details.update({"format": snapshot.format, VERSION_KEYS[snapshot.format]: snapshot.version})
        if snapshot.clock:
            self.details["as_of_clock"] = snapshot.clock
        self.notices += snapshot.notices

    def _declared(self, first: ParquetFile) -> tuple[pa.Schema, list[Column]]:
        """Return the table's own schema and columns, whatever the first file holds."""
        assert self.reader.table is not None
        schema = pa.schema(list(self.reader.table.type), {arrow.SPARK_SCHEMA: self.spark_schema})
        return schema, arrow.describe_all(schema)

    def locations(self) -> list[str]:
        """Return the locations with the table's whole folder, even if the input is only a metadata file in it."""
        return [re.sub(f"/metadata/{ICEBERG_METADATA}$", "", each) for each in super().locations()]

    def check_schema(self, file: ParquetFile, report: ParquetReport) -> set[str]:
        """Refuse a file whose columns cannot be matched to the table's. Any other is cast to the table's types."""
        assert self.reader.table is not None
        has_a_known_column = any(file.whole.position)  # A column that the table lacks has the name None.
        if not has_a_known_column and all(field_id(field) is None for field in file.schema):
            raise ScreeningError(
                f"{file.path} has no field ids, and the table maps none of its columns' names, so they cannot be "
                "matched. Give the table a name mapping, or rewrite the file."
            )
        return set()
