"""This module makes seeded random choices from a row's position, so that any task can make them alone."""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import leading_zeros
from acs_spark.kernels.jit import helper, kernel


@helper
def _mix(word: int) -> int:
    """Scramble a 64-bit word with the finalizer of SplitMix64."""
    bits = np.uint64(word)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(np.int64(bits ^ (bits >> np.uint64(31))))


@kernel
def deal(positions: Array, rows: int, segments: int, round_keys: Array, out: Array) -> None:
    """Permute 0 … rows−1 with a Feistel network, and deal the result round the segments like cards.

    `out` gets the segment of the row at each of the `positions`, and has their shape. `round_keys` holds a key for each
    round of the network, and their number is even.
    """
    bits = max(2, 64 - leading_zeros(rows - 1))
    low_bits = bits // 2
    low_mask = (1 << low_bits) - 1
    high_mask = (1 << (bits - low_bits)) - 1
    for k in range(len(positions)):
        place = positions[k]
        while True:
            high = place >> low_bits
            low = place & low_mask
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
    """Draw a random number for each decoy's seed and each row. Sorting rows by them gives a uniform permutation.

    `out` has the shape (seeds, positions).
    """
    for index in range(len(seeds)):
        for k in range(len(positions)):
            out[index, k] = _mix(_mix(positions[k]) + seeds[index]) >> 11  # 53 bits, which a float64 holds exactly
