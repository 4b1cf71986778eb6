"""This module stops running tasks when the user presses Ctrl-C. Python itself interrupts only the main thread."""

from __future__ import annotations

import contextlib
import ctypes
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

Result = TypeVar("Result")


class InterruptibleThreads:
    """This class knows which threads are inside a task, and can raise KeyboardInterrupt in them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._busy: set[int] = set()
        self._is_interrupted = False

    def run(self, function: Callable[[int], Result], task: int) -> Result:
        """Return `function(task)`, computed on the calling thread. After `interrupt`, no further task starts."""
        try:
            with self._lock:
                if self._is_interrupted:
                    raise KeyboardInterrupt
                self._busy.add(threading.get_ident())
            return function(task)
        finally:
            with self._lock:
                self._busy.discard(threading.get_ident())

    def interrupt(self) -> None:
        """Interrupt the busy threads. Each stops when its current kernel or read returns, which takes milliseconds."""
        with self._lock:
            self._is_interrupted = True
            for thread in self._busy:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(KeyboardInterrupt))


def _comes_from_interrupt(error: BaseException | None) -> bool:
    """Return whether an error is a KeyboardInterrupt, or was raised while one was being handled."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


@contextlib.contextmanager
def cancelling_jobs(context: Any, session: Any) -> Iterator[None]:
    """Cancel the Spark jobs that the body of a `with` statement started, and no others, if it is interrupted.

    Closing a generator counts as an interruption. `context` is None on Spark Connect.
    """
    tag = f"acs-spark-{uuid.uuid4().hex}"
    if context is None:
        add_tag = session.addTag
        remove_tag = session.removeTag
        cancel = session.interruptTag
    else:
        add_tag = context.addJobTag
        remove_tag = context.removeJobTag
        cancel = context.cancelJobsWithTag
    add_tag(tag)
    try:
        yield
    except BaseException as error:
        if isinstance(error, GeneratorExit) or _comes_from_interrupt(error):
            with contextlib.suppress(Exception):  # Under spark-submit, Ctrl-C ends the JVM too.
                cancel(tag)
        if isinstance(error, Exception) and _comes_from_interrupt(error):
            # Py4J closes its sockets after Ctrl-C. That can break PySpark's own clean-up, which then hides the cause.
            raise KeyboardInterrupt from None
        raise
    finally:
        with contextlib.suppress(Exception):
            remove_tag(tag)
