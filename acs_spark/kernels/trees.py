"""Prefix sums over positions that fill up one at a time.

A tree has 16 children a node, and each entry holds the total of its earlier siblings. A query reads one
entry a level and an update is one vector addition a level. Unlike a Fenwick tree, neither has a branch that
depends on the data. Counts use a bit set as their lowest level.
"""

from __future__ import annotations

import numpy as np

from acs_spark.arrays import Array
from acs_spark.kernels.intrinsics import add_to_later_lanes, popcount
from acs_spark.kernels.jit import helper

_CACHE_LINE = 64


def new_tree(last: int, dtype: type) -> Array:
    """Room for a tree over positions 0 to `last`, aligned so that a node fills whole cache lines."""
    space: Array = np.empty(16 ** max(1, (last.bit_length() + 3) // 4) + last + 64, dtype)
    return space[-space.ctypes.data % _CACHE_LINE // space.itemsize :]


def new_counter(last: int) -> tuple[Array, Array]:
    """Room for a bit set over positions 0 to `last`, and a tree over its words."""
    return np.empty(last // 64 + 1, np.int64), new_tree(last // 64, np.int32)


@helper
def clear_tree(tree: Array, last: int) -> int:
    """Empty the tree and return its first leaf, a power of 16. As in a heap, entry i has the parent i / 16."""
    leaves = 1
    while leaves <= last:
        leaves <<= 4
    first = leaves
    while first > 1:
        for index in range(np.uint64(first), np.uint64(first + (last | 15) + 1)):
            tree[index] = 0
        first >>= 4
        last >>= 4
    return leaves


@helper
def _step(tree: Array, below: int, position: int, amount: float) -> float:
    total = tree[np.uint64(below)]
    add_to_later_lanes(tree, position, amount)
    return total


@helper
def sum_then_add(tree: Array, leaves: int, below: int, position: int, amount: float) -> float:
    """Return the total at positions under `below`; then add `amount` at `position`."""
    total = amount - amount
    below, position = below + leaves, position + leaves
    # The usual depths are written out: a loop this short costs as much as its body.
    if leaves > 1:
        total = _step(tree, below, position, amount)
    if leaves > 1 << 4:
        total += _step(tree, below >> 4, position >> 4, amount)
    if leaves > 1 << 8:
        total += _step(tree, below >> 8, position >> 8, amount)
        if leaves > 1 << 12:
            total += _step(tree, below >> 12, position >> 12, amount)
            shift = 16
            while leaves > 1 << shift:
                total += _step(tree, below >> shift, position >> shift, amount)
                shift += 4
    return total


@helper
def clear_counter(bits: Array, tree: Array, last: int) -> int:
    for word in range((last >> 6) + 1):
        bits[word] = 0
    return clear_tree(tree, last >> 6)


@helper
def count_then_mark(bits: Array, tree: Array, leaves: int, below: int, position: int) -> int:
    """Return how many positions under `below` are marked; then mark `position`."""
    in_word = popcount(bits[np.uint64(below >> 6)] & ((1 << (below & 63)) - 1))
    bits[np.uint64(position >> 6)] |= 1 << (position & 63)
    return in_word + sum_then_add(tree, leaves, below >> 6, position >> 6, 1)
