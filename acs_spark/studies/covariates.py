"""Do the p-values of least squares hold their level where Student's do not, and equal Student's where those do?"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from acs_spark.kernels.arrays import Array
from acs_spark.studies.base import Record, Study, markdown_table, screened

LABELS = ("normal", "log-normal", "rare class", "rare class by population")
LEVELS = (1e-2, 1e-3, 1e-4)
_VALUES = {1000: 10_000_000, 1_000_000: 500_000_000}
"""In one table, by its rows."""
_CARRIERS = (5, 10, 20, 50, 200)


def null_variants(random: Any, kind: str, rows: int, variants: int) -> tuple[Array, Array, Array]:
    """Rare variants, two covariates, and a label that depends on those alone.

    The second covariate is a population of a fifth of the rows. By population, it has all the carriers, and a class
    ten times as common as the others have. The rare class is 2% of 1,000 rows, and 0.2% of 1,000,000.
    """
    age, population = random.standard_normal(rows), np.arange(rows) < rows // 5
    share = 0.02 * (1000 / rows) ** (1 / 3)
    if kind.startswith("rare class"):
        chance = share * (np.where(population, 10, 1) / 2.8 if kind.endswith("population") else np.exp(age / 2 - 1 / 8))
        y = (random.random(rows) < chance) + 0.0
    else:
        noise = random.standard_normal(rows)
        y = age + population + (noise if kind == "normal" else np.exp(noise))
    x, carriers = np.zeros((variants, rows), np.int8), np.resize(_CARRIERS, variants) * round((rows / 1000) ** (1 / 3))
    among = rows // 5 if kind.endswith("population") else rows
    x[np.repeat(np.arange(variants), carriers), random.integers(0, among, carriers.sum())] = 1
    return x.T, np.column_stack([age, population]), y


def null_p_values(random: Any, kind: str, rows: int, variants: int) -> tuple[Array, Array]:
    """Ours, and Student's for the same effects."""
    x, covariates, y = null_variants(random, kind, rows, variants)
    sheet = pd.DataFrame(covariates, columns=["age", "population"]).assign(y=y)
    table = pd.concat([pd.DataFrame(x, copy=False).rename(columns=str), sheet], axis=1)
    scores = screened(table, "y", given=["age", "population"], measure="pearson").scores
    student = 2 * special.stdtr(rows - 4, -np.abs(scores["effect"] / scores["std_error"]))
    return scores["p_value"].to_numpy(), student.to_numpy()


class Covariates(Study):
    repetitions = 20
    quick_repetitions = 2

    def settings(self) -> Sequence[str]:
        return [f"{kind}, {rows}" for rows in list(_VALUES)[: 2 - self.quick] for kind in LABELS]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        kind, rows = setting.split(", ")
        random = np.random.default_rng([self.seed_of(repetition), *setting.encode()])
        ours, student = null_p_values(random, kind, int(rows), _VALUES[int(rows)] // int(rows))
        counts = {
            f"{name} {level}": int((p_values < level).sum())
            for name, p_values in (("ours", ours), ("student", student))
            for level in LEVELS
        }
        return [{"label": kind, "rows": int(rows), "tests": len(ours), **counts}]

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """How many p-values fall under each level, over the number expected: ours, and Student's in brackets."""
        sums = records.groupby(["label", "rows"], sort=False).sum()

        def ratios(row: pd.Series, level: float) -> str:
            ours, student = (row[f"{name} {level}"] / (level * row["tests"]) for name in ("ours", "student"))
            return f"{ours:.2f} ({student:.1f})"

        return markdown_table(
            ["Label", "Rows", "Tests", *(f"p < {level:g}" for level in LEVELS)],
            (
                [kind, f"{rows:,}", f"{row['tests']:,}", *(ratios(row, level) for level in LEVELS)]
                for (kind, rows), row in sums.iterrows()
            ),
        )
