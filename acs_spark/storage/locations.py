"""This module opens a path with pyarrow where it can, and otherwise through Spark's Hadoop file systems."""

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

# A question mark starts a query only before `key=`. Elsewhere it is a glob's wildcard.
_URI = re.compile(
    r"(?P<scheme>[a-zA-Z][\w+.-]+):(?://(?P<authority>[^/?]*)|(?=/))(?P<path>.*?)(?P<query>\?\w+=.*)?", re.DOTALL
)


@dataclass
class Location:
    """A location is a path, together with the file system that opens it."""

    filesystem: fs.FileSystem
    path: str
    shown: str
    """`shown` is the path as the user gave it, less any secret."""
    prefix: str = ""
    """`prefix` is the scheme and the authority, which make a path of this file system into a URI for Spark."""
    through_spark: bool = False
    """`through_spark` is true if the file system is Hadoop's, which only the driver can use from Python."""
    notices: tuple[Notice, ...] = ()
    root: str = ""
    """`root` is the bucket or container, which pyarrow puts in front of a path and a URI has in its authority."""

    def uri_of(self, path: str) -> str:
        """Return the URI by which Spark knows a path of this file system."""
        return self.prefix + path.removeprefix(self.root)

    @property
    def is_local(self) -> bool:
        return self.prefix == "file://"

    @property
    def renames(self) -> bool:
        """Return whether a folder can be renamed here. On an object store it cannot."""
        if self.filesystem.type_name in ("s3", "gcs", "abfs"):
            return False
        # Hadoop's connectors to these stores only imitate a rename, by copying the files in any order.
        return not re.match(r"(s3[an]?|gs|wasbs?):", self.prefix)


def without_secrets(path: str) -> str:
    """Return a URI without its `user:password@` and its query. Anything that is not a URI is returned as it is."""
    if not _URI.fullmatch(path):
        return path
    without_password = re.sub(r"://[^/@]*:[^/@]*@", "://", path)
    return re.sub(r"\?\w+=.*", "", without_password)


def _settings(sessions: Sessions | None) -> Any:
    """Return Hadoop's settings, which may start Spark. Return None if there can be none, or on Spark Connect."""
    if sessions is None or not sessions.may_be_configured():
        return None
    context = sessions.context()
    if context is None:
        return None
    return context._jsc.hadoopConfiguration() if sessions.session is None else hadoop_settings(sessions.session)


def _default_is_local(sessions: Sessions | None) -> bool:
    """Return whether a path with no scheme means this machine's disk, and not Hadoop's default file system."""
    settings = _settings(sessions)
    return settings is None or (settings.get("fs.defaultFS") or "file:").startswith("file:")


def _is_configured_in_spark(uri: str, sessions: Sessions | None) -> bool:
    """Return whether the endpoint or the credentials of a URI's store are in Spark's settings."""
    if uri.startswith("file:"):
        return False
    settings = _settings(sessions)
    return settings is not None and configures(settings, uri)


def locate(path: str, io: str = "auto", sessions: Sessions | None = None) -> Location:
    """Find the file system that opens a path or a URI.

    `io` is "arrow", "spark", or "auto" for pyarrow where it can and otherwise Spark. `sessions` is None where there
    must be no JVM.
    """
    shown = without_secrets(path)
    if _URI.fullmatch(path):
        uri = path
    elif _default_is_local(sessions):
        absolute = os.path.abspath(os.path.expanduser(path))
        if io != "spark":
            return Location(fs.LocalFileSystem(), absolute, shown, "file://")
        uri = "file://" + absolute
    else:
        assert sessions is not None
        uri = HadoopFiles(sessions.get(), path).qualified
    if io == "spark":
        return _through_spark(uri, shown, sessions)
    try:
        if io == "auto" and _is_configured_in_spark(uri, sessions):
            raise OSError("its endpoint or credentials are in Spark's settings")
        return _with_arrow(uri, shown)
    except (OSError, pa.ArrowException) as error:
        reason = first_line(error).replace(uri, shown)
        if io == "arrow" or sessions is None:
            raise ScreeningError(
                f"pyarrow cannot open {shown}: {without_secrets(reason)}. Check the path and credentials, or let "
                "Spark open it with --engine spark --io spark."
            ) from None
        location = _through_spark(uri, shown, sessions)
        message = f"pyarrow cannot open {shown} ({reason}), so Spark does, which is slower for wide tables."
        location.notices = (Notice("slow", message),)
        return location


def _with_arrow(uri: str, shown: str) -> Location:
    """Open a URI with one of pyarrow's file systems, or raise an OSError or an ArrowException."""
    parts = _URI.fullmatch(uri)
    assert parts is not None
    scheme = parts["scheme"].lower()
    authority = parts["authority"] or ""
    path = parts["path"].rstrip("/")
    query = parts["query"] or ""
    if scheme == "file":
        return Location(fs.LocalFileSystem(), path if os.path.exists(path) else unquote(path), shown, "file://")
    if scheme == "viewfs":
        raise OSError("its mount table is in Hadoop's settings")
    arrow_scheme = "s3" if scheme in ("s3a", "s3n") else scheme
    filesystem, root = fs.FileSystem.from_uri(f"{arrow_scheme}://{authority}/{query}")
    root = root.rstrip("/")
    filesystem.get_file_info(root + path)  # If the store cannot be reached, this fails while Spark can still be tried.
    prefix = without_secrets(f"{scheme}://{authority}/")[:-1]
    return Location(filesystem, root + path, shown, prefix, root=root)


def _through_spark(uri: str, shown: str, sessions: Sessions | None) -> Location:
    """Open a URI with one of Spark's Hadoop file systems."""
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
