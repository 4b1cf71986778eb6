"""This module finds a snapshot of a Delta table with the `deltalake` package.

Throughout, `table` is that package's `DeltaTable`, and `actions` is its table of add actions, with a row for each
live file.
"""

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
from acs_spark.kernels.arrays import Array
from acs_spark.sources.conditions.condition import Condition
from acs_spark.sources.conditions.skipping import Bounds, may_hold
from acs_spark.sources.files.listing import File
from acs_spark.sources.lakehouse import delta_log
from acs_spark.sources.lakehouse.delta_log import ChosenVersion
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
"""A table that needs a later reader version of the Delta protocol is left to Spark's connector."""
_READER_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
    *("variantShredding", "variantShredding-preview"),
}
"""We can read a table that has these features. A variant's column is skipped like any other that is not numeric."""
_S3_SETTINGS = {
    "access_key": "aws_access_key_id",
    "secret_key": "aws_secret_access_key",
    "session_token": "aws_session_token",
    "region": "aws_region",
}
"""`_S3_SETTINGS` maps pyarrow's name for each setting to that of `deltalake`."""
_LAST_CHARACTER = chr(0x10FFFF)


def _storage_options(filesystem: fs.FileSystem) -> dict[str, str]:
    """Return what the URI told pyarrow about the store, since the package opens the log by itself."""
    if filesystem.type_name != "s3":
        return {}
    (given,) = filesystem.__reduce__()[1]  # Pickling gives the arguments that the file system was made with.
    options = {theirs: given[ours] for ours, theirs in _S3_SETTINGS.items() if given.get(ours)}
    if endpoint := given["endpoint_override"]:
        options["aws_endpoint"] = endpoint if "://" in endpoint else f"{given['scheme']}://{endpoint}"
        options["aws_allow_http"] = str(options["aws_endpoint"].startswith("http:")).lower()
    if given.get("anonymous"):
        options["aws_skip_signature"] = "true"
    return options


@contextlib.contextmanager
def _reading_the_log() -> Iterator[None]:
    """Turn a failure of the package into a reason to try Spark's connector."""
    try:
        yield
    except (ScreeningError, NeedsConnector):
        raise
    except Exception as error:  # The package's own errors share no class.
        raise NeedsConnector(f"the package deltalake cannot read its log ({first_line(error)})") from error


@contextlib.contextmanager
def _plainly_named(location: Location) -> Iterator[Location]:
    """Yield a location of the table that the package can open.

    The package decodes a local path once too often, so a folder such as per%20cent is replaced by a folder of links.
    """
    real = os.path.realpath(location.path) if location.is_local else None
    if real is None or unquote(real) == real:
        yield location
        return
    with tempfile.TemporaryDirectory() as links:
        for name in os.listdir(real):
            os.symlink(os.path.join(real, name), os.path.join(links, name))
        yield replace(location, path=os.path.realpath(links))


def _opened(location: Location, version: int | None = None) -> Any:
    """Open the table at this version, or at its latest."""
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise missing_package("deltalake", "delta") from None
    if location.through_spark:
        raise NeedsConnector("pyarrow does not open its files")
    uri = location.path if location.is_local else location.uri_of(location.path).replace("s3n://", "s3://", 1)
    return DeltaTable(uri, version, _storage_options(location.filesystem))


def _as_of(location: Location, as_of: str | None, zone: Callable[[], str]) -> tuple[Any, ChosenVersion]:
    """Open the table at the version that --as-of means, and say how that version was chosen."""
    table = _opened(location)
    if as_of is None:
        return table, ChosenVersion(table.version())
    if is_version(as_of):
        chosen = ChosenVersion(int(as_of))
    else:
        chosen = delta_log.version_at_time(table, location, as_of, zone())
    if not 0 <= chosen.version <= table.version():
        raise ScreeningError(
            f"The table has no version {chosen.version}: its latest is {table.version()}. Correct --as-of."
        )
    return _opened(location, chosen.version), chosen


def _check_protocol(table: Any) -> None:
    """Refuse a table that needs more of its reader than we implement."""
    protocol = table.protocol()
    if unknown := sorted(set(protocol.reader_features or ()) - _READER_FEATURES):
        raise NeedsConnector(f"it has the reader feature {listing(unknown)}", table.version())
    if protocol.min_reader_version > _NEWEST_READER_VERSION:
        raise NeedsConnector(f"it needs a reader of version {protocol.min_reader_version}", table.version())


def _field(field: pa.Field, mapping: str) -> TableField:
    """Describe a field of the schema. `mapping` is the table's mode of column mapping: "none", "name" or "id"."""
    metadata = field.metadata or {}
    kind = arrow.plain_type(field.type)
    keys: list[int | str] = [field.name, field.name.lower()]
    if mapping != "none" and b"delta.columnMapping.id" in metadata:
        keys = [metadata[b"delta.columnMapping.physicalName"].decode()]
        if mapping == "id":
            keys.append(int(metadata[b"delta.columnMapping.id"]))
    if pa.types.is_struct(kind):
        return TableField.struct(field.name, keys, [_field(each, mapping) for each in kind])
    if pa.types.is_nested(kind):
        inner = [kind.key_field, kind.item_field] if pa.types.is_map(kind) else [kind.value_field]
        return TableField.container(field.name, keys, [_field(each, mapping) for each in inner])
    return TableField(field.name, kind, keys)


def _table_schema(schema: pa.Schema, mapping: str, partition_columns: list[str]) -> TableField:
    """Describe the whole schema, as a struct of its columns."""
    fields = [_field(field, mapping) for field in schema]
    # A partition column gets no keys, since the log's value counts even where a file has the column too.
    fields = [TableField(each.name, each.type) if each.name in partition_columns else each for each in fields]
    return TableField.struct("", (), fields)


def _by_column(actions: pa.Table, statistic: str) -> dict[str, pa.Array]:
    """Return the "min", "max" or "partition" value of each column that has one, with the shape (files,)."""
    if statistic not in actions.schema.names:
        return {}
    values = arrow.plain(actions[statistic])
    return dict(zip((field.name for field in values.type), values.flatten(), strict=True))


def _bounds(actions: pa.Table) -> Bounds:
    """Return each file's least and greatest value of the columns whose bounds can be trusted.

    Floats are left out, since their bounds may omit NaN, and so are decimals, which the log rounds.
    """
    lows = _by_column(actions, "min")
    highs = _by_column(actions, "max")
    bounds = {}
    for name in lows.keys() & highs.keys():
        low = lows[name]
        high = highs[name]
        if pa.types.is_timestamp(low.type):  # The log cuts a time to milliseconds.
            bounds[name] = (low, pc.add(high, pa.scalar(1, pa.duration("ms"))))
        elif pa.types.is_string(low.type):  # The log cuts a text to a prefix.
            bounds[name] = (low, pc.binary_join_element_wise(high, _LAST_CHARACTER, ""))
        elif pa.types.is_integer(low.type) or pa.types.is_date(low.type):
            bounds[name] = (low, high)
    return bounds


def _real_path(location: Location, uri: str) -> str:
    """Return the path of a file that the log names. Links to local folders are followed, as the package does."""
    path = path_in(location, unquote(uri))
    if not location.is_local:
        return path
    return os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))


def _deletes(table: Any, location: Location, paths: list[str]) -> dict[int, bytes]:
    """Return the `packed_deletes` of each file that has a deletion vector, by its position in `paths`."""
    if "deletionVectors" not in (table.protocol().reader_features or ()):
        return {}
    places = {_real_path(location, path): at for at, path in enumerate(paths)}
    found = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, is_live in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            path = _real_path(location, uri)
            if path not in places:
                raise NeedsConnector(
                    f"a deletion vector belongs to {uri}, which is not among its files", table.version()
                )
            found[places[path]] = packed_deletes(~np.asarray(is_live.values))
    return found


def _instants_in_zone(
    table: Any, location: Location, paths: list[str], stored_names: dict[str, str], zone: str
) -> dict[str, pa.Array]:
    """Return partition columns of instants as Spark reads them, each with the shape (files,).

    The package takes a value that has no zone for UTC, whereas Spark takes it to be in the session's `zone`.
    `stored_names` maps each column to its name in the log.
    """
    found = {}
    with _reading_the_log():
        written = delta_log.partition_texts(location, table.version(), paths)
        for name, stored_name in stored_names.items():
            texts = pa.array([of_file.get(stored_name) or None for of_file in written], pa.string())
            found[name] = times.parsed(texts, zone)
    return found


def _may_hold(condition: Condition, actions: pa.Table, partitions: dict[str, pa.Array], spark_schema: str) -> Array:
    """Return which files may hold rows that meet the condition, with the shape (files,)."""
    special = arrow.special_texts(spark_schema)  # Spark compares these by rules of their own, so they rule out none.
    plain_partitions = {name: values for name, values in partitions.items() if name.casefold() not in special}
    plain_bounds = {name: ends for name, ends in _bounds(actions).items() if name.casefold() not in special}
    return may_hold(condition, actions.num_rows, plain_partitions, plain_bounds)


def delta_snapshot(
    location: Location, as_of: str | None, zone: Callable[[], str], condition: Condition | None
) -> Snapshot:
    """Return the snapshot that --as-of means, without the files that cannot meet the condition.

    `zone` returns the session's time zone. It is called only where that matters, since it may start Spark.
    """
    with _reading_the_log(), _plainly_named(location) as opened:
        table, chosen = _as_of(opened, as_of, zone)
        _check_protocol(table)
        metadata = table.metadata()
        schema = pa.schema(table.schema().to_arrow())
        actions = pa.table(table.get_add_actions())
        paths = actions["path"].to_pylist()
        sizes = actions["size_bytes"].to_pylist()
        files = [File(_real_path(location, path), size) for path, size in zip(paths, sizes, strict=True)]
        deletes = _deletes(table, opened, paths)
    mapping = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
    table_schema = _table_schema(schema, mapping, metadata.partition_columns)

    logged = _by_column(actions, "partition")
    partitions = {name: logged[name] for name in metadata.partition_columns} if files else {}
    instants = [name for name, values in partitions.items() if times.is_instant(values.type)]
    if instants and zone() != "UTC":
        stored_names = {name: str(_field(schema.field(name), mapping).keys[0]) for name in instants}
        partitions |= _instants_in_zone(table, location, paths, stored_names, zone())

    spark_schema = table.schema().to_json()
    kept = np.arange(len(files))  # (kept files,)
    if condition is not None and files:
        kept = kept[_may_hold(condition, actions, partitions, spark_schema)]
    return Snapshot(
        format="delta",
        version=table.version(),
        schema=table_schema,
        files=[files[at] for at in kept],
        constants={name: values.take(kept) for name, values in partitions.items()},
        deletes={place: deletes[at] for place, at in enumerate(kept.tolist()) if at in deletes},
        is_filtered=bool(files),
        spark_schema=spark_schema,
        clock=chosen.clock,
        notices=chosen.notices,
    )
