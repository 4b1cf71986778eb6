"""A parsed --where: which columns it needs, which rows meet it, and when it must be left to Spark."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.errors import ScreeningError, clipped, first_line
from acs_spark.kernels.arrays import Array
from acs_spark.sources import nested
from acs_spark.sources.base import Part, Source
from acs_spark.sources.conditions.agreement import depends_on_ansi_mode, special_text_in
from acs_spark.sources.conditions.comparing import kind_of
from acs_spark.sources.conditions.expressions import (
    Expression,
    Operation,
    as_truths,
    evaluated,
    leaves_of,
    parts_of,
)
from acs_spark.sources.names import Names
from acs_spark.sources.values import arrow, times

_ROLE = "--where column"


class Clause(NamedTuple):
    """One of the conditions that AND joins at the top."""

    sql: str
    names: frozenset[str]
    expression: Expression | None
    needs_spark: str = ""
    """Why it has no expression."""


def no_rows() -> ScreeningError:
    return ScreeningError("No row of the input meets --where. Check the condition: text goes in single quotes.")


def _inside(part: Part, column: str, kind: pa.DataType | None) -> tuple[Part, pa.DataType]:
    """The part is returned as the source spells it, with its type. `kind` is that of its whole `column`."""
    steps = []
    for step in part.steps:
        if kind is not None and nested.has_fields(kind):
            inner = kind.field(Names([each.name for each in kind]).find(str(step), f"--where field of {column!r}"))
            kind, step = inner.type, inner.name
        elif kind is not None and pa.types.is_map(kind):
            key = _map_key(step, kind.key_type)
            kind = None if key is None else kind.item_type
            step = str(key)
        else:
            is_position = isinstance(step, int) and step < 2**31
            kind = nested.entry_type(kind) if kind is not None and is_position else None
        steps.append(step)
    if kind is None:
        raise ScreeningError(f"--where cannot look inside {column!r} in that way. Check the column's type.")
    return Part(column, tuple(steps)), kind


def _map_key(step: str | int, kind: pa.DataType) -> str | None:
    """A key is cast to the map's type, as in Spark, and spelled as the map's own are. It is None if that fails."""
    if kind_of(kind) == "text":
        return str(step)
    try:
        return arrow.to_texts(pa.array([str(step).strip().removeprefix("+")]).cast(kind))[0].as_py()
    except pa.ArrowException:
        return None


def _as_stored(part: Part, source: Source, names: Names) -> Part:
    column = source.columns[names.find(part.column, _ROLE)]
    kind = source.type_of(column.name) if column.kind in ("array", "other") else pa.null()
    return _inside(part, column.name, kind)[0]


@dataclass
class Condition:
    clauses: list[Clause]
    zone: str
    """That of the times in it which name none."""
    text: str = ""
    """As the user wrote it, unless it has been split."""
    parts: dict[Part, Part] = field(default_factory=dict)
    """What it names, and what a source calls that. `bound_to` finds them."""
    dates: Mapping[str, pa.DataType] = field(default_factory=dict)
    """Partition columns that are text to us, with the types that Spark gives them."""
    nan_is_null: bool = False
    untyped: Collection[str] = ()
    """Those of its columns that come from a text file, whose whole numbers reach us as doubles."""
    is_ansi: bool = True
    """Whether the Spark that could take it over is Spark 4 in ANSI mode, whose casts are made here."""
    other_syntax: str = ""
    """A setting by which that Spark reads SQL otherwise than it is parsed here."""

    @property
    def sql(self) -> str:
        return self.text or " AND ".join(f"({clause.sql})" for clause in self.clauses)

    @property
    def names(self) -> set[str]:
        return {name for clause in self.clauses for name in clause.names}

    @property
    def needs_spark(self) -> str:
        return next((f"--where {clause.needs_spark}" for clause in self.clauses if clause.needs_spark), "")

    @property
    def expression(self) -> Operation:
        """Less the clauses that need Spark."""
        found = (clause.expression for clause in self.clauses if clause.expression is not None)
        return Operation("and", (pa.array([True]), *found))

    def split(self, later: Collection[str]) -> tuple[Condition | None, Condition | None]:
        """The clauses that use none of the `later` names, and the others."""
        sides = [
            [clause for clause in self.clauses if clause.names.isdisjoint(later) == side] for side in (True, False)
        ]
        first, second = (
            replace(self, clauses=side, text="" if all(sides) else self.text) if side else None for side in sides
        )
        return first, second

    def why_spark(self, types: Mapping[str, pa.DataType], special_texts: Mapping[str, str]) -> str:
        """This is the reason, if any, to leave the condition to Spark on columns of these types."""
        folded = {name.casefold(): self.dates.get(name, kind) for name, kind in types.items()}
        reasons = (self._doubt_about(clause, folded, special_texts) for clause in self.clauses)
        return next((f"--where {reason}" for reason in reasons if reason), "")

    def _doubt_about(self, clause: Clause, types: Mapping[str, pa.DataType], special_texts: Mapping[str, str]) -> str:
        if clause.expression is None:
            return clause.needs_spark
        if self.other_syntax:
            return f"is read under {self.other_syntax}"
        parts = parts_of(clause.expression)
        if any(part.column.casefold() not in types for part in parts):  # it names a label table's column, or none
            return ""
        try:
            found = {part: _inside(part, part.column, types[part.column.casefold()])[1] for part in parts}
            no_rows_of = {part: arrow.plain(pa.nulls(0, kind)) for part, kind in found.items()}
            as_truths(evaluated(clause.expression, no_rows_of.__getitem__, self.zone))
        except (ScreeningError, pa.ArrowException) as error:
            return f"has {clipped(clause.sql)} ({first_line(error)})"
        plain_types = {part: values.type for part, values in no_rows_of.items()}
        if not self.is_ansi and depends_on_ansi_mode(clause.expression, plain_types):
            return f"compares unlike types outside ANSI mode, in {clipped(clause.sql)}"
        return special_text_in(clause.expression, special_texts)

    def bound_to(self, source: Source) -> Condition:
        if self.needs_spark:
            raise ScreeningError(
                f"{self.needs_spark}. Here it can compare columns and literals, and use IN, BETWEEN, LIKE, IS NULL, "
                "AND, OR and NOT. For any other SQL, screen Parquet files or a DataFrame on Spark."
            )
        if reason := special_text_in(self.expression, source.special_texts):
            raise ScreeningError(
                f"--where {reason}, and only Spark compares such text. Screen the table on Spark, and keep that "
                "comparison in a clause of its own."
            )
        names = Names([column.name for column in source.columns])
        parts = {part: _as_stored(part, source, names) for part in parts_of(self.expression)}
        untyped = {part.column for part in parts.values()}.intersection(source.untyped)
        return replace(self, parts=parts, dates=source.dates, nan_is_null=source.nan_is_null, untyped=untyped)

    def columns_beside_long_numbers(self) -> set[str]:
        """Those of each clause that has a whole number with more digits than a double."""
        found = set()
        for expression in self.expression.operands:
            literals = (leaf for leaf in leaves_of(expression) if isinstance(leaf, pa.Array))
            if any(pc.any(pc.match_substring_regex(arrow.to_texts(leaf), r"^-?\d{16,}$")).as_py() for leaf in literals):
                found |= {self.parts[part].column for part in parts_of(expression)}
        return found

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except pa.ArrowException as error:
            raise ScreeningError(
                f"Cannot apply --where {clipped(self.sql)}: {first_line(error)}. Compare each column with a value "
                "of its own type, and write dates as '2024-01-31'."
            ) from None

    def prepared(self, name: str, values: Any) -> pa.Array:
        """A column's values are prepared by giving them the type in which Spark would see them."""
        values = arrow.plain(values)
        kind = self.dates.get(name, pa.string())
        if kind != pa.string() and kind_of(values.type) == "text":
            return times.parsed(values, self.zone) if kind == times.INSTANT else values.cast(kind)
        values = arrow.nan_as_null(values) if self.nan_is_null else values
        if name in self.untyped and values.type == pa.float64():
            with contextlib.suppress(pa.ArrowInvalid):  # LIKE must see 12, not 12.0
                return values.cast(pa.int64())
        return values

    def truths(self, expression: Expression, values_of: Callable[[Part], pa.Array], truth: bool, length: int) -> Array:
        """The result says for each of `length` rows whether the expression has this `truth`. Null has neither."""
        found = as_truths(evaluated(expression, values_of, self.zone))
        return np.broadcast_to(np.asarray(pc.equal(found, truth).fill_null(False)), length)

    def holds(self, values: Mapping[Part, Any], height: int) -> Array:
        """For each row. `values` has those of the `parts`, as the source calls them."""
        with self._explaining():
            prepared = {part: self.prepared(stored.column, values[stored]) for part, stored in self.parts.items()}
            return self.truths(self.expression, prepared.__getitem__, True, height)
