"""What of a condition Iceberg can use to skip manifests and files. It may let more rows through, and never fewer."""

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


def _exactly(literals: pa.Array, kind: pa.DataType, zone: str) -> list[Any] | None:
    """As values of the column's own type, if they are that, and compare as such. Floats do not, for NaN's sake."""
    column = pa.array([], kind)
    is_ordered = pa.types.is_integer(kind) or pa.types.is_date(kind) or pa.types.is_timestamp(kind)
    are_texts = kind in (pa.string(), pa.large_string()) and kind_of(literals.type) == "text"
    is_ordered &= getattr(kind, "unit", "") != "ns"  # pyiceberg has no literal in nanoseconds
    if literals.null_count or not (is_ordered or are_texts):
        return None
    try:
        common = in_one_type([column, literals], zone)[1]
        own = common.cast(kind)
        if times.is_instant(common.type) != times.is_instant(kind) or not own.cast(common.type).equals(common):
            return None
    except pa.ArrowException:
        return None
    return (
        arrow.plain(own).view(pa.int32() if kind.bit_width == 32 else pa.int64()) if pa.types.is_temporal(kind) else own
    ).to_pylist()


def row_filter(condition: Condition, schema: Any, current_schema: Any) -> Any:
    """The condition names columns of the snapshot's `schema`, and pyiceberg those of the current one."""
    current = {field.field_id: field for field in current_schema.fields}
    fields = {
        field.name.casefold(): current[field.field_id]
        for field in schema.fields
        if field.field_id in current and field.field_type.is_primitive and "." not in current[field.field_id].name
    }

    def may_be(truth: bool, expression: Expression) -> Any:
        match expression:
            case Operation("not", (operand,)):
                return may_be(not truth, operand)
            case Operation("and" | "or" as name, operands):
                found = [may_be(truth, operand) for operand in operands]
                return (iceberg.And if (name == "and") == truth else iceberg.Or)(found[0], *found)
            case Operation("is null", (Part(name, ()),)) if name.casefold() in fields:
                return (iceberg.IsNull if truth else iceberg.NotNull)(fields[name.casefold()].name)
        test = column_and_literals(expression)
        if test is None or (field := fields.get(test[0].casefold())) is None:
            return iceberg.AlwaysTrue()
        sign, values = (
            test[1] if truth else NEGATED[test[1]],
            _exactly(test[2], schema_to_pyarrow(field.field_type), condition.zone),
        )
        if values is None:
            return iceberg.AlwaysTrue()
        return iceberg.In(field.name, values) if sign == "=" else _COMPARISONS[sign](field.name, values[0])

    return may_be(True, condition.expression)
