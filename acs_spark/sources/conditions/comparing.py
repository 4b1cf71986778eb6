"""Compare Arrow values as Spark SQL does. An array of one value stands for a literal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.sources import arrow, times

OPERATORS = {"=": "equal", "!=": "not_equal", "<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}
_WIDEST_DECIMAL = 76


def applied(function: Callable[..., Any], *operands: pa.Array) -> pa.Array:
    result = function(*(values[0] if len(values) == 1 else values for values in operands))
    return pa.repeat(result, 1) if isinstance(result, pa.Scalar) else result


def kind_of(values: pa.Array) -> str:
    return arrow.describe("", values.type).kind


def _from_text(values: pa.Array, like: pa.DataType, zone: str) -> pa.Array:
    texts = pc.utf8_trim_whitespace(arrow.to_texts(values))
    if pa.types.is_temporal(like):
        found = times.parsed(texts, zone if times.is_instant(like) else None)
        return found.cast(like, safe=False) if pa.types.is_date(like) else found
    if pa.types.is_boolean(like):
        return texts.cast(like)
    are_whole = pc.all(pc.match_substring_regex(texts, r"^[-+]?\d{1,38}$")).as_py()
    return texts.cast(pa.decimal128(38, 0) if are_whole else pa.float64())


def _as_doubles(values: pa.Array) -> pa.Array:
    # Adding zero makes −0.0 equal to 0.0 in a list too.
    return pa.array(arrow.to_floats(values) + 0.0, mask=np.asarray(values.is_null()))


def _common_numbers(*sides: pa.Array) -> list[pa.Array]:
    """Exact, unless one side is floating-point."""
    if any(pa.types.is_floating(side.type) for side in sides):
        return list(map(_as_doubles, sides))
    sides = tuple(side.cast(pa.int8()) if pa.types.is_boolean(side.type) else side for side in sides)
    if any(pa.types.is_decimal(side.type) or side.type == pa.uint64() for side in sides):
        common = pa.decimal256(_WIDEST_DECIMAL, max(getattr(side.type, "scale", 0) for side in sides))
        return [side.cast(common) for side in sides]
    return [side.cast(pa.int64()) for side in sides]


def in_one_type(left: pa.Array, right: pa.Array, zone: str) -> list[pa.Array]:
    """Text takes the other side's type. Times that have no zone are in `zone`."""
    kinds = kind_of(left), kind_of(right)
    if "empty" in kinds:
        return [pa.nulls(len(side), pa.int8()) for side in (left, right)]
    if kinds == ("text", "text"):
        return [arrow.to_texts(left), arrow.to_texts(right)]
    left = _from_text(left, right.type, zone) if kinds[0] == "text" else left
    right = _from_text(right, left.type, zone) if kinds[1] == "text" else right
    if set(kinds) <= {"number", "boolean", "text"}:
        return _common_numbers(left, right)
    if not set(kinds) <= {"time", "text"}:
        raise pa.ArrowInvalid(f"{left.type} does not compare with {right.type}")
    if times.is_instant(left.type) or times.is_instant(right.type):
        return [times.as_instants(side, zone) for side in (left, right)]
    return [side.cast(times.NAIVE, safe=False) for side in (left, right)]


def compared(sign: str, left: pa.Array, right: pa.Array, zone: str) -> pa.Array:
    """NaN equals itself, and is greater than any number. `<=>` takes null for a value too."""
    if sign == "<=>":
        are_null = applied(pc.and_, left.is_null(), right.is_null())
        return applied(pc.coalesce, compared("=", left, right, zone), are_null)
    left, right = in_one_type(left, right, zone)
    function = getattr(pc, OPERATORS[sign])
    result = applied(function, left, right)
    if pa.types.is_floating(left.type):
        left, right = (pc.is_nan(side).cast(pa.int8()) for side in (left, right))
        has_nan = applied(pc.bit_wise_or, left, right).cast(pa.bool_())
        result = applied(pc.if_else, has_nan, applied(function, left, right), result)
    return result


def is_among(values: pa.Array, choices: pa.Array, zone: str) -> pa.Array:
    values, choices = in_one_type(values, choices, zone)
    return pc.if_else(values.is_valid(), pc.is_in(values, choices), None)
