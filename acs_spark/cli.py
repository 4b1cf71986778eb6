"""This module is the command line, for `acs-screen` and `spark-submit jobs/screen.py`.

`_settings` turns the flags and any --config file into settings, and `_screen` carries them out. `run_command` turns a
user's mistake or an interrupt into a short message and an exit code.
"""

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
"""`_SECTIONS` maps each heading of --help to the text under it. Each field of `Options` names its section."""
_SWITCHES = {
    "overwrite": "replace an earlier result or export, once the new one is complete",
    "explain": "read the labels, print the plan, and stop",
    "quiet": "show no progress and no warnings; run.json keeps the warnings",
    "verbose": "show Spark's log",
}
"""A switch is an on-or-off flag of the command itself, and so is not a field of `Options`. Each has its help here."""
_FLAGS_WITH_SIGNED_VALUES = ("--null-values", "--threshold", "--where")
"""The values of these flags may start with a minus sign."""
_MISTAKE_EXIT_CODE = 2
_SIGNAL_EXIT_BASE = 128
"""A process that a signal stopped exits with this number plus the signal's, as the shells' convention has it."""
_FAREWELL_SECONDS = 0.5
"""An interrupted driver waits at most this long for the JVM to print its message. The wait is set by judgement."""


class Parser(argparse.ArgumentParser):
    """This parser raises a ScreeningError for a mistake, where argparse's own would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise ScreeningError(f"{message[0].upper()}{message[1:]}. See --help.")


class _Once(argparse.Action):
    """This action stores a flag's value, and adds a warning to the list `repeated` if the flag already has another.

    argparse's own action would silently keep the last value.
    """

    def __call__(self, parser: Any, namespace: Any, value: Any, option: str | None = None) -> None:
        earlier = getattr(namespace, self.dest, value)
        if earlier != value:
            twice = f"{option} is given twice, as {earlier!r} and {value!r}"
            # A script may override a setting on purpose, but a user who gives two inputs expects both to be read.
            if self.dest == "input":
                raise ScreeningError(f"{twice}. To screen several files as one table, give their folder or a glob.")
            vars(namespace).setdefault("repeated", []).append(f"{twice}. The last counts.")
        setattr(namespace, self.dest, value)


def build_parser() -> Parser:
    """Return the parser of the command's flags. Its namespace holds only the flags that were given."""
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
        section = sections[field.metadata["section"]]
        section.add_argument(flag(field.name), help=_help_of(field), **_parsing_of(field))
    sections["text files"].add_argument(
        "--header", dest="no_header", action="store_false", help="the first row is names, even if all numbers"
    )
    return parser


def _help_of(field: dataclasses.Field[Any]) -> str:
    """Return the help of a field of `Options`, with its default if it has one to show."""
    text = field.metadata["help"]
    if field.default in (None, ()) or field.metadata["kind"] is bool:
        return text
    return f"{text} (default: {field.default})"


def _parsing_of(field: dataclasses.Field[Any]) -> dict[str, Any]:
    """Return the keywords of `add_argument` that say how to parse the value of a field of `Options`."""
    kind = field.metadata["kind"]
    metavar = field.metadata.get("value")
    if kind is bool:
        return {"action": "store_true"}
    if kind is list and field.metadata.get("replaces"):
        return {"metavar": metavar, "nargs": "+"}
    if kind is list:
        return {"metavar": metavar, "nargs": "+", "action": "extend"}
    if isinstance(kind, tuple):  # A tuple holds the choices.
        return {"metavar": "|".join(kind)}
    return {"metavar": metavar, "type": kind}


def _with_signed_values_attached(arguments: Sequence[str]) -> list[str]:
    """Rewrite `--threshold -1e-3` as `--threshold=-1e-3`. argparse would take -1e-3 or -200,NA for a flag."""
    rewritten: list[str] = []
    for argument in arguments:
        expects_value = bool(rewritten) and rewritten[-1] in _FLAGS_WITH_SIGNED_VALUES
        if expects_value and argument.startswith("-") and not argument.startswith("--"):
            rewritten[-1] += f"={argument}"
        else:
            rewritten.append(argument)
    return rewritten


def _read_config(path: str) -> dict[str, Any]:
    """Return the settings in a TOML file, whose keys may be written with hyphens or with underscores."""
    try:
        with open(path, encoding="utf-8-sig") as file:
            return {key.replace("-", "_"): value for key, value in tomllib.loads(file.read()).items()}
    except (OSError, ValueError) as error:
        raise ScreeningError(
            f"Cannot read --config {path}: {first_line(error)}. It must be a TOML file in UTF-8."
        ) from None


def _overridden(config: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """Return a file's settings as the flags override them. A rule on the command line replaces the file's rule."""
    replaced: set[str] = set()
    if any(rule in flags for rule in RULES):
        replaced.update(RULES)
        if "fdr" not in flags:
            replaced.add("fdr_method")
    return {name: value for name, value in config.items() if name not in replaced} | flags


def _required(settings: dict[str, Any]) -> list[str]:
    """Return which of `input`, `label` and `output` a command with these settings must have."""
    required = []
    if "combine" not in settings:
        required.append("input")
        if "labels" not in settings:
            required.append("label")
    if not settings.get("explain") and "export" not in settings:
        required.append("output")
    return required


def _settings(arguments: Sequence[str]) -> dict[str, Any]:
    """Return the settings that the flags and any --config file give, under the names that Python has for them."""
    flags = vars(build_parser().parse_args(_with_signed_values_attached(arguments)))
    config = _read_config(flags.pop("config")) if "config" in flags else {}
    settings = _overridden(config, flags)
    required = _required(settings)
    absent = [flag(name) for name in required if name not in settings]
    if absent:
        raise ScreeningError(f"Give {' and '.join(absent)}. See --help.")
    wrong = [name for name in _SWITCHES if not isinstance(settings.get(name, False), bool)]
    if wrong:
        raise ScreeningError(f"In the --config file, {wrong[0]} must be true or false.")
    # A TOML file may give a name as a number.
    return settings | {name: str(settings[name]) for name in (*required, "output") if name in settings}


def _screen(arguments: Sequence[str]) -> None:
    """Screen a table, or combine results, as the arguments ask. Print the summary, or the plan."""
    settings = _settings(arguments)
    output = settings.pop("output", None)
    overwrite = settings.pop("overwrite", False)
    explain = settings.pop("explain", False)
    quiet = settings.pop("quiet", False)
    verbose = settings.pop("verbose", False)
    about_repeated_flags = settings.pop("repeated", ())

    def notify(message: str) -> None:
        if not quiet:
            print(f"Warning: {message}", file=sys.stderr)

    result: ScreeningResult | str
    with contextlib.closing(Sessions(verbose=verbose)) as sessions:
        if "combine" in settings:
            if explain:
                raise ScreeningError(
                    "--combine reads no rows, so there is no plan to --explain. Leave out one of them."
                )
            result = _combined(settings, sessions)
            result.write(output, overwrite=overwrite)
            for message in result.warnings:
                notify(message)
        else:
            path = settings.pop("input")
            label = settings.pop("label", None)
            result = run_screening(
                path,
                label,
                Options.of(settings),
                sessions,
                notify,
                output=output,
                overwrite=overwrite,
                explain=explain,
                show_progress=not quiet,
            )
    for message in about_repeated_flags:
        notify(message)
    # A name in any script must not fail a finished run on a terminal that lacks it.
    encoding = sys.stdout.encoding or "utf-8"
    print(str(result).encode(encoding, "backslashreplace").decode(encoding))


def _combined(settings: dict[str, Any], sessions: Sessions) -> ScreeningResult:
    """Merge the results in the folders that --combine names. `combine` and `engine` are taken out of `settings`."""
    named = settings.pop("combine")
    engine = Options.of({"engine": settings.pop("engine", None)}).engine
    folders = [named] if isinstance(named, str) else list(map(str, named))
    if engine != "local" and under_spark_submit():
        sessions.context()  # Spark is started because its settings may be needed to open the folders.
    return combine_results(folders, settings)


def _say_interrupted() -> None:
    with contextlib.suppress(Exception):  # The JVM, which may carry standard error, may be gone.
        sys.stderr.write("Interrupted.\n")


@contextlib.contextmanager
def _stopping_quietly(received: list[int]) -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into KeyboardInterrupt, so that jobs are cancelled and drafts are removed.

    The number of each signal that arrives is appended to `received`.
    """

    def stop(number: int, _: object) -> None:
        received.append(number)
        logging.disable()  # Py4J would log a traceback.
        if under_spark_submit():
            # The JVM carries our standard error, and Ctrl-C is ending it too, so the message cannot wait. Another
            # thread writes it, because this one may be inside Py4J.
            farewell = threading.Thread(target=_say_interrupted, daemon=True)
            farewell.start()
            farewell.join(_FAREWELL_SECONDS)
        raise KeyboardInterrupt

    with contextlib.ExitStack() as undo:
        undo.callback(logging.disable, logging.root.manager.disable)
        if threading.current_thread() is threading.main_thread():  # No other thread may set a handler.
            for number in (signal.SIGINT, signal.SIGTERM):
                earlier_handler = signal.getsignal(number)
                if earlier_handler not in (None, signal.SIG_IGN):
                    undo.callback(signal.signal, number, earlier_handler)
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
    """Call `command` with the arguments, or with those of the process if they are None, and return the exit code.

    The code is 2 for a user's mistake, which is printed with no traceback, and 130 after Ctrl-C.
    """
    if under_spark_submit():
        prefer_unzipped_pyspark()
    signals: list[int] = []
    stderr: Any = DriverStderr() if under_spark_submit() else _PipeEnd(sys.stderr)
    stdout: Any = _PipeEnd(sys.stdout)
    with _stopping_quietly(signals), contextlib.redirect_stderr(stderr), contextlib.redirect_stdout(stdout):
        try:
            with reporting_to_yarn():
                command(sys.argv[1:] if arguments is None else arguments)
        except BaseException as error:
            # On its way out, an interrupt can turn into a library's own error.
            if signals:
                if not under_spark_submit():  # Under spark-submit, the signal's handler has said so already.
                    _say_interrupted()
                return _SIGNAL_EXIT_BASE + signals[0]
            if isinstance(error, KeyboardInterrupt):
                _say_interrupted()
                return _SIGNAL_EXIT_BASE + signal.SIGINT
            if not isinstance(error, ScreeningError):
                raise
            print(f"Error: {error}", file=sys.stderr)
            return _MISTAKE_EXIT_CODE
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `acs-screen`, and return its exit code."""
    return run_command(_screen, arguments)
