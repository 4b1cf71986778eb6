"""This module applies the measures: it turns a tile into a state, and the merged state into scores and p-values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.contrasts.contrast_tests import ContrastTests, Design
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.layout import AverageLayout, Layout, Quantity
from acs_spark.statistics.measure import Estimator, Measure
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.state import SCALE_FREE, Average, Moments, Quantities, State, mapped
from acs_spark.statistics.tiles.tile import Cells, Tile

STATUSES = ("ok", "constant", "too_few_rows", "undefined")
"""A feature's status says whether it has a score, and if not, why. The constants below are places in this list."""
OK = STATUSES.index("ok")
CONSTANT = STATUSES.index("constant")
TOO_FEW_ROWS = STATUSES.index("too_few_rows")
UNDEFINED = STATUSES.index("undefined")

Wanted = Sequence[tuple[Measure, str]]
"""`Wanted` lists the measures to compute, each with the method that combines its segments, such as "acs"."""


class Scores(NamedTuple):
    """This class holds the results of one measure. Each array has the shape (features,)."""

    score: Array
    signed: Array
    """`signed` is the coefficient with its sign, or NaN if the measure has none."""
    n: Array
    """`n` counts the rows that the score used."""
    status: Array
    """Each status is an index into `STATUSES`."""
    log_p: Array
    more: Mapping[str, Array] = MappingProxyType({})
    """`more` has any further columns of the result, such as an effect."""

    @property
    def p_value(self) -> Array:
        return np.exp(self.log_p)

    def columns(self) -> dict[str, Array]:
        """Return every array by its name, including those in `more`."""
        return {name: values for name, values in self._asdict().items() if name != "more"} | dict(self.more)

    @classmethod
    def of_columns(cls, columns: Mapping[str, Array]) -> Scores:
        """Return the scores whose `columns()` these are."""
        more = dict(columns)
        return cls(**{name: more.pop(name) for name in cls._fields if name != "more"}, more=more)


ScoresByMeasure = dict[tuple[str, str], Scores]
"""The results of several measures are keyed by the name of each measure, and its method."""


def test_key(measure: str) -> str:
    """Return the key under which a state has the terms of this measure's test."""
    return f"{measure} test"


def _components_key(measure: str, method: str) -> str:
    return f"{measure} {method}"


def _rows_key(min_rows: int) -> str:
    """Return the key of the average whose weight counts the rows in segments of at least this size."""
    return f"rows {min_rows}"


def _average(weight: Array, quantities: Quantities) -> Average:
    """Return an average that holds zeros wherever it has no weight, as pooling requires."""
    has_weight = weight > 0
    return Average(weight, {name: np.where(has_weight, values, 0.0) for name, values in quantities.items()})


class Scoring:
    """A scoring computes some measures, and their tests, against one label in one pass."""

    def __init__(
        self,
        wanted: Wanted,
        label: LabelKind,
        *,
        weights: str = "size",
        design: Design | None = None,
        contrasts_only: bool = False,
    ) -> None:
        """Declare the states. `contrasts_only` leaves out the components, for a caller that has them already."""
        self.label = label
        self.weights = weights
        self.design = design or Design()
        self.contrasts = ContrastTests([measure for measure, _ in wanted], label, self.design)
        computed = [] if contrasts_only else wanted
        measures = [measure for measure, _ in computed]
        self.estimators = {(measure.name, method): measure.estimator(method, label) for measure, method in computed}
        tests = {measure.name: measure.test(label) for measure in measures}
        self.tests = {name: test for name, test in tests.items() if test is not None}
        self.needs_moments = self.design.has_genotypes or any(measure.needs_moments for measure in measures)
        self.needs_numbers = not all(measure.takes_categories for measure in measures)
        self.sorts = any(measure.sorts for measure in measures)
        self.needs_stable_order = any(measure.needs_stable_order for measure in measures)
        self.takes_sparse = all(measure.takes_sparse for measure in measures)
        self.measure_layout = Layout(dict(self._declared_averages()))
        """`measure_layout` has the averages of the measures and their own tests, without the contrasts."""
        self.layout = self.measure_layout.with_averages(self.contrasts.averages)

    @property
    def is_centralized(self) -> bool:
        """A scoring is centralized if no score or p-value depends on which rows share a segment, as with `pearson`."""
        needs_contrasts = self.design.has_groups or self.design.missingness
        are_centralized = all(estimator.is_centralized for estimator in self.estimators.values())
        return are_centralized and self.weights == "size" and not needs_contrasts

    def _declared_averages(self) -> Iterator[tuple[str, AverageLayout]]:
        by_variance = self.weights == "inverse-variance"
        for (name, method), estimator in self.estimators.items():
            weight_degree = SCALE_FREE
            if by_variance:
                x_degree, y_degree = self.tests[name].degree
                weight_degree = (-2 * x_degree, -2 * y_degree)
            components = {
                component: declared if isinstance(declared, Quantity) else Quantity(declared)
                for component, declared in estimator.components.items()
            }
            needs_varying_label = by_variance or method == "sas"
            yield (
                _components_key(name, method),
                AverageLayout(components, weight_degree, estimator.shift, needs_varying_label=needs_varying_label),
            )
            yield _rows_key(self._min_rows(name, estimator)), AverageLayout()
        for name, test in self.tests.items():
            yield test_key(name), test.layout

    def _min_rows(self, name: str, estimator: Estimator) -> int:
        """Return the fewest rows that a cell needs. A weight by inverse variance needs enough for the test too."""
        if self.weights == "inverse-variance":
            return max(estimator.min_rows, self.tests[name].min_rows, 2)
        return estimator.min_rows

    def min_rows(self) -> dict[str, int]:
        """Return the fewest rows that a segment needs, by the name of each measure."""
        return {name: self._min_rows(name, estimator) for (name, _), estimator in self.estimators.items()}

    # These methods run in a task.

    def summarize(self, tile: Tile, *, first_partition: bool) -> State:
        """Return the state of a tile, with its segments pooled.

        Under --repeats the rows are divided several times. Tests and row counts use only the `first_partition`,
        since the repeats are not independent.
        """
        state = self.layout.pool(self.by_segment(tile, first_partition))
        if not first_partition:
            return state
        with np.errstate(all="ignore"):
            return State(state.moments, state.averages | self.contrasts.summarize(tile))

    def summarize_labels(self, tile: Tile, labels: int, *, first_partition: bool) -> Iterator[State]:
        """Yield the state of each label of a tile that covers several. These states have no contrasts."""
        shape = (labels, *tile.count.shape)  # (labels, features, segments)
        parts = mapped(lambda values: np.broadcast_to(values, shape), self.by_segment(tile, first_partition))
        for place in range(labels):
            if shape[-1] == 1:
                yield mapped(itemgetter((place, ..., 0)), parts)
            else:
                yield self.layout.pool(mapped(itemgetter(place), parts))

    def by_segment(self, tile: Tile, first_partition: bool) -> State:
        """Return each segment's own estimates, in arrays that end in the axes (features, segments)."""
        n = tile.n
        averages = {}
        with np.errstate(all="ignore"):  # The formulas also run on cells too small for them, which get no weight.
            for (name, method), estimator in self.estimators.items():
                min_rows = self._min_rows(name, estimator)
                usable = n >= min_rows
                averages[_rows_key(min_rows)] = Average(n * usable * first_partition, {})
                if estimator.usable:
                    usable = usable & estimator.usable(tile)
                weight = self._segment_weights(name, tile) * usable
                averages[_components_key(name, method)] = _average(weight, estimator.local(tile))
            for name, test in self.tests.items():
                if first_partition:
                    test_weight, terms = test.terms(tile)
                    averages[test_key(name)] = _average((n >= test.min_rows) * test_weight, terms)
                else:
                    terms = dict.fromkeys(self.layout.averages[test_key(name)].quantities, n)
                    averages[test_key(name)] = _average(np.zeros_like(n), terms)
            return State(self._moments(tile), averages)

    def _segment_weights(self, name: str, tile: Tile) -> Array | float:
        """Return the weight that --weights gives each cell, in a form that broadcasts to (features, segments)."""
        if self.weights == "inverse-variance":
            return reciprocal(self.tests[name].local(tile)[1])
        return tile.n if self.weights == "size" else 1.0

    def _moments(self, tile: Tile) -> Moments:
        """Return the moments of each cell. The means and variances stay zero unless some measure needs them."""
        central = [np.zeros_like(tile.n)] * 5
        if self.needs_moments:
            x = tile.x.moments
            y = tile.y.moments
            central = [x.mean, y.mean, x.variance, y.variance, x.covariance]
        return Moments(*np.broadcast_arrays(tile.n, tile.infinite, *tile.ranges, *central))

    def warm_up(self) -> None:
        """Score a tiny tile that needs no sorting, which compiles or loads the kernels of the measures alone."""
        if not self.takes_sparse:  # Only a measure of the user's own takes no sparse tiles, and it has no kernels.
            return
        values = np.arange(8.0)[None]
        bounds = np.array([0, 8])
        label = Cells(values // 4, bounds, is_sorted=True)
        tile = Tile(Cells(values, bounds, is_sorted=True, partner=label), label)
        with np.errstate(all="ignore"):
            for test in reversed(self.tests.values()):  # Another task starts at the front, and they meet halfway.
                test.terms(tile)

    # These methods run on the driver.

    def scores(self, state: State, repeats: int, *, with_p_values: bool = True) -> ScoresByMeasure:
        """Apply each measure's g and its own test to a merged state, and say why a feature has no score."""
        moments = state.moments._replace(n=state.moments.n / repeats)
        is_constant = (moments.low_x == moments.high_x) & (moments.n > 1)
        label_varies = moments.high_y > moments.low_y
        results = {}
        for (name, method), estimator in self.estimators.items():
            weight, means = state.averages[_components_key(name, method)]
            rows = state.averages[_rows_key(self._min_rows(name, estimator))].weight
            score = np.asarray(estimator.g(means, moments), float)
            signed = estimator.signed(means) if estimator.signed else np.nan
            has_too_few = ((rows == 0) & (weight == 0)) | (moments.n < 2)
            is_defined = np.isfinite(score) & np.isfinite(weight) & (weight > 0) & label_varies
            status = np.select([is_constant, has_too_few, ~is_defined], [CONSTANT, TOO_FEW_ROWS, UNDEFINED], OK)
            is_tested = status == OK
            if estimator.pools_spreads:  # The test works inside each segment, so it does not need g.
                has_a_test = state.averages[test_key(name)].means["variance"] > 0
                is_tested |= (status == UNDEFINED) & label_varies & has_a_test
            log_p = self._own_log_p(name, state, moments) if with_p_values else np.nan
            results[name, method] = Scores(
                score=np.where(status == OK, score, np.nan),
                signed=np.where(status == OK, signed, np.nan),
                n=rows.astype(np.int64),
                status=status.astype(np.int8),
                log_p=np.where(is_tested, log_p, np.nan),
            )
        return results

    def _own_log_p(self, name: str, state: State, moments: Moments) -> Array | float:
        """Return each feature's log p-value by the measure's own test, or NaN where there is none."""
        if name not in self.tests:
            return np.nan
        weight, means = state.averages[test_key(name)]
        return np.where(weight > 0, self.tests[name].log_p(weight, means, moments), np.nan)

    def with_contrasts(self, found: ScoresByMeasure, state: State, repeats: int) -> ScoresByMeasure:
        """Return the scores with p-values that also count the evidence of the contrasts, from a condensed state."""
        once = state._replace(moments=state.moments._replace(n=state.moments.n / repeats))
        return {
            (name, method): scores._replace(log_p=self.contrasts.log_p(name, once, scores.log_p))
            for (name, method), scores in found.items()
        }
