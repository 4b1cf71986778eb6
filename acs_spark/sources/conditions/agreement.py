"""This module tells, from the columns' types, where our evaluator might keep other rows than Spark."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.sources.base import Part, SpecialText
from acs_spark.sources.conditions.comparing import kind_of
from acs_spark.sources.conditions.expressions import Expression, Operation
from acs_spark.sources.values import times

_LOGIC = ("and", "or", "not", "is null")
_PATTERN_TESTS = ("like", "ilike")
_LARGEST_EXACT_FLOAT32 = 2**24
"""A 32-bit float holds every whole number up to this size exactly."""


def _tests_of(expression: Expression) -> Iterator[Operation]:
    """Yield the tests of an expression, which are its comparisons, IN lists and LIKE patterns at any depth."""
    if isinstance(expression, Operation):
        if expression.name not in _LOGIC:
            yield expression
        for operand in expression.operands:
            yield from _tests_of(operand)


def _literals_of(test: Operation) -> list[pa.Array]:
    return [operand for operand in test.operands if isinstance(operand, pa.Array)]


def special_text_in(expression: Expression, special_texts: Mapping[str, SpecialText]) -> str:
    """Return a phrase that names a column which only Spark can compare, or an empty string if there is none.

    Spark compares text with a collation, or of a fixed length, by rules of its own. `special_texts` describes the
    declared type of each such column, by its name in lower case.
    """
    for test in _tests_of(expression):
        columns = [operand.column for operand in test.operands if isinstance(operand, Part)]
        for column in columns:
            special = special_texts.get(column.casefold())
            if special and not _needs_no_padding(test, special.length):
                return f"compares {column!r}, which has {special.description}"
    return ""


def _needs_no_padding(test: Operation, length: int | None) -> bool:
    """Tell whether Spark tests a column of this fixed `length` as plain text. It never does so if there is no length.

    Spark pads no text for LIKE, nor where every literal has the column's own length.
    """
    if length is None:
        return False
    if test.name in _PATTERN_TESTS:
        return True
    texts = [literal for literal in _literals_of(test) if literal.type == pa.string()]
    all_others_are_texts = len(texts) == len(test.operands) - 1
    return all_others_are_texts and all(pc.all(pc.equal(pc.utf8_length(text), length)).as_py() for text in texts)


def depends_on_ansi_mode(expression: Expression, types: Mapping[Part, pa.DataType]) -> bool:
    """Tell whether Spark could keep other rows outside ANSI mode, given the `types` of the columns.

    Outside that mode, Spark casts text beside another type, and a float beside a whole number, in other ways.
    """
    for test in _tests_of(expression):
        column_types = [types[operand] for operand in test.operands if isinstance(operand, Part) and operand in types]
        literals = _literals_of(test)
        if _may_round_a_whole_number(column_types, literals):
            return True
        if _has_clock_beside_instant(column_types, literals):
            return True
        if _may_cast_text_otherwise(test, column_types, literals):
            return True
    return False


def _may_round_a_whole_number(column_types: list[pa.DataType], literals: list[pa.Array]) -> bool:
    """Tell whether a 32-bit float stands beside a whole number that such a float might not hold exactly."""
    all_types = [*column_types, *(literal.type for literal in literals)]
    if pa.float32() not in all_types:
        return False
    if any(map(pa.types.is_integer, column_types)):
        return True
    whole_numbers = [literal for literal in literals if literal.type == pa.int64()]
    return any(pc.max(pc.abs(literal)).as_py() > _LARGEST_EXACT_FLOAT32 for literal in whole_numbers)


def _has_clock_beside_instant(column_types: list[pa.DataType], literals: list[pa.Array]) -> bool:
    """Tell whether a column of times with no zone stands beside a literal instant. Only Spark 4 compares the clocks."""
    has_clock = any(pa.types.is_timestamp(kind) and kind.tz is None for kind in column_types)
    return has_clock and any(times.is_instant(literal.type) for literal in literals)


def _may_cast_text_otherwise(test: Operation, column_types: list[pa.DataType], literals: list[pa.Array]) -> bool:
    """Tell whether a test has text beside another type, in a way that the two modes might cast differently."""
    all_types = [*column_types, *(literal.type for literal in literals)]
    kinds = set(map(kind_of, all_types)) - {"empty"}
    if test.name in _PATTERN_TESTS or "text" not in kinds or kinds <= {"text", "uuid"}:
        return False
    # The modes are known to agree only on one column beside literals that are text or null.
    if len(column_types) != 1 or any(literal.type not in (pa.string(), pa.null()) for literal in literals):
        return True
    column_type = column_types[0]
    is_parsed_alike = test.name != "in" and (kind_of(column_type) == "time" or column_type == pa.float64())
    if is_parsed_alike:
        return False
    return not all(_spells_a_value_of(literal, column_type) for literal in literals if not literal.null_count)


def _spells_a_value_of(literals: pa.Array, kind: pa.DataType) -> bool:
    """Tell whether text is exactly how a whole number or a date is written. It then means the same in either mode."""
    if pa.types.is_integer(kind) or pa.types.is_date(kind):
        with contextlib.suppress(pa.ArrowException):
            return literals.cast(kind).cast(pa.string()).equals(literals)
    return False
