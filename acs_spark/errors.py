"""This module defines the errors and the warning that users see, and the wording that messages share."""

from __future__ import annotations

import difflib
import functools
import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
"""`_CONTROLS` matches control characters, and the marks that reverse the direction of text."""
_QUOTED_ERROR_LENGTH = 300
"""A message quotes at most this many characters of another library's error. The length is set by judgement."""


def printable(text: str) -> str:
    r"""Escape what would break a line or steer a terminal. Names come from files, which anyone may have written.

    >>> print(printable("a\x1b[2Jb"))
    a\x1b[2Jb
    """
    return _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)


class ScreeningError(ValueError):
    """A ScreeningError reports a problem with the input or the options. Its message names the cause and the remedy.

    Examples:
        >>> import acs_spark, numpy as np
        >>> acs_spark.screen(np.eye(4), [1, 1, 1, 1])  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        acs_spark.errors.ScreeningError: Label column 'label' is constant: ...
    """

    def __str__(self) -> str:
        return "\n".join(map(printable, super().__str__().split("\n")))


class CorruptFile(ScreeningError):
    """A file's content is damaged, so no other reader may be tried on it."""


class UnstableInput(ScreeningError):
    """The rows were not the same each time they were read."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The input gave different rows when it was read again, so rows would be lost or repeated. Its files "
            "changed, or the DataFrame is not deterministic. Write it to Parquet or checkpoint it, and screen that."
        )


class SplitInsideQuotes(ScreeningError):
    """A text file was cut for parallel reading at a line break inside a quoted field."""


class ScreeningWarning(UserWarning):
    """A ScreeningWarning says something about a run that its user should know. The result's `warnings` keep it too.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ScreeningWarning)  # to stop a pipeline at the first one
    """


def listing(names: Sequence[object], most: int = 10) -> str:
    """Quote names for a message, and only count those after the first `most`.

    >>> listing(["a", "b", "c"], most=2)
    "'a', 'b' and 1 more"
    """
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def clipped(text: str, most: int = 200) -> str:
    """Cut the user's own text to at most `most` characters, so that a message can quote it.

    >>> clipped("id IN (1, 2, 3)", most=9)
    'id IN (1, ...'
    """
    return text if len(text) <= most else f"{text[:most]} ..."


def counted(number: int, noun: str) -> str:
    """Return a number followed by its noun in the singular or the plural, such as "1 row" or "2,000 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(wanted: str, names: Iterable[str]) -> str:
    """Return a sentence, with a leading space, that offers the name nearest to `wanted`, or "" if none is near."""
    folded = {name.casefold(): name for name in names}
    nearest = difflib.get_close_matches(wanted.casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def naming_unknown_options(function: Function) -> Function:
    """Decorate a function so that a misspelt keyword raises a ScreeningError that offers the nearest name.

    Python itself would raise a bare TypeError.
    """
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        unknown = [name for name in keywords if name not in known]
        if unknown:
            raise ScreeningError("\n".join(f"Unknown option {name!r}.{suggestion(name, known)}" for name in unknown))
        return function(*arguments, **keywords)

    return cast(Function, checked)


def first_line(error: object) -> str:
    """Return the first line of another library's error, short enough to quote. An error with no text gives its type."""
    lines = str(error).strip().splitlines()
    return lines[0][:_QUOTED_ERROR_LENGTH].rstrip(".") if lines else type(error).__name__
