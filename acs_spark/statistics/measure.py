"""This module says what a measure is: components to estimate in each segment, a function g of their means, and a test.

It also has the small formulas that several measures share. Throughout, x is a feature and y is the label.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.inference.independence import IndependenceTest
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.layout import Quantity, Shift
from acs_spark.statistics.state import SCALE_FREE, Components, Degree, Moments
from acs_spark.statistics.tiles.tile import Tile

ROUNDING = 1e-12
"""A difference below this share of its terms is rounding error. Only about four of its 16 digits would be left."""


@dataclass(frozen=True)
class Estimator:
    """An estimator computes one measure by one method of combining the segments."""

    min_rows: int
    """A cell counts only if it has at least this many rows."""
    components: Mapping[str, Degree | Quantity]
    """Each component is declared by its degree alone, or by a `Quantity` if there is more to say of it."""
    local: Callable[[Tile], Components]
    """`local` estimates each component in each cell, in arrays that end in the axes (features, segments).

    The estimate of a cell with fewer than `min_rows` rows may be anything.
    """
    g: Callable[[Components, Moments], Array]
    """`g` turns the components' means into scores, with the shape (features,). An undefined score is NaN."""
    signed: Callable[[Components], Array] | None = None
    """`signed` turns the same means into the coefficient with its sign, if the measure has one."""
    shift: Shift | None = None
    """`shift` gives the components of x + dx and y + dy. Only components that depend on the origin need it."""
    usable: Callable[[Tile], Array] | None = None
    """`usable` marks the cells that count, with the shape (features, segments). By default, any large enough does."""
    is_centralized: bool = False
    """An estimator is centralized if, with weights by size, neither its score nor its test depends on the segments."""
    pools_spreads: bool = False
    """`pools_spreads` is true if g takes all segments to have one spread.

    Where their spreads differ, g can then exceed 1 or be undefined.
    """


class Measure(ABC):
    """A measure of dependence gives each feature a score against the label. Its attributes say what it needs."""

    name: str
    needs_order = True
    """`needs_order` is true if the measure takes the label's values to be in order, and so cannot score classes."""
    needs_classes = False
    """`needs_classes` is true if the measure takes each distinct value of the label for a class."""
    needs_moments = False
    """`needs_moments` is true if it uses means and variances. They stay zero in `Moments` unless some measure does."""
    shift_invariant = True
    """A measure is shift-invariant if adding a constant to a feature leaves its score as it is."""
    has_test = True
    """`has_test` is true if the measure gives p-values."""
    is_quadratic = False
    """A quadratic test squares each segment's evidence, and so gains from `statistics/contrasts/pooled.py`."""
    rank_scores = 1
    """The measure's contrasts use this many of a feature's rank scores: 1 for a trend, and 2 for a U shape too."""
    tests_mean = False
    """`tests_mean` is true if the measure's contrasts use the label's values, and not their ranks."""
    sorts = True
    """`sorts` is true if the measure needs each cell's values in ascending order."""
    needs_stable_order = False
    """`needs_stable_order` is true if tied values of a feature must be in order of label."""
    takes_categories = False
    """`takes_categories` is true if the measure can score a `CategoryTile`."""
    takes_class_sums = False
    """`takes_class_sums` is true if the measure can score a `ClassTile`."""
    takes_sparse = True
    """`takes_sparse` is true if the measure can score a `SparseTile`."""

    @abstractmethod
    def estimator(self, method: str, label: LabelKind) -> Estimator:
        """Return the estimator of this measure by a method such as "acs", against a label of this kind."""

    @abstractmethod
    def test(self, label: LabelKind) -> IndependenceTest | None:
        """Return the measure's own test against a label of this kind, or None if it has no test."""

    def most_rows(self) -> int | None:
        """Return the size of the largest segment that this measure can afford, if it has a limit of its own."""
        return None


def simple_average(min_rows: int, local_score: Callable[[Tile], Array]) -> Estimator:
    """Return the estimator of simple average screening (SAS), which is the paper's baseline.

    Its score is the mean of the scores of the segments in which x and y both vary.
    """
    return Estimator(
        min_rows=min_rows,
        components={"score": SCALE_FREE},
        local=lambda tile: {"score": local_score(tile)},
        g=lambda means, moments: means["score"],
        usable=lambda tile: tile.varies,
    )


def positive(value: Array, terms: Array | float = 0.0) -> Array:
    """Return `value` where it is positive beyond the rounding error of the `terms` it came from, and NaN elsewhere."""
    return np.where(value > ROUNDING * terms, value, np.nan)


def beyond_rounding(value: Array, terms: Array) -> Array:
    """Return `value` where it is positive beyond the rounding error of the `terms` it came from, and zero elsewhere."""
    return np.where(value > ROUNDING * terms, value, 0.0)


def correlation(cross: Array, square_x: Array, square_y: Array) -> Array:
    """Return cross / √(square_x · square_y), or NaN where a square is not positive.

    The factors are rooted one at a time, so that their product cannot overflow.
    """
    square_x = positive(square_x)
    square_y = positive(square_y)
    # Equal factors need no root, which keeps a perfect correlation at exactly 1.
    return np.where(square_x == square_y, cross / square_x, cross / np.sqrt(square_x) / np.sqrt(square_y))


def u_product(entries: Array, rows: Array, totals: Array, n: Array) -> Array:
    """Return ⟨a, b⟩, the U-centred inner product of two n × n matrices.

    With aᵢ and bᵢ for the sums of their rows, `entries` is Σaᵢⱼbᵢⱼ, `rows` is Σaᵢbᵢ, and `totals` is Σaᵢ·Σbᵢ.
    """
    return (entries - 2 * rows / (n - 2) + totals / ((n - 1) * (n - 2))) / (n * (n - 3))


def unless_degenerate(statistic: Array, variance: Array) -> tuple[Array, Array]:
    """Return a statistic and its variance under permutation, with zeros for both where the variance is not positive.

    A statistic that no permutation changes is exactly zero, whatever rounding made of it.
    """
    return np.where(variance > 0, statistic, 0.0), np.maximum(variance, 0.0)
