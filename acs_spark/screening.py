"""The whole way: options → source → label pass → plan → scoring pass → selection → output."""

from __future__ import annotations

import contextlib
import logging
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.engines.session import Sessions, is_spark_frame
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.output import cautions, choice, components, folder, per_label, record, serialization
from acs_spark.output.export.reduced_table import ReducedTable
from acs_spark.output.export.writing import Export
from acs_spark.output.notice_log import NoticeLog
from acs_spark.output.report import effects
from acs_spark.output.report.best_features import BestFeatures
from acs_spark.output.run_record import RunRecord
from acs_spark.passes.given_pass import given_pass
from acs_spark.passes.outcome import Outcome
from acs_spark.passes.plan import make_plan
from acs_spark.passes.repeated_rows import repeated_rows
from acs_spark.passes.sample_pass import Sample
from acs_spark.passes.scoring_pass import scoring_pass
from acs_spark.result import ScreeningResult
from acs_spark.selection.joint import JointSet, joint_search
from acs_spark.sources.memory.arrays import NO_ARRAYS, Arrays
from acs_spark.sources.opening import open_source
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
        target, hadoop_sessions = None, sessions if engine.name == "spark" else None
        # Asking a DataFrame for its files takes time, so that is done only for a run that writes.
        writes = not explain and (output is not None or options.export is not None)
        inputs = source.locations() if writes or not is_spark_frame(data) else []
        if output is not None and not explain:
            target = locate(os.fspath(output), options.io, hadoop_sessions)
            source.notices += target.notices
            folder.check(target, overwrite=overwrite, inputs=inputs)
        export = None
        if options.export is not None and not explain:
            export = Export(locate(options.export, options.io, hadoop_sessions), inputs, target, overwrite=overwrite)
            source.notices += export.target.notices
    log = NoticeLog(options, notify)
    with contextlib.closing(source):
        with timed("label_pass_seconds"):
            plans = make_plan(source, label, options, engine)
        log.add(plans.notices)
        if explain:
            return plans.shared.route.describe()
        if options.given:
            with timed("given_pass_seconds"):
                log.add(given_pass(plans, engine))
        with timed("scoring_pass_seconds"):
            outcomes = {outcome.plan.table.label.column.name: outcome for outcome in scoring_pass(plans, engine)}
        log.add(finding for outcome in outcomes.values() for finding in outcome.findings())
        log.add(repeated_rows(next(iter(outcomes.values())).plan, engine))
        screened, sets = record.screened_of(list(outcomes.values())), {}
        if options.joint:
            with timed("joint_seconds"):
                sets = {name: joint_search(outcome, screened, engine) for name, outcome in outcomes.items()}
            log.add(finding for chosen in sets.values() for finding in chosen.notices)
        result, parts = _result(
            outcomes, sets, screened, partial(record.run_record, engine=engine.name, timings=timings)
        )
        samples = BestFeatures(result.run, outcomes, screened, engine)
        log.add(_cautions(result, parts, outcomes, screened, samples))
        # Data in memory may change, and the result must not keep it alive, so its rows are taken at once.
        is_in_memory = plans.shared.route.workload.access.in_memory
        result._effects = (
            partial(_drawn, samples.for_charts()) if is_in_memory else lambda: _drawn(samples.for_charts())
        )
        result._inputs = inputs
        failure = None
        if export is not None:  # before the result is written, so that run.json has the export's notices
            try:
                reduced = ReducedTable(plans.shared.table, screened[result.retained_indices].tolist(), engine)
            except ScreeningError as error:
                failure = error
            else:
                log.add(reduced.notices)
                result.run["export"] = {"path": export.target.shown, "run_id": export.run_id}
        result.run |= log.fields()
        if target is not None:
            contents = result._contents()  # for files, this reads a sample of the rows for the charts
            folder.publish(target, serialization.to_files(contents), overwrite=overwrite)
        if export is not None:  # last, so that a failure here does not lose the scores
            try:
                if failure is not None:
                    raise failure
                export.write(reduced, plans.shared.row_counts.label.rows, engine)
            except ScreeningError as error:
                raise export.failure(error, target) from None
    return result


def _result(
    outcomes: dict[str, Outcome], sets: dict[str, JointSet], screened: Array, record_of: Callable[..., RunRecord]
) -> tuple[ScreeningResult, dict[str, per_label.Part]]:
    chosen, steps, kept = {}, [], {}
    of_input = record.input_record(list(outcomes.values()), screened)
    about = record.about_features(next(iter(outcomes.values())).plan.table, screened)
    for name, outcome in outcomes.items():
        names, options = outcome.plan.table.features, outcome.plan.options
        found = record.with_offsets(outcome.scores, names, outcome.plan.table.roles.conversion.offsets)
        scores = record.score_table(about, found, screened, options.rank_by)
        run = record_of(outcome, screened, of_input)
        if options.keep_components:
            kept[name], run["components"] = components.kept_of(outcome, screened)
        if name in sets:
            members = record.steps_table(sets[name], names, screened)
            chosen[name] = choice.by_steps(scores, run | {"joint": {"rounds": sets[name].rounds}}, members)
            steps.append(members.assign(label=name) if options.labels or options.per_class else members)
        else:
            chosen[name] = choice.by_rule(scores, run, options)
    (scores, run), data = per_label.join(chosen), components.to_parquet(kept) if kept else None
    if data is not None:
        run["components_sha256"] = serialization.checksum(data)
    return ScreeningResult(scores, run, pd.concat(steps, ignore_index=True) if steps else None, data), chosen


def _cautions(
    result: ScreeningResult,
    parts: dict[str, per_label.Part],
    outcomes: dict[str, Outcome],
    screened: Array,
    samples: BestFeatures,
) -> Iterator[Notice]:
    counts_rows = np.any([outcome.counts_rows for outcome in outcomes.values()], axis=0)[screened]
    yield from cautions.row_counters(result.retained_features, counts_rows[result.retained_indices])
    for name, (scores, run) in parts.items():
        yield from cautions.nearly_empty(scores, run)
        yield from cautions.unequal_spreads(scores, run)
        features = samples.features[name]
        if cautions.may_leak(outcomes[name], features) and (sample := samples.of(name)):
            yield from cautions.leakage(outcomes[name], features, sample)


def _drawn(taken: dict[str, tuple[effects.Subject, Sample] | None]) -> dict[str, list[Any]]:
    return {name: effects.effects_of(*rows) if rows else [] for name, rows in taken.items()}
