"""Every measure by brute force, from its definition. This file imports nothing from the product."""

import itertools
import math

import numpy as np

MEASURES = ["pearson", "kendall", "spearman", "sirs", "dcor", "mdc", "mv"]
METHODS = ["acs", "centered", "sas"]


def tuples(n, degree):
    """Index arrays that enumerate every ordered tuple of distinct rows."""
    return np.array(list(itertools.permutations(range(n), degree))).T


def u_product(a, b):
    n = len(a)
    a, b = (matrix - np.diag(np.diag(matrix)) for matrix in (a, b))
    return ((a * b).sum() - 2 * a.sum(1) @ b.sum(1) / (n - 2) + a.sum() * b.sum() / ((n - 1) * (n - 2))) / (n * (n - 3))


def distances(values, nominal=False):
    gaps = np.abs(values[:, None] - values)
    return (gaps > 0).astype(float) if nominal else gaps


def label_distances(measure, y, nominal):
    if measure != "mdc":
        return distances(y, nominal)
    columns = (y[:, None] == np.unique(y)) * 1.0 if nominal else y[:, None]
    return ((columns[:, None] - columns) ** 2).sum(axis=2) / 2


def centred_pivots(u, is_below):
    """The mean over pivots k of <a, b> on the other rows; is_below[i, k] says that row i is below k."""
    terms = []
    for k in range(len(u)):
        others, below = np.delete(u, k), np.delete(is_below[:, k], k).astype(float)
        terms.append(u_product(np.outer(others, others), np.outer(below, below)))
    return np.mean(terms)


def ratio(top, left, right):
    return top / math.sqrt(left * right) if min(left, right) > 1e-11 else math.nan


def midranks(values):
    return (values[:, None] > values).sum(1) + (values[:, None] == values).sum(1) / 2


def local_score(measure, x, y, nominal, categories=False):
    n = len(x)
    if measure == "pearson":
        return abs(np.corrcoef(x, y)[0, 1])
    if measure == "spearman":
        return abs(np.corrcoef(midranks(x), midranks(y))[0, 1])
    if measure == "kendall":
        return abs(ratio(*components("kendall", "acs", x, y, nominal, None))) / 4
    if measure == "sirs":
        z = (x - x.mean()) / x.std(ddof=1)
        return sum(z[y < pivot].sum() ** 2 for pivot in y) / (n * (n - 1) * (n - 2))
    if measure == "mv":
        gaps = [[np.mean(x[y == r] <= t) - np.mean(x <= t) for t in x] for r in np.unique(y)]
        return sum(np.mean(y == r) * np.mean(np.square(gap)) for r, gap in zip(np.unique(y), gaps, strict=True))
    a, b = (
        d - d.mean(0) - d.mean(1)[:, None] + d.mean()
        for d in (distances(x, categories), label_distances(measure, y, nominal))
    )
    return ratio((a * b).mean(), (a * a).mean(), (b * b).mean())


def components(measure, method, x, y, nominal, classes, categories=False):
    n = len(x)
    if method == "sas":
        return [local_score(measure, x, y, nominal, categories)]
    if measure == "pearson":
        return [np.mean(term) for term in (x * y, x, y, x * x, y * y)]
    if measure == "mv":
        shares = [np.mean(y == r) for r in classes]
        return shares + [centred_pivots((y == r).astype(float), x[:, None] <= x) for r in classes]
    if measure == "kendall":
        i, j = tuples(n, 2)
        return [np.mean(np.sign(x[i] - x[j]) * np.sign(y[i] - y[j])), np.mean(x[i] != x[j]), np.mean(y[i] != y[j])]
    i, j, k = tuples(n, 3)
    if measure == "spearman":
        return [np.mean(np.sign(u[i] - u[j]) * np.sign(v[i] - v[k])) for u, v in ((x, y), (x, x), (y, y))]
    if measure == "sirs" and method == "centered":
        return [centred_pivots(x, y[:, None] < y)]
    if measure == "sirs":
        return [np.mean(x[i] * x[j] * (y[i] < y[k]) * (y[j] < y[k]))]
    a, b = distances(x, categories), label_distances(measure, y, nominal)
    if method == "centered":
        return [u_product(a, b), u_product(a, a), u_product(b, b)]
    terms = (
        a[i, j] * b[i, j], b[i, j], a[i, j], b[i, k] * a[j, k],
        b[i, j] ** 2, b[i, k] * b[j, k], a[i, j] ** 2, a[i, k] * a[j, k],
    )  # fmt: skip
    return [np.mean(term) for term in terms]


def g(measure, method, t):
    if method == "sas" or measure == "sirs":
        return t[0]
    if measure == "pearson":
        return abs(ratio(t[0] - t[1] * t[2], t[3] - t[1] ** 2, t[4] - t[2] ** 2))
    if measure in ("kendall", "spearman"):
        return abs(ratio(*t)) / (4 if measure == "kendall" else 1)
    if measure == "mv":
        return sum(theta / share for share, theta in zip(*np.split(t, 2), strict=True) if share)
    if method == "centered":
        return ratio(*t)
    return ratio(t[0] + t[1] * t[2] - 2 * t[3], t[4] + t[1] ** 2 - 2 * t[5], t[6] + t[2] ** 2 - 2 * t[7])


def least_rows(measure, method):
    by_method = {
        "pearson": (1, 1, 2),
        "kendall": (2, 2, 2),
        "spearman": (3, 3, 2),
        "sirs": (3, 5, 3),
        "dcor": (3, 4, 3),
        "mdc": (3, 4, 3),
        "mv": (5, 5, 2),
    }
    return by_method[measure][METHODS.index(method)]


def score(x, y, partitions, measure, method="acs", nominal=False, weight=lambda x, y: len(x), categories=False):
    """`partitions` gives each row's segment, once for each repeat. NaN where there is no score."""
    present = np.isfinite(x) & np.isfinite(y)
    x, y = x[present], y[present]
    if len(x) < 2 or x.min() == x.max() or y.min() == y.max():
        return math.nan
    x = (x - x.mean()) / x.std()
    parts, weights = [], []
    for segment in partitions:
        segment = np.asarray(segment)[present]
        for key in np.unique(segment):
            u, v = x[segment == key], y[segment == key]
            if len(u) >= least_rows(measure, method) and (method != "sas" or min(np.ptp(u), np.ptp(v)) > 0):
                parts.append(components(measure, method, u, v, nominal, np.unique(y), categories))
                weights.append(weight(u, v))
    return g(measure, method, np.average(parts, axis=0, weights=weights)) if parts else math.nan


def log_rank_scores(time, event):
    hazard = [sum(event[time == t].sum() / (time >= t).sum() for t in np.unique(time[time <= own])) for own in time]
    return event - np.array(hazard)


def given_score(x, y, given):
    """Under 100 rows, where the regression is linear, and x has no majority value. Classes are two."""
    if len(np.unique(y)) > 2:
        share = midranks(y) / len(y)
        y = share**0.14 - (1 - share) ** 0.14
    design, present = np.column_stack([np.ones(len(y)), given]), np.isfinite(x)

    def left(values, rows):
        return values[rows] - design[rows] @ np.linalg.lstsq(design[rows], values[rows], rcond=None)[0]

    y = left(y, slice(None))[present]
    return score(left(x, present), y, [np.zeros(len(y))], "mdc", "centered")
