"""This module checks MLlib's selection modes, and applies them to the scores that `screen` gives."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from acs_spark.errors import ScreeningError
from acs_spark.selection.rules import Rule

DEFAULT_THRESHOLDS = {
    "numTopFeatures": 50,
    "percentile": 0.1,
    "fpr": 0.05,
    "fdr": 0.05,
    "fwe": 0.05,
    "threshold": None,
    "auxiliary": None,
}
"""Each selection mode is mapped to its default threshold, or to None if it has none. The defaults are MLlib's."""
P_VALUE_MODES = ("fpr", "fdr", "fwe")


class Selection(NamedTuple):
    """A selection is one of MLlib's selection modes with its threshold."""

    mode: str
    level: float
    """`level` is the threshold: a count, a share, a significance level or a score, as the mode requires."""

    @classmethod
    def checked(cls, mode: str, level: float | None) -> Selection:
        """Return the selection, or refuse a threshold that does not suit the mode."""
        if level is None:
            raise ScreeningError(f"selectionMode {mode!r} has no default. Set selectionThreshold.")
        if mode in ("numTopFeatures", "auxiliary") and (level < 1 or level % 1):
            raise ScreeningError(f"With {mode}, selectionThreshold must be a whole number of at least 1, not {level}.")
        if mode in ("percentile", *P_VALUE_MODES) and not 0 <= level <= 1:
            raise ScreeningError(f"With {mode}, selectionThreshold must be from 0 to 1, not {level}.")
        return cls(mode, level)

    def screen_options(self, joint: bool, level_was_set: bool) -> dict[str, Any]:
        """Return the options by which `screen` is to retain features."""
        if joint:
            if self.mode != "numTopFeatures":
                raise ScreeningError(
                    f"joint stops by itself, or at numTopFeatures. It cannot go with selectionMode {self.mode!r}."
                )
            return {"joint": True, "top_k": int(self.level) if level_was_set else None}
        if self.mode == "auxiliary":
            return {"auxiliary": int(self.level)}
        # Any rule would serve here, because `retained` applies the mode to the scores afterwards.
        return {"top_k": 1}

    def retained(self, scores: pd.DataFrame, fdr_method: str, rank_by: str) -> Any:
        """Return whether the mode retains each row of `scores`, with the shape (features,).

        Every mode except fpr and fwe is one of the rules of `screen`.
        """
        p_values = scores["p_value"].to_numpy()
        if self.mode == "fpr":
            return p_values < self.level
        if self.mode == "fwe":
            tests = max(1, np.isfinite(p_values).sum())
            return p_values < self.level / tests
        if self.mode == "auxiliary":  # `screen` has applied this rule already.
            return scores["retained"]
        if self.mode == "numTopFeatures":
            rule = Rule("top_k", int(self.level), rank_by=rank_by)
        elif self.mode == "percentile":
            rule = Rule("top_k", int(self.level * len(scores)), rank_by=rank_by)
        else:
            rule = Rule(self.mode, self.level, fdr_method)
        return rule.keeps(scores["score"].to_numpy(), scores["rank"].to_numpy(), p_values, None)
