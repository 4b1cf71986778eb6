"""Carry a session's settings to our tasks, and leave them as they were."""

from __future__ import annotations

import contextlib
import threading
from collections import Counter
from collections.abc import Iterator
from typing import Any

_BATCH_VALUES = 2**22
_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
_VERIFY_CHECKSUMS = "parquet.page.verify-checksum.enabled"
_lock = threading.RLock()
_verifying_lock = threading.Lock()
_verifying: Counter[Any] = Counter()
"""By session, how many of our jobs rely on the setting."""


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


@contextlib.contextmanager
def verifying_checksums(session: Any) -> Iterator[None]:
    """By default Spark reads a damaged Parquet page as if it were sound. A user's own setting is respected."""
    is_ours = False
    with _verifying_lock, contextlib.suppress(Exception):  # some platforms forbid settings
        if _verifying[session] or session.conf.get(_VERIFY_CHECKSUMS, None) is None:
            session.conf.set(_VERIFY_CHECKSUMS, "true")
            _verifying[session] += 1
            is_ours = True
    try:
        yield
    finally:
        with _verifying_lock:
            _verifying[session] -= is_ours
            if not _verifying[session]:
                del _verifying[session]
                if is_ours:
                    session.conf.unset(_VERIFY_CHECKSUMS)
