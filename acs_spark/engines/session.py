"""This module finds or starts the Spark session. PySpark is imported only once one is needed."""

from __future__ import annotations

import contextlib
import functools
import io
import os
import shutil
import signal
import sys
import threading
from pathlib import Path
from typing import Any

from acs_spark.errors import ScreeningError, first_line


def is_connect(session_or_frame: Any) -> bool:
    """Return whether a session or a DataFrame belongs to Spark Connect."""
    return type(session_or_frame).__module__.startswith("pyspark.sql.connect")


def is_spark_frame(data: Any) -> bool:
    """Return whether `data` is a Spark DataFrame, without importing PySpark."""
    return type(data).__module__.startswith("pyspark.sql") and hasattr(type(data), "sparkSession")


def under_spark_submit() -> bool:
    """Return whether spark-submit started this process, in which case a JVM is running already."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def gateway() -> Any:
    """Return Py4J's gateway to the JVM, and start the JVM if none is running."""
    from pyspark import SparkContext

    needs_java = SparkContext._gateway is None and not under_spark_submit()
    if needs_java and not (os.environ.get("JAVA_HOME") or shutil.which("java")):
        raise ScreeningError(
            "Spark needs Java 17 or later, and none was found. Install it (on Debian or Ubuntu: sudo apt-get "
            "install default-jre-headless), or run without a JVM by --engine local."
        )
    try:
        SparkContext._ensure_initialized()
    except RuntimeError as error:
        raise ScreeningError(
            f"Spark did not start: {first_line(error)}. It needs Java 17 or later; --engine local needs none."
        ) from error
    return SparkContext._gateway


class DriverStderr(io.TextIOBase):
    """This stream writes to the JVM's standard error, because spark-submit merges Python's into standard output."""

    @functools.cached_property
    def _stream(self) -> Any:
        return gateway().jvm.System.err

    def write(self, text: str) -> int:
        data = bytearray(text.encode(errors="backslashreplace"))
        self._stream.write(data, 0, len(data))
        return len(text)


def _active_session() -> Any:
    from pyspark.sql import SparkSession

    try:
        return SparkSession.active()
    except RuntimeError:
        return None


def _active_context() -> Any:
    import pyspark

    context_class = getattr(pyspark, "SparkContext", None)  # A Spark Connect client has no such class.
    return getattr(context_class, "_active_spark_context", None)


def _silence_start(jvm: Any) -> None:
    """Turn Spark's log off before a context starts.

    `spark.log.level` takes effect only after the first lines of the start. These calls are not public, and may fail.
    """
    from py4j.protocol import Py4JError

    with contextlib.suppress(Py4JError, TypeError):
        utilities = getattr(getattr(jvm.org.apache.spark.util, "Utils$"), "MODULE$")
        utilities.initializeLogIfNecessary(False)  # If this happened later, it would undo the next line.
        utilities.setLogLevel(jvm.org.apache.logging.log4j.Level.OFF)


def prefer_unzipped_pyspark() -> None:
    """Take PySpark's zip off the import path, if the same release is there unzipped.

    spark-submit puts the zip first, and it has no bytecode. pip keeps a compiled copy beside it.
    """
    for entry in list(sys.path):
        if entry.endswith("/pyspark/python/lib/pyspark.zip") and "pyspark" not in sys.modules:
            package = Path(entry).parents[2]
            if (package / "__init__.py").is_file() and str(package.parent) in sys.path:
                sys.path.remove(entry)


def _share_python_with_workers(context: Any) -> None:
    """Make the workers on this machine run the driver's own Python and package, whether that is installed or not."""
    context.pythonExec = sys.executable
    paths = [str(Path(__file__).parents[2])]
    if earlier_paths := context.environment.get("PYTHONPATH"):
        paths.append(earlier_paths)
    context.environment["PYTHONPATH"] = os.pathsep.join(paths)


class Sessions:
    """This class hands out the caller's session or context if there is one, and otherwise starts one on first use."""

    def __init__(self, session: Any = None, *, verbose: bool = False) -> None:
        self.session = session
        self.verbose = verbose
        self.started: Any = None
        """`started` is the context, or the Spark Connect session, that this object started and so must stop."""
        self.is_silenced = False
        """`is_silenced` is true if this object turned Spark's log off."""

    @classmethod
    def if_active(cls) -> Sessions | None:
        """Return the Spark that is running already, or None. This suits work that is not worth starting Spark for."""
        if "pyspark" not in sys.modules:
            return None
        session = _active_session()
        return None if session is None and _active_context() is None else cls(session)

    def may_be_configured(self) -> bool:
        """Return whether Spark could have settings of its own. If not, a mistake is reported with no wait for a JVM."""
        variables = ("HADOOP_CONF_DIR", "YARN_CONF_DIR", "SPARK_CONF_DIR", "SPARK_HOME", "PYSPARK_SUBMIT_ARGS")
        return "pyspark" in sys.modules or under_spark_submit() or any(name in os.environ for name in variables)

    def context(self) -> Any:
        """Return the Spark context, and start one if there is none. On Spark Connect, return None.

        Files that pyarrow reads need no more than a context, and a SQL session takes seconds to start.
        """
        from pyspark.sql import SparkSession

        self.session = self.session or _active_session()
        if self.session is None and "SPARK_REMOTE" in os.environ:
            self.session = SparkSession.builder.getOrCreate()
            self.started = self.session
        if self.session is not None:
            return None if is_connect(self.session) else self.session.sparkContext
        if _active_context() is None:  # A context that the user made is theirs to configure and to stop.
            self.started = self._start()
        return _active_context()

    def get(self) -> Any:
        """Return the SQL session, and start one if there is none."""
        from pyspark.sql import SparkSession

        self.context()
        self.session = self.session or SparkSession.builder.getOrCreate()
        return self.session

    def _start(self) -> Any:
        """Start a Spark context, with our defaults for the settings that the user has not given."""
        from pyspark import SparkConf, SparkContext

        jvm = gateway().jvm
        conf = SparkConf().set("spark.ui.showConsoleProgress", "false")
        defaults = {}
        if not self.verbose and not conf.contains("spark.log.level"):
            _silence_start(jvm)
            defaults["spark.log.level"] = "OFF"
            self.is_silenced = True
        is_local = conf.get("spark.master", "local").partition("[")[0] == "local"
        if is_local:
            defaults |= {
                "spark.ui.enabled": "false",
                "spark.driver.host": "127.0.0.1",
                "spark.driver.bindAddress": "127.0.0.1",
            }
        if is_local and sys.platform == "linux":  # Elsewhere it is not safe to fork with our libraries loaded.
            defaults["spark.python.daemon.module"] = "acs_spark.engines.daemon"
        for key, value in defaults.items():
            conf.setIfMissing(key, value)
        on_interrupt = signal.getsignal(signal.SIGINT)
        context = SparkContext.getOrCreate(conf)
        if on_interrupt not in (None, signal.getsignal(signal.SIGINT)):  # PySpark has put its own handler there.
            signal.signal(signal.SIGINT, on_interrupt)
        if is_local:
            _share_python_with_workers(context)
        return context

    def hand_over(self) -> None:
        """Leave Spark running, as the caller's later `getOrCreate` would have started it: with its log."""
        if self.is_silenced and self.started is not None:
            self.started.setLogLevel("WARN")

    def close(self) -> None:
        """Stop Spark, if it was started here."""
        if self.started is None:
            return
        # PySpark would idle until this server's next poll, up to half a second. The attribute is not public.
        server = vars(self.started).get("_accumulatorServer")
        if server is not None:
            self.started._accumulatorServer = None
        try:
            (self.session or self.started).stop()
        finally:
            if server is not None:
                threading.Thread(target=server.shutdown, daemon=True).start()
