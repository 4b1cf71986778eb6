"""This study checks the p-values of least squares on rare variants.

They should hold their level where Student's do not, and equal Student's where those do.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from acs_spark.kernels.arrays import Array
from acs_spark.studies.base import Record, Study, markdown_table, screened

LABELS = ("normal", "log-normal", "rare class", "rare class by population")
LEVELS = (1e-2, 1e-3, 1e-4)
_VALUES_BY_ROWS = {1000: 10_000_000, 1_000_000: 500_000_000}
"""The number of rows of each table is mapped to its number of values, from which its number of variants follows."""
_QUICK_ROWS = (1000,)
_CARRIERS = (5, 10, 20, 50, 200)
"""The variants of 1,000 rows have these numbers of carriers in turn. The numbers grow as the cube root of the rows."""
_COEFFICIENTS = 4
"""A variant's regression fits an intercept, the two covariates and the variant."""


class Variants(NamedTuple):
    """This tuple holds simulated variants, with the covariates and the label of the same rows."""

    x: Array  # (rows, variants)
    covariates: Array  # (rows, 2)
    y: Array  # (rows,)


class PValues(NamedTuple):
    """This tuple holds our p-values, and those of Student's t for the same effects."""

    ours: Array  # (variants,)
    student: Array  # (variants,)


def _label(random: Any, kind: str, age: Array, population: Array) -> Array:
    """Draw a label of one of the kinds in `LABELS`. It and the two covariates have the shape (rows,)."""
    rows = len(age)
    if not kind.startswith("rare class"):
        noise = random.standard_normal(rows)
        return age + population + (noise if kind == "normal" else np.exp(noise))
    share = 0.02 * (1000 / rows) ** (1 / 3)
    # Either relative risk is scaled to a mean of 1, so that the class has that share of the rows.
    risk = np.where(population, 10, 1) / 2.8 if kind.endswith("population") else np.exp(age / 2 - 1 / 8)
    return (random.random(rows) < share * risk).astype(float)


def null_variants(random: Any, kind: str, rows: int, variants: int) -> Variants:
    """Draw rare variants, two covariates, and a label that depends on the covariates alone.

    The second covariate marks a population of a fifth of the rows. In the kind "rare class by population", that
    population has all the carriers, and the class is ten times as common there as elsewhere. The rare class is 2% of
    1,000 rows, and 0.2% of 1,000,000.
    """
    population_rows = rows // 5
    age = random.standard_normal(rows)
    population = np.arange(rows) < population_rows
    y = _label(random, kind, age, population)
    carriers = np.resize(_CARRIERS, variants) * round((rows / 1000) ** (1 / 3))  # (variants,)
    eligible_rows = population_rows if kind.endswith("population") else rows
    carrier_variants = np.repeat(np.arange(variants), carriers)  # (all carriers,)
    carrier_rows = random.integers(0, eligible_rows, carriers.sum())  # (all carriers,)
    x = np.zeros((variants, rows), np.int8)
    x[carrier_variants, carrier_rows] = 1
    return Variants(x.T, np.column_stack([age, population]), y)


def null_p_values(random: Any, kind: str, rows: int, variants: int) -> PValues:
    """Draw a table by `null_variants`, and return the p-values of its variants given the two covariates."""
    drawn = null_variants(random, kind, rows, variants)
    traits = pd.DataFrame(drawn.covariates, columns=["age", "population"]).assign(y=drawn.y)
    table = pd.concat([pd.DataFrame(drawn.x, copy=False).rename(columns=str), traits], axis=1)
    scores = screened(table, "y", given=["age", "population"], measure="pearson").scores
    student = 2 * special.stdtr(rows - _COEFFICIENTS, -np.abs(scores["effect"] / scores["std_error"]))
    return PValues(scores["p_value"].to_numpy(), student.to_numpy())


class Covariates(Study):
    """This study counts the small p-values, ours and Student's, of variants that have no effect."""

    repetitions = 20
    quick_repetitions = 2

    def settings(self) -> Sequence[str]:
        sizes = _QUICK_ROWS if self.quick else tuple(_VALUES_BY_ROWS)
        return [f"{kind}, {rows}" for rows in sizes for kind in LABELS]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        kind, rows_text = setting.split(", ")
        rows = int(rows_text)
        found = null_p_values(self.random_of(setting, repetition), kind, rows, _VALUES_BY_ROWS[rows] // rows)
        record: Record = {"label": kind, "rows": rows, "tests": len(found.ours)}
        for name, p_values in (("ours", found.ours), ("student", found.student)):
            for level in LEVELS:
                record[f"{name} {level}"] = int((p_values < level).sum())
        return [record]

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """Report the p-values under each level as a multiple of the number expected, with Student's in brackets."""
        sums = records.groupby(["label", "rows"], sort=False).sum()

        def ratios(row: pd.Series, level: float) -> str:
            expected = level * row["tests"]
            ours = row[f"ours {level}"] / expected
            student = row[f"student {level}"] / expected
            return f"{ours:.2f} ({student:.1f})"

        lines = [
            [kind, f"{rows:,}", f"{row['tests']:,}", *(ratios(row, level) for level in LEVELS)]
            for (kind, rows), row in sums.iterrows()
        ]
        return markdown_table(["Label", "Rows", "Tests", *(f"p < {level:g}" for level in LEVELS)], lines)
