"""One version of a table: its live files, its schema, and the rows deleted from those files."""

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
from acs_spark.sources.files.hive_partitions import Partitions
from acs_spark.sources.files.listing import File, Listing
from acs_spark.sources.files.table_formats import ICEBERG_METADATA
from acs_spark.sources.parquet.footers import ParquetFile
from acs_spark.sources.parquet.reader import Reader
from acs_spark.sources.parquet.source import ParquetReport, ParquetSource
from acs_spark.sources.parquet.table_schema import TableField, field_id
from acs_spark.sources.values import arrow, times
from acs_spark.storage.locations import Location

VERSION_KEYS = {"delta": "version", "iceberg": "snapshot_id"}
"""What run.json calls it."""


class NeedsConnector(Exception):
    """Says why only Spark's connector can read the table."""

    def __init__(self, reason: str, version: int | None = None) -> None:
        super().__init__(reason)
        self.version = version


def missing_package(package: str, extra: str) -> NeedsConnector:
    return NeedsConnector(f"the package {package} is not installed (pip install 'acs-spark[{extra}]')")


def is_version(as_of: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,19}", as_of) is not None


def version_at(as_of: str, zone: str, history: list[tuple[int, int]]) -> int:
    """The one that was current at a time. `history` has each version with its milliseconds since 1970, oldest first."""
    try:
        moment = times.parsed(pa.array([as_of]), zone)[0].value // 1000
    except pa.ArrowInvalid:
        raise ScreeningError(
            f"--as-of {as_of!r} is neither a version of the table nor a time such as '2024-10-01 12:00'. Correct it."
        ) from None
    if earlier := [version for version, written in history if written <= moment]:
        return earlier[-1]
    first = datetime.datetime.fromtimestamp(history[0][1] / 1000, datetime.timezone.utc) if history else None
    raise ScreeningError(
        f"The table has no version as early as {as_of}."
        + (f" Its history starts at {first.isoformat(' ', 'milliseconds')}." if first else "")
        + " Give a later --as-of."
    )


def path_in(location: Location, uri: str) -> str:
    """Of a file that a table's metadata names, in the table's own file system."""
    found = re.fullmatch(r"(?s)(?:([a-zA-Z][\w+.-]+):(?://([^/]*))?)?(/.*)", uri)
    if found is None:
        return posixpath.join(location.path, uri)
    store, own = (re.sub(r"^s3[an]:", "s3:", each) for each in (f"{found[1]}://{found[2] or ''}", location.prefix))
    if found[1] and store != own:
        raise NeedsConnector(f"its file {uri} lies in another store")
    return location.root + found[3]


class Snapshot(NamedTuple):
    format: str
    version: int
    schema: TableField
    files: list[File]
    """Those that a condition has not ruled out."""
    constants: dict[str, pa.Array]
    """For each file, the value of a column that it does not store: a partition's, or a default."""
    deletes: dict[int, bytes]
    is_filtered: bool
    spark_schema: str = "{}"
    """The schema in Spark's JSON, which holds collations and what Spark ML recorded of each column."""
    clock: str = ""
    """What says when each version was made, if --as-of is a time."""
    notices: Sequence[Notice] = ()


class SnapshotSource(ParquetSource):
    _DRIVER_ONLY = (*ParquetSource._DRIVER_ONLY, "spark_schema")

    def __init__(self, location: Location, snapshot: Snapshot) -> None:
        if not snapshot.files:
            empty = ScreeningError(f"The table {location.shown} is empty at version {snapshot.version}. Check --input.")
            raise no_rows() if snapshot.is_filtered else empty
        # By path, as a folder is listed, since the order of the rows decides their segments.
        order = sorted(range(len(snapshot.files)), key=snapshot.files.__getitem__)
        partitions = Partitions({name: values.take(order) for name, values in snapshot.constants.items()})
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
        assert self.reader.table is not None
        schema = pa.schema(list(self.reader.table.type), {arrow.SPARK_SCHEMA: self.spark_schema})
        return schema, arrow.describe_all(schema)

    def locations(self) -> list[str]:
        """The input may be only a metadata file in the table's folder."""
        return [re.sub(f"/metadata/{ICEBERG_METADATA}$", "", each) for each in super().locations()]

    def check_schema(self, file: ParquetFile, report: ParquetReport) -> set[str]:
        assert self.reader.table is not None
        if not any(file.whole.position) and all(field_id(field) is None for field in file.schema):
            raise ScreeningError(
                f"{file.path} has no field ids, and the table maps none of its columns' names, so they cannot be "
                "matched. Give the table a name mapping, or rewrite the file."
            )
        return set()
