"""Keys as text, so that they match whatever type each table stores them in, and their lookup in a task."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pandas.util import hash_array

from acs_spark.kernels.arrays import Array
from acs_spark.sources import arrow

_SEPARATOR = "\x1f\x1e"
"""Between the columns of a key. With two characters, each neighbour has one of its own in a pattern."""
_TIME_SPELLINGS = (
    (r"^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:\.0*|(\.\d*[1-9])0*)?(?:Z|\+00:?00)?$", r"\1 \2\3"),
    (r"^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1"),
)
"""They make a date match its midnight, and a time match itself in any unit."""


def _texts(values: Any) -> pa.Array:
    """Many rows share a key, so each distinct one is converted once."""
    coded = (
        pc.dictionary_encode(arrow.plain(values))
        if values.type != pa.null()
        else pc.dictionary_encode(arrow.to_texts(values))
    )
    distinct = coded.dictionary
    if pa.types.is_timestamp(distinct.type):
        distinct = distinct.cast(pa.timestamp(distinct.type.unit))
    elif pa.types.is_floating(distinct.type):  # pandas makes floats of whole numbers that have a gap
        distinct = arrow.nan_as_null(distinct)
        with contextlib.suppress(pa.ArrowInvalid):
            distinct = distinct.cast(pa.int64())
    texts = pc.utf8_trim_whitespace(arrow.to_texts(distinct))
    for pattern, replacement in _TIME_SPELLINGS if pc.any(pc.match_substring(texts, ":")).as_py() else ():
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts.take(coded.indices)


def keys_of(columns: Sequence[Any]) -> pa.Array:
    """Null where any of the columns is."""
    texts = list(map(_texts, columns))
    return texts[0] if len(texts) == 1 else pc.binary_join_element_wise(*texts, _SEPARATOR)


def shown(keys: Sequence[str | None]) -> list[Any]:
    return [tuple(key.split(_SEPARATOR)) if key and _SEPARATOR in key else key for key in keys]


def unpadded(keys: pa.Array) -> pa.Array:
    """Whole numbers as a program writes them once it has parsed them: 01 and 1.0 become 1."""
    return pc.replace_substring_regex(keys, r"(^|\x1e)0*(\d+)(?:\.0*)?(\x1f|$)", r"\1\2\3")


def is_unique(keys: pa.Array) -> bool:
    return pc.count_distinct(keys).as_py() == len(keys) - keys.null_count


def _hashes(keys: pa.Array) -> Array:
    return hash_array(keys.fill_null("").to_numpy(zero_copy_only=False), categorize=False)


class Lookup:
    """Sorted once on the driver. Arrow's `index_in` would hash all of the label table again for each batch."""

    def __init__(self, keys: pa.Array) -> None:
        self.keys, present = keys, np.flatnonzero(np.asarray(keys.is_valid()))
        hashes = _hashes(keys)[present]
        order = np.argsort(hashes, kind="stable")
        self.hashes, self.rows = hashes[order], present[order]

    def rows_of(self, keys: pa.Array) -> pa.Array:
        """Null for a key that it lacks."""
        if not len(self.rows):
            return pa.nulls(len(keys), pa.int64())
        coded = pc.dictionary_encode(keys)
        rows = pa.array(self.rows.take(np.searchsorted(self.hashes, _hashes(coded.dictionary)), mode="clip"))
        return pc.if_else(pc.equal(self.keys.take(rows), coded.dictionary), rows, None).take(coded.indices)
