"""This module finds the files behind a path and their format, and opens them."""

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
"""A task gets about this many bytes of input, once every core has a task. The size is set by judgement."""
_SNIFFED_BYTES = 4096
"""A file's format is judged by this many first bytes, which is ample for every signature that is sought."""
_GZIP_SIGNATURE = b"\x1f\x8b"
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
"""pyarrow uses these words for a sound file that it cannot read, and that Spark may be able to."""


class File(NamedTuple):
    """A file has a path in its file system, and a size in bytes."""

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
        error_type = CorruptFile if is_open and not is_unsupported else ScreeningError
        raise error_type(
            f"Cannot read {path}: {first_line(error)}. If it is truncated or corrupt, replace or remove it. "
            "On a cluster, every executor must see this path."
        ) from error


def _compression(filesystem: fs.FileSystem, path: str) -> str | None:
    """Return a file's compression, if any. Gzip is known by its first bytes, and the others by the extension."""
    with filesystem.open_input_stream(path, compression=None) as stream:
        is_gzip = stream.read(len(_GZIP_SIGNATURE)) == _GZIP_SIGNATURE
    return "gzip" if is_gzip else COMPRESSIONS.get(posixpath.splitext(path)[1].lower())


def is_compressed(filesystem: fs.FileSystem, path: str) -> bool:
    return _compression(filesystem, path) is not None


def open_stream(filesystem: fs.FileSystem, path: str) -> pa.NativeFile:
    """Open a stream of the file's bytes, decompressed."""
    return filesystem.open_input_stream(path, compression=_compression(filesystem, path))


def _extension(path: str) -> str:
    """Return the extension in lower case, looking past that of a compression: ".csv" for "a.CSV.gz"."""
    stem, extension = posixpath.splitext(path.lower())
    return posixpath.splitext(stem)[1] if extension in COMPRESSIONS else extension


def _is_hidden(relative: str) -> bool:
    """Return whether a path below the input is no data, by the conventions of Hadoop and Spark."""
    # Hadoop marks a folder, and an unfinished copy, with these endings.
    if relative.endswith(("_$folder$", "._COPYING_")):
        return True
    return any(part.startswith(".") or (part.startswith("_") and "=" not in part) for part in relative.split("/"))


@dataclass
class Listing:
    """A listing holds the data files of an input, in order of path."""

    location: Location
    root: str
    """The root is the folder below which the files lie. Only the folders below it can be partition folders."""
    files: list[File]
    table_format: str | None = None
    """`table_format` is set if the files belong to a table whose own reader must tell them from stale ones."""
    notices: list[Notice] = field(default_factory=list)
    skipped: list[File] = field(default_factory=list)
    """The skipped files lie in the partition folders that --where rules out."""

    @classmethod
    def of(cls, location: Location) -> Listing:
        """List a file, a folder or a glob, without hidden files and those that a streaming log shows to be stale."""
        filesystem = location.filesystem
        path = location.path
        with reading(location.shown):
            info = filesystem.get_file_info(path)
            if info.type == fs.FileType.File:
                return cls(location, posixpath.dirname(path), [File(path, info.size)])
            root, patterns = _root_and_patterns(path, exists=info.type != fs.FileType.NotFound)
            matches = _expand(filesystem, [filesystem.get_file_info(root)], patterns)
            if not matches:
                raise ScreeningError(f"Input path {location.shown} does not exist, or matches no file. Check --input.")
            found = []
            for match in matches:
                found += [match] if match.is_file else _children(filesystem, match, recursive=True)
        marks = table_formats.find_marks(filesystem, [match.path for match in matches], (each.path for each in found))
        table_format = next((name for name in marks.values() if name in table_formats.TABLE_FORMATS), None)
        listed = cls(location, root, _visible_files(root, found), table_format)
        if table_format is None:
            # The only other kind of mark is the log of a streaming sink.
            for log in marks:
                is_whole = any(f"{log}/".startswith(f"{match.path}/") for match in matches)
                listed._keep_committed(log, is_whole=is_whole)
        return listed

    @property
    def uris(self) -> list[str]:
        """Return the URIs of all the files, whether or not --where rules them out."""
        return [self.location.uri_of(file.path) for file in (*self.files, *self.skipped)]

    def _keep_committed(self, log: str, *, is_whole: bool) -> None:
        """Drop the files of failed tasks, which a streaming sink leaves beside those that its `log` lists.

        `is_whole` says that the input covers the sink's whole folder, so every file in the log must be present.
        """
        live = table_formats.committed_files(self.location.filesystem, log)
        folder = posixpath.dirname(log) + "/"
        in_folder = {file: table_formats.tail_of(file.path) for file in self.files if file.path.startswith(folder)}
        lost = sorted(live - set(in_folder.values())) if is_whole else []
        if lost:
            raise ScreeningError(f"The log {log} lists {listing(lost, 3)}, which cannot be found. Restore those files.")
        stale = {file for file, name in in_folder.items() if name not in live}
        if stale:
            self.files = [file for file in self.files if file not in stale]
            message = f"Left out {counted(len(stale), 'stale file')} that the streaming log {log} does not list."
            self.notices.append(Notice("skipped-files", message))

    def keep_format(self, wanted: str | None) -> str | None:
        """Return the `wanted` format, or else the one that the files' names tell, or else None.

        Files that are plainly something else are dropped. The format "csv" includes "tsv".
        """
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
        chosen = wanted or next(iter(formats), None)
        if chosen == "tsv":
            chosen = "csv"
        if chosen in formats:
            self._drop_other_formats(chosen)
        if not any(file.size for file in self.files):
            raise ScreeningError(f"The input {self.location.shown} is empty. Check --input.")
        return chosen

    def _drop_other_formats(self, chosen: str | None) -> None:
        """Drop the files whose extension is not the `chosen` format's. One with no extension may be data, and stays."""
        others = {
            file for file in self.files if _extension(file.path) and _FORMATS.get(_extension(file.path)) != chosen
        }
        if others:
            self.files = [file for file in self.files if file not in others]
            paths = sorted(file.path for file in others)
            message = f"Left out {counted(len(others), 'file')} not named as {chosen}: {listing(paths)}."
            self.notices.append(Notice("skipped-files", message))

    def sniff(self, *, by_name: bool) -> str:
        """Return the format that the first bytes of the first file with any bytes show.

        A known format that is not read is refused. With `by_name`, the file's extension is enough for that.
        """
        path = max(self.files, key=lambda file: file.size > 0).path
        with reading(path), open_stream(self.location.filesystem, path) as stream:
            start = stream.read(_SNIFFED_BYTES)
        refuse_foreign(path, _extension(path) if by_name else "", start)
        if start.startswith(b"PAR1"):
            return "parquet"
        if start.startswith(b"ORC") and b"\0" in start:
            return "orc"
        return "libsvm" if _LIBSVM_LINE.search(start) else "csv"


def _root_and_patterns(path: str, *, exists: bool) -> tuple[str, list[str]]:
    """Split a path before its first part with a wildcard. A path that `exists` as it is written is no glob."""
    parts = path.split("/")
    fixed = len(parts)
    if not exists:
        fixed = next((index for index, part in enumerate(parts) if re.search(r"[*?[]", part)), fixed)
    return "/".join(parts[:fixed]) or "/", parts[fixed:]


def _visible_files(root: str, found: list[fs.FileInfo]) -> list[File]:
    """Return each file that is not hidden below the `root` once, in order of path."""
    relative = {info.path[len(root) :].lstrip("/"): info for info in found}
    return sorted(
        File(info.path, info.size) for name, info in relative.items() if info.is_file and not _is_hidden(name)
    )


def _children(filesystem: fs.FileSystem, folder: fs.FileInfo, recursive: bool) -> list[fs.FileInfo]:
    if folder.type != fs.FileType.Directory:
        return []
    return filesystem.get_file_info(fs.FileSelector(folder.path, recursive=recursive))


def _expand(filesystem: fs.FileSystem, found: list[fs.FileInfo], patterns: Sequence[str]) -> list[fs.FileInfo]:
    """Return what a glob matches below the folders `found`. Each pattern is one level, and ** is any number of them."""
    for pattern in patterns:
        is_any_depth = pattern == "**"
        children = [child for info in found for child in _children(filesystem, info, recursive=is_any_depth)]
        if is_any_depth:
            found = found + children
        else:
            found = [child for child in children if fnmatch.fnmatchcase(child.base_name, pattern)]
    return [info for info in found if info.type != fs.FileType.NotFound]


def literally(uri: str) -> str:
    """Escape the wildcards in a URI, since Spark takes every path for a glob."""
    return re.sub(r"([][*?{}\\])", r"\\\1", uri)


def split_work(splits: int, size: int, engine: Engine) -> Items:
    """Share out some splits, of `size` bytes in all, among tasks. Small splits share a task."""
    return Items(splits, min(splits, max(engine.slots, size // _TASK_BYTES)))


def check_same_columns(path: str, names: Sequence[str], first_path: str, first_names: Sequence[str]) -> None:
    """Refuse a file whose columns are not those of the first file, in any order."""
    differences = []
    if lacking := sorted(set(first_names) - set(names)):
        differences.append(f"lacks {listing(lacking)}")
    if extra := sorted(set(names) - set(first_names)):
        differences.append(f"adds {listing(extra)}")
    if differences:
        raise ScreeningError(
            f"The columns of {path} conflict with those of {first_path}: it {' and '.join(differences)}. "
            "Give all files the same columns, or leave this one out."
        )
