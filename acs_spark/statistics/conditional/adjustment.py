"""Regress one segment's label and features on the given columns, and make the tiles of each view."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from acs_spark.kernels import gathering
from acs_spark.kernels.arrays import Array, read_only
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.regression import Basis, Given, Residuals
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.tiles.groups import SegmentGroups
from acs_spark.statistics.tiles.response import Response
from acs_spark.statistics.tiles.tile import Cells, Ranges, Tile

_CELL_ROWS = 40
"""The least in a cell, unless the segment has under 160 rows. `python jobs/reproduce.py echoes` checks these two."""
_MOST_CUTS = 6
_MOST_COLUMNS = 12
"""Of the label, for `mdc`, whose null moments cost the cube of this number. Further classes are folded into them."""
_ROUNDING = 1e-12
"""A feature with less than this share of its variance left is in the span of the basis, to single precision."""
_MISFIT, _SMOOTH = 0.05, 0.8
"""One with less than the first share left is a function of the given columns too, if the second share of what is left
follows them from row to row. Then it is only what the splines missed."""


def _cut(given: Given) -> tuple[Array, Array]:
    """The rows in order of cell, and the cells' bounds."""
    filled = np.nan_to_num(given.values, nan=np.inf)  # (given columns, rows)
    varying = filled[(filled != filled[:, :1]).any(axis=1)]  # a constant column must not take a turn
    columns, n = varying.shape
    cells = [np.arange(n)]
    for turn in range(min(_MOST_CUTS, max(2, columns)) if columns else 0):
        values, halves = varying[turn % columns], []
        for rows in cells:
            in_cell = values[rows]
            median = np.partition(in_cell, len(rows) // 2)[len(rows) // 2]
            low = min(in_cell < median, in_cell <= median, key=lambda side: abs(2 * side.sum() - len(side)))
            halves += (
                [rows[low], rows[~low]] if min(low.sum(), (~low).sum()) >= min(_CELL_ROWS, max(n // 4, 20)) else [rows]
            )
        cells = halves
    return np.concatenate(cells), np.cumsum([0, *map(len, cells)])


class View(NamedTuple):
    order: Array
    places: Cells
    """Stands for the label in a tile: each row's place in `order`."""
    response: Response

    def response_at(self, tile: Tile) -> Response:
        """A feature with missing values has the residuals of its own rows."""
        if tile.y is self.places:
            return self.response
        places, sizes, variance = tile.y.values.astype(np.int64), np.diff(tile.bounds), self.response.modelled_variance
        present = self.places.places < np.repeat(tile.count, sizes, axis=1)
        left = self.response.columns[:, 0, places] * present
        return _centred(
            left, tile.bounds, tile.count, None if variance is None else variance[0, places] * present, present
        )


def _centred(
    columns: Array, bounds: Array, count: Array, variance: Array | None, present: Array | bool = True
) -> Response:
    means = np.add.reduceat(columns, bounds[:-1], axis=-1) / np.maximum(count, 1)
    centred = (columns - np.repeat(means, np.diff(bounds), axis=-1)) * present
    return Response(np.ascontiguousarray(centred), bounds, count, variance)


def _folded(columns: Array) -> Array:
    """A sketch with the same products of rows on average: each further column is added to one with a random sign."""
    if len(columns) <= _MOST_COLUMNS:
        return columns
    places, sketch = np.arange(len(columns)), np.zeros((_MOST_COLUMNS, len(columns)))
    sketch[places % _MOST_COLUMNS, places] = np.where(np.random.SeedSequence(0).generate_state(len(columns)) & 1, 1, -1)
    return sketch @ columns


class Adjustment:
    """What one segment's features share: the basis, and the label's residuals in each view."""

    def __init__(self, label: Array, given: Given, kind: LabelKind, basis: Basis, groups: SegmentGroups | None) -> None:
        self.given, self.basis = given, basis
        columns = kind.to_regress(label, given, self.basis)
        left, self.fitted_share = self.basis.residuals(columns), self.basis.fitted_share
        if (left**2).sum() < 1e-12 * len(label) * columns.var(axis=1).sum() or self.fitted_share > 0.8:
            left[:] = 0.0  # nothing is left to explain, or no rows to explain it with
        by_column, self.residuals = kind.modelled_variance(columns, left), _folded(left)
        variance = None if by_column is None else by_column.sum(axis=0)
        self._groups = groups
        self._label_columns = len(left)
        residuals = Residuals(left, by_column, self.basis)
        self.views = [self._view(np.arange(len(label)), np.array([0, len(label)]), variance, groups, residuals)]
        if groups is None and len((cells := _cut(given))[1]) > 2:  # the test in cells takes rows to be independent
            self.views.append(self._view(*cells, variance))

    @property
    def sums_for_each_feature(self) -> int:
        """About how many cells, groups and classes a tile must hold sums for."""
        groups = 1 if self._groups is None else len(self._groups.codes)
        return len(self.views[-1].places.bounds) + self._label_columns * groups

    @lazy
    def _orders(self) -> list[Array]:
        numbers = self.given.values[~self.given.is_category]
        return [np.argsort(values, kind="stable") for values in numbers if len(np.unique(values)) > 2]

    def is_misfit(self, left: Array) -> bool:
        """Whether these residuals are a smooth function of the given columns, by von Neumann's ratio along each."""
        follows = 0.0
        for order in self._orders:
            ordered = left[order][np.isfinite(left[order])]
            share = 1 - np.mean(np.diff(ordered) ** 2) / (2 * ordered.var())
            follows += share * (share > 3 / np.sqrt(len(ordered)))
        return follows > _SMOOTH

    def _view(
        self,
        order: Array,
        bounds: Array,
        variance: Array | None,
        groups: SegmentGroups | None = None,
        residuals: Residuals | None = None,
    ) -> View:
        places = Cells(
            np.arange(len(order), dtype=float)[None], bounds, is_sorted=True, groups=groups, residuals=residuals
        )
        view_variance = None if variance is None else variance[None, order]
        return View(order, places, _centred(self.residuals[:, None, order], bounds, places.count, view_variance))


def _in_view(tile: Tile, view: View, low: Array, high: Array, fitted_share: Array | float = 0.0) -> Tile:
    """Return the tile with the view's response. Sums stay in the feature's own unit, so that the views agree."""
    tile.x.use_unit(unit_of(low, high))
    ranges = Ranges(low, high, 0.0, 1.0)
    return replace(tile, response=view.response_at(tile), fixed_ranges=ranges, fitted_share=fitted_share)


def unregressed_tiles(tile_of: Callable[[View], Tile], adjustment: Adjustment) -> list[Tile]:
    """A tile for each view, of features that are scored as they are against the label's residuals."""
    tiles = [tile_of(view) for view in adjustment.views]
    low, high = tiles[0].ranges[:2]
    return [_in_view(tile, view, low, high) for tile, view in zip(tiles, adjustment.views, strict=True)]


def regressed_tiles(values: Array, adjustment: Adjustment) -> list[Tile]:
    """A tile for each view, of what the regression leaves of `values`. It takes them over."""
    raw = Tile.of(read_only(values), adjustment.views[0].places, with_moments=False).x
    # A feature whose rows mostly share one value stays as it is. Its residual would break that tie by the given
    # columns, and then seem to explain whatever the regression had missed of them.
    shares = np.empty(len(values))
    gathering.majority_shares(values, shares)
    smooth, per_unit = np.flatnonzero(shares < 0.5), raw.per_unit
    with np.errstate(invalid="ignore"):
        scaled = (values[smooth] - raw.low[smooth]) * per_unit[smooth]
        left = adjustment.basis.residuals(scaled)
        share_left = _variance(left) * reciprocal(_variance(scaled))
        is_echo = share_left <= _ROUNDING
        for feature in np.flatnonzero(~is_echo & (share_left < _MISFIT)):
            is_echo[feature] = adjustment.is_misfit(left[feature])
        left[is_echo] *= 0.0
        values[smooth] = np.where(np.isinf(values[smooth]), np.inf, left * unit_of(raw.low, raw.high)[smooth] + 0.0)
    tiles = [Tile.of(values.take(view.order, axis=1), view.places, with_moments=False) for view in adjustment.views]
    fitted_share = adjustment.fitted_share * (shares < 0.5)[:, None]
    pairs = zip(tiles, adjustment.views, strict=True)
    return [_in_view(tile, view, raw.low, raw.high, fitted_share) for tile, view in pairs]


def _variance(values: Array) -> Array:
    found = values.var(axis=1)
    for feature in np.flatnonzero(~np.isfinite(found)):
        present = values[feature, np.isfinite(values[feature])]
        found[feature] = present.var() if len(present) else 0.0
    return found
