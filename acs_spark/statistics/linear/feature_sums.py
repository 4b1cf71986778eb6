"""This module finds each feature's moments, and its products with some columns, without copying its whole block.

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
from acs_spark.statistics.linear.two_bits import is_nearly_consecutive, two_bit_sums
from acs_spark.statistics.randomness import Decoys
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.tiles.blocks import Block, RowMajor, Sparse, as_slice
from acs_spark.statistics.tiles.tile import CellMoments

# These name the places of the kernels' `SUMS`.
_LOW = 0
_HIGH = 1
_COUNT = 2
_POWERS = slice(3, SUMS)

_SAFE_RANGE = 1e60
"""A feature needs no scaling if its range is between this and its reciprocal, as fourth powers can then be summed."""
_GUESSES = 9
"""A feature's origin is the median of this many of its values. The number is set by judgement."""
_FAR_ORIGIN = 0.9
"""An origin is too far out if it causes this share of the mean square, since the variance has then lost one digit."""

# These were chosen by `python -m benchmarks.specialists covariates labels plink`, with 512 kB of second-level cache.
_PART_ROWS = 1024
"""A part of a block of columns has about this many rows."""
_PART_FEATURES = 48
"""A part of a block of columns has this many features, times the `_part_factor`."""
_STRIP_ROWS = 96
"""A part of a row-major block has this many rows, times the `_part_factor`."""
_HELD_VALUES = 2**23
"""A block gives up at most this many values at once, unless one feature has more."""
_COLUMNS_FOR_A_LARGER_PART = 24
"""The `_part_factor` grows by 1 for this many columns, since BLAS copies the columns anew for each part."""
_MOST_PART_FACTOR = 8
"""The `_part_factor` grows no further than this."""


class _Totals(NamedTuple):
    """The totals are the sums of z = (x − origin)·scale for each feature x, as the kernels give them."""

    origin: Array
    """`origin` has the shape (features,)."""
    scale: Array
    """`scale` has the shape (features,)."""
    sums: Array
    """`sums` holds the least and greatest x, their count, and Σz to Σz⁴, with the shape (`SUMS`, features)."""
    products: Array
    """`products` is Σ z·column, with the shape (columns, features)."""
    of_squares: Array
    """`of_squares` is Σ z²·column, with the shape (`Multipliers.for_squares`, features)."""

    @classmethod
    def blank(cls, origin: Array, scale: Array, by: Multipliers) -> _Totals:
        """Return the totals of no rows, for the kernels to add to."""
        features = len(origin)
        sums = np.zeros((SUMS, features))
        sums[_LOW] = np.inf
        sums[_HIGH] = -np.inf
        return cls(origin, scale, sums, np.zeros((by.column_count, features)), np.zeros((by.for_squares, features)))

    def put(self, features: Array | slice, part: _Totals) -> None:
        """Overwrite the totals of these features with `part`."""
        for whole, of_part in zip(self, part, strict=True):
            whole[..., features] = of_part


def feature_sums(block: Block, by: Multipliers) -> FeatureSums:
    """Return the moments of the block's features, and their products with the multipliers."""
    of_genotypes = two_bit_sums(block, by)
    if of_genotypes is not None:
        return of_genotypes
    with np.errstate(all="ignore"):
        if isinstance(block, Sparse):
            totals = _of_sparse(block, by)
        elif isinstance(block, RowMajor) and is_nearly_consecutive(block):
            totals = _of_rows(block, by)
        else:
            totals = _of_columns(block, by, _guesses(block, by), np.ones(block.width))
        # A sum that overflowed gives no mean, so its feature needs one round to get a scale, and one to get an origin.
        for _ in range(2):
            inexact = _inexact_features(totals)
            if not len(inexact):
                break
            totals.put(inexact, _from_means(block, by, totals, inexact))
        return _in_units(totals)


def _inexact_features(totals: _Totals) -> Array:
    """Return the places of the features whose sums may have overflowed, vanished or lost digits."""
    low = totals.sums[_LOW]
    high = totals.sums[_HIGH]
    first, second = totals.sums[_POWERS][:2]
    spread = (high - low) * totals.scale
    has_safe_range = (spread < _SAFE_RANGE) & (spread > 1 / _SAFE_RANGE)
    has_near_origin = first * first <= _FAR_ORIGIN * totals.sums[_COUNT] * second
    return np.flatnonzero((high > low) & ~(has_safe_range & has_near_origin))


def _from_means(block: Block, by: Multipliers, totals: _Totals, features: Array) -> _Totals:
    """Sum these features again, from the means and in the units that their `totals` have found."""
    low = totals.sums[_LOW]
    high = totals.sums[_HIGH]
    offset = totals.sums[_POWERS][0] / totals.sums[_COUNT] / totals.scale
    mean = np.clip(np.nan_to_num(totals.origin + offset), low, high)
    per_unit = reciprocal(unit_of(low, high))
    return _of_columns(block.choose(features), by, mean[features], per_unit[features])


def _in_units(totals: _Totals) -> FeatureSums:
    """Turn the totals into means in each feature's own unit."""
    count = totals.sums[_COUNT]
    # Adding 0.0 turns −0.0 into 0.0.
    low = np.where(count > 0, totals.sums[_LOW] + 0.0, np.inf)
    high = np.where(count > 0, totals.sums[_HIGH] + 0.0, -np.inf)
    per_unit = reciprocal(unit_of(low, high))
    per_row = reciprocal(count)
    factor = per_unit * reciprocal(totals.scale)

    def mean(sums: Array, power: int) -> Array:
        for _ in range(power):  # A power of the factor alone could overflow.
            sums = sums * factor
        return np.where(factor > 0, sums * per_row, 0.0)

    powers = [mean(sums, power) for power, sums in enumerate(totals.sums[_POWERS], 1)]
    origin_above_low = np.where(factor > 0, (totals.origin - low) * per_unit, 0.0)
    moments = CellMoments.of_sums([low, high, origin_above_low, *powers, mean(totals.products, 1)])
    return FeatureSums(count, moments, offset=powers[0], of_squares=mean(totals.of_squares, 2))


def _guesses(block: Block, by: Multipliers) -> Array:
    """Return an origin for each feature, with the shape (features,).

    That is the median of a few of its values or, if those are missing, its first value. It is 0 if there is none.
    """
    guesses = np.full(block.width, np.nan)
    if not isinstance(block, Decoys):  # Decoys can be read only in whole segments.
        sampled_rows = by.rows[np.linspace(0, len(by.rows) - 1, _GUESSES).astype(int)]
        sample = block.dense(0, block.width, sampled_rows)
        is_present = np.isfinite(sample)
        ascending = np.sort(np.where(is_present, sample, np.nan))  # NaN sorts last.
        guesses = ascending[np.arange(block.width), is_present.sum(axis=1) // 2]
    unknown = np.flatnonzero(np.isnan(guesses))
    step = max(1, TILE_VALUES // by.height)
    for start in range(0, len(unknown), step):
        part = unknown[start : start + step]
        values = by.by_feature(block.choose(part), 0, len(part))[:, by.rows]
        guesses[part] = values[np.arange(len(part)), np.isfinite(values).argmax(axis=1)]
    return np.where(np.isfinite(guesses), guesses, 0.0)


def _part_factor(by: Multipliers) -> int:
    """Return how many times larger a part should be for these multipliers than for a single column."""
    return min(1 + by.column_count // _COLUMNS_FOR_A_LARGER_PART, _MOST_PART_FACTOR)


def _of_columns(block: Block, by: Multipliers, origin: Array, scale: Array) -> _Totals:
    """Return the totals of any block, a few features at a time. `origin` and `scale` have the shape (features,)."""
    totals = _Totals.blank(origin, scale, by)
    height = by.height
    part_features = _PART_FEATURES * _part_factor(by)
    scratch = np.empty(part_features * _PART_ROWS)
    blanks = np.where(by.kept, 0.0, np.nan)  # The kernel adds these to the values, so an unused row counts as missing.
    step = min(part_features, max(1, _HELD_VALUES // height))
    for start in range(0, block.width, step):
        stop = min(start + step, block.width)
        width = stop - start
        part = _Totals.blank(origin[start:stop], scale[start:stop], by)
        values = by.by_feature(block, start, stop)
        part_rows = len(scratch) // width
        for first in range(0, height, part_rows):
            rows = slice(first, min(first + part_rows, height))
            centred = scratch[: width * (rows.stop - first)].reshape(width, -1)  # (features, rows)
            products.centre_columns(values, first, blanks[rows], part.origin, part.scale, part.sums, centred)
            part.products[:] += (centred @ by.by_row[rows]).T
            if by.for_squares:
                squares = np.square(centred, out=centred)
                part.of_squares[:] += (squares @ by.by_row[rows, : by.for_squares]).T
        totals.put(slice(start, stop), part)
    return totals


class _RowPart(NamedTuple):
    """A part names some rows of a row-major table, for one call of the kernel."""

    table: Array
    first_column: int
    """`first_column` is the column of `table` that holds the first feature."""
    table_rows: Array
    """`table_rows` lists the rows of `table` to read. Their number is a multiple of 4."""
    block_rows: Array
    """`block_rows` lists the same rows by their places in the block, without any that only fill up."""


def _row_parts(block: RowMajor, rows: Array, columns: slice, step: int) -> list[_RowPart]:
    """Divide the `rows` into parts of `step` rows, for these `columns` of the block's table."""
    whole_fours = len(rows) // 4 * 4
    parts = []
    for start in range(0, whole_fours, step):
        part_rows = rows[start : min(start + step, whole_fours)]
        parts.append(_RowPart(read_only(block.table), columns.start, part_rows, part_rows))
    last = rows[whole_fours:]
    if len(last):  # The kernel takes four rows at a time, so the last few are copied, and filled up with missing ones.
        missing = np.full((4 - len(last), columns.stop - columns.start), np.nan)
        filled = np.vstack([block.table[last, columns], missing])
        parts.append(_RowPart(read_only(filled), 0, np.arange(4), last))
    return parts


def _of_rows(block: RowMajor, by: Multipliers) -> _Totals:
    """Return the totals of a row-major block, one strip of `STRIP` columns at a time.

    Columns that lie between the chosen ones are summed too, which is quicker than leaving them out.
    """
    first = int(block.chosen[0])
    width = int(np.ptp(block.chosen)) + 1
    origin = _guesses(RowMajor(block.table, np.arange(first, first + width)), by)
    totals = _Totals.blank(origin, np.ones(width), by)
    step = _STRIP_ROWS * _part_factor(by)
    strip = np.empty((SUMS + 1, STRIP))  # The kernel wants the sums, and then the origins.
    scratch = np.empty((step, STRIP))
    parts = _row_parts(block, by.rows, slice(first, first + width), step)
    for start in range(0, width, STRIP):
        features = slice(start, min(start + STRIP, width))
        count = features.stop - start
        strip[:SUMS, :count] = totals.sums[:, features]
        strip[SUMS, :count] = origin[features]
        for table, first_column, table_rows, block_rows in parts:
            products.centre_rows(table, first_column + start, count, table_rows, strip.ravel(), scratch.ravel())
            centred = scratch[: len(block_rows), :count]  # (rows, features)
            columns = by.by_row.take(block_rows, axis=0).T  # (columns, rows)
            totals.products[:, features] += columns @ centred
            if by.for_squares:
                totals.of_squares[:, features] += columns[: by.for_squares] @ np.square(centred, out=centred)
        totals.sums[:, features] = strip[:SUMS, :count]
    chosen = as_slice(block.chosen - first)
    return _Totals(*(values[..., chosen] for values in totals))


def _of_sparse(block: Sparse, by: Multipliers) -> _Totals:
    """Return the totals of a sparse block. Its origin is 0, so that only the stored values add to them."""
    blank = _Totals.blank(np.zeros(block.width), np.ones(block.width), by)
    # This kernel counts the missing values at `_COUNT`, and all the stored values in one more row.
    sums = np.vstack([blank.sums, np.zeros(block.width)])
    of_values = np.zeros((block.width, by.column_count))
    of_squares = np.zeros((block.width, by.for_squares))
    entries = map(read_only, (block.features, block.rows, block.values))
    products.sparse_products(*entries, by.kept, by.by_row, sums, of_values, of_squares)
    has_zeros = sums[SUMS] < len(by.rows)
    zero_if_any = np.where(has_zeros, 0.0, np.nan)  # `fmin` and `fmax` pass over NaN.
    sums[_LOW] = np.fmin(sums[_LOW], zero_if_any)
    sums[_HIGH] = np.fmax(sums[_HIGH], zero_if_any)
    sums[_COUNT] = len(by.rows) - sums[_COUNT]
    return _Totals(blank.origin, blank.scale, sums[:SUMS], of_values.T, of_squares.T)
