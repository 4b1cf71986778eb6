"""This module chooses terms beyond the additive splines, so that the regression misses nothing that given columns do.

With enough rows, any misfit makes every feature that echoes it significant. So terms are added greedily, as in MARS
(Friedman, 1991): a step or a hinge in a given column or in the label's linear fit on them, or a product of two columns.
They are chosen once, on a large sample, because a misfit too small to see in one segment adds up over many.

A variable is what a term is made of: a given column that is coded as a number, or a linear fit on all of those. A
term's gain is the sum of squares that it explains of the label's residuals.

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
from acs_spark.statistics.regression import MOST_LEVELS, Basis, Given, basis_of, knots_of, pieces_for, spline
from acs_spark.statistics.scaling import reciprocal

LEAST_ROWS = 500
"""A sample with fewer rows gets no extra terms, since a misfit that could be found would be too small to matter."""
MOST_TERMS = 40
"""The search stops at this many terms, and the run then warns if the fit was still improving."""
_LEAST_GAIN = 14.0
"""A term must gain this many residual variances. One that is fixed in advance does so by chance with p = 0.0002."""
_LENIENCY = 8.0
"""A term may gain this much less once another has shown that there is a misfit. A needless term costs little."""
_QUANTILES = 512
"""A step or a hinge is tried at the cuts that divide a variable into this many bins of equal size."""
_CHECKED = 6
"""Candidates are ranked by a quick estimate of their gain, and this many of the best are fitted exactly."""
_REFINED = 2
"""A step among this many of the best candidates is also tried at the very row where the residuals jump."""
_NEARBY_BINS = 3
"""The search for that row covers this many bins on each side of the step."""
_MOST_FITS = 3
"""A label of many classes gets a linear fit for this many of the commonest."""
_MOST_LABEL_COLUMNS = 4 * _MOST_FITS
"""The terms must explain the residuals of at most this many of the commonest classes."""
_CLIP = 8.0
"""Standardized values are held within this, so that an outlier cannot swamp a product or the linear fit."""
_COLLINEAR = 1e-9
"""A term with under this share of its sum of squares left is in the span of the earlier ones."""
_EXPLAINED = 1e-12
"""A label with under this share of its variance left is fully explained, but for rounding error."""


class Term(NamedTuple):
    """A term is a step or a hinge in one variable, or the product of two."""

    shape: Literal["step", "hinge", "product"]
    variable: int
    at: float
    """`at` is the cut of a step or a hinge, or the place of a product's other variable."""

    def of(self, variables: Array) -> Array:
        """Return the term's values (rows,), from the `variables` (variables, rows)."""
        values = variables[self.variable]
        if self.shape == "product":
            return values * variables[int(self.at)]
        if self.shape == "step":
            return (values > self.at) + 0.0
        return np.maximum(values - self.at, 0.0)


class _Candidate(NamedTuple):
    """A candidate is a term that may be added, with a quick estimate of its gain."""

    gain: float
    term: Term


class _Coding(NamedTuple):
    """A coding turns a given column into a number of order 1. The default one turns every value into 0."""

    centre: float = 0.0
    scale: float = 0.0
    levels: Array | None = None
    """`levels` has a category's codes in ascending order, with the shape (levels,)."""
    means: Array | None = None
    """`means` has the number that each level becomes, which is its mean label less the overall mean."""

    @classmethod
    def of(cls, values: Array, is_category: bool, label: Array) -> _Coding:
        """Return the coding of a column. Its `values` and the `label` have the shape (rows,)."""
        present = np.isfinite(values)
        if not present.any():
            return cls()
        if not is_category:
            low, centre, high = np.quantile(values[present], [0.02, 0.5, 0.98], method="lower")
            spread = (high - low) / 4  # Those quantiles of a normal are about four standard deviations apart.
            if spread == 0:
                spread = np.ptp(values[present])
            return cls(centre, float(reciprocal(np.array(spread))))
        levels, place, sizes = np.unique(values[present], return_inverse=True, return_counts=True)
        if len(levels) > MOST_LEVELS:
            return cls()
        means = np.bincount(place, label[present]) / sizes - label.mean()
        return cls(0.0, float(reciprocal(means[place].std())), levels, means)

    def code(self, values: Array) -> Array:
        """Return the `values` (rows,) as numbers. A gap, or a level that the sample lacked, becomes 0."""
        if self.levels is not None and self.means is not None:
            place = np.searchsorted(self.levels[:-1], values)
            values = np.where(self.levels[place] == values, self.means[place], 0.0)
        with np.errstate(all="ignore"):
            return np.clip(np.where(np.isfinite(values), (values - self.centre) * self.scale, 0.0), -_CLIP, _CLIP)


@dataclass
class ExtraTerms:
    """This class holds the chosen terms, with all that is needed to compute them on other rows."""

    codings: list[_Coding] = field(default_factory=list)
    """`codings` has one entry for each given column."""
    slopes: Array = field(default_factory=lambda: np.empty((0, 0)))
    """`slopes` has each linear fit's slopes on the coded columns, with the shape (fits, given columns)."""
    terms: list[Term] = field(default_factory=list)
    is_complete: bool = True
    """`is_complete` is false if the fit was still improving at the last term."""

    def variables(self, given: Given) -> Array:
        """Return the coded columns and then the linear fits, with the shape (variables, rows)."""
        coded = np.array([coding.code(values) for coding, values in zip(self.codings, given.values, strict=True)])
        return np.vstack([coded, self.slopes @ coded])

    def of(self, given: Given) -> list[Array]:
        """Return the values (rows,) of each term, on the rows of these given columns."""
        if not self.terms:
            return []
        variables = self.variables(given)
        return [term.of(variables) for term in self.terms]


def choose_terms(label: Array, given: Given, kind: LabelKind, groups: Array | None = None) -> ExtraTerms:
    """Return the terms that the regression of `label` (rows,) on the given columns needs besides its splines.

    `groups` has a code for each row's group. A term must then gain by the cluster-robust variance too.
    """
    columns = len(given.values)
    rows = given.values.shape[1]
    if rows < LEAST_ROWS or not columns:
        return ExtraTerms()
    group_numbers = None if groups is None else np.unique(groups, return_inverse=True)[1]
    basis = basis_of(given, groups=group_numbers)
    targets = kind.as_columns(label)
    commonest = np.argsort(-targets.var(axis=1), kind="stable")
    left = basis.residuals(kind.to_regress(label, given, basis)[commonest[:_MOST_LABEL_COLUMNS]])
    targets = targets[commonest[:_MOST_FITS]]

    chosen = _with_no_terms(given, targets)
    variables = chosen.variables(given)
    search = _Search(variables, columns)
    added = np.empty((MOST_TERMS, rows))  # Each chosen term adds one orthonormal direction to the basis.
    # There are more chances with more variables, and more degrees of freedom with more classes.
    least_gain = _LEAST_GAIN + 2 * math.log(len(variables)) + 3 * (len(left) - 1)
    while True:
        terms = search.most_promising(left)
        if not terms:
            return chosen
        directions = _new_directions(terms, variables, basis, added[: len(chosen.terms)])
        sums = directions @ left.T  # (terms, label columns)
        squares = left * left
        gains = _gains_in_variances(sums, directions, left, squares, group_numbers)
        needed_gain = least_gain - _LENIENCY if chosen.terms else least_gain
        is_real = gains > needed_gain
        if not is_real.any() or squares.mean() < _EXPLAINED * targets.var():
            return chosen
        if len(chosen.terms) == MOST_TERMS:
            chosen.is_complete = bool(gains.max() <= least_gain)
            return chosen
        best = int(((sums * sums).sum(axis=1) * is_real).argmax())
        added[len(chosen.terms)] = directions[best]
        left -= sums[best, :, None] * directions[best]
        chosen.terms.append(terms[best])
        search.allow_for(terms[best])


def _with_no_terms(given: Given, targets: Array) -> ExtraTerms:
    """Return the codings of the given columns, and the linear fit on them of each of the `targets` (fits, rows)."""
    columns = len(given.values)
    pairs = zip(given.values, given.is_category, strict=True)
    codings = [_Coding.of(values, is_category, targets[0]) for values, is_category in pairs]
    without_fits = ExtraTerms(codings, slopes=np.empty((0, columns)))
    if columns == 1:  # A linear fit on one column is that column over again.
        return without_fits
    centred = without_fits.variables(given)
    centred -= centred.mean(axis=1, keepdims=True)
    slopes = np.linalg.lstsq(centred @ centred.T, centred @ targets.T, rcond=_COLLINEAR)[0].T
    per_deviation = reciprocal((slopes @ centred).std(axis=1))
    return ExtraTerms(codings, slopes * per_deviation[:, None])


def _new_directions(terms: list[Term], variables: Array, basis: Basis, added: Array) -> Array:
    """Return what each term adds to the `basis` and to the directions `added` since, with the shape (terms, rows).

    Each has the length 1, or is all zeros if its term adds nothing.
    """
    raw = np.array([term.of(variables) for term in terms])
    new = basis.residuals(raw)
    new -= new @ added.T @ added
    squares = np.einsum("tr,tr->t", new, new)
    adds_something = squares > _COLLINEAR * np.einsum("tr,tr->t", raw, raw)
    new *= np.sqrt(reciprocal(squares * adds_something))[:, None]
    return new


def _gains_in_variances(sums: Array, directions: Array, left: Array, squares: Array, groups: Array | None) -> Array:
    """Return each direction's gain over the larger of its robust and its plain variance, with the shape (terms,).

    `sums` has the products of the `directions` with the residuals `left`, and `squares` the squares of those residuals.
    """
    if groups is None:
        robust = (directions * directions) @ squares.T  # (terms, label columns)
    else:
        robust = np.empty_like(sums)
        for term, column in np.ndindex(sums.shape):
            robust[term, column] = np.sum(np.bincount(groups, directions[term] * left[column]) ** 2)
    variance = np.maximum(robust, squares.mean(axis=1))
    return (sums * sums * reciprocal(variance)).sum(axis=1)


class _Search:
    """This class proposes the terms that are worth fitting exactly, from quick estimates of the gains of all."""

    def __init__(self, variables: Array, columns: int) -> None:
        """`variables` has the shape (variables, rows), and the first so many are the coded given `columns`."""
        coded = variables[:columns]
        self._coded = coded
        # The basis has a spline in each given column, but only a line in a linear fit.
        pieces = pieces_for(variables.shape[1], columns)
        self._cuts = [_Cuts(values, pieces if place < columns else 1) for place, values in enumerate(variables)]
        # This is 1 over the sum of squares of each product, below the diagonal so that each pair counts once.
        self._per_product = reciprocal((coded * coded) @ (coded * coded).T) * np.tri(columns, k=-1)

    def most_promising(self, left: Array) -> list[Term]:
        """Return the terms that seem to explain most of the residuals `left` (label columns, rows)."""
        candidates: list[_Candidate] = []
        for variable, cuts in enumerate(self._cuts):
            candidates += cuts.best(left, variable)
        candidates += self._best_products(left)
        candidates.sort(key=lambda candidate: -candidate.gain)
        terms = [candidate.term for candidate in candidates[:_CHECKED]]
        best_steps = [term for term in terms[:_REFINED] if term.shape == "step"]
        return terms + [self._cuts[step.variable].refined(step, left) for step in best_steps]

    def _best_products(self, left: Array) -> Iterator[_Candidate]:
        coded = self._coded
        columns = len(coded)
        gains = sum(((coded * column) @ coded.T) ** 2 for column in left) * self._per_product  # (columns, columns)
        count = min(_CHECKED, math.comb(columns, 2))
        for place in np.argsort(-gains, axis=None)[:count].tolist():
            yield _Candidate(gains.flat[place], Term("product", *divmod(place, columns)))

    def allow_for(self, term: Term) -> None:
        """Let later estimates for the term's variable allow for this term, which has been chosen."""
        if term.shape != "product":
            self._cuts[term.variable].allow_for(term)


class _Cuts:
    """This class estimates the gain of every cut of one variable at once, from sums over the bins between the cuts."""

    def __init__(self, values: Array, pieces: int) -> None:
        """`values` has the shape (rows,). The regression has a spline of so many `pieces` in them already."""
        self.values = values
        order = np.argsort(values)
        ascending = values[order]
        quantiles = np.unique(ascending[np.arange(1, _QUANTILES) * len(values) // _QUANTILES])
        self.cuts = quantiles[quantiles < ascending[-1]]  # (cuts,), one fewer than the bins
        bin_stops = np.searchsorted(ascending, self.cuts, side="right")
        self.sizes = np.diff(bin_stops, prepend=0, append=len(values))  # (bins,)
        self.bin = np.empty(len(values), np.intp)  # (rows,)
        self.bin[order] = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.centres = np.bincount(self.bin, values) / self.sizes  # (bins,)
        # These are the regression's terms in this variable so far, each at the centres of the bins.
        self.fitted = [np.ones(len(self.sizes)), *spline(self.centres, knots_of(ascending, pieces))]

    def allow_for(self, term: Term) -> None:
        self.fitted.append(term._replace(variable=0).of(self.centres[None]))

    def _above(self, by_bin: Array) -> Array:
        """Return Σ by_bin · term for a step and a hinge at each cut. The shape (..., bins) becomes (2, ..., cuts)."""
        steps = _sums_above(by_bin)
        hinges = _sums_above(by_bin * self.centres) - self.cuts * steps
        return np.array([steps, hinges])

    def best(self, left: Array, variable: int) -> Iterator[_Candidate]:
        """Yield the best step and the best hinge for the residuals `left`, allowing only for this variable's terms."""
        if len(self.cuts) < 2:
            return
        # A step is its own square. A hinge h = x − cut has Σh² = Σxh − cut·Σh.
        step_sums, hinge_sums = self._above(self.sizes + 0.0)
        hinge_squares = self._above(self.sizes * self.centres)[1] - self.cuts * hinge_sums
        squares = np.array([step_sums, hinge_squares])  # (2, cuts)
        # Weighting each bin by the root of its size makes a product over the bins equal one over the rows.
        root = np.sqrt(self.sizes)
        own = np.linalg.qr((np.array(self.fitted) * root).T).Q.T  # (fitted terms, bins), orthonormal
        new_squares = squares - (self._above(own * root) ** 2).sum(axis=1)
        adds_something = new_squares > _COLLINEAR * squares
        by_bin = np.array([np.bincount(self.bin, column) for column in left]) / root  # (label columns, bins)
        products = self._above((by_bin - by_bin @ own.T @ own) * root)  # (2, label columns, cuts)
        step_gains, hinge_gains = (products**2).sum(axis=1) * reciprocal(new_squares * adds_something)
        yield _Candidate(float(step_gains.max()), Term("step", variable, float(self.cuts[step_gains.argmax()])))
        yield _Candidate(float(hinge_gains.max()), Term("hinge", variable, float(self.cuts[hinge_gains.argmax()])))

    def refined(self, step: Term, left: Array) -> Term:
        """Move a step to the very row where the residuals `left` jump, within the neighbouring bins."""
        bin_below = np.searchsorted(self.cuts, step.at)
        rows = np.flatnonzero(np.abs(self.bin - bin_below - 0.5) < _NEARBY_BINS)
        rows = rows[np.argsort(self.values[rows])]
        values = self.values[rows]
        rows_before = np.arange(1, len(rows))
        sums_before = np.cumsum(left[:, rows] - left[:, rows].mean(axis=1, keepdims=True), axis=1)[:, :-1]
        can_cut = values[1:] > values[:-1]  # A step cannot fall inside a run of ties.
        gains = (sums_before * sums_before).sum(axis=0) / (rows_before * (len(rows) - rows_before)) * can_cut
        return step._replace(at=float(values[gains.argmax()]))


def _sums_above(by_bin: Array) -> Array:
    """Sum `by_bin` (..., bins) over the bins above each cut, which gives the shape (..., cuts)."""
    return np.cumsum(by_bin[..., :0:-1], axis=-1)[..., ::-1]
