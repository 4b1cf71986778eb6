"""This study reproduces the paper's Figure 1 and Table 1: how near zero each estimator is for independent x and y."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from acs_spark.studies.base import Record, Study, markdown_table, panels, score, seconds

ROWS = 2700
SEGMENTS = (1, 45, 90, 180)
MEASURES = ("kendall", "sirs", "dcor")
ESTIMATORS = {"SAS": "SA", "ACS": "AC", "rACS": "rAC", "centered": "centered"}
"""Each key of `METHODS` is mapped to the name of the estimator behind it, as the paper writes that."""
_TIMED_FEATURES = 200
"""This many features are timed together, because one feature takes less time than a call's overhead."""
_TIMED_REPETITIONS = 3
"""The report gives the median time of this many repetitions. The number is set by judgement."""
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
"""The paper's Table 1 gives these times, one for each of `SEGMENTS`. None stands for a time that it does not give."""


def _compared(segments: int) -> list[tuple[str, str]]:
    """Return the pairs of a measure and a method that are compared at some number of segments."""
    pairs = []
    for measure in MEASURES:
        for method in ESTIMATORS:
            if method == "rACS" and segments == 1:  # Every partition into one segment is the same.
                continue
            if (measure, method) != ("kendall", "centered"):
                pairs.append((measure, method))
    return pairs


def _time_entry(our_seconds: float, paper_microseconds: int | None) -> str:
    """Return our time in microseconds, with the paper's in brackets if it has one. An untimed run gives nothing."""
    if np.isnan(our_seconds):
        return ""
    ours = f"{our_seconds * 1e6:.0f}"
    return f"{ours} ({paper_microseconds:,})" if paper_microseconds else ours


class Estimation(Study):
    """This study measures the error and the time of each estimator, on a feature that is independent of the label."""

    repetitions = 500
    quick_repetitions = 60

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        seed = self.seed_of(repetition)
        random = np.random.default_rng(seed)
        y = random.standard_normal(ROWS)
        x = random.standard_normal((_TIMED_FEATURES, ROWS)).T  # (rows, features)
        is_timed = repetition < _TIMED_REPETITIONS and not self.quick
        records = []
        for segments in SEGMENTS:
            found = score(x[:, :1], y, _compared(segments), segments=segments, seed=seed)
            for (measure, method), scores in found.items():
                time = seconds(x, y, measure, method, segments=segments) / _TIMED_FEATURES if is_timed else None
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
        """Tabulate each estimator's RMSE and time, and plot the RMSE. The true value of every measure is zero."""
        by_estimator = records.astype({"seconds": float}).groupby(["measure", "method", "segments"])
        rmse = by_estimator["estimate"].agg(lambda estimates: np.sqrt(np.mean(estimates**2)))
        median_seconds = by_estimator["seconds"].median()
        figure = panels(len(MEASURES))
        axes = figure.axes
        rows = []
        for measure, ax in zip(MEASURES, axes, strict=True):
            for method, name in ESTIMATORS.items():
                if (measure, method) not in rmse.index.droplevel("segments"):
                    continue
                errors = rmse[measure, method].reindex(SEGMENTS)
                times = median_seconds[measure, method].reindex(SEGMENTS)
                paper_times = _PAPER_MICROSECONDS.get((measure, method), [None] * len(SEGMENTS))
                error_entries = ["" if np.isnan(error) else f"{error:.2g}" for error in errors]
                time_entries = [_time_entry(ours, paper) for ours, paper in zip(times, paper_times, strict=True)]
                rows.append([measure, name, *error_entries, *time_entries])
                ax.plot(errors.loc[SEGMENTS[1] :], "o-", label=name)
            ax.axhline(rmse[measure, "ACS", 1], color="black", linestyle=":", label="centralized")
            ax.set(title=measure, xlabel="segments m", yscale="log", xticks=SEGMENTS[1:])
        axes[0].set_ylabel("RMSE")
        figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside right center", frameon=False)
        figure.savefig(folder / "estimation.png")
        header = ["Measure", "Estimator"]
        for quantity in ("RMSE", "µs"):
            header += [f"{quantity}, m = {segments}" for segments in SEGMENTS]
        return markdown_table(header, rows)
