"""This module draws the dot plot of --per-class: each class's best markers, and how each class expresses them.

A marker is a retained feature that is higher in its class than in the others. The plot has a row for each class and a
column for each marker. A dot's area shows the share of non-zero values, and its shade shows the mean.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.output.report import svg
from acs_spark.output.report.svg import TEXT_DROP, Figure
from acs_spark.statistics.scaling import reciprocal

_MOST_CLASSES = 24
"""One plot has at most this many classes, which keeps the names legible at the report's width."""
_MOST_COLUMNS = 48
"""One plot has at most this many markers in all, which is what fits beside the names at the report's width."""
_MOST_MARKERS = 5
"""One class has at most this many markers, even if the plot has room for more."""
_WIDTH = 1000
_SPACING = 17
"""The rows and the columns of dots stand this far apart."""
_NAMES_WIDTH = 160
"""The names of the classes take this much room on the left."""
_NAMES_HEIGHT = 108
"""The names of the markers take this much room at the top."""
_KEY_HEIGHT = 40
"""The key takes this much room at the bottom."""
_SHADES = ("#fbd9c4", "#f7b08a", "#ec8150", "#d2541f", "#a3300b")
"""The shades run from a marker's lowest mean in any class to its highest."""
_SIZES = 10
"""Dots come in only this many sizes, so that all those of one size and shade can share a path."""


def dot_plots(scores: pd.DataFrame, most: int) -> list[Figure]:
    """Draw the dot plots of one measure's rows, or none if the rows do not come from --per-class.

    Many classes are spread over several plots, up to `most`.
    """
    if "auc" not in scores:
        return []
    raised = scores[scores["retained"] & (scores["auc"] > 0.5)].sort_values("auc", ascending=False, kind="stable")
    best = raised.groupby("label", sort=False).head(_MOST_MARKERS)
    classes = scores["label"].unique()
    figures = []
    for shown in np.array_split(classes, math.ceil(len(classes) / _MOST_CLASSES))[:most]:
        per_class = min(_MOST_MARKERS, _MOST_COLUMNS // len(shown))
        markers = pd.concat([best[best["label"] == name].head(per_class) for name in shown])
        if markers.empty:
            continue
        caption = f"Each class's retained features with the highest AUC, up to {per_class}, in its outlined cells."
        if len(shown) < len(classes):
            caption += f" These are {len(shown)} of the {len(classes):,} classes."
        figures.append(Figure("Best markers", caption, _plot(scores, markers, list(shown)), _WIDTH))
    return figures


def _diameter(share: float) -> float:
    """Return the diameter of the dot whose area stands for this share."""
    return (_SPACING - 2) * math.sqrt(share)


def _plot(scores: pd.DataFrame, markers: pd.DataFrame, classes: list[str]) -> str:
    """Draw one plot. `markers` holds those rows of `scores` that get a column, in order."""
    xs = _NAMES_WIDTH + _SPACING * np.arange(1, len(markers) + 1)  # (markers,)
    ys = _NAMES_HEIGHT + _SPACING * np.arange(1, len(classes) + 1)  # (classes,)
    parts = []
    for y, name in zip(ys, classes, strict=True):
        parts.append(svg.text(_NAMES_WIDTH, y + TEXT_DROP, svg.shortened(name, letters=24), "end"))
    parts.append(svg.grid_line("".join(f"M{xs[0] - 8} {y}H{xs[-1] + 8}" for y in ys)))
    parts += _dots(scores, markers, classes, xs, ys)
    for x, marker in zip(xs, markers.itertuples(), strict=True):
        parts += _marker(marker, x, ys[classes.index(marker.label)])
    height = ys[-1] + _KEY_HEIGHT
    parts += _key(height - 12)
    return svg.picture(_WIDTH, height, "markers against classes", parts)


def _dots(scores: pd.DataFrame, markers: pd.DataFrame, classes: list[str], xs: Array, ys: Array) -> list[str]:
    """Draw a dot for each class and marker, at the places `xs` (markers,) and `ys` (classes,)."""
    features = markers["feature_index"]
    rows = scores[scores["feature_index"].isin(features)]
    # Both tables have the shape (all classes, markers), so that a shade means the same in every plot.
    means = rows.pivot(index="label", columns="feature_index", values="mean_in")[features]
    shares = rows.pivot(index="label", columns="feature_index", values="share_in")[features]
    above_lowest = (means.loc[classes] - means.min()).to_numpy()
    scaled = above_lowest * reciprocal((means.max() - means.min()).to_numpy())
    shades = np.rint(np.nan_to_num(scaled) * (len(_SHADES) - 1)).astype(int)  # (classes, markers)
    sizes = np.rint(np.nan_to_num(shares.loc[classes].to_numpy()) ** 0.5 * _SIZES).astype(int)  # (classes, markers)
    is_visible = sizes > 0
    styles = set(zip(shades[is_visible].tolist(), sizes[is_visible].tolist(), strict=True))
    paths = []
    for shade, size in sorted(styles):
        down, across = np.nonzero((shades == shade) & (sizes == size))
        paths.append(svg.many_dots(xs[across], ys[down], _SHADES[shade], _diameter((size / _SIZES) ** 2)))
    return paths


def _marker(marker: Any, x: Any, y: Any) -> list[str]:
    """Write a marker's name above its column, and outline its own class's dot at (x, y), which gets a tooltip."""
    name = svg.shortened(marker.feature, letters=15)
    tooltip = f"{name}: AUC {marker.auc:.3f}, non-zero in {marker.share_in:.0%} against {marker.share_out:.0%}"
    square = f"M{x - _SPACING / 2} {y - _SPACING / 2}h{_SPACING}v{_SPACING}h-{_SPACING}z"
    return [
        svg.text(x + 3, _NAMES_HEIGHT + TEXT_DROP, name, "start", turn=-70),
        f'<path fill="none" stroke="#888" d="{square}"/>',
        svg.dot(x, y, "transparent", tooltip, _SPACING / 2),
    ]


def _key(y: float) -> list[str]:
    """Draw the key to the sizes and then the key to the shades, on one line at the height `y`."""
    baseline = y + TEXT_DROP
    parts = [svg.text(_NAMES_WIDTH, baseline, "share of non-zero values", "end")]
    for place, share in enumerate((0.1, 0.5, 1.0)):
        x = _NAMES_WIDTH + _SPACING + 52 * place
        parts.append(svg.dot(x, y, "#888", "", _diameter(share) / 2))
        parts.append(svg.text(x + 10, baseline, f"{share:.0%}", "start"))
    shades_start = _NAMES_WIDTH + 400
    parts.append(svg.text(shades_start - 12, baseline, "mean, from the marker's lowest class", "end"))
    for place, shade in enumerate(_SHADES):
        parts.append(svg.dot(shades_start + _SPACING * place, y, shade, "", _diameter(1) / 2))
    parts.append(svg.text(shades_start + _SPACING * len(_SHADES) - 5, baseline, "to its highest", "start"))
    return parts
