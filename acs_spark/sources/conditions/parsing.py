"""This module parses a Spark SQL condition with sqlglot, on the driver.

A `tree` is sqlglot's form of some SQL. It is translated to an `Expression`, so that tasks have no need of sqlglot.
"""

from __future__ import annotations

import contextlib
import logging
import sys
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from typing import Any, NamedTuple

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
"""These kinds of tree test their first operand, and give a truth value."""
_WHOLE_TYPES = {"TINYINT": pa.int8(), "SMALLINT": pa.int16(), "INT": pa.int32(), "BIGINT": pa.int64()}
_CALLS_FOR_A_BRACKET = 30
"""sqlglot's parser goes at most this many calls deeper for each bracket. The number is a generous estimate."""


class _Unsupported(Exception):
    """An `_Unsupported` error holds the tree of a piece of SQL that only Spark can compute."""


class _ParsedClause(NamedTuple):
    """A parsed clause has the user's own `sql` for it, and sqlglot's `tree`."""

    sql: str
    tree: Any


def parse_condition(text: str, zone: str) -> Condition:
    """Parse the text of --where. `zone` is the time zone of the times that name none.

    What only Spark could compute is no error yet: its clause says why it has no expression.
    """
    if len(text) > limits.CONDITION_LENGTH:
        raise ScreeningError(
            f"--where has {len(text):,} characters, past the limit of {limits.CONDITION_LENGTH:,}. Give a long list "
            "of keys as a --label-file."
        )
    logging.getLogger("sqlglot").setLevel(logging.ERROR)
    dialect = sqlglot.Dialect.get_or_raise("spark")
    try:
        parsed = _parsed_clauses(text, dialect)
    except RecursionError:
        raise too_deep() from None
    except ScreeningError:  # Our own errors are ValueErrors too, and must not be caught below.
        raise
    except (sqlglot.errors.SqlglotError, ValueError) as error:
        if "recursion depth" in str(error):  # Later releases of sqlglot catch a RecursionError themselves.
            raise too_deep() from None
        unparsed = Clause(text, frozenset(), None, f"cannot be parsed ({first_line(error)})")
        return Condition([unparsed], zone)
    return Condition([_clause(each.tree, each.sql, zone) for each in parsed], zone, text)


def _parsed_clauses(text: str, dialect: Any) -> list[_ParsedClause]:
    """Cut a condition into its clauses, and have sqlglot parse each."""
    tokens = list(dialect.tokenize(text))
    read_strings_as_spark(tokens, text)
    has_several_statements = any(token.token_type == TokenType.SEMICOLON for token in tokens[:-1])
    if has_several_statements or not tokens:
        raise ScreeningError(f"--where must be one condition, such as \"day >= '2024-10-01'\", not {clipped(text)!r}.")
    with _room_for_brackets():
        clauses = clauses_of(tokens)
        trees = [dialect.parser().parse(list(clause), text)[0] for clause in clauses]
    if any(tree is None for tree in trees):
        raise sqlglot.errors.ParseError("a clause is missing")
    sqls = [text[clause[0].start : clause[-1].end + 1] for clause in clauses]
    return [_ParsedClause(sql, tree) for sql, tree in zip(sqls, trees, strict=True)]


@contextlib.contextmanager
def _room_for_brackets() -> Iterator[None]:
    """Raise Python's limit on recursion for a while, so that sqlglot can go as deep as our own limit allows."""
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(usual + _CALLS_FOR_A_BRACKET * limits.CONDITION_DEPTH)
    try:
        yield
    finally:
        sys.setrecursionlimit(usual)


def _clause(tree: Any, sql: str, zone: str) -> Clause:
    """Translate the tree of one clause, or record why only Spark can compute it.

    A clause keeps the user's own `sql`, since sqlglot's rendering of a tree can mean something else to Spark.
    """
    names = frozenset(column.parts[0].name for column in tree.find_all(exp.Column))
    if "${" in sql:
        return Clause(sql, names, None, "has ${, where Spark puts the value of a setting")
    try:
        return Clause(sql, names, _expression(tree, zone, 0))
    except _Unsupported as unsupported:
        piece = unsupported.args[0]
        with _room_for_brackets():
            return Clause(sql, names, None, f"has {clipped(piece.sql('spark'))}")
    except (pa.ArrowInvalid, ArithmeticError) as error:
        # Spark may know the spelling, as it does that of a time with a zone's name.
        return Clause(sql, names, None, f"has an invalid value in {clipped(sql)} ({first_line(error)})")


def _read_from_the_left(comparison: Any) -> Any:
    """Turn the tree of `a = (b IS NULL)`, which was written with no brackets, into that of `(a = b) IS NULL`.

    Spark reads `a = b IS NULL` and `a = b < c` from the left, and some releases of sqlglot from the right.
    """
    outermost = comparison.expression
    innermost = outermost
    while isinstance(innermost.this, _TESTS):
        innermost = innermost.this
    innermost.set("this", type(comparison)(this=comparison.this, expression=innermost.this))
    return outermost


def _expression(tree: Any, zone: str, depth: int) -> Expression:
    """Translate a tree that lies `depth` levels down in its clause. Raise `_Unsupported` if that cannot be done."""

    def operation(name: str, *operands: Any) -> Operation:
        return Operation(name, tuple(_expression(operand, zone, depth + 1) for operand in operands))

    if depth > limits.CONDITION_DEPTH:
        raise too_deep()
    if isinstance(tree, exp.Paren):
        tree = tree.unnest()
    if tree.args.get("negate"):  # sqlglot may mark a test such as NOT LIKE in this way.
        plain = tree.copy()
        plain.set("negate", None)
        return operation("not", plain)
    is_comparison = type(tree) in _SIGNS
    if is_comparison and isinstance(tree.expression, _TESTS):
        return _expression(_read_from_the_left(tree), zone, depth + 1)
    match tree:
        case exp.And() | exp.Or():
            return operation(tree.key, *tree.flatten())
        case exp.Not():
            return operation("not", tree.this)
        case exp.Binary(this=exp.Between() | exp.Like() | exp.ILike()) if is_comparison:
            raise _Unsupported(tree)  # To Spark, the comparison is part of the last bound or of the pattern.
        case exp.NullSafeNEQ():
            return Operation("not", (operation("<=>", tree.this, tree.expression),))
        case exp.Is(expression=exp.Null()):
            return operation("is null", tree.this)
        case exp.Is(expression=exp.Boolean()):
            return operation("<=>", tree.this, tree.expression)
        case exp.Between() if not tree.args.get("symmetric"):
            at_least = operation(">=", tree.this, tree.args["low"])
            at_most = operation("<=", tree.this, tree.args["high"])
            return Operation("and", (at_least, at_most))
        case exp.In() if tree.expressions:
            return _with_literals_joined(operation("in", tree.this, *tree.expressions))
        case exp.Like() | exp.ILike() if tree.expression.is_string:
            return operation(tree.key, tree.this, tree.expression)
        case exp.Column() | exp.Dot() | exp.Bracket():
            return _part(tree)
    if is_comparison:
        return operation(_SIGNS[type(tree)], tree.this, tree.expression)
    return _literal(tree, zone)


def _with_literals_joined(membership: Operation) -> Operation:
    """Join the literals of each type in an IN list into one array, since a list of ids can be long.

    The types keep their order.
    """
    tested = membership.operands[0]
    alike = defaultdict(list)
    for place, choice in enumerate(membership.operands[1:]):
        # A choice that is no literal gets a key of its own, and so stays apart.
        key = choice.type if isinstance(choice, pa.Array) else place
        alike[key].append(choice)
    joined = [pa.concat_arrays(choices) if len(choices) > 1 else choices[0] for choices in alike.values()]
    return Operation("in", (tested, *joined))


def _part(tree: Any, depth: int = 0) -> Part:
    """Translate a column, or a value inside one, such as `user.age`, `clicks['ad']` or `v[0]`."""
    if depth > limits.CONDITION_DEPTH:
        raise too_deep()
    step: str | int
    match tree:
        case exp.Column(this=exp.Identifier()):
            names = [identifier.name for identifier in tree.parts]
            return Part(names[0], tuple(names[1:]))
        case exp.Dot(expression=exp.Identifier()):
            step = tree.expression.name
        case exp.Bracket(expressions=[exp.Literal() as key]) if _is_plain_bracket(tree):
            step = key.name if key.is_string else _number(key.name)[0].as_py()
            if not isinstance(step, int | str):
                raise _Unsupported(tree)
        case _:
            raise _Unsupported(tree)
    outer = _part(tree.this, depth + 1)
    return Part(outer.column, (*outer.steps, step))


def _is_plain_bracket(tree: Any) -> bool:
    """Tell whether a bracket has only a column and a key. `element_at(v, 1)` is a bracket with more arguments."""
    arguments = [argument for argument in tree.args.values() if argument]
    return len(arguments) == 2


def _number(text: str) -> pa.Array:
    """Read a number into an array of one value. As in Spark, 1.5 is exact, and 1.5e0 is a double."""
    if "e" in text.lower():
        return pa.array([float(text)])
    digits = text.lstrip("-0").replace(".", "")
    if len(digits) > arrow.SPARK_DECIMAL_DIGITS:
        raise pa.ArrowInvalid(f"a number may have at most {arrow.SPARK_DECIMAL_DIGITS} digits")
    exact = Decimal(text)
    if text.lstrip("-").isdigit() and abs(exact) < 2**63:
        return pa.array([int(exact)])
    return pa.array([exact])


def _signed_number(tree: Any) -> pa.Array | None:
    """Read a number that may have a sign or a type, such as -1, 0.1F or 1L. Return None for any other tree."""
    sign = "-" if isinstance(tree, exp.Neg) else ""
    value = tree.this if sign or tree.key == "pos" else tree
    match value:
        case exp.Literal(is_string=False):
            return _number(sign + value.name)
        case exp.Cast(this=exp.Literal()) if value.is_type("DOUBLE", "FLOAT"):
            declared = pa.float64() if value.is_type("DOUBLE") else pa.float32()
            return pa.array([sign + value.name]).cast(declared)
        case exp.Cast(this=exp.Literal(is_string=False)) if value.name.isdigit() and value.is_type(*_WHOLE_TYPES):
            declared = next(kind for name, kind in _WHOLE_TYPES.items() if value.is_type(name))
            # The first cast checks the number's range.
            return _number(sign + value.name).cast(declared).cast(pa.int64())
    return None


def _literal(tree: Any, zone: str) -> pa.Array:
    """Read a literal into an array of one value. Raise `_Unsupported` if the tree is no literal."""
    number = _signed_number(tree)
    if number is not None:
        return number
    match tree:
        case exp.Literal() | exp.RawString():
            return pa.array([tree.name])
        case exp.Boolean():
            return pa.array([tree.this])
        case exp.Null():
            return pa.array([None])
        case exp.Cast(this=exp.Literal(is_string=True)) if tree.is_type("DATE", "TIMESTAMPNTZ"):
            clock = times.parsed(pa.array([tree.name]), None)
            return clock.cast(pa.date32(), safe=False) if tree.is_type("DATE") else clock
        case exp.Cast(this=exp.Literal(is_string=True)) if tree.is_type("TIMESTAMP", "TIMESTAMPTZ", "TIMESTAMPLTZ"):
            return times.parsed(pa.array([tree.name]), zone)
    raise _Unsupported(tree)
