"""Which linear tests a run needs, and how their p-values join each measure's own.

Several tests make one p-value by Bonferroni's rule with weights: the least of p / weight, for weights that sum to 1.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from acs_spark import limits
from acs_spark.kernels.arrays import Array
from acs_spark.kernels.measures.rank_bins import WEIGHTS
from acs_spark.statistics.contrasts import grouped, pooled, rank_scores
from acs_spark.statistics.contrasts.contrast_columns import Against, contrast_columns
from acs_spark.statistics.contrasts.rank_scores import RankScores
from acs_spark.statistics.inference.independence import PEAKS
from acs_spark.statistics.label_kinds import LabelKind, Survival
from acs_spark.statistics.measure import Measure
from acs_spark.statistics.state import Average, Components, State, Transform
from acs_spark.statistics.tiles.category_tile import CategoryTile
from acs_spark.statistics.tiles.tile import Tile

_MEASURE_WEIGHT = 1 / 3
"""Of a measure's own test, which finds what no contrast does. `python jobs/reproduce.py weak` checks the power."""
_GROUP_WEIGHTS = np.array([[0.6, 0.2], [0.1, 0.1]])
"""Between and within groups, for a trend and a U shape. A trend between groups has the fewest observations to spare."""
_TERMS = 16
"""About how many numbers a state has for each score of the label, or twice as many with groups."""
_GROUP_SUMS = " by group"
_POWERS = {"variance": 2, "robust": 2, "third": 3, "fourth": 4}
"""The powers of the label's unit in a contrast's sums. The other sums have the first power."""


class Design(NamedTuple):
    """What the tests must know of the whole table."""

    pools: bool = False
    """Whether there are several segments, or will be once results are combined."""
    missingness: bool = False
    label_range: float = 1.0
    has_groups: bool = False
    group_codes: Array | None = None
    """All of them in ascending order, if they are few. Otherwise each group lies in one segment."""
    has_genotypes: bool = False
    """Whether the features are variants, whose variance tells the common ones from the rare."""


def _least(log_p: Array, weights: Array | float = 1.0) -> Array:
    """Over all axes but the last. Tests that are NaN pass their weight to the others."""
    weights = np.where(np.isnan(log_p), 0.0, weights).reshape(-1, log_p.shape[-1])
    least = np.fmin.reduce(log_p.reshape(weights.shape) - np.log(weights))
    return np.minimum(least + np.log(weights.sum(axis=0)), 0.0)


class ContrastTests:
    """Their sums are `Average`s of a state, with keys such as "values against ranks" and "gaps against classes"."""

    def __init__(self, measures: Sequence[Measure], label: LabelKind, design: Design) -> None:
        self.label, self.design = label, design
        usable = not label.nominal or label.class_count <= limits.CONTRASTED_CLASSES
        self.measures = {measure.name: measure for measure in measures if measure.has_test and usable}
        self.of_gaps = sorted({self._against(measure) for measure in self.measures.values()})
        self.has_many_classes = label.nominal and label.class_count > 2
        pools = design.pools or self.has_many_classes
        wanting = (each for each in self.measures.values() if design.has_groups or (pools and each.is_quadratic))
        self.of_values = sorted({self._against(measure) for measure in wanting})
        keys = itertools.product(("values", "codes", "gaps"), self.of_gaps, ("", _GROUP_SUMS))
        self.transforms = {"{} against {}{}".format(*key): Transform(peaks=PEAKS, are_sums=True) for key in keys}
        self.contrast_columns = label.class_count if self.has_many_classes else 2 - design.has_groups
        few_groups = 0 if design.group_codes is None else len(design.group_codes)
        # A group has its size, its leverage and a feature's weights; and four sums for each score of the label.
        group_sums = 2 + WEIGHTS + 4 * self.contrast_columns
        each = _TERMS * self.contrast_columns * (1 + design.has_groups) + few_groups * group_sums
        self.width = each * len(self.of_values)
        self.group_width = few_groups * group_sums * len(self.of_values)
        """How much of the `width` a state sheds once it is `condensed`."""

    def _against(self, measure: Measure) -> Against:
        if self.label.nominal:
            return "classes"
        return "mean" if measure.tests_mean or isinstance(self.label, Survival) else "ranks"

    def summarize(self, tile: Tile) -> dict[str, Average]:
        """The sums over the tile's segments. Their weight counts the segments in which the feature varies."""
        return dict(self._sums(tile))

    def _sums(self, tile: Tile) -> Iterator[tuple[str, Average]]:
        # A category's codes serve only the measures that take them for numbers, unless with groups no other test is
        # valid.
        what = "codes" if isinstance(tile, CategoryTile) and not self.design.has_groups else "values"
        if what == "values" or not all(measure.takes_categories for measure in self.measures.values()):
            for against in self.of_values:
                yield self._sums_of(what, rank_scores.of_values(tile), tile, against)
        for against in self.of_gaps if tile.origins is not None else ():
            yield self._sums_of("gaps", rank_scores.of_gaps(tile), tile, against)

    def _sums_of(self, what: str, scores: RankScores, tile: Tile, against: Against) -> tuple[str, Average]:
        key, label, design = f"{what} against {against}", tile.label, self.design
        weight = (scores.moments[0, 0] > 0).sum(axis=-1).astype(float)
        if against == "classes" and not (design.has_groups or self.label.is_residual):
            return key, Average(weight, pooled.class_totals(scores, label, self.label))
        y = contrast_columns(label, against, self.label, design.label_range)
        if not design.has_groups:
            gaps = rank_scores.of_gaps(tile) if what != "gaps" and tile.origins is not None else None
            return key, Average(weight, pooled.column_totals(scores, label, y, gaps))
        sums = grouped.group_sums(scores, label, y, self.contrast_columns, design.group_codes)
        if design.group_codes is None:
            return key, Average(weight, grouped.totals_of(sums, label.groups.bounds, y.variance is not None))
        return key + _GROUP_SUMS, Average(weight, sums)

    def condensed(self, state: State) -> State:
        """Once a state has all the rows, the sums of each group can give way to a few totals."""
        if self.design.group_codes is None:
            return state
        averages = {key: average for key, average in state.averages.items() if not key.endswith(_GROUP_SUMS)}
        for key in state.averages.keys() - averages.keys():
            (weight, sums), tests_mean = state.averages[key], self.label.is_residual or "mean" in key
            if key.startswith("gaps"):  # only tiles with gaps have added to these, but the values' sums cover all rows
                whole = state.averages[key.replace("gaps", "values")].means
                sums = sums | {name: whole[name] for name in grouped.OF_LABEL} | {"present": whole["size"]}
            with np.errstate(all="ignore"):
                totals = grouped.totals_of(sums, np.array([0, len(sums["size"])]), tests_mean)
            averages[key.removesuffix(_GROUP_SUMS)] = Average(weight, totals)
        return State(state.moments, averages)

    def in_unit(self, state: State, ratio: float) -> State:
        """The sums against the label's values are brought to another unit, in which their own is `ratio`."""
        averages = dict(state.averages)
        for key in averages if not self.label.is_residual else ():  # residuals have a unit of their own
            if key.endswith("against mean"):
                weight, sums = averages[key]
                averages[key] = Average(weight, {name: sums[name] * ratio ** _POWERS.get(name, 1) for name in sums})
        return State(state.moments, averages)

    def _joined(self, totals: Components, rows: Array, rank_scores: int, contrast_columns: int) -> Array:
        """One p-value for the first so many scores of each side."""
        totals = {name: values[:rank_scores, :contrast_columns] for name, values in totals.items()}
        if self.design.has_groups:
            return _least(grouped.log_p(totals), _GROUP_WEIGHTS[:, :rank_scores, None, None])
        return _least(pooled.log_p(totals, rows, 1 / totals["variance"][..., 0].size))

    def log_p(self, name: str, state: State, own: Array) -> Array:
        """Of a measure whose own test gave `own`. The state is `condensed`."""
        if (measure := self.measures.get(name)) is None:
            return own
        found = state.averages.get(f"values against {self._against(measure)}")
        if not measure.takes_categories and (codes := state.averages.get(f"codes against {self._against(measure)}")):
            # Each feature has one kind of sums, and zeros for the other.
            both_kinds = {term: sums + (found.means[term] if found else 0) for term, sums in codes.means.items()}
            found = Average(codes.weight + (found.weight if found else 0), both_kinds)
        contrast_columns = 1 if self.label.nominal and not self.has_many_classes else self.contrast_columns
        if self.design.has_groups:
            assert found is not None
            joined = self._joined(found.means, state.moments.n, measure.rank_scores, contrast_columns)
            own = np.where(np.isnan(own), np.nan, np.nan_to_num(joined, nan=0.0))
        elif found is not None and measure.is_quadratic:
            joined = self._joined(found.means, state.moments.n, measure.rank_scores, contrast_columns)
            joined = np.where((found.weight > 1) | self.has_many_classes, joined, np.nan)
            both = _least(np.array([own, joined]), np.array([[_MEASURE_WEIGHT], [1 - _MEASURE_WEIGHT]]))
            own = np.where(np.isnan(own + joined), own, both)
        if self.design.missingness:
            gaps = self.gaps_log_p(name, state)
            own = np.where(np.isnan(gaps), own, _least(np.array([own, gaps])))
        return own

    def gaps_log_p(self, name: str, state: State) -> Array:
        """Of the test that being missing tells nothing of the label. NaN for a feature with no gaps."""
        found = name in self.measures and state.averages.get(f"gaps against {self._against(self.measures[name])}")
        if not found:
            return np.full(len(state.moments.n), np.nan)
        with np.errstate(all="ignore"):
            return self._joined(found.means, np.array(np.inf), 1, self.contrast_columns if self.has_many_classes else 1)
