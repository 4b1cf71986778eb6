"""This module compares Arrow values as Spark SQL does in ANSI mode. An array of one value stands for a literal.

What it cannot do exactly so raises `ArrowInvalid`, and the condition is then left to Spark or refused.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.sources.values import arrow, time_zones, times, uuids

OPERATORS = {"=": "equal", "!=": "not_equal", "<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}
_BYTES = pa.large_binary()
"""Text is compared in this type, since Spark orders it by its bytes."""
_WIDEST_DECIMAL = 76


def applied(function: Callable[..., Any], *operands: pa.Array) -> pa.Array:
    result = function(*(values[0] if len(values) == 1 else values for values in operands))
    return pa.repeat(result, 1) if isinstance(result, pa.Scalar) else result


def kind_of(kind: pa.DataType) -> str:
    """The kind of a type is that of its column, but UUIDs and times of day or durations each have their own."""
    if uuids.is_uuid(kind):
        return "uuid"
    if pa.types.is_time(kind) or pa.types.is_duration(kind):
        return "other"
    return arrow.describe("", kind).kind


def _common_type(left: pa.DataType, right: pa.DataType) -> pa.DataType:
    """The common type is the one in which Spark compares two others. Text takes the other side's."""
    if "empty" in (kind_of(left), kind_of(right)):
        left = right = left if kind_of(right) == "empty" else right
    kinds = {kind_of(left), kind_of(right)}
    if kinds == {"empty"}:
        return pa.int64()
    if kinds == {"text"}:
        return _BYTES
    typed = [side for side in (left, right) if kind_of(side) != "text"]
    if kinds <= {"uuid", "text"}:
        return uuids.BYTES
    if kinds <= {"boolean", "text"}:
        return pa.bool_()
    if kinds <= {"time", "text"}:
        if any(map(times.is_instant, typed)):
            return times.INSTANT
        return pa.date32() if all(map(pa.types.is_date, typed)) else times.NAIVE
    if not kinds <= {"number", "boolean", "text"}:
        raise pa.ArrowInvalid(f"{left} does not compare with {right}")
    scale = max(getattr(side, "scale", 0) for side in typed)
    if any(map(pa.types.is_floating, typed)) or ("text" in kinds and scale > 0):
        return pa.float64()
    if "text" in kinds or any(pa.types.is_decimal(side) or side == pa.uint64() for side in typed):
        return pa.decimal256(_WIDEST_DECIMAL, scale)
    return pa.int64()


def _trimmed(values: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(pc.utf8_trim_whitespace(arrow.to_texts(values)), r"^\+", "")


def _converted(values: pa.Array, kind: pa.DataType, zone: str) -> pa.Array:
    if pa.types.is_null(values.type):
        return pa.nulls(len(values), kind)
    if kind_of(values.type) == "text" and kind != _BYTES:
        if kind == uuids.BYTES:
            return uuids.from_texts(_trimmed(values))
        if pa.types.is_temporal(kind):
            values = times.parsed(arrow.to_texts(values), zone if kind == times.INSTANT else None)
        else:
            values = _trimmed(values).cast(kind)
    if kind == times.INSTANT:
        return times.as_instants(values, zone)
    if kind == pa.float64():  # adding zero makes −0.0 equal to 0.0 in a list too
        return pa.array(arrow.to_floats(values) + 0.0, mask=np.asarray(values.is_null()))
    if pa.types.is_boolean(values.type) and pa.types.is_decimal(kind):
        values = values.cast(pa.int8())
    return values.cast(kind, safe=not pa.types.is_temporal(kind))


def in_one_type(sides: Sequence[pa.Array], zone: str) -> list[pa.Array]:
    """All sides of a comparison or of an IN list get one type. Times that have no zone are in `zone`."""
    kind = functools.reduce(_common_type, (side.type for side in sides))
    if pa.types.is_decimal(kind):
        texts = (_trimmed(side) for side in sides if kind_of(side.type) == "text")
        # Spark would stop at a fraction, but a text file's numbers can reach us as text.
        if not all(pc.all(pc.match_substring_regex(each, r"^-?\d{1,38}$"), min_count=0).as_py() for each in texts):
            kind = pa.float64()
    return [_converted(side, kind, zone) for side in sides]


def beside_column(literal: pa.Array, column: pa.Array, zone: str) -> pa.Array:
    """Spark compares a column of times with no zone to the clock's reading at a literal instant, if that names it.

    That differs from comparing instants only where the column holds a time that the clocks skipped.
    """
    if times.is_instant(literal.type) and pa.types.is_timestamp(column.type) and column.type.tz is None:
        clock = time_zones.clock_of(literal, zone)
        if times.as_instants(clock, zone).equals(literal):
            return clock
    return literal


def compared(sign: str, left: pa.Array, right: pa.Array, zone: str) -> pa.Array:
    """NaN equals itself, and is greater than any number. `<=>` takes null for a value too."""
    if sign == "<=>":
        are_null = applied(pc.and_, left.is_null(), right.is_null())
        return applied(pc.coalesce, compared("=", left, right, zone), are_null)
    left, right = in_one_type([left, right], zone)
    function = getattr(pc, OPERATORS[sign])
    result = applied(function, left, right)
    if pa.types.is_floating(left.type):
        left, right = (pc.is_nan(side).cast(pa.int8()) for side in (left, right))
        has_nan = applied(pc.bit_wise_or, left, right).cast(pa.bool_())
        result = applied(pc.if_else, has_nan, applied(function, left, right), result)
    return result


def is_among(values: pa.Array, choices: pa.Array) -> pa.Array:
    """A value that is not among the choices gives null if a choice is null. Both sides have one type."""
    is_found = pc.is_in(values, choices.drop_null())
    is_known = pc.and_(values.is_valid(), is_found if choices.null_count else True)
    return pc.if_else(is_known, is_found, None)


def _as_spark_writes(values: pa.Array, zone: str) -> pa.Array:
    """The text of these values is that of Spark's cast to a string."""
    if kind_of(values.type) in ("array", "other"):
        raise pa.ArrowInvalid(f"LIKE cannot read {values.type}")
    if pa.types.is_timestamp(values.type):
        if times.is_instant(values.type):
            values = time_zones.clock_of(values.cast(times.INSTANT, safe=False), zone)
        return pc.replace_substring_regex(
            arrow.to_texts(values.cast(times.NAIVE, safe=False)), r"\.0{6}$|(\.\d*[1-9])0*$", r"\1"
        )
    # Bytes that are no UTF-8 raise an error here.
    texts = values.cast(pa.string()) if kind_of(values.type) == "text" else arrow.to_texts(values)
    if pa.types.is_floating(values.type):
        size = np.abs(arrow.to_floats(values))
        is_plain = np.asarray(values.is_null()) | (size == 0) | ((size >= 1e-3) & (size < 1e7))
        if not is_plain.all():
            raise pa.ArrowInvalid("LIKE meets a number that Spark writes with an exponent, or as a word")
        return pc.replace_substring_regex(texts, r"^(-?\d+)$", r"\1.0")
    if pa.types.is_decimal(values.type):
        return pa.array([None if value is None else f"{value:f}" for value in values.to_pylist()], pa.string())
    return texts


def _like_as_regex(pattern: str) -> str:
    pieces = []
    for piece in re.findall(r"(?s)\\.?|.", pattern):
        if piece.startswith("\\") and piece[1:] not in ("_", "%", "\\"):
            raise pa.ArrowInvalid("in a LIKE pattern, a backslash may stand only before _, % or another backslash")
        pieces.append({"%": ".*", "_": "."}.get(piece) or rf"\x{{{ord(piece[-1]):x}}}")
    return rf"(?s)\A{''.join(pieces)}\z"


def is_like(values: pa.Array, pattern: str, zone: str, *, ignores_case: bool) -> pa.Array:
    texts = _as_spark_writes(values, zone)
    if ignores_case:
        pattern = pattern.lower()
        if pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
            texts = pc.ascii_lower(texts)
        else:  # Python lowers İ and a final Σ as Java does, and Arrow does not
            texts = pa.array([text and text.lower() for text in texts.to_pylist()], pa.string())
    return pc.match_substring_regex(texts, _like_as_regex(pattern))
