"""This module declares the fields of run.json, which is also a result's `run`.

The record stays a plain dict, whose keys the type checker knows.
"""

from __future__ import annotations

from typing import Any, TypedDict, cast


class Sizes(TypedDict):
    """The sizes count the rows and the features that were scored. `largest_segment` is a number of rows."""

    rows: int
    rows_dropped: int
    features: int
    segments: int
    largest_segment: int


class Selection(TypedDict):
    """A selection records the rule by which features were retained."""

    rule: str
    value: float | None
    description: str
    notes: list[str]
    """`notes` holds remarks on what the rule has retained, such as why that is nothing."""


class NoticeRecord(TypedDict):
    """A notice record is the stored form of a `Notice`."""

    code: str
    message: str
    features: list[str]


class DecoyScores(TypedDict):
    """One measure's decoys are recorded by their number, the number that got a score, and the best score."""

    count: int
    scored: int
    best: float | None


class Inflation(TypedDict):
    """The inflation factor λ compares the median test of a scan with that of noise."""

    factor: float | None
    """The factor is None if too few features are common enough to count."""
    features: int
    """The factor was computed from this many features."""


class ComponentFacts(TypedDict):
    """`combine` needs these facts to reconcile one result's components with another's."""

    parts: list[str]
    """`parts` holds a fingerprint of each run whose rows are included."""
    nominal: bool
    """`nominal` is true if the statistics took the label as classes in no order, as they take any two values."""
    are_classes: bool
    """`are_classes` is true if the label's column is text, or was declared to hold classes."""
    codes: list[float] | None
    """`codes` lists the label's distinct codes in ascending order, if it is nominal or a measure needs classes."""
    given: list[str]
    covariates: list[list[Any]] | None
    """Each covariate of least squares is its column's name, and the code of its level or None.

    Earlier results lack the field.
    """
    anchors: dict[str, str]
    """The anchors are the offsets that were subtracted from columns with more digits than a double."""
    label_range: float
    """`label_range` is the unit of the sums against the label's values. Earlier results lack the field."""
    people: str | None
    """`people` is a fingerprint of a .bed's sample names and of the label's counts. Earlier results lack the field."""


class RunRecord(TypedDict, total=False):
    """A run record is the content of run.json.

    A field is absent where it does not apply, or if it was added after the format version that wrote the record.
    """

    format_version: int
    retained_indices: list[int]
    retained_features: list[str]
    selection: Selection
    options: dict[str, Any]
    """`options` holds the fields of `Options`."""
    input: dict[str, Any]
    """`input` holds what the source says of itself, and where the features stand in it."""
    label_coding: dict[str, int] | None
    """`label_coding` gives the code of each class by its name. It is None if the label's own numbers were used."""
    sizes: Sizes
    groups: int | None
    """`groups` is the number of groups that --groups makes. Beyond 1,024 it is an estimate."""
    plan: dict[str, Any]
    decoys: dict[str, DecoyScores]
    """`decoys` has an entry for each measure, if the run had --auxiliary."""
    effects: list[dict[str, Any]]
    """`effects` holds the points of the report's charts of the label against each of the best features."""
    inflation: Inflation
    """`inflation` is that of the first measure. It is recorded for a .bed, and for least squares."""
    export: dict[str, str]
    """`export` holds the `path` of --export, and the `run_id` that stands in the names of its files."""
    joint: dict[str, int]
    """`joint` holds the number of `rounds` that the joint search took."""
    components: ComponentFacts
    components_sha256: str
    labels: dict[str, RunRecord]
    """`labels` holds the fields that each label has for itself, if the run has several."""
    fragile_p_values: list[str]
    """`fragile_p_values` names the measures whose p-values could be too small. Only format version 1 has any."""
    warnings: list[str]
    """The warnings are the messages of the `notices`."""
    notices: list[NoticeRecord]
    versions: dict[str, str]
    timings: dict[str, float]


def only(run: RunRecord, *, keys: tuple[str, ...] | None = None, without: tuple[str, ...] = ()) -> RunRecord:
    """Return a shallow copy of the record that has only these `keys`, or by default all, less those in `without`."""
    kept = {key: value for key, value in run.items() if (keys is None or key in keys) and key not in without}
    return cast(RunRecord, kept)
