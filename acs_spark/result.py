"""The result of a run: scores, the features kept, and the ways to use them."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import pandas as pd

from acs_spark.engines.session import Sessions
from acs_spark.errors import ScreeningError, listing
from acs_spark.options import Options
from acs_spark.output import choice, folder, parts, stored, summary
from acs_spark.output.projection import keep_features
from acs_spark.storage.locations import locate


class ScreeningResult:
    """Made by `screen`, `load` and `combine`.

    Attributes:
        scores: one row for each measure and feature, as in scores.parquet.
        run: the options, sizes, warnings, versions and timings, as in run.json.
        steps: with `joint`, one row for each member of the set, as in steps.parquet. Otherwise None.
    """

    steps: pd.DataFrame | None = None
    _components: bytes | None = None
    _effects: Callable[[], dict[str, list[Any]]] | None = None
    """Gives each label's effects. That may read the table again, so it waits until a report is wanted."""

    def __init__(
        self,
        scores: pd.DataFrame,
        run: dict[str, Any],
        steps: pd.DataFrame | None = None,
        components: bytes | None = None,
    ) -> None:
        self.scores, self.run, self.steps, self._components = scores, run, steps, components

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_effects"}

    @property
    def retained_indices(self) -> list[int]:
        """Best first. With several measures it is their union, by best rank. With `joint`, in order of entry."""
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
        chosen = {name: choice.by_rule(*part, options) for name, part in parts.split(self.scores, self.run).items()}
        result = ScreeningResult(*parts.join(chosen), components=self._components)
        result._effects = self._effects
        return result

    def _contents(self) -> stored.Contents:
        if self._effects is not None:
            effects, own = self._effects(), parts.split(self.scores, self.run)
            self.run = parts.join(
                {name: (scores, run | {"effects": effects[name]}) for name, (scores, run) in own.items()}
            )[1]
            self._effects = None
        return stored.Contents(self.scores, self.run, self.steps, self._components)

    def write(self, directory: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write scores.parquet, run.json, report.html and any other files. The folder appears whole or not at all."""
        location = locate(os.fspath(directory), self.run["options"]["io"], Sessions.if_active())
        folder.publish(
            location, stored.to_files(self._contents()), overwrite=overwrite, inputs=self.run["input"].get("location")
        )

    def transform(self, data: Any, *, keep: Any = None) -> Any:
        """Keep the retained columns, best first, then the columns named in `keep`, such as the label.

        `data` is anything that `screen` takes, and comes back in the same kind; a path, as a pandas DataFrame.
        After `transpose`, the features are rows here too.
        """
        return keep_features(data, self.run, keep)

    def plot(self, measure: str | None = None, *, ax: Any = None, label: str | None = None) -> Any:
        """Draw the ranked scores and the cut-off, and return the Matplotlib axes. Needs the `plot` extra."""
        from acs_spark.output.plot import plot_ranking

        own = parts.split(self.scores, self.run)
        if label is not None and label not in own:
            raise ScreeningError(f"This result has no label {label!r}. Choose from {listing(list(own))}.")
        return plot_ranking(
            own[next(iter(own)) if label is None else label][0], measure or self.run["options"]["measure"][0], ax
        )

    def __repr__(self) -> str:
        return summary.as_text(self.scores, self.run, self.steps)

    def _repr_html_(self) -> str:
        return summary.as_html(self.scores, self.run, self.steps)


def load(directory: str | os.PathLike[str]) -> ScreeningResult:
    """Open an output folder."""
    return ScreeningResult(*stored.from_folder(locate(os.fspath(directory), "auto", Sessions.if_active())))
