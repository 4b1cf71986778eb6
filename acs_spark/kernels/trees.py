"""This module keeps prefix sums over positions that fill up one at a time.

A tree has 16 children a node, and each entry holds the total of its earlier siblings. A query reads one
entry a level and an update is one vector addition a level. Unlike in a Fenwick tree, neither has a branch that
depends on the data.

A tree is a flat array. As in a heap, entry i has the parent i / 16. Its `depth` is the number of bits of a position
that the levels below the root cover, which is 4 for each level. A counter only counts positions: its lowest level is a
bit set, and its tree is over the 64-bit words of that set.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.intrinsics import add_to_higher_lanes, popcount, read_then_add_to_higher
from acs_spark.kernels.jit import helper

_CACHE_LINE_BYTES = 64


def new_tree(last: int, dtype: type) -> Array:
    """Return room for a tree over positions 0 to `last`, aligned so that a node fills whole cache lines."""
    levels = max(1, (last.bit_length() + 3) // 4)
    first_leaf = 16**levels
    space: Array = np.empty(first_leaf + last + 64, dtype)  # The margin pays for the alignment and the last node.
    bytes_to_line = -space.ctypes.data % _CACHE_LINE_BYTES
    return space[bytes_to_line // space.itemsize :]


def new_counter(last: int) -> tuple[Array, Array]:
    """Return room for a bit set over positions 0 to `last`, and for a tree over its words."""
    return np.empty(last // 64 + 1, np.int64), new_tree(last // 64, np.int32)


@helper
def clear_tree(tree: Array, last: int) -> int:
    """Empty the tree for positions 0 to `last`, and return its depth."""
    depth = 0
    while last >> depth > 15:
        depth += 4
    for shift in range(0, depth, 4):
        first = 16 << (depth - shift)
        for index in range(np.uint64(first), np.uint64(first + ((last >> shift) | 15) + 1)):
            tree[index] = 0
    return depth


@helper
def _step(tree: Array, index: int, amount: float) -> float:
    """Return the total of an entry's earlier siblings, and add `amount` to its later ones."""
    total = tree[np.uint64(index)]
    add_to_higher_lanes(tree, index, amount)
    return total


@helper
def sum_then_add(tree: Array, root: Any, depth: int, position: int, amount: float) -> float:
    """Return the total at earlier positions; then add `amount` at this one.

    Every update passes through the `root`, so it is kept in `new_lanes`, where none waits for memory.
    """
    total = read_then_add_to_higher(root, position >> depth, amount)
    leaf = position + (16 << depth)
    # The usual depths are written out: a loop this short costs as much as its body.
    if depth > 0:
        total += _step(tree, leaf, amount)
        if depth > 4:
            total += _step(tree, leaf >> 4, amount)
            if depth > 8:
                total += _step(tree, leaf >> 8, amount)
                shift = 12
                while depth > shift:
                    total += _step(tree, leaf >> shift, amount)
                    shift += 4
    return total


@helper
def clear_counter(bits: Array, tree: Array, last: int) -> int:
    """Empty the counter for positions 0 to `last`, and return the depth of its tree."""
    for word in range((last >> 6) + 1):
        bits[word] = 0
    return clear_tree(tree, last >> 6)


@helper
def count_then_mark(bits: Array, tree: Array, root: Any, depth: int, position: int) -> int:
    """Return how many earlier positions are marked; then mark this one."""
    word = bits[np.uint64(position >> 6)]
    bit = 1 << (position & 63)
    bits[np.uint64(position >> 6)] = word | bit
    return popcount(word & (bit - 1)) + sum_then_add(tree, root, depth, position >> 6, 1)
