"""This module regresses one segment's label and features on the given columns, and makes the tiles of each view.

The first view takes the segment whole. The second cuts it into strata at the medians of the given columns, and its tile
treats each stratum as a segment. `statistics/adjusted.py` says how the two are used.
"""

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

# `python jobs/reproduce.py echoes` checks the level that these give.
_STRATUM_ROWS = 40
"""A stratum has at least this many rows, unless the segment has under 160."""
_FEWEST_STRATUM_ROWS = 20
"""A stratum of a smaller segment has at least a quarter of its rows, and never fewer than this."""
_MOST_CUTS = 6
"""The strata are halved at most this many times."""

_MOST_COLUMNS = 12
"""`mdc` gets at most this many columns of the label, since its null moments cost the cube of their number.

Further classes are folded into those columns.
"""
_ROUNDING = 1e-12
"""A column with less than this share of its variance left is in the span of the basis, to single precision."""

# These are set by judgement.
_MOST_FITTED_SHARE = 0.8
"""A regression that takes more than this share of the degrees of freedom leaves too few rows to test anything with."""
_MISFIT = 0.05
"""A feature with less than this share of its variance left may be a function of the given columns."""
_SMOOTH = 0.8
"""Such a feature is a function of them if this share of what is left follows them from row to row.

What is left is then only what the splines missed.
"""
_BEYOND_CHANCE = 3
"""Residuals follow a given column only if von Neumann's ratio shows it by this many standard errors."""


class _Strata(NamedTuple):
    """The strata are the parts into which a segment is cut at the medians of the given columns."""

    order: Array
    """`order` lists the segment's rows stratum by stratum, with the shape (rows,)."""
    bounds: Array
    """`bounds` holds each stratum's first place in `order` and then the count of rows, with the shape (strata + 1,)."""


def _cut(given: Given) -> _Strata:
    """Halve a segment at the median of each given column in turn. A lone column takes two turns."""
    filled = np.nan_to_num(given.values, nan=np.inf)  # (given columns, rows)
    varying = filled[(filled != filled[:, :1]).any(axis=1)]  # A constant column must not take a turn.
    columns = len(varying)
    n = varying.shape[1]
    least_rows = min(_STRATUM_ROWS, max(n // 4, _FEWEST_STRATUM_ROWS))
    turns = min(_MOST_CUTS, max(2, columns)) if columns else 0
    strata = [np.arange(n)]
    for turn in range(turns):
        values = varying[turn % columns]
        strata = [half for rows in strata for half in _halves(rows, values[rows], least_rows)]
    return _Strata(np.concatenate(strata), np.cumsum([0, *map(len, strata)]))


def _halves(rows: Array, values: Array, least_rows: int) -> list[Array]:
    """Cut the `rows` at the median of their `values`, or leave them whole if a half would have under `least_rows`."""
    middle = len(rows) // 2
    median = np.partition(values, middle)[middle]
    # The rows that tie with the median go to whichever side makes the halves more even.
    is_low = min(values < median, values <= median, key=lambda side: abs(2 * side.sum() - len(side)))
    if min(is_low.sum(), (~is_low).sum()) < least_rows:
        return [rows]
    return [rows[is_low], rows[~is_low]]


class View(NamedTuple):
    """A view is one way to lay a segment out in a tile: whole, or cut into strata."""

    order: Array
    """`order` lists the segment's rows as the view has them, with the shape (rows,)."""
    places: Cells
    """`places` stands for the label in a tile, and holds each row's place in `order`.

    So a tile whose features have gaps still tells which rows each feature has.
    """
    response: Response
    """`response` holds the label's residuals in that order, centred in each stratum."""

    def response_at(self, tile: Tile) -> Response:
        """Return the response for a tile of this view. A feature with gaps gets the residuals of its own rows."""
        if tile.y is self.places:
            return self.response
        places = tile.y.values.astype(np.int64)  # (features, rows)
        present = self.places.places < np.repeat(tile.count, np.diff(tile.bounds), axis=1)  # (features, rows)
        residuals = self.response.columns[:, 0, places] * present
        modelled = self.response.modelled_variance
        variance = None if modelled is None else modelled[0, places] * present
        return _centred(residuals, tile.bounds, tile.count, variance, present)


def _centred(
    columns: Array, bounds: Array, count: Array, variance: Array | None, present: Array | bool = True
) -> Response:
    """Return the response of `columns` (label columns, features, rows), less their means between the `bounds`."""
    means = np.add.reduceat(columns, bounds[:-1], axis=-1) / np.maximum(count, 1)
    centred = (columns - np.repeat(means, np.diff(bounds), axis=-1)) * present
    return Response(np.ascontiguousarray(centred), bounds, count, variance)


def _folded(columns: Array) -> Array:
    """Return at most `_MOST_COLUMNS` columns whose rows have, on average, the same products as those of `columns`.

    Each of the `columns` (label columns, rows) is added to one of the result with a random sign.
    """
    if len(columns) <= _MOST_COLUMNS:
        return columns
    places = np.arange(len(columns))
    signs = np.where(np.random.SeedSequence(0).generate_state(len(columns)) & 1, 1, -1)
    sketch = np.zeros((_MOST_COLUMNS, len(columns)))
    sketch[places % _MOST_COLUMNS, places] = signs
    return sketch @ columns


class Adjustment:
    """An adjustment holds what one segment's features share: the basis, and the label's residuals in each view."""

    residuals: Array
    """`residuals` has the label's residuals in at most `_MOST_COLUMNS` columns, with the shape (columns, rows)."""
    views: list[View]
    """The first view takes the segment whole. A second cuts it into strata, if it can be cut and has no groups."""

    def __init__(self, label: Array, given: Given, kind: LabelKind, basis: Basis, groups: SegmentGroups | None) -> None:
        """Regress one segment's `label` (rows,) on the `basis` of its given columns."""
        self.given = given
        self.basis = basis
        self.fitted_share = basis.fitted_share
        self._groups = groups
        n = len(label)
        columns = kind.to_regress(label, given, basis)
        left = basis.residuals(columns)  # (label columns, rows)
        is_explained = (left**2).sum() < _ROUNDING * n * columns.var(axis=1).sum()
        if is_explained or self.fitted_share > _MOST_FITTED_SHARE:
            left[:] = 0.0  # Nothing is left to explain, or there are no rows to explain it with.
        self.residuals = _folded(left)
        self._label_columns = len(left)

        variance_by_column = kind.modelled_variance(columns, left)
        variance = None if variance_by_column is None else variance_by_column.sum(axis=0)  # (rows,)
        for_contrasts = Residuals(left, variance_by_column, basis)
        self.views = [self._view(np.arange(n), np.array([0, n]), variance, groups, for_contrasts)]
        if groups is None:  # The test in strata takes the rows to be independent.
            strata = _cut(given)
            if len(strata.bounds) > 2:
                self.views.append(self._view(strata.order, strata.bounds, variance))

    @property
    def sums_for_each_feature(self) -> int:
        """A tile holds about this many sums for each feature: one for each stratum, and each class in each group."""
        groups = 1 if self._groups is None else len(self._groups.codes)
        return len(self.views[-1].places.bounds) + self._label_columns * groups

    @lazy
    def _orders(self) -> list[Array]:
        """`_orders` sorts the rows by each given column of numbers that has more than two values."""
        numbers = self.given.values[~self.given.is_category]
        return [np.argsort(values, kind="stable") for values in numbers if len(np.unique(values)) > 2]

    def is_misfit(self, left: Array) -> bool:
        """Return whether a feature's residuals `left` (rows,) are a smooth function of the given columns.

        Von Neumann's ratio along each column gives the share of the residuals' variance that follows that column.
        """
        following_share = 0.0
        for order in self._orders:
            ordered = left[order][np.isfinite(left[order])]
            share = 1 - np.mean(np.diff(ordered) ** 2) / (2 * ordered.var())
            is_beyond_chance = share > _BEYOND_CHANCE / np.sqrt(len(ordered))
            following_share += share * is_beyond_chance
        return following_share > _SMOOTH

    def _view(
        self,
        order: Array,
        bounds: Array,
        variance: Array | None,
        groups: SegmentGroups | None = None,
        residuals: Residuals | None = None,
    ) -> View:
        """Return the view that has the rows in this `order`, cut at these `bounds`. `variance` is that of each row."""
        places = Cells(
            np.arange(len(order), dtype=float)[None], bounds, is_sorted=True, groups=groups, residuals=residuals
        )
        view_variance = None if variance is None else variance[None, order]
        return View(order, places, _centred(self.residuals[:, None, order], bounds, places.count, view_variance))


def _in_view(tile: Tile, view: View, low: Array, high: Array, fitted_share: Array | float = 0.0) -> Tile:
    """Return the tile with the view's response.

    `low` and `high` (features, 1) are the features' own ends in the segment. Sums stay in that unit, so that the views
    agree.
    """
    tile.x.use_unit(unit_of(low, high))
    ranges = Ranges(low, high, 0.0, 1.0)
    return replace(tile, response=view.response_at(tile), fixed_ranges=ranges, fitted_share=fitted_share)


def unregressed_tiles(tile_of: Callable[[View], Tile], adjustment: Adjustment) -> list[Tile]:
    """Return a tile for each view, of features that are scored as they are against the label's residuals."""
    tiles = [tile_of(view) for view in adjustment.views]
    whole = tiles[0].ranges
    return [_in_view(tile, view, whole.low_x, whole.high_x) for tile, view in zip(tiles, adjustment.views, strict=True)]


def regressed_tiles(values: Array, adjustment: Adjustment) -> list[Tile]:
    """Return a tile for each view, of what the regression leaves of `values` (features, rows). It overwrites those."""
    raw = Tile.of(read_only(values), adjustment.views[0].places, with_moments=False).x
    # A feature whose rows mostly share one value stays as it is. Its residual would break that tie by the given
    # columns, and then seem to explain whatever the regression had missed of them.
    majority_share = np.empty(len(values))
    gathering.majority_shares(values, majority_share)
    is_regressed = majority_share < 0.5
    regressed = np.flatnonzero(is_regressed)
    with np.errstate(invalid="ignore"):
        left = _residuals_of_features((values[regressed] - raw.low[regressed]) * raw.per_unit[regressed], adjustment)
        unit = unit_of(raw.low, raw.high)[regressed]
        # An infinite value stays infinite, so that it is counted. Adding 0.0 turns −0.0 into 0.0 for the sort.
        values[regressed] = np.where(np.isinf(values[regressed]), np.inf, left * unit + 0.0)
    tiles = [Tile.of(values.take(view.order, axis=1), view.places, with_moments=False) for view in adjustment.views]
    fitted_share = adjustment.fitted_share * is_regressed[:, None]
    pairs = zip(tiles, adjustment.views, strict=True)
    return [_in_view(tile, view, raw.low, raw.high, fitted_share) for tile, view in pairs]


def _residuals_of_features(values: Array, adjustment: Adjustment) -> Array:
    """Return the residuals of `values` (features, rows), with zeros for a function of the given columns."""
    left = adjustment.basis.residuals(values)
    share_left = _variance(left) * reciprocal(_variance(values))  # (features,)
    is_echo = share_left <= _ROUNDING
    for feature in np.flatnonzero(~is_echo & (share_left < _MISFIT)):
        is_echo[feature] = adjustment.is_misfit(left[feature])
    left[is_echo] *= 0.0  # Unlike an assignment, this keeps the gaps.
    return left


def _variance(values: Array) -> Array:
    """Return the variance of the present values of each feature of `values` (features, rows), or 0 if it has none."""
    found = values.var(axis=1)
    for feature in np.flatnonzero(~np.isfinite(found)):
        present = values[feature, np.isfinite(values[feature])]
        found[feature] = present.var() if len(present) else 0.0
    return found
