"""Find or start the Spark session. PySpark is imported only once one is needed."""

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
    return type(session_or_frame).__module__.startswith("pyspark.sql.connect")


def is_spark_frame(data: Any) -> bool:
    return type(data).__module__.startswith("pyspark.sql") and hasattr(type(data), "sparkSession")


def under_spark_submit() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


def gateway() -> Any:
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
    """The real standard error. spark-submit merges Python's own into standard output."""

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

    return getattr(getattr(pyspark, "SparkContext", None), "_active_spark_context", None)  # a Connect client has none


def _silence_start(jvm: Any) -> None:
    """`spark.log.level` takes effect only some lines into a context's start. These calls are not public."""
    from py4j.protocol import Py4JError

    with contextlib.suppress(Py4JError, TypeError):
        utilities = getattr(getattr(jvm.org.apache.spark.util, "Utils$"), "MODULE$")
        utilities.initializeLogIfNecessary(False)  # later, that would undo the next line
        utilities.setLogLevel(jvm.org.apache.logging.log4j.Level.OFF)


def prefer_unzipped_pyspark() -> None:
    """spark-submit puts PySpark's zip first, which has no bytecode. pip keeps the same release beside it, compiled."""
    for entry in list(sys.path):
        if entry.endswith("/pyspark/python/lib/pyspark.zip") and "pyspark" not in sys.modules:
            package = Path(entry).parents[2]
            if (package / "__init__.py").is_file() and str(package.parent) in sys.path:
                sys.path.remove(entry)


class Sessions:
    """Hands out the caller's session or context if there is one, and otherwise starts one on first use."""

    def __init__(self, session: Any = None, *, verbose: bool = False) -> None:
        self.session, self.verbose = session, verbose
        self.started: Any = None
        self.is_silenced = False

    @classmethod
    def if_active(cls) -> Sessions | None:
        """What is running already, for work that is not worth starting Spark."""
        if "pyspark" not in sys.modules:
            return None
        session = _active_session()
        return None if session is None and _active_context() is None else cls(session)

    def may_be_configured(self) -> bool:
        """Whether Spark could have settings of its own. If not, a mistake is reported without waiting for a JVM."""
        variables = ("HADOOP_CONF_DIR", "YARN_CONF_DIR", "SPARK_CONF_DIR", "SPARK_HOME", "PYSPARK_SUBMIT_ARGS")
        return "pyspark" in sys.modules or under_spark_submit() or any(name in os.environ for name in variables)

    def context(self) -> Any:
        """None on Spark Connect. Files that pyarrow reads need no more, and a SQL session takes seconds to start."""
        from pyspark.sql import SparkSession

        self.session = self.session or _active_session()
        if self.session is None and "SPARK_REMOTE" in os.environ:
            self.session = self.started = SparkSession.builder.getOrCreate()
        if self.session is not None:
            return None if is_connect(self.session) else self.session.sparkContext
        if _active_context() is None:  # one that the user made is theirs to configure and to stop
            self.started = self._start()
        return _active_context()

    def get(self) -> Any:
        """The SQL session."""
        from pyspark.sql import SparkSession

        self.context()
        self.session = self.session or SparkSession.builder.getOrCreate()
        return self.session

    def _start(self) -> Any:
        from pyspark import SparkConf, SparkContext

        jvm = gateway().jvm
        conf = SparkConf().set("spark.ui.showConsoleProgress", "false")
        defaults = {}
        if not self.verbose and not conf.contains("spark.log.level"):
            _silence_start(jvm)
            defaults["spark.log.level"], self.is_silenced = "OFF", True
        is_local = conf.get("spark.master", "local").partition("[")[0] == "local"
        if is_local:
            defaults |= {
                "spark.ui.enabled": "false",
                "spark.driver.host": "127.0.0.1",
                "spark.driver.bindAddress": "127.0.0.1",
            }
        if is_local and sys.platform == "linux":  # elsewhere it is not safe to fork with those libraries loaded
            defaults["spark.python.daemon.module"] = "acs_spark.engines.daemon"
        for key, value in defaults.items():
            conf.setIfMissing(key, value)
        on_interrupt = signal.getsignal(signal.SIGINT)
        context = SparkContext.getOrCreate(conf)
        if on_interrupt not in (None, signal.getsignal(signal.SIGINT)):  # PySpark has put its own handler there
            signal.signal(signal.SIGINT, on_interrupt)
        if is_local:
            # Workers on this machine run the driver's own Python and package, installed or not.
            context.pythonExec = sys.executable
            paths = [str(Path(__file__).parents[2]), context.environment.get("PYTHONPATH", "")]
            context.environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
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
