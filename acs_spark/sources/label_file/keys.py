"""This module spells keys as text, so that they match whatever type each table stores them in, and looks them up.

`keys` is always an Arrow array of text, with the shape (keys,). A key of several columns is one text too.
"""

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
"""The separator joins the columns of a key. It has two characters, so that a pattern can match one on each side."""
_LEADING_ZEROS = r"(^|\x1e)-?0\d[\d.]*(\x1f|$)"
"""This pattern finds a column of a key that has zeros in front, such as 007."""
_TRAILING_ZEROS = r"(^|\x1e)-?\d+\.\d*[1-9]0+(\x1f|$)"
"""This pattern finds a column of a key that has zeros at the end of its fraction, such as 1.10."""


def _texts(values: Any) -> pa.Array:
    """Spell one column of a key as text. Many rows share a key, so each distinct value is converted once."""
    values = arrow.plain(values)
    if values.type == pa.null() or pa.types.is_integer(values.type):
        return arrow.to_texts(values)
    coded = pc.dictionary_encode(values)
    return key_values.texts_of(coded.dictionary).take(coded.indices)


def keys_of(columns: Sequence[Any]) -> pa.Array:
    """Make the key of each row, from `columns` of the shape (rows,). A key is null where any of the columns is."""
    texts = list(map(_texts, columns))
    return texts[0] if len(texts) == 1 else pc.binary_join_element_wise(*texts, _SEPARATOR)


def shown(keys: Sequence[str | None]) -> list[Any]:
    """Return keys as a message shows them, in which a key of several columns is a tuple."""
    return [tuple(key.split(_SEPARATOR)) if key and _SEPARATOR in key else key for key in keys]


def spelled_by_value(keys: pa.Array) -> pa.Array:
    """Spell each column of the keys by its value, so that 01, 1.0 and 1e0 all become 1."""
    if not pc.any(pc.match_substring(keys, _SEPARATOR)).as_py():
        return key_values.by_value(keys)
    # A value could hold the separator itself, so the key with the fewest parts tells the number of columns.
    width = pc.min(pc.list_value_length(pc.split_pattern(keys, _SEPARATOR))).as_py()
    parts = pc.split_pattern(keys, _SEPARATOR, max_splits=width - 1)
    columns = [key_values.by_value(pc.list_element(parts, place)) for place in range(width)]
    return pc.binary_join_element_wise(*columns, _SEPARATOR)


def have_zeros(keys: pa.Array) -> Array:
    """Mark the keys that have zeros which a code can need, as 007 and 1.10 do.

    The result has the shape (2, keys): leading zeros come first, and then the trailing zeros of a fraction.
    """
    patterns = (_LEADING_ZEROS, _TRAILING_ZEROS)
    return np.array([np.asarray(pc.match_substring_regex(keys, pattern).fill_null(False)) for pattern in patterns])


def is_unique(keys: pa.Array) -> bool:
    """Tell whether no key occurs twice. Null keys are ignored."""
    return pc.count_distinct(keys).as_py() == len(keys) - keys.null_count


def hashes_of(keys: pa.Array) -> Array:
    """Return a 64-bit hash of each key, with the shape (keys,). A null key has the hash of an empty one."""
    return hash_array(keys.fill_null("").to_numpy(zero_copy_only=False), categorize=False)


class Lookup:
    """A lookup finds keys among those of a label table, by a binary search of their hashes.

    The hashes are sorted once, on the driver. Arrow's `index_in` would hash all of the table again for each batch.
    """

    def __init__(self, keys: pa.Array) -> None:
        self.keys = keys  # (rows of the label table,)
        present = np.flatnonzero(np.asarray(keys.is_valid()))  # (present keys,)
        hashes = hashes_of(keys)[present]
        order = np.argsort(hashes, kind="stable")
        self.hashes = hashes[order]  # (present keys,)
        self.rows = present[order]  # (present keys,)

    def rows_of(self, keys: pa.Array) -> pa.Array:
        """Return the label table's row for each of the keys, or null for one that it lacks. The shape is (keys,)."""
        if not len(self.rows):
            return pa.nulls(len(keys), pa.int64())
        coded = pc.dictionary_encode(keys)
        distinct = coded.dictionary  # (distinct keys,)
        places = np.searchsorted(self.hashes, hashes_of(distinct))  # (distinct keys,)
        rows = pa.array(self.rows.take(places, mode="clip"))  # (distinct keys,)
        # The search gives some row even for a key that is absent, so the keys themselves are compared.
        is_found = pc.equal(self.keys.take(rows), distinct)  # (distinct keys,)
        return pc.if_else(is_found, rows, None).take(coded.indices)
