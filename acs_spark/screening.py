"""The whole way: options → source → label pass → plan → scoring pass → selection → output."""

from __future__ import annotations

import contextlib
import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.engines.base import Engine
from acs_spark.engines.session import Sessions
from acs_spark.errors import listing, printable
from acs_spark.kernels.arrays import Array
from acs_spark.options import Options
from acs_spark.output import choice, components, effects, folder, per_label, record, report, serialization
from acs_spark.output.run_record import RunRecord
from acs_spark.passes.outcome import Outcome
from acs_spark.passes.plan import make_plan
from acs_spark.passes.sample_pass import sample_pass
from acs_spark.passes.scoring_pass import scoring_pass
from acs_spark.result import ScreeningResult
from acs_spark.selection.joint import JointSet, joint_search
from acs_spark.sources.memory.arrays import NO_ARRAYS, Arrays
from acs_spark.sources.opening import is_path, open_source
from acs_spark.storage.locations import locate

Path = str | os.PathLike[str]
_log = logging.getLogger(__name__)


def run_screening(
    data: Any,
    label: Any,
    options: Options,
    sessions: Sessions,
    notify: Callable[[str], None],
    *,
    arrays: Arrays = NO_ARRAYS,
    output: Path | None = None,
    overwrite: bool = False,
    explain: bool = False,
    show_progress: bool | None = None,
) -> ScreeningResult | str:
    """One run, for `screen` and for the command. `notify` gets each warning as soon as it is known."""
    timings: dict[str, float] = {}

    @contextlib.contextmanager
    def timed(step: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        timings[step] = time.perf_counter() - start
        _log.info("%s: %.3f", step, timings[step])

    with timed("open_seconds"):
        source, label, options, engine = open_source(data, label, arrays, options, sessions, show_progress)
        target = None
        if output is not None and not explain:
            target = locate(os.fspath(output), options.io, sessions if engine.name == "spark" else None)
            source.notes += target.notes
            inputs = source.details.get("location") or (os.fspath(data) if is_path(data) else None)
            folder.check(target, overwrite=overwrite, inputs=inputs)
    notes: list[str] = []

    def note(found: Iterable[str]) -> None:
        for new in dict.fromkeys(map(printable, found)):
            if new not in notes:
                notes.append(new)
                notify(new)

    with contextlib.closing(source):
        with timed("label_pass_seconds"):
            plans = make_plan(source, label, options, engine)
        note(plans.notes)
        if explain:
            return plans.shared.route.describe()
        with timed("scoring_pass_seconds"):
            outcomes = {outcome.plan.table.label.column.name: outcome for outcome in scoring_pass(plans, engine)}
        note(finding for outcome in outcomes.values() for finding in outcome.findings())
        screened, sets = record.screened_of(list(outcomes.values())), {}
        if options.joint:
            with timed("joint_seconds"):
                sets = {name: joint_search(outcome, screened, engine) for name, outcome in outcomes.items()}
            note(finding for chosen in sets.values() for finding in chosen.notes)
        result = _result(
            outcomes, sets, screened, partial(record.run_record, engine=engine.name, notes=notes, timings=timings)
        )
        note(_row_counters(result, outcomes, screened))
        result._effects = _effects(result, outcomes, screened, engine, now=plans.shared.route.workload.access.in_memory)
        if target is not None:
            contents = result._contents()  # for files, this reads a sample of the rows for the charts
            folder.publish(target, serialization.to_files(contents), overwrite=overwrite, inputs=inputs)
    return result


def _result(
    outcomes: dict[str, Outcome], sets: dict[str, JointSet], screened: Array, record_of: Callable[..., RunRecord]
) -> ScreeningResult:
    chosen, steps, kept = {}, [], {}
    for name, outcome in outcomes.items():
        names, options = outcome.plan.table.features, outcome.plan.options
        scores, run = record.score_table(names, outcome.scores, screened), record_of(outcome, screened)
        if options.keep_components:
            kept[name], run["components"] = components.kept_of(outcome, screened)
        if name in sets:
            members = record.steps_table(sets[name], names, screened)
            chosen[name] = choice.by_steps(scores, run | {"joint": {"rounds": sets[name].rounds}}, members)
            steps.append(members.assign(label=name) if options.labels else members)
        else:
            chosen[name] = choice.by_rule(scores, run, options)
    (scores, run), data = per_label.join(chosen), components.to_parquet(kept) if kept else None
    if data is not None:
        run["components_sha256"] = serialization.checksum(data)
    return ScreeningResult(scores, run, pd.concat(steps, ignore_index=True) if steps else None, data)


def _row_counters(result: ScreeningResult, outcomes: dict[str, Outcome], screened: Array) -> Iterator[str]:
    counts_rows = np.any([outcome.counts_rows for outcome in outcomes.values()], axis=0)[screened]
    if counters := [result.retained_features[place] for place in np.flatnonzero(counts_rows[result.retained_indices])]:
        yield (
            f"Retained {listing(counters)}, which just counts the rows. It shows that the table is in some order, and "
            "is unlikely to help on new rows. Leave it out with --exclude."
        )


def _effects(
    result: ScreeningResult, outcomes: dict[str, Outcome], screened: Array, engine: Engine, *, now: bool
) -> Callable[[], dict[str, list[Any]]]:
    """`now` takes the rows at once. Data in memory may change, and the result must not keep it alive."""
    records = result.run.get("labels") or dict.fromkeys(outcomes, result.run)
    shown = effects.FEATURES if len(outcomes) == 1 else effects.FEATURES // 3

    def take(name: str) -> Callable[[], list[Any]]:
        plan, features = outcomes[name].plan, screened[records[name]["retained_indices"][:shown]].tolist()
        if not features or list(outcomes).index(name) >= report.LABELS:
            return _no_charts
        try:
            sample = sample_pass(plan, features, effects.SAMPLE_ROWS, engine, "Drawing")
        except Exception:  # the table or its session may be gone by now; the report says that it has no charts
            _log.warning("The rows for the charts of %r could not be read.", name, exc_info=True)
            return _no_charts
        return partial(effects.effects_of, effects.Subject.of(plan, features), sample)

    if now:
        return partial(_drawn, {name: take(name) for name in outcomes})
    return lambda: _drawn({name: take(name) for name in outcomes})


def _no_charts() -> list[Any]:
    return []


def _drawn(taken: dict[str, Callable[[], list[Any]]]) -> dict[str, list[Any]]:
    return {name: draw() for name, draw in taken.items()}
