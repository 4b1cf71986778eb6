"""The result of a run: scores, the features kept, and the ways to use them."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.engines.session import Sessions
from acs_spark.errors import counted
from acs_spark.options import RULES, Options
from acs_spark.output import folder, stored, summary
from acs_spark.output.projection import keep_features
from acs_spark.selection.rules import Rule
from acs_spark.storage.locations import locate


class ScreeningResult:
    """Made by `screen` and `load`.

    Attributes:
        scores: one row for each measure and feature, as in scores.parquet.
        run: the options, sizes, warnings, versions and timings, as in run.json.
    """

    def __init__(self, scores: pd.DataFrame, run: dict[str, Any]) -> None:
        self.scores, self.run = scores, run

    @property
    def retained_indices(self) -> list[int]:
        """Best first. With several measures it is their union, in order of best rank."""
        return self.run["retained_indices"]

    @property
    def retained_features(self) -> list[str]:
        return self.run["retained_features"]

    @property
    def warnings(self) -> list[str]:
        return self.run["warnings"]

    def select(
        self,
        *,
        top_k: int | None = None,
        threshold: float | None = None,
        fdr: float | None = None,
        fdr_method: str = "bh",
        auxiliary: int | None = None,
    ) -> ScreeningResult:
        """A new result under another rule, with no new scan. With no argument, the default rule."""
        options = Options.of(
            {"top_k": top_k, "threshold": threshold, "fdr": fdr, "fdr_method": fdr_method, "auxiliary": auxiliary}
        )
        rule = Rule.of(options, self.run["sizes"]["rows"])
        retained = np.zeros(len(self.scores), bool)
        notes: list[str] = []
        for measure in self.run["options"]["measure"]:
            own = self.scores["measure"].to_numpy() == measure
            scores, ranks, p_values = (self.scores[column].to_numpy()[own] for column in ("score", "rank", "p_value"))
            decoys = self.run["decoys"].get(measure)
            retained[own] = rule.keeps(scores, ranks, p_values, decoys)
            notes += _notes(rule, measure, retained[own], scores, p_values, decoys)
        if fdr is not None and self.run["fragile_p_values"]:
            notes.append(
                f"An earlier release made this result, and its p-values of {', '.join(self.run['fragile_p_values'])} "
                "can be too small for such a label. Screen again."
            )
        best_first = self.scores[retained].sort_values(["rank", "feature_index"]).drop_duplicates("feature_index")
        run = copy.copy(self.run)
        run.update(
            retained_indices=best_first["feature_index"].tolist(),
            retained_features=best_first["feature"].tolist(),
            selection={
                "rule": rule.name,
                "value": rule.value,
                "description": str(rule),
                "notes": list(dict.fromkeys(notes)),
            },
            options=run["options"] | {name: getattr(options, name) for name in (*RULES, "fdr_method")},
        )
        return ScreeningResult(self.scores.assign(retained=retained), run)

    def write(self, directory: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write scores.parquet, run.json and report.html. The folder appears whole or not at all."""
        location = locate(os.fspath(directory), self.run["options"]["io"], Sessions.if_active())
        folder.publish(
            location,
            stored.to_files(self.scores, self.run),
            overwrite=overwrite,
            inputs=self.run["input"].get("location"),
        )

    def transform(self, data: Any, *, keep: Any = None) -> Any:
        """Keep the retained columns, best first, then the columns named in `keep`, such as the label.

        `data` is a Spark, pandas or Polars DataFrame, an Arrow table, a NumPy array or a SciPy sparse matrix.
        """
        return keep_features(data, self.run, keep)

    def plot(self, measure: str | None = None, *, ax: Any = None) -> Any:
        """Draw the ranked scores and the cut-off, and return the Matplotlib axes. Needs the `plot` extra."""
        from acs_spark.output.plot import plot_ranking

        return plot_ranking(self.scores, measure or self.run["options"]["measure"][0], ax)

    def __repr__(self) -> str:
        return summary.as_text(self.scores, self.run)

    def _repr_html_(self) -> str:
        return summary.as_html(self.scores, self.run)


def _notes(rule: Rule, measure: str, kept: Any, scores: Any, p_values: Any, decoys: Any) -> Iterator[str]:
    scored = int(np.isfinite(scores).sum())
    if not kept.any():
        yield f"{measure} retains nothing: {rule.why_nothing(scores, p_values, decoys)}"
    elif rule.name == "default" and kept.sum() == scored:
        which = "" if scored == len(scores) else " that could be scored"
        yield f"The default rule keeps every feature{which}. To narrow them, give --top-k, --fdr or --auxiliary."
    elif rule.name == "fdr" and (untested := scored - int(np.isfinite(p_values).sum())):
        yield (
            f"{measure} has no p-value for {counted(untested, 'feature')} with too few rows in a segment. They "
            "are not retained."
        )


def load(directory: str | os.PathLike[str]) -> ScreeningResult:
    """Open an output folder."""
    return ScreeningResult(*stored.from_folder(locate(os.fspath(directory), "auto", Sessions.if_active())))
