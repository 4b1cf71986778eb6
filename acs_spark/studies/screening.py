"""This study reproduces the paper's Tables 2 to 4: how well each method screens models (a) to (f).

The threshold is the paper's oracle: ρ times the least score that a true feature gets with all rows in one segment,
which the paper calls centralized. SSR is the share of runs that retain every true feature, MS is the number of features
retained, PSR is the share of the true features retained, and FDR is the share of those retained that are false.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd

from acs_spark.studies.base import Record, Study, markdown_table, score, seconds
from acs_spark.studies.models import MODELS, generate

RHOS = (0.8, 0.6)
"""The paper uses these values of ρ."""
_KEY = ["model", "segments", "measure", "method"]
"""These columns identify a row of the paper's tables."""
_QUICK_FEATURES = 200
"""A quick run draws only this many features. The number is set by judgement."""
_PAPER_REPETITIONS = 100
_SIGNIFICANCE = 0.05
"""The report puts a success rate in bold if it differs from the paper's at this conventional level."""


@functools.cache
def paper_figures() -> pd.DataFrame:
    """Return the figures that the paper reports, with one row for each value of `_KEY` and of ρ."""
    with resources.files(__package__).joinpath("paper_screening.csv").open() as file:
        return pd.read_csv(file, comment="#")


def table_rows(model: str) -> dict[int, list[tuple[str, str]]]:
    """Return, for each number of segments, the pairs of a measure and a method in the paper's table for a model.

    Our method `centered` is added after the paper's methods for SIRS and for distance correlation.
    """
    figures = paper_figures()
    rows = {}
    for segments, part in figures[figures["model"] == model].groupby("segments"):
        pairs = []
        for measure, methods in part.groupby("measure", sort=False)["method"]:
            pairs += [(measure, method) for method in methods.unique()]
            if measure in ("sirs", "dcor"):
                pairs.append((measure, "centered"))
        rows[int(segments)] = pairs
    return rows


def summarize(records: pd.DataFrame) -> pd.DataFrame:
    """Summarize the repetitions by the paper's criteria, with one row for each value of `_KEY` and of ρ."""
    return (
        records.assign(
            success=records["found"] == records["active"],
            psr=records["found"] / records["active"],
            fdr=(records["size"] - records["found"]) / records["size"].clip(lower=1),
            seconds=records["seconds"].astype(float),
            centralized_seconds=records["centralized_seconds"].astype(float),
        )
        .groupby([*_KEY, "rho"])
        .agg(
            repetitions=("success", "size"),
            ssr=("success", "mean"),
            ms=("size", "median"),
            std_ms=("size", "std"),
            psr=("psr", "median"),
            fdr=("fdr", "median"),
            seconds=("seconds", "mean"),
            centralized_seconds=("centralized_seconds", "mean"),
        )
    )


def _differs(ours: float, repetitions: int, paper: float) -> bool:
    """Return whether our success rate differs from the paper's beyond simulation error, by Fisher's exact test."""
    from scipy import stats

    our_counts = [round(ours * repetitions), round((1 - ours) * repetitions)]
    paper_counts = [round(paper * _PAPER_REPETITIONS), round((1 - paper) * _PAPER_REPETITIONS)]
    return stats.fisher_exact([our_counts, paper_counts]).pvalue < _SIGNIFICANCE


class Screening(Study):
    """This study screens each of the paper's models by every measure and method that the paper's table has for it."""

    def settings(self) -> Sequence[str]:
        return ["a"] if self.quick else list(MODELS)

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        model = MODELS[setting]
        seed = self.seed_of(repetition)
        rows = table_rows(setting)
        x, y = generate(setting, model.rows, _QUICK_FEATURES if self.quick else model.features, seed)
        active = list(model.active)
        is_timed = repetition == 0 and not self.quick
        all_pairs = itertools.chain.from_iterable(rows.values())
        measures = list(dict.fromkeys(measure for measure, _ in all_pairs))
        centralized = score(x[:, active], y, [(measure, "ACS") for measure in measures], segments=1)
        centralized_seconds = {}
        if is_timed:
            centralized_seconds = {measure: seconds(x, y, measure, "ACS", segments=1) for measure in measures}
        records = []
        for segments, wanted in rows.items():
            for (measure, method), scores in score(x, y, wanted, segments=segments, seed=seed).items():
                time = seconds(x, y, measure, method, segments=segments) if is_timed else None
                weakest_active = centralized[measure, "ACS"].score.min()
                for rho in RHOS:
                    kept = scores.score >= rho * weakest_active  # (features,)
                    records.append(
                        {
                            "model": setting,
                            "segments": segments,
                            "measure": measure,
                            "method": method,
                            "rho": rho,
                            "size": int(kept.sum()),
                            "found": int(kept[active].sum()),
                            "active": len(active),
                            "seconds": time,
                            "centralized_seconds": centralized_seconds.get(measure),
                        }
                    )
        return records

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        ours = summarize(records)
        papers = paper_figures().set_index([*_KEY, "rho"]).sort_index()
        header = ["m", "Measure", "Method", "SSR", "MS", "Std(MS)", "PSR", "FDR", "Seconds", "Seconds, m = 1"]
        sections = []
        for name in records["model"].unique():
            rows = []
            for segments, wanted in table_rows(name).items():
                for measure, method in wanted:
                    entries = _entries(ours, papers, (name, segments, measure, method))
                    rows.append([segments, measure, method, *entries])
            model = MODELS[name]
            features = _QUICK_FEATURES if self.quick else model.features
            heading = f"### Model ({name}): N = {model.rows:,}, p = {features:,}"
            sections.append(f"{heading}\n\n{markdown_table(header, rows)}")
        return "\n\n".join(sections)


def _entries(ours: pd.DataFrame, papers: pd.DataFrame, key: tuple[str, int, str, str]) -> list[str]:
    """Return the entries of one row of the report: our figures at both values of ρ, then the paper's in brackets."""
    our_rows = [ours.loc[(*key, rho)] for rho in RHOS]
    paper_rows = [papers.loc[(*key, rho)] for rho in RHOS if (*key, rho) in papers.index]
    entries = []
    for column, style in (("ssr", ".2f"), ("ms", ".0f"), ("std_ms", ".0f"), ("psr", ".2f"), ("fdr", ".2f")):
        texts = [format(row[column], style) for row in our_rows]
        if column == "ssr":
            for index, paper_row in enumerate(paper_rows):
                our_row = our_rows[index]
                if _differs(our_row["ssr"], int(our_row["repetitions"]), paper_row["ssr"]):
                    texts[index] = f"**{texts[index]}**"
        entry = ", ".join(texts)
        if paper_rows:
            reported = ", ".join(format(row[column], style) for row in paper_rows)
            entry += f" ({reported})"
        entries.append(entry)
    for column in ("seconds", "centralized_seconds"):
        time = our_rows[0][column]  # The time does not depend on ρ.
        entry = "" if np.isnan(time) else f"{time:.2f}"
        if paper_rows:
            entry += f" ({paper_rows[0][column]:g})"
        entries.append(entry)
    return entries
