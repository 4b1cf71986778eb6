"""What a study is, and how studies call the product."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from acs_spark.analyses import choose_analysis
from acs_spark.engines.local import LocalEngine
from acs_spark.engines.session import Sessions
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.measures import find_measure
from acs_spark.options import Options
from acs_spark.passes.planning import make_plan
from acs_spark.passes.scoring_pass import scoring_pass
from acs_spark.result import ScreeningResult
from acs_spark.screening import run_screening
from acs_spark.sources.memory.arrays import separate_arrays
from acs_spark.sources.memory.tables import open_memory
from acs_spark.statistics.scoring import Scores

Record = dict[str, Any]
PAPER_REPEATS = 3
METHODS = {"SAS": ("sas", 1), "ACS": ("acs", 1), "rACS": ("acs", PAPER_REPEATS), "centered": ("centered", 1)}
"""The paper's name for a method, and ours with its repeats."""


@dataclass
class Study(ABC):
    seed: int = 0
    quick: bool = False
    data: str | None = None

    repetitions = 100
    quick_repetitions = 20

    def settings(self) -> Sequence[str]:
        """Each is repeated, and each repetition is saved on its own."""
        return ["all"]

    @abstractmethod
    def repeat(self, setting: str, repetition: int) -> list[Record]: ...

    @abstractmethod
    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """Return Markdown, and save any plot in `folder`."""

    def seed_of(self, repetition: int) -> int:
        return self.seed * 1_000_000 + repetition


def score(x: Array, y: Array, wanted: Iterable[tuple[str, str]], **options: Any) -> dict[tuple[str, str], Scores]:
    """Run the product on one core, for pairs of a measure and a key of `METHODS`. They share passes."""
    wanted, results = list(wanted), {}
    for repeats in {METHODS[method][1] for _, method in wanted}:
        keys = {
            (measure, method): (measure, METHODS[method][0])
            for measure, method in wanted
            if METHODS[method][1] == repeats
        }
        given = Options.of({"measure": [measure for measure, _ in keys], "repeats": repeats, **options})
        pairs = [(find_measure(measure), method) for measure, method in keys.values()]
        engine = LocalEngine(False, most_threads=1)
        source = open_memory(x)
        analysis = choose_analysis(pairs, weights=given.weights, has_given=bool(given.given))
        plan, _ = make_plan(source, source.add_column("label", y, "label"), given, engine, analysis)
        scores = scoring_pass(plan, engine)[0].scores
        results.update({asked: scores[key] for asked, key in keys.items()})
    return results


def screened(data: Any, label: Any, **options: Any) -> ScreeningResult:
    """What `screen` returns, with its warnings left in the result."""
    label, options, arrays = separate_arrays(label, options)
    result = run_screening(data, label, Options.of(options), Sessions(), lambda note: None, arrays=arrays)
    assert isinstance(result, ScreeningResult)
    return result


def seconds(x: Array, y: Array, measure: str, method: str, **options: Any) -> float:
    """The processor time of one measure under one method, with its kernels already loaded."""
    score(x[:, :2], y, [(measure, method)], **options)
    start = time.thread_time()
    score(x, y, [(measure, method)], **options)
    return time.thread_time() - start


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def panels(count: int) -> tuple[Any, Any]:
    """A Matplotlib figure and a row of axes, with no need of a screen."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ScreeningError(
            'The plots need Matplotlib. Run pip install ".[studies]" and repeat the command; the results are saved.'
        ) from error
    figure = Figure(figsize=(3.8 * count, 3.3), layout="constrained", dpi=110)
    return figure, figure.subplots(1, count)
