"""Find the files behind a path, and their format."""

from __future__ import annotations

import contextlib
import fnmatch
import posixpath
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa
from pyarrow import fs

from acs_spark.engines.base import Engine, Items
from acs_spark.errors import CorruptFile, ScreeningError, counted, first_line, listing
from acs_spark.notices import Notice
from acs_spark.sources.files import table_formats
from acs_spark.sources.files.unsupported_formats import refuse_foreign, refuse_foreign_folder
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
_UNSUPPORTED = re.compile(r"(?i)not ?implemented|not (yet )?supported|unsupported|unknown encoding|crypt")
"""How pyarrow speaks of a sound file that it cannot read. Spark may."""


class File(NamedTuple):
    path: str
    size: int


@contextlib.contextmanager
def reading(path: str, *, is_open: bool = False) -> Iterator[None]:
    """Turn a failure to read into an error that names the file. Once it `is_open`, the fault is in its content."""
    try:
        yield
    except MemoryError:
        raise
    except (OSError, EOFError, UnicodeDecodeError, pa.ArrowException) as error:
        if re.search(r"too deeply nested|flatbuffer|Recursion", str(error)):
            raise ScreeningError(
                f"Cannot read {path}: pyarrow cannot load its schema ({first_line(error)}). If a column is nested "
                "more than 100 levels deep, write the table without it."
            ) from error
        is_unsupported = isinstance(error, NotImplementedError) or _UNSUPPORTED.search(str(error))
        raise (CorruptFile if is_open and not is_unsupported else ScreeningError)(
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
    if relative.endswith(("_$folder$", "._COPYING_")):  # Hadoop's marks of a folder, and of an unfinished copy
        return True
    return any(part.startswith(".") or (part.startswith("_") and "=" not in part) for part in relative.split("/"))


@dataclass
class Listing:
    """The data files of an input, in order of path."""

    location: Location
    root: str
    files: list[File]
    table_format: str | None = None
    """Set if the files belong to a table that only its own reader can tell from the stale ones."""
    notices: list[Notice] = field(default_factory=list)
    skipped: list[File] = field(default_factory=list)
    """Those of the partitions that --where rules out."""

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
        marks = table_formats.find_marks(filesystem, [info.path for info in matches], (info.path for info in found))
        table_format = next((name for name in marks.values() if name in table_formats.TABLE_FORMATS), None)
        listed = cls(location, root, files, table_format)
        for log in marks if table_format is None else ():
            listed._keep_committed(log, is_whole=any(f"{log}/".startswith(f"{info.path}/") for info in matches))
        return listed

    @property
    def uris(self) -> list[str]:
        """The URIs of a listing are those of all its files, whether or not --where rules them out."""
        return [self.location.uri_of(file.path) for file in (*self.files, *self.skipped)]

    def _keep_committed(self, log: str, *, is_whole: bool) -> None:
        """A streaming sink leaves the files of failed tasks beside those in its log."""
        live, folder = table_formats.committed_files(self.location.filesystem, log), posixpath.dirname(log) + "/"
        in_folder = {file: table_formats.tail_of(file.path) for file in self.files if file.path.startswith(folder)}
        if is_whole and (lost := sorted(live - set(in_folder.values()))):
            raise ScreeningError(f"The log {log} lists {listing(lost, 3)}, which cannot be found. Restore those files.")
        if stale := sum(name not in live for name in in_folder.values()):
            self.files = [file for file in self.files if file not in in_folder or in_folder[file] in live]
            self.notices.append(
                Notice(
                    "skipped-files",
                    f"Left out {counted(stale, 'stale file')} that the streaming log {log} does not list.",
                )
            )

    def keep_format(self, wanted: str | None) -> str | None:
        """The format, if the files' names tell it. Those that are plainly something else are set aside."""
        if self.table_format is not None:
            raise ScreeningError(
                f"{self.location.shown} belongs to a table in the {self.table_format.title()} format, whose folder "
                f"also holds stale files. Give --input the table's own folder, with --format {self.table_format}. "
                "--where then chooses its partitions."
            )
        if wanted is None:
            refuse_foreign_folder(self.location.shown, [file.path for file in self.files])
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
                self.notices.append(
                    Notice(
                        "skipped-files",
                        f"Left out {counted(len(others), 'file')} not named as {chosen}: "
                        f"{listing(sorted(file.path for file in others))}.",
                    )
                )
        if not any(file.size for file in self.files):
            raise ScreeningError(f"The input {self.location.shown} is empty. Check --input.")
        return chosen

    def sniff(self, *, by_name: bool) -> str:
        """The format that the first bytes show."""
        path = max(self.files, key=lambda file: file.size > 0).path
        with reading(path), open_stream(self.location.filesystem, path) as stream:
            start = stream.read(4096)
        refuse_foreign(path, _extension(path) if by_name else "", start)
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


def literally(uri: str) -> str:
    """Spark takes every path for a glob."""
    return re.sub(r"([][*?{}\\])", r"\\\1", uri)


def split_work(splits: int, size: int, engine: Engine) -> Items:
    """Small splits share a task."""
    return Items(splits, min(splits, max(engine.slots, size // _TASK_BYTES)))


def check_same_columns(path: str, names: Sequence[str], first_path: str, first_names: Sequence[str]) -> None:
    lacking, extra = sorted(set(first_names) - set(names)), sorted(set(names) - set(first_names))
    if lacking or extra:
        differences = [f"{verb} {listing(found)}" for verb, found in (("lacks", lacking), ("adds", extra)) if found]
        raise ScreeningError(
            f"The columns of {path} conflict with those of {first_path}: it {' and '.join(differences)}. "
            "Give all files the same columns, or leave this one out."
        )
