"""This module draws the charts of every report: ranked scores, two measures' agreement, and effects.

Each chart is SVG, and its size is bounded however many features there are.
"""

from __future__ import annotations

import html
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.output.report.ranking import (
    ACCENT_COLOUR,
    DROPPED_COLOUR,
    KEPT_COLOUR,
    SERIES_COLOURS,
    cut_rank,
    thinned,
)
from acs_spark.output.report.svg import BOTTOM, HEIGHT, LEFT, RIGHT, TOP, WIDTH, Axis, chart, dot, short, text

_SPOT_SIZE = 6
"""The chart of agreement draws one dot of each colour in a square of this side, which is a dot's diameter."""
_SERIES_SPACING = 5
"""The lines of an effect stand this far apart within a bin, so that their intervals do not cover each other."""
_LEGEND_SPACING = 100
"""The names of an effect's lines start this far apart, so that four fit across the chart."""
_MOST_BINS_ALL_TICKED = 6
"""A chart of an effect with more bins than this has room for a number under only every other one."""


def ranking_chart(scores: pd.DataFrame, measure: str) -> str:
    """Draw one measure's scores against their ranks, with the cut-off if there is one."""
    # The best are drawn last, so that they lie on top.
    points = thinned(scores)[::-1]
    if points.empty:
        return "<p>No feature could be scored.</p>"
    ranks = points["rank"].to_numpy()
    values = points["score"].to_numpy()
    x = Axis(ranks, LEFT, RIGHT, log=True)
    y = Axis(values, BOTTOM, TOP)
    colours = np.where(points["retained"], KEPT_COLOUR, DROPPED_COLOUR)
    marks = list(map(dot, x.place(ranks), y.place(values), colours, points["feature"]))
    cut = cut_rank(scores)
    if cut:
        marks.append(_cut_off(float(x.place(cut + 0.5))))
    return chart(x, y, "rank", f"{measure} score", marks)


def _cut_off(place: float) -> str:
    """Draw a vertical line at this place, with its name on the side that has more room."""
    is_on_the_right = place > WIDTH / 2
    anchor = "end" if is_on_the_right else "start"
    name_place = place - 5 if is_on_the_right else place + 5
    return (
        f'<path class="cut" d="M{place:.1f} {TOP}V{BOTTOM}"/><text class="cut" x="{name_place:.1f}" '
        f'y="{TOP + 10}" text-anchor="{anchor}">cut-off</text>'
    )


def agreement_chart(across: pd.DataFrame, up: pd.DataFrame, names: tuple[str, str], marked: Array) -> str:
    """Draw one measure's scores `up` against another's `across`. Features that would cover each other are drawn once.

    Both tables have a row for each feature, in one order. `marked` (features,) says which get the accent colour.
    """
    scored = np.flatnonzero(across["score"].notna().to_numpy() & up["score"].notna().to_numpy())
    if not len(scored):
        return ""
    scores_across = across["score"].to_numpy()[scored]
    scores_up = up["score"].to_numpy()[scored]
    x = Axis(scores_across, LEFT, RIGHT)
    y = Axis(scores_up, BOTTOM, TOP)
    xs = x.place(scores_across)
    ys = y.place(scores_up)
    is_retained = up["retained"].to_numpy() | across["retained"].to_numpy()
    # The layers are 0 for dropped, 1 for retained and 2 for marked. A higher one is drawn later, and so on top.
    layer = np.where(marked, 2, is_retained)[scored]
    spot = (layer * WIDTH + xs // _SPOT_SIZE) * HEIGHT + ys // _SPOT_SIZE
    drawn = np.unique(spot, return_index=True)[1]
    colours = np.array([DROPPED_COLOUR, KEPT_COLOUR, ACCENT_COLOUR])[layer[drawn]]
    marks = map(dot, xs[drawn], ys[drawn], colours, up["feature"].to_numpy()[scored[drawn]])
    return chart(x, y, f"{names[0]} score", f"{names[1]} score", marks)


def effect_chart(effect: Mapping[str, Any]) -> str:
    """Draw the label against a feature's bins, which are evenly spaced, with 95% intervals.

    `effect` is one entry of the `effects` in run.json, which `effects.effects_of` describes.
    """
    series = effect["series"]
    bins = len(effect["bins"])
    lowest = np.min([line["low"] for line in series])
    highest = np.max([line["high"] for line in series])
    # The axis stops short of the top, where the legend stands.
    y = Axis(np.array([lowest, highest]), BOTTOM, TOP + 12, from_zero=False)
    centres = LEFT + (np.arange(bins) + 0.5) * (RIGHT - LEFT) / bins  # (bins,)
    marks = []
    for place, (line, colour) in enumerate(zip(series, SERIES_COLOURS, strict=False)):
        xs = centres + _SERIES_SPACING * place - _SERIES_SPACING / 2 * (len(series) - 1)
        marks += _effect_line(effect, line, xs, y, colour)
        name = line["name"][:44] if len(series) == 1 else line["name"].removeprefix("share of ")[:10]
        legend_x = LEFT + _LEGEND_SPACING * place
        marks.append(f'<text x="{legend_x}" y="{TOP}" style="fill:{colour}">{html.escape(name)}</text>')
    marks += _bin_ticks(effect, centres)
    x_name = "" if effect["is_category"] else "median of each bin"
    y_name = series[0]["name"][:26] if len(series) == 1 else "share"
    return chart(None, y, x_name, y_name, marks, small=True)


def _effect_line(effect: Mapping[str, Any], line: Mapping[str, Any], xs: Array, y: Axis, colour: str) -> list[str]:
    """Draw one line of an effect as a dot and an interval at each of the places `xs` (bins,).

    The dots are joined, unless the bins are the levels of a category.
    """
    means = y.place(np.array(line["mean"]))
    lows = y.place(np.array(line["low"]))
    highs = y.place(np.array(line["high"]))
    path = "".join(f"M{x:.1f} {low:.1f}V{high:.1f}" for x, low, high in zip(xs, lows, highs, strict=True))
    if not effect["is_category"]:
        path += "M" + "L".join(f"{x:.1f} {height:.1f}" for x, height in zip(xs, means, strict=True))
    marks = [f'<path class="effect" stroke="{colour}" d="{path}"/>']
    for x, height, mean, rows in zip(xs, means, line["mean"], effect["rows"], strict=True):
        marks.append(dot(x, height, colour, f"{line['name']}: {mean:.4g} in {rows:,} rows"))
    return marks


def _bin_ticks(effect: Mapping[str, Any], centres: Array) -> list[str]:
    """Write each bin's level or median under its place in `centres` (bins,)."""
    bins = list(zip(centres, effect["bins"], strict=True))
    if effect["is_category"]:
        # The names take turns on two lines, so that they have more room.
        baselines = itertools.cycle((BOTTOM + 15, BOTTOM + 32))
        return [text(x, next(baselines), name[:9]) for x, name in bins]
    if len(bins) > _MOST_BINS_ALL_TICKED:
        bins = bins[::2]
    return [text(x, BOTTOM + 17, short(median)) for x, median in bins]
