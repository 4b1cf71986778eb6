"""The charts of every report: ranked scores, two measures' agreement, and effects. Their size is bounded."""

from __future__ import annotations

import html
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


def ranking_chart(scores: pd.DataFrame, measure: str) -> str:
    points = thinned(scores)[::-1]
    if points.empty:
        return "<p>No feature could be scored.</p>"
    ranks, values = points["rank"].to_numpy(), points["score"].to_numpy()
    x, y = Axis(ranks, LEFT, RIGHT, log=True), Axis(values, BOTTOM, TOP)
    colours = np.where(points["retained"], KEPT_COLOUR, DROPPED_COLOUR)
    marks = list(map(dot, x.place(ranks), y.place(values), colours, points["feature"]))
    if cut := cut_rank(scores):
        place = float(x.place(cut + 0.5))
        anchor, gap = ("end", -5) if place > WIDTH / 2 else ("start", 5)
        marks.append(
            f'<path class="cut" d="M{place:.1f} {TOP}V{BOTTOM}"/><text class="cut" x="{place + gap:.1f}" '
            f'y="{TOP + 10}" text-anchor="{anchor}">cut-off</text>'
        )
    return chart(x, y, "rank", f"{measure} score", marks)


def agreement_chart(across: pd.DataFrame, up: pd.DataFrame, names: tuple[str, str], marked: Array) -> str:
    """One measure's scores against another's. Features that would cover each other are drawn once."""
    both = np.flatnonzero(across["score"].notna().to_numpy() & up["score"].notna().to_numpy())
    if not len(both):
        return ""
    xs, ys = across["score"].to_numpy()[both], up["score"].to_numpy()[both]
    x, y = Axis(xs, LEFT, RIGHT), Axis(ys, BOTTOM, TOP)
    xs, ys = x.place(xs), y.place(ys)
    layer = np.where(marked, 2, up["retained"].to_numpy() | across["retained"].to_numpy())[both]
    spots = np.unique((layer * WIDTH + xs // 6) * HEIGHT + ys // 6, return_index=True)[1]
    colours = np.array([DROPPED_COLOUR, KEPT_COLOUR, ACCENT_COLOUR])[layer[spots]]
    marks = map(dot, xs[spots], ys[spots], colours, up["feature"].to_numpy()[both[spots]])
    return chart(x, y, f"{names[0]} score", f"{names[1]} score", marks)


def effect_chart(effect: Mapping[str, Any]) -> str:
    """The label against a feature's bins, which are evenly spaced, with 95% intervals."""
    series, count = effect["series"], len(effect["bins"])
    low, high = (end(np.array([line[part] for line in series])) for end, part in ((np.min, "low"), (np.max, "high")))
    y = Axis(np.array([low, high]), BOTTOM, TOP + 12, from_zero=False)
    xs = LEFT + (np.arange(count) + 0.5) * (RIGHT - LEFT) / count
    marks = []
    for place, (line, colour) in enumerate(zip(series, SERIES_COLOURS, strict=False)):
        series_xs, (means, lows, highs) = (
            xs + 5 * place - 2.5 * (len(series) - 1),
            (y.place(np.array(line[part])) for part in ("mean", "low", "high")),
        )
        bars = "".join(
            f"M{x:.1f} {bottom:.1f}V{top:.1f}" for x, bottom, top in zip(series_xs, lows, highs, strict=True)
        )
        curve = (
            ""
            if effect["is_category"]
            else "M" + "L".join(f"{x:.1f} {at:.1f}" for x, at in zip(series_xs, means, strict=True))
        )
        marks.append(f'<path class="effect" stroke="{colour}" d="{bars}{curve}"/>')
        marks += [
            dot(x, at, colour, f"{line['name']}: {mean:.4g} in {rows:,} rows")
            for x, at, mean, rows in zip(series_xs, means, line["mean"], effect["rows"], strict=True)
        ]
        name = html.escape(line["name"][:44] if len(series) == 1 else line["name"].removeprefix("share of ")[:10])
        marks.append(f'<text x="{LEFT + 100 * place}" y="{TOP}" style="fill:{colour}">{name}</text>')
    if effect["is_category"]:  # names take turns on two lines
        ticks = [
            (x, 15 + 17 * (place % 2), name[:9]) for place, (x, name) in enumerate(zip(xs, effect["bins"], strict=True))
        ]
    else:
        ticks = [(x, 17, short(value)) for x, value in zip(xs, effect["bins"], strict=True)][:: 1 + (count > 6)]
    marks += [text(x, BOTTOM + down, tick) for x, down, tick in ticks]
    return chart(
        None,
        y,
        "" if effect["is_category"] else "median of each bin",
        series[0]["name"][:26] if len(series) == 1 else "share",
        marks,
        small=True,
    )
