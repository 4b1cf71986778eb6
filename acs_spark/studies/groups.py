"""These studies draw tables that have many rows for each group, such as a patient.

They ask whether --groups holds the level of the p-values and keeps their power, and whether a run without it warns of
repeated rows when it should.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.studies.base import Record, Study, markdown_table, screened


class Grouped(NamedTuple):
    """A grouped table has features, a label and each row's group, with any more options that `screen` needs for it."""

    x: Any  # (rows, features)
    y: Array  # (rows,)
    groups: Array  # (rows,)
    options: dict[str, Any]


Draw = Callable[[Any, int], Grouped]
"""A draw makes a grouped table from a random generator and a number of features."""
GroupSizes = Callable[[Any], Any]
"""Group sizes are given by a function that takes a random generator, and returns the number of rows in each group."""


def _values(random: Any, groups: Array, columns: int, memory: float = 0.0) -> Array:
    """Draw values with the shape (rows, columns), each a normal value for its group plus noise for its row.

    `groups` holds each row's group, with the shape (rows,). The noise of neighbouring rows of one group has the
    correlation `memory`.
    """
    noise = random.standard_normal((len(groups), columns))
    if memory:
        continuing_rows = np.flatnonzero(np.diff(groups) == 0) + 1
        for row in continuing_rows:
            noise[row] = memory * noise[row - 1] + np.sqrt(1 - memory**2) * noise[row]
    return random.standard_normal((groups.max() + 1, columns))[groups] + noise


def _noise(sizes: GroupSizes, *, varies: bool, memory: float = 0.0, **options: Any) -> Draw:
    """Return a draw of features that are independent of the label. Unless the label `varies`, a group has one value."""

    def draw(random: Any, features: int) -> Grouped:
        counts = sizes(random)
        groups = np.repeat(np.arange(len(counts)), counts)
        y = _values(random, groups, 1, memory)[:, 0] if varies else random.standard_normal(len(counts))[groups]
        return Grouped(_values(random, groups, features, memory), y, groups, options)

    return draw


def _unequal(random: Any) -> Array:
    """Draw the log-normal sizes of 80 groups, with the shape (groups,)."""
    return np.ceil(random.lognormal(2, 1.5, 80)).astype(int)


def _sparse_counts(random: Any, features: int) -> Grouped:
    """Draw sparse counts for 200 groups of 10 rows, each group with its own rates. Ten groups are in a rare class."""
    from scipy import sparse

    groups = np.repeat(np.arange(200), 10)
    rates = np.geomspace(0.005, 0.2, features) * random.lognormal(size=(200, features))  # (groups, features)
    y = (random.permutation(200) < 10)[groups].astype(float)
    counts = random.poisson(rates[groups]).astype(float)  # (rows, features)
    return Grouped(sparse.csr_matrix(counts), y, groups, {})


def _classes(random: Any, features: int) -> Grouped:
    """Draw 30 groups of 60 rows, whose label is cut into five classes."""
    drawn = _noise(lambda random: [60] * 30, varies=True)(random, features)
    return Grouped(drawn.x, np.digitize(drawn.y, [-1, 0, 1, 2.5]), drawn.groups, {"label_type": "classes"})


def _survival(random: Any, features: int) -> Grouped:
    """Draw 60 groups of 20 rows, whose label is a survival time that may be censored."""
    drawn = _noise(lambda random: [20] * 60, varies=True)(random, features)
    event_time = random.exponential(np.exp(drawn.y))
    censoring_time = random.exponential(2, len(drawn.y))
    observed_time = np.minimum(event_time, censoring_time)
    return Grouped(drawn.x, observed_time, drawn.groups, {"event": event_time < censoring_time})


def _given(sizes: GroupSizes) -> Draw:
    """Return a draw in which the label and every feature follow two given columns: a group's age and a row's dose."""

    def draw(random: Any, features: int) -> Grouped:
        drawn = _noise(sizes, varies=True)(random, features)
        groups = drawn.groups
        age = random.standard_normal(groups.max() + 1)[groups]  # (rows,)
        dose = _values(random, groups, 1)[:, 0]  # (rows,)
        table = pd.DataFrame(drawn.x + (age + dose)[:, None]).assign(age=age, dose=dose)
        return Grouped(table, drawn.y + age + dose, groups, {"given": ["age", "dose"]})

    return draw


NOISE: dict[str, Draw] = {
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
"""`NOISE` holds the draws of tables in which no feature matters."""
LONG = {
    "a million rows, 200 groups": _noise(lambda random: [5000] * 200, varies=True),
    "a million rows, 50,000 groups": _noise(lambda random: [20] * 50_000, varies=True),
}
"""`LONG` holds more such draws, which take too long for a quick run."""
LEVELS = (1e-2, 1e-3, 1e-4)


class Groups(Study):
    """This study runs --fdr 0.1 with --groups on 500 features that do not matter, or on 100 in a long table."""

    repetitions = 200
    quick_repetitions = 4

    def settings(self) -> Sequence[str]:
        return list(NOISE) if self.quick else [*NOISE, *LONG]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        draw = (NOISE | LONG)[setting]
        features = 100 if setting in LONG else 500
        drawn = draw(self.random_of(setting, repetition), features)
        result = screened(drawn.x, drawn.y, groups=drawn.groups, fdr=0.1, **drawn.options)
        p_values = result.scores["p_value"].dropna()
        under = {str(level): int((p_values <= level).sum()) for level in LEVELS}
        return [{"table": setting, "any": bool(result.retained_features), "tests": len(p_values), **under}]

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """Report the share of runs that retain anything, and then the share of p-values under α, divided by α."""
        rows = []
        for table, runs in records.groupby("table", sort=False):
            ratios = [runs[str(level)].sum() / runs["tests"].sum() / level for level in LEVELS]
            rows.append([table, f"{runs['any'].mean():.0%}", *(f"{ratio:.1f}" for ratio in ratios)])
        return markdown_table(["Table", "Runs that retain anything", *(f"α = {level:g}" for level in LEVELS)], rows)


class GroupPower(Study):
    """This study counts the true features that --groups finds in 60 groups of 20 rows, where 15 of 500 matter.

    The peer screens the groups' means with `pearson`.
    """

    repetitions = 100
    quick_repetitions = 6
    _GROUPS = 60
    _GROUP_ROWS = 20
    _FEATURES = 500
    _TRUE = 15

    def settings(self) -> Sequence[str]:
        return ["linear between", "linear between, label varies", "curved between", "within"]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        random = self.random_of(setting, repetition)
        groups = np.repeat(np.arange(self._GROUPS), self._GROUP_ROWS)  # (rows,)
        x = _values(random, groups, self._FEATURES)  # (rows, features)
        of_group = random.standard_normal(self._GROUPS)[groups]  # (rows,)
        of_row = random.standard_normal(len(groups))  # (rows,)
        if setting == "within":
            y = of_group + of_row
            effect = 0.2 * of_row
        elif setting == "curved between":  # The label is a U in each true feature.
            y = of_group**2
            effect = 2 * of_group
        else:
            y = of_group + of_row if setting.endswith("varies") else of_group
            effect = 0.55 * of_group
        x[:, : self._TRUE] += effect[:, None]
        mean_x = self._group_means(x)
        mean_y = self._group_means(y)[:, 0]
        results = {
            "--groups": screened(x, y, groups=groups, fdr=0.1),
            "means": screened(mean_x, mean_y, measure="pearson", fdr=0.1),
        }
        found = {name: result.scores["retained"][: self._TRUE].mean() for name, result in results.items()}
        return [{"effect": setting, **found}]

    def _group_means(self, values: Array) -> Array:
        """Average values with the shape (rows, columns) or (rows,) in each group, to the shape (groups, columns)."""
        return values.reshape(self._GROUPS, self._GROUP_ROWS, -1).mean(axis=1)

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        means = records.groupby("effect", sort=False)[["--groups", "means"]].mean()
        rows = [[effect, *(f"{share:.0%}" for share in shares)] for effect, shares in means.iterrows()]
        return markdown_table(["Effect", "Found with --groups", "Found from the groups' means"], rows)


class Repeated(Study):
    """This study counts how often a run without --groups warns that its rows are repeated."""

    repetitions = 200
    quick_repetitions = 4
    INDEPENDENT = ("independent", "sorted by the label", "sorted by a class", "sorted by a feature")
    """The rows of these settings are independent, so they should get no warning."""
    _COLUMNS = 41
    """The first column is the label, and the other 40 are the features."""

    def settings(self) -> Sequence[str]:
        return [*self.INDEPENDENT, "groups in order", "groups shuffled", "duplicated rows", "time series"]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        random = self.random_of(setting, repetition)
        rows = int(random.choice([300, 1200, 12_000]))
        # Every table has a text column made from `key`, with the shape (rows,), which could be taken for its groups.
        if setting in self.INDEPENDENT or setting == "duplicated rows":
            values = self._ungrouped_values(random, setting, rows)
            key = random.integers(0, rows // 10, rows)
        elif setting == "time series":
            values = _values(random, np.zeros(rows, int), self._COLUMNS, memory=0.8)
            key = np.arange(rows)
        else:
            key = np.arange(rows) // 10
            if setting == "groups shuffled":
                key = random.permutation(key)
            values = _values(random, key, self._COLUMNS)
        table = pd.DataFrame(values[:, 1:]).assign(who=[f"p{number}" for number in key])
        warnings = screened(table, values[:, 0], measure="pearson", top_k=1).warnings
        return [{"table": setting, "warns": any("--groups" in warning for warning in warnings)}]

    def _ungrouped_values(self, random: Any, setting: str, rows: int) -> Array:
        """Draw independent rows, with the shape (rows, columns), and sort or duplicate them as the setting says.

        The features share a factor, which the label follows too.
        """
        factor = random.standard_normal((rows, 1))
        loading = random.uniform(0, 2)
        values = loading * factor + random.standard_normal((rows, self._COLUMNS))
        if setting == "sorted by a class":
            values[:, 0] = np.digitize(values[:, 0], [-1, 1])
        if "sorted" in setting:
            sort_column = 1 if setting == "sorted by a feature" else 0
            return values[np.argsort(values[:, sort_column])]
        if setting == "duplicated rows":
            return values[np.arange(rows) // 2]
        return values

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        shares = records.groupby("table", sort=False)["warns"].mean()
        rows = [[table, f"{share:.1%}"] for table, share in shares.items()]
        return markdown_table(["Rows", "Tables that warn"], rows)
