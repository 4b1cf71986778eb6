"""This module brings a task's error to the user as one clear message, out of Spark's stack traces."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import quote, unquote

from acs_spark.errors import CorruptFile, ScreeningError, SplitInsideQuotes, UnstableInput

_KINDS = {kind.__name__: kind for kind in (CorruptFile, SplitInsideQuotes, UnstableInput)}
"""These kinds of ScreeningError keep their class on the way to the driver."""
_CARRIED = re.compile(r"acs-spark:(\w+):([\w%.~/-]*);")
"""`_CARRIED` matches the mark that `carrying_errors` leaves: the error's class, and its percent-encoded message."""
_MISSING_MODULE = re.compile(r"ModuleNotFoundError: No module named '([\w.]+)'")
_KILLED_FOR_MEMORY = re.compile(r"exceeding physical memory limits|beyond the .PHYSICAL. memory limit|OOMKilled")
_UNREADABLE = re.compile(
    r"(?:FAILED_READ_FILE|CANNOT_READ_FILE_FOOTER|MALFORMED_RECORD|Encountered error while reading file"
    r"|Could not read footer|Malformed ORC file|is not a Parquet file|Parquet column cannot be converted).*"
)
_INVALID_VALUE = re.compile(
    r"\[(?:CAST_INVALID_INPUT|CAST_OVERFLOW|DIVIDE_BY_ZERO|ARITHMETIC_OVERFLOW|NUMERIC_VALUE_OUT_OF_RANGE"
    r"|INVALID_ARRAY_INDEX|CANNOT_PARSE_TIMESTAMP|INVALID_FORMAT)[\w.]*\].*"
)
# A message quotes at most this many characters of each of those two errors. The lengths are set by judgement.
_UNREADABLE_QUOTE_LENGTH = 500
_INVALID_VALUE_QUOTE_LENGTH = 400


def carrying_errors(function: Callable[[Any], Iterator[Any]]) -> Callable[[Any], Iterator[Any]]:
    """Wrap a task's function so that `unwrapping_errors` can raise its ScreeningError again on the driver.

    Only an exception's text reaches the driver, so ours are marked in that text.
    """

    def guarded(items: Any) -> Iterator[Any]:
        try:
            yield from function(items)
        except ScreeningError as error:
            raise RuntimeError(f"acs-spark:{type(error).__name__}:{quote(str(error))};") from None

    # Spark reads a UDF's type hints to choose how to call it.
    guarded.__annotations__ = {}
    return guarded


@contextlib.contextmanager
def unwrapping_errors() -> Iterator[None]:
    """Turn the failures that we know into a `ScreeningError`, on the driver. Any other is raised as it is."""
    try:
        yield
    except ScreeningError:
        raise
    except Exception as error:  # Py4J, classic and Connect errors share no base class.
        text = str(error)
        if carried := _CARRIED.search(text):
            raise _KINDS.get(carried[1], ScreeningError)(unquote(carried[2])) from None
        if "SparkContext was shut down" in text:
            raise ScreeningError(
                "Spark was stopped before the job had finished. If nobody stopped it, its executors probably failed to "
                "start: run it again with --verbose, which shows why."
            ) from None
        if missing := _MISSING_MODULE.search(text):
            raise ScreeningError(
                f"The executors cannot import {missing[1]!r}. Run scripts/package.sh, then ship the package with "
                "--py-files dist/acs_spark.zip, or the whole environment with --archives dist/environment.tar.gz#env "
                "and PYSPARK_PYTHON=./env/bin/python. See docs/cluster.md."
            ) from None
        is_out_of_memory = "OutOfMemoryError" in text
        unreadable = _UNREADABLE.search(text)
        if unreadable and not is_out_of_memory:
            quoted = unreadable[0][:_UNREADABLE_QUOTE_LENGTH]
            raise ScreeningError(f"Spark cannot read the input: {quoted} Replace or remove that file.") from None
        if invalid := _INVALID_VALUE.search(text):
            quoted = invalid[0][:_INVALID_VALUE_QUOTE_LENGTH]
            raise ScreeningError(
                f"Spark cannot compute the rows: {quoted} Correct --where, or the DataFrame's own query."
            ) from None
        if _KILLED_FOR_MEMORY.search(text):
            raise ScreeningError(
                "The cluster killed an executor for its use of memory. Our work is done in Python, outside the JVM's "
                "heap: set spark.executor.memoryOverhead to 1g for each of an executor's cores."
            ) from error
        if is_out_of_memory:
            raise ScreeningError(
                "Spark ran out of memory. Give it more with --driver-memory or --executor-memory, lower "
                "spark.sql.execution.arrow.maxRecordsPerBatch, or write the table to Parquet and screen that path."
            ) from error
        raise
