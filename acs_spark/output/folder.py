"""This module makes an output folder appear whole or not at all, and never at the cost of something else.

The files are written into a draft, which is a hidden folder beside the target, and the draft is then put in place.
"""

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
"""A file browser or Hadoop leaves these files behind, so they do not keep a folder from being replaced."""
_AT_FDCWD = -100
"""Linux's `renameat2` takes this value to mean that a relative path starts at the working directory."""
_RENAME_EXCHANGE = 2
"""This flag makes Linux's `renameat2` swap its two paths."""


@contextlib.contextmanager
def writing(target: Location, option: str = "--output") -> Iterator[None]:
    """Report a failure of the file system as an error about the folder that `option` names."""
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise ScreeningError(
            f"Cannot write to {target.shown}: {first_line(error)}. Choose another {option}, or check its "
            "permissions and free space."
        ) from None


def _check_parent(path: str) -> None:
    """Raise OSError unless the nearest existing parent of a local path is a folder that can be written."""
    parent = os.path.dirname(os.path.realpath(path))
    while not os.path.lexists(parent):
        parent = os.path.dirname(parent)
    if not (os.path.isdir(parent) and os.access(parent, os.W_OK | os.X_OK)):
        raise OSError(f"{parent} is not a writable folder")


def entries_to_replace(target: Location, option: str, *, overwrite: bool) -> list[fs.FileInfo] | None:
    """Return what the folder holds, less any harmless files, or None if it does not exist.

    The folder is refused if it cannot be written, if it is a file, or if it exists and `overwrite` is false.
    """
    with writing(target, option):
        kind = target.filesystem.get_file_info(target.path).type
        if target.is_local:
            _check_parent(target.path)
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
    """Refuse a folder that must not or cannot be written, and return whether it exists."""
    refuse_overlap(target, "--output", FILES, inputs)
    entries = entries_to_replace(target, "--output", overwrite=overwrite)
    if entries is None:
        return False
    foreign = sorted(entry.base_name for entry in entries if entry.base_name not in FILES or not entry.is_file)
    if entries and not foreign:
        # Files that have our names are ours only if their run.json is.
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
    """Return a new, hidden path in the same folder as `path`."""
    name = f".{posixpath.basename(path)}.{uuid.uuid4().hex[:8]}.tmp"
    return posixpath.join(posixpath.dirname(path), name)


def publish(target: Location, files: Mapping[str, bytes], *, overwrite: bool, inputs: Sequence[str] = ()) -> None:
    """Write the `files` into a draft, and put that in place. `inputs` are the URIs of what the run has read."""
    filesystem = target.filesystem
    path = os.path.realpath(target.path) if target.is_local else target.path
    draft = draft_beside(path)
    check(target, overwrite=overwrite, inputs=inputs)
    with writing(target):
        try:
            _write_draft(target, draft, files)
            # Another run may have finished meanwhile.
            exists = check(target, overwrite=overwrite, inputs=())
            if target.renames:
                put_in_place(target, draft, path, exists=exists)
            else:
                _copy_objects(filesystem, draft, path, list(files))
        finally:
            discard(filesystem, draft)


def _write_draft(target: Location, draft: str, files: Mapping[str, bytes]) -> None:
    """Write the files into the draft. On a local disk, wait until each has reached the disk."""
    if target.renames:
        target.filesystem.create_dir(draft)
    for name, data in files.items():
        with target.filesystem.open_output_stream(f"{draft}/{name}", compression=None) as stream:
            stream.write(data)
        if target.is_local:
            with open(f"{draft}/{name}", "rb+") as written:
                os.fsync(written.fileno())


def put_in_place(target: Location, draft: str, path: str, *, exists: bool) -> None:
    """Rename the draft to `path`. An earlier folder may be left at the draft's path, for the caller to discard."""
    if not exists:
        target.filesystem.move(draft, path)
        return
    is_swapped = target.is_local and _exchange(draft, path)
    if not is_swapped:
        _replace_in_two_steps(target.filesystem, draft, path)


def _replace_in_two_steps(filesystem: fs.FileSystem, draft: str, path: str) -> None:
    """Move the old folder aside and the draft into its place. If the second move fails, put the old folder back."""
    old = f"{draft}.old"
    try:
        filesystem.move(path, old)
        filesystem.move(draft, path)
    finally:
        if filesystem.get_file_info(path).type == fs.FileType.NotFound:
            filesystem.move(old, path)
        discard(filesystem, old)


def discard(filesystem: fs.FileSystem, path: str) -> None:
    """Delete a folder, if it exists and can be deleted."""
    with contextlib.suppress(OSError):
        filesystem.delete_dir(path)


def _exchange(first: str, second: str) -> bool:
    """Swap two folders in one step, where the system can. Return whether they were swapped."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if rename is None:
        return False
    status = rename(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE)
    return status == 0


def _copy_objects(filesystem: fs.FileSystem, draft: str, path: str, names: list[str]) -> None:
    """Copy the draft's files into place one by one, since an object store has no rename.

    run.json is deleted first and copied last. Without it, a mix of old and new files is never taken for a result.
    """
    stale = [name for name in FILES if name not in names]
    for name in (RUN, *stale):
        if filesystem.get_file_info(f"{path}/{name}").is_file:
            filesystem.delete_file(f"{path}/{name}")
    for name in names:
        filesystem.copy_file(f"{draft}/{name}", f"{path}/{name}")
