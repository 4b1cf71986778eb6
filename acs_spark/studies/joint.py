"""Does --joint find exactly the true features, and does --given ignore those that only echo a given one?"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.api import screen
from acs_spark.errors import ScreeningWarning
from acs_spark.kernels.arrays import Array
from acs_spark.studies.base import Record, Study, markdown_table
from acs_spark.studies.models import MODELS, generate

FEATURES = 1000
Case = tuple[Array, Array, Sequence[int]]
"""The features, the label, and the true set."""


def _neighbours(random: Any) -> Case:
    return *generate("e", 2400, FEATURES, int(random.integers(2**32))), MODELS["e"].active


def _hidden(random: Any) -> Case:
    """Fan and Lv's (2008) second example. x3 is what all the features share, and is uncorrelated with y."""
    x, shared = random.standard_normal((400, FEATURES)), random.standard_normal(400)
    x = (x + shared[:, None]) / np.sqrt(2)
    x[:, 3] = shared
    return x, 5 * x[:, :3].sum(axis=1) - 15 * np.sqrt(0.5) * shared + random.standard_normal(400), range(4)


def _interaction(random: Any) -> Case:
    x = random.standard_normal((1000, FEATURES))
    return x, random.logistic(size=1000) < 1.5 * x[:, 0] + 3 * np.sign(x[:, 0]) * x[:, 1], range(2)


def _copies(random: Any) -> Case:
    x = random.standard_normal((1000, FEATURES))
    x[:, 3:33] = x[:, :1] + 0.3 * x[:, 3:33]
    return x, 3 * x[:, 0] + 0.4 * x[:, 1] + 0.6 * np.cos(2 * x[:, 2]) + random.standard_normal(1000), range(3)


def _factors(random: Any) -> Case:
    x = random.standard_normal((1000, FEATURES))
    x[:, 5:505] = np.tile(x[:, :5], 100) + 0.5 * x[:, 5:505]
    effects = 2 * x[:, 0] + x[:, 1] ** 2 + 2 * (x[:, 2] > 0) + np.abs(x[:, 3]) + 0.5 * x[:, 4]
    return x, effects + 0.5 * random.standard_normal(1000), range(5)


def _product(random: Any) -> Case:
    x = random.standard_normal((1000, FEATURES))
    return x, 2 * x[:, 0] * x[:, 1] + x[:, 2] + random.standard_normal(1000), range(3)


def _nothing(random: Any) -> Case:
    return random.standard_normal((400, FEATURES)), random.standard_t(3, 400), ()


CASES: dict[str, Callable[[Any], Case]] = {
    "correlated neighbours": _neighbours,
    "a hidden feature": _hidden,
    "an interaction": _interaction,
    "near-copies": _copies,
    "five factors, 100 copies each": _factors,
    "a product": _product,
    "nothing": _nothing,
}


class Joint(Study):
    quick_repetitions = 3

    def settings(self) -> Sequence[str]:
        return list(CASES)

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        x, y, true = CASES[setting](np.random.default_rng([self.seed_of(repetition), *setting.encode()]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ScreeningWarning)
            result = screen(x, y, joint=True)
        chosen, marginal = set(result.retained_indices), set(result.select(fdr=0.05).retained_indices)
        counts = {
            "missed": len(set(true) - chosen),
            "false": len(chosen - set(true)),
            "rounds": result.run["joint"]["rounds"],
        }
        return [
            {"case": setting, "rows": len(y), "exact": chosen == set(true), "marginal": marginal == set(true), **counts}
        ]

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        means = records.groupby("case", sort=False).mean()
        header = [
            "Case",
            "Rows",
            "Exactly the true set",
            "Mean missed",
            "Mean false",
            "Mean rounds",
            "Exact with `--fdr 0.05`",
        ]
        rows = (
            [
                case,
                f"{row.rows:,.0f}",
                f"{row.exact:.0%}",
                f"{row.missed:.2f}",
                f"{row.false:.2f}",
                f"{row.rounds:.1f}",
                f"{row.marginal:.0%}",
            ]
            for case, row in means.iterrows()
        )
        return markdown_table(header, rows)


class Echoes(Study):
    """The label depends on s alone. The features depend on s too, and so add nothing to it."""

    repetitions = 50
    quick_repetitions = 4
    LEVELS = (0.05, 1e-3, 1e-4)

    def settings(self) -> Sequence[str]:
        return ["a curve", "a step, with unequal spread", "two classes", "a rare class"]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        random = np.random.default_rng([self.seed_of(repetition), *setting.encode()])
        s, noise, draws = random.standard_normal(1000), random.standard_normal(1000), random.logistic(size=1000)
        labels = s + s**2 + noise, 2 * (s > 0) + np.exp(s / 2) * noise, draws < 2 * s, draws < 2 * s - 5
        y, size, column = labels[list(self.settings()).index(setting)], (1000, 1000), s[:, None]
        echoes = {
            "noisy copies": column + 0.5 * random.standard_normal(size),
            "curved": column**2 + random.standard_normal(size),
            "binary": random.logistic(size=size) < 2 * column,
            "sparse": random.poisson(0.02 * np.exp(column), size),
        }
        records = []
        for kind, x in echoes.items():
            p_values = screen(np.column_stack([x, s]), y, given=f"x{x.shape[1]}").scores["p_value"]
            records.append(
                {
                    "label": setting,
                    "features": kind,
                    **{str(level): float((p_values <= level).mean()) for level in self.LEVELS},
                }
            )
        return records

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """The share of p-values under α, over α."""
        ratios = records.groupby(["label", "features"], sort=False)[list(map(str, self.LEVELS))].mean() / self.LEVELS
        cells = ratios.apply(lambda row: " / ".join(f"{ratio:.1f}" for ratio in row), axis=1).unstack(sort=False)
        return markdown_table(["Label", *cells.columns], ([label, *row] for label, row in cells.iterrows()))
