"""Each feature's moments, and its products with some columns, from a block where it lies.

A cache-sized part of the block is converted to doubles and centred, and BLAS multiplies that by the columns. The origin
is a guess at the feature's middle. The few features for which it proves a poor one are done again from their mean.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from acs_spark.kernels import products
from acs_spark.kernels.arrays import Array, read_only
from acs_spark.kernels.products import STRIP, SUMS
from acs_spark.statistics.randomness import Decoys
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.tiles.blocks import Block, Columns, Genotypes, RowMajor, Sparse, as_slice
from acs_spark.statistics.tiles.lazy import lazy
from acs_spark.statistics.tiles.tile import CellMoments, Cells

_SAFE_RANGE = 1e60
"""Its fourth power, and that of its reciprocal, can be summed with no scaling."""
_GUESSES = 9
_FAR_ORIGIN = 0.9
"""With this share of the mean square due to the origin, the variance has lost one digit."""
# These were chosen by `python -m benchmarks.specialists covariates labels plink`, with 512 kB of second-level cache.
_PART_ROWS, _PART_FEATURES = 1024, 48
_STRIP_ROWS = 96
_COLUMNS_FOR_A_LARGER_PART = 24
"""BLAS copies the columns anew for each part, so with more of them a part has more features or rows."""


@dataclass(eq=False)
class Multipliers:
    """What features are multiplied by."""

    by_row: Array
    """By row of the block, and by column. They are centred on the `rows`, and 0 elsewhere."""
    rows: Array
    missing: Sequence[float] = ()
    for_squares: int = 0
    """The features' squares are multiplied by the first so many columns too."""

    @classmethod
    def of(
        cls, columns: Cells, rows: Array, height: int, missing: Sequence[float], for_squares: int = 0
    ) -> Multipliers:
        """`columns` has one segment, which holds the `rows`."""
        by_row = np.zeros((height, len(columns.values)))
        by_row[rows] = columns.centred.T
        return cls(by_row, rows, missing, for_squares)

    @lazy
    def kept(self) -> Array:
        kept = np.zeros(len(self.by_row), bool)
        kept[self.rows] = True
        return kept

    @property
    def part_factor(self) -> int:
        return min(1 + self.by_row.shape[1] // _COLUMNS_FOR_A_LARGER_PART, 8)

    def by_feature(self, block: Block, start: int, stop: int) -> Array:
        """Some features on every row, in any type and perhaps not copied. Codes for missing are NaN."""
        if isinstance(block, Genotypes):
            values = block.unpacked(start, stop, 0, block.height)
        elif isinstance(block, Columns) and isinstance(block.columns, np.ndarray):
            values = np.ascontiguousarray(block.columns[start:stop])
        elif isinstance(block, Decoys):  # they are permuted among the rows that are asked for
            values = np.zeros((stop - start, len(self.kept)))
            values[:, self.rows] = block.dense(start, stop, self.rows)
        else:
            values = block.dense(start, stop, np.arange(len(self.kept)))
        return read_only(np.where(np.isin(values, self.missing), np.nan, values) if len(self.missing) else values)


class FeatureSums(NamedTuple):
    """Over each feature's present rows, in its unit. The last axis is the feature."""

    n: Array
    moments: CellMoments
    """Their `covariance` is the mean of (x − origin)·column, for each column."""
    offset: Array
    """The mean less the origin."""
    of_squares: Array
    """The mean of (x − origin)²·column."""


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
    with np.errstate(all="ignore"):
        if isinstance(block, Sparse) and not len(by.missing):
            totals = _of_sparse(block, by)
        elif isinstance(block, RowMajor) and not len(by.missing) and 4 * block.width > np.ptp(block.chosen):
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
    low, high, count = totals.sums[:3] + 0.0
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
    """The median of a few values of each feature, or 0."""
    if isinstance(block, Decoys):
        return np.zeros(block.width)
    if isinstance(block, Genotypes):
        sample = block.unpacked(0, block.width, 0, min(block.height, _GUESSES)).astype(float)
    else:
        sample = block.dense(0, block.width, by.rows[np.linspace(0, len(by.rows) - 1, _GUESSES).astype(int)])
    is_present = np.isfinite(sample) & ~np.isin(sample, by.missing)
    ascending = np.sort(np.where(is_present, sample, np.nan))
    return np.nan_to_num(ascending[np.arange(block.width), is_present.sum(axis=1) // 2])


def _parts(block: Block, by: Multipliers, start: int, stop: int) -> Iterator[tuple[slice, Array, int]]:
    """Runs of rows, each with an array that holds them, and where it does."""
    height, is_packed = len(by.kept), isinstance(block, Genotypes) and not len(by.missing)
    values = np.empty(0) if is_packed else by.by_feature(block, start, stop)
    step = _PART_ROWS * max(1, _PART_FEATURES // (stop - start))
    for first in range(0, height, step):
        rows = slice(first, min(first + step, height))
        if is_packed and isinstance(block, Genotypes):
            yield rows, read_only(block.unpacked(start, stop, first, rows.stop)), 0
        else:
            yield rows, values, first


def _of_columns(block: Block, by: Multipliers, origin: Array, scale: Array) -> _Totals:
    totals, step = _Totals.blank(origin, scale, by), _PART_FEATURES * by.part_factor
    scratch = np.empty(step * _PART_ROWS)
    for start in range(0, block.width, step):
        features = slice(start, stop := min(start + step, block.width))
        _, _, sums, found, of_squares = part = _Totals.blank(origin[features], scale[features], by)
        for rows, values, first in _parts(block, by, start, stop):
            centred = scratch[: (stop - start) * (rows.stop - rows.start)].reshape(stop - start, -1)
            products.centre_columns(values, first, by.kept[rows], part.origin, part.scale, sums, centred)
            found += (centred @ by.by_row[rows]).T
            if by.for_squares:
                of_squares += (np.square(centred, out=centred) @ by.by_row[rows, : by.for_squares]).T
        for whole, values in zip(totals, part, strict=True):
            whole[..., features] = values
    return totals


def _of_rows(block: RowMajor, by: Multipliers) -> _Totals:
    """Columns that lie between the chosen ones are summed too, which is quicker than leaving them out."""
    first, width = int(block.chosen[0]), int(np.ptp(block.chosen)) + 1
    origin = _guesses(RowMajor(block.table, np.arange(first, first + width)), by)
    totals, step = _Totals.blank(origin, np.ones(width), by), _STRIP_ROWS * by.part_factor
    table, strip, scratch = read_only(block.table), np.empty((SUMS + 1, STRIP)), np.empty((step, STRIP))
    for start in range(0, width, STRIP):
        features = slice(start, min(start + STRIP, width))
        count = features.stop - start
        strip[:SUMS, :count], strip[SUMS, :count] = totals.sums[:, features], origin[features]
        for at in range(0, len(by.rows), step):
            rows = by.rows[at : at + step]
            columns = by.by_row.take(rows, axis=0).T
            products.centre_rows(table, first + start, count, rows, strip.ravel(), scratch.ravel())
            centred = scratch[: len(rows), :count]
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
