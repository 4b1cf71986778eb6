"""This module turns the numbers of --null-values, such as −999, into NaN.

The passes apply it to every value before the statistics see one, so no measure has to know of codes.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.tiles.blocks import CALLS, Block, DenseBlock, Genotypes, Sparse

_NO_CALL = 1
"""A .bed stores a missing genotype as this pair of bits."""


@dataclass(frozen=True)
class MissingCodes:
    """Missing codes are the numbers which mean that a value is missing. The object is false if there are none."""

    numbers: tuple[float, ...] = ()

    @classmethod
    def of(cls, null_values: Sequence[str]) -> MissingCodes:
        """Take the numbers among --null-values, each also as a float32 column would hold it."""
        numbers = set()
        for text in null_values:
            with contextlib.suppress(ValueError), np.errstate(over="ignore"):
                numbers |= {float(text), float(np.float32(text))}
        return cls(tuple(sorted(number for number in numbers if np.isfinite(number))))

    def __bool__(self) -> bool:
        return bool(self.numbers)

    def as_nan(self, values: Array) -> Array:
        """Return the values with NaN in place of each code. The array is copied only if it has a code."""
        if not self.numbers:
            return values
        is_code = np.isin(values, self.numbers)
        return np.where(is_code, np.nan, values) if is_code.any() else values

    def as_nan_in_block(self, block: Block) -> Block:
        """Return a block that has NaN in place of each code, and that takes no more memory than `block` does."""
        if not self.numbers:
            return block
        if isinstance(block, Genotypes):
            return replace(block, packed=self._recoded_bytes()[block.packed])
        if isinstance(block, Sparse) and 0 not in self.numbers:
            return replace(block, values=self.as_nan(block.values))
        return BlockWithCodes(block, self)

    def _recoded_bytes(self) -> Array:
        """Return what each of the 256 bytes of a .bed becomes, when the calls that are codes become missing."""
        new_pair = np.where(np.isnan(self.as_nan(CALLS)), _NO_CALL, np.arange(4))  # (4,)
        shifts = np.arange(0, 8, 2)
        pairs = (np.arange(256)[:, None] >> shifts) & 3  # (256, 4)
        return (new_pair[pairs] << shifts).sum(axis=1).astype(np.uint8)


@dataclass
class BlockWithCodes(DenseBlock):
    """This block keeps its values as they came, and replaces the codes in each part that is taken from it."""

    stored: Block
    codes: MissingCodes

    @property
    def width(self) -> int:
        return self.stored.width

    @property
    def size(self) -> int:
        return self.stored.size

    def choose(self, features: Array) -> Block:
        return BlockWithCodes(self.stored.choose(features), self.codes)

    def dense(self, start: int, stop: int, rows: Array) -> Array:
        return self.codes.as_nan(self.stored.dense(start, stop, rows))
