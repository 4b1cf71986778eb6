"""This module says what every analysis does. A run calls the methods in the order in which they stand here.

1. `conflicts` refuses the options that the analysis cannot honour.
2. `for_label` adds what the label pass has found.
3. `fit` learns from a sample what the regression on any given columns needs.
4. `bind` runs in a task. It returns the function that turns a block of features into a state.
5. `finish` runs on the driver. It turns the merged state into scores and p-values.

An analysis never changes. A step that adds to it returns a new one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.statistics.conditional.extra_terms import ExtraTerms
from acs_spark.statistics.contrasts.contrast_tests import Design
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.layout import Layout
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.linear.covariates import Covariate, ResidualShape
from acs_spark.statistics.measure import Measure
from acs_spark.statistics.regression import Given
from acs_spark.statistics.scoring import ScoresByMeasure, Scoring, Wanted
from acs_spark.statistics.segments import Segments
from acs_spark.statistics.state import State
from acs_spark.statistics.tiles.blocks import Block

DEFAULT_SEGMENT_ROWS = 32_768
"""A segment has this many rows by default, so that one feature's values and their sort fit a core's cache.

docs/performance.md times smaller segments.
"""


class OtherOptions(Protocol):
    """The other options are those that an analysis may have to refuse, besides the ones that it was chosen by."""

    @property
    def event(self) -> str | None: ...

    @property
    def labels(self) -> Sequence[str]: ...


class Fit(NamedTuple):
    """A fit is what an analysis has learned of the given columns from a sample. It is empty until then."""

    terms: ExtraTerms = ExtraTerms()
    """A regression inside a segment needs these terms besides the splines of the given columns."""
    covariates: Sequence[Covariate] = ()
    """The covariates are the columns of a least-squares regression, with an indicator for each level of a category."""
    residual_shape: ResidualShape | None = None
    """The shape of the label's residuals on the covariates decides which test least squares uses."""


@dataclass(frozen=True)
class GivenSample:
    """This class holds a large random sample of the labels and the given columns, which `fit` learns from."""

    given: Given
    given_names: Sequence[str]
    label_of: Callable[[int], Array]
    """`label_of` returns the label (rows,) of the analysis at some place. It is NaN where a row has none."""
    label_names: Sequence[str]
    group: Array | None
    """`group` has the code of each row's group, with the shape (rows,). It is None without --groups."""
    is_whole: bool
    """`is_whole` is true if the sample has all the rows of the table."""
    segment_rows: Sequence[int]
    """`segment_rows` has the size of the largest segment, for each label."""
    levels: Callable[[], list[Array | None]]
    """`levels` returns each given column's levels in the whole table, or None for numbers. It may take a scan."""


@dataclass(frozen=True)
class TaskRows:
    """This class holds the rows of a task, for some labels that are all present in the same ones.

    Each array but `present` has an entry for every row of the blocks that the task will score.
    """

    label_of: Callable[[int], Array]
    """`label_of` returns the label of the analysis at some place, with the shape (rows,)."""
    present: Array
    """`present` lists the rows to use, in order of position."""
    segment: Array | None
    """`segment` has each row's segment, with the shape (rows,). It is None if the analysis needs no segments."""
    group: Array | None
    """`group` has the code of each row's group, with the shape (rows,). It is None without --groups."""
    given: Given
    is_whole: bool = False
    """`is_whole` is true if the task has all the rows of these labels, so that its states will merge with no others."""

    @property
    def height(self) -> int:
        """The height counts the rows of each block, whether they are `present` or not."""
        return self.given.values.shape[1]

    def segments_of(self, place: int) -> Segments:
        """Return the present rows by segment, in order of the label of the analysis at this place."""
        return Segments(self.label_of(place), self.segment, self.present, self.group)

    def label_matrix(self, labels: int, chosen: Array) -> Array:
        """Return the first so many labels on the `chosen` rows, with the shape (labels, chosen rows)."""
        return np.array([self.label_of(place).take(chosen) for place in range(labels)])


class Features(NamedTuple):
    """This class holds some features to be scored, on all the rows of a task."""

    block: Block
    indices: Array
    """`indices` has the place of each feature among those of the table, with the shape (features,)."""
    are_categories: Array
    """`are_categories` marks the features that hold the codes of a category, with the shape (features,)."""
    first_partition: bool = True
    """The tests use only the first partition, when --repeats divides the rows several times."""


Summarizer = Callable[[Features], Iterator[State]]
"""A summarizer yields the state of some features for each of its labels in turn."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis(ABC):
    """An analysis scores features against one label."""

    wanted: Wanted
    weights: str = "size"
    label: LabelKind = field(default_factory=LabelKind)
    design: Design = field(default_factory=Design)
    fitted: Fit = field(default_factory=Fit)

    default_segment_rows: ClassVar[int] = DEFAULT_SEGMENT_ROWS
    scores_each_class: ClassVar[bool] = False
    """An analysis that scores each class gives the result a label for each, and its measures see only indicators."""

    @property
    def measures(self) -> list[Measure]:
        return [measure for measure, _ in self.wanted]

    # The planner asks these questions.

    def conflicts(self, options: OtherOptions) -> Iterator[str]:
        """Yield a message for each option that this analysis cannot honour."""
        return iter(())

    def for_label(self, label: LabelKind, design: Design) -> Analysis:
        """Return the analysis of a label of this kind, in a table of this design."""
        return replace(self, label=label, design=design)

    def for_each_class(self) -> dict[float, Analysis]:
        """Return the analysis of each class by its code, if the classes are scored apart."""
        return {}

    @property
    def regresses_each_segment(self) -> bool:
        """An analysis that regresses each segment on the given columns needs enough rows in each for that."""
        return False

    @property
    def has_covariates(self) -> bool:
        """An analysis that takes the given columns as `covariates` lets them be categories, whatever the measure is."""
        return False

    @property
    def covariates(self) -> Sequence[Covariate]:
        """The covariates are the columns of the one regression that all the rows share, if the analysis has one."""
        return ()

    @property
    def reports_inflation(self) -> bool:
        """`reports_inflation` is true if the result has the inflation factor λ, by which a genetic scan is judged."""
        return self.design.has_genotypes

    @property
    def states_in_a_task(self) -> int:
        """A task returns this many states for each label column that it reads."""
        return 1

    @property
    def labels_in_a_task(self) -> int:
        """A task holds this many copies of its rows' order for each label column that it reads."""
        return 1

    @lazy
    def scoring(self) -> Scoring:
        """The scoring applies the measures to a tile, and their functions g to a merged state."""
        return self._scoring()

    @abstractmethod
    def _scoring(self) -> Scoring:
        """Make the `scoring`, which is then kept."""

    @lazy
    def layout(self) -> Layout:
        """The layout declares the states of this analysis, and merges them."""
        return self._layout()

    def _layout(self) -> Layout:
        """Make the `layout`, which is then kept."""
        return self.scoring.layout

    @classmethod
    def fit(cls, analyses: Sequence[Any], sample: GivenSample) -> tuple[list[Analysis], list[Notice]]:
        """Return each label's analysis fitted to the given columns, and the notices about them.

        The `analyses` are all of this class. They are fitted together because they can share the work.
        """
        return list(analyses), []

    def with_fit(self, fitted: Fit) -> Analysis:
        """Return this analysis with what has been learned of the given columns."""
        return replace(self, fitted=fitted)

    # These methods run in a task.

    @property
    def needs_segments(self) -> bool:
        """`needs_segments` is false if no result depends on which rows share a segment, so a task need not find out."""
        return not self.scoring.is_centralized

    def usable_rows(self, labelled: Array, given: Given) -> Array:
        """Return those of the `labelled` rows that the analysis can use."""
        return labelled

    def warm_up(self) -> None:
        """Compile or load the kernels ahead of their use. By default this does nothing, as few are needed."""
        return

    @classmethod
    @abstractmethod
    def bind(cls, analyses: Sequence[Any], rows: TaskRows) -> Summarizer:
        """Return the function that scores any block of features on these rows, for each of the `analyses`.

        They are all of this class, and their labels are present in the same rows, so they can share the work.
        """

    def condensed(self, state: State) -> State:
        """Return a state that has all the rows in the smallest form that `finish` takes. It then merges no more.

        Some sums are kept only so that states can merge: those of each group under --groups, and those of the
        covariates in least squares. Condensing replaces them by the few totals that the scores and the tests need. It
        is not the averaging of the segments, which `Layout.pool` has done by then.

        A state without such sums is left as it is, so condensing twice is harmless. A task does it if it has all the
        rows, and the driver does it in any case.
        """
        return self.scoring.contrasts.condensed(state)

    # These methods run on the driver.

    def finish(self, state: State, repeats: int = 1) -> ScoresByMeasure:
        """Return the scores and the p-values of a state that has all the rows, `repeats` times over."""
        state = self.condensed(state)
        with np.errstate(all="ignore"):  # A feature that cannot be scored gets NaN, and a status that says why.
            return self.scoring.with_contrasts(self._scores(state, repeats), state, repeats)

    def _scores(self, state: State, repeats: int) -> ScoresByMeasure:
        """Return the scores with each measure's own p-value, before the contrasts add their evidence."""
        return self.scoring.scores(state, repeats)

    def gaps_log_p(self, state: State) -> Array:
        """Return the log p-value that being missing tells nothing of the label, from a condensed state."""
        return self.scoring.contrasts.gaps_log_p(self.measures[0].name, state)

    # `combine` calls these methods, to bring the stored state of a site into line with those of the others.

    def with_label_zero(self, state: State) -> State:
        """Return the state that the same rows would give if the label were 0 in all of them."""
        zero = np.zeros_like(state.moments.n)
        has_rows = state.moments.n > 0
        moments = state.moments._replace(
            mean_y=zero,
            variance_y=zero,
            covariance=zero,
            low_y=np.where(has_rows, 0.0, np.inf),
            high_y=np.where(has_rows, 0.0, -np.inf),
        )
        return State(moments, self.layout.with_label_zero(state))

    def among_more_classes(self, state: State) -> State:
        """Return the state of a site that has two classes, as it must be to merge with sites that have more."""
        return state

    def with_features_shifted(self, state: State, shift: Array) -> State:
        """Return the state that the features would have with `shift` (features,) added to their values."""
        moments = state.moments
        return state._replace(moments=moments._replace(low_x=moments.low_x + shift, high_x=moments.high_x + shift))

    def combining_notices(self, sites: int) -> Iterator[Notice]:
        """Yield notices on how the result of so many sites differs from that of one run on all their rows."""
        return iter(())
