"""Make an output folder appear whole or not at all, and never at the cost of something else."""

from __future__ import annotations

import contextlib
import ctypes
import os
import posixpath
import sys
import uuid
from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa
from pyarrow import fs

from acs_spark.errors import ScreeningError, first_line, listing
from acs_spark.output.overlap import refuse_overlap
from acs_spark.output.serialization import FILES, RUN, read_run
from acs_spark.storage.locations import Location

_HARMLESS = {".DS_Store", "Thumbs.db", *(f".{name}.crc" for name in FILES)}
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


@contextlib.contextmanager
def writing(target: Location, option: str = "--output") -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise ScreeningError(
            f"Cannot write to {target.shown}: {first_line(error)}. Choose another {option}, or check its "
            "permissions and free space."
        ) from None


def entries_to_replace(target: Location, option: str, *, overwrite: bool) -> list[fs.FileInfo] | None:
    """What the folder holds; None if it does not exist. It is refused if it cannot be written."""
    with writing(target, option):
        kind = target.filesystem.get_file_info(target.path).type
        if target.is_local:
            parent = os.path.dirname(os.path.realpath(target.path))
            while not os.path.lexists(parent):
                parent = os.path.dirname(parent)
            if not (os.path.isdir(parent) and os.access(parent, os.W_OK | os.X_OK)):
                raise OSError(f"{parent} is not a writable folder")
        if kind == fs.FileType.NotFound:
            return None
        what = option.removeprefix("--").title()
        if kind == fs.FileType.File:
            raise ScreeningError(f"{what} {target.shown} is a file. Choose another {option}.")
        if not overwrite:
            raise ScreeningError(
                f"{what} folder {target.shown} already exists. Choose another {option}, or give --overwrite."
            )
        entries = target.filesystem.get_file_info(fs.FileSelector(target.path))
    return [entry for entry in entries if entry.base_name not in _HARMLESS]


def check(target: Location, *, overwrite: bool, inputs: Sequence[str]) -> bool:
    """Refuse a folder that must not or cannot be written. Returns whether it exists."""
    refuse_overlap(target, "--output", FILES, inputs)
    if (entries := entries_to_replace(target, "--output", overwrite=overwrite)) is None:
        return False
    foreign = sorted(entry.base_name for entry in entries if entry.base_name not in FILES or not entry.is_file)
    if entries and not foreign:
        try:
            read_run(target)
        except (OSError, ValueError):
            foreign = sorted(entry.base_name for entry in entries)
    if foreign:
        raise ScreeningError(
            f"Output folder {target.shown} is not just a result of acs-spark: it holds {listing(foreign)}. It is never "
            "replaced. Choose another --output, or move those files."
        )
    return True


def draft_beside(path: str) -> str:
    return posixpath.join(posixpath.dirname(path), f".{posixpath.basename(path)}.{uuid.uuid4().hex[:8]}.tmp")


def publish(target: Location, files: Mapping[str, bytes], *, overwrite: bool, inputs: Sequence[str] = ()) -> None:
    """Write a hidden draft beside the folder, then put it in place."""
    filesystem = target.filesystem
    path = os.path.realpath(target.path) if target.is_local else target.path
    draft = draft_beside(path)
    check(target, overwrite=overwrite, inputs=inputs)
    with writing(target):
        try:
            if target.renames:
                filesystem.create_dir(draft)
            for name, data in files.items():
                with filesystem.open_output_stream(f"{draft}/{name}", compression=None) as stream:
                    stream.write(data)
                if target.is_local:
                    with open(f"{draft}/{name}", "rb+") as written:
                        os.fsync(written.fileno())
            exists = check(target, overwrite=overwrite, inputs=())  # another run may have finished meanwhile
            if not target.renames:
                _copy_objects(filesystem, draft, path, list(files))
            else:
                put_in_place(target, draft, path, exists=exists)
        finally:
            discard(filesystem, draft)


def put_in_place(target: Location, draft: str, path: str, *, exists: bool) -> None:
    if not exists:
        target.filesystem.move(draft, path)
    elif not (target.is_local and _exchange(draft, path)):
        _replace_in_two_steps(target.filesystem, draft, path)


def _replace_in_two_steps(filesystem: fs.FileSystem, draft: str, path: str) -> None:
    old = f"{draft}.old"
    try:
        filesystem.move(path, old)
        filesystem.move(draft, path)
    finally:
        if filesystem.get_file_info(path).type == fs.FileType.NotFound:
            filesystem.move(old, path)
        discard(filesystem, old)


def discard(filesystem: fs.FileSystem, path: str) -> None:
    with contextlib.suppress(OSError):
        filesystem.delete_dir(path)


def _exchange(first: str, second: str) -> bool:
    """Swap two folders in one step, where the system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return (
        rename is not None
        and rename(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE) == 0
    )


def _copy_objects(filesystem: fs.FileSystem, draft: str, path: str, names: list[str]) -> None:
    """An object store has no rename. Without run.json, a mix of old and new files is never taken for a result."""
    for name in (RUN, *(name for name in FILES if name not in names)):
        if filesystem.get_file_info(f"{path}/{name}").is_file:
            filesystem.delete_file(f"{path}/{name}")
    for name in names:
        filesystem.copy_file(f"{draft}/{name}", f"{path}/{name}")
