"""Tables with many rows for each patient: do --groups hold the level and keep the power, and is the warning right?"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.studies.base import Record, Study, markdown_table, screened


class Grouped(NamedTuple):
    x: Any
    y: Array
    groups: Array
    options: dict[str, Any]


def _values(random: Any, groups: Array, columns: int, memory: float = 0.0) -> Array:
    """A normal value for the group, plus noise for the row that keeps `memory` of the row before."""
    noise = random.standard_normal((len(groups), columns))
    for row in np.flatnonzero(np.diff(groups) == 0) + 1 if memory else ():
        noise[row] = memory * noise[row - 1] + np.sqrt(1 - memory**2) * noise[row]
    return random.standard_normal((groups.max() + 1, columns))[groups] + noise


def _noise(
    sizes: Callable[[Any], Any], *, varies: bool, memory: float = 0.0, **options: Any
) -> Callable[[Any, int], Grouped]:
    def draw(random: Any, features: int) -> Grouped:
        counts = sizes(random)
        groups = np.repeat(np.arange(len(counts)), counts)
        y = _values(random, groups, 1, memory)[:, 0] if varies else random.standard_normal(len(counts))[groups]
        return Grouped(_values(random, groups, features, memory), y, groups, options)

    return draw


def _unequal(random: Any) -> Array:
    return np.ceil(random.lognormal(2, 1.5, 80)).astype(int)


def _sparse_counts(random: Any, features: int) -> Grouped:
    from scipy import sparse

    groups = np.repeat(np.arange(200), 10)
    rates = np.geomspace(0.005, 0.2, features) * random.lognormal(size=(200, features))
    y = (random.permutation(200) < 10)[groups] + 0.0
    return Grouped(sparse.csr_matrix(random.poisson(rates[groups]) + 0.0), y, groups, {})


def _classes(random: Any, features: int) -> Grouped:
    x, y, groups, _ = _noise(lambda random: [60] * 30, varies=True)(random, features)
    return Grouped(x, np.digitize(y, [-1, 0, 1, 2.5]), groups, {"label_type": "classes"})


def _survival(random: Any, features: int) -> Grouped:
    x, y, groups, _ = _noise(lambda random: [20] * 60, varies=True)(random, features)
    time, end = random.exponential(np.exp(y)), random.exponential(2, len(y))
    return Grouped(x, np.minimum(time, end), groups, {"event": time < end})


def _given(sizes: Callable[[Any], Any]) -> Callable[[Any, int], Grouped]:
    """The label and every feature follow a column of the group and a column of the row."""

    def draw(random: Any, features: int) -> Grouped:
        x, y, groups, _ = _noise(sizes, varies=True)(random, features)
        age, dose = random.standard_normal(groups.max() + 1)[groups], _values(random, groups, 1)[:, 0]
        table = pd.DataFrame(x + (age + dose)[:, None]).assign(age=age, dose=dose)
        return Grouped(table, y + age + dose, groups, {"given": ["age", "dose"]})

    return draw


NOISE: dict[str, Callable[[Any, int], Grouped]] = {
    "60 groups of 20": _noise(lambda random: [20] * 60, varies=False),
    "label varies in groups": _noise(lambda random: [20] * 60, varies=True),
    "20 groups of 100": _noise(lambda random: [100] * 20, varies=False),
    "unequal groups": _noise(_unequal, varies=False),
    "unequal groups, label varies": _noise(_unequal, varies=True),
    "sparse counts, rare class": _sparse_counts,
    "autocorrelated": _noise(lambda random: [40] * 40, varies=True, memory=0.9),
    "five classes": _classes,
    "survival": _survival,
    "given": _given(lambda random: [20] * 60),
    "given, unequal groups": _given(_unequal),
    "six segments": _noise(lambda random: [20] * 60, varies=True, segments=6),
    "2,000 groups of 4": _noise(lambda random: [4] * 2000, varies=True, segments=3),
}
LONG = {
    "a million rows, 200 groups": _noise(lambda random: [5000] * 200, varies=True),
    "a million rows, 50,000 groups": _noise(lambda random: [20] * 50_000, varies=True),
}
LEVELS = (1e-2, 1e-3, 1e-4)


class Groups(Study):
    """--fdr 0.1 with --groups, on 500 features that are independent of the label."""

    repetitions = 200
    quick_repetitions = 4

    def settings(self) -> Sequence[str]:
        return [*NOISE, *(() if self.quick else LONG)]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        random = np.random.default_rng([self.seed_of(repetition), *setting.encode()])
        x, y, groups, options = (NOISE | LONG)[setting](random, 100 if setting in LONG else 500)
        result = screened(x, y, groups=groups, fdr=0.1, **options)
        p_values = result.scores["p_value"].dropna()
        under = {str(level): int((p_values <= level).sum()) for level in LEVELS}
        return [{"table": setting, "any": bool(result.retained_features), "tests": len(p_values), **under}]

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """The last columns are the share of p-values under α, over α."""
        return markdown_table(
            ["Table", "Runs that retain anything", *(f"α = {level:g}" for level in LEVELS)],
            (
                [
                    table,
                    f"{runs['any'].mean():.0%}",
                    *(f"{runs[str(level)].sum() / runs['tests'].sum() / level:.1f}" for level in LEVELS),
                ]
                for table, runs in records.groupby("table", sort=False)
            ),
        )


class GroupPower(Study):
    """60 groups of 20 rows, in which 15 of 500 features matter. The peer screens the groups' means with `pearson`."""

    repetitions = 100
    quick_repetitions = 6
    _TRUE = 15

    def settings(self) -> Sequence[str]:
        return ["linear between", "linear between, label varies", "curved between", "within"]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        random = np.random.default_rng([self.seed_of(repetition), *setting.encode()])
        groups = np.repeat(np.arange(60), 20)
        x, of_group, of_row = (
            _values(random, groups, 500),
            random.standard_normal(60)[groups],
            random.standard_normal(1200),
        )
        y = of_group + of_row * (setting.endswith("varies") or setting == "within")
        if setting == "curved between":  # the label is a U in each true feature
            y = of_group**2
        effect = {"within": 0.2 * of_row, "curved between": 2 * of_group}.get(setting, 0.55 * of_group)
        x[:, : self._TRUE] += effect[:, None]
        means = [values.reshape(60, 20, -1).mean(axis=1) for values in (x, y)]
        results = {
            "--groups": screened(x, y, groups=groups, fdr=0.1),
            "means": screened(means[0], means[1][:, 0], measure="pearson", fdr=0.1),
        }
        found = {name: result.scores["retained"][: self._TRUE].mean() for name, result in results.items()}
        return [{"effect": setting, **found}]

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        means = records.groupby("effect", sort=False)[["--groups", "means"]].mean()
        return markdown_table(
            ["Effect", "Found with --groups", "Found from the groups' means"],
            ([effect, *(f"{share:.0%}" for share in shares)] for effect, shares in means.iterrows()),
        )


class Repeated(Study):
    """How often a run without --groups warns. Independent rows share a factor, which the label follows too."""

    repetitions = 200
    quick_repetitions = 4
    INDEPENDENT = ("independent", "sorted by the label", "sorted by a class", "sorted by a feature")

    def settings(self) -> Sequence[str]:
        return [*self.INDEPENDENT, "groups in order", "groups shuffled", "duplicated rows", "time series"]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        random = np.random.default_rng([self.seed_of(repetition), *setting.encode()])
        rows = int(random.choice([300, 1200, 12_000]))
        if setting in self.INDEPENDENT or setting == "duplicated rows":
            factor = random.standard_normal((rows, 1))
            values = random.uniform(0, 2) * factor + random.standard_normal((rows, 41))
            values[:, 0] = np.digitize(values[:, 0], [-1, 1]) if setting == "sorted by a class" else values[:, 0]
            values = values[np.argsort(values[:, int(setting.endswith("feature"))])] if "sorted" in setting else values
            values = values[np.arange(rows) // 2] if setting == "duplicated rows" else values
            key = random.integers(0, rows // 10, rows)
        elif setting == "time series":
            values, key = _values(random, np.zeros(rows, int), 41, memory=0.8), np.arange(rows)
        else:
            key = np.arange(rows) // 10
            key = random.permutation(key) if setting == "groups shuffled" else key
            values = _values(random, key, 41)
        table = pd.DataFrame(values[:, 1:]).assign(who=[f"p{number}" for number in key])
        notes = screened(table, values[:, 0], measure="pearson", top_k=1).warnings
        return [{"table": setting, "warns": any("--groups" in note for note in notes)}]

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        shares = records.groupby("table", sort=False)["warns"].mean()
        return markdown_table(
            ["Rows", "Tables that warn"], ([table, f"{share:.1%}"] for table, share in shares.items())
        )
