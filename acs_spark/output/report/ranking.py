"""This module chooses the points and the colours by which the report and `plot` draw one measure's ranking."""

from __future__ import annotations

import numpy as np
import pandas as pd

KEPT_COLOUR = "#1f6fb2"
DROPPED_COLOUR = "#9aa5b1"
ACCENT_COLOUR = "#c8501e"
SERIES_COLOURS = (KEPT_COLOUR, ACCENT_COLOUR, "#2e8b57", "#8a5fbf")
"""The lines of a chart get these colours in turn."""
_POINTS = 300
"""A ranking is drawn at this many ranks, which keeps the chart small. The number is set by judgement."""


def thinned(scores: pd.DataFrame) -> pd.DataFrame:
    """Return a few hundred of one measure's rows, best first and evenly spaced in log rank.

    They include the rows on either side of the cut-off or, if there is no cut-off, the first retained ones.
    """
    last_kept = cut_rank(scores)
    # A feature can have a p-value and a rank, but no score.
    scored = scores[scores["score"].notna()].sort_values("rank")
    ranks = {last_kept, last_kept + 1}
    if len(scored):
        places = np.geomspace(1, len(scored), _POINTS).round().astype(int) - 1
        ranks.update(scored["rank"].to_numpy()[places])
    if not last_kept:
        ranks.update(scores["rank"][scores["retained"]][:_POINTS])
    return scored[scored["rank"].isin(ranks)]


def cut_rank(scores: pd.DataFrame) -> int:
    """Return the rank of the weakest retained feature, or 0 if better ones are left out, as in a joint set."""
    ranks = scores["rank"].to_numpy()[scores["retained"].to_numpy()]
    return len(ranks) if ranks.max(initial=0) == len(ranks) else 0
