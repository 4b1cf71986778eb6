"""This module decides which contrasts a run needs, and joins their p-values with each measure's own.

A contrast is a linear test: a sum of products of a feature's rank scores with a column derived from the label.
Several tests make one p-value by Bonferroni's rule with weights: the least of p / weight, for weights that sum to 1.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from acs_spark import limits
from acs_spark.kernels.arrays import Array
from acs_spark.statistics.contrasts import grouped, pooled, rank_scores
from acs_spark.statistics.contrasts.contrast_columns import Against, contrast_columns
from acs_spark.statistics.contrasts.group_sums import GroupSums, group_sums
from acs_spark.statistics.contrasts.grouped import GroupTotals
from acs_spark.statistics.contrasts.pooled import ContrastSums
from acs_spark.statistics.contrasts.rank_scores import RankScores
from acs_spark.statistics.label_kinds import LabelKind, Survival
from acs_spark.statistics.layout import AverageLayout, Axis
from acs_spark.statistics.measure import Measure
from acs_spark.statistics.state import Average, Quantities, State
from acs_spark.statistics.tiles.blocks import Block
from acs_spark.statistics.tiles.category_tile import CategoryTile
from acs_spark.statistics.tiles.tile import Tile

_MEASURE_WEIGHT = 1 / 3
"""A measure's own test has this weight, and finds what no contrast does. `jobs/reproduce.py weak` checks the power."""
_GROUP_WEIGHTS = np.array([[0.6, 0.2], [0.1, 0.1]])
"""The tests of groups have these weights: in rows for between and within, and in columns for a trend and a U shape.

A trend between groups has the most weight, since it has the fewest observations to spare.
"""


class Design(NamedTuple):
    """The design is what the statistics must know of the whole table, besides the kind of its label."""

    pools: bool = False
    """`pools` is true if there are several segments, or will be once results are combined."""
    missingness: bool = False
    """`missingness` is true if a p-value must also count the evidence that being missing predicts the label."""
    label_range: float = 1.0
    """`label_range` is the label's range in the whole table, which is the unit of a contrast against its values."""
    has_groups: bool = False
    group_codes: Array | None = None
    """`group_codes` has the codes of the groups in ascending order, if they are few. If not, each is in one segment."""
    has_genotypes: bool = False
    """`has_genotypes` is true if the features are variants, whose variance tells the common ones from the rare."""
    given_columns: int = 0


class Contrast(NamedTuple):
    """A contrast sets something of the feature against something of the label."""

    subject: Literal["values", "codes", "gaps"]
    """The subject is the feature's values, a category's codes taken as numbers, or whether the feature is missing."""
    against: Against

    @property
    def key(self) -> str:
        """A state has the totals of the contrast under this key."""
        return f"{self.subject} against {self.against}"

    @property
    def key_by_group(self) -> str:
        """A state has each group's sums under this key until it is condensed, if the groups are few."""
        return f"{self.key} by group"


def _least(log_p: Array, weights: Array | float = 1.0) -> Array:
    """Join the tests on all axes but the last, which is the features. A test that is NaN passes its weight on."""
    weights = np.where(np.isnan(log_p), 0.0, weights).reshape(-1, log_p.shape[-1])
    least = np.fmin.reduce(log_p.reshape(weights.shape) - np.log(weights))
    return np.minimum(least + np.log(weights.sum(axis=0)), 0.0)


class ContrastTests:
    """This class holds the contrasts that some measures need against one label."""

    def __init__(self, measures: Sequence[Measure], label: LabelKind, design: Design) -> None:
        self._label = label
        self._design = design
        self._has_many_classes = label.nominal and label.class_count > 2
        is_usable = not label.nominal or label.class_count <= limits.CONTRASTED_CLASSES
        self._measures = {measure.name: measure for measure in measures if measure.has_test and is_usable}
        self._of_gaps = sorted({self._against(measure) for measure in self._measures.values()})
        pools = design.pools or self._has_many_classes
        # Every measure needs contrasts to allow for groups, but only a quadratic one gains from pooling.
        gaining = [each for each in self._measures.values() if design.has_groups or (pools and each.is_quadratic)]
        self._of_values = sorted({self._against(measure) for measure in gaining})
        # The tests use this many columns of the label: one for each class, or its trend and its U shape.
        if self._has_many_classes:
            self.label_columns = label.class_count
        else:
            self.label_columns = 1 if design.has_groups else 2
        self.averages = dict(self._declared_averages())

    @property
    def tests_values(self) -> bool:
        """`tests_values` is true if every feature's values are tested, and not only the gaps of those with some."""
        return bool(self._of_values)

    def _against(self, measure: Measure) -> Against:
        """Return what of the label this measure's contrasts use."""
        if self._label.nominal:
            return "classes"
        return "mean" if measure.tests_mean or isinstance(self._label, Survival) else "ranks"

    def _tests_mean(self, contrast: Contrast) -> bool:
        """Return whether the contrast tests only the label's mean, and so must allow for a variance that changes."""
        return self._label.is_residual or contrast.against == "mean"

    def _contrasts(self) -> Iterator[Contrast]:
        """Yield every contrast that a state may have."""
        yield from (Contrast("values", against) for against in self._of_values)
        yield from (Contrast("codes", against) for against in self._of_values)
        yield from (Contrast("gaps", against) for against in self._of_gaps)

    def _label_axis(self, contrast: Contrast) -> Axis:
        """Return the axis of the label's columns in this contrast's sums."""
        # With two classes, one column says all. Only the plain contrasts keep a sum for each, for `--combine`.
        is_plain = not (self._design.has_groups or self._label.is_residual)
        if self._has_many_classes or (contrast.against == "classes" and is_plain):
            return Axis("class", self._label.class_count)
        return Axis("label column", self.label_columns if contrast.against == "ranks" else 1)

    def _declared_averages(self) -> Iterator[tuple[str, AverageLayout]]:
        design = self._design
        for contrast in self._contrasts():
            label_axis = self._label_axis(contrast)
            tests_mean = self._tests_mean(contrast)
            if design.has_groups:
                quantities = GroupTotals.declared(label_axis, tests_mean)
            else:
                # Residuals have a unit of their own, and ranks and classes have none.
                has_label_unit = contrast.against == "mean" and not self._label.is_residual
                quantities = ContrastSums.declared(label_axis, tests_mean, has_label_unit)
            presence: Literal["usually", "rarely"] = "usually" if contrast.subject == "values" else "rarely"
            yield contrast.key, AverageLayout(quantities, are_sums=True, presence=presence)
            if design.group_codes is not None:
                by_group = GroupSums.declared(label_axis, len(design.group_codes))
                yield (
                    contrast.key_by_group,
                    AverageLayout(by_group, are_sums=True, presence=presence, is_condensed=True),
                )

    # These methods run in a task.

    def summarize(self, tile: Tile) -> dict[str, Average]:
        """Return the sums over the tile's segments. Their weight counts the segments in which the feature varies."""
        subject: Literal["values", "codes"] = "values"
        # With groups, no test but a contrast is valid, so a category's codes are tested as values are.
        if isinstance(tile, CategoryTile) and not self._design.has_groups:
            subject = "codes"
        averages: dict[str, Average] = {}
        if subject == "values" or not all(measure.takes_categories for measure in self._measures.values()):
            for against in self._of_values:
                averages |= self._sums(Contrast(subject, against), rank_scores.of_values(tile), tile)
        if tile.gaps is not None:
            for against in self._of_gaps:
                averages |= self._sums(Contrast("gaps", against), rank_scores.of_gaps(tile), tile)
        return averages

    def _sums(self, contrast: Contrast, scores: RankScores, tile: Tile) -> dict[str, Average]:
        """Return one contrast's sums over the tile, under the key that a state has for them."""
        label = tile.label
        design = self._design
        trend_variance = scores.moments[0, 0]  # (features, segments)
        weight = (trend_variance > 0).sum(axis=-1).astype(float)
        if contrast.against == "classes" and not (design.has_groups or self._label.is_residual):
            return {contrast.key: Average(weight, pooled.class_totals(scores, label, self._label).quantities())}
        y = contrast_columns(label, contrast.against, self._label, design.label_range)
        if not design.has_groups:
            has_gaps = contrast.subject != "gaps" and tile.gaps is not None
            gaps = rank_scores.of_gaps(tile) if has_gaps else None
            return {contrast.key: Average(weight, pooled.column_totals(scores, label, y, gaps).quantities())}
        assert label.groups is not None
        sums = group_sums(scores, label, y, self.label_columns, design.group_codes)
        if design.group_codes is not None:  # A group may have rows in other tiles, so its sums must merge first.
            return {contrast.key_by_group: Average(weight, sums._asdict())}
        totals = grouped.totals_of(sums, label.groups.bounds, self._tests_mean(contrast))
        return {contrast.key: Average(weight, totals.quantities())}

    def summarize_where_needed(
        self, block: Block, has_gaps: Array, summarize: Callable[[Block, Array], State]
    ) -> dict[str, Average]:
        """Return the contrasts of a block whose components came from a matrix product or from rank sums.

        With groups every feature needs them, and otherwise only those that `has_gaps` (features,) marks. `summarize`
        gets those features, and whether each is a category.
        """
        places = np.flatnonzero(has_gaps | self._design.has_groups)
        if not len(places):
            return {}
        no_categories = np.zeros(len(places), bool)
        if len(places) == block.width:
            return summarize(block, no_categories).averages

        def among_all(values: Array) -> Array:
            """Spread the values of the chosen features over all the block's, with zeros for the others."""
            whole = np.zeros((*values.shape[:-1], block.width))
            whole[..., places] = values
            return whole

        return {
            key: Average(among_all(weight), {name: among_all(values) for name, values in sums.items()})
            for key, (weight, sums) in summarize(block.choose(places), no_categories).averages.items()
        }

    def condensed(self, state: State) -> State:
        """Replace the sums of each group by a few totals. The state must have all the rows."""
        if self._design.group_codes is None:
            return state
        averages = dict(state.averages)
        for contrast in self._contrasts():
            if contrast.key_by_group not in averages:
                continue
            by_group = averages.pop(contrast.key_by_group)
            sums = GroupSums(**by_group.means)
            if contrast.subject == "gaps":
                # Only the tiles with gaps have added to these sums, whereas those of the values cover all the rows.
                of_values = GroupSums(**state.averages[Contrast("values", contrast.against).key_by_group].means)
                sums = sums.with_label_sums_of(of_values)._replace(present=of_values.size)
            with np.errstate(all="ignore"):
                totals = grouped.totals_of(sums, np.array([0, len(sums.size)]), self._tests_mean(contrast))
            averages[contrast.key] = Average(by_group.weight, totals.quantities())
        return State(state.moments, averages)

    # These methods run on the driver, on a state that is condensed.

    def log_p(self, name: str, state: State, own: Array) -> Array:
        """Return the log p-values of the measure `name`, whose own test gave `own` (features,)."""
        measure = self._measures.get(name)
        if measure is None:
            return own
        found = self._sums_of_values(measure, state)
        is_two_classes = self._label.nominal and not self._has_many_classes
        label_columns = 1 if is_two_classes else self.label_columns
        log_p = own
        if self._design.has_groups:  # The measure's own test takes the rows to be independent, so it is not valid.
            assert found is not None
            joined = self._joined(found.means, state.moments.n, measure.rank_scores, label_columns)
            log_p = np.where(np.isnan(own), np.nan, np.nan_to_num(joined, nan=0.0))
        elif found is not None and measure.is_quadratic:
            joined = self._joined(found.means, state.moments.n, measure.rank_scores, label_columns)
            # With one segment and no rare class to find, the measure's own test has lost nothing.
            joined = np.where((found.weight > 1) | self._has_many_classes, joined, np.nan)
            both = _least(np.array([own, joined]), np.array([[_MEASURE_WEIGHT], [1 - _MEASURE_WEIGHT]]))
            log_p = np.where(np.isnan(own + joined), own, both)
        if self._design.missingness:
            gaps = self.gaps_log_p(name, state)
            log_p = np.where(np.isnan(gaps), log_p, _least(np.array([log_p, gaps])))
        return log_p

    def gaps_log_p(self, name: str, state: State) -> Array:
        """Return the log p-values of the test that being missing tells nothing. A feature with no gaps has NaN."""
        measure = self._measures.get(name)
        found = None if measure is None else state.averages.get(Contrast("gaps", self._against(measure)).key)
        if found is None:
            return np.full(len(state.moments.n), np.nan)
        label_columns = self.label_columns if self._has_many_classes else 1
        with np.errstate(all="ignore"):
            return self._joined(found.means, rows=np.array(np.inf), rank_scores=1, label_columns=label_columns)

    def _sums_of_values(self, measure: Measure, state: State) -> Average | None:
        """Return the sums of the values and, for a measure that takes categories as numbers, of their codes."""
        against = self._against(measure)
        values = state.averages.get(Contrast("values", against).key)
        codes = None if measure.takes_categories else state.averages.get(Contrast("codes", against).key)
        if values is None:
            return codes
        if codes is None:
            return values
        # Each feature has one kind of sums, and zeros for the other.
        both = {name: sums + values.means[name] for name, sums in codes.means.items()}
        return Average(codes.weight + values.weight, both)

    def _joined(self, totals: Quantities, rows: Array, rank_scores: int, label_columns: int) -> Array:
        """Return one log p-value for the first so many rank scores of the feature and columns of the label."""
        totals = {name: values[:rank_scores, :label_columns] for name, values in totals.items()}
        if self._design.has_groups:
            return _least(grouped.log_p(GroupTotals.of(totals)), _GROUP_WEIGHTS[:, :rank_scores, None, None])
        sums = ContrastSums.of(totals)
        tests = sums.linear.variance[..., 0].size
        return _least(pooled.log_p(sums, rows, above=1 / tests))
