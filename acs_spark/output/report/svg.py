"""This module draws axes, dots and text as inline SVG.

Colours are attributes, since a notebook has none of the report's style sheet. Places are in the units of a picture's
view box, with x running to the right and y running down.
"""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array

WIDTH = 480
HEIGHT = 270
# The axes of a chart enclose the area between these four edges. The margins hold the ticks and the axes' names.
LEFT = 60
RIGHT = 462
TOP = 14
BOTTOM = 228
GRID_COLOUR = "#88888840"
"""The grid is translucent, so that it suits a light page and a dark one."""
TEXT_DROP = 4
"""Text is set this far below a point, so that it looks level with that point."""
TICK_BASELINE = BOTTOM + 15
"""The ticks of the horizontal axis are written at this height."""
_TICK_INTERVALS = 5
"""A linear axis has about this many intervals between its ticks, or fewer."""
_TOOLTIP_LETTERS = 80
"""A dot's name is cut to this many letters, so that long names do not make the report large."""


class Figure(NamedTuple):
    """A figure is a chart in SVG, with its title and its caption in plain text."""

    title: str
    caption: str
    chart: str
    width: int = WIDTH


def short(value: float) -> str:
    """Write a number briefly, for a tick. A year keeps its four digits."""
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if max(size, 1e4) <= abs(value) < 1e12:
            return f"{value / size:.3g}{suffix}"
    return f"{value:.0f}" if 100 <= abs(value) < 1e4 else f"{value:.3g}"


class Axis:
    """An axis maps values to places in a picture, along one direction."""

    def __init__(self, values: Array, start: float, stop: float, *, log: bool = False, from_zero: bool = True) -> None:
        """Span the `values` (values,), with the lowest at the place `start` and the highest at `stop`.

        A `log` axis is for ranks, and begins at 1. A linear one reaches down to 0 at least, if it is `from_zero`.
        """
        self.start = start
        self.stop = stop
        self.log = log
        if log:
            self.low = 1.0
            self.high = float(values.max()) + 1
        else:
            self.low = min(0.0 if from_zero else math.inf, float(values.min()))
            self.high = float(values.max())
        if self.high <= self.low:
            self.high = self.low + max(1.0, abs(self.low))

    def place(self, values: Array | float) -> Array:
        """Return the place of each value, in the shape of `values`."""
        if self.log:
            share = np.log(values) / math.log(self.high)
        else:
            share = (np.asarray(values) - self.low) / (self.high - self.low)
        # A margin of 2% at each end keeps the dots off the edges.
        return self.start + (self.stop - self.start) * (0.02 + 0.96 * share)

    def ticks(self) -> Iterator[tuple[float, str]]:
        """Yield the place and the text of each tick."""
        if self.log:
            for value in 10.0 ** np.arange(math.floor(math.log10(self.high)) + 1):
                yield float(self.place(value)), f"{value:,.0f}"
        else:
            step = _round_step((self.high - self.low) / _TICK_INTERVALS)
            for value in step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1):
                yield float(self.place(value)), short(value)


def _round_step(least: float) -> float:
    """Return the first step that is at least this long, and is 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)


def picture(width: float, height: float, description: str, parts: Iterable[str]) -> str:
    """Return an SVG element that holds the `parts`. The `description` is for screen readers."""
    return (
        f'<svg viewBox="0 0 {width:.0f} {height:.0f}" role="img" aria-label="{html.escape(description)}" '
        f'font-size="11" fill="currentColor">{"".join(parts)}</svg>'
    )


def text(x: Any, y: Any, content: str, anchor: str = "middle", turn: int = 0) -> str:
    """Return text whose "start", "middle" or "end" is at (x, y), turned clockwise by `turn` degrees."""
    place = f'transform="translate({x:.1f} {y:.1f}) rotate({turn})"' if turn else f'x="{x:.1f}" y="{y:.1f}"'
    return f'<text {place} text-anchor="{anchor}">{html.escape(content)}</text>'


def shortened(name: str, letters: int) -> str:
    return name if len(name) <= letters else name[: letters - 1] + "…"


def grid_line(path: str) -> str:
    return f'<path class="grid" stroke="{GRID_COLOUR}" d="{path}"/>'


def right_edge(width: int) -> int:
    """Return where the axes end in a chart of this width, which has the usual margin."""
    return width - WIDTH + RIGHT


def chart(
    x: Axis | None, y: Axis, x_name: str, y_name: str, marks: Iterable[str], *, width: int = WIDTH, small: bool = False
) -> str:
    """Return a picture of the `marks` over a grid, with ticks and the names of the axes.

    Without `x`, the marks bring their own ticks. A `small` chart has no room for the name of y.
    """
    right = right_edge(width)
    parts = []
    for place, tick in y.ticks():
        parts.append(grid_line(f"M{LEFT} {place:.1f}H{right}"))
        parts.append(text(LEFT - 6, place + TEXT_DROP, tick, "end"))
    if x is not None:
        for place, tick in x.ticks():
            parts.append(grid_line(f"M{place:.1f} {TOP}V{BOTTOM}"))
            parts.append(text(place, TICK_BASELINE, tick))
    parts.append(text((LEFT + right) / 2, HEIGHT - 6, x_name))
    if not small:
        parts.append(text(12, (TOP + BOTTOM) / 2, y_name, turn=-90))
    return picture(width, HEIGHT, f"{y_name} against {x_name}", [*parts, *marks])


def dot(x: Any, y: Any, colour: str, name: str, radius: float = 3) -> str:
    """Return one dot, whose `name` shows when the pointer rests on it."""
    return (
        f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius:.3g}" '
        f'fill="{colour}"><title>{html.escape(name[:_TOOLTIP_LETTERS])}</title></circle>'
    )


def many_dots(xs: Array, ys: Array, colour: str, diameter: float, step: int = 1) -> str:
    """Return one path that draws a dot at each place. `xs` and `ys` have the shape (dots,).

    The places are rounded to a grid whose spacing is `step`, and dots that touch vertically become one stroke. That
    bounds the size of the path, however many dots there are.
    """
    column = np.rint(np.asarray(xs) / step).astype(np.int64)
    row = np.rint(np.asarray(ys) / step).astype(np.int64)
    if not len(column):
        return ""
    # An empty row at each end of the grid gives every stroke both a start and a stop.
    is_drawn = np.zeros((column.max() + 1, row.max() + 3), np.int8)
    is_drawn[column, row + 1] = 1
    changes = np.diff(is_drawn)
    columns, starts = np.nonzero(changes == 1)
    stops = np.nonzero(changes == -1)[1]
    lengths = stops - starts - 1
    strokes = map("M{} {}v{}".format, columns * step, starts * step, lengths * step)
    return f'<path stroke="{colour}" stroke-width="{diameter:.3g}" stroke-linecap="round" d="{"".join(strokes)}"/>'
