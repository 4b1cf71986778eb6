"""Terms beyond the additive splines, chosen so that the regression misses nothing that the given columns do.

With enough rows, any misfit makes every feature that echoes it significant. So terms are added greedily, as in MARS
(Friedman, 1991): a step or a hinge in a given column or in the label's linear fit on them, or a product of two columns.
They are chosen once, on a large sample, because a misfit too small to see in one segment adds up over many.

`python jobs/reproduce.py misfit` checks the constants together. Only `_LENIENCY` was tuned on it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.regression import MOST_LEVELS, Given, basis_of, knots_of, pieces_for, spline
from acs_spark.statistics.scaling import reciprocal

LEAST_ROWS = 500
"""With fewer, a misfit that could be found would be too small to matter."""
MOST_TERMS = 40
_LEAST_GAIN = 14.0
"""In residual variances. One term that is fixed in advance gains this much by chance with p = 0.0002."""
_LENIENCY = 8.0
"""Once one term has shown that there is a misfit, others may gain this much less. A needless term costs little."""
_QUANTILES = 512
_CHECKED = 6
"""Candidates are ranked by a quick estimate of their gain, and this many of the best are fitted exactly."""
_MOST_FITS = 3
"""With many classes, the linear fits of the commonest."""
_CLIP = 8.0
"""Standardized values are held within this, so that an outlier cannot swamp a product or the linear fit."""


class Term(NamedTuple):
    shape: Literal["step", "hinge", "product"]
    variable: int
    at: float
    """The cut, or the other variable of a product."""

    def of(self, variables: Array) -> Array:
        values = variables[self.variable]
        if self.shape == "product":
            return values * variables[int(self.at)]
        return (values > self.at) + 0.0 if self.shape == "step" else np.maximum(values - self.at, 0.0)


class _Coding(NamedTuple):
    """How a given column becomes a number of order 1. A category's level becomes its mean label."""

    centre: float = 0.0
    scale: float = 0.0
    levels: Array | None = None
    means: Array | None = None

    @classmethod
    def of(cls, values: Array, is_category: bool, label: Array) -> _Coding:
        present = np.isfinite(values)
        if not present.any():
            return cls()
        if not is_category:
            low, centre, high = np.quantile(values[present], [0.02, 0.5, 0.98], method="lower")
            return cls(centre, float(reciprocal(np.array((high - low) / 4 or np.ptp(values[present])))))
        levels, place, sizes = np.unique(values[present], return_inverse=True, return_counts=True)
        means = np.bincount(place, label[present]) / sizes - label.mean()
        return cls() if len(levels) > MOST_LEVELS else cls(0.0, float(reciprocal(means[place].std())), levels, means)

    def code(self, values: Array) -> Array:
        if self.levels is not None and self.means is not None:
            place = np.searchsorted(self.levels[:-1], values)
            values = np.where(self.levels[place] == values, self.means[place], 0.0)
        with np.errstate(all="ignore"):
            return np.clip(np.where(np.isfinite(values), (values - self.centre) * self.scale, 0.0), -_CLIP, _CLIP)


@dataclass
class ExtraTerms:
    codings: list[_Coding] = field(default_factory=list)
    slopes: Array = field(default_factory=lambda: np.empty((0, 0)))
    """Of each linear fit."""
    terms: list[Term] = field(default_factory=list)
    is_complete: bool = True
    """False if the fit was still improving at the last term."""

    def variables(self, given: Given) -> Array:
        """The coded columns, and then the linear fits."""
        coded = np.array([coding.code(values) for coding, values in zip(self.codings, given.values, strict=True)])
        return np.vstack([coded, self.slopes @ coded])

    def of(self, given: Given) -> list[Array]:
        variables = self.variables(given) if self.terms else np.empty(0)
        return [term.of(variables) for term in self.terms]


class _Cuts:
    """Estimates the gain of every cut of one variable at once, from sums over the bins between its quantiles."""

    def __init__(self, values: Array, pieces: int) -> None:
        self.values, order = values, np.argsort(values)
        ascending = values[order]
        self.cuts = np.unique(ascending[np.arange(1, _QUANTILES) * len(values) // _QUANTILES])
        self.cuts = self.cuts[self.cuts < ascending[-1]]
        self.sizes = np.diff(np.searchsorted(ascending, self.cuts, side="right"), prepend=0, append=len(values))
        self.bin = np.empty(len(values), np.intp)
        self.bin[order] = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.centres = np.bincount(self.bin, values) / self.sizes
        self.fitted = [np.ones(len(self.sizes)), *spline(self.centres, knots_of(ascending, pieces))]

    def _above(self, by_bin: Array) -> Array:
        """Σ by_bin · term for each cut, shaped (step or hinge, ..., cut)."""
        steps, moments = (np.cumsum(part[..., :0:-1], axis=-1)[..., ::-1] for part in (by_bin, by_bin * self.centres))
        return np.array([steps, moments - self.cuts * steps])

    def best(self, left: Array, variable: int) -> Iterator[tuple[float, Term]]:
        """The best step and the best hinge, allowing only for this variable's own terms so far."""
        if len(self.cuts) < 2:
            return
        root, (steps, hinges) = np.sqrt(self.sizes), self._above(self.sizes + 0.0)
        squares = np.array([steps, self._above(self.sizes * self.centres)[1] - self.cuts * hinges])
        own = np.linalg.qr((np.array(self.fitted) * root).T)[0].T
        new = squares - (self._above(own * root) ** 2).sum(axis=1)
        sums = np.array([np.bincount(self.bin, column) for column in left]) / root
        gains = (self._above((sums - sums @ own.T @ own) * root) ** 2).sum(axis=1) * reciprocal(
            new * (new > 1e-9 * squares)
        )
        yield float(gains[0].max()), Term("step", variable, float(self.cuts[gains[0].argmax()]))
        yield float(gains[1].max()), Term("hinge", variable, float(self.cuts[gains[1].argmax()]))

    def refined(self, step: Term, left: Array) -> Term:
        """Move a step to the very row where the residuals jump, within the neighbouring bins."""
        rows = np.flatnonzero(np.abs(self.bin - np.searchsorted(self.cuts, step.at) - 0.5) < 3)
        rows = rows[np.argsort(self.values[rows])]
        before, values = np.arange(1, len(rows)), self.values[rows]
        sums = np.cumsum(left[:, rows] - left[:, rows].mean(axis=1, keepdims=True), axis=1)[:, :-1]
        gains = (sums * sums).sum(axis=0) / (before * (len(rows) - before)) * (values[1:] > values[:-1])
        return step._replace(at=float(values[gains.argmax()]))


def choose_terms(label: Array, given: Given, kind: LabelKind, groups: Array | None = None) -> ExtraTerms:
    """`groups` has a code for each row's group. A term must then gain by the cluster-robust variance too."""
    (columns, n), chosen = given.values.shape, ExtraTerms()
    if n < LEAST_ROWS or not columns:
        return chosen
    groups = None if groups is None else np.unique(groups, return_inverse=True)[1]
    basis, targets = basis_of(given, groups=groups), kind.as_columns(label)
    commonest = np.argsort(-targets.var(axis=1), kind="stable")
    left = basis.residuals(kind.to_regress(label, given, basis)[commonest[: 4 * _MOST_FITS]])
    targets = targets[commonest[:_MOST_FITS]]
    chosen.codings = [_Coding.of(*pair, targets[0]) for pair in zip(given.values, given.is_category, strict=True)]
    chosen.slopes = np.empty((0, columns))
    coded = chosen.variables(given)
    if columns > 1:
        centred = coded - coded.mean(axis=1, keepdims=True)
        slopes = np.linalg.lstsq(centred @ centred.T, centred @ targets.T, rcond=1e-9)[0].T
        chosen.slopes = slopes * reciprocal((slopes @ centred).std(axis=1))[:, None]
    variables, added = chosen.variables(given), np.empty((MOST_TERMS, n))
    cuts = [_Cuts(values, pieces_for(n, columns) if at < columns else 1) for at, values in enumerate(variables)]
    per_product = reciprocal((coded * coded) @ (coded * coded).T) * np.tri(columns, k=-1)
    # There are more chances with more variables, and more degrees of freedom with more classes.
    least_gain = _LEAST_GAIN + 2 * math.log(len(variables)) + 3 * (len(left) - 1)
    while True:
        candidates = [found for at, each in enumerate(cuts) for found in each.best(left, at)]
        gains = sum(((coded * column) @ coded.T) ** 2 for column in left) * per_product
        for place in np.argsort(-gains, axis=None)[: min(_CHECKED, math.comb(columns, 2))].tolist():
            candidates.append((gains.flat[place], Term("product", *divmod(place, columns))))
        terms = [term for _, term in sorted(candidates, key=lambda found: -found[0])[:_CHECKED]]
        terms += [cuts[term.variable].refined(term, left) for term in terms[:2] if term.shape == "step"]
        if not terms:
            return chosen
        raw, so_far = np.array([term.of(variables) for term in terms]), added[: len(chosen.terms)]
        new = basis.residuals(raw)
        new -= new @ so_far.T @ so_far
        sizes = np.einsum("tr,tr->t", new, new)
        new *= np.sqrt(reciprocal(sizes * (sizes > 1e-9 * np.einsum("tr,tr->t", raw, raw))))[:, None]
        sums, squares = new @ left.T, left * left
        robust = (
            (new * new) @ squares.T
            if groups is None
            else np.array([[np.sum(np.bincount(groups, term * column) ** 2) for column in left] for term in new])
        )
        gains = (sums * sums * reciprocal(np.maximum(robust, squares.mean(axis=1)))).sum(axis=1)
        is_real = gains > least_gain - _LENIENCY * bool(chosen.terms)
        if not is_real.any() or squares.mean() < 1e-12 * targets.var():
            return chosen
        if len(chosen.terms) == MOST_TERMS:
            chosen.is_complete = bool(gains.max() <= least_gain)
            return chosen
        best = int(((sums * sums).sum(axis=1) * is_real).argmax())
        term, added[len(chosen.terms)] = terms[best], new[best]
        left -= sums[best, :, None] * new[best]
        chosen.terms.append(term)
        if term.shape != "product":
            cuts[term.variable].fitted.append(term._replace(variable=0).of(cuts[term.variable].centres[None]))
