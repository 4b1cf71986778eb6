"""Notice numbers such as −9 and −999, which surveys and sensors write where a value is missing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from acs_spark.errors import listing
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice

_RUNS = [int(digit * (length - 1) + last) for length in range(2, 11) for digit, last in ("99", "98", "97", "88", "77")]
_NINES = [float(f"{'9' * length}.{'9' * places}") for length in range(2, 7) for places in range(1, 4)]
_LIMITS = [127, 128, 255, 32_767, 32_768, 65_535, 2**31 - 1, 2**31]
_HIGH = np.array([*(code for code in _RUNS if code == 99 or code > 900), *_NINES, *set(_LIMITS) - {128}], float)
_LOW = -np.array([7, 8, 9, 100, 200, 1000, 10_000, *_RUNS, *_NINES, *_LIMITS], float)
# A float32 column holds them rounded.
_HIGH, _LOW = (np.union1d(codes, codes.astype(np.float32)) for codes in (_HIGH, _LOW))


_NINE = 9.0
_SMALL_COUNT = 5
"""A 9 stands out among values up to this one, as among genotypes or the answers on a scale of five."""
_FEWEST_NINES = 3
_LEAST_SHARE_OF_NINES = 0.002
"""These two are set by judgement. With fewer nines, one sparse count among thousands would have them by chance."""


def are_suspect(low: Array, high: Array) -> Array:
    suspect = (low <= _LOW[-1]) | (high >= _HIGH[0])  # few are, and `isin` sorts
    if suspect.any():
        suspect[suspect] = np.isin(low[suspect], _LOW) | np.isin(high[suspect], _HIGH)
    return suspect | ((high == _NINE) & (low >= 0))


def usual_range(values: Array, low: float, high: float) -> tuple[float, float]:
    """Of the finite `values` that could not be codes, if an extreme could."""
    if high == _NINE and low >= 0:
        nines = np.count_nonzero(values == _NINE)
        is_common = nines >= max(_FEWEST_NINES, _LEAST_SHARE_OF_NINES * len(values))
        return low, float(values[values < _NINE].max(initial=-np.inf)) if is_common else high
    if low not in _LOW and high not in _HIGH:
        return low, high
    is_code = np.isin(values, _LOW) | np.isin(values, _HIGH)
    usual = values[np.isfinite(values) & ~is_code]
    least, most = float(usual.min(initial=np.inf)), float(usual.max(initial=-np.inf))
    # Among whole numbers, any outlier can hit a code. There, one that comes only once must be nines, and very far.
    codes, counts = np.unique(values[is_code], return_counts=True)
    is_far = np.maximum(least - codes, codes - most) > most - least
    is_nines = np.array([f"{code:.6g}".strip("-.9") == "" and code != 99 for code in codes], bool)
    chance = codes[(counts == 1) & ~(is_nines & is_far) & (usual == np.round(usual)).all()]
    return min(least, chance.min(initial=np.inf)), max(most, chance.max(initial=-np.inf))


def notices(names: Sequence[str], ranges: Array) -> Iterator[Notice]:
    """`ranges` has the least and greatest value of each column, then the least and greatest usual one."""
    if not len(suspects := np.flatnonzero(are_suspect(*ranges[:2]))):
        return
    low, high, usual_low, usual_high = ranges[:, suspects]
    with np.errstate(invalid="ignore", over="ignore"):
        spread = usual_high - usual_low
        below = np.isin(low, _LOW) & ((usual_low - low > spread / 2) | (usual_low >= 0)) & (spread > 0)
        above = np.isin(high, _HIGH) & (high - usual_high > 2 * spread) & (spread > 0)
        above |= (high == _NINE) & (low >= 0) & (usual_high <= _SMALL_COUNT) & (spread > 0)
    for extreme, is_far in ((low, below), (high, above)):
        for code in np.unique(extreme[is_far])[:5]:
            text = f"{code:.10g}" if code.is_integer() else f"{code:.7g}"
            columns = [names[index] for index in suspects[is_far & (extreme == code)].tolist()]
            yield Notice(
                "missing-code",
                f"{text} lies far from the other values of {listing(columns)}. If it means missing, give "
                f"--null-values {text}.",
                columns,
            )
