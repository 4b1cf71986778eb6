"""Figure 1 and Table 1: how near each estimator is to zero when x and y are independent."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from acs_spark.studies.base import Record, Study, markdown_table, panels, score, seconds

ROWS = 2700
SEGMENTS = (1, 45, 90, 180)
MEASURES = ("kendall", "sirs", "dcor")
ESTIMATORS = {"SAS": "SA", "ACS": "AC", "rACS": "rAC", "centered": "centered"}
_TIMED_FEATURES = 200
_PAPER_MICROSECONDS = {
    ("kendall", "SAS"): (340_000, 140, 43, 22),
    ("kendall", "ACS"): (340_000, 150, 47, 26),
    ("kendall", "rACS"): (None, 370, 120, 55),
    ("sirs", "SAS"): (170_000, 110, 50, 40),
    ("sirs", "ACS"): (170_000, 75, 25, 14),
    ("sirs", "rACS"): (None, 200, 70, 39),
    ("dcor", "SAS"): (820_000, 140, 47, 33),
    ("dcor", "ACS"): (780_000, 130, 40, 27),
    ("dcor", "rACS"): (None, 360, 120, 93),
}


class Estimation(Study):
    repetitions = 500
    quick_repetitions = 60

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        seed = self.seed_of(repetition)
        random = np.random.default_rng(seed)
        y, x = random.standard_normal(ROWS), random.standard_normal((_TIMED_FEATURES, ROWS)).T
        records = []
        for segments in SEGMENTS:
            wanted = [
                (measure, method)
                for measure in MEASURES
                for method in ESTIMATORS
                if (method != "rACS" or segments > 1) and (measure, method) != ("kendall", "centered")
            ]
            for (measure, method), scores in score(x[:, :1], y, wanted, segments=segments, seed=seed).items():
                # One feature takes less time than a call's overhead, so many are timed together.
                timed = repetition < 3 and not self.quick
                time = seconds(x, y, measure, method, segments=segments) / _TIMED_FEATURES if timed else None
                records.append(
                    {
                        "segments": segments,
                        "measure": measure,
                        "method": method,
                        "estimate": scores.score[0],
                        "seconds": time,
                    }
                )
        return records

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        groups = records.astype({"seconds": float}).groupby(["measure", "method", "segments"])
        rmse, time = (
            groups["estimate"].agg(lambda estimates: np.sqrt(np.mean(estimates**2))),
            groups["seconds"].median(),
        )
        figure, axes = panels(len(MEASURES))
        rows = []
        for measure, ax in zip(MEASURES, axes, strict=True):
            for method, name in ESTIMATORS.items():
                if (measure, method) not in rmse.index.droplevel("segments"):
                    continue
                errors, times = (values[measure, method].reindex(SEGMENTS) for values in (rmse, time))
                papers = _PAPER_MICROSECONDS.get((measure, method), [None] * len(SEGMENTS))
                cells = [
                    f"{ours * 1e6:.0f}" + (f" ({paper:,})" if paper else "") if ours == ours else ""
                    for ours, paper in zip(times, papers, strict=True)
                ]
                rows.append([measure, name, *(f"{error:.2g}" if error == error else "" for error in errors), *cells])
                ax.plot(errors.loc[SEGMENTS[1] :], "o-", label=name)
            ax.axhline(rmse[measure, "ACS", 1], color="black", linestyle=":", label="centralized")
            ax.set(title=measure, xlabel="segments m", yscale="log", xticks=SEGMENTS[1:])
        axes[0].set_ylabel("RMSE")
        figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside right center", frameon=False)
        figure.savefig(folder / "estimation.png")
        header = [
            "Measure",
            "Estimator",
            *(f"{what}, m = {segments}" for what in ("RMSE", "µs") for segments in SEGMENTS),
        ]
        return markdown_table(header, rows)
