"""This module finds the sums of `feature_sums.py` for genotypes, and for other features that fit in two bits.

A code is one of the four pairs of bits. The products then need only additions of table entries, and the moments follow
from the count of each code. The kernel sums `LINE` lanes at once. A lane is a column with a weight for each code, and
its sum for a feature is Σ weight[code of the row]·column[row].
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array, read_only
from acs_spark.kernels.intrinsics import LINE
from acs_spark.kernels.linear import genotypes
from acs_spark.kernels.linear.genotypes import TABLES
from acs_spark.statistics.linear.multipliers import FeatureSums, Multipliers
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.tiles.blocks import CALLS, Block, Columns, Genotypes, RowMajor, as_slice
from acs_spark.statistics.tiles.missing_codes import BlockWithCodes
from acs_spark.statistics.tiles.tile import CellMoments

_LEAST_FEATURES = 128
"""A block with fewer features than this is not packed, since making the tables would cost more than they save."""
_MOST_SPANNED_COLUMNS = 4
"""A row-major block is read with the columns between its features if it spans at most this many for each feature.

The number is set by judgement.
"""
_GREATEST_CODE = 3
"""Two bits hold the codes from 0 to this."""


def is_nearly_consecutive(block: RowMajor) -> bool:
    """Return whether the block's features lie so close that it is quickest to read the columns between them too."""
    return bool(_MOST_SPANNED_COLUMNS * block.width > np.ptp(block.chosen))


class _Packed(NamedTuple):
    """This class holds some columns with four rows in each byte."""

    flat: Array
    """`flat` has the bytes in one dimension, with room to read `TABLES` bytes past each column's end."""
    steps: tuple[int, int]
    """`steps` gives the distances in `flat` to the next column, and to the same column's next byte."""
    width: int
    """`width` counts the packed columns."""
    chosen: slice | Array
    """`chosen` picks the block's features from the packed columns."""
    values: Array
    """`values` has what each code stands for, with the shape (4,)."""


def two_bit_sums(block: Block, by: Multipliers) -> FeatureSums | None:
    """Return what `feature_sums` does, or None if the block is too narrow or its values do not fit in two bits."""
    if block.width < _LEAST_FEATURES:
        return None
    packed = _packed(block, by.height)
    if packed is None:
        return None
    is_present = np.isfinite(packed.values)  # (codes,)
    values = np.where(is_present, packed.values, 0.0)[:, None]  # (codes, 1)

    # The lanes multiply the values, then multiply their squares, and last count the rows with the codes 1 to 3.
    lanes = [*by.by_row.T, *by.by_row.T[: by.for_squares], by.kept, by.kept, by.kept]
    weights = np.hstack([np.tile(values, by.column_count), np.tile(values**2, by.for_squares), np.eye(4)[:, 1:]])
    sums = np.vstack(
        [_products(packed, lanes[at : at + LINE], weights[:, at : at + LINE]) for at in range(0, len(lanes), LINE)]
    )
    of_values = sums[: by.column_count]
    of_squares = sums[by.column_count : -3]
    later_counts = sums[-3:]
    first_count = len(by.rows) - later_counts.sum(axis=0)
    counts = np.vstack([first_count, later_counts]) * is_present[:, None]  # (codes, features)
    return _in_units(values, counts, of_values, of_squares)


def _in_units(values: Array, counts: Array, of_values: Array, of_squares: Array) -> FeatureSums:
    """Return the means in each feature's unit, from its `counts` (codes, features) of the `values` (codes, 1).

    `of_values` and `of_squares` are the sums of products from the origin 0, with the shape (columns, features).
    """
    n = counts.sum(axis=0)
    low = np.where(counts > 0, values, np.inf).min(axis=0)
    high = np.where(counts > 0, values, -np.inf).max(axis=0)
    per_unit = reciprocal(unit_of(low, high))
    per_row = reciprocal(n)
    mean = (counts * values).sum(axis=0) * per_row
    centred = (values - mean) * per_unit  # (codes, features)

    def central_moment(power: int) -> Array:
        return (counts * centred**power).sum(axis=0) * per_row

    moments = CellMoments(
        low=low,
        high=high,
        mean=np.where(per_unit > 0, mean - low, 0.0) * per_unit,
        variance=central_moment(2),
        third=central_moment(3),
        fourth=central_moment(4),
        covariance=of_values * (per_unit * per_row),
    )
    return FeatureSums(n, moments, offset=mean * per_unit, of_squares=of_squares * (per_unit**2 * per_row))


def _packed(block: Block, height: int) -> _Packed | None:
    """Return the block with two bits for each value, or None unless it is packed already or is bytes from 0 to 3."""
    if isinstance(block, BlockWithCodes):
        stored = _packed(block.stored, height)
        if stored is None:
            return None
        return stored._replace(values=block.codes.as_nan(stored.values))
    if isinstance(block, Genotypes):
        flat = np.append(block.packed, np.zeros(TABLES, np.uint8))
        return _Packed(flat, (_bytes_for(height), 1), block.width, slice(None), CALLS)
    if isinstance(block, RowMajor) and is_nearly_consecutive(block):
        return _packed_by_row(block, height)
    if isinstance(block, Columns) and isinstance(block.columns, np.ndarray):
        return _packed_by_feature(block.columns, height)
    return None


def _packed_by_row(block: RowMajor, height: int) -> _Packed | None:
    """Pack the block's features and the columns between them, or return None if a value is no code."""
    first = int(block.chosen[0])
    width = int(np.ptp(block.chosen)) + 1
    table = block.table[:, first : first + width]
    if not _may_be_codes(table):
        return None
    size = _bytes_for(height)
    flat = np.zeros((size + TABLES) * width, np.uint8)
    packed = flat[: size * width].reshape(size, width)
    bits = genotypes.pack_rows(read_only(block.table.view(np.uint8)), first, packed)
    bits |= _pack_last_rows(table, height, packed[-1])
    if bits > _GREATEST_CODE:
        return None
    return _Packed(flat, (1, width), width, as_slice(block.chosen - first), np.arange(4.0))


def _packed_by_feature(columns: Array, height: int) -> _Packed | None:
    """Pack `columns` (features, rows), or return None if a value is no code."""
    if not _may_be_codes(columns.T):
        return None
    width = len(columns)
    size = _bytes_for(height)
    flat = np.zeros((size + TABLES) * width, np.uint8)
    packed = flat[: size * width].reshape(width, size)
    bits = genotypes.pack_columns(read_only(np.ascontiguousarray(columns.view(np.uint8))), packed)
    bits |= _pack_last_rows(columns.T, height, packed[:, -1])
    if bits > _GREATEST_CODE:
        return None
    return _Packed(flat, (size, 1), width, slice(None), np.arange(4.0))


def _bytes_for(rows: int) -> int:
    return (rows + 3) // 4


def _may_be_codes(table: Array) -> bool:
    """Return whether `table` (rows, columns) holds bytes, and has only codes in its first row."""
    return table.itemsize == 1 and table.view(np.uint8)[0].max() <= _GREATEST_CODE


def _pack_last_rows(table: Array, height: int, last_bytes: Array) -> int:
    """Pack the rows of `table` that fill no whole byte into `last_bytes` (columns,), since the kernels leave them out.

    The result is over `_GREATEST_CODE` if any of their values is.
    """
    bits = 0
    for place, row in enumerate(table.view(np.uint8)[height // 4 * 4 :]):
        last_bytes |= row << (2 * place)
        bits |= int(row.max())
    return bits


def _products(packed: _Packed, lanes: list[Array], weights: Array) -> Array:
    """Return the sums of up to `LINE` lanes, with the shape (lanes, features).

    Each of the `lanes` has the shape (rows,), and their `weights` have the shape (codes, lanes).
    """
    height = len(lanes[0])
    rows_together = 4 * TABLES
    padding = -height % rows_together
    by_row = np.zeros((height + padding, LINE))
    by_row[:height, : len(lanes)] = np.transpose(lanes)
    all_weights = np.zeros((4, LINE))
    all_weights[:, : len(lanes)] = weights
    tables = _aligned_zeros(TABLES * 256 * LINE)
    out = _aligned_zeros(packed.width * LINE)
    genotypes.products(packed.flat, packed.steps, by_row, all_weights, tables, np.empty(4 * LINE), out)
    return out.reshape(-1, LINE).T[: len(lanes), packed.chosen]


def _aligned_zeros(size: int) -> Array:
    """Return `size` zeros that start on a cache line. An entry that straddled two would take twice as long to read."""
    spare = np.zeros(size + LINE)
    skipped = (-spare.ctypes.data // spare.itemsize) % LINE
    return spare[skipped : skipped + size]
