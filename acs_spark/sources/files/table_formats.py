"""Folders whose files are not all live: table formats, and the output of a streaming query."""

from __future__ import annotations

import contextlib
import json
import posixpath
import re
from collections.abc import Iterable, Sequence
from urllib.parse import unquote

from pyarrow import fs

from acs_spark.errors import ScreeningError, first_line

STREAM_LOG = "_spark_metadata"
ICEBERG_METADATA = r".*\.metadata\.json(\.gz)?"
_MARKS = {
    "_delta_log": ("delta", None),
    ".hoodie": ("hudi", None),
    "metadata": ("iceberg", rf"{ICEBERG_METADATA}|version-hint\.text"),
    "snapshot": ("paimon", r"snapshot-\d+"),
    STREAM_LOG: ("stream", None),
}
"""A folder's name, the format that it marks, and what it must hold if the name is a common one."""
TABLE_FORMATS = ("delta", "hudi", "iceberg", "paimon")


def find_marks(filesystem: fs.FileSystem, matches: Sequence[str], below: Iterable[str]) -> dict[str, str]:
    """The format of each marking folder that lies among the paths `below` the input, or beside one above it."""
    candidates = set()
    for path in below:
        parts = path.split("/")
        candidates |= {"/".join(parts[: index + 1]) for index, part in enumerate(parts) if part in _MARKS}
    above = set()
    for folder in map(posixpath.dirname, matches):
        while folder.strip("/") and folder not in above:
            above.add(folder)
            folder = posixpath.dirname(folder)
    paths = sorted(candidates | {f"{folder}/{name}" for folder in above for name in _MARKS})
    return {path: _MARKS[posixpath.basename(path)][0] for path in paths if _is_mark(filesystem, path)}


def _is_mark(filesystem: fs.FileSystem, path: str) -> bool:
    content = _MARKS[posixpath.basename(path)][1]
    with contextlib.suppress(OSError):  # parents may be closed to this user
        return filesystem.get_file_info(path).type == fs.FileType.Directory and (
            content is None or any(re.fullmatch(content, entry) for entry in _names_in(filesystem, path))
        )
    return False


def table_at(filesystem: fs.FileSystem, path: str) -> str | None:
    """The format of the Delta or Iceberg table that has this very path. Its data files are not listed."""
    if re.fullmatch(ICEBERG_METADATA, path):
        return "iceberg"
    return next(
        (_MARKS[name][0] for name in ("_delta_log", "metadata") if _is_mark(filesystem, f"{path}/{name}")), None
    )


def _names_in(filesystem: fs.FileSystem, folder: str) -> list[str]:
    return [info.base_name for info in filesystem.get_file_info(fs.FileSelector(folder))]


def committed_files(filesystem: fs.FileSystem, log: str) -> set[str]:
    """The files that a streaming sink's log lists, by name alone, since the folder may have been moved."""
    batches = {
        int(found[1]): found
        for name in _names_in(filesystem, log)
        if (found := re.fullmatch(r"(\d+)(\.compact)?", name))
    }
    first = max((number for number, found in batches.items() if found[2]), default=0)
    live: set[str] = set()
    try:
        for number in range(first, max(batches, default=-1) + 1):
            if number not in batches:
                raise ValueError(f"batch {number} is absent")
            with filesystem.open_input_stream(f"{log}/{batches[number][0]}", compression=None) as stream:
                version, *entries = stream.read().decode().splitlines()
            if version != "v1":
                raise ValueError(f"batch {number} has the version {version[:20]!r}")
            for entry in map(json.loads, filter(None, entries)):
                name = tail_of(unquote(entry["path"]))
                (live.discard if entry.get("action") == "delete" else live.add)(name)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ScreeningError(
            f"Cannot tell the live files from the stale ones by the log {log}: {first_line(error)}. Restore it, or "
            "copy the live files to another folder and read that with --format parquet."
        ) from None
    return live


def tail_of(path: str) -> str:
    """A file's name, with the partition folders that hold it."""
    *folders, name = path.split("/")
    while folders and "=" in folders[-1]:
        name = f"{folders.pop()}/{name}"
    return name
