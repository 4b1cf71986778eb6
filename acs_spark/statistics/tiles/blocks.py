"""A block holds some features as a source gave them, and converts them only when a tile's worth is needed.

`Block` says what every block can do. `Columns`, `RowMajor`, `Genotypes` and `Sparse` are the forms that sources give.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from acs_spark.kernels import gathering
from acs_spark.kernels.arrays import Array, read_only
from acs_spark.kernels.linear import genotypes

CALLS = np.array([2, np.nan, 1, 0])
"""`CALLS` has the genotype that each pair of bits stands for in PLINK's .bed."""
_PAIRS_OF_BYTE = (np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3  # (256, 4)
_CALLS_OF_BYTE = CALLS.astype(np.float32)[_PAIRS_OF_BYTE].view(np.complex128)[:, 0]
"""Each byte stands for four float32 calls. They are viewed as one complex number, so that one move copies them all."""
_PROBED_VALUES = 64
"""A probe of this many values tells a table of measurements from one of small whole numbers, at no cost."""
_FEW_ROWS_RATIO = 16
"""Genotypes are looked up one by one if under one row in this many is wanted. It is set by judgement."""


class Block(Protocol):
    """A block has the values of some features on some rows. Both are numbered from 0."""

    @property
    def width(self) -> int:
        """The width is the number of features."""

    @property
    def size(self) -> int:
        """The size is the number of values that the block holds."""

    def dense(self, start: int, stop: int, rows: Array) -> Array:
        """Return the features from `start` to `stop` on these `rows`, in a new float array (features, rows)."""

    def cut(self, start: int, stop: int, rows: Array) -> Block:
        """Return the features from `start` to `stop` on these `rows`, as a block of their own to send elsewhere."""

    def choose(self, features: Array) -> Block:
        """Return the block of these `features`, which must ascend. It may share memory with this block."""

    def copy(self, height: int) -> Block:
        """Return a block of the same values on all `height` rows, in no more memory than they need."""


def as_slice(ascending: Array) -> slice | Array:
    """Return ascending indices as a slice if they are consecutive, since indexing by a slice makes no copy."""
    are_consecutive = ascending[-1] - ascending[0] + 1 == len(ascending)
    return slice(ascending[0], ascending[-1] + 1) if are_consecutive else ascending


def is_compact(dtype: np.dtype[Any]) -> bool:
    """Return whether a block keeps values of this type as they are. A float32 holds any of them exactly, and NaN."""
    return dtype.isnative and (dtype == np.float32 or (dtype.kind in "iu" and dtype.itemsize <= 2))


def compacted(values: Array) -> Array:
    """Return `values` (features, rows) in a smaller type if they are all small whole numbers, and otherwise unchanged.

    Each then takes one byte, or four if some are missing.
    """
    if values.dtype.kind != "f" or not values.size:
        return values
    with np.errstate(invalid="ignore"):
        for part in (values[:1, :_PROBED_VALUES], values):
            small = part.astype(np.int8)
            differs = small != part
            has_gaps = differs.any()
            if has_gaps and not np.isnan(part[differs]).all():
                return values
    return values.astype(np.float32, copy=False) if has_gaps else small


class DenseBlock:
    """A dense block has a value for each feature in each row. Subclasses get `cut` and `copy` from their `dense`."""

    @property
    def width(self) -> int:
        raise NotImplementedError

    def dense(self, start: int, stop: int, rows: Array) -> Array:
        raise NotImplementedError

    def cut(self, start: int, stop: int, rows: Array) -> Block:
        return Columns(self.dense(start, stop, rows))

    def copy(self, height: int) -> Block:
        return Columns(compacted(self.dense(0, self.width, np.arange(height))))


@dataclass
class Columns(DenseBlock):
    """This block has one contiguous array for each feature, of doubles or of a type that `is_compact`."""

    columns: Sequence[Array] | Array
    """`columns` is a sequence of arrays of the shape (rows,), or one array of the shape (features, rows)."""

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def size(self) -> int:
        return self.width * len(self.columns[0])

    def choose(self, features: Array) -> Block:
        if isinstance(self.columns, np.ndarray):
            return Columns(self.columns[as_slice(features)])
        return Columns([self.columns[feature] for feature in features])

    def dense(self, start: int, stop: int, rows: Array) -> Array:
        out = np.empty((stop - start, len(rows)))
        if isinstance(self.columns, np.ndarray):
            gathering.gather(read_only(self.columns[start:stop]), rows, out)
        else:
            for feature, column in enumerate(self.columns[start:stop]):
                gathering.gather(read_only(column[None]), rows, out[feature, None])
        return out


@dataclass
class RowMajor(DenseBlock):
    """This block has some columns of a C-ordered table, of doubles or of a type that `is_compact`."""

    table: Array
    """`table` has the shape (rows, columns)."""
    chosen: Array
    """`chosen` has the column of each feature, with the shape (features,)."""

    @property
    def width(self) -> int:
        return len(self.chosen)

    @property
    def size(self) -> int:
        return self.table.size

    def choose(self, features: Array) -> Block:
        return RowMajor(self.table, self.chosen[features])

    def rows(self, rows: Array) -> Array:
        """Return the features on these `rows`, in a new C-ordered array of the shape (rows, features)."""
        columns = as_slice(self.chosen)
        table = self.table[rows, columns] if isinstance(columns, slice) else self.table[rows[:, None], columns]
        return np.ascontiguousarray(table)

    def dense(self, start: int, stop: int, rows: Array) -> Array:
        out = np.empty((stop - start, len(rows)))
        gathering.gather_row_major(read_only(self.table), read_only(self.chosen[start:stop]), rows, out)
        return out


@dataclass
class Genotypes(DenseBlock):
    """This block has two bits for each value, which stand for the `CALLS`. A byte holds four, from its low end."""

    packed: Array
    """`packed` has the shape (features, bytes)."""
    height: int

    @property
    def width(self) -> int:
        return len(self.packed)

    @property
    def size(self) -> int:
        return self.width * self.height

    def choose(self, features: Array) -> Block:
        return Genotypes(self.packed[as_slice(features)], self.height)

    def unpacked(self, start: int, stop: int) -> Array:
        """Return some features as float32, with the shape (features, rows). Up to 3 rows of padding come last."""
        out = np.empty((stop - start, self.packed.shape[1]), np.complex128)
        genotypes.unpack(read_only(self.packed[start:stop]), _CALLS_OF_BYTE, out)
        return out.view(np.float32)

    def dense(self, start: int, stop: int, rows: Array) -> Array:
        if _FEW_ROWS_RATIO * len(rows) < self.height:
            shifts = rows % 4 * 2
            return CALLS[(self.packed[start:stop, rows // 4] >> shifts) & 3].copy()
        return Columns(self.unpacked(start, stop)).dense(0, stop - start, rows)


@dataclass
class Sparse:
    """This block lists its entries in ascending order of feature. Any value that is not listed is zero.

    `features`, `rows` and `values` have the shape (entries,).
    """

    features: Array
    rows: Array
    values: Array
    width: int
    height: int

    @classmethod
    def of_entries(cls, features: Array, rows: Array, values: Array, width: int, height: int) -> Sparse:
        """Make a block of entries that come in any order."""
        # NumPy sorts 16-bit integers by radix, which is much quicker.
        order = np.argsort(features.astype(np.uint16) if width <= 2**16 else features, kind="stable")
        return cls(features[order].astype(np.int32), rows[order].astype(np.int32), values[order], width, height)

    @property
    def size(self) -> int:
        return 2 * len(self.values) + self.height

    def choose(self, features: Array) -> Sparse:
        ends = np.array([features[0], features[-1] + 1], self.features.dtype)
        entries: slice | Array = slice(*np.searchsorted(self.features, ends))
        renumbered = self.features[entries] - ends[0]
        are_consecutive = len(features) >= ends[1] - ends[0]
        if not are_consecutive:
            entries = np.flatnonzero(np.isin(self.features, features))
            renumbered = np.searchsorted(features, self.features[entries]).astype(np.int32)
        return Sparse(renumbered, self.rows[entries], self.values[entries], len(features), self.height)

    def copy(self, height: int) -> Sparse:
        return Sparse(self.features, self.rows.copy(), self.values.copy(), self.width, height)

    def cut(self, start: int, stop: int, rows: Array) -> Sparse:
        entries = slice(*np.searchsorted(self.features, np.array([start, stop], self.features.dtype)))
        place_of_row = np.full(self.height, -1, np.int32)  # A row that is not wanted keeps the −1.
        place_of_row[rows] = np.arange(len(rows))
        places = place_of_row[self.rows[entries]]
        kept = slice(None) if len(rows) == self.height else places >= 0
        return Sparse(
            features=self.features[entries][kept] - start,
            rows=places[kept],
            values=self.values[entries][kept],
            width=stop - start,
            height=len(rows),
        )

    def dense(self, start: int, stop: int, rows: Array) -> Array:
        part = self.cut(start, stop, rows)
        out = np.zeros((part.width, part.height))
        out[part.features, part.rows] = part.values + 0.0  # This turns −0.0 into 0.0, as the sort compares bits.
        return out


def stack(blocks: Sequence[Block], heights: Sequence[int]) -> Block:
    """Join blocks of the same features, one below the other. `heights` counts the rows of each."""
    if len(blocks) == 1:
        return blocks[0]
    width = blocks[0].width
    if any(isinstance(block, Sparse) for block in blocks):
        parts = [_as_sparse(block, height) for block, height in zip(blocks, heights, strict=True)]
        offsets = np.cumsum([0, *heights])
        return Sparse.of_entries(
            np.concatenate([part.features for part in parts]),
            np.concatenate([part.rows + offset for part, offset in zip(parts, offsets, strict=False)]),
            np.concatenate([part.values for part in parts]),
            width,
            int(offsets[-1]),
        )
    if all(isinstance(block, RowMajor) for block in blocks):
        tables = [block for block in blocks if isinstance(block, RowMajor)]
        return RowMajor(np.concatenate([block.table for block in tables]), tables[0].chosen)
    return Columns(np.concatenate([_as_array(*pair) for pair in zip(blocks, heights, strict=True)], axis=1))


def _as_array(block: Block, height: int) -> Array:
    """Return all the block's values, with the shape (features, rows)."""
    return np.asarray(block.columns) if isinstance(block, Columns) else block.dense(0, block.width, np.arange(height))


def _as_sparse(block: Block, height: int) -> Sparse:
    if isinstance(block, Sparse):
        return block
    values = _as_array(block, height)
    features, rows = np.nonzero(values)
    return Sparse(features, rows, values[features, rows], block.width, height)
