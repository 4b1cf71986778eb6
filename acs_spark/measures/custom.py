"""This module lets users define measures from symmetric kernels and a g. It finds U-statistics by enumeration."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from acs_spark import limits
from acs_spark.errors import ScreeningError, first_line
from acs_spark.kernels.arrays import Array
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.measure import Estimator, Measure, simple_average
from acs_spark.statistics.state import SCALE_FREE, Components
from acs_spark.statistics.tiles.tile import Tile

_VALUES_AT_ONCE = 2**18
"""A kernel gets arrays of about this many values, or 2 MB, which bounds its memory. The value is set by judgement."""
_HIGHEST_DEGREE = 6
"""A kernel takes at most this many rows, since the subsets grow as a power of it. The value is set by judgement."""
_TRIAL_SUBSETS = 64
"""A new kernel is checked on this many random subsets. The value is set by judgement."""


@dataclass(frozen=True)
class Kernel:
    """A kernel is a symmetric function of `degree` rows, whose mean is one component of a measure.

    Args:
        degree: the number of rows, from 1 to 6.
        function: it gets two tuples of `degree` arrays. `x[0]` and `y[0]` are the first row of many subsets at
            once, and so on. It must work element by element.

    Examples:
        >>> covariance = Kernel(2, lambda x, y: (x[0] - x[1]) * (y[0] - y[1]) / 2)
    """

    degree: int
    function: Callable[[tuple[Array, ...], tuple[Array, ...]], Array]


def define_measure(name: str, *, kernels: Mapping[str, Kernel], g: Callable[..., Array]) -> Measure:
    """Make a measure to pass as `screen(..., measure=...)`.

    Args:
        name: what the result calls it.
        kernels: its components, by name.
        g: it gets the mean of each kernel as a keyword argument, an array over features, and returns their scores.
            Larger scores rank first.

    Returns:
        The measure. It has no p-values.

    Examples:
        >>> import acs_spark
        >>> product = Kernel(2, lambda x, y: (x[0] - x[1]) * (y[0] - y[1]) / 2)
        >>> covariance = define_measure("covariance", kernels={"c": product}, g=lambda c: abs(c))
        >>> x = np.random.default_rng(0).normal(size=(100, 4))
        >>> acs_spark.screen(x, -x[:, 2], measure=covariance, top_k=1).retained_features
        ['x2']
    """
    if not kernels:
        raise ScreeningError(f"Measure {name!r} has no kernel. Give at least one.")
    for component, kernel in kernels.items():
        _check(f"Kernel {component!r} of measure {name!r}", kernel)
    try:
        with np.errstate(all="ignore"):
            g(**{component: np.array([0.25, 0.5]) for component in kernels})
    except (TypeError, ValueError) as error:
        raise ScreeningError(
            f"g of measure {name!r} must take one array for each kernel, by name: {first_line(error)}."
        ) from error
    return _Enumerated(name, dict(kernels), g)


def _check(subject: str, kernel: Kernel) -> None:
    """Refuse a kernel that has a bad degree, fails on arrays or is not symmetric. `subject` names it in the error."""
    if not isinstance(kernel, Kernel) or kernel.degree not in range(1, _HIGHEST_DEGREE + 1):
        raise ScreeningError(f"{subject} must be Kernel(degree, function), with a degree from 1 to {_HIGHEST_DEGREE}.")
    x, y = np.random.default_rng(0).normal(size=(2, kernel.degree, _TRIAL_SUBSETS))
    by_order = []
    try:
        with np.errstate(all="ignore"):
            for rows in itertools.permutations(range(kernel.degree)):
                values = kernel.function(tuple(x[list(rows)]), tuple(y[list(rows)]))
                by_order.append(np.asarray(values, float).reshape(_TRIAL_SUBSETS))
    except (TypeError, ValueError, IndexError) as error:
        raise ScreeningError(
            f"{subject} must work element by element on tuples of {kernel.degree} arrays: {first_line(error)}."
        ) from error
    if not all(np.allclose(by_order[0], other, equal_nan=True) for other in by_order[1:]):
        raise ScreeningError(f"{subject} is not symmetric. Average it over the orders of its {kernel.degree} rows.")


@functools.lru_cache(maxsize=2)
def _subsets(n: int, degree: int) -> Array:
    """Return every subset of `degree` of `n` rows, with the shape (degree, subsets)."""
    members = itertools.chain.from_iterable(itertools.combinations(range(n), degree))
    return np.fromiter(members, np.int32, math.comb(n, degree) * degree).reshape(-1, degree).T


def _u_statistics(kernel: Kernel, tile: Tile) -> Array:
    """Return the mean of the kernel over all subsets of each cell's rows, or 0 for a cell that is too small."""
    out = np.zeros(tile.count.shape)
    labels = np.broadcast_to(tile.y.values, tile.x.values.shape)
    # Cells of one size have the same subsets, so they are taken together.
    for n in np.unique(tile.count[tile.count >= kernel.degree]):
        features, segments = np.nonzero(tile.count == n)
        cell_rows = tile.bounds[segments, None] + np.arange(n)  # (cells, n)
        x = tile.x.values[features[:, None], cell_rows]
        y = labels[features[:, None], cell_rows]
        subsets = _subsets(int(n), kernel.degree)
        step = max(1, _VALUES_AT_ONCE // len(features))
        for start in range(0, subsets.shape[1], step):
            members = subsets[:, start : start + step]
            values = kernel.function(tuple(x[:, rows] for rows in members), tuple(y[:, rows] for rows in members))
            out[features, segments] += np.sum(values, axis=1) / subsets.shape[1]
    return out


class _Enumerated(Measure):
    """This class is the measure that `define_measure` returns."""

    shift_invariant = False
    has_test = False
    sorts = False
    takes_sparse = False

    def __init__(self, name: str, kernels: dict[str, Kernel], g: Callable[..., Array]) -> None:
        self.name = name
        self.kernels = kernels
        self.g = g
        self.degree = max(kernel.degree for kernel in kernels.values())

    def local(self, tile: Tile) -> Components:
        """Estimate each component in each cell."""
        return {component: _u_statistics(kernel, tile) for component, kernel in self.kernels.items()}

    def estimator(self, method: str, label: LabelKind) -> Estimator:
        if method == "sas":  # Simple average screening takes the mean of the segments' own scores.
            return simple_average(min_rows=self.degree, local_score=lambda tile: self.g(**self.local(tile)))
        degrees = dict.fromkeys(self.kernels, SCALE_FREE)  # Kernels see the values as they are.
        return Estimator(
            min_rows=self.degree, components=degrees, local=self.local, g=lambda theta, moments: self.g(**theta)
        )

    def test(self, label: LabelKind) -> None:
        return None

    def most_rows(self) -> int:
        """Return the most rows that a segment can have without exceeding the limit on subsets."""
        # The count starts from an upper bound, since C(n, d) ≥ (n − d + 1)ᵈ / d!.
        rows = int((limits.ENUMERATED_SUBSETS * math.factorial(self.degree)) ** (1 / self.degree)) + self.degree
        while math.comb(rows, self.degree) > limits.ENUMERATED_SUBSETS:
            rows -= 1
        return rows
