"""This module defines a study, and the ways in which studies call the product and report what they find."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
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
"""A record is one row of a study's records.csv."""
PAPER_REPEATS = 3
"""The paper's rACS averages over this many random partitions."""
_SEEDS_FOR_A_STUDY = 1_000_000
"""Each value of --seed has this many seeds of its own, which is far more than a study has repetitions."""


class Method(NamedTuple):
    """A method of the paper is one of our methods, with a number of repeats."""

    name: str
    repeats: int


METHODS = {
    "SAS": Method("sas", 1),
    "ACS": Method("acs", 1),
    "rACS": Method("acs", PAPER_REPEATS),
    "centered": Method("centered", 1),
}
"""`METHODS` maps the paper's name for each method to ours. `centered` is not in the paper."""


@dataclass
class Study(ABC):
    """A study repeats a random experiment in each of some settings, and reports on the records of all repetitions.

    A `quick` study is smaller, and shows the same findings. `data` is the path of a table, for a study that needs one.
    """

    seed: int = 0
    quick: bool = False
    data: str | None = None

    # A study overrides these default numbers of repetitions, for a full run and for a quick one.
    repetitions = 100
    quick_repetitions = 20

    def settings(self) -> Sequence[str]:
        """Return the names of the settings. Each is repeated, and each repetition is saved on its own."""
        return ["all"]

    @abstractmethod
    def repeat(self, setting: str, repetition: int) -> list[Record]:
        """Run one repetition of one setting, and return its records."""

    @abstractmethod
    def report(self, records: pd.DataFrame, folder: Path) -> str:
        """Return a report on the records as Markdown, and save any plot in `folder`."""

    def seed_of(self, repetition: int) -> int:
        """Return the seed of one repetition, which is the same in every setting."""
        return self.seed * _SEEDS_FOR_A_STUDY + repetition

    def random_of(self, setting: str, repetition: int) -> np.random.Generator:
        """Return a random generator that belongs to one repetition of one setting."""
        return np.random.default_rng([self.seed_of(repetition), *setting.encode()])


def score(x: Array, y: Array, wanted: Iterable[tuple[str, str]], **options: Any) -> dict[tuple[str, str], Scores]:
    """Run the product on one core, and return the scores for each wanted pair of a measure and a key of `METHODS`.

    `x` has the shape (rows, features), and `y` the shape (rows,). Pairs with the same number of repeats share a pass.
    """
    wanted = list(wanted)
    results = {}
    for repeats in {METHODS[method].repeats for _, method in wanted}:
        our_names = {
            (measure, method): (measure, METHODS[method].name)
            for measure, method in wanted
            if METHODS[method].repeats == repeats
        }
        run_options = Options.of({"measure": [measure for measure, _ in our_names], "repeats": repeats, **options})
        pairs = [(find_measure(measure), method) for measure, method in our_names.values()]
        engine = LocalEngine(False, most_threads=1)
        source = open_memory(x)
        analysis = choose_analysis(pairs, weights=run_options.weights, has_given=bool(run_options.given))
        plan, _ = make_plan(source, source.add_column("label", y, "label"), run_options, engine, analysis)
        scores = scoring_pass(plan, engine)[0].scores
        results.update({asked: scores[ours] for asked, ours in our_names.items()})
    return results


def screened(data: Any, label: Any, **options: Any) -> ScreeningResult:
    """Return what `screen` would return, but leave the warnings in the result and issue none."""
    label, options, arrays = separate_arrays(label, options)
    result = run_screening(data, label, Options.of(options), Sessions(), lambda message: None, arrays=arrays)
    assert isinstance(result, ScreeningResult)
    return result


def seconds(x: Array, y: Array, measure: str, method: str, **options: Any) -> float:
    """Return the processor time that `score` takes for one measure under one method, with its kernels loaded."""
    score(x[:, :2], y, [(measure, method)], **options)  # This small run loads the kernels.
    start = time.thread_time()
    score(x, y, [(measure, method)], **options)
    return time.thread_time() - start


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    rule = ["---"] * len(header)
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, rule, *rows])


def panels(count: int) -> Any:
    """Return a Matplotlib figure whose `axes` are a row of `count` panels. It needs no screen."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ScreeningError(
            'The plots need Matplotlib. Run pip install ".[studies]" and repeat the command; the results are saved.'
        ) from error
    figure = Figure(figsize=(3.8 * count, 3.3), layout="constrained", dpi=110)
    figure.subplots(1, count)
    return figure
