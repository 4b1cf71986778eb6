"""This module has the mathematics of --given with `pearson`, which fits one regression for each feature.

The label y is regressed on the covariates c and the feature x, from sums that merge. The state has the covariances of
x, y and c on the rows where all are present. With G = cov(c, c), regressing c out leaves
s(a, b) = cov(a, b) − cov(a, c)ᵀ G⁻¹ cov(c, b) of each pair. With f = n − rank(G) − 2,

    effect = s(x, y) / s(x, x)        r = s(x, y) / √(s(x, x)·s(y, y))        t = r·√(f / (1 − r²))

If the label's residuals look normal, the p-value is Student's, which is then exact whatever x is. Otherwise it is that
of permuting the residuals, whose tail allows for a rare value of x meeting a rare class or an outlier.

An array has the shape (features,) unless one is given.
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
from acs_spark.statistics.layout import AverageLayout, Axis, Quantity, of_feature_alone
from acs_spark.statistics.measure import correlation, positive
from acs_spark.statistics.scaling import reciprocal, unit_of
from acs_spark.statistics.scoring import OK, TOO_FEW_ROWS, UNDEFINED, Scores, ScoresByMeasure, Scoring, test_key
from acs_spark.statistics.state import SCALE_FREE, Average, Quantities, State

COVARIATES = "covariates"
"""A state has the means of c, and its covariances with itself, x and y, under this key until it is condensed."""
RESIDUALS = "residuals"
"""A state has the shape of the label's residuals under this key."""
_EXPLAINED = "explained"
"""A condensed state has cov(a, c)ᵀ G⁻¹ cov(c, b) for each pair, and the rank of G, under this key."""


def declared_averages(covariates: int, label: LabelKind) -> dict[str, AverageLayout]:
    """Declare what a state of least squares has, besides the averages of `pearson`."""
    axis = Axis("covariate", covariates)
    # The covariates stay in their own units, so only x and y have a degree.
    covariances = {
        "mean": of_feature_alone(axes=(axis,)),
        "gram": of_feature_alone(axes=(axis, axis)),
        "with_x": of_feature_alone((1, 0), (axis,)),
        "with_y": Quantity((0, 1), (axis,)),
    }
    if label.nominal:
        covariances["with_square"] = of_feature_alone((2, 0), (axis,))  # This is the covariance with (x − mean)².
        covariances["variance_x"] = of_feature_alone((2, 0))
    shape = {
        "skew": Quantity(),
        "kurtosis": Quantity(),
        "above": Quantity(is_peak=True),
        "below": Quantity(is_peak=True),
        "is_normal": Quantity(),
    }
    degrees = {"xx": (2, 0), "xy": (1, 1), "yy": (0, 2), "rank": SCALE_FREE, "square_with_fit": (2, 1)}
    explained = {name: Quantity(degree) for name, degree in degrees.items()}
    return {
        COVARIATES: AverageLayout(covariances, shift=_shift, is_condensed=True),
        RESIDUALS: AverageLayout(shape),
        _EXPLAINED: AverageLayout(explained, presence="usually"),
    }


def _shift(parts: Quantities, dx: Array, dy: Array, share: Array) -> Quantities:
    """Return the quantities of some parts as measured from the pooled means of x, y and the covariates.

    This is a `layout.Shift`, so `dx`, `dy` and `share` have the shape (features, parts).
    """
    mean = parts["mean"]  # (covariates, features, parts)
    # Equal means must pool exactly, so they are measured from that of the largest part.
    origin = np.take_along_axis(mean, share.argmax(axis=-1)[None, :, None], -1)
    pooled = origin + (share * (mean - origin)).sum(axis=-1, keepdims=True)
    dc = np.where(share > 0, mean - pooled, 0.0)
    moved = {
        "mean": np.broadcast_to(pooled, mean.shape),
        "gram": parts["gram"] + dc[:, None] * dc,
        "with_x": parts["with_x"] + dx * dc,
        "with_y": parts["with_y"] + dy * dc,
    }
    if "with_square" in parts:
        moved["variance_x"] = parts["variance_x"] + dx * dx
        moved["with_square"] = parts["with_square"] + 2 * dx * parts["with_x"] + dc * moved["variance_x"]
    return moved


def condensed(state: State) -> State:
    """Replace a state's covariances with the covariates by what those explain. The state must have all the rows."""
    if COVARIATES not in state.averages:
        return state
    averages = dict(state.averages)
    n, covariances = averages.pop(COVARIATES)
    gram = covariances["gram"]  # (covariates, covariates, features)
    is_broadcast = gram.strides[-1] == 0
    if is_broadcast or (gram == gram[..., :1]).all():  # No feature has gaps, so one factorization serves them all.
        gram = gram[..., :1]
    names = [name for name in ("with_x", "with_y", "with_square") if name in covariances]
    # With LLᵀ = G, the kernel multiplies each vector by L⁻¹ in place. The shape is (features, names, covariates).
    vectors = np.ascontiguousarray(np.stack([covariances[name].T for name in names], axis=1))
    ranks = np.empty(len(n))
    regression.whiten(np.array(np.moveaxis(gram, -1, 0), order="C"), vectors, np.zeros(gram.shape[:2]), ranks)
    x = vectors[:, 0]
    y = vectors[:, 1]
    square = vectors[:, -1]  # Only a class has this vector. For any other label it is y, and its product goes unused.
    pairs = {"xx": (x, x), "xy": (x, y), "yy": (y, y), "square_with_fit": (square, y)}
    explained = {name: np.einsum("fc,fc->f", *pair) for name, pair in pairs.items()}
    return State(state.moments, averages | {_EXPLAINED: Average(n, explained | {"rank": ranks})})


def scores_of(scoring: Scoring, state: State, repeats: int) -> ScoresByMeasure:
    """Return each feature's partial correlation, its effect and its p-value, from a condensed state."""
    ((key, alone),) = scoring.scores(state, repeats, with_p_values=False).items()
    moments = state.moments
    explained = state.averages[_EXPLAINED].means
    xx = moments.variance_x - explained["xx"]  # s(x, x)
    xy = moments.covariance - explained["xy"]  # s(x, y)
    yy = moments.variance_y - explained["yy"]  # s(y, y)
    freedom = np.round(moments.n / repeats - explained["rank"]) - 2
    is_left = (xx > COLLINEAR * moments.variance_x) & (yy > COLLINEAR * moments.variance_y)
    status = np.select([alone.status != OK, freedom < 1, ~is_left], [alone.status, TOO_FEW_ROWS, UNDEFINED], OK)
    r = np.where(status == OK, np.clip(correlation(xy, xx, yy), -1.0, 1.0), np.nan)
    error_of_r = np.sqrt((1 - r * r) / freedom)

    log_p = np.full(len(r), np.nan)
    is_normal = state.averages[RESIDUALS].means["is_normal"] > 1 - ROUNDING  # It must be so at every site.
    by_student = np.flatnonzero(is_normal & (status == OK))
    if len(by_student):
        t = np.abs(r[by_student]) / np.maximum(error_of_r[by_student], ROUNDING)
        log_p[by_student] = tails.student(t, freedom[by_student])
    if not is_normal.all():
        by_permutation = _permuted(key[0], scoring.label, state, r, rows=freedom + 2, left_of_label=yy)
        log_p = np.where(is_normal | (status != OK), log_p, by_permutation)

    # This is the effect that r = 1 would mean, in the data's own scale.
    full_effect = np.sqrt(yy / xx) * unit_of(moments.low_y, moments.high_y) / unit_of(moments.low_x, moments.high_x)
    more = {"effect": r * full_effect, "std_error": error_of_r * full_effect}
    return {key: Scores(np.abs(r), r, alone.n, status.astype(np.int8), log_p, more)}


def _permuted(name: str, label: LabelKind, state: State, r: Array, rows: Array, left_of_label: Array) -> Array:
    """Return the log p-value of the partial correlation r, if the label's residuals are permuted.

    `name` is the measure's. `rows` is n less the rank of the covariates, and `left_of_label` is s(y, y).
    """
    moments = state.moments
    x = null_moments.of_pooled(state.averages[test_key(name)].means, moments, "x")
    inflation = np.ones(len(r))
    if label.nominal:
        between_classes = (moments.high_y - moments.low_y) * reciprocal(unit_of(moments.low_y, moments.high_y))
        share = moments.mean_y / between_classes
        y = NullMoments.of_share(share)
        # A class's variance p(1 − p) moves by 1 − 2p times its fitted share p. Where x varies most in the rows
        # with the greatest such variance, as a variant does that one population carries, the pooled one is too low.
        together = (1 - 2 * share) * between_classes * state.averages[_EXPLAINED].means["square_with_fit"]
        inflation += np.maximum(together / (moments.variance_x * positive(left_of_label)), 0.0)
    else:
        shape = state.averages[RESIDUALS].means
        y = NullMoments(shape["skew"], shape["kurtosis"], shape["above"], shape["below"])
    z = np.abs(r) * np.sqrt((rows - 1) / inflation)
    return tails.two_sided(null_distribution(x, y, rows), z, rows)
