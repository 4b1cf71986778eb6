"""Seeded random choices that any task can make alone, from a row's position."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import leading_zeros
from acs_spark.kernels.jit import helper, kernel


@helper
def _mix(word: int) -> int:
    """The SplitMix64 finalizer."""
    bits = np.uint64(word)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(np.int64(bits ^ (bits >> np.uint64(31))))


@kernel
def deal(positions: Array, rows: int, segments: int, round_keys: Array, out: Array) -> None:
    """Permute 0 … rows−1 with a Feistel network, and deal the result round the segments like cards."""
    bits = max(2, 64 - leading_zeros(rows - 1))
    low_bits = bits // 2
    low_mask, high_mask = (1 << low_bits) - 1, (1 << (bits - low_bits)) - 1
    for k in range(len(positions)):
        place = positions[k]
        while True:
            high, low = place >> low_bits, place & low_mask
            for step in range(0, len(round_keys), 2):
                high = (high + _mix(low + round_keys[step])) & high_mask
                low = (low + _mix(high + round_keys[step + 1])) & low_mask
            place = (high << low_bits) | low
            # The network permutes a power of two; walking on until back in range permutes the rows.
            if place < rows:
                break
        out[k] = place % segments


@kernel
def random_keys(positions: Array, seeds: Array, out: Array) -> None:
    """A random number for each decoy's seed and row. Sorting rows by them gives a uniform permutation."""
    for index in range(len(seeds)):
        for k in range(len(positions)):
            out[index, k] = _mix(_mix(positions[k]) + seeds[index]) >> 11  # 53 bits, which a float64 holds exactly
