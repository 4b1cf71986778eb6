"""The sums of `feature_sums.py` for genotypes, which need only additions of table entries, and counts of each value."""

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
"""With fewer, making the tables costs more than they save."""


class _Packed(NamedTuple):
    flat: Array
    """With room to read `TABLES` bytes past each feature's end."""
    steps: tuple[int, int]
    """To the next feature, and to the next byte."""
    width: int
    chosen: slice | Array
    values: Array
    """What each pair of bits stands for."""


def _packed(block: Block, height: int) -> _Packed | None:
    """None unless the block is packed already, or is bytes from 0 to 3."""
    if isinstance(block, BlockWithCodes):
        stored = _packed(block.stored, height)
        return stored and stored._replace(values=block.codes.as_nan(stored.values))
    size = (height + 3) // 4
    if isinstance(block, Genotypes):
        return _Packed(np.append(block.packed, np.zeros(TABLES, np.uint8)), (size, 1), block.width, slice(None), CALLS)
    if isinstance(block, RowMajor) and 4 * block.width > np.ptp(block.chosen):
        first, width = int(block.chosen[0]), int(np.ptp(block.chosen)) + 1
        table, chosen = block.table[:, first : first + width], as_slice(block.chosen - first)
    elif isinstance(block, Columns) and isinstance(block.columns, np.ndarray):
        table, width, chosen = block.columns.T, block.width, slice(None)
    else:
        return None
    if table.itemsize > 1 or (table := table.view(np.uint8))[0].max() > 3:
        return None
    flat = np.zeros((size + TABLES) * width, np.uint8)
    if isinstance(block, RowMajor):
        packed = flat[: size * width].reshape(size, width)
        bits = genotypes.pack_rows(read_only(block.table.view(np.uint8)), first, packed)
    else:
        packed = flat[: size * width].reshape(width, size).T
        bits = genotypes.pack_columns(read_only(np.ascontiguousarray(table.T)), packed.T)
    for place, row in enumerate(table[height // 4 * 4 :]):
        packed[-1] |= row << 2 * place
        bits |= int(row.max())
    steps = (1, width) if isinstance(block, RowMajor) else (size, 1)
    return _Packed(flat, steps, width, chosen, np.arange(4.0)) if bits <= 3 else None


def two_bit_sums(block: Block, by: Multipliers) -> FeatureSums | None:
    """None for a block that does not suit."""
    height, columns = by.by_row.shape
    if block.width < _LEAST_FEATURES or (packed := _packed(block, height)) is None:
        return None
    is_present = np.isfinite(packed.values)
    values = np.where(is_present, packed.values, 0.0)[:, None]
    # Each lane is a column with a weight for each code. The last three count the rows with the codes 1 to 3.
    lanes = [*by.by_row.T, *by.by_row.T[: by.for_squares], *[by.kept] * 3]
    weights = np.hstack([np.tile(values, columns), np.tile(values**2, by.for_squares), np.eye(4)[:, 1:]])
    sums = np.vstack(
        [_products(packed, lanes[at : at + LINE], weights[:, at : at + LINE]) for at in range(0, len(lanes), LINE)]
    )
    counts = np.vstack([len(by.rows) - sums[-3:].sum(axis=0), sums[-3:]]) * is_present[:, None]
    low, high = np.where(counts > 0, values, np.inf).min(axis=0), np.where(counts > 0, values, -np.inf).max(axis=0)
    per_unit, per_row = reciprocal(unit_of(low, high)), reciprocal(counts.sum(axis=0))
    mean = (counts * values).sum(axis=0) * per_row
    centred = (values - mean) * per_unit
    variance, third, fourth = ((counts * centred**power).sum(axis=0) * per_row for power in (2, 3, 4))
    above_low = np.where(per_unit > 0, mean - low, 0.0) * per_unit
    moments = CellMoments(low, high, above_low, variance, third, fourth, sums[:columns] * (per_unit * per_row))
    return FeatureSums(counts.sum(axis=0), moments, mean * per_unit, sums[columns:-3] * (per_unit**2 * per_row))


def _products(packed: _Packed, lanes: list[Array], weights: Array) -> Array:
    """By lane and feature."""
    height, rows_together = len(lanes[0]), 4 * TABLES
    by_row, all_weights = np.zeros((height + -height % rows_together, LINE)), np.zeros((4, LINE))
    by_row[:height, : len(lanes)], all_weights[:, : len(lanes)] = np.transpose(lanes), weights
    tables, out = _aligned_zeros(TABLES * 256 * LINE), _aligned_zeros(packed.width * LINE)
    genotypes.products(packed.flat, packed.steps, by_row, all_weights, tables, np.empty(4 * LINE), out)
    return out.reshape(-1, LINE).T[: len(lanes), packed.chosen]


def _aligned_zeros(size: int) -> Array:
    """An entry that straddled two cache lines would take twice as long to read."""
    spare = np.zeros(size + LINE)
    return spare[-spare.ctypes.data // 8 % LINE :][:size]
