"""This module makes the label columns that a feature's rank scores are set against.

They are the label's own two rank scores, its values, or the indicators of its classes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.contrasts.rank_scores import SCORE_WEIGHTS, scores_of_cells
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.scaling import unit_of
from acs_spark.statistics.tiles.tile import Cells, shared

Against = Literal["ranks", "mean", "classes"]
"""A contrast is set against the label's rank scores, its values (which tests its mean), or its classes."""


@dataclass(eq=False)
class ContrastColumns:
    """This class holds the label's side of a contrast, on the rows of one tile."""

    columns: Array
    """`columns` has the shape (label columns, rows), and the mean zero in each segment."""
    bounds: Array
    """`bounds` holds the first row of each segment and then the count of rows, with the shape (segments + 1,)."""
    variance: Array | None = None
    """`variance` estimates the variance of each entry of `columns`, if only the label's mean is tested."""

    def _powers(self) -> list[Array]:
        squares = self.columns * self.columns
        return [self.columns, squares, squares * self.columns, squares * squares]

    @lazy
    def powers(self) -> Array:
        """`powers` has the columns, then their squares, cubes and fourth powers, in the shape (4 × columns, rows)."""
        return np.concatenate(self._powers())

    @lazy
    def power_sums(self) -> Array:
        """`power_sums` adds up each of the four powers, with the shape (4, label columns, 1, segments)."""
        return np.array([np.add.reduceat(values, self.bounds[:-1], axis=1)[:, None] for values in self._powers()])

    @lazy
    def high(self) -> Array:
        """`high` is each column's greatest value, with the shape (label columns, 1, segments)."""
        return np.maximum.reduceat(self.columns, self.bounds[:-1], axis=1)[:, None]

    @lazy
    def low(self) -> Array:
        """`low` is each column's least value, with the shape (label columns, 1, segments)."""
        return np.minimum.reduceat(self.columns, self.bounds[:-1], axis=1)[:, None]


@shared
def class_numbers(label: Cells, kind: LabelKind) -> Array:
    """Return the place of each row's class among all the classes, in the shape of the label's values."""
    assert kind.classes is not None
    return np.searchsorted(kind.classes[:-1], label.values).astype(np.uint32)


@shared
def contrast_columns(label: Cells, against: Against, kind: LabelKind, label_range: float) -> ContrastColumns:
    """Return the label's side of a contrast. A regressed label gives its residuals, whatever `against` is.

    `label_range` is that of the whole table. It gives every segment's values one unit.
    """
    sizes = np.diff(label.bounds)
    if label.residuals is not None:
        columns = label.residuals.columns
        modelled = label.residuals.modelled_variance
        return ContrastColumns(columns, label.bounds, columns**2 if modelled is None else modelled)
    if against == "mean":
        columns = label.centred * np.repeat(unit_of(label.low, label.high) / label_range, sizes, axis=1)
        return ContrastColumns(columns, label.bounds, columns**2)
    if against == "classes":
        first = 1 if kind.class_count == 2 else 0  # With two classes, the indicator of the second says all.
        indicators = class_numbers(label, kind) == np.arange(first, kind.class_count)[:, None]
        shares = np.add.reduceat(indicators, label.bounds[:-1], axis=1, dtype=float) / sizes
        return ContrastColumns(indicators - np.repeat(shares, sizes, axis=1), label.bounds)
    # The label is sorted, so each bin is a run of its rows, and no list of the rows is needed.
    assert label.is_sorted
    scores = scores_of_cells(label, rows=np.empty(0))
    used = slice(scores.first_bin[-1])
    bin_sizes = scores.bins[used, 2]
    return ContrastColumns(np.repeat(scores.weights[used, SCORE_WEIGHTS].T, bin_sizes, axis=1), label.bounds)
