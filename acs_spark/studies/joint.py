"""These studies ask whether --joint finds exactly the true features, and whether --given ignores echoes.

An echo is a feature that is related to the label only through a given column.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from acs_spark.api import screen
from acs_spark.errors import ScreeningWarning
from acs_spark.kernels.arrays import Array
from acs_spark.studies.base import Record, Study, markdown_table
from acs_spark.studies.models import MODELS, generate

FEATURES = 1000


class Case(NamedTuple):
    """A case is some features, a label, and the positions of the true features, on which the label depends."""

    x: Array  # (rows, features)
    y: Array  # (rows,)
    true: Sequence[int]


def _neighbours(random: Any) -> Case:
    """Draw the paper's model (e), in which each feature is correlated with its neighbours."""
    sample = generate("e", 2400, FEATURES, int(random.integers(2**32)))
    return Case(sample.x, sample.y, MODELS["e"].active)


def _hidden(random: Any) -> Case:
    """Draw Fan and Lv's (2008) second example. x3 is what all the features share, and is uncorrelated with y."""
    x = random.standard_normal((400, FEATURES))
    shared = random.standard_normal(400)
    x = (x + shared[:, None]) / np.sqrt(2)
    x[:, 3] = shared
    y = 5 * x[:, :3].sum(axis=1) - 15 * np.sqrt(0.5) * shared + random.standard_normal(400)
    return Case(x, y, range(4))


def _interaction(random: Any) -> Case:
    """Draw two classes, on which the effect of x1 has the sign of x0."""
    x = random.standard_normal((1000, FEATURES))
    log_odds = 1.5 * x[:, 0] + 3 * np.sign(x[:, 0]) * x[:, 1]
    return Case(x, random.logistic(size=1000) < log_odds, range(2))


def _copies(random: Any) -> Case:
    """Draw one strong feature with 30 near-copies, and two weak features."""
    x = random.standard_normal((1000, FEATURES))
    x[:, 3:33] = x[:, :1] + 0.3 * x[:, 3:33]
    y = 3 * x[:, 0] + 0.4 * x[:, 1] + 0.6 * np.cos(2 * x[:, 2]) + random.standard_normal(1000)
    return Case(x, y, range(3))


def _factors(random: Any) -> Case:
    """Draw five true features, each of which has 100 noisy copies."""
    x = random.standard_normal((1000, FEATURES))
    x[:, 5:505] = np.tile(x[:, :5], 100) + 0.5 * x[:, 5:505]
    effects = 2 * x[:, 0] + x[:, 1] ** 2 + 2 * (x[:, 2] > 0) + np.abs(x[:, 3]) + 0.5 * x[:, 4]
    return Case(x, effects + 0.5 * random.standard_normal(1000), range(5))


def _product(random: Any) -> Case:
    """Draw two features that matter only through their product, and one that has a linear effect."""
    x = random.standard_normal((1000, FEATURES))
    y = 2 * x[:, 0] * x[:, 1] + x[:, 2] + random.standard_normal(1000)
    return Case(x, y, range(3))


def _nothing(random: Any) -> Case:
    """Draw a heavy-tailed label that depends on no feature."""
    x = random.standard_normal((400, FEATURES))
    y = random.standard_t(3, 400)
    return Case(x, y, ())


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
    """This study compares the set that --joint finds, and the list that --fdr 0.05 retains, with the true set."""

    quick_repetitions = 3

    def settings(self) -> Sequence[str]:
        return list(CASES)

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        case = CASES[setting](self.random_of(setting, repetition))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ScreeningWarning)
            result = screen(case.x, case.y, joint=True)
        true = set(case.true)
        chosen = set(result.retained_indices)
        marginal = set(result.select(fdr=0.05).retained_indices)
        return [
            {
                "case": setting,
                "rows": len(case.y),
                "exact": chosen == true,
                "marginal": marginal == true,
                "missed": len(true - chosen),
                "false": len(chosen - true),
                "rounds": result.run["joint"]["rounds"],
            }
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
    """This study counts the small p-values of echoes.

    The label depends on the given column alone. The features depend on that column too, and so add nothing to it.
    """

    repetitions = 50
    quick_repetitions = 4
    LEVELS = (0.05, 1e-3, 1e-4)
    _ROWS = 1000

    def settings(self) -> Sequence[str]:
        return ["a curve", "a step, with unequal spread", "two classes", "a rare class"]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        random = self.random_of(setting, repetition)
        given = random.standard_normal(self._ROWS)
        noise = random.standard_normal(self._ROWS)
        logistic_noise = random.logistic(size=self._ROWS)
        labels = {
            "a curve": given + given**2 + noise,
            "a step, with unequal spread": 2 * (given > 0) + np.exp(given / 2) * noise,
            "two classes": logistic_noise < 2 * given,
            "a rare class": logistic_noise < 2 * given - 5,
        }
        size = (self._ROWS, FEATURES)
        column = given[:, None]  # (rows, 1)
        echoes = {
            "noisy copies": column + 0.5 * random.standard_normal(size),
            "curved": column**2 + random.standard_normal(size),
            "binary": random.logistic(size=size) < 2 * column,
            "sparse": random.poisson(0.02 * np.exp(column), size),
        }
        records = []
        for kind, x in echoes.items():
            # The given column comes last, so its name has the number of the features.
            p_values = screen(np.column_stack([x, given]), labels[setting], given=f"x{FEATURES}").scores["p_value"]
            under = {str(level): float((p_values <= level).mean()) for level in self.LEVELS}
            records.append({"label": setting, "features": kind, **under})
        return records

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """Report the share of p-values under α, divided by α."""
        ratios = records.groupby(["label", "features"], sort=False)[list(map(str, self.LEVELS))].mean() / self.LEVELS
        entries = ratios.apply(lambda row: " / ".join(f"{ratio:.1f}" for ratio in row), axis=1).unstack(sort=False)
        return markdown_table(["Label", *entries.columns], ([label, *row] for label, row in entries.iterrows()))
