"""This module turns a condition into a filter by which Iceberg can skip manifests and files.

The filter may let more rows through than the condition does, and never fewer.
"""

from __future__ import annotations

from typing import Any

import pyarrow as pa
from pyiceberg import expressions as iceberg
from pyiceberg.io.pyarrow import schema_to_pyarrow

from acs_spark.sources.base import Part
from acs_spark.sources.conditions.comparing import in_one_type, kind_of
from acs_spark.sources.conditions.condition import Condition
from acs_spark.sources.conditions.expressions import NEGATED, Expression, Operation, column_and_literals
from acs_spark.sources.values import arrow, times

_COMPARISONS = {
    "<": iceberg.LessThan,
    "<=": iceberg.LessThanOrEqual,
    ">": iceberg.GreaterThan,
    ">=": iceberg.GreaterThanOrEqual,
    "!=": iceberg.NotEqualTo,
}


def _can_filter(kind: pa.DataType, literals: pa.Array) -> bool:
    """Return whether Iceberg compares a column of this type with the literals as we do. For floats, NaN prevents it."""
    if literals.null_count:
        return False
    if kind in (pa.string(), pa.large_string()):
        return kind_of(literals.type) == "text"
    if pa.types.is_timestamp(kind):
        return kind.unit != "ns"  # pyiceberg has no literal in nanoseconds.
    return pa.types.is_integer(kind) or pa.types.is_date(kind)


def _exactly(literals: pa.Array, kind: pa.DataType, zone: str) -> list[Any] | None:
    """Return the literals as values of the column's own type `kind`, or None if that would change a comparison."""
    column = pa.array([], kind)
    if not _can_filter(kind, literals):
        return None
    try:
        common = in_one_type([column, literals], zone)[1]
        own = common.cast(kind)
        if times.is_instant(common.type) != times.is_instant(kind) or not own.cast(common.type).equals(common):
            return None
    except pa.ArrowException:
        return None
    if pa.types.is_temporal(kind):  # pyiceberg takes a date or a time as the integer that stores it.
        own = arrow.plain(own).view(pa.int32() if kind.bit_width == 32 else pa.int64())
    return own.to_pylist()


def _usable_fields(schema: Any, current_schema: Any) -> dict[str, Any]:
    """Map the casefolded name of each column of `schema` that a filter can use to its field in the current schema."""
    current_by_id = {field.field_id: field for field in current_schema.fields}
    usable = {}
    for field in schema.fields:
        current = current_by_id.get(field.field_id)
        # pyiceberg would take a dot in a name for a nested field.
        if current is not None and field.field_type.is_primitive and "." not in current.name:
            usable[field.name.casefold()] = current
    return usable


def _comparison(truth: bool, expression: Expression, fields: dict[str, Any], zone: str) -> Any:
    """Return a filter for the rows in which a comparison has this `truth`, or one for all rows if there is none."""
    test = column_and_literals(expression)
    if test is None:
        return iceberg.AlwaysTrue()
    name, sign, literals = test
    field = fields.get(name.casefold())
    if field is None:
        return iceberg.AlwaysTrue()
    if not truth:
        sign = NEGATED[sign]
    values = _exactly(literals, schema_to_pyarrow(field.field_type), zone)
    if values is None:
        return iceberg.AlwaysTrue()
    return iceberg.In(field.name, values) if sign == "=" else _COMPARISONS[sign](field.name, values[0])


def row_filter(condition: Condition, schema: Any, current_schema: Any) -> Any:
    """Return pyiceberg's expression for the rows that may meet the condition.

    The condition names columns of the snapshot's `schema`, whereas pyiceberg names those of the current one.
    """
    fields = _usable_fields(schema, current_schema)

    def may_be(truth: bool, expression: Expression) -> Any:
        """Return a filter for the rows in which the expression may have this `truth`."""
        match expression:
            case Operation("not", (operand,)):
                return may_be(not truth, operand)
            case Operation("and" | "or" as name, operands):
                found = [may_be(truth, operand) for operand in operands]
                # By De Morgan's laws, AND and OR change places when the expression is to be false.
                join = iceberg.And if (name == "and") == truth else iceberg.Or
                return join(found[0], *found)  # It needs at least two operands, and a repeat changes nothing.
            case Operation("is null", (Part(name, ()),)) if name.casefold() in fields:
                null_test = iceberg.IsNull if truth else iceberg.NotNull
                return null_test(fields[name.casefold()].name)
        return _comparison(truth, expression, fields, condition.zone)

    return may_be(True, condition.expression)
