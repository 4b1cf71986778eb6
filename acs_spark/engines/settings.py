"""Carry a session's settings to our tasks, and leave them as they were."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

_BATCH_VALUES = 2**22
_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
_lock = threading.RLock()


@contextlib.contextmanager
def sql_settings_in_tasks(session: Any) -> Iterator[None]:
    """`DataFrame.rdd` runs outside a SQL execution, so its tasks would parse and cast by Spark's defaults.

    They read their settings from the job's local properties, which belong to the calling thread alone.
    """
    context = session.sparkContext
    given = session._jsparkSession.sessionState().conf().getAllConfs()
    settings = context._jvm.scala.collection.JavaConverters.mapAsJavaMap(given)
    before = {key: context.getLocalProperty(key) for key in settings if key.startswith("spark")}
    try:
        for key in before:
            context.setLocalProperty(key, settings[key])
        yield
    finally:
        for key, value in before.items():
            context.setLocalProperty(key, value)


def _limits_batch_bytes(session: Any) -> bool:
    try:
        limit = session.conf.get(_BATCH_BYTES).lower().removesuffix("b")
    except Exception:  # unknown before Spark 4, and hidden on some platforms; the errors share no class
        return False
    return limit.isdigit() and 0 < int(limit) <= 16 * _BATCH_VALUES


@contextlib.contextmanager
def small_batches(session: Any, row_values: int) -> Iterator[None]:
    """Spark 3.5 sizes Arrow batches by rows alone, and 10,000 wide rows do not fit in memory."""
    rows = max(1, _BATCH_VALUES // row_values)
    if rows >= 2000 or _limits_batch_bytes(session):
        yield
        return
    with _lock, contextlib.ExitStack() as undo:
        with contextlib.suppress(Exception):  # a platform that forbids the setting sizes the batches itself
            given = session.conf.get(_BATCH_ROWS, None)
            if given is None or not 0 < int(given) <= rows:
                session.conf.set(_BATCH_ROWS, str(rows))
                if given is None:
                    undo.callback(session.conf.unset, _BATCH_ROWS)
                else:
                    undo.callback(session.conf.set, _BATCH_ROWS, given)
        yield
