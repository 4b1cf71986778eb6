"""The steps of a condition, and their values on some rows. Null is the third truth value, as in SQL."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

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
    name: str
    """A comparison's sign, or one of: and, or, not, is null, in, like, ilike."""
    operands: tuple[Expression, ...]


Expression: TypeAlias = Operation | Part | pa.Array
"""An array is a literal, or the literals of one type in the list after IN."""
NEGATED = {"=": "!=", "!=": "=", "<": ">=", "<=": ">", ">": "<=", ">=": "<"}
_SWAPPED = {"=": "=", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}


def leaves_of(expression: Expression) -> Iterator[Part | pa.Array]:
    if isinstance(expression, Operation):
        for operand in expression.operands:
            yield from leaves_of(operand)
    else:
        yield expression


def parts_of(expression: Expression) -> list[Part]:
    return [leaf for leaf in leaves_of(expression) if isinstance(leaf, Part)]


def column_and_literals(expression: Expression) -> tuple[str, str, pa.Array] | None:
    """A column's name, a sign and literals, if it says that the column compares so with any one of them."""
    match expression:
        case Operation("in", (Part(name, ()), pa.Array() as values)):
            return name, "=", values
        case Operation(sign, (Part(name, ()), pa.Array() as values)) if sign in _SWAPPED:
            return name, sign, values
        case Operation(sign, (pa.Array() as values, Part(name, ()))) if sign in _SWAPPED:
            return name, _SWAPPED[sign], values
    return None


def as_truths(values: pa.Array) -> pa.Array:
    """A text file's true and false are read as numbers."""
    if kind_of(values.type) not in ("boolean", "number", "empty"):
        raise pa.ArrowInvalid(f"{values.type} is neither true nor false")
    return values.cast(pa.bool_())


def evaluated(expression: Expression, values_of: Callable[[Part], pa.Array], zone: str) -> pa.Array:
    if not isinstance(expression, Operation):
        return values_of(expression) if isinstance(expression, Part) else expression
    name, operands = expression.name, (evaluated(operand, values_of, zone) for operand in expression.operands)
    if name in ("and", "or"):
        return functools.reduce(functools.partial(applied, getattr(pc, f"{name}_kleene")), map(as_truths, operands))
    first = next(operands)
    if name == "not":
        return pc.invert(as_truths(first))
    if name == "is null":
        return first.is_null()
    if name == "in":
        first, *choices = in_one_type([first, *operands], zone)
        tests = (
            is_among(first, values) if isinstance(choice, pa.Array) else compared("=", first, values, zone)
            for choice, values in zip(expression.operands[1:], choices, strict=True)
        )
        return functools.reduce(functools.partial(applied, pc.or_kleene), tests)
    second = next(operands)
    if name in ("like", "ilike"):
        return is_like(first, second[0].as_py(), zone, ignores_case=name == "ilike")
    if isinstance(expression.operands[1], pa.Array):
        second = beside_column(second, first, zone)
    elif isinstance(expression.operands[0], pa.Array):
        first = beside_column(first, second, zone)
    return compared(name, first, second, zone)
