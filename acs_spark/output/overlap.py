"""This module holds the one check that keeps --output, --export and --combine off the files that a run reads."""

from __future__ import annotations

import contextlib
import fnmatch
import os
import posixpath
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from acs_spark.errors import ScreeningError
from acs_spark.storage.locations import Location, without_secrets

_SAME_SCHEMES = {
    **dict.fromkeys(["s3a", "s3n"], "s3"),
    **dict.fromkeys(["abfss", "wasb", "wasbs", "az"], "abfs"),
    **dict.fromkeys(["webhdfs", "swebhdfs"], "hdfs"),
    "gcs": "gs",
}
"""Several schemes reach the same store. Each key here counts as its value."""
_URI = re.compile(r"(?s)([a-zA-Z][\w+.-]+):(?://([^/]*))?(/.*|)")
"""The pattern captures a URI's scheme, its host and its path."""


class Address(NamedTuple):
    """An address is a path or a URI in the one spelling that all its spellings share."""

    scheme: str
    host: str
    parts: tuple[str, ...]
    """`parts` holds the names between the slashes of the path."""

    @classmethod
    def of(cls, uri: str) -> Address:
        """Return the address of a URI or of a local path."""
        found = _URI.fullmatch(uri)
        scheme, host, path = found.groups("") if found else ("file", "", uri)
        scheme = _SAME_SCHEMES.get(scheme.lower(), scheme.lower())
        if scheme == "file":
            return cls(scheme, "", _parts(os.path.realpath(path)))
        # Hadoop fills in a port that is left out, and Azure serves one container under two host names.
        host = re.sub(r":\d+$|\.(dfs|blob)\.core\..*", "", host.lower())
        # The text before an @ is the container in Azure, and only a user's credentials elsewhere.
        if scheme != "abfs":
            host = host.rpartition("@")[2]
        host = host.replace("localhost", "127.0.0.1")
        return cls(scheme, host, _parts(posixpath.normpath(path or "/")))

    def shares_a_store_with(self, other: Address) -> bool:
        """Tell whether the two may be in one store. A URI with no host means the default one, which may be any."""
        return self.scheme == other.scheme and (self.host == other.host or not self.host or not other.host)

    def holds(self, other: Address) -> bool:
        """Tell whether the other address is this one, or lies below it."""
        if not self.shares_a_store_with(other):
            return False
        if other.parts[: len(self.parts)] == self.parts:
            return True
        if self.scheme != "file":
            return False
        # A second mount, or a disk that ignores letter case, gives one folder two real paths.
        with contextlib.suppress(OSError):
            own = os.stat("/" + "/".join(self.parts))
            return any(_is_same_file(own, other.parts[:depth]) for depth in range(1, len(other.parts) + 1))
        return False


def _parts(path: str) -> tuple[str, ...]:
    return tuple(filter(None, path.split("/")))


def _is_same_file(status: os.stat_result, parts: Sequence[str]) -> bool:
    """Tell whether the local path with these `parts` exists, and is the file that has this `status`."""
    try:
        return os.path.samestat(status, os.stat("/" + "/".join(parts)))
    except OSError:
        return False


def _glob_reaches(pattern: Sequence[str], parts: Sequence[str]) -> bool:
    """Tell whether a glob matches a file, or a folder above it. Both are given as the parts of their paths."""
    if not pattern or not parts:
        return not pattern
    if pattern[0] == "**":
        return _glob_reaches(pattern[1:], parts) or _glob_reaches(pattern, parts[1:])
    return fnmatch.fnmatchcase(parts[0], pattern[0]) and _glob_reaches(pattern[1:], parts[1:])


def _would_be_read(folder: Address, names: Sequence[str], source: Address) -> bool:
    """Tell whether the next run on `source` would read files of these `names` in the folder.

    A folder whose name starts with an underscore or a dot is hidden from it.
    """
    if folder.parts and folder.parts[-1].startswith(("_", ".")):
        return False
    if source.holds(folder):
        return True
    reached = (_glob_reaches(source.parts, (*folder.parts, name)) for name in names)
    return source.shares_a_store_with(folder) and any(reached)


def _holds_under_another_host(target: Location, folder: Address, source: Address) -> bool:
    """Tell whether the folder may hold the input, though their hosts differ.

    A Hadoop cluster answers to several names, so a file that the folder has at the input's path may be the input.
    """
    are_in_hadoop = {folder.scheme, source.scheme} <= {"hdfs", "viewfs"}
    if not are_in_hadoop or not source.parts or source.parts[:-1] != folder.parts:
        return False
    with contextlib.suppress(OSError):
        return target.filesystem.get_file_info(f"{target.path}/{source.parts[-1]}").is_file
    return False


def _refusal(target: Location, option: str, other: str, why: str) -> ScreeningError:
    """Return the error for a folder that `option` names, and that overlaps the path `other`."""
    what = option.removeprefix("--").title()
    shown = without_secrets(other).removeprefix("file://")
    return ScreeningError(f"{what} folder {target.shown} overlaps {shown}: {why}. Choose another {option}.")


def refuse_overlap(target: Location, option: str, names: Sequence[str], inputs: Iterable[str]) -> None:
    """Refuse a folder that holds an input, or whose files the next run would read as input.

    `names` are those of the files that the folder is to get. `inputs` are URIs of files, folders and globs.
    """
    folder = Address.of(target.uri_of(target.path))
    for uri in inputs:
        source = Address.of(uri)
        if folder.holds(source) or _holds_under_another_host(target, folder, source):
            raise _refusal(target, option, uri, "it holds the input, so it is never replaced")
        if _would_be_read(folder, names, source):
            raise _refusal(target, option, uri, "it lies inside the input, where the next run would read it as data")


def refuse_nesting(export: Location, output: Location) -> None:
    """Refuse an export and an output folder of which one holds the other."""
    first = Address.of(export.uri_of(export.path))
    second = Address.of(output.uri_of(output.path))
    if first.holds(second) or second.holds(first):
        raise _refusal(export, "--export", output.shown, "this run writes its result there")
