"""Every seeded choice: the segment of each row, the order of row groups, and the decoys.

Each depends on the seed and on positions alone, so any task can make it, and all agree.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from acs_spark.kernels import shuffling
from acs_spark.kernels.arrays import Array
from acs_spark.statistics.tiles.blocks import Block, DenseBlock
from acs_spark.statistics.tiles.tile import Cells

_FEISTEL_ROUNDS = 8
"""Twice the four that make a Feistel network a good permutation, since its halves can be only a bit or two long."""
_PARTITION_STREAM, _DECOY_STREAM, _ROW_GROUP_STREAM = range(3)


def _keys(seed: int, stream: int, index: int, count: int) -> Array:
    # SeedSequence's output is fixed across NumPy releases, which Generator's is not.
    return np.random.SeedSequence([stream, index, seed % 2**64]).generate_state(count, np.uint64).view(np.int64)


def random_segments(positions: Array, *, rows: int, segments: int, seed: int, repeat: int) -> Array:
    """The segment of each row, from its position among all `rows`. Sizes differ by at most one."""
    out = np.zeros(len(positions), np.int32)
    if segments > 1:
        shuffling.deal(positions, rows, segments, _keys(seed, _PARTITION_STREAM, repeat, _FEISTEL_ROUNDS), out)
    return out


def row_group_keys(seed: int, count: int) -> Array:
    return _keys(seed, _ROW_GROUP_STREAM, 0, count)


def choose_decoys(count: int, features: int, seed: int) -> tuple[Array, Array]:
    """The feature that each decoy copies, in ascending order, and the key of its permutation."""
    shuffled = np.argsort(_keys(seed, _DECOY_STREAM, 0, features if count else 1), kind="stable")
    return np.sort(np.resize(shuffled, count)), _keys(seed, _DECOY_STREAM, 1, count)


@dataclass
class Decoys(DenseBlock):
    """A block of the paper's auxiliary features: copies of real ones, each permuted within segments."""

    block: Block
    sources: Array
    """The feature of `block` that each copies."""
    keys: Array
    position: Array
    segment: Array
    """The last two are by row of `block`."""

    @property
    def width(self) -> int:
        return len(self.sources)

    @property
    def size(self) -> int:
        return self.block.size

    def choose(self, features: Array) -> Block:
        return replace(self, sources=self.sources[features], keys=self.keys[features])

    def dense(self, start: int, stop: int, rows: Array) -> Array:
        """`rows` must list whole segments."""
        bounds = np.flatnonzero(np.diff(self.segment[rows], prepend=-1, append=-1))
        draws = np.empty((stop - start, len(rows)))
        shuffling.random_keys(self.position[rows], self.keys[start:stop], draws)
        moves = Cells(draws, bounds).order + np.repeat(bounds[:-1], np.diff(bounds))
        pairs = zip(self.sources[start:stop], moves, strict=True)
        return np.concatenate([self.block.dense(source, source + 1, rows[move]) for source, move in pairs])
