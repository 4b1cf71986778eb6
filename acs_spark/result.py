"""This module defines the result of a run: its scores, the features that it retained, and the ways to use them."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import pandas as pd

from acs_spark.engines.session import Sessions
from acs_spark.errors import ScreeningError, ScreeningWarning, listing
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.output import choice, folder, notice_log, per_label, serialization
from acs_spark.output.report import summary
from acs_spark.output.run_record import NoticeRecord, RunRecord, only
from acs_spark.output.transform.projection import keep_features
from acs_spark.storage.locations import locate

_JOINT_SET_DROPPED = Notice(
    "joint-dropped",
    "select() chose this list by each feature's own score, so it is not the joint set, and may hold near-copies. "
    "For a joint set of another size, screen again with joint=True and top_k.",
)


class ScreeningResult:
    """A result holds the scores of a run and the features that it retained. `screen`, `load` and `combine` make one.

    Attributes:
        scores: one row for each measure and feature, as in scores.parquet.
        run: the options, sizes, warnings, versions and timings, as in run.json.
        steps: with `joint`, one row for each member of the set, as in steps.parquet. Otherwise None.

    Examples:
        >>> import acs_spark, numpy as np
        >>> x = np.random.default_rng(0).normal(size=(500, 6))
        >>> result = acs_spark.screen(x, 2 * x[:, 4] + x[:, 1] ** 2, fdr=0.01)
        >>> result.retained_features, result.retained_indices, result.warnings
        (['x4', 'x1'], [4, 1], [])
        >>> result.scores.shape[0], result.run["sizes"]["rows"]
        (6, 500)
    """

    scores: pd.DataFrame
    run: RunRecord
    steps: pd.DataFrame | None = None
    _components: bytes | None = None
    """`_components` holds the bytes of components.parquet, if the run kept its components."""
    _effects: Callable[[], dict[str, list[Any]]] | None = None
    """`_effects` computes the data of the report's charts, which show how each label changes along its best features.

    These effects are unrelated to the column `effect` of the scores, which is a regression coefficient. The function
    may read the table again, so it is not called until a report is wanted.
    """
    _inputs: Sequence[str] = ()
    """`_inputs` holds the URIs of what the run read, which `write` never replaces."""
    _folder: str | None = None
    """`_folder` is the URI of the folder that `load` opened."""

    def __init__(
        self,
        scores: pd.DataFrame,
        run: RunRecord,
        steps: pd.DataFrame | None = None,
        components: bytes | None = None,
    ) -> None:
        self.__setstate__({"scores": scores, "run": run, "steps": steps, "_components": components})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "q_value" not in self.scores:  # Format versions 1 and 2 lack that column.
            self.scores = choice.with_q_values(self.scores, self.run["options"].get("fdr_method", "bh"))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_effects", "_inputs", "_folder")}

    @property
    def retained_indices(self) -> list[int]:
        """The indices of the retained features are listed best first.

        With several measures the list is the union of theirs, ordered by best rank. With `joint` it is in the order in
        which the features entered the set.
        """
        return self.run["retained_indices"]

    @property
    def retained_features(self) -> list[str]:
        """The names of the retained features are listed in the same order as `retained_indices`."""
        return self.run["retained_features"]

    @property
    def warnings(self) -> list[str]:
        """The warnings are the messages of the run's notices. Each was also issued as a `ScreeningWarning`."""
        return self.run["warnings"]

    @property
    def notices(self) -> list[NoticeRecord]:
        """The notices are the `warnings` in a form for programs: a dict of a `code`, a `message` and `features`.

        `features` names every column that the notice is about. docs/notices.md lists the codes.

        Examples:
            >>> import acs_spark, numpy as np
            >>> x = np.random.default_rng(0).normal(size=(500, 6))
            >>> result = acs_spark.screen(x, 2 * x[:, 4], top_k=2)
            >>> [(notice["code"], notice["features"]) for notice in result.notices]
            [('leakage', ['x4'])]
        """
        return notice_log.notices_in(self.run)

    def select(
        self,
        *,
        top_k: int | None = None,
        threshold: float | None = None,
        fdr: float | None = None,
        fdr_method: Literal["bh", "by"] = "bh",
        auxiliary: int | None = None,
    ) -> ScreeningResult:
        """Return a new result that retains features by another rule, without reading the table again.

        Args:
            top_k, threshold, fdr, fdr_method: as for `screen`. With none of them, the default rule.
            auxiliary: choose the rule that retains the features which beat every decoy. No decoys are scored here, so
                this must be the number that the result was scored with.

        Returns:
            The new result. This one is left as it is.

        Examples:
            >>> import acs_spark, numpy as np
            >>> x = np.random.default_rng(0).normal(size=(500, 6))
            >>> result = acs_spark.screen(x, x[:, 4] + x[:, 1] / 2, top_k=2)
            >>> result.select(top_k=1).retained_features
            ['x4']
        """
        options = Options.of(
            {"top_k": top_k, "threshold": threshold, "fdr": fdr, "fdr_method": fdr_method, "auxiliary": auxiliary}
        )
        run = only(self.run, without=("export",))  # The export holds the features of the earlier rule.
        if self.steps is not None:
            run |= notice_log.notice_fields([*self.notices, notice_log.record_of(_JOINT_SET_DROPPED)])
            warnings.warn(_JOINT_SET_DROPPED.message, ScreeningWarning, stacklevel=2)
        by_label = per_label.split(self.scores, run)
        chosen = {label: choice.by_rule(*part, options) for label, part in by_label.items()}
        result = ScreeningResult(*per_label.join(chosen), components=self._components)
        result._effects = self._effects
        result._inputs = self._inputs
        result._folder = self._folder
        return result

    def _contents(self) -> serialization.Contents:
        """Return everything that an output folder stores.

        The first call computes the data of the report's charts, for which it may read a sample of the table's rows.
        """
        if self._effects is not None:
            effects = self._effects()
            runs = per_label.split_run(self.run)
            self.run = per_label.join_runs({label: run | {"effects": effects[label]} for label, run in runs.items()})
            self._effects = None
        return serialization.Contents(self.scores, self.run, self.steps, self._components)

    def write(self, directory: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write scores.parquet, run.json, report.html and any other files. The folder appears whole or not at all.

        Args:
            directory: a path or a URI.
            overwrite: replace an earlier result there. A folder that holds anything else is never replaced.

        Examples:
            >>> import acs_spark, numpy as np
            >>> x = np.random.default_rng(0).normal(size=(500, 6))
            >>> result = acs_spark.screen(x, x[:, 4] + x[:, 1] / 2, top_k=2)
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     result.write(f"{folder}/out")
            ...     sorted(os.listdir(f"{folder}/out"))
            ['report.html', 'run.json', 'scores.parquet']
        """
        location = locate(os.fspath(directory), self.run["options"]["io"], Sessions.if_active())
        inputs = list(self._inputs)
        if recorded_input := self.run["input"].get("location"):
            inputs.append(recorded_input)
        folder.publish(location, serialization.to_files(self._contents()), overwrite=overwrite, inputs=inputs)

    def transform(self, data: Any, *, keep: Any = None) -> Any:
        """Keep the retained features of a table, best first.

        Args:
            data: anything that `screen` takes. After `transpose`, the features are rows here too.
            keep: the name or names of other columns to keep after them, such as the label.

        Returns:
            The same kind of table. A path gives a pandas DataFrame.

        Examples:
            >>> import acs_spark, numpy as np
            >>> x = np.random.default_rng(0).normal(size=(500, 6))
            >>> result = acs_spark.screen(x, x[:, 4] + x[:, 1] / 2, top_k=2)
            >>> result.transform(x).shape
            (500, 2)
        """
        return keep_features(data, self.run, keep)

    def plot(self, measure: str | None = None, *, ax: Any = None, label: str | None = None) -> Any:
        """Draw the ranked scores and the cut-off. This needs the `plot` extra.

        Args:
            measure, label: the measure and the label to draw, if there are several. By default, the first.
            ax: Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        Examples:
            >>> import acs_spark, numpy as np
            >>> x = np.random.default_rng(0).normal(size=(500, 6))
            >>> result = acs_spark.screen(x, x[:, 4] + x[:, 1] / 2, top_k=2)
            >>> result.plot().get_ylabel()
            'dcor score'
        """
        from acs_spark.output.report.plot import plot_ranking

        by_label = per_label.split(self.scores, self.run)
        if label is not None and label not in by_label:
            raise ScreeningError(f"This result has no label {label!r}. Choose from {listing(list(by_label))}.")
        if label is None:
            label = next(iter(by_label))
        score_columns = by_label[label][0]
        return plot_ranking(pd.DataFrame(score_columns), measure or self.run["options"]["measure"][0], ax)

    def __repr__(self) -> str:
        return summary.as_text(self.scores, self.run, self.steps)

    def _repr_html_(self) -> str:
        return summary.as_html(self.scores, self.run, self.steps)


def load(directory: str | os.PathLike[str]) -> ScreeningResult:
    """Open an output folder of this release or of any earlier one. Nothing that its files name is imported.

    Args:
        directory: a path or a URI.

    Returns:
        The result that was written there.

    Examples:
        >>> import acs_spark, numpy as np, tempfile
        >>> x = np.random.default_rng(0).normal(size=(500, 6))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = acs_spark.screen(x, x[:, 4] ** 2, output=f"{folder}/out")
        ...     acs_spark.load(f"{folder}/out").select(top_k=1).retained_features
        ['x4']
    """
    location = locate(os.fspath(directory), "auto", Sessions.if_active())
    result = ScreeningResult(*serialization.from_folder(location))
    result._folder = location.uri_of(location.path)
    return result
