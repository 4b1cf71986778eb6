"""Every option of a run, declared once for `screen`, the command line and TOML files."""

from __future__ import annotations

import codecs
import contextlib
import dataclasses
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from acs_spark import limits
from acs_spark.errors import ScreeningError, suggestion
from acs_spark.measures import BUILT_IN, find_measure
from acs_spark.statistics.measure import Measure

RULES = ("top_k", "threshold", "fdr", "auxiliary")
TEXT_OPTIONS = ("delimiter", "decimal", "thousands", "quote", "encoding", "skip_rows", "skip_bad_rows")
_CHARACTER_NAMES = {"\\t": "\t", "tab": "\t", "space": " ", "none": ""}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def name_of(label: object) -> str:
    """A column's name as text. pandas allows any hashable value."""
    if isinstance(label, tuple):
        return str(tuple(part.item() if isinstance(part, np.generic) else part for part in label))
    return str(label)


def missing_numbers(null_values: Sequence[str]) -> list[float]:
    """The numbers among --null-values, each also as a float32 column would hold it."""
    numbers = set()
    for text in null_values:
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):
            numbers |= {float(text), float(np.float32(text))}
    return sorted(number for number in numbers if np.isfinite(number))


def _option(section: str, kind: Any, text: str, default: Any = None, **more: Any) -> Any:
    """`kind` is a type, or a tuple of choices. `more` may give a `value` name, a numeric range (`within`), and that a
    repeated flag `replaces` a list.
    """
    return dataclasses.field(default=default, metadata={"section": section, "kind": kind, "help": text, **more})


@dataclass(frozen=True)
class ColumnOptions:
    """Which columns are what. Each class here holds what one part of the program uses, and `Options` has them all."""

    labels: tuple[str, ...] = _option(
        "columns", list, "several labels in one pass, in place of --label", (), value="NAMES"
    )
    event: str | None = _option(
        "columns", str, "for a survival time as the label: 1 for an event, 0 for censoring", value="COLUMN"
    )
    groups: str | None = _option(
        "columns",
        str,
        "rows that share this value, such as a patient's, are not independent; p-values allow for that",
        value="COLUMN",
    )
    given: tuple[str, ...] = _option(
        "columns",
        list,
        "adjust for these columns: score what each feature adds to them; with --measure pearson, by least squares",
        (),
        value="NAMES",
    )
    categorical: tuple[str, ...] = _option(
        "columns", list, "screen these as categories in no order; auto means every text column", (), value="NAMES"
    )
    features: tuple[str, ...] = _option(
        "columns", list, "names or glob patterns to screen (default: every numeric column)", (), value="NAMES"
    )
    exclude: tuple[str, ...] = _option("columns", list, "names or glob patterns to leave out", (), value="NAMES")
    features_col: str | None = _option(
        "columns", str, "a column of arrays or ML vectors that holds the features", value="COLUMN"
    )
    keep: tuple[str, ...] = _option("running", list, "more columns for --export, such as a key", (), value="NAMES")
    label_type: str = _option(
        "columns", ("auto", "classes"), "classes takes the label's numbers for names of classes", "auto"
    )
    segment_by: str | None = _option(
        "segments", str, "make one segment for each value of this column, such as a site", value="COLUMN"
    )
    null_values: tuple[str, ...] = _option(
        "reading", list, "more words or numbers that mean missing, such as -999", (), value="VALUES"
    )


@dataclass(frozen=True)
class TextOptions(ColumnOptions):
    """How a text file is written. Whatever is not given is detected."""

    format: str | None = _option(
        "reading",
        str,
        "parquet, delta, iceberg, csv, tsv, libsvm, h5ad, bed, table, or any Spark source (default: by the file)",
        value="NAME",
    )
    transpose: bool = _option(
        "reading", bool, "each row is a feature, named by the first column, as in a gene matrix", False
    )
    no_default_nulls: bool = _option("text files", bool, "do not take NA, null, ? and the like as missing", False)
    delimiter: str | None = _option("text files", str, "the field separator: a character, tab or space", value="CHAR")
    decimal: str | None = _option("text files", (".", ","), "the decimal mark", value="CHAR")
    thousands: str | None = _option("text files", str, "the thousands separator, or none", value="CHAR")
    quote: str | None = _option("text files", str, "the quote character, or none", value="CHAR")
    encoding: str | None = _option("text files", str, "the text encoding, such as cp1252", value="NAME")
    no_header: bool | None = _option("text files", bool, "the first row is data; columns are named 0, 1, ...")
    skip_rows: int | None = _option("text files", int, "lines above the header", value="LINES", within=(0, 10_000))
    skip_bad_rows: bool = _option("text files", bool, "drop and count rows with the wrong number of fields", False)


@dataclass(frozen=True)
class InputOptions(TextOptions):
    """All that decides how a table is opened."""

    where: str | None = _option(
        "reading",
        str,
        "only the rows where this Spark SQL condition holds, such as \"day >= '2024-10-01'\"",
        value="CONDITION",
    )
    as_of: str | None = _option(
        "reading", str, "a Delta version, an Iceberg snapshot or tag, or a time (default: the latest)", value="VERSION"
    )
    expand: tuple[str, ...] = _option(
        "columns",
        list,
        "screen what is inside these structs, maps and arrays, and these dates as days; auto means all",
        (),
        value="NAMES",
    )
    layer: str | None = _option(
        "reading", str, "a layer of an AnnData object or file; raw means its .raw", value="NAME"
    )
    label_file: tuple[str, ...] = _option(
        "reading",
        list,
        "a table that holds the label, with a row for each key or sample; more tables may hold the --given columns",
        (),
        value="PATH",
        replaces=True,
    )
    id: tuple[str, ...] = _option(
        "reading",
        list,
        "the key columns by which rows are matched to the --label-file's",
        (),
        value="NAMES",
        replaces=True,
    )
    partitioning: str | None = _option(
        "segments",
        ("random", "striped", "stored"),
        "how rows are divided: at random; by random samples of Parquet row groups, which needs no shuffle; or one "
        "segment for each file or Spark partition (default: random, or striped where that saves a shuffle)",
    )
    engine: str | None = _option(
        "running", ("spark", "local"), "local uses this machine's cores, and needs no Java (default: spark)"
    )
    io: str = _option(
        "running", ("auto", "arrow", "spark"), "what opens paths; auto is pyarrow where it can, and else Spark", "auto"
    )


@dataclass(frozen=True)
class RoleOptions(ColumnOptions):
    """All that decides how a column or a label is to be understood."""

    measure: tuple[Measure, ...] = _option(
        "measures",
        list,
        "dcor (distance correlation) finds any dependence; pearson a linear one; kendall and spearman a monotone one; "
        "mdc (martingale difference correlation) any effect on the label's mean; sirs (sure independent ranking and "
        "screening) uses only the label's order; mv (mean-variance index) is for classes; module:attribute is your "
        "own. Several share one pass (default: dcor; mdc with --given or --event; else spearman with --per-class)",
        (),
        value="NAMES",
    )
    per_class: bool = _option(
        "columns", bool, "score each class of the label against the rest, as for marker genes; adds the AUC", False
    )
    joint: bool = _option(
        "selection",
        bool,
        "choose a small set in which every feature adds something to the others; with --top-k, K of them",
        False,
    )

    @property
    def is_least_squares(self) -> bool:
        return bool(self.given) and [measure.name for measure in self.measure] == ["pearson"]


@dataclass(frozen=True)
class RuleOptions:
    """Which features are retained."""

    top_k: int | None = _option(
        "selection", int, "keep the K best (default: N / ln N, for N rows)", value="K", within=(1, math.inf)
    )
    rank_by: str = _option(
        "selection",
        ("score", "p-value"),
        "what the ranks and --top-k go by; p-value suits columns with many gaps",
        "score",
    )
    threshold: float | None = _option("selection", float, "keep the features that score at least this", value="SCORE")
    fdr: float | None = _option(
        "selection",
        float,
        "keep a list of which, on average, at most this share is noise: the false discovery rate",
        value="SHARE",
    )
    fdr_method: str = _option(
        "selection",
        ("bh", "by"),
        "Benjamini-Hochberg, or the stricter Benjamini-Yekutieli, which allows any dependence among features",
        "bh",
    )
    auxiliary: int | None = _option(
        "selection",
        int,
        "also score D decoys, which are shuffled copies of features, and keep what beats them all",
        value="D",
        within=(1, limits.DECOYS),
    )


@dataclass(frozen=True)
class Options(RuleOptions, RoleOptions, InputOptions):
    method: str = _option(
        "segments",
        ("acs", "centered", "sas"),
        "how segments are combined: acs averages the unbiased parts of the measure; centered is less noisy on small "
        "segments; sas averages the segments' own scores, which is biased",
        "acs",
    )
    segments: int | None = _option(
        "segments",
        int,
        "how many (default: one for each 32,768 rows, or 1,000,000 with --per-class)",
        value="M",
        within=(1, limits.SEGMENTS),
    )
    repeats: int = _option(
        "segments",
        int,
        "divide the rows this many times and average, which is steadier and slower",
        1,
        value="R",
        within=(1, limits.REPEATS),
    )
    seed: int = _option("segments", int, "seed of the random segments and of the decoys", 0, value="S")
    weights: str = _option(
        "segments", ("size", "equal", "inverse-variance"), "what each segment counts by, when they differ", "size"
    )
    missingness: bool = _option(
        "measures", bool, "a feature's p-value also counts the evidence of which rows it is missing in", False
    )
    export: str | None = _option(
        "running", str, "write the retained columns and the label to this new folder, as Parquet", value="PATH"
    )
    keep_components: bool = _option(
        "running", bool, "store the sums behind the scores, so that --combine can merge this result with others", False
    )

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        """Check everything, and report every problem at once. None means the default."""
        fields = {field.name: field for field in dataclasses.fields(cls)}
        values, problems = {}, []
        measure = "spearman" if given.get("per_class") else "dcor"
        for name, value in {
            "measure": "mdc" if _is_set(given.get("given")) or given.get("event") is not None else measure,
            **{key: item for key, item in given.items() if item is not None},
            **({"label_type": "classes"} if given.get("per_class") else {}),
        }.items():
            try:
                if name not in fields:
                    raise ScreeningError(f"Unknown option {name!r}.{suggestion(name, fields)}")
                values[name] = _checked(name, value, fields[name].metadata)
            except ScreeningError as problem:
                problems.append(str(problem))
        problems += cls(**values).conflicts()
        if problems:
            raise ScreeningError("\n".join(problems))
        return cls(**values)

    @property
    def is_random(self) -> bool:
        """Whether rows go to segments at random, and not by their site or their input partition."""
        return self.partitioning != "stored" and self.segment_by is None

    def as_json(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        values["measure"] = [measure.name for measure in self.measure]
        for name in ("label_file", "id"):
            values[name] = values[name] if len(values[name]) > 1 else next(iter(values[name]), None)
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}

    def conflicts(self) -> Iterator[str]:
        """Each conflict is a message about options that cannot go together."""
        rules = [flag(rule) for rule in RULES if getattr(self, rule) is not None]
        if len(rules) > 1:
            yield f"Give at most one selection rule, not {' and '.join(rules)}."
        if self.fdr is not None and not 0 < self.fdr <= 1:
            yield f"--fdr must be above 0 and at most 1, such as 0.1, not {self.fdr}."
        if self.fdr_method != "bh" and self.fdr is None:
            yield "--fdr-method has no effect without --fdr. Add --fdr Q."
        if self.segment_by is not None and self.partitioning in ("stored", "striped"):
            yield f"--segment-by and --partitioning {self.partitioning} each define the segments. Give one of them."
        if not self.is_random:
            fixed = "--partitioning stored" if self.segment_by is None else "--segment-by"
            if self.segments is not None:
                yield f"{fixed} decides the number of segments. Leave out --segments."
            if self.repeats > 1:
                yield f"--repeats needs random partitions, and {fixed} gives only one. Leave out one of them."
        for measure in self.measure:
            if not measure.has_test and self.fdr is not None:
                yield f"Measure {measure.name!r} has no p-values, so --fdr cannot apply. Use --auxiliary D."
            asked = {
                "--groups": self.groups is not None,
                "--missingness": self.missingness,
                "--rank-by p-value": self.rank_by != "score",
            }
            for option in (option for option, is_set in asked.items() if is_set and not measure.has_test):
                yield f"Measure {measure.name!r} has no p-values, so {option} cannot apply. Use a built-in measure."
            if not measure.has_test and self.weights == "inverse-variance":
                yield f"Measure {measure.name!r} has no variance formula. Use --weights size or equal."
        if self.engine == "local" and self.io == "spark":
            yield "--io spark needs a JVM, and --engine local has none. Leave out one of them."
        if self.format == "tsv" and self.delimiter not in (None, "\t"):
            yield "--format tsv means tabs. Use --format csv with another --delimiter."
        if self.decimal is not None and self.decimal == self.thousands:
            yield "--decimal and --thousands must differ."
        if self.keep and self.export is None:
            yield "--keep names more columns for --export. Give that too, or leave it out."
        for name in (name for name in ("where", "as_of", "export") if getattr(self, name) == ""):
            yield f"{flag(name)} is empty. Give it a value, or leave it out."
        if self.id and not self.label_file:
            yield "--id names the key of a --label-file. Give that too, or leave it out."
        if self.event is not None and self.labels:
            yield "--event belongs to one time. Give that with --label, not --labels."
        if self.groups is not None and self.auxiliary is not None:
            yield "Decoys are shuffled row by row, which ignores --groups and makes them too easy to beat. Use --fdr."
        if self.groups is not None and self.keep_components:
            yield (
                "--combine could not tell whether two results share a group, so results with --groups cannot be "
                "combined. Leave out --keep-components."
            )
        if self.per_class and (self.labels or self.event is not None):
            other = "--labels" if self.labels else "--event"
            yield f"--per-class needs one label of classes, so it cannot go with {other}. Leave out one of them."
        yield from self._given_conflicts()
        yield from self._measure_conflicts()
        yield from self._joint_conflicts()

    def _given_conflicts(self) -> Iterator[str]:
        names = [measure.name for measure in self.measure]
        if self.given and (others := [name for name in names if name not in ("mdc", "pearson")]):
            yield (
                "--given scores residuals, whose spread varies even when nothing is left to explain. Only mdc allows "
                f"for that, not {' or '.join(others)}. Leave out --measure, or give pearson for least squares."
            )
        elif self.given and len(names) > 1:
            yield "With --given, mdc and pearson adjust in different ways. Give one of them as --measure."
        if self.given and self.method == "sas":
            yield "--given centres its products inside each segment, so --method sas cannot apply. Leave it out."
        if self.is_least_squares and self.weights != "size":
            yield "--given with pearson is one regression, in which every row counts alike. Leave out --weights."
        if self.is_least_squares and self.event is not None:
            yield (
                "Least squares cannot adjust a survival time. With --given and --event, leave out --measure: mdc then "
                "fits a Cox model."
            )

    def _measure_conflicts(self) -> Iterator[str]:
        for measure in self.measure:
            if self.event is not None and measure.name not in ("mdc", "pearson"):
                yield (
                    f"With --event, {measure.name} would also find features that affect only censoring. Use mdc or "
                    "pearson."
                )
            if self.categorical and not measure.takes_categories and not self.is_least_squares:
                yield (
                    f"{measure.name} needs features in an order, which categories lack. With --categorical, use dcor "
                    "or mdc."
                )
            if self.keep_components and measure is not BUILT_IN.get(measure.name):
                yield f"--keep-components needs a g that every site has, and {measure.name!r} is not built in."
        if self.keep_components and self.event is not None:
            yield (
                "Log-rank scores depend on all the rows' times, so results with --event cannot be combined. Leave "
                "out --keep-components."
            )

    def _joint_conflicts(self) -> Iterator[str]:
        if not self.joint:
            return
        for rule in RULES[1:]:
            if getattr(self, rule) is not None:
                yield f"--joint stops by itself, or at --top-k. It cannot go with {flag(rule)}: leave one out."
        for measure in self.measure:
            if not measure.has_test:
                yield f"Measure {measure.name!r} has no p-values, which --joint starts from. Use a built-in measure."
        if self.keep_components:
            yield (
                "--joint reads the rows again in each round, so its result cannot be combined. Leave out "
                "--keep-components."
            )


def _is_set(names: Any) -> bool:
    return names is not None and not (isinstance(names, Sized) and len(names) == 0)


def _checked(name: str, value: Any, about: Mapping[str, Any]) -> Any:
    kind = about["kind"]
    if name == "measure":
        return _measures(value)
    if isinstance(kind, tuple):
        if value not in kind:
            raise ScreeningError(f"{flag(name)} must be one of {', '.join(map(repr, kind))}, not {value!r}.")
        return value
    if kind is list:
        items = tuple(
            map(name_of, value if isinstance(value, Iterable) and not isinstance(value, str | bytes) else [value])
        )
        if name == "features" and not items:
            raise ScreeningError("--features is empty. Name some columns, or leave it out to screen them all.")
        # Names are split later, once it is known whether a comma is part of one.
        return tuple(part.strip() for item in items for part in item.split(",")) if name == "null_values" else items
    if kind is bool:
        if value not in (True, False):
            raise ScreeningError(f"{flag(name)} must be true or false, not {value!r}.")
        return bool(value)
    return _text(name, name_of(value)) if kind is str else _number(name, value, kind, about.get("within"))


def _measures(value: Any) -> tuple[Measure, ...]:
    wanted = value if isinstance(value, list | tuple) else [value]
    parts = [part for item in wanted for part in (item.split(",") if isinstance(item, str) else [item])]
    measures = tuple(dict.fromkeys(map(find_measure, parts)))
    if not measures or len({measure.name for measure in measures}) < len(measures):
        raise ScreeningError("--measure needs at least one measure, and each must have a name of its own.")
    return measures


def _number(name: str, value: Any, kind: type, within: tuple[float, float] | None) -> Any:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral if kind is int else numbers.Real)
        or value != value
    ):
        raise ScreeningError(f"{flag(name)} must be a {'whole ' if kind is int else ''}number, not {value!r}.")
    number = kind(value)
    if abs(number) == math.inf:
        raise ScreeningError(f"{flag(name)} must be finite.")
    if within and number < within[0]:
        raise ScreeningError(f"{flag(name)} must be at least {within[0]}, not {number}.")
    if within and number > within[1]:
        raise ScreeningError(f"{flag(name)} is {number:,}, past the limit of {within[1]:,}. Give a smaller number.")
    return number


def _text(name: str, value: str) -> str:
    if name in ("delimiter", "thousands", "quote"):
        value = _CHARACTER_NAMES.get(value.lower(), value)
        if len(value) > 1 or (name != "thousands" and not value.isascii()) or (name == "delimiter" and not value):
            raise ScreeningError(f"{flag(name)} must be a single ASCII character, not {value!r}.")
    if name in ("where", "as_of"):
        return value.strip()
    if name == "encoding":
        try:
            "".encode(value)
            return codecs.lookup(value).name
        except LookupError:
            raise ScreeningError(f"Unknown --encoding {value!r}. Try utf-8, utf-16 or cp1252.") from None
    return value.lower() if name == "format" and "." not in value else value
