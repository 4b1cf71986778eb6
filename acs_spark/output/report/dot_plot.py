"""The dot plot of --per-class: each class's best markers, and how each class expresses them."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from acs_spark.output.report import svg
from acs_spark.output.report.svg import Figure
from acs_spark.statistics.scaling import reciprocal

_CLASSES, _COLUMNS, _MOST_MARKERS = 24, 48, 5
"""In one plot, and for one class. They keep the names legible at the report's width."""
_WIDTH, _CELL, _NAMES_WIDTH, _NAMES_HEIGHT, _KEY_HEIGHT = 1000, 17, 160, 108, 40
_SHADES = ("#fbd9c4", "#f7b08a", "#ec8150", "#d2541f", "#a3300b")
_SIZES = 10


def dot_plots(scores: pd.DataFrame, most: int) -> list[Figure]:
    """Of one measure's rows, if they are of --per-class. Many classes are spread over several plots, up to `most`."""
    if "auc" not in scores:
        return []
    raised = scores[scores["retained"] & (scores["auc"] > 0.5)].sort_values("auc", ascending=False, kind="stable")
    best = raised.groupby("label", sort=False).head(_MOST_MARKERS)
    classes, figures = scores["label"].unique(), []
    for shown in np.array_split(classes, math.ceil(len(classes) / _CLASSES))[:most]:
        each = min(_MOST_MARKERS, _COLUMNS // len(shown))
        markers = pd.concat([best[best["label"] == name].head(each) for name in shown])
        if not markers.empty:
            which = f" These are {len(shown)} of the {len(classes):,} classes." if len(shown) < len(classes) else ""
            caption = (
                f"Each class's retained features with the highest AUC, up to {each}, in its outlined cells.{which}"
            )
            figures.append(Figure("Best markers", caption, _plot(scores, markers, list(shown)), _WIDTH))
    return figures


def _diameter(share: float) -> float:
    """The area stands for the share."""
    return (_CELL - 2) * math.sqrt(share)


def _plot(scores: pd.DataFrame, markers: pd.DataFrame, classes: list[str]) -> str:
    rows = scores[scores["feature_index"].isin(markers["feature_index"])]
    means, shares = (
        rows.pivot(index="label", columns="feature_index", values=name)[markers["feature_index"]]
        for name in ("mean_in", "share_in")
    )
    scaled = (means.loc[classes] - means.min()).to_numpy() * reciprocal((means.max() - means.min()).to_numpy())
    shade = np.rint(np.nan_to_num(scaled) * (len(_SHADES) - 1)).astype(int)
    size = np.rint(np.nan_to_num(shares.loc[classes].to_numpy()) ** 0.5 * _SIZES).astype(int)
    xs, ys = (
        _NAMES_WIDTH + _CELL * np.arange(1, len(markers) + 1),
        _NAMES_HEIGHT + _CELL * np.arange(1, len(classes) + 1),
    )
    parts = [svg.text(_NAMES_WIDTH, y + 4, svg.shortened(name, 24), "end") for y, name in zip(ys, classes, strict=True)]
    parts.append(svg.grid_line("".join(f"M{xs[0] - 8} {y}H{xs[-1] + 8}" for y in ys)))
    for of_shade, of_size in sorted(set(zip(shade[size > 0].tolist(), size[size > 0].tolist(), strict=True))):
        down, across = np.nonzero((shade == of_shade) & (size == of_size))
        parts.append(svg.many_dots(xs[across], ys[down], _SHADES[of_shade], _diameter((of_size / _SIZES) ** 2)))
    for x, marker in zip(xs, markers.itertuples(), strict=True):
        y, name = ys[classes.index(marker.label)], svg.shortened(marker.feature, 15)
        about = f"{name}: AUC {marker.auc:.3f}, non-zero in {marker.share_in:.0%} against {marker.share_out:.0%}"
        parts += [
            svg.text(x + 3, _NAMES_HEIGHT + 4, name, "start", turn=-70),
            f'<path fill="none" stroke="#888" d="M{x - _CELL / 2} {y - _CELL / 2}h{_CELL}v{_CELL}h-{_CELL}z"/>',
            svg.dot(x, y, "transparent", about, _CELL / 2),
        ]
    return svg.picture(_WIDTH, ys[-1] + _KEY_HEIGHT, "markers against classes", parts + _key(ys[-1] + _KEY_HEIGHT - 12))


def _key(y: float) -> list[str]:
    parts = [svg.text(_NAMES_WIDTH, y + 4, "share of non-zero values", "end")]
    for place, share in enumerate((0.1, 0.5, 1.0)):
        x = _NAMES_WIDTH + _CELL + 52 * place
        parts += [svg.dot(x, y, "#888", "", _diameter(share) / 2), svg.text(x + 10, y + 4, f"{share:.0%}", "start")]
    start = _NAMES_WIDTH + 400
    parts.append(svg.text(start - 12, y + 4, "mean, from the marker's lowest class", "end"))
    parts += [svg.dot(start + _CELL * place, y, shade, "", _diameter(1) / 2) for place, shade in enumerate(_SHADES)]
    return [*parts, svg.text(start + _CELL * len(_SHADES) - 5, y + 4, "to its highest", "start")]
