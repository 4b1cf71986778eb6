"""The label pass: count the rows of each piece, and learn the label's values. It reads no feature."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow.compute as pc

from acs_spark import limits
from acs_spark.arrays import Array
from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, SplitInsideQuotes
from acs_spark.labels import Coding, site_codes
from acs_spark.sources.base import Batch, Roles, Source


@dataclass
class Spread:
    """The count, mean and sum of squared deviations of some labels."""

    n: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def add(self, other: Spread) -> None:
        if not other.n:
            return
        total, gap = self.n + other.n, other.mean - self.mean
        self.squares += other.squares + gap * gap * self.n * other.n / total
        self.mean += gap * other.n / total
        self.n = total


@dataclass
class Survey:
    rows: int = 0
    infinite: int = 0
    labelled: Counter[Any] = field(default_factory=Counter)
    """By piece."""
    values: Counter[Any] | None = field(default_factory=Counter)
    """How often each label occurs; None once there are too many."""
    low: float = np.inf
    high: float = -np.inf
    spread: Spread = field(default_factory=Spread)
    segments: dict[Any, Spread] = field(default_factory=dict)
    """By site or store, when those are the segments."""
    segment_classes: Counter[tuple[Any, Any]] = field(default_factory=Counter)
    tally: Counter[Any] = field(default_factory=Counter)

    def add(self, other: Survey) -> None:
        self.rows += other.rows
        self.infinite += other.infinite
        self.low, self.high = min(self.low, other.low), max(self.high, other.high)
        self.spread.add(other.spread)
        self.labelled.update(other.labelled)
        self.tally.update(other.tally)
        if self.values is not None and other.values is not None:
            self.values.update(other.values)
        if other.values is None or (self.values is not None and len(self.values) > limits.CLASSES):
            self.values = None
        if self.values is not None:
            self.segment_classes.update(other.segment_classes)
        for key, spread in other.segments.items():
            self.segments.setdefault(key, Spread()).add(spread)
        _check_segment_count(len(self.segments))


def _check_segment_count(count: int) -> None:
    if count > limits.SEGMENTS:
        raise ScreeningError(
            f"The segments number more than the limit of {limits.SEGMENTS:,}. Give --segment-by a coarser column."
        )


def _survey_batch(batch: Batch, coding: Coding, *, by_segment: bool, count_values: bool) -> Survey:
    survey = Survey(rows=len(batch.label), values=None)
    if coding.is_text:
        coded = pc.dictionary_encode(coding.texts(batch.label))
        labelled = coded.is_valid().to_numpy(zero_copy_only=False)
        values = coded.indices.drop_null().to_numpy()
    else:
        values = coding.numbers(batch.label)
        survey.infinite, labelled = int(np.isinf(values).sum()), np.isfinite(values)
        values = values[labelled]
        survey.low, survey.high = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
        if len(values):
            with np.errstate(all="ignore"):
                survey.spread = Spread(len(values), float(values.mean()), float(values.var()) * len(values))
    survey.labelled[batch.piece] = len(values)
    if count_values:
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) <= limits.CLASSES:
            names = coded.dictionary.to_pylist() if coding.is_text else distinct.tolist()
            survey.values = Counter(dict(zip(names, counts.tolist(), strict=True)))
    if by_segment and len(values):
        keys, segment = ([batch.store], np.zeros(len(labelled), int)) if batch.site is None else site_codes(batch.site)
        _check_segment_count(len(keys))
        segment = segment[labelled].astype(np.int64)
        survey.segments = _spreads(keys, segment, values)
        if coding.is_text and survey.values is not None:
            cells, counts = np.unique(segment * len(names) + values, return_counts=True)
            for cell, count in zip(cells.tolist(), counts.tolist(), strict=True):
                survey.segment_classes[keys[cell // len(names)], names[cell % len(names)]] += count
    return survey


def _spreads(keys: list[Any], segment: Array, values: Array) -> dict[Any, Spread]:
    with np.errstate(all="ignore"):
        n = np.bincount(segment)
        mean = np.bincount(segment, values) / n
        squares = np.bincount(segment, (values - mean[segment]) ** 2)
    return {
        keys[index]: Spread(int(n[index]), float(mean[index]), float(squares[index])) for index in np.flatnonzero(n)
    }


def run_survey(source: Source, roles: Roles, coding: Coding, engine: Engine, *, by_segment: bool) -> Survey:
    def survey_task(items: Iterable[Any]) -> Survey:
        survey = Survey()
        for batch in source.batches(items, roles, features=False, tally=survey.tally):
            survey.add(_survey_batch(batch, coding, by_segment=by_segment, count_values=survey.values is not None))
        return survey

    try:
        parts = engine.collect(source.work(roles, engine, features=False), survey_task)
    except SplitInsideQuotes:
        source.read_whole_files()
        parts = engine.collect(source.work(roles, engine, features=False), survey_task)
    total = Survey()
    for part in parts:
        total.add(part)
    return total
