"""This module recognises folders whose files are not all live: table formats, and a streaming query's output."""

from __future__ import annotations

import contextlib
import json
import posixpath
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from urllib.parse import unquote

from pyarrow import fs

from acs_spark.errors import ScreeningError, first_line


class _Mark(NamedTuple):
    """A mark is a folder, such as _delta_log, which shows the format of the folder that holds it."""

    format: str
    content: str | None = None
    """A mark with a common name must hold an entry whose name matches this pattern."""


STREAM_LOG = "_spark_metadata"
ICEBERG_METADATA = r".*\.metadata\.json(\.gz)?"
_MARKS = {
    "_delta_log": _Mark("delta"),
    ".hoodie": _Mark("hudi"),
    "metadata": _Mark("iceberg", rf"{ICEBERG_METADATA}|version-hint\.text"),
    "snapshot": _Mark("paimon", r"snapshot-\d+"),
    STREAM_LOG: _Mark("stream"),
}
"""The marks are listed by the name of their folder."""
TABLE_FORMATS = ("delta", "hudi", "iceberg", "paimon")


def find_marks(filesystem: fs.FileSystem, matches: Sequence[str], below: Iterable[str]) -> dict[str, str]:
    """Return the format of each mark, by its path.

    Marks are sought along the paths `below` the input, and in every folder above the `matches` of the input's path.
    """
    candidates = set()
    for path in below:
        parts = path.split("/")
        candidates |= {"/".join(parts[: index + 1]) for index, part in enumerate(parts) if part in _MARKS}
    for folder in _folders_above(matches):
        candidates |= {f"{folder}/{name}" for name in _MARKS}
    return {path: _MARKS[posixpath.basename(path)].format for path in sorted(candidates) if _is_mark(filesystem, path)}


def _folders_above(paths: Sequence[str]) -> set[str]:
    """Return every folder that holds one of the paths at any depth, except for the file system's root."""
    above = set()
    for folder in map(posixpath.dirname, paths):
        while folder.strip("/") and folder not in above:
            above.add(folder)
            folder = posixpath.dirname(folder)
    return above


def _is_mark(filesystem: fs.FileSystem, path: str) -> bool:
    """Return whether a path that has the name of a mark is a folder, and holds what that mark must."""
    content = _MARKS[posixpath.basename(path)].content
    # The folders above the input may be closed to this user.
    with contextlib.suppress(OSError):
        if filesystem.get_file_info(path).type != fs.FileType.Directory:
            return False
        return content is None or any(re.fullmatch(content, entry) for entry in _names_in(filesystem, path))
    return False


def table_at(filesystem: fs.FileSystem, path: str) -> str | None:
    """Return the format of the Delta or Iceberg table at this very path, if any, without listing its data files."""
    if re.fullmatch(ICEBERG_METADATA, path):
        return "iceberg"
    for name in ("_delta_log", "metadata"):
        if _is_mark(filesystem, f"{path}/{name}"):
            return _MARKS[name].format
    return None


def _names_in(filesystem: fs.FileSystem, folder: str) -> list[str]:
    return [info.base_name for info in filesystem.get_file_info(fs.FileSelector(folder))]


def committed_files(filesystem: fs.FileSystem, log: str) -> set[str]:
    """Return the files that a streaming sink's log lists, as `tail_of` names them, since the folder may have moved."""
    # The log has a file for each micro-batch of the query. A compacted one replaces all that came before it.
    log_files = {}
    for name in _names_in(filesystem, log):
        if found := re.fullmatch(r"(\d+)(\.compact)?", name):
            log_files[int(found[1])] = name
    first = max((number for number, name in log_files.items() if name.endswith(".compact")), default=0)
    last = max(log_files, default=-1)
    live: set[str] = set()
    try:
        for number in range(first, last + 1):
            if number not in log_files:
                raise ValueError(f"batch {number} is absent")
            with filesystem.open_input_stream(f"{log}/{log_files[number]}", compression=None) as stream:
                version, *entries = stream.read().decode().splitlines()
            if version != "v1":
                raise ValueError(f"batch {number} has the version {version[:20]!r}")
            for entry in map(json.loads, filter(None, entries)):
                tail = tail_of(unquote(entry["path"]))
                if entry.get("action") == "delete":
                    live.discard(tail)
                else:
                    live.add(tail)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ScreeningError(
            f"Cannot tell the live files from the stale ones by the log {log}: {first_line(error)}. Restore it, or "
            "copy the live files to another folder and read that with --format parquet."
        ) from None
    return live


def tail_of(path: str) -> str:
    """Return a file's name, with the partition folders that hold it."""
    *folders, tail = path.split("/")
    while folders and "=" in folders[-1]:
        tail = f"{folders.pop()}/{tail}"
    return tail
