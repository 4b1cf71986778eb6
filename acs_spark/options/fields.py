"""This module declares every option of a run once, for `screen`, the command line and TOML files.

Each class holds the options that one part of the program uses, and `Options` inherits them all.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from acs_spark import limits
from acs_spark.analyses import choose_analysis
from acs_spark.analyses.base import Analysis
from acs_spark.options.roles import ROLES, Role
from acs_spark.statistics.measure import Measure

RULES = ("top_k", "threshold", "fdr", "auxiliary")
"""Each of these options chooses a selection rule, and a run takes at most one of them."""
TEXT_OPTIONS = ("delimiter", "decimal", "thousands", "quote", "encoding", "skip_rows", "skip_bad_rows")
"""The text options have a meaning only when the input is a text file."""


def _option(section: str, kind: Any, text: str, default: Any = None, **more: Any) -> Any:
    """Declare the field of one option, with the `section` and the `text` that --help shows for it.

    `kind` is a type, or a tuple of choices. `more` may hold `value`, the name of the option's value in --help;
    `within`, the least and the greatest number allowed; and `replaces`, if a repeated flag replaces a list.
    """
    return dataclasses.field(default=default, metadata={"section": section, "kind": kind, "help": text, **more})


@dataclass(frozen=True)
class ColumnOptions:
    """The column options say which columns are features, and what the others are for."""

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

    @property
    def role_names(self) -> dict[Role, str]:
        """Return the name of the column that has each role, for the roles that the options give."""
        names = {role: getattr(self, role.option) for role in ROLES}
        return {role: name for role, name in names.items() if name is not None}

    @property
    def key_names(self) -> list[str]:
        """Return the names of the columns whose values only name something, such as that of --groups."""
        return [name for role, name in self.role_names.items() if role.is_key]

    @property
    def outcome_names(self) -> list[str]:
        """Return the names of the columns that are a part of the label, such as that of --event."""
        return [name for role, name in self.role_names.items() if role.is_outcome]


@dataclass(frozen=True)
class TextOptions(ColumnOptions):
    """The text options say how a text file is written. Whatever they do not give is detected."""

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
    """The input options decide how a table is opened."""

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
    """The role options decide how a column or a label is to be understood."""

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


@dataclass(frozen=True)
class RuleOptions:
    """The rule options decide which features are retained."""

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
class RunOptions(RuleOptions, RoleOptions, InputOptions):
    """`RunOptions` has every field of a run. Its subclass `Options` adds the checks."""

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

    @property
    def analysis(self) -> Analysis:
        """Return the analysis that the options ask for, before it knows anything of the data."""
        wanted = [(measure, self.method) for measure in self.measure]
        return choose_analysis(wanted, weights=self.weights, has_given=bool(self.given), per_class=self.per_class)

    @property
    def is_random(self) -> bool:
        """Tell whether rows go to segments at random, and not by their site or their input partition."""
        return self.partitioning != "stored" and self.segment_by is None
