"""Find the files behind a path, their format, and the columns that Hive folders spell out."""

from __future__ import annotations

import contextlib
import fnmatch
import posixpath
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from acs_spark.engines.base import Engine, Items
from acs_spark.errors import ScreeningError, counted, first_line, listing
from acs_spark.sources import arrow
from acs_spark.storage.locations import Location

_TASK_BYTES = 64 * 2**20
COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd"}
_FORMATS = {
    **dict.fromkeys([".parquet", ".parq", ".pq"], "parquet"),
    **dict.fromkeys([".csv", ".tsv", ".tab", ".data"], "csv"),
    **dict.fromkeys([".libsvm", ".svm", ".svmlight"], "libsvm"),
    **dict.fromkeys([".json", ".jsonl", ".ndjson"], "json"),
    ".orc": "orc",
    ".avro": "avro",
}
_LIBSVM_LINE = re.compile(rb"^[-+.\d]\S*(?:[ \t]+qid:\d+)?[ \t]+\d+:[-+.\d]+(?:[eE][-+]?\d+)?(?:\s|$)", re.MULTILINE)


class File(NamedTuple):
    path: str
    size: int


@contextlib.contextmanager
def reading(path: str) -> Iterator[None]:
    """Turn a failure to read into an error that names the file."""
    try:
        yield
    except MemoryError:
        raise
    except (OSError, EOFError, pa.ArrowException) as error:
        raise ScreeningError(
            f"Cannot read {path}: {first_line(error)}. If it is truncated or corrupt, replace or remove it. "
            "On a cluster, every executor must see this path."
        ) from error


def _compression(filesystem: fs.FileSystem, path: str) -> str | None:
    with filesystem.open_input_stream(path, compression=None) as stream:
        is_gzip = stream.read(2) == b"\x1f\x8b"
    return "gzip" if is_gzip else COMPRESSIONS.get(posixpath.splitext(path)[1].lower())


def is_compressed(filesystem: fs.FileSystem, path: str) -> bool:
    return _compression(filesystem, path) is not None


def open_stream(filesystem: fs.FileSystem, path: str) -> pa.NativeFile:
    """The file's bytes, decompressed."""
    return filesystem.open_input_stream(path, compression=_compression(filesystem, path))


def _extension(path: str) -> str:
    stem, extension = posixpath.splitext(path.lower())
    return posixpath.splitext(stem)[1] if extension in COMPRESSIONS else extension


def _is_hidden(relative: str) -> bool:
    return any(part.startswith(".") or (part.startswith("_") and "=" not in part) for part in relative.split("/"))


@dataclass
class Listing:
    """The data files of an input, in order of path."""

    location: Location
    root: str
    files: list[File]
    is_delta: bool = False

    @classmethod
    def of(cls, location: Location) -> Listing:
        filesystem, path = location.filesystem, location.path
        with reading(location.shown):
            info = filesystem.get_file_info(path)
            if info.type == fs.FileType.File:
                return cls(location, posixpath.dirname(path), [File(path, info.size)])
            parts = path.split("/")
            fixed = len(parts)
            if info.type == fs.FileType.NotFound:
                fixed = next((index for index, part in enumerate(parts) if re.search(r"[*?[]", part)), fixed)
            root = "/".join(parts[:fixed]) or "/"
            matches = _expand(filesystem, [filesystem.get_file_info(root)], parts[fixed:])
            if not matches:
                raise ScreeningError(f"Input path {location.shown} does not exist, or matches no file. Check --input.")
            found = [
                info for match in matches for info in ([match] if match.is_file else _children(filesystem, match, True))
            ]
        relative = {info.path[len(root) :].lstrip("/"): info for info in found}
        files = sorted(
            File(info.path, info.size) for name, info in relative.items() if info.is_file and not _is_hidden(name)
        )
        is_delta = any("_delta_log" in name.split("/") for name in relative) or _under_delta(filesystem, matches)
        return cls(location, root, files, is_delta)

    def keep_format(self, wanted: str | None, notes: list[str]) -> str:
        """Decide the format, and set aside the files of a folder that are plainly something else."""
        if self.is_delta:
            if wanted not in (None, "delta"):
                raise ScreeningError(
                    f"{self.location.shown} belongs to a Delta table, whose folder also holds stale files. Read "
                    "the table with --format delta."
                )
            return "delta"
        formats = {_FORMATS.get(_extension(file.path)) for file in self.files} - {None}
        if wanted is None and len(formats) > 1:
            raise ScreeningError(
                f"{self.location.shown} holds files of several formats: {listing(sorted(map(str, formats)))}. "
                "Choose one with --format, or give a glob."
            )
        chosen = "csv" if wanted == "tsv" else wanted or next(iter(formats), None)
        if chosen in formats:
            # A file with no extension may be a part like any other, so it is read.
            others = {
                file for file in self.files if _extension(file.path) and _FORMATS.get(_extension(file.path)) != chosen
            }
            if others:
                self.files = [file for file in self.files if file not in others]
                notes.append(
                    f"Left out {counted(len(others), 'file')} not named as {chosen}: "
                    f"{listing(sorted(file.path for file in others))}."
                )
        if not any(file.size for file in self.files):
            raise ScreeningError(f"The input {self.location.shown} is empty. Check --input.")
        return chosen or self._sniff(next(file.path for file in self.files if file.size))

    def _sniff(self, path: str) -> str:
        with reading(path), open_stream(self.location.filesystem, path) as stream:
            start = stream.read(4096)
        if start.startswith(b"PAR1"):
            return "parquet"
        if start.startswith(b"ORC") and b"\0" in start:
            return "orc"
        return "libsvm" if _LIBSVM_LINE.search(start) else "csv"


def _children(filesystem: fs.FileSystem, folder: fs.FileInfo, recursive: bool) -> list[fs.FileInfo]:
    if folder.type != fs.FileType.Directory:
        return []
    return filesystem.get_file_info(fs.FileSelector(folder.path, recursive=recursive))


def _expand(filesystem: fs.FileSystem, found: list[fs.FileInfo], patterns: Sequence[str]) -> list[fs.FileInfo]:
    for pattern in patterns:
        children = [child for info in found for child in _children(filesystem, info, pattern == "**")]
        found = (
            found + children
            if pattern == "**"
            else [child for child in children if fnmatch.fnmatchcase(child.base_name, pattern)]
        )
    return [info for info in found if info.type != fs.FileType.NotFound]


def _under_delta(filesystem: fs.FileSystem, matches: list[fs.FileInfo]) -> bool:
    folders = set()
    for match in matches:
        folder = posixpath.dirname(match.path)
        while folder.strip("/") and folder not in folders:
            folders.add(folder)
            folder = posixpath.dirname(folder)
    for folder in folders:
        with contextlib.suppress(OSError):  # parents may be closed to this user
            if filesystem.get_file_info(f"{folder}/_delta_log").type == fs.FileType.Directory:
                return True
    return False


def split_work(pieces: int, size: int, engine: Engine) -> Items:
    """Small pieces share a task."""
    return Items(pieces, min(pieces, max(engine.slots, size // _TASK_BYTES)))


class Partitions:
    """The columns that folders named `key=value` add to each file."""

    def __init__(self, root: str, files: Sequence[File]) -> None:
        folders = [file.path[len(root) :].split("/")[:-1] for file in files]
        pairs = [
            {unquote(key): unquote(value) for key, _, value in (part.partition("=") for part in parts if "=" in part)}
            for parts in folders
        ]
        for file, found in zip(files, pairs, strict=True):
            if found.keys() != pairs[0].keys():
                raise ScreeningError(
                    f"{file.path} and {files[0].path} lie under different partition columns. Give an input with "
                    "one layout."
                )
        self.values = {key: self._typed([found[key] for found in pairs]) for key in pairs[0]}
        self.columns = [arrow.describe(key, values.type) for key, values in self.values.items()]

    @staticmethod
    def _typed(texts: list[str]) -> pa.Array:
        values = pa.array([None if text == "__HIVE_DEFAULT_PARTITION__" else text for text in texts], pa.string())
        for kind in (pa.int64(), pa.float64(), pa.bool_()):
            with contextlib.suppress(pa.ArrowInvalid):
                return values.cast(kind)
        return values

    def fill(self, columns: dict[str, Any], names: Sequence[str], file: int, rows: int) -> dict[str, Any]:
        """Add those of `names` that the file itself does not hold."""
        for name in self.values:
            if name not in columns and name in names:
                columns[name] = pa.repeat(self.values[name][file], rows)
        return columns


def check_same_columns(path: str, names: Sequence[str], first_path: str, first_names: Sequence[str]) -> None:
    lacking, extra = sorted(set(first_names) - set(names)), sorted(set(names) - set(first_names))
    if lacking or extra:
        differences = [f"{verb} {listing(found)}" for verb, found in (("lacks", lacking), ("adds", extra)) if found]
        raise ScreeningError(
            f"The columns of {path} conflict with those of {first_path}: it {' and '.join(differences)}. "
            "Give all files the same columns, or leave this one out."
        )
