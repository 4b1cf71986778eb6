"""A snapshot of a Delta table, by the `deltalake` package."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import fs

from acs_spark.errors import ScreeningError, first_line, listing
from acs_spark.notices import Notice
from acs_spark.sources.conditions.condition import Condition
from acs_spark.sources.conditions.skipping import Bounds, may_hold
from acs_spark.sources.files.listing import File
from acs_spark.sources.lakehouse import delta_log
from acs_spark.sources.lakehouse.snapshot import (
    NeedsConnector,
    Snapshot,
    is_version,
    missing_package,
    path_in,
)
from acs_spark.sources.parquet.reader import packed_deletes
from acs_spark.sources.parquet.table_schema import TableField
from acs_spark.sources.values import arrow, times
from acs_spark.storage.locations import Location

_NEWEST_READER_VERSION = 3
_READER_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
    *("variantShredding", "variantShredding-preview"),
}
"""A variant's column is skipped like any other that is not numeric."""
_S3_SETTINGS = {
    "access_key": "aws_access_key_id",
    "secret_key": "aws_secret_access_key",
    "session_token": "aws_session_token",
    "region": "aws_region",
}


def _storage_options(filesystem: fs.FileSystem) -> dict[str, str]:
    """The package opens the log by itself, so it needs what the URI told pyarrow."""
    if filesystem.type_name != "s3":
        return {}
    (given,) = filesystem.__reduce__()[1]
    options = {theirs: given[ours] for ours, theirs in _S3_SETTINGS.items() if given.get(ours)}
    if endpoint := given["endpoint_override"]:
        options["aws_endpoint"] = endpoint if "://" in endpoint else f"{given['scheme']}://{endpoint}"
        options["aws_allow_http"] = str(options["aws_endpoint"].startswith("http:")).lower()
    return options | ({"aws_skip_signature": "true"} if given.get("anonymous") else {})


@contextlib.contextmanager
def _reading_the_log() -> Iterator[None]:
    try:
        yield
    except (ScreeningError, NeedsConnector):
        raise
    except Exception as error:  # the package's own errors share no class
        raise NeedsConnector(f"the package deltalake cannot read its log ({first_line(error)})") from error


@contextlib.contextmanager
def _plainly_named(location: Location) -> Iterator[Location]:
    """The package decodes a local path once too often, so it gets a folder such as per%20cent as one of links."""
    if not location.is_local or unquote(real := os.path.realpath(location.path)) == real:
        yield location
        return
    with tempfile.TemporaryDirectory() as links:
        for name in os.listdir(real):
            os.symlink(os.path.join(real, name), os.path.join(links, name))
        yield replace(location, path=os.path.realpath(links))


def _opened(location: Location, version: int | None = None) -> Any:
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise missing_package("deltalake", "delta") from None
    if location.through_spark:
        raise NeedsConnector("pyarrow does not open its files")
    uri = location.path if location.is_local else location.uri_of(location.path).replace("s3n://", "s3://", 1)
    return DeltaTable(uri, version, _storage_options(location.filesystem))


def _as_of(location: Location, as_of: str | None, zone: Callable[[], str]) -> tuple[Any, str, list[Notice]]:
    """The table is opened at the version that --as-of means. The clock that decided, and any notice, come with it."""
    table = _opened(location)
    if as_of is None:
        return table, "", []
    clock = ""
    notices: list[Notice] = []
    if is_version(as_of):
        version = int(as_of)
    else:
        version, clock, notices = delta_log.version_at_time(table, location, as_of, zone())
    if not 0 <= version <= table.version():
        raise ScreeningError(f"The table has no version {version}: its latest is {table.version()}. Correct --as-of.")
    return _opened(location, version), clock, notices


def _check_protocol(table: Any) -> None:
    protocol = table.protocol()
    if unknown := sorted(set(protocol.reader_features or ()) - _READER_FEATURES):
        raise NeedsConnector(f"it has the reader feature {listing(unknown)}", table.version())
    if protocol.min_reader_version > _NEWEST_READER_VERSION:
        raise NeedsConnector(f"it needs a reader of version {protocol.min_reader_version}", table.version())


def _field(field: pa.Field, mapping: str) -> TableField:
    metadata, kind = field.metadata or {}, arrow.plain_type(field.type)
    keys: list[int | str] = [field.name, field.name.lower()]
    if mapping != "none" and b"delta.columnMapping.id" in metadata:
        keys = [metadata[b"delta.columnMapping.physicalName"].decode()]
        keys += [int(metadata[b"delta.columnMapping.id"])] * (mapping == "id")
    if pa.types.is_struct(kind):
        return TableField.struct(field.name, keys, [_field(each, mapping) for each in kind])
    if pa.types.is_nested(kind):
        inner = [kind.key_field, kind.item_field] if pa.types.is_map(kind) else [kind.value_field]
        return TableField.container(field.name, keys, [_field(each, mapping) for each in inner])
    return TableField(field.name, kind, keys)


def _by_column(actions: pa.Table, statistic: str) -> dict[str, pa.Array]:
    if statistic not in actions.schema.names:
        return {}
    values = arrow.plain(actions[statistic])
    return dict(zip((field.name for field in values.type), values.flatten(), strict=True))


def _bounds(actions: pa.Table) -> Bounds:
    """Not of floats, whose bounds may leave out NaN, nor of decimals, which the log rounds."""
    lows, highs, bounds = _by_column(actions, "min"), _by_column(actions, "max"), {}
    for name in lows.keys() & highs.keys():
        low, high = lows[name], highs[name]
        if pa.types.is_timestamp(low.type):  # cut to milliseconds
            bounds[name] = low, pc.add(high, pa.scalar(1, pa.duration("ms")))
        elif pa.types.is_string(low.type):  # cut to a prefix
            bounds[name] = low, pc.binary_join_element_wise(high, chr(0x10FFFF), "")
        elif pa.types.is_integer(low.type) or pa.types.is_date(low.type):
            bounds[name] = low, high
    return bounds


def _deletes(table: Any, location: Location, paths: list[str]) -> dict[int, bytes]:
    if "deletionVectors" not in (table.protocol().reader_features or ()):
        return {}
    places = {_real_path(location, path_in(location, unquote(path))): at for at, path in enumerate(paths)}
    found = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, is_live in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            if (path := _real_path(location, path_in(location, unquote(uri)))) not in places:
                raise NeedsConnector(
                    f"a deletion vector belongs to {uri}, which is not among its files", table.version()
                )
            found[places[path]] = packed_deletes(~np.asarray(is_live.values))
    return found


def _real_path(location: Location, path: str) -> str:
    """The package follows symbolic links."""
    return os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path)) if location.is_local else path


def delta_snapshot(
    location: Location, as_of: str | None, zone: Callable[[], str], condition: Condition | None
) -> Snapshot:
    with _reading_the_log(), _plainly_named(location) as opened:
        table, clock, notices = _as_of(opened, as_of, zone)
        _check_protocol(table)
        metadata, schema = table.metadata(), pa.schema(table.schema().to_arrow())
        actions = pa.table(table.get_add_actions())
        paths = (_real_path(location, path_in(location, unquote(path))) for path in actions["path"].to_pylist())
        files = list(map(File, paths, actions["size_bytes"].to_pylist()))
        deletes = _deletes(table, opened, actions["path"].to_pylist())
    mapping = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
    fields, found = [_field(field, mapping) for field in schema], _by_column(actions, "partition")
    # The log's value counts, even where a file has the column too.
    fields = [TableField(each.name, each.type) if each.name in metadata.partition_columns else each for each in fields]
    partitions = {name: found[name] for name in metadata.partition_columns if files}
    instants = [name for name, values in partitions.items() if times.is_instant(values.type)]
    if instants and zone() != "UTC":  # the package takes a value with no zone for UTC, and Spark for the session's
        stored_names = {name: _field(schema.field(name), mapping).keys[0] for name in instants}
        with _reading_the_log():
            written = delta_log.partition_texts(location, table.version(), actions["path"].to_pylist())
            for name, stored in stored_names.items():
                texts = pa.array([of_file.get(str(stored)) or None for of_file in written], pa.string())
                partitions[name] = times.parsed(texts, zone())
    spark_schema = table.schema().to_json()
    kept = np.arange(len(files))
    if condition is not None and files:
        special = arrow.special_texts(spark_schema)
        plain_partitions = {name: values for name, values in partitions.items() if name.casefold() not in special}
        plain_bounds = {name: ends for name, ends in _bounds(actions).items() if name.casefold() not in special}
        kept = kept[may_hold(condition, len(files), plain_partitions, plain_bounds)]
    return Snapshot(
        "delta",
        table.version(),
        TableField.struct("", (), fields),
        [files[at] for at in kept],
        {name: values.take(kept) for name, values in partitions.items()},
        {place: deletes[at] for place, at in enumerate(kept.tolist()) if at in deletes},
        is_filtered=bool(files),
        spark_schema=spark_schema,
        clock=clock,
        notices=notices,
    )
