"""This module presents Spark's Hadoop file systems to pyarrow.

Only the driver can use them, and it does so for listings, samples and results.
"""

from __future__ import annotations

import contextlib
import io
import os
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

import pyarrow as pa
from pyarrow import fs

_TRANSFER_BYTES = 4 * 2**20
"""A write goes to the JVM in parts of this many bytes, since each is copied. The size is set by judgement."""
_DEFAULT_ORIGINS = {"core-default.xml", "Set by Spark to default values"}
"""Hadoop names one of these as the origin of a setting that no user gave. Spark 3.5 fills in an S3 endpoint itself."""
_SHARED_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL")
"""Spark copies these variables into its settings from the environment, where pyarrow finds them too."""


def hadoop_settings(session: Any) -> Any:
    """Return the Hadoop settings that Spark's readers use: the context's, with whatever `spark.conf.set` has added."""
    return session._jsparkSession.sessionState().newHadoopConf()


def _access_settings_pattern(uri: str) -> str | None:
    """Return a regex for the names of the Hadoop settings that hold an endpoint or credentials for a URI's store.

    Return None if the store is not S3, Azure's or Google's.
    """
    parts = urlsplit(uri)
    scheme = parts.scheme.lower()
    host = re.escape(parts.netloc.rpartition("@")[2])
    if scheme in ("s3", "s3a", "s3n"):
        s3_settings = r"(endpoint|access\.key|secret\.key|session\.token|assumed\.role\.arn|aws\.credentials\.provider)"
        return rf"^fs\.(s3a\.(bucket\.{host}\.)?{s3_settings}|s3n?\.awsAccessKeyId|s3a?\.security\.credential\..*)$"
    if scheme in ("abfs", "abfss", "wasb", "wasbs"):
        return rf"^fs\.azure\.(account\.(key|auth\.type|oauth.*)|sas\..*)(\.{host})?(?<!\.net)$|^fs\.azure\..*\.{host}$"
    if scheme == "gs":
        return r"^(fs\.gs\.(auth\..*|storage\.root\.url)|google\.cloud\.auth\..*)$"
    return None


def configures(settings: Any, uri: str) -> bool:
    """Return whether Hadoop has an endpoint or credentials for a URI's store that pyarrow would not know of."""
    pattern = _access_settings_pattern(uri)
    if pattern is None:
        return False
    known_to_pyarrow = {"", *(os.environ.get(name) for name in _SHARED_VARIABLES)}
    return any(
        value.strip() not in known_to_pyarrow and _DEFAULT_ORIGINS.isdisjoint(settings.getPropertySources(name) or ())
        for name, value in settings.getValByRegex(pattern).items()
    )


@contextlib.contextmanager
def as_os_error() -> Iterator[None]:
    """Raise an error of the JVM as an OSError, which is what the users of a file system expect."""
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    try:
        yield
    except Py4JJavaError as error:
        raise OSError(error.java_exception.toString()) from None
    except PySparkException as error:
        raise OSError(str(error)) from None


class _Stream(io.RawIOBase):
    """A stream presents one of Hadoop's input or output streams as a Python file. `size` is an input's length."""

    def __init__(self, stream: Any, size: int = 0) -> None:
        self.stream = stream
        self.size = size
        self.position = 0

    def readable(self) -> bool:
        return True

    # All three may be true, because pyarrow asks only about the mode that it opened.
    writable = readable
    seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self.position, os.SEEK_END: self.size}
        self.position = origins[whence] + offset
        return self.position

    def read(self, size: int = -1) -> bytes:
        wanted = self.size if size < 0 else size
        available = min(self.size - self.position, wanted)
        if available <= 0:
            return b""
        with as_os_error():
            self.stream.seek(self.position)
            data = bytes(self.stream.readNBytes(available))
        self.position += len(data)
        return data

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        with as_os_error():
            for start in range(0, len(view), _TRANSFER_BYTES):
                self.stream.write(bytearray(view[start : start + _TRANSFER_BYTES]))
        self.position += len(view)
        return len(view)

    def close(self) -> None:
        if not self.closed:
            with as_os_error():
                self.stream.close()
        super().close()


class HadoopFiles(fs.FileSystemHandler):
    """This handler lets pyarrow use the Hadoop file system that holds a URI.

    `qualified` is the URI in full. `prefix` is its scheme and authority, and `path` is the rest.
    """

    def __init__(self, session: Any, uri: str) -> None:
        context = session.sparkContext
        package = context._jvm.org.apache.hadoop.fs
        self._new_path = package.Path
        self._tools = package.FileUtil
        with as_os_error():
            self.files = self._new_path(uri).getFileSystem(hadoop_settings(session))
            qualified = self.files.makeQualified(self._new_path(uri)).toUri()
        self.prefix = f"{qualified.getScheme()}://{qualified.getAuthority() or ''}"
        self.path = qualified.getPath()
        self.qualified = self.prefix + self.path

    def _at(self, path: str) -> Any:
        """Return Hadoop's `Path` object for a path in this file system."""
        return self._new_path(self.prefix + path)

    @staticmethod
    def _info(status: Any) -> fs.FileInfo:
        kind = fs.FileType.Directory if status.isDirectory() else fs.FileType.File
        return fs.FileInfo(status.getPath().toUri().getPath(), kind, size=status.getLen())

    def get_type_name(self) -> str:
        return "hadoop"

    def normalize_path(self, path: str) -> str:
        return path

    def get_file_info(self, paths: list[str]) -> list[fs.FileInfo]:
        with as_os_error():
            return [
                self._info(self.files.getFileStatus(self._at(path)))
                if self.files.exists(self._at(path))
                else fs.FileInfo(path, fs.FileType.NotFound)
                for path in paths
            ]

    def get_file_info_selector(self, selector: fs.FileSelector) -> list[fs.FileInfo]:
        with as_os_error():
            found = [self._info(status) for status in self.files.listStatus(self._at(selector.base_dir))]
        if selector.recursive:
            folders = [info.path for info in found if not info.is_file]
            for folder in folders:
                found += self.get_file_info_selector(fs.FileSelector(folder, recursive=True))
        return found

    def create_dir(self, path: str, recursive: bool) -> None:
        with as_os_error():
            self.files.mkdirs(self._at(path))

    def delete_dir(self, path: str) -> None:
        with as_os_error():
            self.files.delete(self._at(path), True)

    def delete_file(self, path: str) -> None:
        with as_os_error():
            self.files.delete(self._at(path), False)

    def move(self, src: str, dest: str) -> None:
        with as_os_error():
            if not self.files.rename(self._at(src), self._at(dest)):
                raise OSError(f"cannot rename {src} to {dest}")

    def copy_file(self, src: str, dest: str) -> None:
        with as_os_error():
            self._tools.copy(self.files, self._at(src), self.files, self._at(dest), False, True, self.files.getConf())

    def open_input_file(self, path: str) -> pa.PythonFile:
        with as_os_error():
            stream = self.files.open(self._at(path))
            size = self.files.getFileStatus(self._at(path)).getLen()
            return pa.PythonFile(_Stream(stream, size), "r")

    def open_output_stream(self, path: str, metadata: Any) -> pa.PythonFile:
        with as_os_error():
            return pa.PythonFile(_Stream(self.files.create(self._at(path), True)), "w")

    def _unused(self, *arguments: Any, **keywords: Any) -> None:
        raise NotImplementedError("acs-spark never asks this of a Hadoop file system")

    open_input_stream = open_input_file
    delete_dir_contents = _unused
    delete_root_dir_contents = _unused
    open_append_stream = _unused
