"""This module takes one run from its options to its result. It is the place to start reading the code.

1. The input is opened as a `Source`, and the folders to write are checked.
2. The label pass counts the rows, from which the plan is made.
3. With --given, a sample of the rows fits the analysis to the given columns.
4. The scoring pass reads every feature, and gives its score and its p-value.
5. A rule, or the joint search, decides which features are retained.
6. The retained features are checked, and the result and any export are written.
"""

from __future__ import annotations

import contextlib
import logging
import os
import time
from collections.abc import Callable, Iterator

from acs_spark.engines.base import Engine
from acs_spark.engines.session import Sessions, is_spark_frame
from acs_spark.options import Options
from acs_spark.output import cautions, record
from acs_spark.output.destinations import Destinations
from acs_spark.output.notice_log import NoticeLog
from acs_spark.output.report.best_features import BestFeatures
from acs_spark.output.tables import result_tables
from acs_spark.passes.given_pass import given_pass
from acs_spark.passes.plan import RunPlan
from acs_spark.passes.planning import make_plan
from acs_spark.passes.repeated_rows import repeated_rows
from acs_spark.passes.scoring_pass import scoring_pass
from acs_spark.result import ScreeningResult
from acs_spark.selection.joint import joint_search
from acs_spark.sources.memory.arrays import NO_ARRAYS, Arrays
from acs_spark.sources.opening import open_source

_log = logging.getLogger(__name__)


class _Timings:
    """This class times the steps of a run, for run.json and for the log."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextlib.contextmanager
    def of(self, step: str) -> Iterator[None]:
        """Time the body of a `with` statement, and record its seconds under the name `step`."""
        start = time.perf_counter()
        yield
        self.seconds[step] = time.perf_counter() - start
        _log.info("%s: %.3f", step, self.seconds[step])


def run_screening(
    data: object,
    label: object,
    options: Options,
    sessions: Sessions,
    notify: Callable[[str], None],
    *,
    arrays: Arrays = NO_ARRAYS,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    explain: bool = False,
    show_progress: bool | None = None,
) -> ScreeningResult | str:
    """Carry out one run, for `screen` or for the command. With `explain`, return its plan as text.

    `notify` gets the message of each notice as soon as it is known. `arrays` holds the labels and other columns that
    the caller gave as values in place of names. If `show_progress` is None, progress is shown only on a terminal.
    """
    timings = _Timings()
    with timings.of("open_seconds"):
        opened = open_source(data, label, arrays, options, sessions, show_progress)
        source = opened.source
        engine = opened.engine
        options = opened.options
        # Asking a DataFrame for its files takes time, so that is done only for a run that writes.
        writes = not explain and (output is not None or options.export is not None)
        needs_inputs = writes or not is_spark_frame(data)
        inputs = source.locations() if needs_inputs else []
        destinations = Destinations()
        if writes:
            hadoop_sessions = sessions if engine.name == "spark" else None
            destinations = Destinations.checked(output, options, inputs, hadoop_sessions, overwrite=overwrite)
            source.notices += destinations.notices
    log = NoticeLog(options, notify)
    with contextlib.closing(source):
        with timings.of("label_pass_seconds"):
            run_plan, notices = make_plan(source, opened.label, options, engine)
        log.add(notices)
        if explain:
            return run_plan.shared.route.describe()
        if options.given:
            with timings.of("given_pass_seconds"):
                run_plan, notices = given_pass(run_plan, engine)
            log.add(notices)
        result, retained = _score_and_select(run_plan, engine, log, timings)
        result._inputs = inputs
        # The export is prepared first, so that run.json has its notices.
        export = destinations.prepare_export(run_plan.shared, retained, engine)
        if export is not None:
            log.add(export.notices)
            result.run |= export.fields
        result.run |= log.fields()
        if destinations.output is not None:
            destinations.write_result(result._contents())
        # The export is written last, so that a failure there does not lose the scores.
        if export is not None:
            export.write()
    return result


def _score_and_select(
    run_plan: RunPlan, engine: Engine, log: NoticeLog, timings: _Timings
) -> tuple[ScreeningResult, list[int]]:
    """Score the features, and decide which are retained.

    Return the result, and the places of its retained features among those that were read.
    """
    with timings.of("scoring_pass_seconds"):
        outcomes = scoring_pass(run_plan, engine)
    for outcome in outcomes:
        log.add(outcome.findings())
    log.add(repeated_rows(outcomes[0].plan, engine))
    screened = record.screened_of(outcomes)  # (screened features,)
    joint_sets = {}
    if run_plan.shared.options.joint:
        with timings.of("joint_seconds"):
            joint_sets = {outcome.label_name: joint_search(outcome, screened, engine) for outcome in outcomes}
        for joint_set in joint_sets.values():
            log.add(joint_set.notices)
    contents, by_label = result_tables(outcomes, joint_sets, screened, engine.name, timings.seconds)
    result = ScreeningResult(*contents)
    best_features = BestFeatures(result.run, outcomes, screened, engine)
    log.add(cautions.about_retained(result.run, by_label, outcomes, screened, best_features))
    result._effects = best_features.effects_when_wanted()
    return result, screened[result.retained_indices].tolist()
