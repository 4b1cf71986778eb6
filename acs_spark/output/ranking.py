"""What the report and `plot` draw of one measure's ranking."""

from __future__ import annotations

import numpy as np
import pandas as pd

KEPT_COLOUR, DROPPED_COLOUR, ACCENT_COLOUR = "#1f6fb2", "#9aa5b1", "#c8501e"
SERIES_COLOURS = (KEPT_COLOUR, ACCENT_COLOUR, "#2e8b57", "#8a5fbf")
_POINTS = 300


def thinned(scores: pd.DataFrame) -> pd.DataFrame:
    """A few hundred rows, evenly spaced in log rank, with those either side of the cut-off."""
    scored = int((scores["status"] == "ok").sum())
    last_kept = cut_rank(scores)
    ranks = {*np.geomspace(1, max(scored, 1), _POINTS).round().astype(int), last_kept, last_kept + 1}
    ranks |= set() if last_kept else set(scores["rank"][scores["retained"]][:_POINTS])
    return scores[scores["rank"].isin(ranks) & (scores["rank"] <= scored)].sort_values("rank")


def cut_rank(scores: pd.DataFrame) -> int:
    """The rank of the weakest retained feature. 0 if better ones are left out, as in a joint set."""
    ranks = scores["rank"].to_numpy()[scores["retained"].to_numpy()]
    return len(ranks) if ranks.max(initial=0) == len(ranks) else 0
