"""Each feature's moments, and its products with some columns, from a block where it lies.

A cache-sized part of the block is converted to doubles and centred, and BLAS multiplies that by the columns. The origin
is a guess at the feature's middle. The few features for which it proves a poor one are done again from their mean.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array, read_only
from acs_spark.kernels.linear import products
from acs_spark.kernels.linear.products import STRIP, SUMS
from acs_spark.statistics.feature_kinds import TILE_VALUES
from acs_spark.statistics.linear.multipliers import FeatureSums, Multipliers
from acs_spark.statistics.linear.two_bits import two_bit_sums
from acs_spark.statistics.randomness import Decoys
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.tiles.blocks import Block, RowMajor, Sparse, as_slice
from acs_spark.statistics.tiles.tile import CellMoments

_SAFE_RANGE = 1e60
"""Its fourth power, and that of its reciprocal, can be summed with no scaling."""
_GUESSES = 9
_FAR_ORIGIN = 0.9
"""With this share of the mean square due to the origin, the variance has lost one digit."""
# These were chosen by `python -m benchmarks.specialists covariates labels plink`, with 512 kB of second-level cache.
_PART_ROWS, _PART_FEATURES = 1024, 48
_STRIP_ROWS = 96
_HELD_VALUES = 2**23
_COLUMNS_FOR_A_LARGER_PART = 24
"""BLAS copies the columns anew for each part, so with more of them a part has more features or rows."""


class _Totals(NamedTuple):
    """As the kernels give them, by feature on the last axis."""

    origin: Array
    scale: Array
    sums: Array
    products: Array
    of_squares: Array

    @classmethod
    def blank(cls, origin: Array, scale: Array, by: Multipliers) -> _Totals:
        sums = np.zeros((SUMS, len(origin)))
        sums[0], sums[1] = np.inf, -np.inf
        return cls(
            origin, scale, sums, *(np.zeros((size, len(origin))) for size in (by.by_row.shape[1], by.for_squares))
        )


def feature_sums(block: Block, by: Multipliers) -> FeatureSums:
    if (found := two_bit_sums(block, by)) is not None:
        return found
    with np.errstate(all="ignore"):
        if isinstance(block, Sparse):
            totals = _of_sparse(block, by)
        elif isinstance(block, RowMajor) and 4 * block.width > np.ptp(block.chosen):
            totals = _of_rows(block, by)
        else:
            totals = _of_columns(block, by, _guesses(block, by), np.ones(block.width))
        for _ in range(2):  # a sum that overflowed gives no mean, so its feature needs a scale first
            origin, scale, (low, high, count, first, second, *_), *_ = totals
            spread = (high - low) * scale
            is_safe = (
                (spread < _SAFE_RANGE) & (spread > 1 / _SAFE_RANGE) & (first * first <= _FAR_ORIGIN * count * second)
            )
            if not len(again := np.flatnonzero((high > low) & ~is_safe)):
                break
            mean = np.clip(np.nan_to_num(origin + first / count / scale), low, high)[again]
            redone = _of_columns(block.choose(again), by, mean, reciprocal(unit_of(low, high))[again])
            for whole, part in zip(totals, redone, strict=True):
                whole[..., again] = part
        return _in_units(totals)


def _in_units(totals: _Totals) -> FeatureSums:
    count = totals.sums[2]
    low, high = np.where(count > 0, totals.sums[:2] + 0.0, [[np.inf], [-np.inf]])
    per_unit, per_row = reciprocal(unit_of(low, high)), reciprocal(count)

    def mean(sums: Array, power: int) -> Array:
        for _ in range(power):
            sums = sums * factor
        return np.where(factor > 0, sums * per_row, 0.0)

    factor = per_unit * reciprocal(totals.scale)
    powers = [mean(sums, power) for power, sums in enumerate(totals.sums[3:], 1)]
    point = np.where(factor > 0, (totals.origin - low) * per_unit, 0.0)
    moments = CellMoments.of_sums([low, high, point, *powers, mean(totals.products, 1)])
    return FeatureSums(count, moments, powers[0], mean(totals.of_squares, 2))


def _guesses(block: Block, by: Multipliers) -> Array:
    """The median of a few values of each feature or, if those are missing, its first. It is 0 if there is none."""
    guesses = np.full(block.width, np.nan)
    if not isinstance(block, Decoys):
        sample = block.dense(0, block.width, by.rows[np.linspace(0, len(by.rows) - 1, _GUESSES).astype(int)])
        is_present = np.isfinite(sample)
        guesses = np.sort(np.where(is_present, sample, np.nan))[np.arange(block.width), is_present.sum(axis=1) // 2]
    unknown, step = np.flatnonzero(np.isnan(guesses)), max(1, TILE_VALUES // len(by.kept))
    for part in (unknown[start : start + step] for start in range(0, len(unknown), step)):
        values = by.by_feature(block.choose(part), 0, len(part))[:, by.rows]
        guesses[part] = values[np.arange(len(part)), np.isfinite(values).argmax(axis=1)]
    return np.where(np.isfinite(guesses), guesses, 0.0)


def _part_factor(by: Multipliers) -> int:
    return min(1 + by.by_row.shape[1] // _COLUMNS_FOR_A_LARGER_PART, 8)


def _of_columns(block: Block, by: Multipliers, origin: Array, scale: Array) -> _Totals:
    totals, step, height = _Totals.blank(origin, scale, by), _PART_FEATURES * _part_factor(by), len(by.kept)
    scratch, blanks = np.empty(step * _PART_ROWS), np.where(by.kept, 0.0, np.nan)
    step = min(step, max(1, _HELD_VALUES // height))
    for start in range(0, block.width, step):
        features = slice(start, stop := min(start + step, block.width))
        _, _, sums, found, of_squares = part = _Totals.blank(origin[features], scale[features], by)
        values, part_rows = by.by_feature(block, start, stop), len(scratch) // (stop - start)
        for first in range(0, height, part_rows):
            rows = slice(first, min(first + part_rows, height))
            centred = scratch[: (stop - start) * (rows.stop - first)].reshape(stop - start, -1)
            products.centre_columns(values, first, blanks[rows], part.origin, part.scale, sums, centred)
            found += (centred @ by.by_row[rows]).T
            if by.for_squares:
                of_squares += (np.square(centred, out=centred) @ by.by_row[rows, : by.for_squares]).T
        for whole, of_part in zip(totals, part, strict=True):
            whole[..., features] = of_part
    return totals


def _of_rows(block: RowMajor, by: Multipliers) -> _Totals:
    """Columns that lie between the chosen ones are summed too, which is quicker than leaving them out."""
    first, width = int(block.chosen[0]), int(np.ptp(block.chosen)) + 1
    origin = _guesses(RowMajor(block.table, np.arange(first, first + width)), by)
    totals, step = _Totals.blank(origin, np.ones(width), by), _STRIP_ROWS * _part_factor(by)
    strip, scratch = np.empty((SUMS + 1, STRIP)), np.empty((step, STRIP))
    # The kernel takes four rows at a time, so the last few are copied, and filled up with missing ones.
    rows, last = np.split(by.rows, [len(by.rows) // 4 * 4])
    filled = np.vstack([block.table[last, first : first + width], np.full((4 - len(last), width), np.nan)])
    parts = [
        (read_only(block.table), first, rows[at : at + step], rows[at : at + step]) for at in range(0, len(rows), step)
    ]
    parts += [(read_only(filled), 0, np.arange(4), last)] if len(last) else []
    for start in range(0, width, STRIP):
        features = slice(start, min(start + STRIP, width))
        count = features.stop - start
        strip[:SUMS, :count], strip[SUMS, :count] = totals.sums[:, features], origin[features]
        for table, column, places, rows in parts:
            products.centre_rows(table, column + start, count, places, strip.ravel(), scratch.ravel())
            columns, centred = by.by_row.take(rows, axis=0).T, scratch[: len(rows), :count]
            totals.products[:, features] += columns @ centred
            if by.for_squares:
                totals.of_squares[:, features] += columns[: by.for_squares] @ np.square(centred, out=centred)
        totals.sums[:, features] = strip[:SUMS, :count]
    return _Totals(*(values[..., as_slice(block.chosen - first)] for values in totals))


def _of_sparse(block: Sparse, by: Multipliers) -> _Totals:
    origin, scale, sums, found, of_squares = _Totals.blank(np.zeros(block.width), np.ones(block.width), by)
    sums, found, of_squares = np.vstack([sums, origin]), found.T.copy(), of_squares.T.copy()
    entries = map(read_only, (block.features, block.rows, block.values))
    products.sparse_products(*entries, by.kept, by.by_row, sums, found, of_squares)
    zero = np.where(sums[SUMS] < len(by.rows), 0.0, np.nan)
    sums[:3] = np.fmin(sums[0], zero), np.fmax(sums[1], zero), len(by.rows) - sums[2]
    return _Totals(origin, scale, sums[:SUMS], found.T, of_squares.T)
