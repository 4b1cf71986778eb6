"""Parse a Spark SQL condition with sqlglot, on the driver."""

from __future__ import annotations

import logging
from collections import defaultdict
from decimal import Decimal
from typing import Any

import pyarrow as pa
import sqlglot
from sqlglot import exp

from acs_spark.errors import ScreeningError, first_line
from acs_spark.sources import times
from acs_spark.sources.base import Part
from acs_spark.sources.conditions.condition import Clause, Condition
from acs_spark.sources.conditions.expressions import Expression, Operation

_SIGNS = {exp.EQ: "=", exp.NEQ: "!=", exp.LT: "<", exp.LTE: "<=", exp.GT: ">", exp.GTE: ">=", exp.NullSafeEQ: "<=>"}
_WHOLE_TYPES = ("TINYINT", "SMALLINT", "INT", "BIGINT")


class _Unsupported(Exception):
    """Holds the piece of SQL."""


def parse_condition(text: str, zone: str) -> Condition:
    """What only Spark could compute is no error yet: its clause says why it has no expression."""
    logging.getLogger("sqlglot").setLevel(logging.ERROR)
    try:
        statements = sqlglot.parse(text, read="spark")
    except (sqlglot.errors.SqlglotError, RecursionError) as error:
        return Condition([Clause(text, frozenset(), None, f"cannot be parsed ({first_line(error)})")], zone)
    if len(statements) != 1 or statements[0] is None:
        raise ScreeningError(f"--where must be one condition, such as \"day >= '2024-10-01'\", not {text!r}.")
    tree: Any = statements[0].unnest()
    return Condition(
        [_clause(part, zone) for part in (tree.flatten() if isinstance(tree, exp.And) else [tree])], zone, text
    )


def _clause(tree: Any, zone: str) -> Clause:
    sql, names = tree.sql("spark"), frozenset(column.parts[0].name for column in tree.find_all(exp.Column))
    try:
        return Clause(sql, names, _expression(tree, zone))
    except _Unsupported as piece:
        return Clause(sql, names, None, f"has {piece.args[0].sql('spark')[:80]}")
    except (pa.ArrowInvalid, ArithmeticError) as error:
        raise ScreeningError(f"--where has an invalid value in {sql}: {first_line(error)}. Correct it.") from None


def _expression(tree: Any, zone: str) -> Expression:
    def of(name: str, *operands: Any) -> Operation:
        return Operation(name, tuple(_expression(operand, zone) for operand in operands))

    if tree.args.get("negate"):
        plain = tree.copy()
        plain.set("negate", None)
        return of("not", plain)
    match tree:
        case exp.Paren():
            return _expression(tree.this, zone)
        case exp.And() | exp.Or():
            return of(tree.key, *tree.flatten())
        case exp.Not():
            return of("not", tree.this)
        case exp.NullSafeNEQ():
            return Operation("not", (of("<=>", tree.this, tree.expression),))
        case exp.Is(expression=exp.Null()):
            return of("is null", tree.this)
        case exp.Is(expression=exp.Boolean()):
            return of("<=>", tree.this, tree.expression)
        case exp.Between() if not tree.args.get("symmetric"):
            return Operation("and", (of(">=", tree.this, tree.args["low"]), of("<=", tree.this, tree.args["high"])))
        case exp.In() if tree.expressions:
            return _membership(*of("in", tree.this, *tree.expressions).operands)
        case exp.Like() | exp.ILike() if tree.expression.is_string:
            return of(tree.key, tree.this, tree.expression)
        case exp.Column() | exp.Dot() | exp.Bracket():
            return _part(tree)
    return of(_SIGNS[type(tree)], tree.this, tree.expression) if type(tree) in _SIGNS else _literal(tree, zone)


def _membership(value: Expression, *choices: Expression) -> Expression:
    """Literals of one type are looked up together, since a list of ids can be long."""
    literals, tests = defaultdict(list), []
    for choice in choices:
        if isinstance(choice, pa.Array) and not choice.null_count:
            literals[choice.type].append(choice)
        else:
            tests.append(Operation("=", (value, choice)))
    tests += [Operation("in", (value, pa.concat_arrays(alike))) for alike in literals.values()]
    return Operation("or", tuple(tests))


def _part(tree: Any) -> Part:
    step: str | int
    match tree:
        case exp.Column(this=exp.Identifier()):
            first, *fields = (identifier.name for identifier in tree.parts)
            return Part(first, tuple(fields))
        case exp.Dot(expression=exp.Identifier()):
            step = tree.expression.name
        # element_at(v, 1) is parsed as a bracket too, with more arguments.
        case exp.Bracket(expressions=[exp.Literal() as key]) if sum(map(bool, tree.args.values())) == 2:
            step = int(key.name) if key.is_int else key.name
        case _:
            raise _Unsupported(tree)
    column, steps = _part(tree.this)
    return Part(column, (*steps, step))


def _number(text: str) -> pa.Array:
    """As in Spark, 1.5 is exact, and 1.5e0 is a double."""
    if text.lstrip("-").isdigit() and abs(int(text)) < 2**63:
        return pa.array([int(text)])
    return pa.array([float(text) if "e" in text.lower() else Decimal(text)])


def _literal(tree: Any, zone: str) -> pa.Array:
    sign = "-" if isinstance(tree, exp.Neg) else ""
    value = tree.this if sign or tree.key == "pos" else tree
    match value:
        case exp.Literal(is_string=False):
            return _number(sign + value.name)
        case exp.Cast(this=exp.Literal()) if value.is_type("DOUBLE", "FLOAT"):
            return pa.array([sign + value.name]).cast(pa.float64() if value.is_type("DOUBLE") else pa.float32())
        case exp.Cast(this=exp.Literal(is_int=True)) if value.is_type(*_WHOLE_TYPES):
            return _number(sign + value.name)
    match tree:
        case exp.Literal() | exp.RawString():
            return pa.array([tree.name])
        case exp.Boolean() | exp.Null():
            return pa.array([tree.this if isinstance(tree, exp.Boolean) else None])
        case exp.Cast(this=exp.Literal(is_string=True)) if tree.is_type("DATE", "TIMESTAMPNTZ"):
            clock = times.parsed(pa.array([tree.name]), None)
            return clock.cast(pa.date32(), safe=False) if tree.is_type("DATE") else clock
        case exp.Cast(this=exp.Literal(is_string=True)) if tree.is_type("TIMESTAMP", "TIMESTAMPTZ", "TIMESTAMPLTZ"):
            return times.parsed(pa.array([tree.name]), zone)
    raise _Unsupported(tree)
