"""This module holds the tree of a condition, and computes it on some rows. Null is a third truth value, as in SQL."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.sources.base import Part
from acs_spark.sources.conditions.comparing import (
    applied,
    beside_column,
    compared,
    in_one_type,
    is_among,
    is_like,
    kind_of,
)


@dataclass(frozen=True)
class Operation:
    """An operation is an inner node of a condition's tree. Its leaves are parts of columns, and literals."""

    name: str
    """`name` is a comparison's sign, or one of: and, or, not, is null, in, like, ilike."""
    operands: tuple[Expression, ...]


Expression: TypeAlias = Operation | Part | pa.Array
"""An array in an expression is one literal, or the literals of one type in the list after IN."""
NEGATED = {"=": "!=", "!=": "=", "<": ">=", "<=": ">", ">": "<=", ">=": "<"}
"""Each sign maps to the one that is true exactly where it is false."""
_SWAPPED = {"=": "=", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
"""Each sign maps to the one that means the same when the two sides change places."""
_CONNECTIVES = {"and": pc.and_kleene, "or": pc.or_kleene}


def leaves_of(expression: Expression) -> Iterator[Part | pa.Array]:
    """Yield the parts of columns and the literals in an expression, from left to right."""
    if isinstance(expression, Operation):
        for operand in expression.operands:
            yield from leaves_of(operand)
    else:
        yield expression


def parts_of(expression: Expression) -> list[Part]:
    """List the columns, and the values inside columns, that an expression reads. One may be listed several times."""
    return [leaf for leaf in leaves_of(expression) if isinstance(leaf, Part)]


class ColumnTest(NamedTuple):
    """A column test says that a whole `column` compares by the `sign` with at least one of the `literals`."""

    column: str
    sign: str
    literals: pa.Array  # (literals,)


def column_and_literals(expression: Expression) -> ColumnTest | None:
    """Write an expression as a test of one column against literals, or return None if it has another form."""
    match expression:
        case Operation("in", (Part(name, ()), pa.Array() as literals)):
            return ColumnTest(name, "=", literals)
        case Operation(sign, (Part(name, ()), pa.Array() as literals)) if sign in _SWAPPED:
            return ColumnTest(name, sign, literals)
        case Operation(sign, (pa.Array() as literals, Part(name, ()))) if sign in _SWAPPED:
            return ColumnTest(name, _SWAPPED[sign], literals)
    return None


def as_truths(values: pa.Array) -> pa.Array:
    """Cast values to booleans. Numbers are allowed, since a text file's true and false are read as numbers."""
    if kind_of(values.type) not in ("boolean", "number", "empty"):
        raise pa.ArrowInvalid(f"{values.type} is neither true nor false")
    return values.cast(pa.bool_())


def evaluated(expression: Expression, values_of: Callable[[Part], pa.Array], zone: str) -> pa.Array:
    """Compute an expression. The result has the shape (rows,), or (1,) if it comes from literals alone.

    `values_of` gives each part's values, with the shape (rows,). `zone` is that of the times that name none.
    """
    if isinstance(expression, Part):
        return values_of(expression)
    if not isinstance(expression, Operation):
        return expression
    name = expression.name
    # The operands are computed one at a time, so that a long chain of AND or OR never holds them all.
    operands = (evaluated(operand, values_of, zone) for operand in expression.operands)
    if name in _CONNECTIVES:
        return functools.reduce(functools.partial(applied, _CONNECTIVES[name]), map(as_truths, operands))
    if name == "in":
        return _is_in_list(expression, in_one_type(list(operands), zone), zone)
    first = next(operands)
    if name == "not":
        return pc.invert(as_truths(first))
    if name == "is null":
        return first.is_null()
    second = next(operands)
    if name in ("like", "ilike"):
        return is_like(first, second[0].as_py(), zone, ignores_case=name == "ilike")
    if isinstance(expression.operands[1], pa.Array):
        second = beside_column(second, first, zone)
    elif isinstance(expression.operands[0], pa.Array):
        first = beside_column(first, second, zone)
    return compared(name, first, second, zone)


def _is_in_list(operation: Operation, operands: list[pa.Array], zone: str) -> pa.Array:
    """Compute IN from the values of its `operands`, which have one type. The first is tested against the others."""
    tested = operands[0]

    def matches(choice: Expression, values: pa.Array) -> pa.Array:
        # Literals form a set to look in, while any other choice is compared row by row.
        if isinstance(choice, pa.Array):
            return is_among(tested, values)
        return compared("=", tested, values, zone)

    by_choice = map(matches, operation.operands[1:], operands[1:])
    return functools.reduce(functools.partial(applied, pc.or_kleene), by_choice)
