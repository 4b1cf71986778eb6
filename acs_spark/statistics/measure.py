"""What a measure is: components to estimate in each segment, a function g of their means, and a test."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.inference.independence import IndependenceTest
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.layout import Component, Shift
from acs_spark.statistics.state import SCALE_FREE, Components, Degree, Moments
from acs_spark.statistics.tiles.tile import Tile

ROUNDING = 1e-12
"""A difference below this share of its terms is rounding error."""


@dataclass(frozen=True)
class Estimator:
    """One measure under one method."""

    min_rows: int
    components: Mapping[str, Degree | Component]
    """Each component is declared by its degree alone, or by a `Component` if there is more to say of it."""
    local: Callable[[Tile], Components]
    """Each component's estimate in each cell. Cells under `min_rows` may hold anything."""
    g: Callable[[Components, Moments], Array]
    """The score from the components' means; NaN where it is undefined."""
    signed: Callable[[Components], Array] | None = None
    """The coefficient with its sign, if the measure has one."""
    shift: Shift | None = None
    """The components of x + dx and y + dy, for components that depend on the origin."""
    usable: Callable[[Tile], Array] | None = None
    """Which cells count, if not all that are large enough."""
    is_centralized: bool = False
    """Whether, with weights by size, neither its score nor its test depends on the segments."""
    pools_spreads: bool = False
    """Whether g takes the segments to have one spread. Where they do not, it can exceed 1 or be undefined."""


class Measure(ABC):
    name: str
    needs_order = True
    needs_classes = False
    needs_moments = False
    """Whether it uses means and variances. They stay zero in `Moments` unless some measure does."""
    shift_invariant = True
    has_test = True
    is_quadratic = False
    """Whether its test squares each segment's evidence, and so gains from `statistics/contrasts/pooled.py`."""
    rank_scores = 1
    """How many of a feature's scores its contrasts use: 1 for a trend, and 2 for a U shape too."""
    tests_mean = False
    """Whether its contrasts use the label's values, and not their ranks."""
    sorts = True
    needs_stable_order = False
    """Whether tied values must be in order of label."""
    takes_categories = False
    """Whether it can score a `CategoryTile`."""
    takes_class_sums = False
    """Whether it can score a `ClassTile`."""
    takes_sparse = True
    """Whether it can score a `SparseTile`."""

    @abstractmethod
    def estimator(self, method: str, label: LabelKind) -> Estimator: ...

    @abstractmethod
    def test(self, label: LabelKind) -> IndependenceTest | None: ...

    def most_rows(self) -> int | None:
        """The largest segment that this measure can afford, if it has a limit of its own."""
        return None


def simple_average(min_rows: int, local_score: Callable[[Tile], Array]) -> Estimator:
    """SAS, the paper's baseline: the mean of local scores, over segments where x and y both vary."""
    return Estimator(
        min_rows,
        {"score": SCALE_FREE},
        local=lambda tile: {"score": local_score(tile)},
        g=lambda means, moments: means["score"],
        usable=lambda tile: tile.varies,
    )


def positive(value: Array, terms: Array | float = 0.0) -> Array:
    """`value` where it is positive beyond the rounding error of the `terms` it came from, else NaN."""
    return np.where(value > ROUNDING * terms, value, np.nan)


def correlation(cross: Array, square_x: Array, square_y: Array) -> Array:
    """cross / √(square_x · square_y), rooted one factor at a time so that the product cannot overflow."""
    square_x, square_y = positive(square_x), positive(square_y)
    # Equal factors need no root, which keeps a perfect correlation at exactly 1.
    return np.where(square_x == square_y, cross / square_x, cross / np.sqrt(square_x) / np.sqrt(square_y))


def u_product(entries: Array, rows: Array, totals: Array, n: Array) -> Array:
    """⟨a, b⟩, the U-centred inner product, from Σaᵢⱼbᵢⱼ, Σaᵢbᵢ and Σaᵢ·Σbᵢ."""
    return (entries - 2 * rows / (n - 2) + totals / ((n - 1) * (n - 2))) / (n * (n - 3))


def unless_degenerate(statistic: Array, variance: Array) -> tuple[Array, Array]:
    """A statistic that no permutation changes is exactly zero, whatever rounding made of it."""
    return np.where(variance > 0, statistic, 0.0), np.maximum(variance, 0.0)


def beyond_rounding(value: Array, terms: Array) -> Array:
    return np.where(value > ROUNDING * terms, value, 0.0)
