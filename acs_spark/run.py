"""A run from an open source to its scores: the label pass, the plan, and the scoring pass."""

from __future__ import annotations

import math
from collections.abc import Sequence
from decimal import Context, Decimal
from typing import Any, NamedTuple

import numpy as np

from acs_spark import checks
from acs_spark.arrays import Array
from acs_spark.engines.base import Engine
from acs_spark.engines.plan import make_plan
from acs_spark.engines.scan import Scan
from acs_spark.errors import UnstableInput, counted, listing
from acs_spark.labels import Coding, missing_numbers
from acs_spark.measures.base import Measure
from acs_spark.options import Options
from acs_spark.scoring import Scores, Scoring
from acs_spark.segments import choose_decoys
from acs_spark.sources.base import Column, ColumnSource, Source
from acs_spark.sources.frame import FrameSource
from acs_spark.sources.roles import assign_roles
from acs_spark.survey import Survey, run_survey

Key = tuple[str, str]
"""A measure's name and a method."""


class Outcome(NamedTuple):
    scores: dict[Key, Scores]
    decoys: dict[Key, Array]


_EXACT = Context(prec=100)


def _is_offset(low: Any, high: Any) -> Any:
    """Whether values vary only far beyond their leading digits."""
    with np.errstate(invalid="ignore", over="ignore"):
        return high - low < np.maximum(np.abs(low), np.abs(high)) * 2.0**-24


def _loses_digits(low: Any, high: Any, step: Any) -> Any:
    """Whether such values also have more digits than a double."""
    return _is_offset(low, high) & (np.abs(low) >= 2.0**53 * step) & (np.abs(low) < 1e39 * step)


def _lost_digits(names: list[str]) -> str:
    return f"{listing(names)} lost digits in conversion to doubles. Subtract the offset first."


class Run:
    """Making one checks the schema, reads the labels and plans the scoring pass. `score` then runs it."""

    def __init__(
        self, source: Source, label: str, options: Options, engine: Engine, wanted: Sequence[tuple[Measure, str]] = ()
    ) -> None:
        """`wanted` pairs measures with methods of their own, in place of those in `options`."""
        self.source, self.options, self.engine = source, options, engine
        self.roles, self.features = assign_roles(source, label, options, engine)
        source.adopt(self.roles, options)
        missing = missing_numbers(options.null_values)
        self.may_anchor = not missing and all(measure.shift_invariant for measure in options.measure)
        self.coding = Coding(self.roles.label.kind == "text", options.null_values)
        self.survey = self._survey()
        kind = checks.label_kind(self.survey, self.roles.label, options)
        self.fragile_tests = checks.fragile_tests(self.survey, kind, options)
        self.coding.classes = checks.class_names(self.survey, self.roles.label)
        self.scoring = Scoring(
            wanted or [(measure, options.method) for measure in options.measure],
            kind,
            weights=options.weights,
            missing=missing,
        )
        sizes, self.segment_keys = checks.segment_sizes(self.survey, options, self.scoring)
        stored = options.partitioning == "stored"
        self.plan = make_plan(
            sizes,
            len(self.features),
            slots=engine.slots,
            state_width=self.scoring.width,
            repeats=options.repeats,
            reads_columns=isinstance(source, ColumnSource) and source.reads_columns(self.roles),
            reader_bytes=source.reader_bytes if isinstance(source, ColumnSource) else 0,
            in_memory=isinstance(source, ColumnSource) and source.in_memory,
            stored=stored,
            stored_in_tasks=stored and isinstance(source, FrameSource),
        )
        self.notes = [
            *source.notes,
            *checks.label_notes(self.survey, self.roles.label),
            *checks.segment_notes(self.survey, sizes, options, self.scoring),
        ]

    def _anchor(self, column: Column, low: float) -> None:
        """Subtract `low` too from this column, before it is rounded."""
        anchor = _EXACT.add(self.roles.anchors.get(column.name, 0), Decimal(low))
        self.roles.anchors[column.name] = _EXACT.quantize(anchor, Decimal(f"{min(column.step, 1):.0e}"))

    def _survey(self) -> Survey:
        def label_pass() -> Survey:
            self.coding.anchor = self.roles.anchors.get(label.name)
            return run_survey(self.source, self.roles, self.coding, self.engine, by_segment=not self.options.is_random)

        label = self.roles.label
        survey = label_pass()
        if _loses_digits(survey.low, survey.high, label.step):
            if not self.may_anchor:
                self.source.notes.append(_lost_digits([label.name]))
            for _ in range(2):  # a double finds 16 digits at a time
                if self.may_anchor and _is_offset(survey.low, survey.high):
                    self._anchor(label, survey.low)
                    survey = label_pass()
        self.source.review(survey.tally, self.roles)
        return survey

    def score(self) -> Outcome:
        outcome, (low, high, infinite) = self._scan()
        columns = {column.name: column for column in self.source.columns}
        step = np.array([columns[name].step for name in self.roles.feature_columns])
        rounded = np.flatnonzero(_loses_digits(low, high, step))
        if len(rounded) and not (self.may_anchor and self.roles.array is None):
            self.notes.append(_lost_digits([self.features[index] for index in rounded]))
        else:
            # This is rare, so it is found from the scan's own ranges and mended by scanning again.
            for _ in range(2):
                for index in rounded:
                    self._anchor(columns[self.features[index]], low[index])
                if len(rounded):
                    outcome, (low, high, _) = self._scan()
                    rounded = rounded[(_is_offset(low, high) & (high > low))[rounded]]
        if infinite.any():
            names = listing([self.features[index] for index in np.flatnonzero(infinite)])
            count = round(infinite.sum() / self.plan.repeats)
            self.notes.append(f"Counted {counted(count, 'infinite value')} as missing, in {names}.")
        return outcome

    def _positions(self) -> dict[Any, range]:
        positions, first = {}, 0
        for piece, rows in sorted(self.survey.labelled.items()):
            positions[piece], first = range(first, first + rows), first + rows
        return positions

    def _scan(self) -> tuple[Outcome, Array]:
        """Also returns each feature's least value, greatest value and number of infinities."""
        plan, scoring, seed = self.plan, self.scoring, self.options.seed
        decoys = choose_decoys(self.options.auxiliary or 0, plan.features, seed)
        scan = Scan(
            self.source, self.roles, plan, scoring, self.coding, seed, self._positions(), self.segment_keys, *decoys
        )
        scores = {key: Scores.blank(plan.features) for key in scoring.estimators}
        decoy_scores: dict[Key, list[Array]] = {key: [np.empty(0)] for key in scores}
        ranges = np.empty((3, plan.features))
        complete = receipts = 0
        every_row_once = plan.repeats * plan.rows, plan.repeats * math.comb(plan.rows, 2)
        for index, partial in self.engine.aggregate(scan.job(self.engine)):
            span = slice(plan.span(index).start, plan.span(index).stop)
            complete += (partial.rows, partial.position_sum) == every_row_once
            receipts += partial.receipt
            moments = partial.state.moments
            ranges[:, span] = moments.low_x, moments.high_x, moments.infinite
            for key, part in scoring.finish(partial.state, plan.repeats).items():
                for whole, values in zip(scores[key], part, strict=True):
                    whole[span] = values
            for key, part in (scoring.finish(partial.decoys) if partial.decoys else {}).items():
                decoy_scores[key].append(part.score)
        if complete != plan.blocks or receipts % 2**64:
            raise UnstableInput
        return Outcome(scores, {key: np.concatenate(parts) for key, parts in decoy_scores.items()}), ranges
