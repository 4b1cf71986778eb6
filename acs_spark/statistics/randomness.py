"""This module makes every seeded choice: the segment of each row, the order of row groups, and the decoys.

Each choice depends on the seed and on positions alone, so any task can make it, and all the tasks agree.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from acs_spark.kernels import shuffling
from acs_spark.kernels.arrays import Array
from acs_spark.statistics.tiles.blocks import Block, DenseBlock
from acs_spark.statistics.tiles.tile import Cells

_FEISTEL_ROUNDS = 8
"""Four rounds make a Feistel network a good permutation.

Ours has twice as many, since its halves can be only a bit or two long.
"""

# Each kind of choice draws from a stream of its own, so that the kinds are independent under one seed.
_PARTITION_STREAM = 0
_DECOY_STREAM = 1
_ROW_GROUP_STREAM = 2


def _keys(seed: int, stream: int, index: int, count: int) -> Array:
    """Return `count` random 64-bit integers. `index` tells apart the draws from one stream."""
    # SeedSequence's output is fixed across NumPy releases, which Generator's is not.
    return np.random.SeedSequence([stream, index, seed % 2**64]).generate_state(count, np.uint64).view(np.int64)


def random_segments(positions: Array, *, rows: int, segments: int, seed: int, repeat: int) -> Array:
    """Return the segment of each row, from its position among all the table's `rows`.

    The result has the shape of `positions`. The sizes of the segments differ by at most one.
    """
    out = np.zeros(len(positions), np.int32)
    if segments > 1:
        shuffling.deal(positions, rows, segments, _keys(seed, _PARTITION_STREAM, repeat, _FEISTEL_ROUNDS), out)
    return out


def row_group_keys(seed: int, count: int) -> Array:
    """Return `count` random integers, by which row groups can be sorted into a random order."""
    return _keys(seed, _ROW_GROUP_STREAM, 0, count)


class DecoyChoice(NamedTuple):
    """A choice of decoys says what each one copies and how. Both arrays have the shape (decoys,)."""

    sources: Array
    """`sources` has the feature that each decoy copies, in ascending order."""
    keys: Array
    """`keys` has the seed of each decoy's permutation."""


def choose_decoys(count: int, features: int, seed: int) -> DecoyChoice:
    """Choose `count` decoys among so many features. None is copied twice until each has been copied once."""
    candidates = features if count else 1  # A run without decoys is spared the sort.
    shuffled = np.argsort(_keys(seed, _DECOY_STREAM, 0, candidates), kind="stable")
    return DecoyChoice(sources=np.sort(np.resize(shuffled, count)), keys=_keys(seed, _DECOY_STREAM, 1, count))


@dataclass
class Decoys(DenseBlock):
    """Decoys are the paper's auxiliary features: copies of real ones, each permuted within segments."""

    block: Block
    sources: Array
    """`sources` has the feature of `block` that each decoy copies, with the shape (decoys,)."""
    keys: Array
    """`keys` has the seed of each decoy's permutation, with the shape (decoys,)."""
    position: Array
    """`position` has the position in the table of each row of `block`, with the shape (rows,)."""
    segment: Array
    """`segment` has the segment of each row of `block`, with the shape (rows,)."""

    @property
    def width(self) -> int:
        return len(self.sources)

    @property
    def size(self) -> int:
        return self.block.size

    def choose(self, features: Array) -> Block:
        return replace(self, sources=self.sources[features], keys=self.keys[features])

    def dense(self, start: int, stop: int, rows: Array) -> Array:
        """Return the decoys from `start` to `stop` on these `rows`, which must list whole segments one by one."""
        bounds = np.flatnonzero(np.diff(self.segment[rows], prepend=-1, append=-1))
        draws = np.empty((stop - start, len(rows)))
        shuffling.random_keys(self.position[rows], self.keys[start:stop], draws)
        # Sorting each segment by its random draws permutes it.
        permutations = Cells(draws, bounds).order + np.repeat(bounds[:-1], np.diff(bounds))  # (decoys, rows)
        pairs = zip(self.sources[start:stop], permutations, strict=True)
        return np.concatenate([self.block.dense(source, source + 1, rows[order]) for source, order in pairs])
