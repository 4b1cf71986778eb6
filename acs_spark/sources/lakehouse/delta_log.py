"""This module reads from a Delta log the two things that the `deltalake` package gives otherwise than Spark.

They are the time of each commit, and the text of each file's partition values. The name of a commit's file, or of a
checkpoint's, starts with its version.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow.parquet as pq
from pyarrow import fs

from acs_spark.notices import Notice
from acs_spark.sources.lakehouse.snapshot import version_at
from acs_spark.storage.locations import Location

_FILE_CLOCK = "the modification times of the log's files"
_COMMIT_CLOCK = "the in-commit timestamps"
_VERSION_DIGITS = 20
"""The Delta protocol pads a version to this many digits in a file's name."""
_BEFORE_ALL_VERSIONS = (-1, -(2**63))
"""A history that starts with this entry has a version, -1, for even the earliest time."""


class ChosenVersion(NamedTuple):
    """A chosen version is the one that --as-of means. If that is a time, `clock` names what dated the commits."""

    version: int
    clock: str = ""
    notices: Sequence[Notice] = ()


def _log_files(location: Location, folder: str = "") -> list[fs.FileInfo]:
    """Return the files in the log, or in a `folder` inside it, in order of name."""
    selector = fs.FileSelector(f"{location.path}/_delta_log{folder}", allow_not_found=True)
    return sorted(location.filesystem.get_file_info(selector), key=lambda info: info.base_name)


def _version_of(log_file: fs.FileInfo) -> int:
    return int(log_file.base_name[:_VERSION_DIGITS])


def _actions(location: Location, path: str) -> Iterator[dict[str, Any]]:
    """Yield all the actions of a file in JSON, or only the added files of a checkpoint in Parquet."""
    with location.filesystem.open_input_file(path) as file:
        if path.endswith(".parquet"):
            yield from pq.ParquetFile(file).read(["add.path", "add.partitionValues"]).to_pylist()
        else:
            yield from (json.loads(line) for line in file.read().splitlines() if line.strip())


def _commit_info(location: Location, commit: fs.FileInfo) -> dict[str, Any]:
    """Return what a commit records about itself, which may be nothing."""
    return next((action["commitInfo"] for action in _actions(location, commit.path) if "commitInfo" in action), {})


def _first_stamped_version(table: Any) -> int:
    """Return the first version that has an in-commit timestamp, or one beyond the latest if none has."""
    settings = table.metadata().configuration
    if settings.get("delta.enableInCommitTimestamps", "").lower() == "true":
        return int(settings.get("delta.inCommitTimestampEnablementVersion", 0))
    return table.version() + 1


def _history(location: Location, commits: Mapping[int, fs.FileInfo], first_stamped: int) -> list[tuple[int, int]]:
    """Return each version with the time that Spark gives it, in milliseconds since 1970, oldest first."""
    history: list[tuple[int, int]] = []
    for version, commit in commits.items():
        stamp = _commit_info(location, commit).get("inCommitTimestamp") if version >= first_stamped else None
        written = stamp or commit.mtime_ns // 10**6
        if history:  # A commit whose clock ran behind still comes after the one before it.
            written = max(written, history[-1][1] + 1)
        history.append((version, written))
    return history


def version_at_time(table: Any, location: Location, as_of: str, zone: str) -> ChosenVersion:
    """Return the version that Spark's connector reads for the time `as_of`.

    A notice comes with it if the files' times decided, and the times that the commits record do not confirm that.
    """
    commits = {
        _version_of(info): info for info in _log_files(location) if re.fullmatch(r"\d{20}\.json", info.base_name)
    }
    first_stamped = _first_stamped_version(table)
    version = version_at(as_of, zone, _history(location, commits, first_stamped))
    if version >= first_stamped:
        return ChosenVersion(version, _COMMIT_CLOCK)
    recorded: list[tuple[int, Any]] = [
        (at, _commit_info(location, commits[at]).get("timestamp")) for at in (version, version + 1) if at in commits
    ]
    are_recorded = all(written for _, written in recorded)
    if are_recorded and version_at(as_of, zone, [_BEFORE_ALL_VERSIONS, *recorded]) == version:
        return ChosenVersion(version, _FILE_CLOCK)
    notice = Notice(
        "table-version",
        f"--as-of {as_of} is version {version} by {_FILE_CLOCK}, which is the clock that Spark uses. The commits "
        "themselves record other times, or none. To be sure, give --as-of a version.",
    )
    return ChosenVersion(version, _FILE_CLOCK, [notice])


def partition_texts(location: Location, version: int, paths: Sequence[str]) -> list[dict[str, str | None]]:
    """Return the partition values of each of these data files, as the log spells them at this version."""
    numbered = [info for info in _log_files(location) if re.match(r"\d{20}\.", info.base_name)]
    newest_first = [info for info in reversed(numbered) if _version_of(info) <= version]
    wanted = set(map(unquote, paths))
    found: dict[str, dict[str, str | None]] = {}
    for info in (*newest_first, *_log_files(location, "/_sidecars")):
        if len(found) == len(wanted):
            break
        if info.extension not in ("json", "parquet") or ".compacted." in info.base_name:
            continue
        for action in _actions(location, info.path):
            added = action.get("add")
            if not added:
                continue
            path = unquote(added["path"])
            if path in wanted:
                found.setdefault(path, dict(added["partitionValues"]))
    return [found[unquote(path)] for path in paths]
