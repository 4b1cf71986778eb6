"""The statistics of a run: from a tile to a state, and from the merged state to scores."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.contrasts.contrast_tests import ContrastTests, Design
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.measure import Estimator, Measure
from acs_spark.statistics.scaling import reciprocal
from acs_spark.statistics.state import (
    SCALE_FREE,
    Average,
    Components,
    Moments,
    State,
    Transform,
    mapped,
    merge,
    pool,
)
from acs_spark.statistics.tiles.tile import Cells, Tile

STATUSES = ("ok", "constant", "too_few_rows", "undefined")
OK, CONSTANT, TOO_FEW_ROWS, UNDEFINED = range(4)
CLASS_SUMS = "class sums"
"""The part of a state that `per_class.py` adds."""


class Scores(NamedTuple):
    """One measure's results, by feature. `status` indexes `STATUSES`."""

    score: Array
    signed: Array
    n: Array
    status: Array
    log_p: Array
    more: Mapping[str, Array] = MappingProxyType({})
    """Further columns of the result, such as an effect."""

    @property
    def p_value(self) -> Array:
        return np.exp(self.log_p)

    def columns(self) -> dict[str, Array]:
        return {name: values for name, values in self._asdict().items() if name != "more"} | dict(self.more)

    @classmethod
    def of_columns(cls, columns: Mapping[str, Array]) -> Scores:
        more = dict(columns)
        return cls(**{name: more.pop(name) for name in cls._fields if name != "more"}, more=more)


def _class_columns(sums: Components) -> dict[str, Array]:
    columns = {"auc": 0.5 + sums["signs"] / (2 * sums["pairs"])}
    for column, name in (("mean", "sum"), ("share", "non_zero")):
        columns |= {f"{column}_{side}": sums[f"{name}_{side}"] / sums[f"rows_{side}"] for side in ("in", "out")}
    return columns


def _average(weight: Array, components: Components) -> Average:
    counts = weight > 0
    return Average(weight, {name: np.where(counts, values, 0.0) for name, values in components.items()})


class Scoring:
    """Some measures, each under a method, computed in one pass."""

    def __init__(
        self,
        wanted: Sequence[tuple[Measure, str]],
        label: LabelKind,
        *,
        weights: str = "size",
        missing: Sequence[float] = (),
        design: Design | None = None,
        scores: bool = True,
    ) -> None:
        """`missing` lists numbers that stand for a missing value. Without `scores`, states hold only contrasts."""
        self.wanted, self.label, self.weights, self.missing = wanted, label, weights, missing
        self.design = design = design or Design()
        self.contrasts = ContrastTests([measure for measure, _ in wanted], label, design)
        self.optional_transforms = self.contrasts.transforms | {CLASS_SUMS: Transform(are_sums=True)}
        """Of the averages that a state may lack."""
        wanted = wanted if scores else []
        self.estimators = {(measure.name, method): measure.estimator(method, label) for measure, method in wanted}
        self.tests = {measure.name: test for measure, _ in wanted if (test := measure.test(label))}
        self.needs_moments = design.has_genotypes or any(measure.needs_moments for measure, _ in wanted)
        self.needs_numbers = not all(measure.takes_categories for measure, _ in wanted)
        self.sorts = any(measure.sorts for measure, _ in wanted)
        self.needs_stable_order = any(measure.needs_stable_order for measure, _ in wanted)
        self.takes_sparse = all(measure.takes_sparse for measure, _ in wanted) and 0 not in missing
        self.is_centralized = weights == "size" and all(each.is_centralized for each in self.estimators.values())
        self.is_centralized &= not (design.has_groups or design.missingness)
        self.transforms: dict[str, Transform] = {}
        for (name, method), estimator in self.estimators.items():
            weight_degree = SCALE_FREE
            if weights == "inverse-variance":
                x, y = self.tests[name].degree
                weight_degree = (-2 * x, -2 * y)
            self.transforms[f"{name} {method}"] = Transform(estimator.components, weight_degree, estimator.shift)
            self.transforms[f"rows {self._min_rows(name, estimator)}"] = Transform()
        for name, test in self.tests.items():
            self.transforms[f"{name} test"] = test.transform
        by_class = sum(2 * label.class_count for measure, _ in wanted if measure.needs_classes)
        # How many numbers the state has for a feature.
        self.width = len(Moments._fields) + sum(len(t.degrees) + 1 for t in self.transforms.values()) + by_class
        self.width += self.contrasts.width
        self.common_width = 0
        """How many of them are the same for all labels. A task that has all the rows holds those only once."""

    def _min_rows(self, name: str, estimator: Estimator) -> int:
        if self.weights == "inverse-variance":
            return max(estimator.min_rows, self.tests[name].min_rows, 2)
        return estimator.min_rows

    def min_rows(self) -> dict[str, int]:
        return {name: self._min_rows(name, estimator) for (name, _), estimator in self.estimators.items()}

    def summarize(self, tile: Tile, *, first_partition: bool) -> State:
        """Pool the tile's segments. Tests and row counts use one partition, since repeats are correlated."""
        state = pool(self._measured(tile, first_partition), self.transforms)
        with np.errstate(all="ignore"):
            return State(state.moments, state.averages | (self.contrasts.summarize(tile) if first_partition else {}))

    def summarize_labels(self, tile: Tile, labels: int, *, first_partition: bool) -> Iterator[State]:
        """For each label of a tile that covers several. These states have no contrasts."""
        shape = (labels, *tile.count.shape)
        parts = mapped(lambda values: np.broadcast_to(values, shape), self._measured(tile, first_partition))
        for place in range(labels):
            if shape[-1] == 1:
                yield mapped(itemgetter((place, ..., 0)), parts)
            else:
                yield pool(mapped(itemgetter(place), parts), self.transforms)

    def _measured(self, tile: Tile, first_partition: bool) -> State:
        """By feature and segment."""
        with np.errstate(all="ignore"):  # formulas also run on cells too small for them, which get no weight
            n, x, y = tile.n, tile.x, tile.y
            averages = {}
            for (name, method), estimator in self.estimators.items():
                min_rows = self._min_rows(name, estimator)
                usable = n >= min_rows
                averages[f"rows {min_rows}"] = Average(n * usable * first_partition, {})
                if estimator.usable:
                    usable = usable & estimator.usable(tile)
                if self.weights == "inverse-variance":
                    weight = reciprocal(self.tests[name].local(tile)[1]) * usable
                else:
                    weight = (n if self.weights == "size" else 1.0) * usable
                averages[f"{name} {method}"] = _average(weight, estimator.local(tile))
            for name, test in self.tests.items():
                test_weight, terms = (
                    test.terms(tile) if first_partition else (0.0, dict.fromkeys(test.transform.degrees, n))
                )
                averages[f"{name} test"] = _average((n >= test.min_rows) * test_weight, terms)
            central = [np.zeros_like(n)] * 5
            if self.needs_moments:
                central = [x.moments.mean, y.moments.mean, x.moments.variance, y.moments.variance, x.moments.covariance]
            moments = (n, tile.infinite, *tile.ranges, *central)
        return State(Moments(*np.broadcast_arrays(*moments)), averages)

    def warm_up(self) -> None:
        """Score a tiny tile that needs no sorting, which compiles or loads the kernels of the measures alone."""
        values, bounds = np.arange(8.0)[None], np.array([0, 8])
        label = Cells(values // 4, bounds, is_sorted=True)
        tile = Tile(Cells(values, bounds, is_sorted=True, partner=label), label)
        with np.errstate(all="ignore"):
            for test in reversed(self.tests.values()):  # another task starts at the front, and they meet halfway
                test.terms(tile)

    def merge(self, left: State, right: State) -> State:
        return merge(left, right, self.transforms | self.optional_transforms)

    def condensed(self, state: State) -> State:
        """A state that has all the rows, in the least form that `finish` takes."""
        return self.contrasts.condensed(state)

    def finish(self, state: State, repeats: int = 1) -> dict[tuple[str, str], Scores]:
        """Apply each g, find the p-values, and say why a feature has no score."""
        state = self.condensed(state)
        once = state._replace(moments=state.moments._replace(n=state.moments.n / repeats))
        with np.errstate(all="ignore"):
            more = _class_columns(state.averages[CLASS_SUMS].means) if CLASS_SUMS in state.averages else {}
            return {
                key: scores._replace(
                    log_p=self.contrasts.log_p(key[0], once, scores.log_p), more={**scores.more, **more}
                )
                for key, scores in self._scores(state, repeats).items()
            }

    def _scores(self, state: State, repeats: int) -> dict[tuple[str, str], Scores]:
        """With each measure's own p-value."""
        moments = state.moments._replace(n=state.moments.n / repeats)
        constant = (moments.low_x == moments.high_x) & (moments.n > 1)
        label_varies = moments.high_y > moments.low_y
        results = {}
        with np.errstate(all="ignore"):
            for (name, method), estimator in self.estimators.items():
                weight, means = state.averages[f"{name} {method}"]
                rows = state.averages[f"rows {self._min_rows(name, estimator)}"].weight
                score = np.asarray(estimator.g(means, moments), float)
                too_few = ((rows == 0) & (weight == 0)) | (moments.n < 2)
                defined = np.isfinite(score) & np.isfinite(weight) & (weight > 0) & label_varies
                status = np.select([constant, too_few, ~defined], [CONSTANT, TOO_FEW_ROWS, UNDEFINED], OK)
                signed = estimator.signed(means) if estimator.signed else np.nan
                score, signed = (np.where(status == OK, values, np.nan) for values in (score, signed))
                is_tested = status == OK
                if estimator.pools_spreads:  # the test works inside each segment, so it does not need g
                    has_a_test = state.averages[f"{name} test"].means["variance"] > 0
                    is_tested |= (status == UNDEFINED) & label_varies & has_a_test
                log_p = np.where(is_tested, self._log_p(name, state, moments), np.nan)
                results[name, method] = Scores(score, signed, rows.astype(np.int64), status.astype(np.int8), log_p)
        return results

    def _log_p(self, name: str, state: State, moments: Moments) -> Array | float:
        if name not in self.tests:
            return np.nan
        weight, means = state.averages[f"{name} test"]
        return np.where(weight > 0, self.tests[name].log_p(weight, means, moments), np.nan)
