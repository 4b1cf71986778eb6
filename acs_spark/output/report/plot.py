"""This module draws a ranking with Matplotlib, which is optional."""

from __future__ import annotations

from typing import Any

import pandas as pd

from acs_spark.errors import ScreeningError, listing
from acs_spark.output.report.ranking import ACCENT_COLOUR, DROPPED_COLOUR, KEPT_COLOUR, cut_rank, thinned


def plot_ranking(scores: pd.DataFrame, measure: str, ax: Any) -> Any:
    """Draw one measure's scores against their ranks, and return the axes. If `ax` is None, start a new figure."""
    of_measure = scores[scores["measure"] == measure]
    if of_measure.empty:
        raise ScreeningError(
            f"This result has no measure {measure!r}. Choose from {listing(scores['measure'].unique().tolist())}."
        )
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ScreeningError("plot() needs Matplotlib. Install it with: pip install matplotlib") from error
        ax = pyplot.subplots(figsize=(7, 4), layout="constrained")[1]
    points = thinned(of_measure)
    for kept, name, colour in ((False, "dropped", DROPPED_COLOUR), (True, "retained", KEPT_COLOUR)):
        part = points[points["retained"] == kept]
        ax.plot(part["rank"], part["score"], "o", markersize=4, color=colour, label=name)
    cut = cut_rank(of_measure)
    if cut:
        ax.axvline(cut + 0.5, color=ACCENT_COLOUR, linestyle="--", label="cut-off")
    ax.set(xscale="log", xlabel="rank", ylabel=f"{measure} score")
    ax.legend(frameon=False)
    return ax
