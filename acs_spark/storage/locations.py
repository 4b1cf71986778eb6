"""Open a path with pyarrow where it can, and otherwise through Spark's Hadoop file systems."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from acs_spark.engines.session import Sessions, is_connect
from acs_spark.errors import ScreeningError, first_line
from acs_spark.notices import Notice
from acs_spark.storage.hadoop import HadoopFiles, configures, hadoop_settings

# A question mark starts a query only before `key=`; elsewhere it is a glob's.
_URI = re.compile(
    r"(?P<scheme>[a-zA-Z][\w+.-]+):(?://(?P<authority>[^/?]*)|(?=/))(?P<path>.*?)(?P<query>\?\w+=.*)?", re.DOTALL
)


@dataclass
class Location:
    filesystem: fs.FileSystem
    path: str
    shown: str
    """The path as the user gave it, less any secret."""
    prefix: str = ""
    """What makes a path of this file system into a URI for Spark."""
    through_spark: bool = False
    notices: tuple[Notice, ...] = ()
    root: str = ""
    """The bucket or container that pyarrow puts in front of a path, and that a URI has in its authority."""

    def uri_of(self, path: str) -> str:
        return self.prefix + path.removeprefix(self.root)

    @property
    def is_local(self) -> bool:
        return self.prefix == "file://"

    @property
    def renames(self) -> bool:
        """Whether a folder can be renamed. On an object store it cannot."""
        # Hadoop's connectors imitate it, by copying the files in any order.
        return self.filesystem.type_name not in ("s3", "gcs", "abfs") and not re.match(
            r"(s3[an]?|gs|wasbs?):", self.prefix
        )


def without_secrets(path: str) -> str:
    return re.sub(r"\?\w+=.*", "", re.sub(r"://[^/@]*:[^/@]*@", "://", path)) if _URI.fullmatch(path) else path


def _settings(sessions: Sessions | None) -> Any:
    if sessions is None or not sessions.may_be_configured() or (context := sessions.context()) is None:
        return None
    return context._jsc.hadoopConfiguration() if sessions.session is None else hadoop_settings(sessions.session)


def locate(path: str, io: str = "auto", sessions: Sessions | None = None) -> Location:
    """`sessions` is None where there must be no JVM."""
    shown = without_secrets(path)
    if not _URI.fullmatch(path):
        settings = _settings(sessions)
        if settings is None or (settings.get("fs.defaultFS") or "file:").startswith("file:"):
            path = "file://" + os.path.abspath(os.path.expanduser(path))
            return (
                _through_spark(path, shown, sessions)
                if io == "spark"
                else Location(fs.LocalFileSystem(), path[7:], shown, "file://")
            )
        assert sessions is not None
        path = HadoopFiles(sessions.get(), path).qualified
    if io == "spark":
        return _through_spark(path, shown, sessions)
    try:
        if (
            io == "auto"
            and not path.startswith("file:")
            and (settings := _settings(sessions)) is not None
            and configures(settings, path)
        ):
            raise OSError("its endpoint or credentials are in Spark's settings")
        return _with_arrow(path, shown)
    except (OSError, pa.ArrowException) as error:
        if io == "arrow" or sessions is None:
            raise ScreeningError(
                f"pyarrow cannot open {shown}: {without_secrets(first_line(error).replace(path, shown))}. Check "
                "the path "
                "and credentials, or let Spark open it with --engine spark --io spark."
            ) from None
        location = _through_spark(path, shown, sessions)
        location.notices = (
            Notice(
                "slow",
                f"pyarrow cannot open {shown} ({first_line(error).replace(path, shown)}), so Spark does, which is "
                "slower for wide tables.",
            ),
        )
        return location


def _with_arrow(uri: str, shown: str) -> Location:
    parts = _URI.fullmatch(uri)
    assert parts is not None
    scheme, authority, path = parts["scheme"].lower(), parts["authority"] or "", parts["path"].rstrip("/")
    if scheme == "file":
        return Location(fs.LocalFileSystem(), path if os.path.exists(path) else unquote(path), shown, "file://")
    if scheme == "viewfs":
        raise OSError("its mount table is in Hadoop's settings")
    filesystem, root = fs.FileSystem.from_uri(
        f"{'s3' if scheme in ('s3a', 's3n') else scheme}://{authority}/{parts['query'] or ''}"
    )
    root = root.rstrip("/")
    filesystem.get_file_info(root + path)  # fails now if the store cannot be reached
    return Location(filesystem, root + path, shown, without_secrets(f"{scheme}://{authority}/")[:-1], root=root)


def _through_spark(uri: str, shown: str, sessions: Sessions | None) -> Location:
    session: Any = None if sessions is None else sessions.get()
    if session is None or is_connect(session):
        raise ScreeningError(
            f"Only a classic Spark session can open {shown} for acs-spark. On Spark Connect, read it with "
            "spark.read and screen the DataFrame."
        )
    try:
        files = HadoopFiles(session, uri)
    except OSError as error:
        raise ScreeningError(
            f"Spark cannot open {shown}: {first_line(error)}. Check the path, and add its connector with "
            "spark-submit --packages."
        ) from None
    return Location(fs.PyFileSystem(files), files.path, shown, files.prefix, through_spark=True)
