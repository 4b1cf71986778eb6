"""The report's charts, as inline SVG of a bounded size."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.output.ranking import ACCENT_COLOUR, DROPPED_COLOUR, KEPT_COLOUR, SERIES_COLOURS, cut_rank, thinned

_WIDTH, _HEIGHT = 480, 270
_LEFT, _RIGHT, _TOP, _BOTTOM = 60, 462, 14, 228
_NAME_LETTERS = 80


def _short(value: float) -> str:
    """For a tick. A year keeps its four digits."""
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if max(size, 1e4) <= abs(value) < 1e12:
            return f"{value / size:.3g}{suffix}"
    return f"{value:.0f}" if 100 <= abs(value) < 1e4 else f"{value:.3g}"


class _Axis:
    def __init__(self, values: Array, start: float, stop: float, *, log: bool = False, from_zero: bool = True) -> None:
        self.start, self.stop, self.log = start, stop, log
        self.low = 1.0 if log else min(0.0 if from_zero else math.inf, float(values.min()))
        self.high = float(values.max()) + (1 if log else 0)
        if self.high <= self.low:
            self.high = self.low + max(1.0, abs(self.low))

    def place(self, values: Array | float) -> Array:
        share = (
            np.log(values) / math.log(self.high)
            if self.log
            else (np.asarray(values) - self.low) / (self.high - self.low)
        )
        return self.start + (self.stop - self.start) * (0.02 + 0.96 * share)

    def ticks(self) -> Iterator[tuple[float, str]]:
        if self.log:
            values = 10.0 ** np.arange(math.floor(math.log10(self.high)) + 1)
        else:
            rough = (self.high - self.low) / 5
            step = next(
                step for factor in (1, 2, 5, 10) if (step := factor * 10.0 ** math.floor(math.log10(rough))) >= rough
            )
            values = step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return ((float(self.place(value)), f"{value:,.0f}" if self.log else _short(value)) for value in values)


def _chart(x: _Axis | None, y: _Axis, x_name: str, y_name: str, marks: Iterable[str]) -> str:
    x_name, y_name = html.escape(x_name), html.escape(y_name)
    parts = [f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{y_name} against {x_name}">']
    for place, text in y.ticks():
        parts.append(
            f'<path class="grid" d="M{_LEFT} {place:.1f}H{_RIGHT}"/><text x="{_LEFT - 6}" y="{place + 4:.1f}" '
            f'text-anchor="end">{text}</text>'
        )
    for place, text in x.ticks() if x else ():
        parts.append(
            f'<path class="grid" d="M{place:.1f} {_TOP}V{_BOTTOM}"/><text x="{place:.1f}" y="{_BOTTOM + 15}" '
            f'text-anchor="middle">{text}</text>'
        )
    parts.append(f'<text x="{(_LEFT + _RIGHT) / 2}" y="{_HEIGHT - 6}" text-anchor="middle">{x_name}</text>')
    if x is not None:  # a small chart has no room for it
        middle = (_TOP + _BOTTOM) / 2
        parts.append(f'<text transform="translate(12 {middle}) rotate(-90)" text-anchor="middle">{y_name}</text>')
    return "".join([*parts, *marks, "</svg>"])


def _dot(x: float, y: float, colour: str, name: str) -> str:
    return (
        f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3" '
        f'fill="{colour}"><title>{html.escape(name[:_NAME_LETTERS])}</title></circle>'
    )


def ranking_chart(scores: pd.DataFrame, measure: str) -> str:
    points = thinned(scores)[::-1]
    if points.empty:
        return "<p>No feature could be scored.</p>"
    ranks, values = points["rank"].to_numpy(), points["score"].to_numpy()
    x, y = _Axis(ranks, _LEFT, _RIGHT, log=True), _Axis(values, _BOTTOM, _TOP)
    colours = np.where(points["retained"], KEPT_COLOUR, DROPPED_COLOUR)
    marks = list(map(_dot, x.place(ranks), y.place(values), colours, points["feature"]))
    if cut := cut_rank(scores):
        place = float(x.place(cut + 0.5))
        anchor, gap = ("end", -5) if place > _WIDTH / 2 else ("start", 5)
        marks.append(
            f'<path class="cut" d="M{place:.1f} {_TOP}V{_BOTTOM}"/><text class="cut" x="{place + gap:.1f}" '
            f'y="{_TOP + 10}" text-anchor="{anchor}">cut-off</text>'
        )
    return _chart(x, y, "rank", f"{measure} score", marks)


def agreement_chart(across: pd.DataFrame, up: pd.DataFrame, names: tuple[str, str], marked: Array) -> str:
    """One measure's scores against another's. Features that would cover each other are drawn once."""
    both = np.flatnonzero(across["score"].notna().to_numpy() & up["score"].notna().to_numpy())
    if not len(both):
        return ""
    xs, ys = across["score"].to_numpy()[both], up["score"].to_numpy()[both]
    x, y = _Axis(xs, _LEFT, _RIGHT), _Axis(ys, _BOTTOM, _TOP)
    xs, ys = x.place(xs), y.place(ys)
    layer = np.where(marked, 2, up["retained"].to_numpy() | across["retained"].to_numpy())[both]
    spots = np.unique((layer * _WIDTH + xs // 6) * _HEIGHT + ys // 6, return_index=True)[1]
    colours = np.array([DROPPED_COLOUR, KEPT_COLOUR, ACCENT_COLOUR])[layer[spots]]
    marks = map(_dot, xs[spots], ys[spots], colours, up["feature"].to_numpy()[both[spots]])
    return _chart(x, y, f"{names[0]} score", f"{names[1]} score", marks)


def effect_chart(effect: Mapping[str, Any]) -> str:
    """The label against a feature's bins, which are evenly spaced, with 95% intervals."""
    series, count = effect["series"], len(effect["bins"])
    low, high = (end(np.array([line[part] for line in series])) for end, part in ((np.min, "low"), (np.max, "high")))
    y = _Axis(np.array([low, high]), _BOTTOM, _TOP + 12, from_zero=False)
    xs = _LEFT + (np.arange(count) + 0.5) * (_RIGHT - _LEFT) / count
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
            _dot(x, at, colour, f"{line['name']}: {mean:.4g} in {rows:,} rows")
            for x, at, mean, rows in zip(series_xs, means, line["mean"], effect["rows"], strict=True)
        ]
        name = html.escape(line["name"][:44] if len(series) == 1 else line["name"].removeprefix("share of ")[:10])
        marks.append(f'<text x="{_LEFT + 100 * place}" y="{_TOP}" style="fill:{colour}">{name}</text>')
    if effect["is_category"]:  # names take turns on two lines
        ticks = [
            (x, 15 + 17 * (place % 2), name[:9]) for place, (x, name) in enumerate(zip(xs, effect["bins"], strict=True))
        ]
    else:
        ticks = [(x, 17, _short(value)) for x, value in zip(xs, effect["bins"], strict=True)][:: 1 + (count > 6)]
    marks += [
        f'<text x="{x:.1f}" y="{_BOTTOM + down}" text-anchor="middle">{html.escape(text)}</text>'
        for x, down, text in ticks
    ]
    return _chart(
        None,
        y,
        "" if effect["is_category"] else "median of each bin",
        series[0]["name"][:26] if len(series) == 1 else "share",
        marks,
    )
