"""This module notices numbers such as −9 and −999, which surveys and sensors write where a value is missing.

A column is suspect if its least or its greatest value is a known code. Its usual range is that of its other values,
and the code is reported if it lies far outside that range.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from acs_spark.errors import listing
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice


def _repeated_digits() -> list[int]:
    """Return the codes 99, 98, 97, 88 and 77, and their longer forms, such as 9998, of up to ten digits."""
    codes = []
    for length in range(2, 11):
        codes += [int(code.rjust(length, code[0])) for code in ("99", "98", "97", "88", "77")]
    return codes


def _decimal_nines() -> list[float]:
    """Return the codes from 99.9 to 999999.999 that are all nines."""
    codes = []
    for length in range(2, 7):
        codes += [float("9" * length + "." + "9" * places) for places in range(1, 4)]
    return codes


def _in_both_precisions(codes: Array) -> Array:
    """Return the codes in ascending order, together with the rounded forms that a float32 column holds."""
    return np.union1d(codes, codes.astype(np.float32))


_REPEATED_DIGITS = _repeated_digits()
_DECIMAL_NINES = _decimal_nines()
_INTEGER_LIMITS = [127, 128, 255, 32_767, 32_768, 65_535, 2**31 - 1, 2**31]
_HIGH_REPEATED_DIGITS = [code for code in _REPEATED_DIGITS if code == 99 or code > 900]
_HIGH = _in_both_precisions(np.array([*_HIGH_REPEATED_DIGITS, *_DECIMAL_NINES, *set(_INTEGER_LIMITS) - {128}], float))
"""A column's greatest value is suspect if it is one of these codes, which have the shape (codes,)."""
_LOW = _in_both_precisions(
    -np.array([7, 8, 9, 100, 200, 1000, 10_000, *_REPEATED_DIGITS, *_DECIMAL_NINES, *_INTEGER_LIMITS], float)
)
"""A column's least value is suspect if it is one of these codes, which have the shape (codes,)."""

_NINE = 9.0
"""A single 9 is suspect only as the greatest value of a column that has no negative one."""
_SMALL_COUNT = 5
"""A 9 stands out among values up to this one, as among genotypes or the answers on a scale of five."""
_FEWEST_NINES = 3
"""A 9 must come this often, by judgement. With fewer, one sparse count among thousands would have them by chance."""
_LEAST_SHARE_OF_NINES = 0.002
"""A 9 must also be this share of the values. It is set by judgement, for the same reason as `_FEWEST_NINES`."""
_RANGES_BELOW = 0.5
"""A low code is far if it lies this many widths of the usual range below that range. It is set by judgement."""
_RANGES_ABOVE = 2
"""A high code is far if it lies this many widths of the usual range above that range. It is set by judgement."""
_MOST_REPORTED_CODES = 5
"""Notices are given for at most this many low codes, and as many high ones. It is set by judgement."""


def are_suspect(low: Array, high: Array) -> Array:
    """Return whether each column's least or greatest value could be a code. All three have the shape (columns,)."""
    # `isin` sorts, so it is asked only about the few columns that reach as far as any code.
    suspect = (low <= _LOW[-1]) | (high >= _HIGH[0])
    if suspect.any():
        suspect[suspect] = np.isin(low[suspect], _LOW) | np.isin(high[suspect], _HIGH)
    return suspect | ((high == _NINE) & (low >= 0))


def usual_range(values: Array, low: float, high: float) -> tuple[float, float]:
    """Return the least and the greatest of the finite `values` that are not taken for codes.

    `values` has the shape (rows,). Its extremes, `low` and `high`, are returned if neither could be a code.
    """
    if high == _NINE and low >= 0:
        nines = np.count_nonzero(values == _NINE)
        if nines >= max(_FEWEST_NINES, _LEAST_SHARE_OF_NINES * len(values)):
            return low, float(values[values < _NINE].max(initial=-np.inf))
        return low, high
    if low not in _LOW and high not in _HIGH:
        return low, high
    is_code = np.isin(values, _LOW) | np.isin(values, _HIGH)  # (rows,)
    usual = values[np.isfinite(values) & ~is_code]
    least = float(usual.min(initial=np.inf))
    most = float(usual.max(initial=-np.inf))
    # Among whole numbers, any outlier can hit a code. There, one that comes only once must be nines, and very far.
    are_whole = (usual == np.round(usual)).all()
    codes, counts = np.unique(values[is_code], return_counts=True)  # (codes,), (codes,)
    is_far = np.maximum(least - codes, codes - most) > most - least  # (codes,)
    is_nines = np.array([f"{code:.6g}".strip("-.9") == "" and code != 99 for code in codes], bool)  # (codes,)
    by_chance = codes[are_whole & (counts == 1) & ~(is_nines & is_far)]
    return min(least, by_chance.min(initial=np.inf)), max(most, by_chance.max(initial=-np.inf))


def notices(names: Sequence[str], ranges: Array) -> Iterator[Notice]:
    """Yield a notice for each code that lies far outside the usual range of some of the named columns.

    `ranges` has the shape (4, columns): the least and the greatest value, then the least and the greatest usual one.
    """
    suspects = np.flatnonzero(are_suspect(ranges[0], ranges[1]))
    if not len(suspects):
        return
    low, high, usual_low, usual_high = ranges[:, suspects]  # each (suspects,)
    with np.errstate(invalid="ignore", over="ignore"):
        spread = usual_high - usual_low
        varies = spread > 0
        # A negative code stands out at any distance among values that are never negative.
        is_far_below = np.isin(low, _LOW) & ((usual_low - low > _RANGES_BELOW * spread) | (usual_low >= 0))
        is_far_above = np.isin(high, _HIGH) & (high - usual_high > _RANGES_ABOVE * spread)
        is_far_above |= (high == _NINE) & (low >= 0) & (usual_high <= _SMALL_COUNT)
    for extreme, is_far in ((low, is_far_below & varies), (high, is_far_above & varies)):
        for code in np.unique(extreme[is_far])[:_MOST_REPORTED_CODES]:
            text = f"{code:.10g}" if code.is_integer() else f"{code:.7g}"
            columns = [names[index] for index in suspects[is_far & (extreme == code)].tolist()]
            yield Notice(
                "missing-code",
                f"{text} lies far from the other values of {listing(columns)}. If it means missing, give "
                f"--null-values {text}.",
                columns,
            )
