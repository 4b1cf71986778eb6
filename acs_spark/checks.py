"""What the label pass shows about a run: errors that stop it, and warnings that go with its result."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from acs_spark import limits
from acs_spark.arrays import Array
from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.measures.base import LabelKind
from acs_spark.options import Options
from acs_spark.scoring import Scoring
from acs_spark.sources.base import Column
from acs_spark.survey import Spread, Survey

DEFAULT_SEGMENT_ROWS = 32_768
_FAR_BEYOND_CHANCE = 1e-6
_RARE_SHARE = 0.05
_FAR_DEVIATIONS = 7


def label_kind(survey: Survey, label: Column, options: Options) -> LabelKind:
    """Refuse a label that the measures cannot use."""
    name, rows = f"Label column {label.name!r}", survey.labelled.total()
    if not survey.rows:
        raise ScreeningError("The input is empty: it has no rows. Check --input.")
    if not rows:
        raise ScreeningError(
            f"{name} is missing in all {counted(survey.rows, 'row')}. Choose another --label, or check --null-values."
        )
    values = None if survey.values is None else sorted(survey.values)
    if values is not None and len(values) == 1:
        raise ScreeningError(f"{name} is constant: every row has {values[0]!r}. Choose a label that varies.")
    are_classes = label.kind == "text" or options.label_type == "classes"
    by_class = [measure.name for measure in options.measure if measure.needs_classes]
    if are_classes or by_class:
        remedy = (
            "Write it as plain numbers, group its values, or choose another --label."
            if are_classes
            else f"{by_class[0]} needs classes: bin the label, or use dcor."
        )
        if values is None:
            raise ScreeningError(
                f"{name} has more distinct values than the limit of {limits.CLASSES:,} classes. {remedy}"
            )
        alone = sum(count == 1 for count in (survey.values or {}).values())
        if alone == rows > 2 or alone > max(10, rows / 2):
            raise ScreeningError(
                f"{name} is different in nearly every row ({listing(values, 3)}), so it forms no classes. {remedy}"
            )
    if values is None:
        return LabelKind()
    ordered = [measure.name for measure in options.measure if measure.needs_order]
    if are_classes and len(values) > 2 and ordered:
        raise ScreeningError(
            f"{name} has {len(values):,} classes ({listing(values, 5)}) in no order, which {' and '.join(ordered)} "
            "cannot use. Use --measure dcor or mv, or give the label as numbers."
        )
    return LabelKind(
        are_classes or len(values) == 2,
        np.arange(len(values), dtype=float) if label.kind == "text" else np.array(values),
    )


def label_notes(survey: Survey, label: Column) -> Iterator[str]:
    dropped = survey.rows - survey.labelled.total()
    if dropped:
        infinite = f", {survey.infinite:,} of them with an infinite one" if survey.infinite else ""
        yield f"Dropped {counted(dropped, 'row')} with no label{infinite}."
    classes = class_names(survey, label)
    if classes is not None and len(classes) == 2:
        yield f"Label {label.name!r} is coded as {classes[0]!r} = 0 and {classes[1]!r} = 1."
    elif classes is not None:
        yield f"Label {label.name!r} is taken as {len(classes):,} classes in no order: {listing(classes)}."
    if classes is not None and len({str(name).strip().casefold() for name in classes}) < len(classes):
        yield (
            "Some classes differ only by letter case or spaces. They count as different; clean the label if they "
            "are not."
        )


def fragile_tests(survey: Survey, kind: LabelKind, options: Options) -> list[str]:
    """The measures whose p-values this label can make too small for sparse features; see docs/measures.md."""
    rows, (_, mean, squares) = survey.labelled.total(), dataclasses.astuple(survey.spread)
    counts = survey.values or Counter()
    rare_classes = kind.nominal and min(counts.values()) < _RARE_SHARE * rows
    nearly_constant = max(counts.values(), default=0) > (1 - _RARE_SHARE) * rows
    far_values = max(survey.high - mean, mean - survey.low) > _FAR_DEVIATIONS * math.sqrt(squares / rows)
    return [
        measure.name
        for measure in options.measure
        if rare_classes or nearly_constant or (far_values and not kind.nominal and measure.name in ("pearson", "dcor"))
    ]


def class_names(survey: Survey, label: Column) -> list[Any] | None:
    """The values of a text or boolean label, in the order of their codes."""
    if survey.values is None or label.kind not in ("text", "boolean"):
        return None
    return sorted(survey.values) if label.kind == "text" else [False, True]


def segment_sizes(survey: Survey, options: Options, scoring: Scoring) -> tuple[Array, list[Any] | None]:
    """Each segment's size and, unless they are random, its key."""
    rows, keys = survey.labelled.total(), None
    name, needed = max(scoring.min_rows().items(), key=lambda item: item[1])
    if options.is_random:
        count = options.segments or math.ceil(rows / DEFAULT_SEGMENT_ROWS)
        if count > 1 and rows // count < needed:
            raise ScreeningError(
                f"{count:,} segments are more than {counted(rows, 'row')} allow: {name} needs {needed} in each. "
                f"Use --segments {max(1, rows // needed)} or fewer."
            )
        sizes = rows // count + (np.arange(count) < rows % count)
    else:
        keys = sorted(survey.segments, key=lambda key: (key is None, key))
        sizes = np.array([survey.segments[key].n for key in keys])
        if options.segment_by is not None and sizes.max() < needed <= rows:
            raise ScreeningError(
                f"--segment-by {options.segment_by!r} makes {len(keys):,} segments, more than the rows allow: none has "
                f"the {needed} rows that {name} needs. Choose a coarser column."
            )
    for measure in options.measure:
        most = min(measure.most_rows() or limits.SEGMENT_ROWS, limits.SEGMENT_ROWS)
        if sizes.max() > most:
            reason = (
                "the limit is"
                if most == limits.SEGMENT_ROWS
                else f"measure {measure.name!r} enumerates its kernels, which is too slow beyond"
            )
            raise ScreeningError(
                f"A segment of {sizes.max():,} rows is too large: {reason} {most:,} rows. Use random partitioning with "
                f"--segments {math.ceil(rows / most)} or more."
            )
    return sizes, keys


def segment_notes(survey: Survey, sizes: Array, options: Options, scoring: Scoring) -> Iterator[str]:
    if options.is_random:
        return
    if None in survey.segments:
        yield f"Rows with no {options.segment_by!r} ({survey.segments[None].n:,}) form a segment of their own."
    name, needed = max(scoring.min_rows().items(), key=lambda item: item[1])
    small = sizes[sizes < needed]
    if len(small):
        yield (
            f"{name} needs {needed} rows in a segment, which leaves out {counted(len(small), 'segment')} with "
            f"{counted(small.sum(), 'row')}."
        )
    if len(sizes) > 1 and _homogeneity(survey) < _FAR_BEYOND_CHANCE:
        yield (
            "The label differs between segments by far more than chance, so they are not random samples and the "
            "scores can mislead. Use --partitioning random, or --method centered to measure dependence within segments."
        )


def _homogeneity(survey: Survey) -> float:
    """The p-value of a χ² test that every segment has the same classes, or the same mean label."""
    from scipy import special

    total = Spread()
    for spread in survey.segments.values():
        total.add(spread)
    freedom = len(survey.segments) - 1
    if survey.segment_classes:
        classes: Counter[Any] = survey.values or Counter()
        cells = survey.segment_classes.items()
        explained = sum(count**2 / survey.segments[key].n / classes[name] for (key, name), count in cells) - 1
        freedom *= len(classes) - 1
    elif 0 < total.squares < math.inf:
        explained = 1 - sum(spread.squares for spread in survey.segments.values()) / total.squares
    else:
        return 1.0
    return float(special.chdtrc(freedom, max(0.0, (total.n - 1) * explained)))
