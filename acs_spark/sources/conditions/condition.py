"""This module holds a parsed --where: which columns it needs, which rows meet it, and when it must be left to Spark."""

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
from acs_spark.sources.base import Part, Source, SpecialText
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
_LONG_WHOLE_NUMBER = r"^-?\d{16,}$"
"""A whole number of 16 digits or more may be too long for a double to hold exactly."""


class Clause(NamedTuple):
    """A clause is one of the conditions that AND joins at the top."""

    sql: str
    names: frozenset[str]
    """`names` holds the columns that the clause uses, as the user spelled them."""
    expression: Expression | None
    """`expression` is None if only Spark can compute the clause."""
    needs_spark: str = ""
    """`needs_spark` says why the clause has no expression, in a phrase that follows "--where"."""


def no_rows() -> ScreeningError:
    """Make the error for a condition that no row meets."""
    return ScreeningError("No row of the input meets --where. Check the condition: text goes in single quotes.")


class _TypedPart(NamedTuple):
    """A typed `part` is spelled as the source spells it, and comes with the `type` of its values."""

    part: Part
    type: pa.DataType


def _inside(part: Part, column: str, kind: pa.DataType | None) -> _TypedPart:
    """Follow the steps of a part into its `column`, which has the type `kind`. Raise an error if they lead nowhere."""
    steps: list[str | int] = []
    for step in part.steps:
        if kind is None:
            break
        if nested.has_fields(kind):
            field_names = Names([each.name for each in kind])
            inner = kind.field(field_names.find(str(step), f"--where field of {column!r}"))
            steps.append(inner.name)
            kind = inner.type
        elif pa.types.is_map(kind):
            key = _map_key(step, kind.key_type)
            steps.append(str(key))
            kind = None if key is None else kind.item_type
        else:
            is_position = isinstance(step, int) and step < 2**31
            steps.append(step)
            kind = nested.entry_type(kind) if is_position else None
    if kind is None:
        raise ScreeningError(f"--where cannot look inside {column!r} in that way. Check the column's type.")
    return _TypedPart(Part(column, tuple(steps)), kind)


def _map_key(step: str | int, kind: pa.DataType) -> str | None:
    """Cast a key to the type of a map's keys, as Spark does, and spell it as those are. Return None if that fails."""
    if kind_of(kind) == "text":
        return str(step)
    written = str(step).strip().removeprefix("+")
    try:
        return arrow.to_texts(pa.array([written]).cast(kind))[0].as_py()
    except pa.ArrowException:
        return None


def _as_stored(part: Part, source: Source, names: Names) -> Part:
    """Spell a part as the source does. `names` are those of the source's columns."""
    column = source.columns[names.find(part.column, _ROLE)]
    # A column that is not nested needs no true type here, only one that no step can enter.
    kind = source.type_of(column.name) if column.kind in ("array", "other") else pa.null()
    return _inside(part, column.name, kind).part


def _has_a_long_number(expression: Expression) -> bool:
    literals = (leaf for leaf in leaves_of(expression) if isinstance(leaf, pa.Array))
    texts = map(arrow.to_texts, literals)
    return any(pc.any(pc.match_substring_regex(text, _LONG_WHOLE_NUMBER)).as_py() for text in texts)


@dataclass
class Condition:
    """A condition keeps the rows in which all of its `clauses` are true.

    `parsing.py` makes it. `bound_to` then ties it to the columns of a source, after which `holds` can test rows.
    """

    clauses: list[Clause]
    zone: str
    """`zone` is the time zone of the times that name none."""
    text: str = ""
    """`text` is the condition as the user wrote it. It is empty if `split` has taken some clauses away."""
    parts: dict[Part, Part] = field(default_factory=dict)
    """`parts` maps each part that the condition names to the source's spelling of it. `bound_to` finds them."""
    dates: Mapping[str, pa.DataType] = field(default_factory=dict)
    """`dates` holds the partition columns that are text to us, with the types that Spark gives them."""
    nan_is_null: bool = False
    """`nan_is_null` tells whether NaN is the source's way to say null, as in pandas."""
    untyped: Collection[str] = ()
    """`untyped` holds the condition's columns that come from a text file, whose whole numbers reach us as doubles."""
    is_ansi: bool = True
    """`is_ansi` tells whether the Spark that could take over is Spark 4 in ANSI mode, whose casts are made here."""
    other_syntax: str = ""
    """`other_syntax` names any settings by which that Spark reads SQL otherwise than it is parsed here."""

    @property
    def sql(self) -> str:
        """Return the SQL of the whole condition, for Spark or for a message."""
        return self.text or " AND ".join(f"({clause.sql})" for clause in self.clauses)

    @property
    def names(self) -> set[str]:
        """Return the columns that the condition uses, as the user spelled them."""
        return {name for clause in self.clauses for name in clause.names}

    @property
    def needs_spark(self) -> str:
        """Say why only Spark can compute some clause, whatever the columns' types. The text is empty if we can."""
        for clause in self.clauses:
            if clause.needs_spark:
                return f"--where {clause.needs_spark}"
        return ""

    @property
    def expression(self) -> Operation:
        """Join with AND the clauses that do not need Spark. If there is none, the result is always true."""
        computable = [clause.expression for clause in self.clauses if clause.expression is not None]
        return Operation("and", (pa.array([True]), *computable))

    def split(self, later: Collection[str]) -> tuple[Condition | None, Condition | None]:
        """Return a condition of the clauses that use none of the `later` names, and a condition of the others.

        A side that would have no clause is None.
        """
        early_clauses = [clause for clause in self.clauses if clause.names.isdisjoint(later)]
        late_clauses = [clause for clause in self.clauses if not clause.names.isdisjoint(later)]
        text = "" if early_clauses and late_clauses else self.text
        early = replace(self, clauses=early_clauses, text=text) if early_clauses else None
        late = replace(self, clauses=late_clauses, text=text) if late_clauses else None
        return early, late

    def why_spark(self, types: Mapping[str, pa.DataType], special_texts: Mapping[str, SpecialText]) -> str:
        """Return the reason to leave the condition to Spark on columns of these `types`, or an empty string."""
        folded_types = {name.casefold(): self.dates.get(name, kind) for name, kind in types.items()}
        for clause in self.clauses:
            reason = self._doubt_about(clause, folded_types, special_texts)
            if reason:
                return f"--where {reason}"
        return ""

    def _doubt_about(
        self, clause: Clause, types: Mapping[str, pa.DataType], special_texts: Mapping[str, SpecialText]
    ) -> str:
        """Return the reason to leave one clause to Spark, or an empty string. `types` has names in lower case."""
        if clause.expression is None:
            return clause.needs_spark
        if self.other_syntax:
            return f"is read under {self.other_syntax}"
        parts = parts_of(clause.expression)
        if any(part.column.casefold() not in types for part in parts):
            return ""  # The clause names a label table's column, or one that does not exist.
        # Computing the clause on no rows shows whether its types can be compared here.
        try:
            stored_types = {part: _inside(part, part.column, types[part.column.casefold()]).type for part in parts}
            empty_columns = {part: arrow.plain(pa.nulls(0, kind)) for part, kind in stored_types.items()}
            as_truths(evaluated(clause.expression, empty_columns.__getitem__, self.zone))
        except (ScreeningError, pa.ArrowException) as error:
            return f"has {clipped(clause.sql)} ({first_line(error)})"
        plain_types = {part: values.type for part, values in empty_columns.items()}
        if not self.is_ansi and depends_on_ansi_mode(clause.expression, plain_types):
            return f"compares unlike types outside ANSI mode, in {clipped(clause.sql)}"
        return special_text_in(clause.expression, special_texts)

    def bound_to(self, source: Source) -> Condition:
        """Return a copy that can test the rows of this source. Raise an error if only Spark could do that."""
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
        """Return the source's columns in each clause that has a whole number with more digits than a double."""
        found = set()
        for expression in self.expression.operands:
            if _has_a_long_number(expression):
                found |= {self.parts[part].column for part in parts_of(expression)}
        return found

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        """Turn an error of Arrow's into one that quotes the condition, and gives a remedy."""
        try:
            yield
        except pa.ArrowException as error:
            raise ScreeningError(
                f"Cannot apply --where {clipped(self.sql)}: {first_line(error)}. Compare each column with a value "
                "of its own type, and write dates as '2024-01-31'."
            ) from None

    def prepared(self, name: str, values: Any) -> pa.Array:
        """Give the values of a column, with the shape (rows,), the type in which Spark would see them."""
        values = arrow.plain(values)
        spark_type = self.dates.get(name, pa.string())
        if spark_type != pa.string() and kind_of(values.type) == "text":
            return times.parsed(values, self.zone) if spark_type == times.INSTANT else values.cast(spark_type)
        if self.nan_is_null:
            values = arrow.nan_as_null(values)
        if name in self.untyped and values.type == pa.float64():
            # Whole numbers become integers, since LIKE must see 12 and not 12.0.
            with contextlib.suppress(pa.ArrowInvalid):
                return values.cast(pa.int64())
        return values

    def truths(self, expression: Expression, values_of: Callable[[Part], pa.Array], truth: bool, length: int) -> Array:
        """Mark the rows in which an expression has this `truth`. Null has neither. The shape is (length,)."""
        found = as_truths(evaluated(expression, values_of, self.zone))  # (length,), or (1,) from literals alone
        has_truth = np.asarray(pc.equal(found, truth).fill_null(False))
        return np.broadcast_to(has_truth, length)

    def holds(self, values: Mapping[Part, Any], height: int) -> Array:
        """Mark the rows that meet the condition. The result has the shape (height,).

        `values` has an array of that shape for each of the `parts`, under the source's spelling of it.
        """
        with self._explaining():
            prepared = {part: self.prepared(stored.column, values[stored]) for part, stored in self.parts.items()}
            return self.truths(self.expression, prepared.__getitem__, True, height)
