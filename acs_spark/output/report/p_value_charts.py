"""The Manhattan plot and the Q-Q plot of a scan, as geneticists read them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.output.inflation import factor_of
from acs_spark.output.report import svg
from acs_spark.output.report.ranking import ACCENT_COLOUR, DROPPED_COLOUR, KEPT_COLOUR
from acs_spark.output.report.svg import BOTTOM, LEFT, RIGHT, TOP, WIDTH, Axis, Figure
from acs_spark.output.run_record import Inflation

_LEAST_FEATURES = 100
"""A scan of fewer columns is read more easily from its table."""
_GENOME_WIDE = 5e-8
_HIGHEST = 40
"""Of −log₁₀ p. One far stronger feature would flatten all the others."""
_WIDE = 2 * WIDTH
_NAMED, _NAME_ROOM, _TICK_ROOM = 10, 90, 14
_Y_NAME = "−log₁₀ p"


def p_value_figures(scores: pd.DataFrame, inflation: Inflation | None = None) -> list[Figure]:
    """Of one measure's rows, if they are of genotypes or of a long scan with covariates. Labels are drawn together."""
    is_long_scan = "effect" in scores and scores["feature_index"].max() + 1 >= _LEAST_FEATURES
    tested = scores[scores["p_value"].notna()] if "chromosome" in scores or is_long_scan else scores[:0]
    if tested.empty:
        return []
    heights = -np.log10(np.maximum(tested["p_value"].to_numpy(float), 10.0**-_HIGHEST))
    return [_manhattan(tested, heights), _quantiles(heights, inflation)]


def _along_genome(tested: pd.DataFrame) -> tuple[Array, Array, list[tuple[float, str]]]:
    """Each variant's place from 0 to 1, its chromosome's number, and each chromosome's middle and name."""
    numbers, names = pd.factorize(tested["chromosome"])
    position = tested["position"].astype(float).groupby(numbers)
    # A .bim file may give every position as 0.
    within = position.cumcount() if position.max().max() <= 0 else position.obj - position.transform("min")
    lengths = within.groupby(numbers).max().to_numpy() + 1
    spans = lengths + 0.1 * lengths.mean()
    starts, total = np.cumsum(spans) - spans, spans.sum()
    middles = list(zip((starts + lengths / 2) / total, map(str, names), strict=True))
    return (starts[numbers] + within.to_numpy()) / total, numbers, middles


def _apart(places: Array, room: float) -> Iterator[int]:
    """The first of the places, then the first that is clear of it, and so on."""
    left = np.arange(len(places))
    while len(left):
        yield int(left[0])
        left = left[np.abs(places[left] - places[left[0]]) > room]


def _manhattan(tested: pd.DataFrame, heights: Array) -> Figure:
    right, has_genome = _WIDE - WIDTH + RIGHT, "chromosome" in tested
    if has_genome:
        along, stripe, middles = _along_genome(tested)
        x, line, meaning = Axis(np.array([1.0]), LEFT, right), _GENOME_WIDE, "genome-wide significance"
        ticks = x.place(np.array([middle for middle, _ in middles]))
        marks = [svg.text(ticks[at], BOTTOM + 15, svg.shortened(middles[at][1], 5)) for at in _apart(ticks, _TICK_ROOM)]
    else:
        along, stripe, marks = tested["feature_index"].to_numpy(), np.zeros(len(tested), int), []
        x, line, meaning = Axis(along, LEFT, right), 0.05 / len(tested), "Bonferroni's bound for 0.05"
    y = Axis(np.array([heights.max(), -math.log10(line)]), BOTTOM, TOP + 10)
    xs, ys, is_kept = x.place(along), y.place(heights), tested["retained"].to_numpy()
    layer = np.where(is_kept, 2, stripe % 2)
    for number, colour in enumerate([KEPT_COLOUR, DROPPED_COLOUR, ACCENT_COLOUR]):
        marks.append(svg.many_dots(xs[layer == number], ys[layer == number], colour, 4.5, step=3))
    marks.append(
        f'<path stroke="{ACCENT_COLOUR}" stroke-dasharray="4 3" d="M{LEFT} {y.place(-math.log10(line)):.1f}H{right}"/>'
    )
    best = np.flatnonzero(is_kept)
    best = best[np.argsort(tested["p_value"].to_numpy()[best], kind="stable")]
    for at in best[list(_apart(xs[best], _NAME_ROOM))[:_NAMED]]:
        name = svg.shortened(tested["feature"].iloc[at], 14)
        marks.append(svg.text(min(xs[at], _WIDE - _NAME_ROOM / 2), ys[at] - 7, name))
    caption = f"Retained features are orange. The line is {meaning}, p = {line:.1g}."
    caption += f" The axis ends at {_HIGHEST}." if heights.max() >= _HIGHEST else ""
    x_name = "chromosome" if has_genome else "feature index"
    return Figure(
        "Manhattan plot", caption, svg.chart(None if has_genome else x, y, x_name, _Y_NAME, marks, width=_WIDE), _WIDE
    )


def _quantiles(heights: Array, inflation: Inflation | None) -> Figure:
    from scipy import special

    count, observed = len(heights), np.sort(heights)[::-1]
    expected = -np.log10((np.arange(count) + 0.5) / count)
    # The i-th smallest of n uniform values has the distribution Beta(i, n + 1 − i).
    ranks = np.unique(np.geomspace(1, count, 40).astype(int))
    upper, lower = (-np.log10(special.betaincinv(ranks, count + 1 - ranks, share)) for share in (0.025, 0.975))
    x, y = Axis(expected, LEFT, RIGHT), Axis(np.array([observed[0], upper[0]]), BOTTOM, TOP)
    across, up = x.place(expected[np.append(ranks, ranks[::-1]) - 1]), y.place(np.append(upper, lower[::-1]))
    diagonal = f"M{x.place(0):.1f} {y.place(0):.1f}L{across[0]:.1f} {y.place(expected[0]):.1f}"
    marks = [
        f'<path fill="{svg.GRID_COLOUR}" d="M{"L".join(map("{:.0f} {:.0f}".format, across, up))}Z"/>',
        f'<path stroke="{ACCENT_COLOUR}" d="{diagonal}"/>',
        svg.many_dots(x.place(expected), y.place(observed), KEPT_COLOUR, 4.5),
    ]
    caption = f"Noise follows the line, in the 95% band. {_about_inflation(heights, inflation)}"
    return Figure("Q-Q plot", caption, svg.chart(x, y, f"expected {_Y_NAME}", f"observed {_Y_NAME}", marks))


def _about_inflation(heights: Array, inflation: Inflation | None) -> str:
    """A result of an earlier release has no recorded `inflation`, so all its p-values count."""
    inflation = inflation or {"factor": factor_of(10**-heights), "features": len(heights)}
    if inflation["factor"] is None:
        return "Too few features are common for an inflation factor λ, and the tests of rare ones are discrete."
    among = f" among the {inflation['features']:,} common ones" if inflation["features"] < len(heights) else ""
    return (
        f"The inflation factor λ is {inflation['factor']:.2f}{among}. Well above 1, it points to a missing covariate, "
        "to related rows, or to very many true effects."
    )
