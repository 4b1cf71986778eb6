"""Keys as text, so that they match whatever type each table stores them in, and their lookup in a task."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pandas.util import hash_array

from acs_spark.kernels.arrays import Array
from acs_spark.sources.values import arrow, key_values

_SEPARATOR = "\x1f\x1e"
"""Between the columns of a key. With two characters, each neighbour has one of its own in a pattern."""


def _texts(values: Any) -> pa.Array:
    """Many rows share a key, so each distinct one is converted once."""
    values = arrow.plain(values)
    if values.type == pa.null() or pa.types.is_integer(values.type):
        return arrow.to_texts(values)
    coded = pc.dictionary_encode(values)
    return key_values.texts_of(coded.dictionary).take(coded.indices)


def keys_of(columns: Sequence[Any]) -> pa.Array:
    """Null where any of the columns is."""
    texts = list(map(_texts, columns))
    return texts[0] if len(texts) == 1 else pc.binary_join_element_wise(*texts, _SEPARATOR)


def shown(keys: Sequence[str | None]) -> list[Any]:
    return [tuple(key.split(_SEPARATOR)) if key and _SEPARATOR in key else key for key in keys]


def spelled_by_value(keys: pa.Array) -> pa.Array:
    """Each column of the keys is spelled by its value, so that 01, 1.0 and 1e0 all become 1."""
    if not pc.any(pc.match_substring(keys, _SEPARATOR)).as_py():
        return key_values.by_value(keys)
    parts = pc.split_pattern(keys, _SEPARATOR)
    width = pc.min(pc.list_value_length(parts)).as_py()
    parts = pc.split_pattern(keys, _SEPARATOR, max_splits=width - 1)
    columns = [key_values.by_value(pc.list_element(parts, place)) for place in range(width)]
    return pc.binary_join_element_wise(*columns, _SEPARATOR)


def have_zeros(keys: pa.Array) -> Array:
    """The result says for each of n keys whether it has zeros that a code can need, as 007 and 1.10 do.

    It has the shape (2, n): leading zeros come first, and then the trailing zeros of a fraction.
    """
    patterns = (r"(^|\x1e)-?0\d[\d.]*(\x1f|$)", r"(^|\x1e)-?\d+\.\d*[1-9]0+(\x1f|$)")
    return np.array([np.asarray(pc.match_substring_regex(keys, pattern).fill_null(False)) for pattern in patterns])


def is_unique(keys: pa.Array) -> bool:
    return pc.count_distinct(keys).as_py() == len(keys) - keys.null_count


def hashes_of(keys: pa.Array) -> Array:
    return hash_array(keys.fill_null("").to_numpy(zero_copy_only=False), categorize=False)


class Lookup:
    """Sorted once on the driver. Arrow's `index_in` would hash all of the label table again for each batch."""

    def __init__(self, keys: pa.Array) -> None:
        self.keys, present = keys, np.flatnonzero(np.asarray(keys.is_valid()))
        hashes = hashes_of(keys)[present]
        order = np.argsort(hashes, kind="stable")
        self.hashes, self.rows = hashes[order], present[order]

    def rows_of(self, keys: pa.Array) -> pa.Array:
        """Null for a key that it lacks."""
        if not len(self.rows):
            return pa.nulls(len(keys), pa.int64())
        coded = pc.dictionary_encode(keys)
        rows = pa.array(self.rows.take(np.searchsorted(self.hashes, hashes_of(coded.dictionary)), mode="clip"))
        return pc.if_else(pc.equal(self.keys.take(rows), coded.dictionary), rows, None).take(coded.indices)
