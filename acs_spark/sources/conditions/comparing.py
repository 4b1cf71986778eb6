"""This module compares Arrow values as Spark SQL does in ANSI mode.

A column is an array of the shape (rows,). A literal is an array of one value, which stands for every row. A result has
the shape (rows,), or (1,) if it comes from literals alone. `zone` is the time zone of the times that name none.

What cannot be done exactly as in Spark raises `ArrowInvalid`, and the condition is then left to Spark or refused.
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
"""Each sign of a comparison maps to the name of Arrow's function for it."""
_BYTES = pa.large_binary()
"""Text is compared in this type, since Spark orders it by its bytes."""
_WIDEST_DECIMAL = 76
"""Arrow's widest decimal has this many digits. That is twice Spark's, so it holds two of Spark's at one scale."""
_LEAST_PLAIN_FLOAT = 1e-3
"""Spark writes a float of a smaller size than this with an exponent, unless it is zero."""
_LEAST_LARGE_FLOAT = 1e7
"""Spark writes a float of at least this size with an exponent."""
_WILDCARDS = {"%": ".*", "_": "."}


def applied(function: Callable[..., Any], *operands: pa.Array) -> pa.Array:
    """Apply one of Arrow's functions to columns and literals, and always return an array."""
    arguments = [values[0] if len(values) == 1 else values for values in operands]
    result = function(*arguments)
    return pa.repeat(result, 1) if isinstance(result, pa.Scalar) else result


def kind_of(kind: pa.DataType) -> str:
    """Return the kind of a column of this type, except that a UUID is "uuid", and a time of day or duration "other"."""
    if uuids.is_uuid(kind):
        return "uuid"
    if pa.types.is_time(kind) or pa.types.is_duration(kind):
        return "other"
    return arrow.describe("", kind).kind


def _common_type(left: pa.DataType, right: pa.DataType) -> pa.DataType:
    """Return the type in which Spark compares two others. Null and text take the type of the other side."""
    if kind_of(right) == "empty":
        right = left
    elif kind_of(left) == "empty":
        left = right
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
        return _common_time_type(typed)
    if kinds <= {"number", "boolean", "text"}:
        return _common_number_type(typed, has_text="text" in kinds)
    raise pa.ArrowInvalid(f"{left} does not compare with {right}")


def _common_time_type(types: list[pa.DataType]) -> pa.DataType:
    if any(map(times.is_instant, types)):
        return times.INSTANT
    return pa.date32() if all(map(pa.types.is_date, types)) else times.NAIVE


def _common_number_type(types: list[pa.DataType], *, has_text: bool) -> pa.DataType:
    """Return the type in which numbers of these `types` are compared, with each other or with text."""
    scale = max(getattr(kind, "scale", 0) for kind in types)
    if any(map(pa.types.is_floating, types)) or (has_text and scale > 0):
        return pa.float64()
    if has_text or any(pa.types.is_decimal(kind) or kind == pa.uint64() for kind in types):
        return pa.decimal256(_WIDEST_DECIMAL, scale)
    return pa.int64()


def _trimmed(values: pa.Array) -> pa.Array:
    """Return the values as text, without the spaces around them and without a leading plus sign."""
    texts = pc.utf8_trim_whitespace(arrow.to_texts(values))
    return pc.replace_substring_regex(texts, r"^\+", "")


def _converted(values: pa.Array, kind: pa.DataType, zone: str) -> pa.Array:
    """Cast one side of a comparison to the common type `kind`."""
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
    if kind == pa.float64():
        # Adding zero turns −0.0 into 0.0, so that the two are equal in an IN list too.
        return pa.array(arrow.to_floats(values) + 0.0, mask=np.asarray(values.is_null()))
    if pa.types.is_boolean(values.type) and pa.types.is_decimal(kind):
        values = values.cast(pa.int8())
    return values.cast(kind, safe=not pa.types.is_temporal(kind))


def _spell_whole_numbers(texts: pa.Array) -> bool:
    """Tell whether every text that is present is a whole number that one of Spark's decimals can hold."""
    return pc.all(pc.match_substring_regex(_trimmed(texts), r"^-?\d{1,38}$"), min_count=0).as_py()


def in_one_type(sides: Sequence[pa.Array], zone: str) -> list[pa.Array]:
    """Cast all the sides of a comparison, or of an IN list, to the type in which they are compared."""
    kind = functools.reduce(_common_type, (side.type for side in sides))
    if pa.types.is_decimal(kind):
        texts = [side for side in sides if kind_of(side.type) == "text"]
        # Spark would stop at a fraction, but a text file's numbers can reach us as text.
        if not all(map(_spell_whole_numbers, texts)):
            kind = pa.float64()
    return [_converted(side, kind, zone) for side in sides]


def beside_column(literal: pa.Array, column: pa.Array, zone: str) -> pa.Array:
    """Return a literal in the form in which Spark compares it with this column.

    Beside a column of times with no zone, a literal instant becomes the clock's reading, if that reading names it.
    That differs from comparing instants only where the column holds a time that the clocks skipped.
    """
    if times.is_instant(literal.type) and pa.types.is_timestamp(column.type) and column.type.tz is None:
        clock = time_zones.clock_of(literal, zone)
        if times.as_instants(clock, zone).equals(literal):
            return clock
    return literal


def compared(sign: str, left: pa.Array, right: pa.Array, zone: str) -> pa.Array:
    """Compare two sides by one of the `OPERATORS`, or by `<=>`, which takes null for a value too.

    As in Spark, NaN equals itself and is greater than any number.
    """
    if sign == "<=>":
        are_null = applied(pc.and_, left.is_null(), right.is_null())
        return applied(pc.coalesce, compared("=", left, right, zone), are_null)
    left, right = in_one_type([left, right], zone)
    function = getattr(pc, OPERATORS[sign])
    result = applied(function, left, right)
    if not pa.types.is_floating(left.type):
        return result
    # Where either side is NaN, comparing 1 for a NaN and 0 for a number gives Spark's order.
    left_is_nan = pc.is_nan(left).cast(pa.int8())
    right_is_nan = pc.is_nan(right).cast(pa.int8())
    del left, right  # The converted sides are copies, which are no longer needed.
    has_nan = applied(pc.bit_wise_or, left_is_nan, right_is_nan).cast(pa.bool_())
    return applied(pc.if_else, has_nan, applied(function, left_is_nan, right_is_nan), result)


def is_among(values: pa.Array, choices: pa.Array) -> pa.Array:
    """Compute SQL's IN, for `choices` of the shape (choices,) that have the same type as the `values`.

    A value that is not among the choices gives null if a choice is null.
    """
    is_found = pc.is_in(values, choices.drop_null())
    is_known = pc.and_(values.is_valid(), is_found if choices.null_count else True)
    return pc.if_else(is_known, is_found, None)


def _as_spark_writes(values: pa.Array, zone: str) -> pa.Array:
    """Return the text that Spark's cast to a string gives these values."""
    if kind_of(values.type) in ("array", "other"):
        raise pa.ArrowInvalid(f"LIKE cannot read {values.type}")
    if kind_of(values.type) == "text":
        return values.cast(pa.string())  # Bytes that are no UTF-8 raise an error here.
    if pa.types.is_timestamp(values.type):
        return _timestamps_as_text(values, zone)
    if pa.types.is_floating(values.type):
        return _floats_as_text(values)
    if pa.types.is_decimal(values.type):
        return pa.array([None if value is None else f"{value:f}" for value in values.to_pylist()], pa.string())
    return arrow.to_texts(values)


def _timestamps_as_text(values: pa.Array, zone: str) -> pa.Array:
    """Write times as the clock of the `zone` shows them, with no zeros at the end of a second's fraction."""
    if times.is_instant(values.type):
        values = time_zones.clock_of(values.cast(times.INSTANT, safe=False), zone)
    texts = arrow.to_texts(values.cast(times.NAIVE, safe=False))
    return pc.replace_substring_regex(texts, r"\.0{6}$|(\.\d*[1-9])0*$", r"\1")


def _floats_as_text(values: pa.Array) -> pa.Array:
    """Write floats with at least one decimal place, and refuse those that Spark writes in another form."""
    size = np.abs(arrow.to_floats(values))
    is_in_plain_range = (size >= _LEAST_PLAIN_FLOAT) & (size < _LEAST_LARGE_FLOAT)
    if not (np.asarray(values.is_null()) | (size == 0) | is_in_plain_range).all():
        raise pa.ArrowInvalid("LIKE meets a number that Spark writes with an exponent, or as a word")
    return pc.replace_substring_regex(arrow.to_texts(values), r"^(-?\d+)$", r"\1.0")


def _like_as_regex(pattern: str) -> str:
    """Translate a LIKE pattern to a regular expression in Arrow's syntax."""
    pieces = []
    # A piece is one character, or a backslash with the character that it escapes.
    for piece in re.findall(r"(?s)\\.?|.", pattern):
        if piece.startswith("\\") and piece[1:] not in ("_", "%", "\\"):
            raise pa.ArrowInvalid("in a LIKE pattern, a backslash may stand only before _, % or another backslash")
        if piece in _WILDCARDS:
            pieces.append(_WILDCARDS[piece])
        else:
            pieces.append(rf"\x{{{ord(piece[-1]):x}}}")
    return rf"(?s)\A{''.join(pieces)}\z"


def is_like(values: pa.Array, pattern: str, zone: str, *, ignores_case: bool) -> pa.Array:
    """Compute SQL's LIKE, or ILIKE, on the text that Spark would make of the values."""
    texts = _as_spark_writes(values, zone)
    if ignores_case:
        pattern = pattern.lower()
        texts = _lowered(texts)
    return pc.match_substring_regex(texts, _like_as_regex(pattern))


def _lowered(texts: pa.Array) -> pa.Array:
    if pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
        return pc.ascii_lower(texts)
    # Python lowers İ and a final Σ as Java does, and Arrow does not.
    return pa.array([None if text is None else text.lower() for text in texts.to_pylist()], pa.string())
