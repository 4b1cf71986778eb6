"""The command line, for `acs-screen` and `spark-submit jobs/screen.py`."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

from acs_spark.combining import combine_results
from acs_spark.engines.session import DriverStderr, Sessions, prefer_unzipped_pyspark, under_spark_submit
from acs_spark.engines.yarn import reporting_to_yarn
from acs_spark.errors import ScreeningError, first_line
from acs_spark.options import RULES, Options, flag
from acs_spark.result import ScreeningResult
from acs_spark.screening import run_screening
from acs_spark.version import __version__

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_INTRODUCTION = """examples:
  Every column that is related to y, with about a tenth of them false:
    acs-screen --input table.parquet --label y --fdr 0.1 --output out
  The few columns that matter together, with no Java:
    acs-screen --input table.csv --label y --joint --engine local --output out
  What each column adds to age and sex, on a cluster:
    spark-submit jobs/screen.py --input TABLE --label y --given age sex --top-k 20 --output out

Find the columns (features) that matter for a label, non-linear ones included.
Each gets a score and a p-value. Open report.html in the output folder, or read
scores.parquet."""
_SECTIONS = {
    "measures": "What a feature's score measures.",
    "selection": "Which features are retained. Give at most one of --top-k, --threshold, --fdr and\n--auxiliary.",
    "columns": "NAMES are separated by spaces or commas, and may be patterns such as 'gene_*'.",
    "reading": None,
    "text files": "These are detected. Give one only to correct a guess.",
    "segments": "Rows are divided into segments, which are scored in parallel and then combined.\n"
    "The defaults suit nearly every table.",
    "running": None,
}
_SWITCHES = {
    "overwrite": "replace an earlier result or export, once the new one is complete",
    "explain": "read the labels, print the plan, and stop",
    "quiet": "show no progress and no warnings; run.json keeps the warnings",
    "verbose": "show Spark's log",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ScreeningError(f"{message[0].upper()}{message[1:]}. See --help.")


class _Once(argparse.Action):
    """argparse keeps the last of a repeated flag's values, with no word."""

    def __call__(self, parser: Any, namespace: Any, value: Any, option: str | None = None) -> None:
        earlier = getattr(namespace, self.dest, value)
        if earlier != value:
            twice = f"{option} is given twice, as {earlier!r} and {value!r}"
            if self.dest == "input":  # scripts may override a setting, but here the user expects both to be read
                raise ScreeningError(f"{twice}. To screen several files as one table, give their folder or a glob.")
            vars(namespace).setdefault("repeated", []).append(f"{twice}. The last counts.")
        setattr(namespace, self.dest, value)


def build_parser() -> Parser:
    parser = Parser(
        prog="acs-screen",
        usage="%(prog)s --input PATH --label COLUMN --output DIR [options]",
        description=_INTRODUCTION,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.register("action", None, _Once)
    parser.add_argument("--input", metavar="PATH", help="a file, a folder, a glob or a URI")
    parser.add_argument("--label", metavar="COLUMN", help="the column to explain")
    parser.add_argument("--output", metavar="DIR", help="a new folder for scores.parquet, run.json and report.html")
    parser.add_argument(
        "--combine",
        metavar="DIR",
        nargs="+",
        action="extend",
        help="merge results made with --keep-components, in place of --input",
    )
    parser.add_argument("--config", metavar="FILE", help="a TOML file of these options, which flags override")
    for name, text in _SWITCHES.items():
        parser.add_argument(flag(name), action="store_true", help=text)
    parser.add_argument("--version", action="version", version=f"acs-spark {__version__}")
    sections = {name: parser.add_argument_group(name, text) for name, text in _SECTIONS.items()}
    for field in dataclasses.fields(Options):
        about, kind = field.metadata, field.metadata["kind"]
        settings: dict[str, Any] = {"metavar": about.get("value")}
        if kind is bool:
            settings = {"action": "store_true"}
        elif kind is list:
            settings |= {"nargs": "+"} if about.get("replaces") else {"action": "extend", "nargs": "+"}
        elif isinstance(kind, tuple):
            settings["metavar"] = "|".join(kind)
        else:
            settings["type"] = kind
        shown = "" if field.default in (None, ()) or kind is bool else f" (default: {field.default})"
        sections[about["section"]].add_argument(flag(field.name), help=about["help"] + shown, **settings)
    sections["text files"].add_argument(
        "--header", dest="no_header", action="store_false", help="the first row is names, even if all numbers"
    )
    return parser


def _read_config(path: str) -> dict[str, Any]:
    try:
        with open(path, encoding="utf-8-sig") as file:
            return {key.replace("-", "_"): value for key, value in tomllib.loads(file.read()).items()}
    except (OSError, ValueError) as error:
        raise ScreeningError(
            f"Cannot read --config {path}: {first_line(error)}. It must be a TOML file in UTF-8."
        ) from None


def _settings(arguments: Sequence[str]) -> dict[str, Any]:
    arguments = list(arguments)
    for index, argument in enumerate(arguments[1:]):
        # argparse would take -200,NA or -1e-3 for a flag.
        if (
            arguments[index] in ("--null-values", "--threshold", "--where")
            and argument.startswith("-")
            and not argument[1:3].startswith("-")
        ):
            arguments[index : index + 2] = [f"{arguments[index]}={argument}", "\0"]
    flags = vars(build_parser().parse_args([argument for argument in arguments if argument != "\0"]))
    settings = _read_config(flags.pop("config")) if "config" in flags else {}
    if flags.keys() & set(RULES):  # a rule on the command line replaces the file's
        settings = {
            name: value
            for name, value in settings.items()
            if name not in RULES and (name != "fdr_method" or "fdr" in flags)
        }
    settings |= flags
    required = [] if "combine" in settings else ["input"] + ([] if "labels" in settings else ["label"])
    required += [] if settings.get("explain") or "export" in settings else ["output"]
    absent = [flag(name) for name in required if name not in settings]
    if absent:
        raise ScreeningError(f"Give {' and '.join(absent)}. See --help.")
    wrong = [name for name in _SWITCHES if not isinstance(settings.get(name, False), bool)]
    if wrong:
        raise ScreeningError(f"In the --config file, {wrong[0]} must be true or false.")
    return settings | {name: str(settings[name]) for name in (*required, "output") if name in settings}


def _screen(arguments: Sequence[str]) -> None:
    settings = _settings(arguments)
    output = settings.pop("output", None)
    overwrite, explain, quiet, verbose = (settings.pop(name, False) for name in _SWITCHES)

    def notify(note: str) -> None:
        if not quiet:
            print(f"Warning: {note}", file=sys.stderr)

    repeated = settings.pop("repeated", ())
    result: ScreeningResult | str
    with contextlib.closing(Sessions(verbose=verbose)) as sessions:
        if "combine" in settings:
            if explain:
                raise ScreeningError(
                    "--combine reads no rows, so there is no plan to --explain. Leave out one of them."
                )
            folders, engine = settings.pop("combine"), Options.of({"engine": settings.pop("engine", None)}).engine
            folders = [folders] if isinstance(folders, str) else list(map(str, folders))
            if engine != "local" and under_spark_submit():
                sessions.context()  # its settings may be what opens the folders
            result = combine_results(folders, settings)
            result.write(output, overwrite=overwrite)
            for note in result.warnings:
                notify(note)
        else:
            path, label = settings.pop("input"), settings.pop("label", None)
            switches = {"output": output, "overwrite": overwrite, "explain": explain, "show_progress": not quiet}
            result = run_screening(path, label, Options.of(settings), sessions, notify, **switches)
    for note in repeated:
        notify(note)
    # A name in any script must not fail a finished run on a terminal that lacks it.
    encoding = sys.stdout.encoding or "utf-8"
    print(str(result).encode(encoding, "backslashreplace").decode(encoding))


def _say_interrupted() -> None:
    with contextlib.suppress(Exception):  # the JVM may be gone
        sys.stderr.write("Interrupted.\n")


@contextlib.contextmanager
def _stopping_quietly(received: list[int]) -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into KeyboardInterrupt, so that jobs are cancelled and drafts are removed."""

    def stop(number: int, _: object) -> None:
        received.append(number)
        logging.disable()  # Py4J would log a traceback
        if under_spark_submit():  # the JVM carries our standard error, and Ctrl-C is ending it too
            farewell = threading.Thread(target=_say_interrupted, daemon=True)  # this thread may be inside Py4J
            farewell.start()
            farewell.join(0.5)
        raise KeyboardInterrupt

    with contextlib.ExitStack() as undo:
        undo.callback(logging.disable, logging.root.manager.disable)
        for number in (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ():
            if (before := signal.getsignal(number)) not in (None, signal.SIG_IGN):
                undo.callback(signal.signal, number, before)
                signal.signal(number, stop)
        yield


class _PipeEnd:
    """A pipe's end drops what is written once its reader, such as `head`, has left. The run then goes on."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            # Python flushes the stream again at exit, and would report the same error there.
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)


def run_command(command: Callable[[Sequence[str]], None], arguments: Sequence[str] | None) -> int:
    """Return the exit code: 2 for a user's mistake, which is printed with no traceback, and 130 after Ctrl-C."""
    if under_spark_submit():
        prefer_unzipped_pyspark()
    signals: list[int] = []
    errors: Any = DriverStderr() if under_spark_submit() else _PipeEnd(sys.stderr)
    results: Any = _PipeEnd(sys.stdout)
    with _stopping_quietly(signals), contextlib.redirect_stderr(errors), contextlib.redirect_stdout(results):
        try:
            with reporting_to_yarn():
                command(sys.argv[1:] if arguments is None else arguments)
        except BaseException as error:
            # On its way out, an interrupt can turn into a library's own error.
            if signals or isinstance(error, KeyboardInterrupt):
                if not (signals and under_spark_submit()):
                    _say_interrupted()
                return 128 + (signals or [signal.SIGINT])[0]
            if not isinstance(error, ScreeningError):
                raise
            print(f"Error: {error}", file=sys.stderr)
            return 2
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    return run_command(_screen, arguments)
