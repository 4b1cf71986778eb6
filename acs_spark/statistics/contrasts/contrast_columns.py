"""What a feature's scores are set against: the label's own rank scores, its values, or its classes' indicators."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.contrasts.rank_scores import scores_of_cells
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.scaling import unit_of
from acs_spark.statistics.tiles.tile import Cells, shared

Against = Literal["ranks", "mean", "classes"]


@dataclass(eq=False)
class ContrastColumns:
    columns: Array
    """By score and row, with mean zero in each segment."""
    bounds: Array
    variance: Array | None = None
    """An estimate of each entry's own variance, if only the label's mean is tested."""

    def _powers(self) -> list[Array]:
        squares = self.columns * self.columns
        return [self.columns, squares, squares * self.columns, squares * squares]

    @lazy
    def powers(self) -> Array:
        """The columns, and then their squares, cubes and fourth powers."""
        return np.concatenate(self._powers())

    @lazy
    def power_sums(self) -> Array:
        """Shaped (power, score, 1, segment)."""
        return np.array([np.add.reduceat(values, self.bounds[:-1], axis=1)[:, None] for values in self._powers()])

    @lazy
    def ends(self) -> list[Array]:
        """The greatest and the least."""
        return [end.reduceat(self.columns, self.bounds[:-1], axis=1)[:, None] for end in (np.maximum, np.minimum)]


@shared
def class_numbers(label: Cells, kind: LabelKind) -> Array:
    assert kind.classes is not None
    return np.searchsorted(kind.classes[:-1], label.values).astype(np.uint32)


@shared
def contrast_columns(label: Cells, against: Against, kind: LabelKind, label_range: float) -> ContrastColumns:
    """`label_range` is that of the whole table. It gives every segment's values one unit."""
    sizes = np.diff(label.bounds)
    if label.residuals is not None:
        columns, variance, _ = label.residuals
        return ContrastColumns(columns, label.bounds, columns**2 if variance is None else variance)
    if against == "mean":
        columns = label.centred * np.repeat(unit_of(label.low, label.high) / label_range, sizes, axis=1)
        return ContrastColumns(columns, label.bounds, columns**2)
    if against == "classes":  # of two classes, one says all
        columns = class_numbers(label, kind) == np.arange(kind.class_count == 2, kind.class_count)[:, None]
        shares = np.add.reduceat(columns, label.bounds[:-1], axis=1, dtype=float) / sizes
        return ContrastColumns(columns - np.repeat(shares, sizes, axis=1), label.bounds)
    assert label.is_sorted
    scores = scores_of_cells(label, np.empty(0))
    used = slice(scores.first_bin[-1])
    return ContrastColumns(np.repeat(scores.weights[used, :2].T, scores.bins[used, 2], axis=1), label.bounds)
