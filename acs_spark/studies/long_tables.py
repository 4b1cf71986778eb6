"""These studies draw tables of up to a million rows.

They ask whether weak effects are found, and whether --given and --joint keep out echoes, which are features that are
related to the label only through the given columns.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.studies.base import Record, Study, markdown_table, screened
from acs_spark.studies.models import Sample

_WEAK_STANDARD_ERRORS = 4.5
"""The best test of a weak feature expects this many standard errors, whatever the number of rows."""
KINDS = ("linear", "U-shaped", "spread")
"""A weak feature acts on the label in one of these ways."""
ECHOES = 50
"""A table from `echo_table` starts with this many echoes."""
TRUE = 10
"""The echoes are followed by this many true features."""
_TRUE_STANDARD_ERRORS = 7
"""Each of those true features has an effect of this many standard errors."""


def weak_table(random: Any, rows: int) -> Sample:
    """Draw ten weak features of each of the `KINDS`, and then 30 features of noise."""
    x = random.standard_normal((60, rows))  # (features, rows)
    effect = _WEAK_STANDARD_ERRORS / np.sqrt(rows)
    linear = x[:10].sum(axis=0)
    u_shaped = (x[10:20] ** 2 - 1).sum(axis=0) / np.sqrt(2)
    mean = effect * (linear + u_shaped)
    spread = np.exp(effect * x[20:30].sum(axis=0) / np.sqrt(2))
    return Sample(x.T, mean + random.standard_normal(rows) * spread)


class Weak(Study):
    """This study counts the weak features that --fdr 0.1 finds in a million rows, with default settings.

    Those rows make 31 segments. A quick run has 31 segments too, of fewer rows.
    """

    repetitions = 20
    quick_repetitions = 3

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        rows = 31_000 if self.quick else 1_000_000
        segments = 31 if self.quick else None
        sample = weak_table(np.random.default_rng(self.seed_of(repetition)), rows)
        retained = screened(sample.x, sample.y, fdr=0.1, segments=segments).scores["retained"].to_numpy()
        by_kind = retained[:30].reshape(len(KINDS), 10).sum(axis=1)  # (kinds,)
        record = dict(zip(KINDS, by_kind.tolist(), strict=True))
        record["noise"] = int(retained[30:].sum())
        return [record]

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
"""Each function computes the label's mean, with the shape (rows,), from given columns with the shape (3, rows)."""


class EchoTable(NamedTuple):
    """An echo table holds features, the given columns and the label `y`, with the options for screening it."""

    table: pd.DataFrame
    options: dict[str, Any]


def _given_columns(random: Any, shape: str, rows: int) -> Array:
    """Draw three given columns, with the shape (3, rows), that suit the function in `MEANS` that `shape` names."""
    if shape == "sine":
        return random.random((3, rows))
    z = random.standard_normal((3, rows))
    if shape == "logistic of flags":
        return (z > 0).astype(float)
    if shape == "300 levels":
        z[0] = random.integers(0, 300, rows)
    return z


def echo_table(random: Any, shape: str, rows: int) -> EchoTable:
    """Draw a table whose label has the mean in `MEANS` that `shape` names.

    The first 50 features are echoes: the label's mean plus noise. The next 10 add 7 standard errors each to the label.
    """
    z = _given_columns(random, shape, rows)
    mean = MEANS[shape](z)
    x = random.standard_normal((ECHOES + TRUE, rows))  # (features, rows)
    x[:ECHOES] += mean
    y = mean + _TRUE_STANDARD_ERRORS / np.sqrt(rows) * x[ECHOES:].sum(axis=0) + random.standard_normal(rows)
    table = pd.DataFrame(x.T, copy=False).rename(columns=str).assign(a=z[0], b=z[1], c=z[2], y=y)
    return EchoTable(table, {"given": ["a", "b", "c"], "categorical": ["a"] if shape == "300 levels" else None})


class Misfit(Study):
    """This study counts the echoes that are retained when an additive spline cannot fit the label's mean.

    That mean is a function of three given columns.
    """

    repetitions = 3
    quick_repetitions = 1

    def settings(self) -> Sequence[str]:
        rules = ("fdr",) if self.quick else ("fdr", "joint")
        sizes = (5000,) if self.quick else (5000, 100_000, 1_000_000)
        return [f"{rule}, {shape}, {rows}" for rule, rows, shape in itertools.product(rules, sizes, MEANS)]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        rule, shape, rows = setting.split(", ")
        drawn = echo_table(self.random_of(setting, repetition), shape, int(rows))
        rule_option = {"fdr": 0.1} if rule == "fdr" else {"joint": True}
        retained = screened(drawn.table, "y", **drawn.options, **rule_option).scores["retained"]
        return [
            {
                "mean": shape,
                "run": f"--{rule}, {int(rows):,} rows",
                "false": int(retained[:ECHOES].sum()),
                "true": int(retained[ECHOES:].sum()),
            }
        ]

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """Report the mean and the greatest number of the 50 echoes retained, and the mean of the 10 true features."""
        by_setting = records.groupby(["mean", "run"])
        entries = (
            by_setting["false"].mean().map("{:.1f}".format)
            + by_setting["false"].max().map(" ({})".format)
            + by_setting["true"].mean().map(" / {:.1f}".format)
        )
        runs = records["run"].unique()
        rows = [[shape, *(entries.get((shape, run), "") for run in runs)] for shape in records["mean"].unique()]
        return markdown_table(["The label's mean", *runs], rows)
