"""A parsed --where: which columns it needs, which rows meet it, and which files may hold such rows."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.errors import ScreeningError, first_line
from acs_spark.kernels.arrays import Array
from acs_spark.sources import arrow, nested, times
from acs_spark.sources.base import Part, Source
from acs_spark.sources.conditions.comparing import compared, kind_of
from acs_spark.sources.conditions.expressions import (
    NEGATED,
    Expression,
    Operation,
    as_truths,
    column_and_literals,
    evaluated,
    leaves_of,
    parts_of,
)
from acs_spark.sources.names import Names

_ROLE = "--where column"
_BOUNDED_CHOICES = 200
"""A longer list after IN is not tried against each file's bounds."""
Bounds = Mapping[str, tuple[pa.Array, pa.Array]]
"""By column, a least and a greatest value for each file; null where unknown."""


class Clause(NamedTuple):
    """One of the conditions that AND joins at the top."""

    sql: str
    names: frozenset[str]
    expression: Expression | None
    needs_spark: str = ""
    """Why it has no expression."""


def no_rows() -> ScreeningError:
    return ScreeningError("No row of the input meets --where. Check the condition: text goes in single quotes.")


def _as_stored(part: Part, source: Source, names: Names) -> Part:
    """With the letter case that the source has."""
    column = source.columns[names.find(part.column, _ROLE)]
    kind, steps = source.type_of(column.name) if column.kind in ("array", "other") else pa.null(), []
    for step in part.steps:
        if kind is not None and nested.has_fields(kind):
            inner = kind.field(Names([each.name for each in kind]).find(str(step), f"--where field of {column.name!r}"))
            kind, step = inner.type, inner.name
        elif kind is not None and pa.types.is_map(kind):
            kind, step = kind.item_type, str(step)
        else:
            kind = nested.entry_type(kind) if kind is not None and isinstance(step, int) else None
        steps.append(step)
    if kind is None:
        raise ScreeningError(f"--where cannot look inside {column.name!r} in that way. Check the column's type.")
    return Part(column.name, tuple(steps))


@dataclass
class Condition:
    clauses: list[Clause]
    zone: str
    """That of the times in it which name none."""
    text: str = ""
    """As the user wrote it, unless it has been split."""
    parts: dict[Part, Part] = field(default_factory=dict)
    """What it names, and what a source calls that. `bound_to` finds them."""
    dates: Collection[str] = ()
    """Partition columns that are text to us, and dates to Spark."""
    nan_is_null: bool = False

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

    def bound_to(self, source: Source) -> Condition:
        if self.needs_spark:
            raise ScreeningError(
                f"{self.needs_spark}. Here it can compare columns and literals, and use IN, BETWEEN, LIKE, IS NULL, "
                "AND, OR and NOT. For any other SQL, screen Parquet files or a DataFrame on Spark."
            )
        names = Names([column.name for column in source.columns])
        parts = {part: _as_stored(part, source, names) for part in parts_of(self.expression)}
        return replace(self, parts=parts, dates=source.dates, nan_is_null=source.nan_is_null)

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
                f"Cannot apply --where {self.sql}: {first_line(error)}. Compare each column with a value of its own "
                "type, and write dates as '2024-01-31'."
            ) from None

    def _prepared(self, name: str, values: Any) -> pa.Array:
        values = arrow.plain(values)
        if name in self.dates and kind_of(values) == "text":
            return times.parsed(values, None).cast(pa.date32())
        return arrow.nan_as_null(values) if self.nan_is_null else values

    def _truths(self, expression: Expression, values_of: Callable[[Part], pa.Array], truth: bool, length: int) -> Array:
        found = as_truths(evaluated(expression, values_of, self.zone))
        return np.broadcast_to(np.asarray(pc.equal(found, truth).fill_null(False)), length)

    def holds(self, values: Mapping[Part, Any], height: int) -> Array:
        """For each row. `values` has those of the `parts`, as the source calls them."""
        with self._explaining():
            prepared = {part: self._prepared(stored.column, values[stored]) for part, stored in self.parts.items()}
            return self._truths(self.expression, prepared.__getitem__, True, height)

    def may_hold(self, files: int, partitions: Mapping[str, pa.Array], bounds: Bounds) -> Array:
        """For each file, by its partition values and its bounds."""
        constants = {name.casefold(): self._prepared(name, values) for name, values in partitions.items()}
        bounds = {name.casefold(): ends for name, ends in bounds.items()}

        def may_be(truth: bool, expression: Expression) -> Array:
            if all(not part.steps and part.column.casefold() in constants for part in parts_of(expression)):
                return self._truths(expression, lambda part: constants[part.column.casefold()], truth, files)
            match expression:
                case Operation("not", (operand,)):
                    return may_be(not truth, operand)
                case Operation("and" | "or" as word, operands):
                    join = np.logical_and if (word == "and") == truth else np.logical_or
                    return functools.reduce(join, (may_be(truth, operand) for operand in operands))
            test = column_and_literals(expression)
            if test is None or test[0].casefold() not in bounds or len(test[2]) > (_BOUNDED_CHOICES if truth else 1):
                return np.ones(files, bool)
            name, sign, literals = test
            return self._in_bounds(*bounds[name.casefold()], sign if truth else NEGATED[sign], literals)

        with self._explaining():
            return may_be(True, self.expression)

    def _in_bounds(self, low: pa.Array, high: pa.Array, sign: str, literals: pa.Array) -> Array:
        # Text that is taken for numbers or times has another order.
        if sign == "!=" or (kind_of(low) == "text" and kind_of(literals) != "text"):
            return np.ones(len(low), bool)
        tests = [("<=", low), (">=", high)] if sign == "=" else [(sign, low if "<" in sign else high)]
        found = [
            [np.asarray(compared(test, ends, literals[at : at + 1], self.zone).fill_null(True)) for test, ends in tests]
            for at in range(len(literals))
        ]
        return np.all(found, axis=1).any(axis=0)
