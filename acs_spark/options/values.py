"""This module checks the value of one option, and converts it to the type of its field."""

from __future__ import annotations

import codecs
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from acs_spark.errors import ScreeningError
from acs_spark.measures import find_measure
from acs_spark.statistics.measure import Measure

_CHARACTER_NAMES = {"\\t": "\t", "tab": "\t", "space": " ", "none": ""}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def name_of(label: object) -> str:
    """A column's name as text. pandas allows any hashable value."""
    if isinstance(label, tuple):
        return str(tuple(part.item() if isinstance(part, np.generic) else part for part in label))
    return str(label)


def checked(name: str, value: Any, about: Mapping[str, Any]) -> Any:
    kind = about["kind"]
    if name == "measure":
        return _measures(value)
    if isinstance(kind, tuple):
        if value not in kind:
            raise ScreeningError(f"{flag(name)} must be one of {', '.join(map(repr, kind))}, not {value!r}.")
        return value
    if kind is list:
        items = tuple(
            map(name_of, value if isinstance(value, Iterable) and not isinstance(value, str | bytes) else [value])
        )
        if name == "features" and not items:
            raise ScreeningError("--features is empty. Name some columns, or leave it out to screen them all.")
        # Names are split later, once it is known whether a comma is part of one.
        return tuple(part.strip() for item in items for part in item.split(",")) if name == "null_values" else items
    if kind is bool:
        if value not in (True, False):
            raise ScreeningError(f"{flag(name)} must be true or false, not {value!r}.")
        return bool(value)
    return _text(name, name_of(value)) if kind is str else _number(name, value, kind, about.get("within"))


def _measures(value: Any) -> tuple[Measure, ...]:
    wanted = value if isinstance(value, list | tuple) else [value]
    parts = [part for item in wanted for part in (item.split(",") if isinstance(item, str) else [item])]
    measures = tuple(dict.fromkeys(map(find_measure, parts)))
    if not measures or len({measure.name for measure in measures}) < len(measures):
        raise ScreeningError("--measure needs at least one measure, and each must have a name of its own.")
    return measures


def _number(name: str, value: Any, kind: type, within: tuple[float, float] | None) -> Any:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral if kind is int else numbers.Real)
        or value != value
    ):
        raise ScreeningError(f"{flag(name)} must be a {'whole ' if kind is int else ''}number, not {value!r}.")
    number = kind(value)
    if abs(number) == math.inf:
        raise ScreeningError(f"{flag(name)} must be finite.")
    if within and number < within[0]:
        raise ScreeningError(f"{flag(name)} must be at least {within[0]}, not {number}.")
    if within and number > within[1]:
        raise ScreeningError(f"{flag(name)} is {number:,}, past the limit of {within[1]:,}. Give a smaller number.")
    return number


def _text(name: str, value: str) -> str:
    if name in ("delimiter", "thousands", "quote"):
        value = _CHARACTER_NAMES.get(value.lower(), value)
        if len(value) > 1 or (name != "thousands" and not value.isascii()) or (name == "delimiter" and not value):
            raise ScreeningError(f"{flag(name)} must be a single ASCII character, not {value!r}.")
    if name in ("where", "as_of"):
        return value.strip()
    if name == "encoding":
        try:
            "".encode(value)
            return codecs.lookup(value).name
        except LookupError:
            raise ScreeningError(f"Unknown --encoding {value!r}. Try utf-8, utf-16 or cp1252.") from None
    return value.lower() if name == "format" and "." not in value else value
