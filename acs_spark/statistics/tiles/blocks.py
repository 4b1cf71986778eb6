"""Rows of some features, kept in the layout they came in until a tile's worth is needed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from acs_spark.kernels import gathering
from acs_spark.kernels.arrays import Array, read_only
from acs_spark.kernels.linear import genotypes

CALLS = np.array([2, np.nan, 1, 0])
"""What each pair of bits means in PLINK's .bed."""
_CALLS_OF_BYTE = CALLS.astype(np.float32)[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3].view(np.complex128)[:, 0]
_PROBED_VALUES = 64
"""So many tell a table of measurements from one of small whole numbers, at no cost."""


class Block(Protocol):
    @property
    def width(self) -> int:
        """The number of features."""

    @property
    def size(self) -> int:
        """The number of values held."""

    def dense(self, start: int, stop: int, rows: Array) -> Array:
        """A new float array with one row for each of the features `start` to `stop`, holding those `rows`."""

    def cut(self, start: int, stop: int, rows: Array) -> Block:
        """The same part as a block of its own, to send elsewhere."""

    def choose(self, features: Array) -> Block:
        """Some of the features, in ascending order. It may share memory with this block."""

    def copy(self, height: int) -> Block:
        """The same values, in no more memory than they need."""


def as_slice(ascending: Array) -> slice | Array:
    """An index that needs no copy, where there is one."""
    return slice(ascending[0], ascending[-1] + 1) if ascending[-1] - ascending[0] + 1 == len(ascending) else ascending


def is_compact(dtype: np.dtype[Any]) -> bool:
    """Whether a block keeps values of this type as they are. A float32 holds any of them exactly, and NaN too."""
    return dtype.isnative and (dtype == np.float32 or (dtype.kind in "iu" and dtype.itemsize <= 2))


def compacted(values: Array) -> Array:
    """The same values in one byte each if they are small whole numbers, or in four if some of those are missing."""
    if values.dtype.kind != "f" or not values.size:
        return values
    with np.errstate(invalid="ignore"):
        for part in (values[:1, :_PROBED_VALUES], values):
            small = part.astype(np.int8)
            differs = small != part
            if (has_gaps := differs.any()) and not np.isnan(part[differs]).all():
                return values
    return values.astype(np.float32, copy=False) if has_gaps else small


class DenseBlock:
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
    """One contiguous array for each feature, of doubles or of a type that `is_compact`."""

    columns: Sequence[Array] | Array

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
    """The `chosen` columns of a C-ordered table, of doubles or of a type that `is_compact`."""

    table: Array
    chosen: Array

    @property
    def width(self) -> int:
        return len(self.chosen)

    @property
    def size(self) -> int:
        return self.table.size

    def choose(self, features: Array) -> Block:
        return RowMajor(self.table, self.chosen[features])

    def rows(self, rows: Array) -> Array:
        """A new C-ordered table."""
        columns = as_slice(self.chosen)
        table = self.table[rows, columns] if isinstance(columns, slice) else self.table[rows[:, None], columns]
        return np.ascontiguousarray(table)

    def dense(self, start: int, stop: int, rows: Array) -> Array:
        out = np.empty((stop - start, len(rows)))
        gathering.gather_row_major(read_only(self.table), read_only(self.chosen[start:stop]), rows, out)
        return out


@dataclass
class Genotypes(DenseBlock):
    """Two bits for each value, from a byte's low end, which stand for the `CALLS`."""

    packed: Array
    """Bytes by feature."""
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
        """As float32, by feature. Up to 3 rows of padding come at the end."""
        out = np.empty((stop - start, self.packed.shape[1]), np.complex128)
        genotypes.unpack(read_only(self.packed[start:stop]), _CALLS_OF_BYTE, out)
        return out.view(np.float32)

    def dense(self, start: int, stop: int, rows: Array) -> Array:
        if 16 * len(rows) < self.height:
            return CALLS[self.packed[start:stop, rows // 4] >> rows % 4 * 2 & 3].copy()
        return Columns(self.unpacked(start, stop)).dense(0, stop - start, rows)


@dataclass
class Sparse:
    """Entries in ascending order of feature. Absent ones are zeros."""

    features: Array
    rows: Array
    values: Array
    width: int
    height: int

    @classmethod
    def of_entries(cls, features: Array, rows: Array, values: Array, width: int, height: int) -> Sparse:
        # NumPy sorts 16-bit integers by radix.
        order = np.argsort(features.astype(np.uint16) if width <= 2**16 else features, kind="stable")
        return cls(features[order].astype(np.int32), rows[order].astype(np.int32), values[order], width, height)

    @property
    def size(self) -> int:
        return 2 * len(self.values) + self.height

    def choose(self, features: Array) -> Sparse:
        ends = np.array([features[0], features[-1] + 1], self.features.dtype)
        entries: slice | Array = slice(*np.searchsorted(self.features, ends))
        numbers = self.features[entries] - ends[0]
        if len(features) < ends[1] - ends[0]:
            entries = np.flatnonzero(np.isin(self.features, features))
            numbers = np.searchsorted(features, self.features[entries]).astype(np.int32)
        return Sparse(numbers, self.rows[entries], self.values[entries], len(features), self.height)

    def copy(self, height: int) -> Sparse:
        return Sparse(self.features, self.rows.copy(), self.values.copy(), self.width, height)

    def cut(self, start: int, stop: int, rows: Array) -> Sparse:
        entries = slice(*np.searchsorted(self.features, np.array([start, stop], self.features.dtype)))
        place = np.full(self.height, -1, np.int32)
        place[rows] = np.arange(len(rows))
        places = place[self.rows[entries]]
        kept = slice(None) if len(rows) == self.height else places >= 0
        return Sparse(
            self.features[entries][kept] - start, places[kept], self.values[entries][kept], stop - start, len(rows)
        )

    def dense(self, start: int, stop: int, rows: Array) -> Array:
        part = self.cut(start, stop, rows)
        out = np.zeros((part.width, part.height))
        out[part.features, part.rows] = part.values + 0.0
        return out


def stack(blocks: Sequence[Block], heights: Sequence[int]) -> Block:
    """Join blocks of the same features, one below the other."""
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
    return np.asarray(block.columns) if isinstance(block, Columns) else block.dense(0, block.width, np.arange(height))


def _as_sparse(block: Block, height: int) -> Sparse:
    if isinstance(block, Sparse):
        return block
    values = _as_array(block, height)
    features, rows = np.nonzero(values)
    return Sparse(features, rows, values[features, rows], block.width, height)
