"""This module reads from a Delta log the two things that the `deltalake` package gives otherwise than Spark.

They are the time of each commit, and the text of each file's partition values.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import unquote

import pyarrow.parquet as pq
from pyarrow import fs

from acs_spark.notices import Notice
from acs_spark.sources.lakehouse.snapshot import version_at
from acs_spark.storage.locations import Location

_FILE_CLOCK = "the modification times of the log's files"
_COMMIT_CLOCK = "the in-commit timestamps"


def _log_files(location: Location, folder: str = "") -> list[fs.FileInfo]:
    selector = fs.FileSelector(f"{location.path}/_delta_log{folder}", allow_not_found=True)
    return sorted(location.filesystem.get_file_info(selector), key=lambda info: info.base_name)


def _actions(location: Location, path: str) -> Iterator[dict[str, Any]]:
    """The actions of a commit are all read. Of a checkpoint in Parquet, only the added files are."""
    with location.filesystem.open_input_file(path) as file:
        if path.endswith(".parquet"):
            yield from pq.ParquetFile(file).read(["add.path", "add.partitionValues"]).to_pylist()
        else:
            yield from map(json.loads, filter(bytes.strip, file.read().splitlines()))


def _commit_info(location: Location, commit: fs.FileInfo) -> dict[str, Any]:
    return next((action["commitInfo"] for action in _actions(location, commit.path) if "commitInfo" in action), {})


def version_at_time(table: Any, location: Location, as_of: str, zone: str) -> tuple[int, str, list[Notice]]:
    """The version at a time is the one that Spark's connector reads. Its clock, and any notice, come with it."""
    commits = {
        int(info.base_name[:20]): info for info in _log_files(location) if re.fullmatch(r"\d{20}\.json", info.base_name)
    }
    settings = table.metadata().configuration
    first_stamped = table.version() + 1
    if settings.get("delta.enableInCommitTimestamps", "").lower() == "true":
        first_stamped = int(settings.get("delta.inCommitTimestampEnablementVersion", 0))
    history: list[tuple[int, int]] = []
    for version, commit in commits.items():
        if version >= first_stamped:
            written = _commit_info(location, commit).get("inCommitTimestamp") or commit.mtime_ns // 10**6
        else:
            written = commit.mtime_ns // 10**6
        # A commit whose clock ran behind still comes after the one before it.
        history.append((version, max(written, history[-1][1] + 1) if history else written))
    version = version_at(as_of, zone, history)
    if version >= first_stamped:
        return version, _COMMIT_CLOCK, []
    recorded: list[tuple[int, Any]] = [
        (at, _commit_info(location, commits[at]).get("timestamp")) for at in (version, version + 1) if at in commits
    ]
    if all(written for _, written in recorded) and version_at(as_of, zone, [(-1, -(2**63)), *recorded]) == version:
        return version, _FILE_CLOCK, []
    notice = Notice(
        "table-version",
        f"--as-of {as_of} is version {version} by {_FILE_CLOCK}, which is the clock that Spark uses. The commits "
        "themselves record other times, or none. To be sure, give --as-of a version.",
    )
    return version, _FILE_CLOCK, [notice]


def partition_texts(location: Location, version: int, paths: Sequence[str]) -> list[dict[str, str | None]]:
    """The partition values of each of these data files are returned as the log spells them."""
    numbered = [info for info in _log_files(location) if re.match(r"\d{20}\.", info.base_name)]
    newest_first = [info for info in reversed(numbered) if int(info.base_name[:20]) <= version]
    wanted = set(map(unquote, paths))
    found: dict[str, dict[str, str | None]] = {}
    for info in (*newest_first, *_log_files(location, "/_sidecars")):
        if len(found) == len(wanted):
            break
        if info.extension not in ("json", "parquet") or ".compacted." in info.base_name:
            continue
        for added in filter(None, (action.get("add") for action in _actions(location, info.path))):
            if (path := unquote(added["path"])) in wanted:
                found.setdefault(path, dict(added["partitionValues"]))
    return [found[unquote(path)] for path in paths]
