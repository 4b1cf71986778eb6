"""With up to a million rows: are weak effects found, and do --given and --joint keep echoes out?"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.studies.base import Record, Study, markdown_table, screened

_STANDARD_ERRORS = 4.5
KINDS = ("linear", "U-shaped", "spread")
ECHOES, TRUE = 50, 10


def weak_table(random: Any, rows: int) -> tuple[Array, Array]:
    """Ten features of each of the `KINDS`, whose best test expects 4.5 standard errors, and then 30 of noise."""
    x, size = random.standard_normal((60, rows)), _STANDARD_ERRORS / np.sqrt(rows)
    mean = size * (x[:10].sum(axis=0) + (x[10:20] ** 2 - 1).sum(axis=0) / np.sqrt(2))
    return x.T, mean + random.standard_normal(rows) * np.exp(size * x[20:30].sum(axis=0) / np.sqrt(2))


class Weak(Study):
    """--fdr 0.1 with default settings. A quick run has 31 segments too, of fewer rows."""

    repetitions = 20
    quick_repetitions = 3

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        x, y = weak_table(np.random.default_rng(self.seed_of(repetition)), 31_000 if self.quick else 1_000_000)
        found = screened(x, y, fdr=0.1, segments=31 if self.quick else None).scores["retained"].to_numpy()
        return [
            {
                **dict(zip(KINDS, found[:30].reshape(3, 10).sum(axis=1).tolist(), strict=True)),
                "noise": int(found[30:].sum()),
            }
        ]

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        counts = records[[*KINDS, "noise"]]
        rows = [
            ["mean", *(f"{value:.1f}" for value in counts.mean())],
            ["least", *counts.min()],
            ["most", *counts.max()],
        ]
        return markdown_table(["Retained", *(f"{kind}, of 10" for kind in KINDS), "noise, of 30"], rows)


MEANS: dict[str, Callable[[Array], Array]] = {
    "logistic of flags": lambda z: 4 / (1 + np.exp(3 - 2.5 * z.sum(axis=0))),
    "exponential of the sum": lambda z: np.exp(z.sum(axis=0) / 2),
    "step": lambda z: 2.0 * (z[0] > 0.3),
    "product": lambda z: z[0] * z[1],
    "sine": lambda z: 1.5 * np.sin(10 * np.pi * z[0]),
    "300 levels": lambda z: np.random.default_rng(0).standard_normal(300)[z[0].astype(int)],
}


def echo_table(random: Any, shape: str, rows: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """50 features are the label's mean plus noise, and the next 10 add 7 standard errors each. With the options."""
    z = random.random((3, rows)) if shape == "sine" else random.standard_normal((3, rows))
    z = (z > 0) + 0.0 if shape == "logistic of flags" else z
    z[0] = random.integers(0, 300, rows) if shape == "300 levels" else z[0]
    mean, x = MEANS[shape](z), random.standard_normal((ECHOES + TRUE, rows))
    x[:ECHOES] += mean
    y = mean + 7 / np.sqrt(rows) * x[ECHOES:].sum(axis=0) + random.standard_normal(rows)
    table = pd.DataFrame(x.T, copy=False).rename(columns=str).assign(a=z[0], b=z[1], c=z[2], y=y)
    return table, {"given": ["a", "b", "c"], "categorical": ["a"] if shape == "300 levels" else None}


class Misfit(Study):
    """The label's mean is a function of three given columns that an additive spline cannot fit."""

    repetitions = 3
    quick_repetitions = 1

    def settings(self) -> Sequence[str]:
        sizes = (5000,) if self.quick else (5000, 100_000, 1_000_000)
        return [
            f"{rule}, {shape}, {rows}"
            for rule in ("fdr", "joint")[: 2 - self.quick]
            for rows in sizes
            for shape in MEANS
        ]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        rule, shape, rows = setting.split(", ")
        random = np.random.default_rng([self.seed_of(repetition), *setting.encode()])
        table, options = echo_table(random, shape, int(rows))
        found = screened(table, "y", **options, **{rule: 0.1 if rule == "fdr" else True}).scores["retained"]
        return [
            {
                "mean": shape,
                "run": f"--{rule}, {int(rows):,} rows",
                "false": int(found[:ECHOES].sum()),
                "true": int(found[ECHOES:].sum()),
            }
        ]

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """The mean and the most of 50 echoes that were retained, and the mean of the 10 true features."""
        runs = records.groupby(["mean", "run"])
        cells = (
            runs["false"].mean().map("{:.1f}".format)
            + runs["false"].max().map(" ({})".format)
            + runs["true"].mean().map(" / {:.1f}".format)
        )
        return markdown_table(
            ["The label's mean", *records["run"].unique()],
            (
                [shape, *(cells.get((shape, run), "") for run in records["run"].unique())]
                for shape in records["mean"].unique()
            ),
        )
