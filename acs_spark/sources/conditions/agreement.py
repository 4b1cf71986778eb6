"""This module tells, from the columns' types, where our evaluator might keep other rows than Spark."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.sources.base import Part
from acs_spark.sources.conditions.comparing import kind_of
from acs_spark.sources.conditions.expressions import Expression, Operation
from acs_spark.sources.values import times

_LOGIC = ("and", "or", "not", "is null")


def _tests_of(expression: Expression) -> Iterator[Operation]:
    """The tests of an expression are its comparisons, IN lists and LIKE patterns, at any depth."""
    if isinstance(expression, Operation):
        if expression.name not in _LOGIC:
            yield expression
        for operand in expression.operands:
            yield from _tests_of(operand)


def special_text_in(expression: Expression, special_texts: Mapping[str, str]) -> str:
    """Spark compares text with a collation, or of a fixed length, by rules of its own. This names such a column.

    `special_texts` has the declared type of each such column, by its name in lower case.
    """
    for test in _tests_of(expression):
        columns = [each.column for each in test.operands if isinstance(each, Part)]
        for column in columns:
            if (declared := special_texts.get(column.casefold())) and not _needs_no_padding(test, declared):
                return f"compares {column!r}, which has {declared}"
    return ""


def _needs_no_padding(test: Operation, declared: str) -> bool:
    """Spark pads no text for LIKE, nor where every literal has the column's own length."""
    if (length := re.fullmatch(r"the type char\((\d+)\)", declared)) is None:
        return False
    literals = [each for each in test.operands if isinstance(each, pa.Array) and each.type == pa.string()]
    have_that_length = (pc.all(pc.equal(pc.utf8_length(each), int(length[1]))).as_py() for each in literals)
    return test.name in ("like", "ilike") or (len(literals) == len(test.operands) - 1 and all(have_that_length))


def _spells_a_value_of(literals: pa.Array, kind: pa.DataType) -> bool:
    """Text that is exactly how a whole number or a date is written means the same in either mode."""
    if pa.types.is_integer(kind) or pa.types.is_date(kind):
        with contextlib.suppress(pa.ArrowException):
            return literals.cast(kind).cast(pa.string()).equals(literals)
    return False


def depends_on_ansi_mode(expression: Expression, types: Mapping[Part, pa.DataType]) -> bool:
    """Outside ANSI mode, Spark casts text beside another type, and a float beside a whole number, in other ways."""
    for test in _tests_of(expression):
        columns = [types[each] for each in test.operands if isinstance(each, Part) and each in types]
        literals = [each for each in test.operands if isinstance(each, pa.Array)]
        all_types = [*columns, *(each.type for each in literals)]
        kinds = set(map(kind_of, all_types)) - {"empty"}
        if pa.float32() in all_types and any(map(pa.types.is_integer, all_types)):
            is_small = (pc.max(pc.abs(each)).as_py() <= 2**24 for each in literals if each.type == pa.int64())
            if any(map(pa.types.is_integer, columns)) or not all(is_small):
                return True
        has_a_clock = any(pa.types.is_timestamp(each) and each.tz is None for each in columns)
        if has_a_clock and any(times.is_instant(each.type) for each in literals):  # only Spark 4 compares the clocks
            return True
        if test.name in ("like", "ilike") or "text" not in kinds or kinds <= {"text", "uuid"}:
            continue
        if len(columns) != 1 or any(each.type not in (pa.string(), pa.null()) for each in literals):
            return True
        is_parsed_alike = test.name != "in" and (kind_of(columns[0]) == "time" or columns[0] == pa.float64())
        if not (
            is_parsed_alike or all(_spells_a_value_of(each, columns[0]) for each in literals if not each.null_count)
        ):
            return True
    return False
