"""This module runs a study. Every repetition is saved as it ends, so the same command resumes an interrupted run."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from acs_spark.cli import Parser
from acs_spark.engines.base import Engine, Items
from acs_spark.engines.local import LocalEngine
from acs_spark.engines.progress import progress_bar
from acs_spark.engines.session import Sessions
from acs_spark.engines.spark import SparkEngine
from acs_spark.errors import ScreeningError, first_line, listing
from acs_spark.studies.base import Record, Study
from acs_spark.studies.calibration import Calibration, Words
from acs_spark.studies.covariates import Covariates
from acs_spark.studies.decisions import Discovery, Weighting
from acs_spark.studies.estimation import Estimation
from acs_spark.studies.groups import GroupPower, Groups, Repeated
from acs_spark.studies.joint import Echoes, Joint
from acs_spark.studies.long_tables import Misfit, Weak
from acs_spark.studies.screening import Screening
from acs_spark.studies.superconductors import Superconductors

STUDIES: dict[str, type[Study]] = {
    "estimation": Estimation,
    "screening": Screening,
    "superconductors": Superconductors,
    "calibration": Calibration,
    "words": Words,
    "joint": Joint,
    "echoes": Echoes,
    "discovery": Discovery,
    "weighting": Weighting,
    "groups": Groups,
    "group-power": GroupPower,
    "repeated": Repeated,
    "weak": Weak,
    "misfit": Misfit,
    "covariates": Covariates,
}
Task = tuple[str, int]
"""A task is the name of a setting and the number of a repetition."""


def _save(path: Path, content: object) -> None:
    """Write JSON to a file that appears whole or not at all."""
    draft = path.with_suffix(f".{os.getpid()}.tmp")
    draft.write_text(json.dumps(content), "utf-8")
    draft.replace(path)


def _claim(folder: Path, study: Study) -> None:
    """Mark a folder as this study's, or refuse it if it holds repetitions of another study or other settings."""
    identity = {"study": type(study).__name__, **dataclasses.asdict(study)}
    mark = folder / "study.json"
    try:
        (folder / "repetitions").mkdir(parents=True, exist_ok=True)
        has_repetitions = any((folder / "repetitions").glob("*.json"))
        if has_repetitions and json.loads(mark.read_text("utf-8")) != identity:
            raise ScreeningError(
                f"{folder} holds a run with other settings: {mark.read_text('utf-8')}. Choose another --output."
            )
        _save(mark, identity)
    except OSError as error:
        raise ScreeningError(f"Cannot use {folder}: {first_line(error)}. Choose another --output.") from None


def run_study(
    study: Study, folder: Path, engine: Engine, repetitions: int | None = None, only: Sequence[str] = ()
) -> pd.DataFrame:
    """Run the repetitions that `folder` does not hold yet, and return the records of all of them, saved or new.

    `repetitions` overrides the study's own number. `only` names the settings to run, and by default they all are.
    """
    unknown = [setting for setting in only if setting not in study.settings()]
    if unknown:
        raise ScreeningError(f"--only names {listing(unknown)}. Choose from {listing(study.settings(), 20)}.")
    _claim(folder, study)
    count = repetitions or (study.quick_repetitions if study.quick else study.repetitions)
    paths = {
        (setting, repetition): folder / "repetitions" / f"{setting}-{repetition}.json"
        for setting, repetition in itertools.product(only or study.settings(), range(count))
    }
    _run_unsaved(study, paths, engine)
    records = []
    for (_, repetition), path in paths.items():
        saved = json.loads(path.read_text("utf-8"))
        records += [record | {"repetition": repetition} for record in saved]
    return pd.DataFrame(records)


def _run_unsaved(study: Study, paths: dict[Task, Path], engine: Engine) -> None:
    """Run each task whose file does not exist, as many at a time as the engine has slots, and save its records."""
    waiting = [task for task, path in paths.items() if not path.exists()]
    with progress_bar(type(study).__name__, len(paths), True, "repetition", len(paths) - len(waiting)) as bar:
        while waiting:
            running = waiting[: engine.slots]
            waiting = waiting[len(running) :]

            def repeat(numbers: Iterable[int], tasks: list[Task] = running) -> list[tuple[Task, list[Record]]]:
                return [(tasks[number], study.repeat(*tasks[number])) for number in numbers]

            for finished in engine.collect(Items(len(running), len(running)), repeat):
                for task, records in finished:
                    _save(paths[task], records)
                    bar.update()


def command(arguments: Sequence[str]) -> None:
    """Run the study that the arguments of jobs/reproduce.py name. Write its records and its report, and print that."""
    parser = Parser(
        prog="reproduce.py", description="Run one of the paper's studies, or one of ours, through the product."
    )
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--output", metavar="DIR", required=True, help="repeat the command to resume")
    parser.add_argument("--repetitions", type=int, help="default: the paper's")
    parser.add_argument(
        "--only", metavar="SETTING", nargs="+", default=[], help="some of the settings, such as models: a b"
    )
    parser.add_argument("--quick", action="store_true", help="a small run that shows the same findings")
    parser.add_argument("--data", metavar="FILE", help="UCI's train.csv, for superconductors")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--engine", choices=["local", "spark"], default="local", help="spark spreads the repetitions")
    parser.add_argument("--threads", type=int, default=2, help="repetitions at once on the local engine (default: 2)")
    given = parser.parse_args(arguments)
    if given.seed < 0 or given.threads < 1 or (given.repetitions is not None and given.repetitions < 1):
        raise ScreeningError("--repetitions and --threads must be at least 1, and --seed at least 0.")
    data = os.path.abspath(given.data) if given.data else given.data
    study = STUDIES[given.study](given.seed, given.quick, data)
    folder = Path(given.output)
    with contextlib.closing(Sessions()) as sessions:
        engine = SparkEngine(sessions, False) if given.engine == "spark" else LocalEngine(False, given.threads)
        records = run_study(study, folder, engine, given.repetitions, given.only)
    records.to_csv(folder / "records.csv", index=False)
    report = study.report(records, folder)
    (folder / "report.md").write_text(report + "\n", "utf-8")
    print(report)
