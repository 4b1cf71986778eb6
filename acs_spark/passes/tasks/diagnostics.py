"""Signs that a feature is not what it seems: it holds a code for missing, just counts the rows, or names them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.sources.values import likely_codes
from acs_spark.statistics.state import Moments
from acs_spark.statistics.tiles.blocks import Block

_SAMPLED_ROWS = 12
"""Enough to tell a row counter from data: so many random values are in order once in 10⁸ times."""
_LEAST_ROWS = 6


class Diagnostics(NamedTuple):
    """By feature."""

    usual_low: Array
    usual_high: Array
    is_serial: Array
    """Whether its values could be whole and all different."""
    follows_rows: Array
    """Whether they also rise or fall steadily from row to row."""
    levels: Array
    """How many a categorical feature has, summed over the partial results."""

    @classmethod
    def of(
        cls,
        block: Block,
        moments: Moments,
        are_categories: Array,
        rows: Array,
        position: Array,
    ) -> Diagnostics:
        """The ranges in `moments` tell which few features need another look."""
        low, high = moments.low_x, moments.high_x
        unset = np.zeros(block.width, bool)
        found = cls(low.copy(), high.copy(), unset, unset.copy(), np.zeros(block.width))
        for feature in np.flatnonzero(likely_codes.are_suspect(low, high)):
            values = block.choose(np.array([feature])).dense(0, 1, rows)[0]
            usual = likely_codes.usual_range(values, low[feature], high[feature])
            found.usual_low[feature], found.usual_high[feature] = usual
        for feature in np.flatnonzero(are_categories):
            values = np.sort(block.choose(np.array([feature])).dense(0, 1, rows)[0])
            found.levels[feature] = (values[1:] > values[:-1]).sum() + 1
        with np.errstate(invalid="ignore", over="ignore"):
            wide_enough = np.flatnonzero((high - low >= len(rows) - 1) & (low == np.round(low)))
            if len(wide_enough):
                sample = rows[np.unique(np.linspace(0, len(rows) - 1, _SAMPLED_ROWS).astype(int))]
                sample = sample[np.argsort(position[sample])]
                values = block.choose(wide_enough).dense(0, len(wide_enough), sample)
                steps, places = np.diff(values), position[sample] - position[sample[0]]
                rise = values[:, -1:] - values[:, :1]
                bends = np.abs(values - values[:, :1] - rise * places / max(places[-1], 1))
                is_steady = (steps * np.sign(rise) >= np.diff(places)).all(axis=1) & (bends <= 0.1 * np.abs(rise)).all(
                    axis=1
                )
                is_serial = (values == np.round(values)).all(axis=1) & np.diff(np.sort(values)).all(axis=1)
                found.is_serial[wide_enough], found.follows_rows[wide_enough] = is_serial, is_serial & is_steady
        return found

    def merge(self, other: Diagnostics) -> Diagnostics:
        ends = np.minimum(self.usual_low, other.usual_low), np.maximum(self.usual_high, other.usual_high)
        return Diagnostics(
            *ends, self.is_serial & other.is_serial, self.follows_rows & other.follows_rows, self.levels + other.levels
        )

    def are_identifiers(self, rows: Array) -> Array:
        """`rows` counts each feature's values in the same way as `levels` does."""
        return (self.levels > 0.9 * rows) & (rows >= _LEAST_ROWS)

    def count_rows(self, moments: Moments, labelled: int, rows: int) -> Array:
        """Row numbers follow the rows or, once the table has been shuffled, span exactly their number."""
        with np.errstate(invalid="ignore", over="ignore"):
            spans_them = (moments.high_x - moments.low_x + 1 == rows) & np.isin(moments.low_x, (0, 1))
        return (self.follows_rows | (self.is_serial & spans_them)) & (labelled >= _LEAST_ROWS)
