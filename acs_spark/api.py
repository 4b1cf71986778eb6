"""This module defines `screen`, which takes every option as a typed keyword. `screening.py` does the work."""

from __future__ import annotations

import datetime
import os
import warnings
from collections.abc import Iterable
from typing import Any, Literal

from acs_spark.engines.session import Sessions, is_spark_frame
from acs_spark.errors import ScreeningWarning, naming_unknown_options, printable
from acs_spark.options import Options
from acs_spark.result import ScreeningResult
from acs_spark.screening import run_screening
from acs_spark.sources.memory.arrays import separate_arrays
from acs_spark.statistics.measure import Measure

Names = str | Iterable[Any]
"""Columns are named by a name, a glob pattern, a comma-separated list of these, or a sequence of them."""


@naming_unknown_options
def screen(
    data: Any,
    label: Any = None,
    *,
    output: str | os.PathLike[str] | None = None,
    explain: bool = False,
    export: str | os.PathLike[str] | None = None,
    keep: Names | None = None,
    measure: str | Measure | list[str | Measure] | list[str] | None = None,
    top_k: int | None = None,
    rank_by: Literal["score", "p-value"] = "score",
    threshold: float | None = None,
    fdr: float | None = None,
    fdr_method: Literal["bh", "by"] = "bh",
    auxiliary: int | None = None,
    joint: bool = False,
    missingness: bool = False,
    labels: Names | None = None,
    per_class: bool = False,
    event: Any = None,
    groups: Any = None,
    given: Names | None = None,
    categorical: Names | None = None,
    features: Names | None = None,
    exclude: Names | None = None,
    features_col: str | None = None,
    expand: Names | None = None,
    where: str | None = None,
    as_of: int | str | datetime.date | None = None,
    label_type: Literal["auto", "classes"] = "auto",
    method: Literal["acs", "centered", "sas"] = "acs",
    segments: int | None = None,
    partitioning: Literal["random", "striped", "stored"] | None = None,
    segment_by: Any = None,
    repeats: int = 1,
    seed: int = 0,
    weights: Literal["size", "equal", "inverse-variance"] = "size",
    format: str | None = None,
    null_values: str | float | Iterable[str | float] | None = None,
    transpose: bool = False,
    layer: str | None = None,
    label_file: Any = None,
    id: Names | None = None,
    no_default_nulls: bool = False,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: str | None = None,
    quote: str | None = None,
    encoding: str | None = None,
    no_header: bool | None = None,
    skip_rows: int | None = None,
    skip_bad_rows: bool = False,
    keep_components: bool = False,
    engine: Literal["spark", "local"] | None = None,
    io: Literal["auto", "arrow", "spark"] = "auto",
) -> ScreeningResult | Any:
    """Score every feature against the label, and keep the best.

    The rows are divided into segments, which are scored in parallel and then combined. None always means an option's
    default. Give at most one of `top_k`, `threshold`, `fdr` and `auxiliary`.

    Args:
        data: a path, a Spark, pandas or Polars DataFrame, an Arrow table, a 2-D NumPy array, a SciPy sparse matrix
            or an AnnData object.
        label: a column's name. For data in memory it may be one value for each row, a table of several labels, or
            a structured array of an event and a time. Leave it out with `labels`.
        output: a new folder to write the result to. By default nothing is written.
        explain: read the labels, and return the plan as text in place of a result. Default False.
        export: a new folder to write the retained columns and the label to, as Parquet. By default there is none.
        keep: more columns for `export`, such as a key.
        measure: one or several of "dcor" (distance correlation: any dependence), "pearson" (linear), "kendall" and
            "spearman" (monotone), "mdc" (any effect on the label's mean), "sirs" (uses only the label's order) and
            "mv" (for classes), or a measure from `define_measure`. Default "dcor"; "mdc" with `given` or `event`;
            and otherwise "spearman" with `per_class`.
        top_k: keep this many. With no rule, N / ln N features are kept, for N rows.
        rank_by: the basis of the ranks and of `top_k`: "score" (the default), or "p-value", which suits columns with
            many missing values.
        threshold: keep the features that score at least this.
        fdr: keep a list of which, on average, at most this share is noise. Above 0 and at most 1.
        fdr_method: "bh" for Benjamini-Hochberg (the default), or "by" for the stricter Benjamini-Yekutieli.
        auxiliary: also score this many shuffled copies of features, and keep what beats them all.
        joint: choose a small set in which every feature adds something to the others; with `top_k`, of that size.
            Default False.
        missingness: a feature's p-value also counts the evidence of which rows it is missing in. Default False.
        labels: several label columns, which are screened in one pass.
        per_class: score each class of the label against the rest. `scores` gains the class as `label`, its `auc`, and
            the feature's mean and share of non-zero values inside and outside it. Default False.
        event: for a survival time as the label, the column that is 1 for an event and 0 for censoring. For data in
            memory, it may be an array.
        groups: the column whose value is shared by rows that are not independent, such as a patient's ID. The
            p-values allow for that. For data in memory, it may be an array.
        given: columns to adjust for. Each feature is scored for what it adds to them. With the measure
            "pearson" that is by least squares, and `scores` gains `effect` and `std_error`.
        categorical: columns to screen as categories in no order. "auto" means every text column.
        features: the columns to screen. By default, every numeric one.
        exclude: columns to leave out.
        features_col: a column of arrays or ML vectors that holds the features. By default it is found, if there is
            no other numeric column.
        expand: structs, maps and arrays to screen the values inside, such as `user.age`, `clicks[ad]` and `v[0]`; and
            dates and timestamps to screen as days since 1970. "auto" means all of them.
        where: a Spark SQL condition, such as "day >= '2024-10-01'". Only the rows that meet it are read.
        as_of: for the path or name of a Delta or Iceberg table, a version, a snapshot's id or tag, or a time. By
            default, the latest.
        label_type: "auto" (the default), or "classes" to take the label's numbers for names of classes.
        method: how segments are combined. "acs" (the default) averages the unbiased parts of the measure.
            "centered" is less noisy on small segments. "sas" averages the segments' own scores, which is biased.
        segments: the number of segments. By default, one for each 32,768 rows, or for each 1,000,000 with `per_class`.
        partitioning: "random" divides the rows at random. "striped" takes random samples of Parquet row groups, and
            needs no shuffle. "stored" makes each file or Spark partition a segment. By default it is "random", or
            "striped" where that saves a shuffle.
        segment_by: make one segment for each value of this column. For data in memory, it may be an array.
        repeats: divide the rows this many times, and average. Default 1.
        seed: the seed of the random segments and of the shuffled copies. Default 0.
        weights: how much a segment counts in the average: "size" (the default), "equal" or "inverse-variance".
        format: "parquet", "delta", "iceberg", "csv", "tsv", "libsvm", "h5ad", "bed" for PLINK, "table" for a
            catalog's table, or any Spark source. By default it is told from the files.
        null_values: more words or numbers that mean missing, such as -999.
        transpose: each row is a feature, named by the first column or the index. Default False.
        layer: a layer of an AnnData object or file. "raw" means its `.raw`. By default, `X`.
        label_file: a table that holds the label, with a row for each key or sample: a path, a name in Spark's
            catalog or a DataFrame. Or a list of them, such as one of phenotypes and one of covariates.
        id: the column or columns by which rows are matched to `label_file`. Many rows may share a key. By default,
            one column is found.
        no_default_nulls: in text files, do not take NA, null, ? and the like as missing. Default False.
        delimiter: a text file's field separator: a character, "tab" or "space". Detected by default.
        decimal: a text file's decimal mark, "." or ",". Detected by default.
        thousands: a text file's thousands separator, or "none". Detected by default.
        quote: a text file's quote character, or "none". Detected by default.
        encoding: a text file's encoding, such as "cp1252". Detected by default.
        no_header: True if a text file's first row is data, and False if it is names. Detected by default.
        skip_rows: the number of lines above a text file's header. Detected by default.
        skip_bad_rows: drop and count rows with the wrong number of fields. Default False, which refuses them.
        keep_components: keep the sums behind the scores, so that `combine` can merge results. Default False.
        engine: "spark" or "local", which needs no Java. By default, paths and Spark DataFrames are screened on Spark.
        io: the library that opens paths: "arrow", "spark", or "auto" (the default) for pyarrow where it can.

    Returns:
        A `ScreeningResult`. With `explain`, a string.

    Raises:
        ScreeningError: for a problem with the input or the options.

    Examples:
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(500, 20))
        >>> screen(x, x[:, 3] ** 2, top_k=1).retained_features
        ['x3']
    """
    # This must stay the first statement, while the only local names are the parameters.
    arguments = {name: value for name, value in locals().items() if name not in ("data", "label", "output", "explain")}
    label, arguments, arrays = separate_arrays(label, arguments)
    messages: list[str] = []
    sessions = Sessions(data.sparkSession if is_spark_frame(data) else None)
    try:
        options = Options.of(arguments)
        result = run_screening(
            data, label, options, sessions, messages.append, arrays=arrays, output=output, explain=explain
        )
    finally:
        sessions.hand_over()
    if isinstance(result, ScreeningResult) and not result.retained_indices:
        # The record of the selection says why nothing was retained.
        messages += map(printable, result.run["selection"]["notes"])
    for message in messages:
        warnings.warn(message, ScreeningWarning, stacklevel=3)  # The third frame is the caller of the decorator.
    return result
