"""This module gathers the signs that a feature is not what it seems.

Such a feature holds a code for missing, or just counts the rows, or names them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.sources.values import likely_codes
from acs_spark.statistics.state import Moments
from acs_spark.statistics.tiles.blocks import Block

_SAMPLED_ROWS = 12
"""A row counter is told from data by this many rows, since so many random values are in order once in 10⁸ times."""
_LEAST_ROWS = 6
"""No feature is called a row counter or an identifier on fewer rows than this. It is set by judgement."""
_MOST_BEND = 0.1
"""A row counter may stray from a straight line by this share of its whole rise. It is set by judgement."""
_IDENTIFIER_SHARE = 0.9
"""A category is an identifier if its levels number more than this share of its values. It is set by judgement."""


class Diagnostics(NamedTuple):
    """The diagnostics describe some features on some rows. Each array has the shape (features,)."""

    usual_low: Array
    usual_high: Array
    """`usual_low` and `usual_high` give the range without the values that could be codes for missing."""
    is_serial: Array
    """`is_serial` is true if a feature's values could be whole and all different."""
    follows_rows: Array
    """`follows_rows` is true if the values also rise or fall steadily from row to row."""
    levels: Array
    """`levels` counts the levels of a category, summed over the partial results. It is 0 for other features."""

    @classmethod
    def of(cls, block: Block, moments: Moments, are_categories: Array, rows: Array, position: Array) -> Diagnostics:
        """Diagnose the features of a block. The ranges in `moments` tell which few of them need another look.

        `are_categories` (features,) marks those whose levels are counted. `rows` lists the rows of the block that are
        used, and `position` holds the position of every row of the block.
        """
        low = moments.low_x
        high = moments.high_x
        found = cls(
            usual_low=low.copy(),
            usual_high=high.copy(),
            is_serial=np.zeros(block.width, bool),
            follows_rows=np.zeros(block.width, bool),
            levels=np.zeros(block.width),
        )
        for feature in np.flatnonzero(likely_codes.are_suspect(low, high)):
            values = _values_of(block, feature, rows)
            usual = likely_codes.usual_range(values, low[feature], high[feature])
            found.usual_low[feature], found.usual_high[feature] = usual
        for feature in np.flatnonzero(are_categories):
            values = np.sort(_values_of(block, feature, rows))
            found.levels[feature] = (values[1:] > values[:-1]).sum() + 1
        with np.errstate(invalid="ignore", over="ignore"):
            # Whole numbers can all differ only if their range has room for every row.
            wide_enough = np.flatnonzero((high - low >= len(rows) - 1) & (low == np.round(low)))
            if len(wide_enough):
                sample = _sampled_rows(rows, position)
                sampled = block.choose(wide_enough).dense(0, len(wide_enough), sample)  # (wide features, sampled rows)
                is_serial = _are_whole_and_distinct(sampled)
                found.is_serial[wide_enough] = is_serial
                found.follows_rows[wide_enough] = is_serial & _are_steady(sampled, position[sample])
        return found

    @classmethod
    def side_by_side(cls, parts: Sequence[Diagnostics]) -> Diagnostics:
        """Join the diagnostics of different features."""
        by_field = zip(*parts, strict=True)
        return cls(*map(np.concatenate, by_field))

    def merge(self, other: Diagnostics) -> Diagnostics:
        """Merge the diagnostics of the same features on different rows."""
        return Diagnostics(
            usual_low=np.minimum(self.usual_low, other.usual_low),
            usual_high=np.maximum(self.usual_high, other.usual_high),
            is_serial=self.is_serial & other.is_serial,
            follows_rows=self.follows_rows & other.follows_rows,
            levels=self.levels + other.levels,
        )

    def are_identifiers(self, rows: Array) -> Array:
        """Return whether each feature is a category in which nearly every row has a level of its own.

        `rows` (features,) counts each feature's values in the same way as `levels` does, which is in one repeat.
        """
        return (self.levels > _IDENTIFIER_SHARE * rows) & (rows >= _LEAST_ROWS)

    def are_row_numbers(self, moments: Moments, labelled: int, rows: int) -> Array:
        """Return whether each feature looks like a row number, in a table of so many `rows` and `labelled` ones.

        Row numbers follow the rows or, once the table has been shuffled, span exactly their number.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            spans_the_rows = (moments.high_x - moments.low_x + 1 == rows) & np.isin(moments.low_x, (0, 1))
        return (self.follows_rows | (self.is_serial & spans_the_rows)) & (labelled >= _LEAST_ROWS)


def _values_of(block: Block, feature: int | np.integer, rows: Array) -> Array:
    """Return one feature of the block in these `rows`, with the shape (rows,)."""
    return block.choose(np.array([feature])).dense(0, 1, rows)[0]


def _sampled_rows(rows: Array, position: Array) -> Array:
    """Return a few evenly spaced ones of the `rows`, in order of position."""
    sample = rows[np.unique(np.linspace(0, len(rows) - 1, _SAMPLED_ROWS).astype(int))]
    return sample[np.argsort(position[sample])]


def _are_whole_and_distinct(values: Array) -> Array:
    """Return whether each feature in `values` (features, rows) holds only whole numbers, with none repeated."""
    are_whole = (values == np.round(values)).all(axis=1)
    are_distinct = np.diff(np.sort(values)).all(axis=1)
    return are_whole & are_distinct


def _are_steady(values: Array, position: Array) -> Array:
    """Return whether each feature moves one way by at least 1 for each row, and stays near a straight line.

    `values` has the shape (features, rows), and `position` holds the ascending positions of those rows.
    """
    distance = position - position[0]
    rise = values[:, -1:] - values[:, :1]  # (features, 1)
    keeps_pace = (np.diff(values) * np.sign(rise) >= np.diff(distance)).all(axis=1)
    bends = np.abs(values - values[:, :1] - rise * distance / max(distance[-1], 1))
    is_straight = (bends <= _MOST_BEND * np.abs(rise)).all(axis=1)
    return keeps_pace & is_straight
