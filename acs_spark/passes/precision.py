"""Keep the differences of integers and decimals that have more digits than a double.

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
"""A double finds 16 digits at a time, and a decimal has up to 76."""
_EXACT = Context(prec=100)


def may_subtract_offsets(options: Options) -> bool:
    if options.event is not None:  # a time is measured from zero
        return False
    return not MissingCodes.of(options.null_values) and all(measure.shift_invariant for measure in options.measure)


def next_offset(roles: Roles, column: Column, low: float) -> Decimal:
    """What has been subtracted from this column so far, and `low` too."""
    total = _EXACT.add(roles.conversion.offsets.get(column.name, 0), Decimal(low))
    return _EXACT.quantize(total, Decimal(f"{min(column.step, 1):.0e}"))


def is_offset(low: Any, high: Any) -> Any:
    """Whether values vary only far beyond their leading digits."""
    with np.errstate(invalid="ignore", over="ignore"):
        return high - low < np.maximum(np.abs(low), np.abs(high)) * 2.0**-24


def are_lost(low: Any, high: Any, step: Any) -> Any:
    """Whether such values also have more digits than a double."""
    return is_offset(low, high) & (np.abs(low) >= 2.0**53 * step) & (np.abs(low) < 1e77 * step)


def lost_digits(names: list[str]) -> Notice:
    return Notice(
        "lost-digits", f"{listing(names)} lost digits in conversion to doubles. Subtract the offset first.", names
    )
