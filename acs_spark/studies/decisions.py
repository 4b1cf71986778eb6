"""These studies ask whether the selection rules keep their promises, and when the segments' weights matter."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from acs_spark.api import screen
from acs_spark.studies.base import Record, Study, markdown_table, score


class Discovery(Study):
    """This study counts the true and the false features that each of three rules retains.

    The label is y = x₀ + … + x₇ + 2·x₈². There are 2,000 rows in 5 segments, and 500 normal features.
    """

    repetitions = 500
    _ACTIVE = 9

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        seed = self.seed_of(repetition)
        x = np.random.default_rng(seed).standard_normal((500, 2000)).T  # (rows, features)
        y = x[:, :8].sum(axis=1) + 2 * x[:, 8] ** 2
        result = screen(x, y, segments=5, seed=seed, auxiliary=500)
        choices = {
            "--fdr 0.1": result.select(fdr=0.1),
            "--fdr 0.1 --fdr-method by": result.select(fdr=0.1, fdr_method="by"),
            "--auxiliary 500": result,
        }
        records = []
        for rule, chosen in choices.items():
            kept = np.array(chosen.retained_indices)
            false = int((kept >= self._ACTIVE).sum())
            records.append(
                {
                    "rule": rule,
                    "all_found": len(kept) - false == self._ACTIVE,
                    "false": false,
                    "proportion": false / max(len(kept), 1),
                }
            )
        return records

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        rows = [
            [
                f"`{rule}`",
                f"{part['all_found'].mean():.1%}",
                f"{part['false'].mean():.2f}",
                f"{part['proportion'].mean():.3f} ± {part['proportion'].sem():.3f}",
            ]
            for rule, part in records.groupby("rule", sort=False)
        ]
        return markdown_table(
            ["Rule", "Runs with all nine", "Mean false features", "Mean false discovery proportion"], rows
        )


class Weighting(Study):
    """This study compares the three choices of --weights, on eight sites with 5 weak features and 195 null ones.

    In the noisy setting, the two largest sites measure y badly.
    """

    repetitions = 200
    _SITE_ROWS = (800, 600, 200, 150, 100, 80, 40, 30)
    _ACTIVE = 5

    def settings(self) -> Sequence[str]:
        return ["alike", "two noisy", "alike, skewed features"]

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        random = np.random.default_rng(self.seed_of(repetition))
        site = np.repeat(np.arange(len(self._SITE_ROWS)), self._SITE_ROWS)  # (rows,)
        x = random.standard_normal((len(site), 200))  # (rows, features)
        if "skewed" in setting:
            x = np.exp(x) / 2.16  # The divisor is a log-normal's standard deviation, so the variance stays 1.
        noise = random.standard_normal(len(site))
        if setting == "two noisy":
            noise[site < 2] *= 5.0
        y = 0.15 * (x - x.mean(axis=0))[:, : self._ACTIVE].sum(axis=1) + noise
        table = pd.DataFrame(x).assign(site=site)
        records = []
        for weights in ("size", "equal", "inverse-variance"):
            found = score(table, y, [("pearson", "ACS"), ("dcor", "centered")], segment_by="site", weights=weights)
            for (measure, _), scores in found.items():
                values = scores.signed if measure == "pearson" else scores.score  # (features,)
                best = np.argsort(-scores.score)[: self._ACTIVE]
                records.append(
                    {
                        "sites": setting,
                        "measure": measure,
                        "weights": weights,
                        "top": float((best < self._ACTIVE).mean()),
                        "active": values[: self._ACTIVE].mean(),
                        "null": values[self._ACTIVE :].mean(),
                        "spread": values[self._ACTIVE :].std(),
                    }
                )
        return records

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        means = records.groupby(["sites", "measure", "weights"])[["top", "active", "null", "spread"]].mean()
        rows = [
            [*key, f"{row.top:.0%}", f"{row.active:.4f}", f"{row.null:.5f}", f"{row.spread:.4f}"]
            for key, row in means.iterrows()
        ]
        return markdown_table(
            ["Sites", "Measure", "Weights", "True in top 5", "Mean, true", "Mean, null", "SD, null"], rows
        )
