"""This module converts one Arrow column to doubles, to text or to the codes of categories.

Each conversion takes values with the shape (rows,), and returns a result of that shape.
"""

from __future__ import annotations

import decimal
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.errors import ScreeningError, first_line
from acs_spark.kernels.arrays import Array
from acs_spark.sources.base import Conversion
from acs_spark.sources.values import times, uuids
from acs_spark.sources.values.arrow.schemas import DOUBLE, describe, is_time

_COMPACT_TYPES = frozenset([pa.bool_(), pa.int8(), pa.uint8(), pa.int16(), pa.uint16(), pa.float32()])
"""Single precision holds every value of these types exactly, so a block need not widen them to doubles."""
_SECONDS_IN_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_SECONDS_IN_DAY = 86_400.0
_SHORT_NUMBER = r"^(0|-?[1-9]\d{0,5})(\.\d{1,6})?$"
"""A short number has at most six digits on each side of its point, which leaves a double's last bits free."""
_EXACT = decimal.Context(prec=100)
"""This precision exceeds the 76 digits of Arrow's widest decimal, so that an offset is subtracted exactly."""
_MORE_THAN_A_DOUBLE = re.compile(r"[-+]?(\d+|[\d.]{19,})")
"""Text of this form is meant exactly. Shorter decimals and exponents are how programs print doubles."""


def plain(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return the values as one array, with no dictionary, no run-end encoding and no extension type around it."""
    if isinstance(values, pa.ChunkedArray):
        values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    if isinstance(values, pa.ExtensionArray):
        return values.storage
    if isinstance(values, pa.DictionaryArray):
        levels = values.dictionary
        if levels.type == pa.string_view():
            levels = levels.cast(pa.large_string())
        return levels.take(values.indices)
    return pc.run_end_decode(values) if pa.types.is_run_end_encoded(values.type) else values


def to_floats(values: pa.Array | pa.ChunkedArray, offset: decimal.Decimal | None = None) -> Array:
    """Return the values as doubles, with NaN for a null, and with dates and times in seconds.

    An `offset` is subtracted exactly, before rounding.
    """
    values = plain(values)
    kind = values.type
    if offset is not None:
        return _from_offset(values, offset)
    if is_time(kind):
        ticks = to_floats(values.view(pa.int32() if kind.bit_width == 32 else pa.int64()))
        return ticks * _seconds_in_tick(kind)
    if kind != DOUBLE:
        if pa.types.is_decimal(kind):
            # Arrow's direct cast does not always give the nearest double.
            values = values.cast(pa.string())
        values = values.cast(DOUBLE, safe=False)
    return values.to_numpy(zero_copy_only=False)


def _seconds_in_tick(kind: pa.DataType) -> float:
    """Return the seconds in the unit that a type of time counts. A date32 counts days, and a date64 milliseconds."""
    if kind == pa.date32():
        return _SECONDS_IN_DAY
    return _SECONDS_IN_UNIT[getattr(kind, "unit", "ms")]


def _from_offset(values: pa.Array, offset: decimal.Decimal) -> Array:
    """Return the exact difference of each number, or of the text of one, from the `offset`, rounded to a double."""

    def difference(value: Any) -> float:
        if isinstance(value, str) and not _MORE_THAN_A_DOUBLE.fullmatch(value):
            value = float(value)
        return float(_EXACT.subtract(decimal.Decimal(value), offset))

    return np.array([np.nan if value is None else difference(value) for value in values.to_pylist()], float)


def compact_type(kind: pa.DataType, has_nulls: bool) -> np.dtype[Any]:
    """Return the type in which a block holds such values. Nulls need a floating type, since they become NaN."""
    if kind not in _COMPACT_TYPES:
        return np.dtype(float)
    if has_nulls:
        return np.dtype(np.float32)
    return np.dtype(np.int8 if kind == pa.bool_() else kind.to_pandas_dtype())


def to_compact(values: pa.Array | pa.ChunkedArray) -> Array:
    """Convert the values as `to_floats` does, except that small integers and single precision stay small."""
    values = plain(values)
    dtype = compact_type(values.type, values.null_count > 0)
    if dtype == np.float64:
        return to_floats(values)
    return values.cast(pa.from_numpy_dtype(dtype)).to_numpy(zero_copy_only=False)


def nan_as_null(values: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_nan(values), None, values) if pa.types.is_floating(values.type) else values


def to_texts(values: pa.Array | pa.ChunkedArray, null_values: Sequence[str] = ()) -> pa.Array:
    """Return the values as valid UTF-8 text, with a null in place of each of the `null_values`."""
    values = plain(values)
    if uuids.is_uuid(values.type):
        values = uuids.to_texts(values)
    try:
        texts = values.cast(pa.string())
        texts.validate(full=True)
    except pa.ArrowInvalid:
        # A byte that is not UTF-8 is kept as an escape, so that distinct texts stay distinct.
        raw = values.cast(pa.large_binary()).to_pylist()
        texts = pa.array(
            [None if text is None else text.decode(errors="backslashreplace") for text in raw], pa.string()
        )
    if not null_values:
        return texts
    if texts.offset:
        # The if_else of pyarrow 18 garbles a slice of text, so the slice is copied first.
        texts = pa.concat_arrays([texts])
    return pc.if_else(pc.is_in(texts, pa.array(null_values, pa.string())), None, texts)


def _codes_of_rows(codes: Array, coded: pa.DictionaryArray) -> Array:
    """Return the code of each row's level, and NaN for a null. `codes` has the shape (levels,)."""
    return np.append(codes, np.nan)[coded.indices.fill_null(len(codes)).to_numpy()]


def level_codes(texts: pa.Array) -> Array:
    """Return a number from 0 to 1 for each text, and NaN for a null. It is a hash, so tasks need agree on no list."""
    from pandas.util import hash_array

    coded = pc.dictionary_encode(texts)
    hashes = hash_array(coded.dictionary.to_numpy(zero_copy_only=False), categorize=False)  # (levels,)
    # A double holds exactly the upper 53 of a hash's 64 bits.
    return _codes_of_rows((hashes >> np.uint64(11)) / 2.0**53, coded)


def category_codes(texts: pa.Array) -> Array:
    """Return a code for each text: its own number if it spells a short one, and otherwise its hash.

    A text file's levels then have the order that they have as numbers, on which a test with --groups depends.
    """
    coded = pc.dictionary_encode(texts)
    codes = level_codes(coded.dictionary)  # (levels,)
    is_number = np.asarray(pc.match_substring_regex(coded.dictionary, _SHORT_NUMBER))  # (levels,)
    spelled = coded.dictionary.filter(pa.array(is_number))
    numbers = to_floats(spelled)  # (numeric levels,)
    # Each needless zero moves a code by a last bit, so that 250.1 and 250.10 stay two levels.
    needed = pc.replace_substring_regex(spelled, r"\.0*$|(\.\d*[1-9])0*$", r"\1")
    needless = pc.subtract(pc.utf8_length(spelled), pc.utf8_length(needed)).to_numpy()  # (numeric levels,)
    codes[is_number] = numbers + needless * np.spacing(np.maximum(np.abs(numbers), 1.0))
    return _codes_of_rows(codes, coded)


def to_days(values: pa.Array | pa.ChunkedArray, name: str, null_values: Sequence[str] = ()) -> Array:
    """Return dates and times, or their text, as days since 1970 in UTC, with the time of day as a fraction."""
    if describe(name, values.type).kind == "text":
        try:
            values = times.parsed(to_texts(values, null_values), "UTC")
        except pa.ArrowInvalid as error:
            raise ScreeningError(
                f"--expand takes {name!r} for dates such as 2024-01-31: {first_line(error)}. If that value means "
                "missing, list it in --null-values."
            ) from None
    return to_floats(values) / _SECONDS_IN_DAY


def numbers_of(values: pa.Array | pa.ChunkedArray, name: str, conversion: Conversion) -> Array:
    """Return the doubles that a block holds for the feature, or the given column, of this `name`."""
    if name not in conversion.categories:
        if name in conversion.days:
            return to_days(values, name, conversion.null_values)
        return to_floats(values, conversion.offsets.get(name))
    column = describe(name, values.type)
    if column.kind == "text":
        return category_codes(to_texts(values, conversion.null_values))
    numbers = to_floats(values)
    too_long = exceeds_a_double(numbers, column.resolution)  # (rows,)
    if too_long.any():
        # Neighbouring codes of this size would round to one level, so they are hashed instead.
        return np.where(too_long, level_codes(to_texts(values, conversion.null_values)), numbers)
    return numbers


def exceeds_a_double(numbers: Any, resolution: float) -> Any:
    """Return whether two values of each number's size, which lie `resolution` apart, may round to one double."""
    return (np.abs(numbers) >= 2.0**52 * resolution) & (resolution > 0)
