"""Run a study. Every repetition is saved as it ends, so the same command resumes after an interruption."""

from __future__ import annotations

import contextlib
import dataclasses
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


def _save(path: Path, content: object) -> None:
    draft = path.with_suffix(f".{os.getpid()}.tmp")
    draft.write_text(json.dumps(content), "utf-8")
    draft.replace(path)


def _claim(folder: Path, study: Study) -> None:
    """Saved repetitions count only for the study and seed that made them."""
    identity, mark = {"study": type(study).__name__, **dataclasses.asdict(study)}, folder / "study.json"
    try:
        (folder / "repetitions").mkdir(parents=True, exist_ok=True)
        if any((folder / "repetitions").glob("*.json")) and json.loads(mark.read_text("utf-8")) != identity:
            raise ScreeningError(
                f"{folder} holds a run with other settings: {mark.read_text('utf-8')}. Choose another --output."
            )
        _save(mark, identity)
    except OSError as error:
        raise ScreeningError(f"Cannot use {folder}: {first_line(error)}. Choose another --output.") from None


def run_study(
    study: Study, folder: Path, engine: Engine, repetitions: int | None = None, only: Sequence[str] = ()
) -> pd.DataFrame:
    """Return the records of all repetitions, saved or new."""
    if unknown := [setting for setting in only if setting not in study.settings()]:
        raise ScreeningError(f"--only names {listing(unknown)}. Choose from {listing(study.settings(), 20)}.")
    _claim(folder, study)
    count = repetitions or (study.quick_repetitions if study.quick else study.repetitions)
    paths = {
        (setting, index): folder / "repetitions" / f"{setting}-{index}.json"
        for setting in only or study.settings()
        for index in range(count)
    }
    waiting = [task for task, path in paths.items() if not path.exists()]
    with progress_bar(type(study).__name__, len(paths), True, "repetition", len(paths) - len(waiting)) as bar:
        while waiting:
            batch, waiting = waiting[: engine.slots], waiting[engine.slots :]

            def repeat(numbers: Iterable[int], batch: list[Task] = batch) -> list[tuple[Task, list[Record]]]:
                return [(batch[number], study.repeat(*batch[number])) for number in numbers]

            for ((task, records),) in engine.collect(Items(len(batch), len(batch)), repeat):
                _save(paths[task], records)
                bar.update()
    return pd.DataFrame(
        [
            record | {"repetition": task[1]}
            for task, path in paths.items()
            for record in json.loads(path.read_text("utf-8"))
        ]
    )


def command(arguments: Sequence[str]) -> None:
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
    study, folder = (
        STUDIES[given.study](given.seed, given.quick, given.data and os.path.abspath(given.data)),
        Path(given.output),
    )
    with contextlib.closing(Sessions()) as sessions:
        engine = SparkEngine(sessions, False) if given.engine == "spark" else LocalEngine(False, given.threads)
        records = run_study(study, folder, engine, given.repetitions, given.only)
    records.to_csv(folder / "records.csv", index=False)
    report = study.report(records, folder)
    (folder / "report.md").write_text(report + "\n", "utf-8")
    print(report)
