"""The states of `least_squares.py`, for any number of labels: one product with the covariates and the labels.

Their products with each other are the same for every feature, but for the rows that a feature lacks.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.linear import regression
from acs_spark.statistics.feature_kinds import TILE_VALUES
from acs_spark.statistics.linear.correlations import moments_tile
from acs_spark.statistics.linear.covariates import Covariate, ResidualShape, coded
from acs_spark.statistics.linear.feature_sums import feature_sums
from acs_spark.statistics.linear.least_squares import COVARIATES, RESIDUALS
from acs_spark.statistics.linear.multipliers import Multipliers
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.state import Average, State, in_order, mapped
from acs_spark.statistics.tiles.blocks import Block, Columns, Genotypes
from acs_spark.statistics.tiles.tile import CellMoments, Cells

_FEW_DIGITS_LEFT = 1e-4
"""If a feature's rows have under this share of a column's sum of squares, subtracting the others has cost four digits.
"""
_GATHERED_ROWS = 256
"""With a dozen columns, they fit the first-level cache."""
_ROUNDING = 1e-10
"""An indicator that varies at all on a feature's rows keeps far more than this share of its sum of squares."""


class _OnOwnRows(NamedTuple):
    """The columns' moments on each feature's rows, in their units. The last axis is the feature, or 1 if all agree."""

    mean: Array
    """Less the mean on all rows."""
    variance: Array
    gram: Array
    """The covariances of the covariates with all columns."""
    infinite: Array


class Regressions:
    """This class makes the states of least squares for several labels that are present in the same rows."""

    def __init__(
        self,
        scorings: Sequence[Scoring],
        shapes: Sequence[ResidualShape],
        covariates: Sequence[Covariate],
        labels: Array,
        given: Array,
        rows: Array,
        height: int,
    ) -> None:
        """Each label has a scoring and a shape of its residuals. Blocks have `height` rows, of which `rows` are used.

        `labels` has the shape (labels, rows), and `given` the shape (given columns, rows).
        """
        self.scorings = scorings
        self.shapes = shapes
        self.covariates = covariates
        self.labels = labels
        self.given = given
        self.count = count = len(covariates)
        self.are_indicators = np.array([level is not None for _, level in covariates] + [False] * len(labels))
        cells = Cells(np.vstack([coded(covariates, given), labels]), np.array([0, len(rows)]))
        for_squares = count * any(scoring.label.nominal for scoring in scorings)
        self.by, self.moments = Multipliers.of(cells, rows, height, for_squares), cells.moments
        self.gram = cells.centred[:count] @ cells.centred.T
        self.squares = np.einsum("cr,cr->c", cells.centred, cells.centred)

    def _on_own_rows(self, block: Block, n: Array) -> _OnOwnRows:
        by, infinite = self.by, np.zeros(len(n))
        if not len(gappy := np.flatnonzero(n < len(by.rows))):
            variance = self.squares[:, None] / len(by.rows)
            return _OnOwnRows(np.zeros_like(variance), variance, self.gram[..., None] / len(by.rows), infinite)
        gram, powers = np.zeros((len(n), *self.gram.shape)), np.zeros((len(n), 2, len(self.squares)))
        scratch = np.empty((len(self.squares), _GATHERED_ROWS))
        of_present, step = 2 * n < len(by.rows), max(1, TILE_VALUES // len(by.kept))
        for part in (gappy[start : start + step] for start in range(0, len(gappy), step)):
            values = by.by_feature(block.choose(part), 0, len(part))[:, : len(by.kept)]
            is_summed = (np.isfinite(values) == of_present[part, None]) & by.kept
            if not isinstance(block, Genotypes):
                infinite[part] = np.count_nonzero(np.isinf(values) & by.kept, axis=1)
            regression.sums_of_rows(np.flatnonzero(is_summed), part, by.by_row, scratch, gram, powers)
        per_row, sign = reciprocal(n), np.where(of_present, 1.0, -1.0)
        mean = powers[:, 0].T * (sign * per_row)
        variance = (self.squares[:, None] * ~of_present + powers[:, 1].T * sign) * per_row - mean * mean
        gram = (self.gram[..., None] * ~of_present + np.moveaxis(gram, 0, -1) * sign) * per_row
        gram -= mean[: self.count, None] * mean
        varies = variance * n > _ROUNDING * self.squares[:, None]
        gram *= varies[: self.count, None] & varies
        return _OnOwnRows(mean, variance * varies, gram, infinite)

    def summarize(self, block: Block, first_partition: bool) -> Iterator[State]:
        """Yield the state of the block's features for each label. These states have no contrasts."""
        sums, count, whole = feature_sums(block, self.by), self.count, self.moments
        own, n = self._on_own_rows(block, sums.n), sums.n
        covariance = (sums.moments.covariance - sums.offset * own.mean) * (own.variance > 0)
        label = CellMoments(*(values[count:] for values in whole))
        label = label._replace(mean=label.mean + own.mean[count:], variance=own.variance[count:])
        tile = moments_tile(sums, covariance[count:], label, own.infinite)
        states = self.scorings[0].summarize_labels(tile, len(self.scorings), first_partition=first_partition)
        unit = unit_of(whole.low, whole.high)[:count]
        mean = whole.low[:count] + (whole.mean[:count] + own.mean[:count]) * unit
        # A level that the feature's rows lack must have the mean 0 exactly, or rounding would vary from site to site.
        is_fixed = self.are_indicators[:count, None] & (own.variance[:count] == 0)
        shared = {
            "mean": np.where(is_fixed, np.round(mean), mean),
            "gram": own.gram[:, :count] * unit * unit[:, None],
            "with_x": covariance[:count] * unit,
        }
        of_classes = {}
        if self.by.for_squares:
            mean_square = sums.moments.variance + sums.offset**2
            with_square = sums.of_squares - own.mean[:count] * mean_square - 2 * sums.offset * covariance[:count]
            of_classes = {"with_square": with_square * unit, "variance_x": sums.moments.variance}
        is_inexact = (own.variance * n < _FEW_DIGITS_LEFT * self.squares[:, None])[~self.are_indicators].any(axis=0)
        inexact = np.flatnonzero(is_inexact & (n > 0) & (n < len(self.by.rows)))
        exact = np.setdiff1d(np.arange(len(n)), inexact)
        redone = [
            (feature, self._from_own_rows(block.choose(feature), first_partition)) for feature in inexact[:, None]
        ]
        for place, (scoring, state) in enumerate(zip(self.scorings, states, strict=True)):
            covariances = shared | {"with_y": own.gram[:, count + place] * unit}
            if scoring.label.nominal:
                covariances |= of_classes
            for key, means in {COVARIATES: covariances, RESIDUALS: self.shapes[place].components()}.items():
                state.averages[key] = Average(n, {name: _for_each(values, len(n)) for name, values in means.items()})
            if redone:
                others = exact, mapped(lambda values: values[..., exact], state)
                state = in_order([others, *((feature, of_labels[place]) for feature, of_labels in redone)])
            yield state

    def _from_own_rows(self, feature: Block, first_partition: bool) -> list[State]:
        """For one whose gaps hold most of some column's variation, such as the label's outlier."""
        values = self.by.by_feature(feature, 0, 1)[0, self.by.rows]
        rows = np.flatnonzero(np.isfinite(values))
        labels, given = self.labels[:, rows], self.given[:, rows]
        alone = Regressions(self.scorings, self.shapes, self.covariates, labels, given, np.arange(len(rows)), len(rows))
        infinite = np.array([np.isinf(values).sum()], float)
        states = alone.summarize(Columns(values[None, rows]), first_partition)
        return [state._replace(moments=state.moments._replace(infinite=infinite)) for state in states]


def _for_each(values: Array | float, features: int) -> Array:
    return np.broadcast_to(values, (*np.shape(values)[:-1], features))
