"""Tables 2 to 4: how well each method screens models (a) to (f), at the paper's oracle threshold."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd

from acs_spark.studies.base import Record, Study, markdown_table, score, seconds
from acs_spark.studies.models import MODELS, generate

RHOS = (0.8, 0.6)
_KEY = ["model", "segments", "measure", "method"]
_QUICK_FEATURES = 200


@functools.cache
def paper_figures() -> pd.DataFrame:
    with resources.files(__package__).joinpath("paper_screening.csv").open() as file:
        return pd.read_csv(file, comment="#")


def table_rows(model: str) -> dict[int, list[tuple[str, str]]]:
    """The paper's measures and methods at each m, with `centered` after each SIRS and DC."""
    figures, rows = paper_figures(), {}
    for segments, part in figures[figures["model"] == model].groupby("segments"):
        rows[int(segments)] = [
            (measure, method)
            for measure, methods in part.groupby("measure", sort=False)["method"]
            for method in [*methods.unique(), *(["centered"] if measure in ("sirs", "dcor") else [])]
        ]
    return rows


def summarize(records: pd.DataFrame) -> pd.DataFrame:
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
    """Whether two success rates differ beyond simulation error: Fisher's exact test at 0.05."""
    from scipy import stats

    table = [[round(rate * count), round((1 - rate) * count)] for rate, count in ((ours, repetitions), (paper, 100))]
    return stats.fisher_exact(table).pvalue < 0.05


class Screening(Study):
    def settings(self) -> Sequence[str]:
        return ["a"] if self.quick else list(MODELS)

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        model, seed, rows = MODELS[setting], self.seed_of(repetition), table_rows(setting)
        x, y = generate(setting, model.rows, _QUICK_FEATURES if self.quick else model.features, seed)
        active, timed = list(model.active), repetition == 0 and not self.quick
        measures = list(dict.fromkeys(measure for wanted in rows.values() for measure, _ in wanted))
        centralized = score(x[:, active], y, [(measure, "ACS") for measure in measures], segments=1)
        whole_time = {measure: seconds(x, y, measure, "ACS", segments=1) for measure in measures if timed}
        records = []
        for segments, wanted in rows.items():
            for (measure, method), scores in score(x, y, wanted, segments=segments, seed=seed).items():
                time = seconds(x, y, measure, method, segments=segments) if timed else None
                for rho in RHOS:
                    kept = scores.score >= rho * centralized[measure, "ACS"].score.min()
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
                            "centralized_seconds": whole_time.get(measure),
                        }
                    )
        return records

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        ours, papers = summarize(records), paper_figures().set_index([*_KEY, "rho"]).sort_index()
        header = ["m", "Measure", "Method", "SSR", "MS", "Std(MS)", "PSR", "FDR", "Seconds", "Seconds, m = 1"]
        sections = []
        for name in records["model"].unique():
            rows = [
                [segments, measure, method, *_cells(ours, papers, (name, segments, measure, method))]
                for segments, wanted in table_rows(name).items()
                for measure, method in wanted
            ]
            model = MODELS[name]
            features = _QUICK_FEATURES if self.quick else model.features
            sections.append(
                f"### Model ({name}): N = {model.rows:,}, p = {features:,}\n\n{markdown_table(header, rows)}"
            )
        return "\n\n".join(sections)


def _cells(ours: pd.DataFrame, papers: pd.DataFrame, key: tuple[str, int, str, str]) -> list[str]:
    """Our figures at both values of ρ, then the paper's in brackets."""
    mine = [ours.loc[(*key, rho)] for rho in RHOS]
    theirs = [papers.loc[(*key, rho)] for rho in RHOS if (*key, rho) in papers.index]
    cells = []
    for column, style in (("ssr", ".2f"), ("ms", ".0f"), ("std_ms", ".0f"), ("psr", ".2f"), ("fdr", ".2f")):
        texts = [format(row[column], style) for row in mine]
        for index, paper in enumerate(theirs if column == "ssr" else []):
            if _differs(mine[index]["ssr"], int(mine[index]["repetitions"]), paper["ssr"]):
                texts[index] = f"**{texts[index]}**"
        reported = ", ".join(format(row[column], style) for row in theirs)
        cells.append(", ".join(texts) + (f" ({reported})" if theirs else ""))
    for column in ("seconds", "centralized_seconds"):
        time = "" if np.isnan(mine[0][column]) else f"{mine[0][column]:.2f}"
        cells.append(time + (f" ({theirs[0][column]:g})" if theirs else ""))
    return cells
