"""This module has `lazy`, which declares an attribute that is computed on first use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class lazy(Generic[Value]):
    """A lazy attribute is computed when it is first read, and then kept on its object.

    `functools.cached_property` does the same. But before Python 3.12 it has one lock for all instances, so threads
    would take turns.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> Value:
        value = self.compute(owner)
        vars(owner)[self.compute.__name__] = value
        return value
