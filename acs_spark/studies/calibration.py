"""Do the p-values hold their level in the far tail, and still find what matters?"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.measures import BUILT_IN
from acs_spark.selection.rules import false_discovery_rule
from acs_spark.studies.base import Record, Study, markdown_table, score

LEVELS = (0.05, 1e-3, 1e-4, 1e-5)
LAYOUTS = ((30, 1, 20_000), (200, 1, 10_000), (200, 5, 10_000), (2000, 1, 2000), (2000, 25, 2000))
"""Rows, segments, and the features that one repetition draws."""
Draw = Callable[[Any, Any], Array]


def _counts(random: np.random.Generator, size: tuple[int, int]) -> Array:
    """Each column has its own mean, from 2 occurrences in all to 0.3 a row."""
    return random.poisson(np.geomspace(2 / size[1], 0.3, size[0])[:, None], size).astype(float)


def _few(random: np.random.Generator, rows: int, share: float) -> Array:
    """That share of the rows, and at least three."""
    return (random.permutation(rows) < max(3, round(share * rows))).astype(float)


FEATURES: dict[str, Draw] = {
    "normal": lambda random, size: random.standard_normal(size),
    "heavy-tailed": lambda random, size: random.standard_t(3, size),
    "binary": lambda random, size: (random.random(size) < 0.3).astype(float),
    "counts": _counts,
    "sparse": lambda random, size: random.exponential(size=size) * (random.random(size) < 0.05),
}
LABELS: dict[str, Draw] = {
    "normal": lambda random, rows: random.standard_normal(rows),
    "log-normal": lambda random, rows: random.lognormal(0, 1.5, rows),
    "mostly-zero": lambda random, rows: random.exponential(size=rows) * _few(random, rows, 0.1),
    "rare-class": lambda random, rows: _few(random, rows, 0.02),
    "two-class": lambda random, rows: _few(random, rows, 0.5),
}


def _p_values(x: Array, y: Array, **options: Any) -> dict[str, Array]:
    """Of every built-in measure. For `mv`, a normal label is cut into quartiles, and a skewed one gets a rare class."""
    cuts = [0.25, 0.5, 0.75] if y.min() < 0 else [0.5, 0.75, 0.95]
    classes = np.digitize(y, np.unique(np.quantile(y, cuts, method="lower")), right=True)
    found = score(x, y, [(name, "ACS") for name in BUILT_IN if name != "mv"], **options)
    found |= score(x, classes.astype(float), [("mv", "ACS")], **options)
    return {name: found[name, "ACS"].p_value for name in BUILT_IN}


class Calibration(Study):
    """Each repetition draws a label, and features that are independent of it."""

    repetitions = 10
    quick_repetitions = 1

    def settings(self) -> Sequence[str]:
        return [f"{feature} vs {label}" for feature in FEATURES for label in LABELS]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        (feature, label), seed, records = setting.split(" vs "), self.seed_of(repetition), []
        random = np.random.default_rng([seed, *setting.encode()])
        for rows, segments, features in LAYOUTS[: 3 if self.quick else None]:
            x, y = FEATURES[feature](random, (features, rows)).T, LABELS[label](random, rows)
            about = {"feature": feature, "label": label, "rows": rows, "segments": segments}
            for measure, p_values in _p_values(x, y, segments=segments, seed=seed).items():
                under = {str(level): int((p_values <= level).sum()) for level in LEVELS}
                records.append({**about, "measure": measure, "tests": int(np.isfinite(p_values).sum()), **under})
        return records

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """The share of p-values under α, over α: first for each kind of table, then for each layout."""

        def table(records: pd.DataFrame, keys: list[str]) -> str:
            sums = records.groupby([*keys, "measure"], sort=False)[["tests", *map(str, LEVELS[1:])]].sum()
            ratios = sums.iloc[:, 1:].div(sums["tests"], axis=0) / LEVELS[1:]
            cells = ratios.apply(lambda row: " / ".join(f"{ratio:.1f}" for ratio in row), axis=1)
            rows = records[keys].drop_duplicates().itertuples(index=False)
            return markdown_table(
                [*map(str.title, keys), *BUILT_IN],
                ([*row, *(cells[(*row, name)] for name in BUILT_IN)] for row in rows),
            )

        normal = records.query("feature == label == 'normal'")
        tables = table(records, ["feature", "label"]), table(records, ["rows", "segments"])
        return "\n\n".join([*tables, *(["Normal data:", table(normal, ["rows", "segments"])] if len(normal) else [])])


class Words(Study):
    """--fdr 0.1 on 2,000 rows of 5,000 word counts: against pure noise, and when 20 rare words matter."""

    repetitions = 50
    quick_repetitions = 2
    _ROWS, _WORDS, _TRUE = 2000, 5000, 20

    def settings(self) -> Sequence[str]:
        return ["2% ones", "10% ones", "log-normal"]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        from scipy import sparse

        random = np.random.default_rng([self.seed_of(repetition), *setting.encode()])
        means = np.maximum(0.3 / np.arange(1, self._WORDS + 1) ** 0.6, 0.002)
        x = random.poisson(means[:, None], (self._WORDS, self._ROWS)).astype(float)
        if setting == "log-normal":
            y, top = random.lognormal(size=self._ROWS), 100
        else:
            y = _few(random, self._ROWS, int(setting.partition("%")[0]) / 100)
            top = int(y.sum())
        noise = _p_values(sparse.csc_matrix(x.T), y)
        for word in x[-self._TRUE :]:  # each gains 15 occurrences among the highest labels
            word[random.choice(np.argsort(-y)[:top], 15, replace=False)] += 1
        return [
            {
                "label": setting,
                "measure": measure,
                "on_noise": int(false_discovery_rule(noise[measure], 0.1).sum()),
                "found": float(false_discovery_rule(p_values, 0.1)[-self._TRUE :].mean()),
            }
            for measure, p_values in _p_values(sparse.csc_matrix(x.T), y).items()
        ]

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """Each cell has the share of runs on noise that retain anything, and the share of true words found."""
        means = records.assign(any=records["on_noise"] > 0).groupby(["label", "measure"])[["any", "found"]].mean()
        return markdown_table(
            ["Label", *BUILT_IN],
            (
                [label, *("{:.0%} / {:.0%}".format(*means.loc[label, name]) for name in BUILT_IN)]
                for label in records["label"].unique()
            ),
        )
