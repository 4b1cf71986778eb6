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
"""A user may write these names for the characters that are awkward to type in a shell."""


def flag(name: str) -> str:
    """Return the command-line flag of an option, such as --top-k for `top_k`."""
    return "--" + name.replace("_", "-")


def name_of(label: object) -> str:
    """Return a column's name as text, since pandas allows any hashable value as a name."""
    if isinstance(label, tuple):
        return str(tuple(part.item() if isinstance(part, np.generic) else part for part in label))
    return str(label)


def checked(name: str, value: Any, about: Mapping[str, Any]) -> Any:
    """Return the value of the option `name` in the type of its field, or refuse it.

    `about` is the metadata that `fields.py` declares for the field.
    """
    kind = about["kind"]
    if name == "measure":
        return _measures(value)
    if isinstance(kind, tuple):
        if value not in kind:
            raise ScreeningError(f"{flag(name)} must be one of {', '.join(map(repr, kind))}, not {value!r}.")
        return value
    if kind is list:
        return _items(name, value)
    if kind is bool:
        if value not in (True, False):
            raise ScreeningError(f"{flag(name)} must be true or false, not {value!r}.")
        return bool(value)
    if kind is str:
        return _text(name, name_of(value))
    return _number(name, value, kind, about.get("within"))


def _items(name: str, value: Any) -> tuple[str, ...]:
    """Return the items of a list option as text. A single value counts as a list of one."""
    is_collection = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    items = tuple(map(name_of, value if is_collection else [value]))
    if name == "features" and not items:
        raise ScreeningError("--features is empty. Name some columns, or leave it out to screen them all.")
    if name == "null_values":
        return tuple(part.strip() for item in items for part in item.split(","))
    # Names are split later, once it is known whether a comma is part of one.
    return items


def _measures(value: Any) -> tuple[Measure, ...]:
    """Return the distinct measures in `value`, which holds `Measure` objects, or names that commas may separate."""
    items = value if isinstance(value, list | tuple) else [value]
    wanted: list[Any] = []
    for item in items:
        wanted += item.split(",") if isinstance(item, str) else [item]
    measures = tuple(dict.fromkeys(map(find_measure, wanted)))
    if not measures or len({measure.name for measure in measures}) < len(measures):
        raise ScreeningError("--measure needs at least one measure, and each must have a name of its own.")
    return measures


def _number(name: str, value: Any, kind: type, within: tuple[float, float] | None) -> Any:
    """Return `value` as a finite number of the type `kind`. `within` holds the least and the greatest allowed."""
    accepted_type = numbers.Integral if kind is int else numbers.Real
    # Only NaN differs from itself.
    if isinstance(value, bool) or not isinstance(value, accepted_type) or value != value:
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
    """Return the value of a text option in its standard spelling."""
    if name in ("delimiter", "thousands", "quote"):
        return _character(name, value)
    if name in ("where", "as_of"):
        return value.strip()
    if name == "encoding":
        return _encoding(value)
    # A format with a dot in it is the class name of a Spark source, in which the case matters.
    if name == "format" and "." not in value:
        return value.lower()
    return value


def _character(name: str, value: str) -> str:
    """Return the one character that `value` is or names, or an empty string for "none"."""
    character = _CHARACTER_NAMES.get(value.lower(), value)
    is_wrongly_non_ascii = name != "thousands" and not character.isascii()
    is_wrongly_empty = name == "delimiter" and not character
    if len(character) > 1 or is_wrongly_non_ascii or is_wrongly_empty:
        raise ScreeningError(f"{flag(name)} must be a single ASCII character, not {character!r}.")
    return character


def _encoding(value: str) -> str:
    """Return Python's own name for a text encoding."""
    try:
        "".encode(value)  # This refuses the codecs that are not for text, such as hex.
        return codecs.lookup(value).name
    except LookupError:
        raise ScreeningError(f"Unknown --encoding {value!r}. Try utf-8, utf-16 or cp1252.") from None
