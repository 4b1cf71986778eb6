"""The shape of run.json, which is also a result's `run`. It stays a plain dict, whose keys the type checker knows."""

from __future__ import annotations

from typing import Any, TypedDict, cast


class Sizes(TypedDict):
    rows: int
    rows_dropped: int
    features: int
    segments: int
    largest_segment: int


class Selection(TypedDict):
    rule: str
    value: float | None
    description: str
    notes: list[str]


class NoticeRecord(TypedDict):
    """This is the stored form of a `Notice`."""

    code: str
    message: str
    features: list[str]


class DecoyScores(TypedDict):
    count: int
    scored: int
    best: float | None


class Inflation(TypedDict):
    factor: float | None
    features: int
    """How many it was computed from."""


class ComponentFacts(TypedDict):
    """What `combine` needs to reconcile one result's components with another's."""

    parts: list[str]
    """A fingerprint of each run whose rows are included."""
    nominal: bool
    are_classes: bool
    codes: list[float] | None
    given: list[str]
    covariates: list[list[Any]] | None
    """Of least squares: each one's column, and the code of its level or None. Earlier results lack the field."""
    anchors: dict[str, str]
    """The offsets that were subtracted from columns with more digits than a double."""
    label_range: float
    """The unit of the sums against the label's values. Earlier results lack this field and the next."""
    people: str | None
    """Of a .bed, a fingerprint of its samples' names and of the label's counts."""


class RunRecord(TypedDict, total=False):
    """Fields are absent where they do not apply, or were added after the format version that wrote them."""

    format_version: int
    retained_indices: list[int]
    retained_features: list[str]
    selection: Selection
    options: dict[str, Any]
    """As `Options` has them."""
    input: dict[str, Any]
    """What the source says of itself, and where the features stand in it."""
    label_coding: dict[str, int] | None
    sizes: Sizes
    groups: int | None
    """How many --groups makes. Beyond 1,024 it is an estimate."""
    plan: dict[str, Any]
    decoys: dict[str, DecoyScores]
    """By measure."""
    effects: list[dict[str, Any]]
    inflation: Inflation
    """Of the first measure, for a .bed or least squares."""
    export: dict[str, str]
    """The `path` of --export, and the `run_id` that the names of its files hold."""
    joint: dict[str, int]
    components: ComponentFacts
    components_sha256: str
    labels: dict[str, RunRecord]
    """With several labels, the fields that each has for itself."""
    fragile_p_values: list[str]
    """The measures whose p-values could be too small. Only format version 1 has any."""
    warnings: list[str]
    """These are the messages of the `notices`."""
    notices: list[NoticeRecord]
    versions: dict[str, str]
    timings: dict[str, float]


def only(run: RunRecord, *, keys: tuple[str, ...] | None = None, without: tuple[str, ...] = ()) -> RunRecord:
    kept = {key: value for key, value in run.items() if (keys is None or key in keys) and key not in without}
    return cast(RunRecord, kept)
