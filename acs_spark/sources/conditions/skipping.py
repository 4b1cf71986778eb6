"""This module tells which files may hold rows that meet a condition, from their partition values and bounds."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from acs_spark.kernels.arrays import Array
from acs_spark.sources.conditions.agreement import depends_on_ansi_mode
from acs_spark.sources.conditions.comparing import beside_column, compared, kind_of
from acs_spark.sources.conditions.condition import Condition
from acs_spark.sources.conditions.expressions import NEGATED, Expression, Operation, column_and_literals, parts_of

_BOUNDED_CHOICES = 200
"""A longer list after IN is not tried against each file's bounds."""
Bounds = Mapping[str, tuple[pa.Array, pa.Array]]
"""By column, a least and a greatest value for each file; null where unknown."""


def may_hold(condition: Condition, files: int, partitions: Mapping[str, pa.Array], bounds: Bounds) -> Array:
    """The result has a truth for each of the files. A test that cannot be settled here rules out none."""
    constants = {name.casefold(): condition.prepared(name, values) for name, values in partitions.items()}
    bounds = {name.casefold(): ends for name, ends in bounds.items()}
    known = {name: ends[0] for name, ends in bounds.items()} | constants
    all_files = np.ones(files, bool)

    def test_may_be(truth: bool, test: Expression) -> Array:
        parts = parts_of(test)
        if any(part.steps or part.column.casefold() not in known for part in parts):
            return all_files
        types = {part: known[part.column.casefold()].type for part in parts}
        if not condition.is_ansi and depends_on_ansi_mode(test, types):
            return all_files
        if all(part.column.casefold() in constants for part in parts):
            return condition.truths(test, lambda part: constants[part.column.casefold()], truth, files)
        if (found := column_and_literals(test)) is None:
            return all_files
        name, sign, literals = found
        if len(literals) > (_BOUNDED_CHOICES if truth else 1):
            return all_files
        return _in_bounds(*bounds[name.casefold()], sign if truth else NEGATED[sign], literals, condition.zone)

    def may_be(truth: bool, expression: Expression) -> Array:
        match expression:
            case Operation("not", (operand,)):
                return may_be(not truth, operand)
            case Operation("and" | "or" as word, operands):
                join = np.logical_and if (word == "and") == truth else np.logical_or
                return functools.reduce(join, (may_be(truth, operand) for operand in operands))
        with contextlib.suppress(pa.ArrowException):  # the rows, or Spark, then settle it
            return test_may_be(truth, expression)
        return all_files

    return all_files if condition.other_syntax else may_be(True, condition.expression)


def _in_bounds(low: pa.Array, high: pa.Array, sign: str, literals: pa.Array, zone: str) -> Array:
    # Text that is taken for numbers or times has another order.
    if sign == "!=" or (kind_of(low.type) == "text" and kind_of(literals.type) != "text"):
        return np.ones(len(low), bool)
    literals = beside_column(literals, low, zone)
    tests = [("<=", low), (">=", high)] if sign == "=" else [(sign, low if "<" in sign else high)]
    found = [
        [np.asarray(compared(test, ends, literals[at : at + 1], zone).fill_null(True)) for test, ends in tests]
        for at in range(len(literals))
    ]  # (literals, tests, files)
    return np.all(found, axis=1).any(axis=0)
