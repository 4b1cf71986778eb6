"""--given with `pearson`: one regression of the label y on the covariates c and a feature x, from sums that merge.

The state has the covariances of x, y and c on the rows where all are present. With G = cov(c, c), regressing c out
leaves  s(a, b) = cov(a, b) − cov(a, c)ᵀ G⁻¹ cov(c, b)  of each pair. With f = n − rank(G) − 2,

    effect = s(x, y) / s(x, x)        r = s(x, y) / √(s(x, x)·s(y, y))        t = r·√(f / (1 − r²))

If the label's residuals look normal, the p-value is Student's, which is then exact whatever x is. Otherwise it is that
of permuting the residuals, whose tail allows for a rare value of x meeting a rare class or an outlier.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.linear import regression
from acs_spark.kernels.linear.regression import COLLINEAR
from acs_spark.statistics.inference import null_moments, tails
from acs_spark.statistics.inference.independence import null_distribution
from acs_spark.statistics.inference.null_moments import ROUNDING, NullMoments
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.layout import AverageLayout, Axis, Component, of_feature_alone
from acs_spark.statistics.measure import correlation, positive
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.scoring import OK, TOO_FEW_ROWS, UNDEFINED, Scores, ScoresByMeasure, Scoring, test_key
from acs_spark.statistics.state import SCALE_FREE, Average, Components, State

COVARIATES = "covariates"
RESIDUALS = "residuals"
_EXPLAINED = "explained"


def declared_averages(covariates: int, label: LabelKind) -> dict[str, AverageLayout]:
    """Declare what a state of least squares has, besides the averages of `pearson`."""
    axis = Axis("covariate", covariates)
    # The covariates stay in their own units, so only x and y have a degree.
    covariances = {
        "mean": of_feature_alone(axes=(axis,)),
        "gram": of_feature_alone(axes=(axis, axis)),
        "with_x": of_feature_alone((1, 0), (axis,)),
        "with_y": Component((0, 1), (axis,)),
    }
    if label.nominal:
        covariances["with_square"] = of_feature_alone((2, 0), (axis,))  # This is the covariance with (x − mean)².
        covariances["variance_x"] = of_feature_alone((2, 0))
    shape = {
        "skew": Component(),
        "kurtosis": Component(),
        "above": Component(is_peak=True),
        "below": Component(is_peak=True),
        "is_normal": Component(),
    }
    degrees = {"xx": (2, 0), "xy": (1, 1), "yy": (0, 2), "rank": SCALE_FREE, "square_with_fit": (2, 1)}
    explained = {name: Component(degree) for name, degree in degrees.items()}
    return {
        COVARIATES: AverageLayout(covariances, shift=_shift, is_condensed=True),
        RESIDUALS: AverageLayout(shape),
        _EXPLAINED: AverageLayout(explained, presence="usually"),
    }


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


def condensed(state: State) -> State:
    """Once a state has all the rows, its covariances with the covariates give way to what those explain."""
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


def scores_of(scoring: Scoring, state: State, repeats: int) -> ScoresByMeasure:
    """Return each feature's partial correlation, its effect and its p-value, from a condensed state."""
    ((key, alone),) = scoring.scores(state, repeats, with_p_values=False).items()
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
        log_p = np.where(is_normal | (status != OK), log_p, _permuted(key[0], scoring.label, state, r, freedom + 2, yy))
    more = {"effect": r * slope, "std_error": error * slope}
    return {key: Scores(np.abs(r), r, alone.n, status.astype(np.int8), log_p, more)}


def _permuted(name: str, label: LabelKind, state: State, r: Array, rows: Array, left_of_label: Array) -> Array:
    moments, shape, inflation = state.moments, state.averages[RESIDUALS].means, np.ones(len(r))
    x = null_moments.of_pooled(state.averages[test_key(name)].means, moments, "x")
    y = NullMoments(shape["skew"], shape["kurtosis"], shape["above"], shape["below"])
    if label.nominal:
        span = (moments.high_y - moments.low_y) * reciprocal(unit_of(moments.low_y, moments.high_y))
        share = moments.mean_y / span
        y = NullMoments.of_share(share)
        # A class's variance p(1 − p) moves by 1 − 2p times its fitted share p. Where x varies most in the rows
        # with the greatest such variance, as a variant does that one population carries, the pooled one is too low.
        together = (1 - 2 * share) * span * state.averages[_EXPLAINED].means["square_with_fit"]
        inflation += np.maximum(together / (moments.variance_x * positive(left_of_label)), 0.0)
    return tails.two_sided(null_distribution(x, y, rows), np.abs(r) * np.sqrt((rows - 1) / inflation), rows)
