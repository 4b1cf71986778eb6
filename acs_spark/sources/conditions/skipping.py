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

_MOST_BOUNDED_CHOICES = 200
"""A longer list after IN is not tried against the bounds, since each choice costs a pass over the files.

The number is set by judgement.
"""
Bounds = Mapping[str, tuple[pa.Array, pa.Array]]
"""Bounds map a column to its least and its greatest values. Each has the shape (files,), and is null where unknown."""


def may_hold(condition: Condition, files: int, partitions: Mapping[str, pa.Array], bounds: Bounds) -> Array:
    """Mark the files that may hold a row that meets the condition. A test that cannot be settled here rules out none.

    `partitions` has the values of each partition column. Those and the result have the shape (files,).
    """
    judge = _FileJudge(condition, files, partitions, bounds)
    if condition.other_syntax:
        return judge.all_files
    return judge.may_be(True, condition.expression)


class _FileJudge:
    """A file judge settles expressions by what is known of each file. Its arrays all have the shape (files,).

    It keeps the columns under their names in lower case.
    """

    def __init__(self, condition: Condition, files: int, partitions: Mapping[str, pa.Array], bounds: Bounds) -> None:
        self.condition = condition
        self.files = files
        self.constants = {name.casefold(): condition.prepared(name, values) for name, values in partitions.items()}
        self.bounds = {name.casefold(): ends for name, ends in bounds.items()}
        self.types = {name: low.type for name, (low, _) in self.bounds.items()}
        self.types |= {name: values.type for name, values in self.constants.items()}
        self.all_files = np.ones(files, bool)

    def may_be(self, truth: bool, expression: Expression) -> Array:
        """Mark the files in which some row may give the expression this `truth`."""
        match expression:
            case Operation("not", (operand,)):
                return self.may_be(not truth, operand)
            case Operation("and" | "or" as word, operands):
                # A true AND, and a false OR, need every operand to have that truth. Otherwise one is enough.
                needs_all = (word == "and") == truth
                join = np.logical_and if needs_all else np.logical_or
                return functools.reduce(join, (self.may_be(truth, operand) for operand in operands))
        # A test that fails here is settled later, by the rows or by Spark.
        with contextlib.suppress(pa.ArrowException):
            return self._test_may_be(truth, expression)
        return self.all_files

    def _test_may_be(self, truth: bool, test: Expression) -> Array:
        """Mark the files in which some row may give this `truth` to a test that is no AND, OR or NOT."""
        parts = parts_of(test)
        if any(part.steps or part.column.casefold() not in self.types for part in parts):
            return self.all_files
        types = {part: self.types[part.column.casefold()] for part in parts}
        if not self.condition.is_ansi and depends_on_ansi_mode(test, types):
            return self.all_files
        if all(part.column.casefold() in self.constants for part in parts):
            return self.condition.truths(test, lambda part: self.constants[part.column.casefold()], truth, self.files)
        column_test = column_and_literals(test)
        if column_test is None:
            return self.all_files
        # A test is negated by its sign alone, which is right only if it has a single literal.
        most_literals = _MOST_BOUNDED_CHOICES if truth else 1
        if len(column_test.literals) > most_literals:
            return self.all_files
        sign = column_test.sign if truth else NEGATED[column_test.sign]
        low, high = self.bounds[column_test.column.casefold()]
        return _in_bounds(low, high, sign, column_test.literals, self.condition.zone)


def _in_bounds(low: pa.Array, high: pa.Array, sign: str, literals: pa.Array, zone: str) -> Array:
    """Mark the files in which a value from `low` to `high` may compare by the `sign` with one of the `literals`.

    The bounds and the result have the shape (files,).
    """
    # Text that is taken for numbers or times has another order than its bounds.
    changes_order = kind_of(low.type) == "text" and kind_of(literals.type) != "text"
    if sign == "!=" or changes_order:
        return np.ones(len(low), bool)
    literals = beside_column(literals, low, zone)
    if sign == "=":
        tests = [("<=", low), (">=", high)]
    elif sign in ("<", "<="):
        tests = [(sign, low)]
    else:
        tests = [(sign, high)]
    passes = []  # (literals, tests, files)
    for place in range(len(literals)):
        literal = literals[place : place + 1]
        # An unknown bound gives null, which rules out nothing.
        passes.append([np.asarray(compared(test, ends, literal, zone).fill_null(True)) for test, ends in tests])
    return np.all(passes, axis=1).any(axis=0)
