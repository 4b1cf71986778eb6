"""Do the p-values hold their level? Each repetition draws a label and features that are independent of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.studies.base import Record, Study, markdown_table, score

ROWS, FEATURES = 1000, 1000
LEVELS = (0.05, 0.01, 0.001)
MEASURES = ("pearson", "kendall", "spearman", "sirs", "dcor", "mv")
LAYOUTS = {"m = 1": (1, "ACS"), "m = 25": (25, "ACS"), "m = 10, R = 3": (10, "rACS")}
_DRAWS: dict[str, Callable[[np.random.Generator, Any], Array]] = {
    "normal": lambda random, size: random.standard_normal(size),
    "heavy-tailed": lambda random, size: random.standard_t(3, size),
    "binary": lambda random, size: (random.random(size) < 0.3).astype(float),
    "tied": lambda random, size: random.poisson(2, size).astype(float),
    "sparse": lambda random, size: random.exponential(size=size) * (random.random(size) < 0.05),
    "skewed": lambda random, size: random.lognormal(0, 1.5, size),
    "rare": lambda random, size: (random.random(size) < 0.02).astype(float),
}
_PAIRS = [
    *((feature, "normal") for feature in ("normal", "heavy-tailed", "binary", "tied", "sparse")),
    *((both, both) for both in ("heavy-tailed", "binary", "tied")),
    ("sparse", "binary"),
    ("normal", "skewed"),
    ("sparse", "skewed"),
    ("sparse", "rare"),
]


def _classes(y: Array) -> Array:
    """For `mv`, a continuous label is cut into quartiles."""
    return y if len(np.unique(y)) < 20 else np.digitize(y, np.quantile(y, [0.25, 0.5, 0.75])).astype(float)


class Calibration(Study):
    quick_repetitions = 4

    def settings(self) -> Sequence[str]:
        return [" vs ".join(pair) for pair in _PAIRS[: 5 if self.quick else None]]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        feature, label = setting.split(" vs ")
        seed = self.seed_of(repetition)
        random = np.random.default_rng([seed, *setting.encode()])
        x, y = _DRAWS[feature](random, (FEATURES, ROWS)).T, _DRAWS[label](random, ROWS)
        records = []
        for layout, (segments, method) in LAYOUTS.items():
            found = score(x, y, [(measure, method) for measure in MEASURES[:-1]], segments=segments, seed=seed)
            found |= score(x, _classes(y), [("mv", method)], segments=segments, seed=seed)
            for (measure, _), scores in found.items():
                rates = {str(level): float((scores.p_value <= level).mean()) for level in LEVELS}
                records.append({"feature": feature, "label": label, "layout": layout, "measure": measure, **rates})
        return records

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """Each cell is the rejection rate over the nominal level, in the worst of the layouts."""
        rates = (
            records.groupby(["feature", "label", "measure", "layout"], sort=False)[list(map(str, LEVELS))].mean()
            / LEVELS
        )
        worst = rates.groupby(["feature", "label", "measure"]).max()

        def cell(ratios: pd.Series) -> str:
            return " / ".join(f"**{ratio:.1f}**" if ratio > 1.5 else f"{ratio:.1f}" for ratio in ratios)

        pairs = records[["feature", "label"]].drop_duplicates().itertuples(index=False)
        return markdown_table(
            ["Feature", "Label", *MEASURES],
            ([*pair, *(cell(worst.loc[(*pair, measure)]) for measure in MEASURES)] for pair in pairs),
        )
