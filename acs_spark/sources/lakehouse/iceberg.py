"""This module finds a snapshot of an Iceberg table with the `pyiceberg` package."""

from __future__ import annotations

import contextlib
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs
from pyiceberg import types
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.expressions import AlwaysTrue
from pyiceberg.expressions.visitors import residual_evaluator_of
from pyiceberg.io.pyarrow import PyArrowFile, PyArrowFileIO, schema_to_pyarrow
from pyiceberg.manifest import FileFormat
from pyiceberg.partitioning import PartitionSpec
from pyiceberg.table import ManifestGroupPlanner, StaticTable
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.metadata import TableMetadataUtil
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.transforms import IdentityTransform

from acs_spark.errors import ScreeningError, first_line
from acs_spark.kernels.arrays import Array
from acs_spark.sources.conditions.condition import Condition
from acs_spark.sources.files.listing import File, open_stream, reading
from acs_spark.sources.files.table_formats import ICEBERG_METADATA
from acs_spark.sources.lakehouse.iceberg_filter import row_filter
from acs_spark.sources.lakehouse.snapshot import NeedsConnector, Snapshot, is_version, path_in, version_at
from acs_spark.sources.parquet.reader import packed_deletes
from acs_spark.sources.parquet.table_schema import TableField
from acs_spark.sources.values import arrow
from acs_spark.storage.locations import Location

_SNAPSHOTS_SHOWN = 3
"""The error for an unknown snapshot lists this many of the latest ones, which keeps it short."""


class _Files(PyArrowFileIO):
    """`_Files` opens what the metadata names through the input's own file system, with its endpoint and credentials."""

    def __init__(self, location: Location) -> None:
        super().__init__()
        self.location = location

    def new_input(self, location: str) -> PyArrowFile:
        return PyArrowFile(location, path_in(self.location, location), self.location.filesystem)


class _Planner(ManifestGroupPlanner):
    """The planner lists the files to read, without working out what is left of the condition for each."""

    def _build_residual_evaluator(self, spec_id: int) -> Any:
        # We apply the whole condition to the rows. pyiceberg's own residuals fail on a partition value that is null.
        evaluator = residual_evaluator_of(PartitionSpec(), AlwaysTrue(), True, self.table_metadata.schema())
        return lambda _: evaluator


def _first_number(name: str) -> int:
    """Return the first number in a metadata file's name, which is its version, or -1 if there is none."""
    found = re.search(r"\d+", name)
    return int(found[0]) if found else -1


def _hinted_name(hint: str, versions: set[str]) -> str:
    """Return the name of the current metadata file, from the version hint and the names of all the `versions`."""
    numbered = {_first_number(name): name for name in versions if re.match(r"v\d+\.", name)}
    if hint.isdigit() and int(hint) in numbered:
        version = int(hint)
        while version + 1 in numbered:  # The hint is written after the commit, so it can lag.
            version += 1
        return numbered[version]
    return hint if hint in versions else f"{hint}.metadata.json"


def _metadata_file(location: Location) -> str:
    """Return the path of the current metadata file. The location is that file itself, or the table's folder."""
    if re.fullmatch(ICEBERG_METADATA, location.path):
        return location.path
    folder = f"{location.path}/metadata"
    with reading(location.shown):
        names = {info.base_name for info in location.filesystem.get_file_info(fs.FileSelector(folder))}
        versions = {name for name in names if re.fullmatch(ICEBERG_METADATA, name)}
        if "version-hint.text" not in names:
            last = max(versions, key=_first_number, default="")
            raise ScreeningError(
                f"The Iceberg table {location.shown} has no version hint, so only its catalog knows which version is "
                f"current. Give --input its metadata file, of which the newest is metadata/{last}, or its name with "
                "--format table."
            )
        with location.filesystem.open_input_stream(f"{folder}/version-hint.text", compression=None) as stream:
            hint = stream.read().decode().strip()
    return f"{folder}/{_hinted_name(hint, versions)}"


def _table_metadata(location: Location, path: str) -> Any:
    """Parse a metadata file. It may be compressed under either of two names, of which pyiceberg knows only one."""
    with open_stream(location.filesystem, path) as stream:
        return TableMetadataUtil.parse_raw(stream.read().decode())


@contextlib.contextmanager
def _reading_metadata(location: Location, version: int | None = None) -> Iterator[None]:
    """Explain a file that cannot be read, and turn any other failure into a reason to try Spark's connector."""
    try:
        yield
    except (ScreeningError, NeedsConnector):
        raise
    except OSError as error:
        raise ScreeningError(
            f"Cannot read the Iceberg table {location.shown}: {first_line(error)}. Its metadata names files by their "
            "whole paths, so it cannot be moved or copied. Restore them, or give a later --as-of."
        ) from None
    except Exception as error:  # The package's own errors share no class.
        if "equality delete" in str(error).lower():
            raise NeedsConnector("it has equality deletes", version) from error
        raise NeedsConnector(f"the package pyiceberg cannot read it ({first_line(error)})", version) from error


def _chosen_snapshot(table: Any, as_of: str | None, zone: Callable[[], str]) -> tuple[Any, Any]:
    """Return the snapshot that --as-of means, and its schema. It may be a branch, a tag, an id or a time.

    As in Spark, only the head of a branch has today's columns.
    """
    if as_of is None:
        return table.current_snapshot(), table.schema()
    reference = table.metadata.refs.get(as_of)
    if reference is not None:
        number = reference.snapshot_id
    elif is_version(as_of):
        number = int(as_of)
    else:
        number = version_at(as_of, zone(), [(entry.snapshot_id, entry.timestamp_ms) for entry in table.history()])
    snapshot = table.snapshot_by_id(number)
    if snapshot is None:
        known = ", ".join(str(each.snapshot_id) for each in table.snapshots()[-_SNAPSHOTS_SHOWN:]) or "none"
        raise ScreeningError(f"The table has no snapshot {number}. Its latest are: {known}. Correct --as-of.")
    if reference is not None and reference.snapshot_ref_type == "branch":
        return snapshot, table.schema()
    return snapshot, table.schemas().get(snapshot.schema_id, table.schema())


def _mapped_names(fields: Any) -> dict[int, list[str]]:
    """Return the names that a name mapping gives to each field id. Imported files have no ids, and go by these."""
    found = {field.field_id: list(field.names) for field in fields}
    for field in fields:
        found |= _mapped_names(field.fields)
    return found


def _field(field: Any, names: dict[int, list[str]], is_nested: bool = False) -> TableField:
    """Describe a field of the schema. `names` are the table's `_mapped_names`."""
    kind = field.field_type
    keys = [field.field_id, *names.get(field.field_id, ())]
    if is_nested and field.initial_default is not None:
        raise ValueError(f"its nested field {field.name!r} has a default")
    if isinstance(kind, types.StructType):
        return TableField.struct(field.name, keys, [_field(each, names, is_nested=True) for each in kind.fields])
    if isinstance(kind, types.ListType | types.MapType):
        inner = [kind.element_field] if isinstance(kind, types.ListType) else [kind.key_field, kind.value_field]
        return TableField.container(field.name, keys, [_field(each, names, is_nested=True) for each in inner])
    return TableField(field.name, schema_to_pyarrow(kind), keys)


def _identity_places(spec: Any) -> dict[int, int]:
    """Map the id of each column that a partition spec uses unchanged to its place among a file's partition values."""
    return {field.source_id: at for at, field in enumerate(spec.fields) if field.transform == IdentityTransform()}


def _constants(table: Any, schema: Any, files: Sequence[Any]) -> dict[str, pa.Array]:
    """Return the value that a column has in a file which does not store it: its partition value, or its default.

    Only the columns that have either are listed, each with the shape (files,).
    """
    places_by_spec = {number: _identity_places(spec) for number, spec in table.specs().items()}
    partition_ids = {field_id for places in places_by_spec.values() for field_id in places}
    found = {}
    for field in schema.fields:
        if field.initial_default is None and field.field_id not in partition_ids:
            continue
        values = []
        for file in files:
            place = places_by_spec[file.spec_id].get(field.field_id)
            values.append(field.initial_default if place is None else file.partition[place])
        found[field.name] = pa.array(values, schema_to_pyarrow(field.field_type))
    return found


def _deleted_positions(io: _Files, delete_file: Any) -> dict[str, Array]:
    """Return the rows that a delete file removes, by the path of each data file, with the shape (deleted rows,)."""
    with io.new_input(delete_file.file_path).open() as stream:
        if delete_file.file_format == FileFormat.PUFFIN:
            vectors = deletion_vectors_from_puffin_file(PuffinFile(stream.read()))
            return {each.referenced_data_file: each.to_vector().to_numpy() for each in vectors}
        if delete_file.file_format != FileFormat.PARQUET:
            raise ValueError(f"it has a delete file in {delete_file.file_format.name}")
        rows = pq.ParquetFile(stream, read_dictionary=["file_path"]).read(["file_path", "pos"])
    by_file = rows.unify_dictionaries().group_by("file_path").aggregate([("pos", "list")])
    paths = arrow.plain(by_file["file_path"]).to_pylist()
    return {path: np.asarray(found.values) for path, found in zip(paths, by_file["pos_list"], strict=True)}


def _deletes(io: _Files, tasks: Sequence[Any]) -> dict[int, bytes]:
    """Return the `packed_deletes` of each data file that has any, by the position of its scan task in `tasks`."""
    # A delete file may apply to many data files, and is read once for them all.
    tasks_by_delete_file = defaultdict(list)
    for at, task in enumerate(tasks):
        for delete_file in task.delete_files:
            tasks_by_delete_file[delete_file].append(at)
    deleted_bits: dict[int, Array] = {}
    for delete_file, places in tasks_by_delete_file.items():
        positions = _deleted_positions(io, delete_file)
        for at in places:
            file = tasks[at].file
            if file.file_path not in positions:
                continue
            if at in deleted_bits:
                is_deleted = np.unpackbits(deleted_bits[at], count=file.record_count)  # (rows,)
            else:
                is_deleted = np.zeros(file.record_count, np.uint8)
            is_deleted[positions[file.file_path]] = 1
            deleted_bits[at] = np.packbits(is_deleted)
    return {at: packed_deletes(np.unpackbits(bits)) for at, bits in deleted_bits.items()}


def iceberg_snapshot(
    location: Location, as_of: str | None, zone: Callable[[], str], condition: Condition | None
) -> Snapshot:
    """Return the snapshot that --as-of means, without the files that cannot meet the condition.

    `zone` returns the session's time zone. It is called only where that matters, since it may start Spark.
    """
    io = _Files(location)
    path = _metadata_file(location)
    with _reading_metadata(location):
        # `StaticTable.from_metadata` is avoided, since it would import any class that the table's properties name.
        metadata = _table_metadata(location, path)
        table = StaticTable((posixpath.basename(path),), metadata, path, io, NoopCatalog("none"))
        snapshot, schema = _chosen_snapshot(table, as_of, zone)
    if snapshot is None:
        raise ScreeningError(f"The table {location.shown} is empty: it has no snapshot. Check --input.")
    with _reading_metadata(location, snapshot.snapshot_id):
        if location.through_spark:
            raise NeedsConnector("pyarrow does not open its files", snapshot.snapshot_id)
        wanted = row_filter(condition, schema, table.schema()) if condition else AlwaysTrue()
        tasks = list(_Planner(metadata, io, wanted).plan_files(snapshot.manifests(io)))
        files = [task.file for task in tasks]
        if other_formats := {file.file_format.name for file in files} - {"PARQUET"}:
            raise NeedsConnector(f"it has files in {min(other_formats)}", snapshot.snapshot_id)
        names = _mapped_names(table.name_mapping() or ())
        return Snapshot(
            format="iceberg",
            version=snapshot.snapshot_id,
            schema=TableField.struct("", (), [_field(field, names) for field in schema.fields]),
            files=[File(path_in(location, file.file_path), file.file_size_in_bytes) for file in files],
            constants=_constants(table, schema, files),
            deletes=_deletes(io, tasks),
            is_filtered=condition is not None,
        )
