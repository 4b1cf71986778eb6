"""This module chooses the type of each exported column: one that Spark reads, and that keeps the stored values."""

from __future__ import annotations

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.sources import nested
from acs_spark.sources.values import arrow

_FOR_SPARK = {
    pa.null(): pa.float64(),
    pa.float16(): pa.float32(),
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.string_view(): pa.string(),
    pa.binary_view(): pa.binary(),
}
"""Spark does not read the types that are keys here, so each is written as its value, which can hold all of it."""
_FORMS = {
    # A whole number of up to 18 digits fits in 64 bits.
    "whole": r"^(0|-?[1-9]\d{0,17})$",
    # A leading zero, or a 16th digit, would be lost in a double.
    "long": r"^(0\d+|-?\d{16,})$",
    # A program prints a double in this way. Any other spelling, such as +1, 1E5 or .5, may be a code.
    "printed": r"^-?((0|[1-9]\d*)(\.\d+)?|\d(\.\d+)?[eE][-+]\d+|\d\.\d+E\d+|(?i:inf|infinity))$",
    "ends_in_zero": r"\.\d*0$",
    "padded": r"\.\d+0$",
}
"""A number in a text file can be written in these forms, each of which has a pattern. It may have several at once."""


def portable(kind: pa.DataType) -> pa.DataType:
    """Return the nearest type that Spark reads too, at every level of a nested column."""
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz)
    if pa.types.is_time(kind) or (pa.types.is_decimal(kind) and kind.precision > arrow.SPARK_DECIMAL_DIGITS):
        return pa.string()
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(portable(field.type)) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(portable(kind.key_type), portable(kind.item_type))
    if arrow.is_list(kind):
        entries = portable(kind.value_type)
        return kind if entries == kind.value_type else pa.list_(entries)
    if isinstance(kind, pa.BaseExtensionType):
        return portable(kind.storage_type)
    return _FOR_SPARK.get(kind, kind)


def becomes_text(kind: pa.DataType) -> bool:
    """Tell whether the type holds a time of day, or a decimal of more than 38 digits, which Spark has no type for."""
    leaves = (leaf for leaf in nested.leaf_types(kind) if pa.types.is_time(leaf) or pa.types.is_decimal(leaf))
    return any(portable(leaf) == pa.string() for leaf in leaves)


def loses_nanoseconds(values: pa.Array) -> bool:
    """Tell whether any timestamp in a column is finer than the microsecond that Spark keeps."""
    if not any(pa.types.is_timestamp(leaf) and leaf.unit == "ns" for leaf in nested.leaf_types(values.type)):
        return False
    try:
        values.cast(portable(values.type))
    except pa.ArrowInvalid:
        return True
    return False


class Spelling(NamedTuple):
    """A spelling says how the values of one numeric column of a text file are written."""

    some: frozenset[str] = frozenset()
    """`some` names the forms that at least one value has."""
    every: frozenset[str] = frozenset(_FORMS)
    """`every` names the forms that all the values have."""
    decimals: frozenset[int] = frozenset()
    """`decimals` holds each number of digits that some value has after its point."""

    @classmethod
    def of(cls, texts: pa.Array) -> Spelling:
        """Return the spelling of some values, which must have a point for their decimal mark."""
        texts = texts.drop_null()
        counts = {form: pc.match_substring_regex(texts, pattern).true_count for form, pattern in _FORMS.items()}
        fractions = pc.replace_substring_regex(texts, r"^[^.]*\.?", "")
        return cls(
            some=frozenset(form for form, count in counts.items() if count),
            every=frozenset(form for form, count in counts.items() if count == len(texts)),
            decimals=frozenset(pc.utf8_length(fractions).unique().to_pylist()),
        )

    def merged(self, other: Spelling) -> Spelling:
        """Return the spelling of the values of both together."""
        return Spelling(self.some | other.some, self.every & other.every, self.decimals | other.decimals)

    @property
    def number_type(self) -> pa.DataType:
        """The type for a label or a feature holds all its digits. An identifier keeps its leading zeros."""
        if "whole" in self.every:
            return pa.int64()
        return pa.string() if "long" in self.some else pa.float64()

    @property
    def kept_type(self) -> pa.DataType:
        """The type for a kept column is text wherever two spellings, such as 250.1 and 250.10, could be one number."""
        varies_in_zeros = "padded" in self.some and len(self.decimals) > 1
        varies_in_point = {"whole", "ends_in_zero"} <= self.some
        if varies_in_zeros or varies_in_point or "printed" not in self.every:
            return pa.string()
        return self.number_type
