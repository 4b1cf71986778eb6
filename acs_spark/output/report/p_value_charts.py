"""This module draws the Manhattan plot and the Q-Q plot of a scan, as geneticists read them.

A test's height is its −log₁₀ p. Throughout, `tested` holds the rows of the scores that have a p-value, and `heights`
holds their heights, with the shape (tests,).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.output.inflation import factor_of
from acs_spark.output.report import svg
from acs_spark.output.report.ranking import ACCENT_COLOUR, DROPPED_COLOUR, KEPT_COLOUR
from acs_spark.output.report.svg import BOTTOM, LEFT, RIGHT, TOP, WIDTH, Axis, Figure
from acs_spark.output.run_record import Inflation

_LEAST_FEATURES = 100
"""A scan of fewer columns than this is read more easily from its table."""
_GENOME_WIDE = 5e-8
"""Geneticists call a p-value under this significant across the genome."""
_HIGHEST = 40
"""A height is cut to this, since one far stronger feature would flatten all the others."""
_MANHATTAN_WIDTH = 2 * WIDTH
_MOST_NAMED = 10
"""The Manhattan plot names at most this many of the retained features."""
_NAME_ROOM = 90
"""Two features are both named only if they stand more than this far apart, so that their names do not overlap."""
_TICK_ROOM = 14
"""Two chromosomes both get a tick only if their middles stand more than this far apart."""
_CHROMOSOME_SPACE = 0.1
"""The space between two chromosomes is this share of their mean length."""
_DOT_DIAMETER = 4.5
_BAND_POINTS = 40
"""The band of the Q-Q plot is computed at this many ranks, which is enough for it to look smooth."""
_Y_NAME = "−log₁₀ p"


class _Genome(NamedTuple):
    """A genome lays the chromosomes end to end, on a scale from 0 to 1."""

    places: Array
    """`places` holds the place of each test's variant, with the shape (tests,)."""
    chromosomes: Array
    """`chromosomes` numbers each test's chromosome from 0, with the shape (tests,)."""
    middles: Array
    """`middles` holds the middle of each chromosome, with the shape (chromosomes,)."""
    names: list[str]


def p_value_figures(scores: pd.DataFrame, inflation: Inflation | None = None) -> list[Figure]:
    """Draw both plots of one measure's rows, if they come from genotypes or from a long scan with covariates.

    Any other rows get no plot. Several labels are drawn together.
    """
    is_long_scan = "effect" in scores and scores["feature_index"].max() + 1 >= _LEAST_FEATURES
    if "chromosome" not in scores and not is_long_scan:
        return []
    tested = scores[scores["p_value"].notna()]
    if tested.empty:
        return []
    heights = -np.log10(np.maximum(tested["p_value"].to_numpy(float), 10.0**-_HIGHEST))
    return [_manhattan(tested, heights), _quantiles(heights, inflation)]


def _along_genome(tested: pd.DataFrame) -> _Genome:
    """Lay out the tested variants, with the chromosomes in order of first appearance."""
    numbers, names = pd.factorize(tested["chromosome"])
    positions = tested["position"].astype(float)
    by_chromosome = positions.groupby(numbers)
    # A .bim file may give every position as 0. The variants are then spaced evenly.
    lacks_positions = by_chromosome.max().max() <= 0
    within = by_chromosome.cumcount() if lacks_positions else positions - by_chromosome.transform("min")
    lengths = within.groupby(numbers).max().to_numpy() + 1  # (chromosomes,)
    spans = lengths + _CHROMOSOME_SPACE * lengths.mean()
    starts = np.cumsum(spans) - spans
    total = spans.sum()
    return _Genome(
        places=(starts[numbers] + within.to_numpy()) / total,
        chromosomes=numbers,
        middles=(starts + lengths / 2) / total,
        names=list(map(str, names)),
    )


def _apart(places: Array, room: float) -> Iterator[int]:
    """Yield the index of each of the `places` (places,) that is more than `room` from all those yielded before it."""
    remaining = np.arange(len(places))
    while len(remaining):
        first = remaining[0]
        yield int(first)
        remaining = remaining[np.abs(places[remaining] - places[first]) > room]


def _manhattan(tested: pd.DataFrame, heights: Array) -> Figure:
    """Draw each test's height against its variant's place in the genome, or else against its feature's index."""
    right = svg.right_edge(_MANHATTAN_WIDTH)
    has_genome = "chromosome" in tested
    if has_genome:
        genome = _along_genome(tested)
        x = Axis(np.array([1.0]), LEFT, right)
        xs = x.place(genome.places)
        stripes = genome.chromosomes % 2
        marks = _chromosome_ticks(genome, x)
        threshold = _GENOME_WIDE
        meaning = "genome-wide significance"
    else:
        indices = tested["feature_index"].to_numpy()
        x = Axis(indices, LEFT, right)
        xs = x.place(indices)
        stripes = np.zeros(len(tested), int)
        marks = []
        threshold = 0.05 / len(tested)
        meaning = "Bonferroni's bound for 0.05"
    line_height = -math.log10(threshold)
    # The axis stops short of the top, to leave room for a name above the highest dot.
    y = Axis(np.array([heights.max(), line_height]), BOTTOM, TOP + 10)
    ys = y.place(heights)
    # The chromosomes take turns in layers 0 and 1, and the retained features lie on top of both.
    layers = np.where(tested["retained"].to_numpy(), 2, stripes)
    for layer, colour in enumerate([KEPT_COLOUR, DROPPED_COLOUR, ACCENT_COLOUR]):
        marks.append(svg.many_dots(xs[layers == layer], ys[layers == layer], colour, _DOT_DIAMETER, step=3))
    line = f"M{LEFT} {y.place(line_height):.1f}H{right}"
    marks.append(f'<path stroke="{ACCENT_COLOUR}" stroke-dasharray="4 3" d="{line}"/>')
    marks += _names_of_the_best(tested, xs, ys)
    caption = f"Retained features are orange. The line is {meaning}, p = {threshold:.1g}."
    if heights.max() >= _HIGHEST:
        caption += f" The axis ends at {_HIGHEST}."
    x_name = "chromosome" if has_genome else "feature index"
    chart = svg.chart(None if has_genome else x, y, x_name, _Y_NAME, marks, width=_MANHATTAN_WIDTH)
    return Figure("Manhattan plot", caption, chart, _MANHATTAN_WIDTH)


def _chromosome_ticks(genome: _Genome, x: Axis) -> list[str]:
    """Write each chromosome's name under its middle, where there is room."""
    places = x.place(genome.middles)
    return [
        svg.text(places[index], svg.TICK_BASELINE, svg.shortened(genome.names[index], letters=5))
        for index in _apart(places, _TICK_ROOM)
    ]


def _names_of_the_best(tested: pd.DataFrame, xs: Array, ys: Array) -> list[str]:
    """Write the names of the best retained features above their dots, which stand at `xs` and `ys` (tests,)."""
    retained = np.flatnonzero(tested["retained"].to_numpy())
    best_first = retained[np.argsort(tested["p_value"].to_numpy()[retained], kind="stable")]
    named = best_first[list(_apart(xs[best_first], _NAME_ROOM))[:_MOST_NAMED]]
    rightmost = _MANHATTAN_WIDTH - _NAME_ROOM / 2
    marks = []
    for row in named:
        name = svg.shortened(tested["feature"].iloc[row], letters=14)
        marks.append(svg.text(min(xs[row], rightmost), ys[row] - 7, name))
    return marks


def _quantiles(heights: Array, inflation: Inflation | None) -> Figure:
    """Draw the Q-Q plot: the sorted heights against those that noise would give, with a 95% band around them."""
    from scipy import special

    count = len(heights)
    observed = np.sort(heights)[::-1]
    expected = -np.log10((np.arange(count) + 0.5) / count)
    # The i-th smallest of n uniform values has the distribution Beta(i, n + 1 − i).
    ranks = np.unique(np.geomspace(1, count, _BAND_POINTS).astype(int))
    upper = -np.log10(special.betaincinv(ranks, count + 1 - ranks, 0.025))
    lower = -np.log10(special.betaincinv(ranks, count + 1 - ranks, 0.975))
    x = Axis(expected, LEFT, RIGHT)
    y = Axis(np.array([observed[0], upper[0]]), BOTTOM, TOP)
    # The outline of the band runs along its upper edge, and back along its lower one.
    band_xs = x.place(expected[np.append(ranks, ranks[::-1]) - 1])
    band_ys = y.place(np.append(upper, lower[::-1]))
    band = "L".join(map("{:.0f} {:.0f}".format, band_xs, band_ys))
    diagonal = f"M{x.place(0):.1f} {y.place(0):.1f}L{band_xs[0]:.1f} {y.place(expected[0]):.1f}"
    marks = [
        f'<path fill="{svg.GRID_COLOUR}" d="M{band}Z"/>',
        f'<path stroke="{ACCENT_COLOUR}" d="{diagonal}"/>',
        svg.many_dots(x.place(expected), y.place(observed), KEPT_COLOUR, _DOT_DIAMETER),
    ]
    caption = f"Noise follows the line, in the 95% band. {_about_inflation(heights, inflation)}"
    return Figure("Q-Q plot", caption, svg.chart(x, y, f"expected {_Y_NAME}", f"observed {_Y_NAME}", marks))


def _about_inflation(heights: Array, inflation: Inflation | None) -> str:
    """Return the caption's sentences on the inflation factor."""
    if not inflation:
        # A result of an earlier release has no recorded `inflation`, so all its p-values count.
        inflation = {"factor": factor_of(10**-heights), "features": len(heights)}
    if inflation["factor"] is None:
        return "Too few features are common for an inflation factor λ, and the tests of rare ones are discrete."
    among = f" among the {inflation['features']:,} common ones" if inflation["features"] < len(heights) else ""
    return (
        f"The inflation factor λ is {inflation['factor']:.2f}{among}. Well above 1, it points to a missing covariate, "
        "to related rows, or to very many true effects."
    )
