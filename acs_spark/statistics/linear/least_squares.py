"""--given with `pearson`: one regression of the label y on the covariates c and a feature x, from sums that merge.

The state has the covariances of x, y and c on the rows where all are present. With G = cov(c, c), regressing c out
leaves  s(a, b) = cov(a, b) − cov(a, c)ᵀ G⁻¹ cov(c, b)  of each pair. With f = n − rank(G) − 2,

    effect = s(x, y) / s(x, x)        r = s(x, y) / √(s(x, x)·s(y, y))        t = r·√(f / (1 − r²))

If the label's residuals look normal, the p-value is Student's, which is then exact whatever x is. Otherwise it is that
of permuting the residuals, whose tail allows for a rare value of x meeting a rare class or an outlier.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.linear import regression
from acs_spark.kernels.linear.regression import COLLINEAR
from acs_spark.statistics.conditional.scoring import ConditionalScoring
from acs_spark.statistics.contrasts.contrast_tests import Design
from acs_spark.statistics.inference import null_moments, tails
from acs_spark.statistics.inference.independence import null_distribution
from acs_spark.statistics.inference.null_moments import ROUNDING, NullMoments
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.linear.covariates import Covariate, ResidualShape
from acs_spark.statistics.measure import Measure, correlation, positive
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.scoring import OK, TOO_FEW_ROWS, UNDEFINED, Scores, Scoring
from acs_spark.statistics.state import SCALE_FREE, Average, Components, Moments, State, Transform

COVARIATES, RESIDUALS, _EXPLAINED = "covariates", "residuals", "explained"
_DEGREES = {"mean": SCALE_FREE, "gram": SCALE_FREE, "with_x": (1, 0), "with_y": (0, 1)}
"""The covariates stay in their own units."""
_CLASS_DEGREES = {"with_square": (2, 0), "variance_x": (2, 0)}
"""The first is the covariance with (x − mean)²."""
_EXPLAINED_DEGREES = {"xx": (2, 0), "xy": (1, 1), "yy": (0, 2), "rank": SCALE_FREE, "square_with_fit": (2, 1)}


def _shift(theta: Components, dx: Array, dy: Array, share: Array) -> Components:
    """To the pooled means of x, y and the covariates."""
    mean = theta["mean"]
    origin = np.take_along_axis(mean, share.argmax(axis=-1)[None, :, None], -1)  # equal means must pool exactly
    pooled = origin + (share * (mean - origin)).sum(axis=-1, keepdims=True)
    dc = np.where(share > 0, mean - pooled, 0.0)
    moved = {
        "mean": np.broadcast_to(pooled, mean.shape),
        "gram": theta["gram"] + dc[:, None] * dc,
        "with_x": theta["with_x"] + dx * dc,
        "with_y": theta["with_y"] + dy * dc,
    }
    if "with_square" in theta:
        moved["variance_x"] = theta["variance_x"] + dx * dx
        moved["with_square"] = theta["with_square"] + 2 * dx * theta["with_x"] + dc * moved["variance_x"]
    return moved


class LeastSquaresScoring(Scoring):
    def __init__(
        self,
        measure: Measure,
        label: LabelKind,
        covariates: Sequence[Covariate],
        residuals: ResidualShape | None = None,
        *,
        missing: Sequence[float] = (),
        method: str = "acs",
        design: Design | None = None,
    ) -> None:
        """`residuals` is needed to score rows, and not to merge or finish their states."""
        super().__init__([(measure, method)], replace(label, is_residual=True), missing=missing, design=design)
        self.covariates, self.residuals = covariates, residuals
        self.of_contrasts = ConditionalScoring(measure, label, missing=missing, design=design, scores=False)
        self.transforms[COVARIATES] = Transform(_DEGREES | (_CLASS_DEGREES if label.nominal else {}), shift=_shift)
        shape = dict.fromkeys(["skew", "kurtosis", "above", "below", "is_normal"], SCALE_FREE)
        self.transforms[RESIDUALS] = Transform(shape, peaks=("above", "below"))
        self.optional_transforms[_EXPLAINED] = Transform(_EXPLAINED_DEGREES)
        self.common_width = len(covariates) ** 2
        self.width += self.common_width + 4 * len(covariates) + len(shape)

    def condensed(self, state: State) -> State:
        """Once a state has all the rows, its covariances with the covariates give way to what those explain."""
        state = super().condensed(state)
        if COVARIATES not in state.averages:
            return state
        averages = dict(state.averages)
        n, theta = averages.pop(COVARIATES)
        gram = theta["gram"]
        if not gram.strides[-1] or (gram == gram[..., :1]).all():  # no feature has gaps
            gram = gram[..., :1]
        vectors = np.stack([theta[name].T for name in ("with_x", "with_y", "with_square") if name in theta], axis=1)
        vectors, ranks = np.ascontiguousarray(vectors), np.empty(len(n))
        regression.whiten(np.array(np.moveaxis(gram, -1, 0), order="C"), vectors, np.zeros(gram.shape[:2]), ranks)
        x, y, square = vectors[:, 0], vectors[:, 1], vectors[:, -1]
        pairs = {"xx": (x, x), "xy": (x, y), "yy": (y, y), "square_with_fit": (square, y)}
        explained = {name: np.einsum("fc,fc->f", *pair) for name, pair in pairs.items()}
        return State(state.moments, averages | {_EXPLAINED: Average(n, explained | {"rank": ranks})})

    def _scores(self, state: State, repeats: int) -> dict[tuple[str, str], Scores]:
        ((key, alone),) = super()._scores(state, repeats).items()
        moments, explained = state.moments, state.averages[_EXPLAINED].means
        xx, yy = moments.variance_x - explained["xx"], moments.variance_y - explained["yy"]
        xy, freedom = moments.covariance - explained["xy"], np.round(moments.n / repeats - explained["rank"]) - 2
        is_left = (xx > COLLINEAR * moments.variance_x) & (yy > COLLINEAR * moments.variance_y)
        status = np.select([alone.status != OK, freedom < 1, ~is_left], [alone.status, TOO_FEW_ROWS, UNDEFINED], OK)
        r = np.where(status == OK, np.clip(correlation(xy, xx, yy), -1.0, 1.0), np.nan)
        slope = np.sqrt(yy / xx) * unit_of(moments.low_y, moments.high_y) / unit_of(moments.low_x, moments.high_x)
        error = np.sqrt((1 - r * r) / freedom)
        log_p = np.full(len(r), np.nan)
        is_normal = state.averages[RESIDUALS].means["is_normal"] > 1 - ROUNDING
        if len(chosen := np.flatnonzero(is_normal & (status == OK))):
            log_p[chosen] = tails.student(np.abs(r[chosen]) / np.maximum(error[chosen], ROUNDING), freedom[chosen])
        if not is_normal.all():
            log_p = np.where(is_normal | (status != OK), log_p, self._permuted(key[0], state, r, freedom + 2, yy))
        more = {"effect": r * slope, "std_error": error * slope}
        return {key: Scores(np.abs(r), r, alone.n, status.astype(np.int8), log_p, more)}

    def _log_p(self, name: str, state: State, moments: Moments) -> float:
        """The feature's own, with no covariates, is not wanted."""
        return np.nan

    def _permuted(self, name: str, state: State, r: Array, rows: Array, left_of_label: Array) -> Array:
        moments, shape, inflation = state.moments, state.averages[RESIDUALS].means, np.ones(len(r))
        x = null_moments.of_pooled(state.averages[f"{name} test"].means, moments, "x")
        y = NullMoments(shape["skew"], shape["kurtosis"], shape["above"], shape["below"])
        if self.label.nominal:
            span = (moments.high_y - moments.low_y) * reciprocal(unit_of(moments.low_y, moments.high_y))
            share = moments.mean_y / span
            y = NullMoments.of_share(share)
            # A class's variance p(1 − p) moves by 1 − 2p times its fitted share p. Where x varies most in the rows
            # with the greatest such variance, as a variant does that one population carries, the pooled one is too low.
            together = (1 - 2 * share) * span * state.averages[_EXPLAINED].means["square_with_fit"]
            inflation += np.maximum(together / (moments.variance_x * positive(left_of_label)), 0.0)
        return tails.two_sided(null_distribution(x, y, rows), np.abs(r) * np.sqrt((rows - 1) / inflation), rows)
