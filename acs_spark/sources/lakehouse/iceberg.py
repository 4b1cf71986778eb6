"""A snapshot of an Iceberg table, by the `pyiceberg` package."""

from __future__ import annotations

import contextlib
import itertools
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


class _Files(PyArrowFileIO):
    """Opens what the metadata names through the input's own file system, with its endpoint and credentials."""

    def __init__(self, location: Location) -> None:
        super().__init__()
        self.location = location

    def new_input(self, location: str) -> PyArrowFile:
        return PyArrowFile(location, path_in(self.location, location), self.location.filesystem)


class _Planner(ManifestGroupPlanner):
    def _build_residual_evaluator(self, spec_id: int) -> Any:
        """We apply the whole condition to the rows. pyiceberg's own residuals fail on a partition that is null."""
        evaluator = residual_evaluator_of(PartitionSpec(), AlwaysTrue(), True, self.table_metadata.schema())
        return lambda _: evaluator


def _metadata_file(location: Location) -> str:
    if re.fullmatch(ICEBERG_METADATA, location.path):
        return location.path
    filesystem, folder = location.filesystem, f"{location.path}/metadata"
    with reading(location.shown):
        names = {info.base_name for info in filesystem.get_file_info(fs.FileSelector(folder))}
        versions = {name for name in names if re.fullmatch(ICEBERG_METADATA, name)}
        if "version-hint.text" not in names:
            last = max(versions, key=lambda name: [int(digits) for digits in re.findall(r"\d+", name)[:1]], default="")
            raise ScreeningError(
                f"The Iceberg table {location.shown} has no version hint, so only its catalog knows which version is "
                f"current. Give --input its metadata file, of which the newest is metadata/{last}, or its name with "
                "--format table."
            )
        with filesystem.open_input_stream(f"{folder}/version-hint.text", compression=None) as stream:
            hint = stream.read().decode().strip()
    numbered = {int(found[1]): name for name in versions if (found := re.match(r"v(\d+)\.", name))}
    if hint.isdigit() and int(hint) in numbered:  # the hint is written after the commit, so it can lag
        return f"{folder}/{numbered[next(at for at in itertools.count(int(hint)) if at + 1 not in numbered)]}"
    return f"{folder}/{hint if hint in versions else hint + '.metadata.json'}"


def _table_metadata(location: Location, path: str) -> Any:
    """The metadata may be compressed under either of two names, of which pyiceberg knows only one."""
    with open_stream(location.filesystem, path) as stream:
        return TableMetadataUtil.parse_raw(stream.read().decode())


@contextlib.contextmanager
def _reading_metadata(location: Location, version: int | None = None) -> Iterator[None]:
    try:
        yield
    except (ScreeningError, NeedsConnector):
        raise
    except OSError as error:
        raise ScreeningError(
            f"Cannot read the Iceberg table {location.shown}: {first_line(error)}. Its metadata names files by their "
            "whole paths, so it cannot be moved or copied. Restore them, or give a later --as-of."
        ) from None
    except Exception as error:  # the package's own errors share no class
        cause = "it has equality deletes" if "equality delete" in str(error).lower() else None
        raise NeedsConnector(cause or f"the package pyiceberg cannot read it ({first_line(error)})", version) from error


def _chosen_snapshot(table: Any, as_of: str | None, zone: Callable[[], str]) -> tuple[Any, Any]:
    """A snapshot and its schema. As in Spark, only the head of a branch has today's columns."""
    reference = table.metadata.refs.get(as_of)
    if as_of is None:
        return table.current_snapshot(), table.schema()
    if reference is not None:
        number = reference.snapshot_id
    elif is_version(as_of):
        number = int(as_of)
    else:
        number = version_at(as_of, zone(), [(entry.snapshot_id, entry.timestamp_ms) for entry in table.history()])
    if (snapshot := table.snapshot_by_id(number)) is None:
        known = ", ".join(str(each.snapshot_id) for each in table.snapshots()[-3:]) or "none"
        raise ScreeningError(f"The table has no snapshot {number}. Its latest are: {known}. Correct --as-of.")
    is_branch = reference is not None and reference.snapshot_ref_type == "branch"
    return snapshot, table.schema() if is_branch else table.schemas().get(snapshot.schema_id, table.schema())


def _mapped_names(fields: Any) -> dict[int, list[str]]:
    """For files that were imported, and so have no field ids."""
    found = {field.field_id: list(field.names) for field in fields}
    for field in fields:
        found |= _mapped_names(field.fields)
    return found


def _field(field: Any, names: dict[int, list[str]], is_nested: bool = False) -> TableField:
    kind, keys = field.field_type, [field.field_id, *names.get(field.field_id, ())]
    if is_nested and field.initial_default is not None:
        raise ValueError(f"its nested field {field.name!r} has a default")
    if isinstance(kind, types.StructType):
        return TableField.struct(field.name, keys, [_field(each, names, True) for each in kind.fields])
    if isinstance(kind, types.ListType | types.MapType):
        inner = [kind.element_field] if isinstance(kind, types.ListType) else [kind.key_field, kind.value_field]
        return TableField.container(field.name, keys, [_field(each, names, True) for each in inner])
    return TableField(field.name, schema_to_pyarrow(kind), keys)


def _constants(table: Any, schema: Any, files: Sequence[Any]) -> dict[str, pa.Array]:
    places = {
        number: {each.source_id: at for at, each in enumerate(spec.fields) if each.transform == IdentityTransform()}
        for number, spec in table.specs().items()
    }
    partitioned, found = {source for of_spec in places.values() for source in of_spec}, {}
    for field in schema.fields:
        if field.initial_default is not None or field.field_id in partitioned:
            at = (places[file.spec_id].get(field.field_id) for file in files)
            values = [
                field.initial_default if i is None else file.partition[i] for file, i in zip(files, at, strict=True)
            ]
            found[field.name] = pa.array(values, schema_to_pyarrow(field.field_type))
    return found


def _deleted_positions(io: _Files, delete_file: Any) -> dict[str, Array]:
    """By data file."""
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
    users = defaultdict(list)
    for at, task in enumerate(tasks):
        for delete_file in task.delete_files:
            users[delete_file].append(at)
    masks: dict[int, Array] = {}
    for delete_file, places in users.items():
        positions = _deleted_positions(io, delete_file)
        for at in (at for at in places if tasks[at].file.file_path in positions):
            count = tasks[at].file.record_count
            is_deleted = np.unpackbits(masks[at], count=count) if at in masks else np.zeros(count, np.uint8)
            is_deleted[positions[tasks[at].file.file_path]] = 1
            masks[at] = np.packbits(is_deleted)
    return {at: packed_deletes(np.unpackbits(bits)) for at, bits in masks.items()}


def iceberg_snapshot(
    location: Location, as_of: str | None, zone: Callable[[], str], condition: Condition | None
) -> Snapshot:
    io, path = _Files(location), _metadata_file(location)
    with _reading_metadata(location):
        # Not `StaticTable.from_metadata`, which would import any class that the table's properties name.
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
        if others := {file.file_format.name for file in files} - {"PARQUET"}:
            raise NeedsConnector(f"it has files in {min(others)}", snapshot.snapshot_id)
        names = _mapped_names(table.name_mapping() or ())
        return Snapshot(
            "iceberg",
            snapshot.snapshot_id,
            TableField.struct("", (), [_field(field, names) for field in schema.fields]),
            [File(path_in(location, file.file_path), file.file_size_in_bytes) for file in files],
            _constants(table, schema, files),
            _deletes(io, tasks),
            is_filtered=condition is not None,
        )
