"""This module keeps BLAS to one thread while our own threads fill the cores.

The idle threads of BLAS spin, and would slow ours by half.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_holders: list[Any] = []
"""`_holders` has one entry for each run under way, and every entry is the same limit.

A limit applies to the whole process, so runs that overlap share one, and the last to end lifts it.
"""


@functools.cache
def _libraries() -> Any:
    """Return the controller of the thread pools of the libraries that this process has loaded."""
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread for the body of a `with` statement."""
    with _lock:
        limit = _holders[0] if _holders else _libraries().limit(limits=1, user_api="blas")
        _holders.append(limit)
    try:
        yield
    finally:
        with _lock:
            _holders.pop()
            if not _holders:
                limit.restore_original_limits()
