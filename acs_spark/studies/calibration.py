"""These studies ask whether the p-values hold their level in the far tail, and still find what matters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.measures import BUILT_IN
from acs_spark.selection.rules import false_discovery_rule
from acs_spark.studies.base import Record, Study, markdown_table, score


class Size(NamedTuple):
    """A size is that of one table which a repetition draws, with the number of segments in which it is scored."""

    rows: int
    segments: int
    features: int


LEVELS = (0.05, 1e-3, 1e-4, 1e-5)
"""The p-values at or under each of these levels are counted. The report leaves out the first."""
SIZES = (Size(30, 1, 20_000), Size(200, 1, 10_000), Size(200, 5, 10_000), Size(2000, 1, 2000), Size(2000, 25, 2000))
"""A repetition draws one table of each size."""
_QUICK_SIZES = SIZES[:3]
Draw = Callable[[Any, Any], Array]
"""A draw makes values from a random generator and a shape: (features, rows) for features, or the rows of a label."""


def _counts(random: np.random.Generator, size: tuple[int, int]) -> Array:
    """Draw Poisson counts with the shape (features, rows). The features' means run from 2 in all to 0.3 a row."""
    features, rows = size
    return random.poisson(np.geomspace(2 / rows, 0.3, features)[:, None], size).astype(float)


def _few(random: np.random.Generator, rows: int, share: float) -> Array:
    """Return 1 for a random `share` of the rows, but for at least three, and 0 for the rest, with the shape (rows,)."""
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
    """Return each built-in measure's p-values, with the shape (features,), for x with the shape (rows, features).

    `mv` needs classes, so for it a normal label is cut into quartiles, and a skewed one gets a rare class.
    """
    quantiles = [0.25, 0.5, 0.75] if y.min() < 0 else [0.5, 0.75, 0.95]
    cuts = np.unique(np.quantile(y, quantiles, method="lower"))
    classes = np.digitize(y, cuts, right=True)  # (rows,)
    found = score(x, y, [(name, "ACS") for name in BUILT_IN if name != "mv"], **options)
    found |= score(x, classes.astype(float), [("mv", "ACS")], **options)
    return {name: found[name, "ACS"].p_value for name in BUILT_IN}


def _ratio_table(records: pd.DataFrame, keys: list[str]) -> str:
    """Tabulate each measure's share of p-values under α, divided by α, for each combination of the columns `keys`."""
    levels = LEVELS[1:]
    level_columns = list(map(str, levels))
    sums = records.groupby([*keys, "measure"], sort=False)[["tests", *level_columns]].sum()
    ratios = sums[level_columns].div(sums["tests"], axis=0) / levels
    entries = ratios.apply(lambda row: " / ".join(f"{ratio:.1f}" for ratio in row), axis=1)
    rows = []
    for combination in records[keys].drop_duplicates().itertuples(index=False):
        rows.append([*combination, *(entries[(*combination, name)] for name in BUILT_IN)])
    return markdown_table([*map(str.title, keys), *BUILT_IN], rows)


class Calibration(Study):
    """This study counts the small p-values of features that are drawn independently of the label."""

    repetitions = 10
    quick_repetitions = 1

    def settings(self) -> Sequence[str]:
        return [f"{feature} vs {label}" for feature in FEATURES for label in LABELS]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        feature, label = setting.split(" vs ")
        seed = self.seed_of(repetition)
        random = self.random_of(setting, repetition)
        records = []
        for size in _QUICK_SIZES if self.quick else SIZES:
            x = FEATURES[feature](random, (size.features, size.rows)).T  # (rows, features)
            y = LABELS[label](random, size.rows)
            about = {"feature": feature, "label": label, "rows": size.rows, "segments": size.segments}
            for measure, p_values in _p_values(x, y, segments=size.segments, seed=seed).items():
                under = {str(level): int((p_values <= level).sum()) for level in LEVELS}
                records.append({**about, "measure": measure, "tests": int(np.isfinite(p_values).sum()), **under})
        return records

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """Report the share of p-values under α, divided by α: first for each kind of table, then for each size."""
        parts = [_ratio_table(records, ["feature", "label"]), _ratio_table(records, ["rows", "segments"])]
        normal = records.query("feature == label == 'normal'")
        if len(normal):
            parts += ["Normal data:", _ratio_table(normal, ["rows", "segments"])]
        return "\n\n".join(parts)


class Words(Study):
    """This study runs --fdr 0.1 on 2,000 rows of 5,000 word counts: on pure noise, and when 20 rare words matter."""

    repetitions = 50
    quick_repetitions = 2
    _ROWS = 2000
    _WORDS = 5000
    _TRUE_WORDS = 20
    _ADDED_OCCURRENCES = 15
    """Each true word gains this many occurrences among the rows with the highest labels."""
    _FDR = 0.1

    def settings(self) -> Sequence[str]:
        return ["2% ones", "10% ones", "log-normal"]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        from scipy import sparse

        random = self.random_of(setting, repetition)
        # A word's mean count falls as a power of its rank, so the true words, which come last, are the rarest.
        means = np.maximum(0.3 / np.arange(1, self._WORDS + 1) ** 0.6, 0.002)  # (words,)
        x = random.poisson(means[:, None], (self._WORDS, self._ROWS)).astype(float)  # (words, rows)
        if setting == "log-normal":
            y = random.lognormal(size=self._ROWS)
            high_rows = 100
        else:
            percent_ones = int(setting.partition("%")[0])
            y = _few(random, self._ROWS, percent_ones / 100)
            high_rows = int(y.sum())
        on_noise = _p_values(sparse.csc_matrix(x.T), y)
        highest = np.argsort(-y)[:high_rows]
        for word in x[-self._TRUE_WORDS :]:
            word[random.choice(highest, self._ADDED_OCCURRENCES, replace=False)] += 1
        return [
            {
                "label": setting,
                "measure": measure,
                "on_noise": int(false_discovery_rule(on_noise[measure], self._FDR).sum()),
                "found": float(false_discovery_rule(p_values, self._FDR)[-self._TRUE_WORDS :].mean()),
            }
            for measure, p_values in _p_values(sparse.csc_matrix(x.T), y).items()
        ]

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """Report the share of runs on noise that retain anything, and then the share of true words that are found."""
        means = records.assign(any=records["on_noise"] > 0).groupby(["label", "measure"])[["any", "found"]].mean()
        rows = []
        for label in records["label"].unique():
            entries = ["{:.0%} / {:.0%}".format(*means.loc[label, name]) for name in BUILT_IN]
            rows.append([label, *entries])
        return markdown_table(["Label", *BUILT_IN], rows)
