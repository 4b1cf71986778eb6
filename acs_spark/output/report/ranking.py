"""What the report and `plot` draw of one measure's ranking."""

from __future__ import annotations

import numpy as np
import pandas as pd

KEPT_COLOUR, DROPPED_COLOUR, ACCENT_COLOUR = "#1f6fb2", "#9aa5b1", "#c8501e"
SERIES_COLOURS = (KEPT_COLOUR, ACCENT_COLOUR, "#2e8b57", "#8a5fbf")
_POINTS = 300


def thinned(scores: pd.DataFrame) -> pd.DataFrame:
    """A few hundred rows, evenly spaced in log rank, with those either side of the cut-off."""
    last_kept = cut_rank(scores)
    # A feature can have a p-value and a rank, but no score.
    scored = scores[scores["score"].notna()].sort_values("rank")
    places = np.geomspace(1, max(len(scored), 1), _POINTS).round().astype(int) - 1
    ranks = {*scored["rank"].to_numpy()[places[: _POINTS if len(scored) else 0]], last_kept, last_kept + 1}
    ranks |= set() if last_kept else set(scores["rank"][scores["retained"]][:_POINTS])
    return scored[scored["rank"].isin(ranks)]


def cut_rank(scores: pd.DataFrame) -> int:
    """The rank of the weakest retained feature. 0 if better ones are left out, as in a joint set."""
    ranks = scores["rank"].to_numpy()[scores["retained"].to_numpy()]
    return len(ranks) if ranks.max(initial=0) == len(ranks) else 0
