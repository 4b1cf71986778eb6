"""Axes, dots and text as inline SVG. Colours are attributes, since a notebook has none of the report's style sheet."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array

WIDTH, HEIGHT = 480, 270
LEFT, RIGHT, TOP, BOTTOM = 60, 462, 14, 228
GRID_COLOUR = "#88888840"
"""Translucent, so that it suits a light page and a dark one."""
_NAME_LETTERS = 80


class Figure(NamedTuple):
    title: str
    caption: str
    chart: str
    width: int = WIDTH


def short(value: float) -> str:
    """For a tick. A year keeps its four digits."""
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if max(size, 1e4) <= abs(value) < 1e12:
            return f"{value / size:.3g}{suffix}"
    return f"{value:.0f}" if 100 <= abs(value) < 1e4 else f"{value:.3g}"


class Axis:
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
        return ((float(self.place(value)), f"{value:,.0f}" if self.log else short(value)) for value in values)


def picture(width: float, height: float, description: str, parts: Iterable[str]) -> str:
    return (
        f'<svg viewBox="0 0 {width:.0f} {height:.0f}" role="img" aria-label="{html.escape(description)}" '
        f'font-size="11" fill="currentColor">{"".join(parts)}</svg>'
    )


def text(x: Any, y: Any, content: str, anchor: str = "middle", turn: int = 0) -> str:
    place = f'transform="translate({x:.1f} {y:.1f}) rotate({turn})"' if turn else f'x="{x:.1f}" y="{y:.1f}"'
    return f'<text {place} text-anchor="{anchor}">{html.escape(content)}</text>'


def shortened(name: str, letters: int) -> str:
    return name if len(name) <= letters else name[: letters - 1] + "…"


def grid_line(path: str) -> str:
    return f'<path class="grid" stroke="{GRID_COLOUR}" d="{path}"/>'


def chart(
    x: Axis | None, y: Axis, x_name: str, y_name: str, marks: Iterable[str], *, width: int = WIDTH, small: bool = False
) -> str:
    """Without `x`, the marks bring their own ticks. A `small` chart has no room for the name of y."""
    parts, right = [], width - WIDTH + RIGHT
    for place, tick in y.ticks():
        parts += [grid_line(f"M{LEFT} {place:.1f}H{right}"), text(LEFT - 6, place + 4, tick, "end")]
    for place, tick in x.ticks() if x else ():
        parts += [grid_line(f"M{place:.1f} {TOP}V{BOTTOM}"), text(place, BOTTOM + 15, tick)]
    parts.append(text((LEFT + right) / 2, HEIGHT - 6, x_name))
    if not small:
        parts.append(text(12, (TOP + BOTTOM) / 2, y_name, turn=-90))
    return picture(width, HEIGHT, f"{y_name} against {x_name}", [*parts, *marks])


def dot(x: Any, y: Any, colour: str, name: str, radius: float = 3) -> str:
    """The `name` shows when the pointer rests on it."""
    return (
        f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius:.3g}" '
        f'fill="{colour}"><title>{html.escape(name[:_NAME_LETTERS])}</title></circle>'
    )


def many_dots(xs: Array, ys: Array, colour: str, diameter: float, step: int = 1) -> str:
    """Rounded to a grid of `step`, where dots that touch vertically become one stroke. So the size is bounded."""
    column, row = (np.rint(np.asarray(places) / step).astype(np.int64) for places in (xs, ys))
    if not len(column):
        return ""
    is_drawn = np.zeros((column.max() + 1, row.max() + 3), np.int8)
    is_drawn[column, row + 1] = 1
    (columns, starts), (_, stops) = (np.nonzero(np.diff(is_drawn) == edge) for edge in (1, -1))
    strokes = map("M{} {}v{}".format, columns * step, starts * step, (stops - starts - 1) * step)
    return f'<path stroke="{colour}" stroke-width="{diameter:.3g}" stroke-linecap="round" d="{"".join(strokes)}"/>'
