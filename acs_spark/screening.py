"""The whole way: options → source → label pass → plan → scoring pass → selection → output."""

from __future__ import annotations

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Literal, overload

from acs_spark.engines.session import Sessions, is_spark_frame
from acs_spark.errors import ScreeningWarning, listing
from acs_spark.options import RULES, Options
from acs_spark.output import folder, stored
from acs_spark.output.record import run_record, score_table
from acs_spark.passes.plan import make_plan
from acs_spark.passes.scoring_pass import scoring_pass
from acs_spark.result import ScreeningResult
from acs_spark.sources.opening import is_path, open_source
from acs_spark.storage.locations import locate

Path = str | os.PathLike[str]


@overload
def screen(
    data: Any, label: Any, *, output: Path | None = None, explain: Literal[False] = False, **options: Any
) -> ScreeningResult: ...
@overload
def screen(data: Any, label: Any, *, output: Path | None = None, explain: Literal[True], **options: Any) -> str: ...
def screen(
    data: Any, label: Any, *, output: Path | None = None, explain: bool = False, **options: Any
) -> ScreeningResult | str:
    """Score every feature against the label, and keep the best.

    Args:
        data: a path, a Spark, pandas or Polars DataFrame, an Arrow table, a 2-D NumPy array or a SciPy sparse matrix.
        label: a column's name or, for data in memory, one value for each row.
        output: a new folder to write the result to.
        explain: return the plan as text, and score nothing.
        **options: any flag of `acs-screen --help`, with underscores: `measure`, `segments`, `top_k`, `fdr`, ...

    Raises:
        ScreeningError: for a problem with the input or the options.

    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(500, 20))
    >>> screen(x, x[:, 3] ** 2, top_k=1).retained_indices
    [3]
    """
    notes: list[str] = []
    sessions = Sessions(data.sparkSession if is_spark_frame(data) else None)
    result = run_screening(data, label, Options.of(options), sessions, notes.append, output=output, explain=explain)
    if isinstance(result, ScreeningResult) and not result.retained_indices:
        notes += result.run["selection"]["notes"]
    for note in notes:
        warnings.warn(note, ScreeningWarning, stacklevel=2)
    return result


def run_screening(
    data: Any,
    label: Any,
    options: Options,
    sessions: Sessions,
    notify: Callable[[str], None],
    *,
    output: Path | None = None,
    overwrite: bool = False,
    explain: bool = False,
    show_progress: bool | None = None,
) -> ScreeningResult | str:
    timings: dict[str, float] = {}

    @contextlib.contextmanager
    def timed(step: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        timings[step] = time.perf_counter() - start

    with timed("open_seconds"):
        source, label, engine = open_source(data, label, options, sessions, show_progress)
        target = None
        if output is not None and not explain:
            target = locate(os.fspath(output), options.io, sessions if engine.name == "spark" else None)
            source.notes += target.notes
            inputs = source.details.get("location") or (os.fspath(data) if is_path(data) else None)
            folder.check(target, overwrite=overwrite, inputs=inputs)
    with contextlib.closing(source):
        with timed("label_pass_seconds"):
            plan = make_plan(source, label, options, engine)
        for note in plan.notes:
            notify(note)
        if explain:
            return plan.route.describe()
        with timed("scoring_pass_seconds"):
            outcome = scoring_pass(plan, engine)
    for note in outcome.notes:
        notify(note)
    rule = {name: getattr(options, name) for name in (*RULES, "fdr_method")}
    record = run_record(plan, outcome, engine.name, timings)
    result = ScreeningResult(score_table(plan.table, outcome), record).select(**rule)
    if counters := [plan.table.features[index] for index in result.retained_indices if outcome.counts_rows[index]]:
        result.warnings.append(
            f"Retained {listing(counters)}, which just counts the rows. It shows that the table is in some order, and "
            "is unlikely to help on new rows. Leave it out with --exclude."
        )
        notify(result.warnings[-1])
    if target is not None:
        folder.publish(target, stored.to_files(result.scores, result.run), overwrite=overwrite, inputs=inputs)
    return result
