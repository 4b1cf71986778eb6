"""This module makes the states of `least_squares.py` for any number of labels, by one matrix product.

The features are multiplied by some columns, which are the covariates and then the labels. The columns' products with
each other are the same for every feature, but for the rows that a feature lacks.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.linear import regression
from acs_spark.statistics.feature_kinds import TILE_VALUES
from acs_spark.statistics.linear.correlations import moments_tile
from acs_spark.statistics.linear.covariates import Covariate, ResidualShape, coded
from acs_spark.statistics.linear.feature_sums import feature_sums
from acs_spark.statistics.linear.least_squares import COVARIATES, RESIDUALS
from acs_spark.statistics.linear.multipliers import FeatureSums, Multipliers
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.state import Average, Quantities, State, in_order, mapped
from acs_spark.statistics.tiles.blocks import Block, Columns, Genotypes
from acs_spark.statistics.tiles.tile import CellMoments, Cells

_FEW_DIGITS_LEFT = 1e-4
"""A feature is summed again on its own rows if those have under this share of some column's sum of squares.

Subtracting the other rows has then cost four digits.
"""
_GATHERED_ROWS = 256
"""The kernel gathers this many rows at a time. With a dozen columns, they fit the first-level cache."""
_ROUNDING = 1e-10
"""A column is constant on a feature's rows if it keeps under this share of its sum of squares there.

An indicator that varies at all on those rows keeps far more.
"""


class _OnOwnRows(NamedTuple):
    """This class holds the columns' moments on the rows where each feature is present, in the columns' units.

    If no feature has gaps, the axis of features has the length 1 in the first three arrays.
    """

    mean: Array
    """`mean` is each column's mean less its mean on all the rows, with the shape (columns, features)."""
    variance: Array
    """`variance` has the shape (columns, features)."""
    gram: Array
    """`gram` has the covariances of the covariates with all columns, with the shape (covariates, columns, features)."""
    infinite: Array
    """`infinite` counts each feature's infinite values, with the shape (features,)."""


class _RowSums(NamedTuple):
    """This class holds the columns' sums over some rows of each feature: those that it has, or those that it lacks."""

    total: Array
    """`total` has each column's sum, with the shape (columns, features)."""
    squares: Array
    """`squares` has each column's sum of squares, with the shape (columns, features)."""
    gram: Array
    """`gram` has the products of the covariates with all columns, with the shape (covariates, columns, features)."""
    infinite: Array
    """`infinite` counts each feature's infinite values, with the shape (features,)."""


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
        # These two slices pick the covariates, or the labels, from an axis of columns.
        self.of_covariates = slice(0, len(covariates))
        self.of_labels = slice(len(covariates), None)
        self.are_indicators = np.array([level is not None for _, level in covariates] + [False] * len(labels))
        columns = Cells(np.vstack([coded(covariates, given), labels]), np.array([0, len(rows)]))
        # Only the test of a class needs the products of the features' squares with the covariates.
        has_classes = any(scoring.label.nominal for scoring in scorings)
        self.by = Multipliers.of(columns, rows, height, for_squares=len(covariates) if has_classes else 0)
        self.moments = columns.moments  # (columns, 1)
        self.gram = columns.centred[self.of_covariates] @ columns.centred.T  # (covariates, columns)
        self.squares = np.einsum("cr,cr->c", columns.centred, columns.centred)  # (columns,)

    def summarize(self, block: Block, first_partition: bool) -> Iterator[State]:
        """Yield the state of the block's features for each label. These states have no contrasts."""
        sums = feature_sums(block, self.by)
        own = self._on_own_rows(block, sums.n)
        # These are the covariances of each feature with each column, with the shape (columns, features).
        covariance = (sums.moments.covariance - sums.offset * own.mean) * (own.variance > 0)
        states = self._states_of_pearson(sums, own, covariance, first_partition)

        unit = unit_of(self.moments.low, self.moments.high)[self.of_covariates]  # (covariates, 1)
        of_any_label = self._of_any_label(own, covariance, unit)
        of_classes = self._of_classes(sums, own, covariance, unit) if self.by.for_squares else {}
        inexact = self._inexact_features(own, sums.n)
        exact = np.setdiff1d(np.arange(len(sums.n)), inexact)
        redone = [
            (feature, self._from_own_rows(block.choose(feature), first_partition)) for feature in inexact[:, None]
        ]
        for place, (scoring, state) in enumerate(zip(self.scorings, states, strict=True)):
            covariances = of_any_label | {"with_y": own.gram[:, self.of_labels.start + place] * unit}
            if scoring.label.nominal:
                covariances |= of_classes
            state.averages[COVARIATES] = _for_each_feature(sums.n, covariances)
            state.averages[RESIDUALS] = _for_each_feature(sums.n, self.shapes[place].quantities())
            if redone:
                of_exact = mapped(lambda values: values[..., exact], state)
                of_inexact = [(feature, by_label[place]) for feature, by_label in redone]
                yield in_order([(exact, of_exact), *of_inexact])
            else:
                yield state

    def _states_of_pearson(
        self, sums: FeatureSums, own: _OnOwnRows, covariance: Array, first_partition: bool
    ) -> Iterator[State]:
        """Return each label's state of `pearson` alone, to which the covariates are yet to be added."""
        on_all_rows = CellMoments(*(values[self.of_labels] for values in self.moments))
        on_own_rows = on_all_rows._replace(
            mean=on_all_rows.mean + own.mean[self.of_labels], variance=own.variance[self.of_labels]
        )
        tile = moments_tile(sums, covariance[self.of_labels], on_own_rows, own.infinite)
        return self.scorings[0].summarize_labels(tile, len(self.scorings), first_partition=first_partition)

    def _of_any_label(self, own: _OnOwnRows, covariance: Array, unit: Array) -> Quantities:
        """Return the quantities that are the same for every label, with the covariates in the data's own scale."""
        covariates = self.of_covariates
        mean = self.moments.low[covariates] + (self.moments.mean[covariates] + own.mean[covariates]) * unit
        # A level that the feature's rows lack must have the mean 0 exactly, or rounding would vary from site to site.
        is_fixed = self.are_indicators[covariates, None] & (own.variance[covariates] == 0)
        return {
            "mean": np.where(is_fixed, np.round(mean), mean),
            "gram": own.gram[:, covariates] * unit * unit[:, None],
            "with_x": covariance[covariates] * unit,
        }

    def _of_classes(self, sums: FeatureSums, own: _OnOwnRows, covariance: Array, unit: Array) -> Quantities:
        """Return the quantities that only a class needs: the covariances with (x − mean)², and the variance of x."""
        covariates = self.of_covariates
        mean_square = sums.moments.variance + sums.offset**2
        with_square = sums.of_squares - own.mean[covariates] * mean_square - 2 * sums.offset * covariance[covariates]
        return {"with_square": with_square * unit, "variance_x": sums.moments.variance}

    def _on_own_rows(self, block: Block, n: Array) -> _OnOwnRows:
        """Return the columns' moments on the rows of each feature. `n` (features,) counts those rows."""
        all_rows = len(self.by.rows)
        if not (n < all_rows).any():
            variance = self.squares[:, None] / all_rows
            return _OnOwnRows(np.zeros_like(variance), variance, self.gram[..., None] / all_rows, np.zeros(len(n)))
        # A feature sums whichever rows are fewer. If those are its gaps, they are taken from the sums of all the rows.
        sums_present = 2 * n < all_rows  # (features,)
        sums_gaps = ~sums_present
        sign = np.where(sums_present, 1.0, -1.0)
        summed = self._row_sums(block, np.flatnonzero(n < all_rows), sums_present)
        per_row = reciprocal(n)
        mean = summed.total * (sign * per_row)  # The columns are centred, so their sum on all the rows is zero.
        variance = (self.squares[:, None] * sums_gaps + summed.squares * sign) * per_row - mean * mean
        gram = (self.gram[..., None] * sums_gaps + summed.gram * sign) * per_row
        infinite = summed.infinite
        del summed  # Its products are as large as `gram`, and the next step needs room for a third such array.
        gram -= mean[self.of_covariates, None] * mean
        varies = variance * n > _ROUNDING * self.squares[:, None]  # (columns, features)
        gram *= varies[self.of_covariates, None] & varies
        return _OnOwnRows(mean, variance * varies, gram, infinite)

    def _row_sums(self, block: Block, with_gaps: Array, sums_present: Array) -> _RowSums:
        """Sum the columns for the features that `with_gaps` lists. The other features get zeros.

        A feature sums the rows that it has if `sums_present` (features,) says so, and otherwise those that it lacks.
        """
        by = self.by
        gram = np.zeros((block.width, *self.gram.shape))
        powers = np.zeros((block.width, 2, by.column_count))
        infinite = np.zeros(block.width)
        scratch = np.empty((by.column_count, _GATHERED_ROWS))
        step = max(1, TILE_VALUES // by.height)
        for start in range(0, len(with_gaps), step):
            part = with_gaps[start : start + step]
            values = by.by_feature(block.choose(part), 0, len(part))[:, : by.height]
            is_summed = (np.isfinite(values) == sums_present[part, None]) & by.kept
            if not isinstance(block, Genotypes):
                infinite[part] = np.count_nonzero(np.isinf(values) & by.kept, axis=1)
            regression.sums_of_rows(np.flatnonzero(is_summed), part, by.by_row, scratch, gram, powers)
        return _RowSums(powers[:, 0].T, powers[:, 1].T, np.moveaxis(gram, 0, -1), infinite)

    def _inexact_features(self, own: _OnOwnRows, n: Array) -> Array:
        """Return the places of the features whose gaps hold nearly all of some column's variation.

        That happens if a feature lacks the row of the label's outlier, for example.
        """
        has_few_digits = own.variance * n < _FEW_DIGITS_LEFT * self.squares[:, None]  # (columns, features)
        is_inexact = has_few_digits[~self.are_indicators].any(axis=0)
        return np.flatnonzero(is_inexact & (n > 0) & (n < len(self.by.rows)))

    def _from_own_rows(self, feature: Block, first_partition: bool) -> list[State]:
        """Return each label's state for a block of one feature, from a regression on just the rows that it has."""
        values = self.by.by_feature(feature, 0, 1)[0, self.by.rows]
        rows = np.flatnonzero(np.isfinite(values))
        alone = Regressions(
            scorings=self.scorings,
            shapes=self.shapes,
            covariates=self.covariates,
            labels=self.labels[:, rows],
            given=self.given[:, rows],
            rows=np.arange(len(rows)),
            height=len(rows),
        )
        infinite = np.array([np.isinf(values).sum()], float)
        states = alone.summarize(Columns(values[None, rows]), first_partition)
        return [state._replace(moments=state.moments._replace(infinite=infinite)) for state in states]


def _for_each_feature(n: Array, means: Mapping[str, Array | float]) -> Average:
    """Return an average with the weight `n` (features,), in which a mean that the features share is broadcast."""
    return Average(
        n, {name: np.broadcast_to(values, (*np.shape(values)[:-1], len(n))) for name, values in means.items()}
    )
