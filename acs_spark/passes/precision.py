"""This module keeps the differences between integers and decimals that have more digits than a double.

Such a column gets an offset, which sources subtract exactly before they round. That is rare, so it is found
from the ranges that a pass gives anyway, and mended by passing again.
"""

from __future__ import annotations

from decimal import Context, Decimal
from typing import Any

import numpy as np

from acs_spark.errors import listing
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.sources.base import Column, Roles
from acs_spark.statistics.tiles.missing_codes import MissingCodes

ROUNDS = 5
"""An offset is refined at most this many times: a double finds 16 digits at a time, and a decimal has up to 76."""
_EXACT = Context(prec=100)
"""Offsets are added with room for more digits than any decimal column has."""
_NARROW_RANGE = 2.0**-24
"""A range is narrow if it is under this share of the values' size, so that they agree in about 7 leading digits."""
_MOST_STEPS_OF_A_DOUBLE = 2.0**53
"""A double holds every whole number up to this one."""
_MOST_STEPS_OF_A_DECIMAL = 1e77
"""No decimal column has a value this many steps from zero, since it has at most 76 digits."""


def may_subtract_offsets(options: Options) -> bool:
    """Return whether a constant can be subtracted from a column with no change to the scores or to what is missing."""
    if options.event is not None:  # A survival time is measured from zero.
        return False
    return not MissingCodes.of(options.null_values) and all(measure.shift_invariant for measure in options.measure)


def next_offset(roles: Roles, column: Column, low: float) -> Decimal:
    """Return the column's offset so far plus `low`, the least value that was read with that offset.

    The sum is rounded to the decimal places that the column has.
    """
    total = _EXACT.add(roles.conversion.offsets.get(column.name, 0), Decimal(low))
    last_place = Decimal(f"{min(column.resolution, 1):.0e}")
    return _EXACT.quantize(total, last_place)


def has_narrow_range(low: Any, high: Any) -> Any:
    """Return whether the values from `low` to `high` vary only far beyond their leading digits.

    The ends are numbers, or arrays with the shape (columns,).
    """
    with np.errstate(invalid="ignore", over="ignore"):
        return high - low < np.maximum(np.abs(low), np.abs(high)) * _NARROW_RANGE


def are_lost(low: Any, high: Any, resolution: Any) -> Any:
    """Return whether the values vary only far beyond their leading digits, and have more digits than a double.

    `resolution` is the spacing of the column's values, or 0 if a double holds them all. The arguments are numbers, or
    arrays with the shape (columns,).
    """
    size = np.abs(low)
    return (
        has_narrow_range(low, high)
        & (size >= _MOST_STEPS_OF_A_DOUBLE * resolution)
        & (size < _MOST_STEPS_OF_A_DECIMAL * resolution)
    )


def lost_digits(names: list[str]) -> Notice:
    """Return the notice about columns whose digits no offset could save."""
    return Notice(
        "lost-digits", f"{listing(names)} lost digits in conversion to doubles. Subtract the offset first.", names
    )
