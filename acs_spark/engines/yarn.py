"""This module reports a user's mistake to YARN.

In YARN's cluster mode the driver runs inside the application master, and nobody watches its standard error.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from acs_spark.engines.session import Sessions, gateway, under_spark_submit
from acs_spark.errors import ScreeningError


def _application_master() -> Any:
    """Return the application master that this driver runs in, or None. Spark has no public way to reach it."""
    if not (under_spark_submit() and "CONTAINER_ID" in os.environ):
        return None
    from py4j.protocol import Py4JError

    with contextlib.suppress(Py4JError, TypeError):
        companion = getattr(getattr(gateway().jvm.org.apache.spark.deploy.yarn, "ApplicationMaster$"), "MODULE$")
        return getattr(companion, "org$apache$spark$deploy$yarn$ApplicationMaster$$master")()
    return None


def _fail(master: Any, context: Any, message: str) -> None:
    """Tell YARN that the application has failed, with `message` as its diagnostics.

    Once the master has unregistered, YARN does not try again. Spark then does not remove what it uploaded, so that is
    done here first.
    """
    hadoop = context._jvm.org.apache.hadoop
    if context.getConf().get("spark.yarn.preserve.staging.files", "false").lower() != "true":
        staging = hadoop.fs.Path(os.environ["SPARK_YARN_STAGING_DIR"])
        staging.getFileSystem(context._jsc.hadoopConfiguration()).delete(staging, True)
    master.unregister(hadoop.yarn.api.records.FinalApplicationStatus.FAILED, message)


@contextlib.contextmanager
def reporting_to_yarn() -> Iterator[None]:
    """Put a user's mistake in the application's diagnostics, where spark-submit shows it."""
    master = _application_master()
    if master is None:
        yield
        return
    from py4j.protocol import Py4JError

    # YARN fails an application that starts no context, and takes no message from it.
    with contextlib.closing(Sessions(verbose=True)) as sessions:
        context = sessions.context()
        try:
            yield
        except ScreeningError as error:
            # If this fails, the message is still in the master's log.
            with contextlib.suppress(Py4JError, AttributeError, KeyError):
                _fail(master, context, f"Error: {error}")
            raise
