"""This module gives our tasks the Spark settings that they need, and leaves the session's settings as they were."""

from __future__ import annotations

import contextlib
import threading
from collections import Counter
from collections.abc import Iterator
from typing import Any

_BATCH_VALUES = 2**22
"""An Arrow batch of wide rows is kept to about this many values, which is 32 MB of doubles. It is set by judgement."""
_BYTES_FOR_A_VALUE = 16
"""A session's own limit on a batch's bytes is enough if it allows at most this many for each of `_BATCH_VALUES`.

That is twice the size of a double, by judgement.
"""
_NARROW_BATCH_ROWS = 2000
"""A frame keeps Spark's size of batch if at least this many of its rows fit in `_BATCH_VALUES`.

Spark's default of 10,000 rows is then at most five times that size. The margin is set by judgement.
"""
_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
_VERIFY_CHECKSUMS = "parquet.page.verify-checksum.enabled"
_lock = threading.RLock()
_verifying_lock = threading.Lock()
_verifying: Counter[Any] = Counter()
"""`_verifying` counts, for each session, our jobs that rely on the setting of checksums that we made."""


@contextlib.contextmanager
def sql_settings_in_tasks(session: Any) -> Iterator[None]:
    """Make the session's SQL settings hold in the tasks that the body of a `with` statement starts.

    `DataFrame.rdd` runs outside a SQL execution, so its tasks would parse and cast by Spark's defaults. They read their
    settings from the job's local properties, which belong to the calling thread alone.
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
    """Return whether the session already limits the bytes of an Arrow batch to a size that suits us."""
    try:
        limit = session.conf.get(_BATCH_BYTES).lower().removesuffix("b")
    except Exception:
        # The setting is unknown before Spark 4, and hidden on some platforms. Those errors share no class.
        return False
    return limit.isdigit() and 0 < int(limit) <= _BYTES_FOR_A_VALUE * _BATCH_VALUES


@contextlib.contextmanager
def small_batches(session: Any, row_values: int) -> Iterator[None]:
    """Limit the rows of an Arrow batch for the body of a `with` statement, if rows of `row_values` values are wide.

    Spark 3.5 sizes Arrow batches by rows alone, and 10,000 wide rows do not fit in memory.
    """
    rows = max(1, _BATCH_VALUES // row_values)
    if rows >= _NARROW_BATCH_ROWS or _limits_batch_bytes(session):
        yield
        return
    with _lock, contextlib.ExitStack() as undo:
        with contextlib.suppress(Exception):  # A platform that forbids the setting sizes the batches itself.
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
    """Make Spark verify the checksums of Parquet pages for the body of a `with` statement.

    By default Spark reads a damaged page as if it were sound. A user's own setting is respected. Jobs that overlap
    share our setting, and the last to end removes it.
    """
    is_ours = False
    with _verifying_lock, contextlib.suppress(Exception):  # Some platforms forbid settings.
        if _verifying[session] or session.conf.get(_VERIFY_CHECKSUMS, None) is None:
            session.conf.set(_VERIFY_CHECKSUMS, "true")
            _verifying[session] += 1
            is_ours = True
    try:
        yield
    finally:
        with _verifying_lock:
            if is_ours:
                _verifying[session] -= 1
            if not _verifying[session]:
                del _verifying[session]
                if is_ours:
                    session.conf.unset(_VERIFY_CHECKSUMS)
