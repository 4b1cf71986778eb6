"""Bring a task's error to the user as one clear message, out of the stack traces that Spark wraps it in."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import quote, unquote

from acs_spark.errors import CorruptFile, ScreeningError, SplitInsideQuotes, UnstableInput

_KINDS = {kind.__name__: kind for kind in (CorruptFile, SplitInsideQuotes, UnstableInput)}
_CARRIED = re.compile(r"acs-spark:(\w+):([\w%.~/-]*);")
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


def carrying_errors(function: Callable[[Any], Iterator[Any]]) -> Callable[[Any], Iterator[Any]]:
    """For use in a task. Only an exception's text reaches the driver, so ours are marked in it."""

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
    """On the driver, turn the failures that we know into a `ScreeningError`. Any other is raised as it is."""
    try:
        yield
    except ScreeningError:
        raise
    except Exception as error:  # Py4J, classic and Connect errors share no base class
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
        if (unreadable := _UNREADABLE.search(text)) and "OutOfMemoryError" not in text:
            raise ScreeningError(
                f"Spark cannot read the input: {unreadable[0][:500]} Replace or remove that file."
            ) from None
        if invalid := _INVALID_VALUE.search(text):
            raise ScreeningError(
                f"Spark cannot compute the rows: {invalid[0][:400]} Correct --where, or the DataFrame's own query."
            ) from None
        if _KILLED_FOR_MEMORY.search(text):
            raise ScreeningError(
                "The cluster killed an executor for its use of memory. Our work is done in Python, outside the JVM's "
                "heap: set spark.executor.memoryOverhead to 1g for each of an executor's cores."
            ) from error
        if "OutOfMemoryError" in text:
            raise ScreeningError(
                "Spark ran out of memory. Give it more with --driver-memory or --executor-memory, lower "
                "spark.sql.execution.arrow.maxRecordsPerBatch, or write the table to Parquet and screen that path."
            ) from error
        raise
