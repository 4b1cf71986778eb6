"""Parse a Spark SQL condition with sqlglot, on the driver."""

from __future__ import annotations

import contextlib
import logging
import sys
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import pyarrow as pa
import sqlglot
from sqlglot import exp
from sqlglot.tokens import TokenType

from acs_spark import limits
from acs_spark.errors import ScreeningError, clipped, first_line
from acs_spark.sources.base import Part
from acs_spark.sources.conditions.condition import Clause, Condition
from acs_spark.sources.conditions.expressions import Expression, Operation
from acs_spark.sources.conditions.tokens import clauses_of, read_strings_as_spark, too_deep
from acs_spark.sources.values import arrow, times

_SIGNS = {exp.EQ: "=", exp.NEQ: "!=", exp.LT: "<", exp.LTE: "<=", exp.GT: ">", exp.GTE: ">=", exp.NullSafeEQ: "<=>"}
_TESTS = (*_SIGNS, exp.NullSafeNEQ, exp.Is, exp.In, exp.Between, exp.Like, exp.ILike, exp.Not)
_WHOLE_TYPES = {"TINYINT": pa.int8(), "SMALLINT": pa.int16(), "INT": pa.int32(), "BIGINT": pa.int64()}
_CALLS_FOR_A_BRACKET = 30
"""This is a generous estimate of how many calls deeper sqlglot's parser goes for each bracket."""


class _Unsupported(Exception):
    """Holds the piece of SQL."""


def parse_condition(text: str, zone: str) -> Condition:
    """What only Spark could compute is no error yet: its clause says why it has no expression."""
    if len(text) > limits.CONDITION_LENGTH:
        raise ScreeningError(
            f"--where has {len(text):,} characters, past the limit of {limits.CONDITION_LENGTH:,}. Give a long list "
            "of keys as a --label-file."
        )
    logging.getLogger("sqlglot").setLevel(logging.ERROR)
    dialect = sqlglot.Dialect.get_or_raise("spark")
    try:
        tokens = list(dialect.tokenize(text))
        read_strings_as_spark(tokens, text)
        is_several = any(token.token_type == TokenType.SEMICOLON for token in tokens[:-1])
        if is_several or not tokens:
            raise ScreeningError(
                f"--where must be one condition, such as \"day >= '2024-10-01'\", not {clipped(text)!r}."
            )
        with _room_for_brackets():
            pieces = [(piece, dialect.parser().parse(list(piece), text)[0]) for piece in clauses_of(tokens)]
        if any(tree is None for _, tree in pieces):
            raise sqlglot.errors.ParseError("a clause is missing")
    except RecursionError:
        raise too_deep() from None
    except ScreeningError:
        raise
    except (sqlglot.errors.SqlglotError, ValueError) as error:
        if "recursion depth" in str(error):  # later releases of sqlglot catch that error themselves
            raise too_deep() from None
        return Condition([Clause(text, frozenset(), None, f"cannot be parsed ({first_line(error)})")], zone)
    clauses = [_clause(tree, text[piece[0].start : piece[-1].end + 1], zone) for piece, tree in pieces]
    return Condition(clauses, zone, text)


@contextlib.contextmanager
def _room_for_brackets() -> Iterator[None]:
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(usual + _CALLS_FOR_A_BRACKET * limits.CONDITION_DEPTH)
    try:
        yield
    finally:
        sys.setrecursionlimit(usual)


def _clause(tree: Any, sql: str, zone: str) -> Clause:
    """A clause keeps the user's own `sql`, since sqlglot's rendering of a tree can mean something else to Spark."""
    names = frozenset(column.parts[0].name for column in tree.find_all(exp.Column))
    if "${" in sql:
        return Clause(sql, names, None, "has ${, where Spark puts the value of a setting")
    try:
        return Clause(sql, names, _expression(tree, zone, 0))
    except _Unsupported as piece:
        with _room_for_brackets():
            return Clause(sql, names, None, f"has {clipped(piece.args[0].sql('spark'))}")
    except (pa.ArrowInvalid, ArithmeticError) as error:  # Spark may know the spelling, as of a time with a zone's name
        return Clause(sql, names, None, f"has an invalid value in {clipped(sql)} ({first_line(error)})")


def _regrouped(comparison: Any) -> Any:
    """Spark reads `a = b IS NULL` and `a = b < c` from the left, and some releases of sqlglot from the right."""
    outermost = innermost = comparison.expression
    while isinstance(innermost.this, _TESTS):
        innermost = innermost.this
    innermost.set("this", type(comparison)(this=comparison.this, expression=innermost.this))
    return outermost


def _expression(tree: Any, zone: str, depth: int) -> Expression:
    def of(name: str, *operands: Any) -> Operation:
        return Operation(name, tuple(_expression(operand, zone, depth + 1) for operand in operands))

    if depth > limits.CONDITION_DEPTH:
        raise too_deep()
    tree = tree.unnest() if isinstance(tree, exp.Paren) else tree
    if tree.args.get("negate"):
        plain = tree.copy()
        plain.set("negate", None)
        return of("not", plain)
    if type(tree) in _SIGNS and isinstance(tree.expression, _TESTS):
        return _expression(_regrouped(tree), zone, depth + 1)
    match tree:
        case exp.And() | exp.Or():
            return of(tree.key, *tree.flatten())
        case exp.Not():
            return of("not", tree.this)
        case exp.Binary(this=exp.Between() | exp.Like() | exp.ILike()) if type(tree) in _SIGNS:
            raise _Unsupported(tree)  # to Spark, the comparison is part of the last bound or of the pattern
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
    """Literals of one type are looked up together, since a list of ids can be long. The types keep their order."""
    groups = defaultdict(list)
    for place, choice in enumerate(choices):
        groups[choice.type if isinstance(choice, pa.Array) else place].append(choice)
    joined = (pa.concat_arrays(alike) if len(alike) > 1 else alike[0] for alike in groups.values())
    return Operation("in", (value, *joined))


def _part(tree: Any, depth: int = 0) -> Part:
    if depth > limits.CONDITION_DEPTH:
        raise too_deep()
    step: str | int
    match tree:
        case exp.Column(this=exp.Identifier()):
            first, *fields = (identifier.name for identifier in tree.parts)
            return Part(first, tuple(fields))
        case exp.Dot(expression=exp.Identifier()):
            step = tree.expression.name
        # element_at(v, 1) is parsed as a bracket too, with more arguments.
        case exp.Bracket(expressions=[exp.Literal() as key]) if sum(map(bool, tree.args.values())) == 2:
            step = key.name if key.is_string else _number(key.name)[0].as_py()
            if not isinstance(step, int | str):
                raise _Unsupported(tree)
        case _:
            raise _Unsupported(tree)
    column, steps = _part(tree.this, depth + 1)
    return Part(column, (*steps, step))


def _number(text: str) -> pa.Array:
    """As in Spark, 1.5 is exact, and 1.5e0 is a double."""
    if "e" not in text.lower() and len(text.lstrip("-0").replace(".", "")) > arrow.SPARK_DECIMAL_DIGITS:
        raise pa.ArrowInvalid(f"a number may have at most {arrow.SPARK_DECIMAL_DIGITS} digits")
    if text.lstrip("-").isdigit() and abs(Decimal(text)) < 2**63:
        return pa.array([int(Decimal(text))])
    return pa.array([float(text) if "e" in text.lower() else Decimal(text)])


def _literal(tree: Any, zone: str) -> pa.Array:
    sign = "-" if isinstance(tree, exp.Neg) else ""
    value = tree.this if sign or tree.key == "pos" else tree
    match value:
        case exp.Literal(is_string=False):
            return _number(sign + value.name)
        case exp.Cast(this=exp.Literal()) if value.is_type("DOUBLE", "FLOAT"):
            return pa.array([sign + value.name]).cast(pa.float64() if value.is_type("DOUBLE") else pa.float32())
        case exp.Cast(this=exp.Literal(is_string=False)) if value.name.isdigit() and value.is_type(*_WHOLE_TYPES):
            declared = next(kind for name, kind in _WHOLE_TYPES.items() if value.is_type(name))
            return _number(sign + value.name).cast(declared).cast(pa.int64())  # the first cast checks its range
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
