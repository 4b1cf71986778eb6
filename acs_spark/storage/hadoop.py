"""Spark's Hadoop file systems, presented to pyarrow. For the driver alone: listings, samples and results."""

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
# Where Hadoop says a setting came from when no user gave it. Spark 3.5 fills in an S3 endpoint of its own.
_DEFAULTS = {"core-default.xml", "Set by Spark to default values"}


def hadoop_settings(session: Any) -> Any:
    """Those that Spark's readers use: the context's, with whatever `spark.conf.set` has added."""
    return session._jsparkSession.sessionState().newHadoopConf()


def configures(settings: Any, uri: str) -> bool:
    """Whether Hadoop has an endpoint or credentials for this store that pyarrow would not know of."""
    parts = urlsplit(uri)
    scheme, host = parts.scheme.lower(), re.escape(parts.netloc.rpartition("@")[2])
    if scheme in ("s3", "s3a", "s3n"):
        s3_settings = r"(endpoint|access\.key|secret\.key|session\.token|assumed\.role\.arn|aws\.credentials\.provider)"
        pattern = rf"^fs\.(s3a\.(bucket\.{host}\.)?{s3_settings}|s3n?\.awsAccessKeyId|s3a?\.security\.credential\..*)$"
    elif scheme in ("abfs", "abfss", "wasb", "wasbs"):
        pattern = (
            rf"^fs\.azure\.(account\.(key|auth\.type|oauth.*)|sas\..*)(\.{host})?(?<!\.net)$|^fs\.azure\..*\.{host}$"
        )
    elif scheme == "gs":
        pattern = r"^(fs\.gs\.(auth\..*|storage\.root\.url)|google\.cloud\.auth\..*)$"
    else:
        return False
    # Spark copies these from the environment, where pyarrow finds them too.
    variables = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL")
    shared = {"", *(os.environ.get(name) for name in variables)}
    return any(
        value.strip() not in shared and _DEFAULTS.isdisjoint(settings.getPropertySources(name) or ())
        for name, value in settings.getValByRegex(pattern).items()
    )


@contextlib.contextmanager
def as_os_error() -> Iterator[None]:
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    try:
        yield
    except Py4JJavaError as error:
        raise OSError(error.java_exception.toString()) from None
    except PySparkException as error:
        raise OSError(str(error)) from None


class _Stream(io.RawIOBase):
    def __init__(self, stream: Any, size: int = 0) -> None:
        self.stream, self.size, self.position = stream, size, 0

    def readable(self) -> bool:
        return True

    writable = seekable = readable  # pyarrow asks only about the mode that it opened

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def read(self, size: int = -1) -> bytes:
        size = min(self.size - self.position, self.size if size < 0 else size)
        if size <= 0:
            return b""
        with as_os_error():
            self.stream.seek(self.position)
            data = bytes(self.stream.readNBytes(size))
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
    def __init__(self, session: Any, uri: str) -> None:
        context = session.sparkContext
        package = context._jvm.org.apache.hadoop.fs
        self._new_path, self._tools = package.Path, package.FileUtil
        with as_os_error():
            self.files = self._new_path(uri).getFileSystem(hadoop_settings(session))
            qualified = self.files.makeQualified(self._new_path(uri)).toUri()
        self.prefix = f"{qualified.getScheme()}://{qualified.getAuthority() or ''}"
        self.path = qualified.getPath()
        self.qualified = self.prefix + self.path

    def _at(self, path: str) -> Any:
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
        folders = [info.path for info in found if selector.recursive and not info.is_file]
        return found + [
            info for path in folders for info in self.get_file_info_selector(fs.FileSelector(path, recursive=True))
        ]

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
            return pa.PythonFile(
                _Stream(self.files.open(self._at(path)), self.files.getFileStatus(self._at(path)).getLen()), "r"
            )

    def open_output_stream(self, path: str, metadata: Any) -> pa.PythonFile:
        with as_os_error():
            return pa.PythonFile(_Stream(self.files.create(self._at(path), True)), "w")

    def _unused(self, *arguments: Any, **keywords: Any) -> None:
        raise NotImplementedError("acs-spark never asks this of a Hadoop file system")

    open_input_stream = open_input_file
    delete_dir_contents = delete_root_dir_contents = open_append_stream = _unused
