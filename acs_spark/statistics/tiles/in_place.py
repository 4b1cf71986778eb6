"""Tiles for statistics that need only moments, taken from a block where it lies, with no gathering."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from acs_spark.kernels import moments
from acs_spark.kernels.arrays import Array, read_only
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.tiles.blocks import Block, Columns, RowMajor, as_slice
from acs_spark.statistics.tiles.tile import CellMoments, Cells, Tile

_SAFE_RANGE = 1e60
"""Its fourth power, and that of its reciprocal, can be summed with no scaling."""
_GUESSES = 9


class _Moments(Cells):
    """Cells of which only the moments are known."""

    def __init__(self, found: CellMoments, count: Array) -> None:
        self.found, self.count, self.low, self.high = found, count, found.low, found.high

    @property
    def moments(self) -> CellMoments:
        return self.found


def tile_in_place(block: Block, label: Cells, missing: Sequence[float]) -> Tile | None:
    """None if the block's layout or values need the general way."""
    if isinstance(block, Columns) and isinstance(block.columns, np.ndarray):
        return Tile.of(read_only(np.ascontiguousarray(block.columns)), label, missing)
    if isinstance(block, RowMajor) and not len(missing) and (sums := _row_major_sums(block, label)) is not None:
        return Tile(_Moments(CellMoments.of_sums(sums), np.repeat(label.count, block.width, axis=0)), label)
    return None


def _row_major_sums(block: RowMajor, label: Cells) -> Array | None:
    first, stop = int(block.chosen[0]), int(block.chosen[-1]) + 1
    strips, table = range(first, stop, moments.STRIP), read_only(block.table)
    sums = np.zeros((len(label.bounds) - 1, len(strips), 8, moments.STRIP))
    for segment, (start, end) in enumerate(itertools.pairwise(label.bounds.tolist())):
        for strip_sums, column in zip(sums[segment], strips, strict=True):
            sample = table[
                np.linspace(start, end - 1, _GUESSES).astype(int), column : min(stop, column + moments.STRIP)
            ]
            strip_sums[:3, : sample.shape[1]] = np.sort(sample, axis=0)[_GUESSES // 2]
            moments.row_major_sums(table, column, sample.shape[1], label.centred[0], start, end, strip_sums.ravel())
    sums = np.ascontiguousarray(sums.transpose(2, 1, 3, 0).reshape(8, -1, len(sums))[:, as_slice(block.chosen - first)])
    (low, high, point, off, second), n = sums[:5], label.count
    with np.errstate(invalid="ignore", over="ignore"):
        is_scaled = (high == low) | ((high - low < _SAFE_RANGE) & (high - low > 1 / _SAFE_RANGE))
        if not (is_scaled & (off * off <= 0.9 * n * second)).all():  # also false for a missing value
            return None
    per_unit = reciprocal(unit_of(low, high))
    sums[2] = (point - low) * per_unit
    sums[3:] *= np.array([per_unit**power for power in (1, 2, 3, 4, 1)]) / n
    return sums
